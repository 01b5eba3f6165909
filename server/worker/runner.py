"""Carries out a protocol in the rig's process.

Moves are made on one schedule, counted on the rig's clock. A simulated rig's clock is driven from here,
along instants that follow from the protocol alone, so a seed gives the same run at any pace or load.
"""

import logging
import math
from collections.abc import Callable, Sequence
from contextlib import suppress

from implantlab.analysis import AnalysisError
from implantlab.device import ActionError, DeviceError
from implantlab.protocol.document import step_of
from implantlab.protocol.meters import Span
from implantlab.protocol.parsing import Parsed
from implantlab.protocol.planning import Move, Plan, swept_text
from implantlab.settings import SettingError
from implantlab.signals import Event, Item
from server.worker import messages as m
from server.worker.acquisition import Acquisition
from server.worker.measuring import Measuring
from server.worker.recorder import MAX_QUEUED_BYTES, Recorder
from server.worker.resumption import Skipped, last_record
from server.worker.sessions import LATE_S

log = logging.getLogger(__name__)

TICK_S = 0.01
"""How often a simulated rig's rules get to act."""
_STRIDE_S = 0.5
_VALUES_A_STRIDE = 400_000
_MOVES_AT_ONCE = 20  # then commands get their turn
_REPORT_S = 0.25


class Runner:
    """Step this in place of the acquisition. Once the run is `over`, the rig goes on in real time."""

    def __init__(
        self,
        order: m.RunOrder,
        parsed: Parsed,
        plan: Plan,
        acquisition: Acquisition,
        *,
        simulated: bool,
        clock: Callable[[], float],
        wall: Callable[[], float],
        report: Callable[[m.Report], None],
    ) -> None:
        self._run, self._parsed, self._plan, self._rig = order.id, parsed, plan, acquisition
        self._simulated, self._clock, self._report = simulated, clock, report
        self._wall, self._resume, self._bad = wall, order.resume, order.bad
        self.fast = simulated and parsed.protocol.pace == "fast"
        self._began_at, self._reported_at = clock(), -math.inf
        self._next = 0
        self._first: Move | None = None
        """After an outage, a move that comes before the plan's next."""
        self._shift_s = 0.0  # the rig's time less the schedule's: sessions take a moment to begin and end
        self._budget = 0
        self._asked = False
        self._recorder: Recorder | None = None
        self._last_recorder: Recorder | None = None
        self._planned_stop_s = 0.0
        self._open: list[Measuring] = []
        self._measuring: list[Measuring] = []
        self._news = m.RunProgress(run=order.id, settings=plan.settings.model_dump(mode="json"))
        self.over = False
        self.hurried = False
        """There is more to do at once, with no need to wait for the clock."""
        acquisition.listeners.append(self._listen)
        if order.place is not None:
            self._pick_up(order.place)

    @property
    def resumable(self) -> bool:
        return self._resume and not self.over

    def step(self) -> None:
        self._budget, self.hurried = _MOVES_AT_ONCE, False
        if self.over or not self._simulated:
            self._rig.step()
            return
        last_s = self._rig.time_s + _STRIDE_S
        self._rig.sessions.follow_recorder()  # The rig's clock stands still while a session closes.
        self._listen([])
        while not self.over and self._rig.time_s < last_s and (until_s := self._next_instant_s()) is not None:
            self._rig.step(until_s)
            self._listen([])
        self.hurried = not self.over and (not self._budget or (self.fast and self._rig.time_s >= last_s))

    def end(self, state: m.RunEnd, reason: str | None) -> None:
        """Make the rig safe, and no more moves."""
        self._rig.make_safe()
        if not self.over:
            self.over = True
            with suppress(Exception):  # It may be a meter that has just failed the run.
                self._add_rows(wait=False)
            self._tell()
            self._report(m.RunEnded(run=self._run, state=state, reason=reason))

    def pause(self) -> None:
        """Make no more moves, and leave the rest to another worker."""
        if not self.over:
            self.over = True
            self._tell()

    def _pick_up(self, place: m.Place) -> None:
        self._began_at = self._rig.opened_at
        if (recorder := self._rig.sessions.recorder) is not None:
            self._follow(recorder, last_record(self._plan, place))
        else:
            self._shift_s = self._clock() - self._began_at - place.done_s - max(0.0, self._wall() - place.at)
        # A real rig's time has run on while its recording was being reopened.
        now_s = 0.0 if self._simulated else self._clock() - self._began_at
        if recorder is not None:
            now_s = min(now_s, self._planned_stop_s - 1e-6)
        skipped = Skipped(self._plan, place, now_s - self._shift_s)
        self._next, self._news.rows_before = len(skipped.moves), place.rows
        self._first = None if recorder else skipped.rest_of_record()
        if (move := skipped.latest("set")) is not None:
            self._make(move)
        for move in skipped.unmeasured():
            self._make(move)
            self._open[-1].give_up("An outage fell within this step.")
            self._open.pop()
        self._news.missed = skipped.missed()
        for each in self._news.missed:
            data = {"step": each.step, "due_s": each.at_s}
            time_s = max(self._shift_s + each.at_s, recorder.origin_s if recorder else -math.inf)
            self._rig.log(Event(time_s, f"missed: {each.what}", "missed", data=data))
        if self._move is None:
            self._add_rows(wait=False)
            self.end("failed", "The rest of it fell in an outage. What was recorded and measured is kept.")
            return
        back, off = skipped.rules()
        self._rig.set_rules(back, self._bad)
        self._news.missed += [
            m.Missed(at_s=skipped.at_s, step=None, what=f"rule {rule.name}") for rule in off
        ]
        self._tell()

    def _next_instant_s(self) -> float | None:
        """Where to take a simulated rig next. None while its clock must stand still."""
        move, now_s, recorder = self._move, self._rig.time_s, self._recorder
        due_s = self._due_s(move) if move else now_s
        until_s = (math.floor(now_s / TICK_S + 1e-6) + 1) * TICK_S
        if now_s < due_s:
            if self.fast and not self._rig.rules.armed:
                values_per_s = sum(stream.rate_hz * len(stream.channels) for stream in self._rig.streams)
                until_s = now_s + min(_STRIDE_S, _VALUES_A_STRIDE / values_per_s)
            until_s = due_s if due_s < until_s + 1e-6 else until_s
        elif move and not (move.kind == "end_record" and recorder and not recorder.finishing):
            return None
        if recorder is not None and recorder.backlog_bytes > MAX_QUEUED_BYTES / 4:
            return None
        return until_s if self.fast or until_s <= self._clock() - self._began_at else None

    @property
    def _move(self) -> Move | None:
        return self._first or (self._plan.moves[self._next] if self._next < len(self._plan.moves) else None)

    def _due_s(self, move: Move) -> float:
        return self._shift_s + move.at_s + (move.duration_s if move.kind == "wait" else 0.0)

    def _listen(self, items: Sequence[Item]) -> None:
        if self.over:
            return
        try:
            self._check()
            # Moves come first: on a real rig these items may reach past the start of a measure step.
            while self._budget and (move := self._move) and self._rig.time_s >= self._due_s(move) - 1e-9:
                if not self._make(move):
                    break
                self._next += self._first is None
                self._first, self._budget = None, self._budget - 1
                if self._resume and move.kind in ("action", "mark", "record"):
                    self._tell()  # At once, or an outage would have it logged as missed.
            self._measure(items)
        except (ActionError, AnalysisError, DeviceError, SettingError) as error:
            self._fail(str(error))
        except Exception as error:
            log.exception("Run %s failed", self._run)
            self._fail(f"The lab failed: {error!r}. The server's log has the details.")
        if self.over:
            return
        if self._move is None and not self._measuring:
            self.end("complete", None)
        elif self._clock() - self._reported_at >= _REPORT_S:
            self._tell()

    def _check(self) -> None:
        if self._rig.rules.fault:
            raise AnalysisError(self._rig.rules.fault)
        if self._simulated and self._rig.problem:
            raise DeviceError(self._rig.problem)
        recorder = self._recorder
        if recorder and recorder.outcome and recorder.outcome.state != "complete":
            raise DeviceError(recorder.outcome.reason)
        if recorder and recorder.stop_s != self._planned_stop_s:
            raise ActionError(f"Its session was stopped early. {recorder.reason or ''}".strip())

    def _make(self, move: Move) -> bool:
        """False if the move must be tried again."""
        time_s = self._shift_s + move.at_s
        match move.kind:
            case "set":
                self._news.settings = values = move.subject.model_dump(mode="json")
                self._rig.configure(values)
            case "mark":
                # A session holds no sample at its very end.
                last_s = (
                    self._planned_stop_s - 1 / self._rig.streams[0].rate_hz if self._recorder else math.inf
                )
                mark = move.subject
                self._rig.log(
                    event := Event(min(time_s, last_s), mark.label, "marker", mark.duration_s, mark.data)
                )
                self._note(event)
            case "action":
                name, parameters = move.subject
                self._rig.act(name, parameters)
                self._note(Event(self._rig.time_s, name, "action", data=parameters))
            case "rules":
                self._rig.set_rules(move.subject, self._bad)
            case "record":
                return self._begin_session(move)
            case "end_record":
                return self._end_session(move)
            case "measure":
                within = (
                    self._recorder if self._recorder and time_s > self._recorder.origin_s - 1e-6 else None
                )
                session = (within.session, within.origin_s) if within else None
                span = Span(time_s, move.duration_s, self._rig.streams)
                self._open.append(Measuring(move, span, session, self._bad))
                self._measuring.append(self._open[-1])
            case "end_measure" if self._open:
                self._open.pop()
        return True

    def _note(self, event: Event) -> None:
        for measuring in self._open:
            measuring.note(event)

    def _begin_session(self, move: Move) -> bool:
        """The lab enters the session, checks the disk and the quota, and then tells the rig to record."""
        recorder = self._rig.sessions.recorder
        if recorder is not None and recorder is not self._last_recorder and recorder.stop_s is not None:
            self._follow(recorder, move)
            self._asked = False
            return True
        if not self._asked:
            self._asked = True
            name = " ".join(
                f"{move.subject.name or self._parsed.protocol.name}{swept_text(move.swept)}".split()
            )
            details = m.SessionDetails(
                name=name[:200], notes=move.subject.notes, tags=list(move.subject.tags)
            )
            self._tell()
            how = {"duration_s": move.duration_s, "pre_s": move.subject.pre_s, "store": move.subject.store}
            moves = self._next + (self._first is None)
            self._report(m.SessionWanted(run=self._run, details=details, moves=moves, **how))
        return False

    def _follow(self, recorder: Recorder, move: Move) -> None:
        """From here on the schedule keeps to the session's clock."""
        self._recorder = self._last_recorder = recorder
        self._planned_stop_s = recorder.trigger_s + recorder.planned_s
        # A session that was itself begun after an outage is shorter than its step, and ends with it.
        self._shift_s = recorder.trigger_s - move.at_s - (move.duration_s - recorder.planned_s)

    def _end_session(self, move: Move) -> bool:
        if self._rig.sessions.recording:
            return False
        self._check()
        self._recorder, self._shift_s = None, self._rig.time_s - move.at_s
        return True

    def _measure(self, items: Sequence[Item]) -> None:
        for measuring in self._measuring:
            measuring.feed(items)
        self._add_rows(wait=True)

    def _add_rows(self, *, wait: bool) -> None:
        # Later moves do not wait for a measure step's last samples, which are still on their way.
        for measuring in sorted(self._measuring, key=lambda each: (round(each.stop_s, 6), -each.start_s)):
            arrived = self._rig.has_sent(measuring.stop_s) or self._rig.time_s > measuring.stop_s + LATE_S
            if measuring in self._open or (wait and not arrived):
                break
            self._measuring.remove(measuring)
            self._news.rows.append(measuring.row())
            self._news.units |= measuring.units

    def _fail(self, reason: str) -> None:
        if (move := self._move) is not None:
            reason = str(self._parsed.document.error(reason + swept_text(move.swept), move.path))
        self._rig.sessions.end_recording("interrupted", f"Its run failed. {reason}")
        self.end("failed", reason)

    def _tell(self) -> None:
        news, move = self._news, self._move
        news.done_s = self._plan.duration_s
        if move is not None:
            news.done_s = max(move.at_s, min(self._rig.time_s, self._due_s(move)) - self._shift_s)
            news.step, news.line = step_of(move.path), self._parsed.document.line_of(move.path)
        rows = news.rows_before + len(news.rows)
        news.place = m.Place(at=self._wall(), done_s=news.done_s, moves=self._next, rows=rows)
        self._news = m.RunProgress(run=self._run, rows_before=rows)
        self._reported_at = self._clock()
        self._report(news)
