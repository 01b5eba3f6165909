"""A running rig that obeys orders. It never waits for the disk or the lab, and can be stepped by hand."""

import logging
import math
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from implantlab.analysis import AnalysisError
from implantlab.analysis.conditioning import filters, load_filters
from implantlab.device import ActionError, DeviceError, Driver, Files
from implantlab.protocol import ProtocolError
from implantlab.protocol.parsing import parse
from implantlab.protocol.planning import plan
from implantlab.settings import SettingError, validate
from server.errors import Conflict, Invalid, NoSpace, Problem, Unavailable
from server.worker import messages as m
from server.worker.acquisition import Acquisition
from server.worker.publisher import Send
from server.worker.recorder import Recorder
from server.worker.resumption import Skipped, last_record, place_with, reopen
from server.worker.runner import Runner

log = logging.getLogger(__name__)

UNHEARD_S = 2.5
"""While the lab is heard more often than this, it ends leases itself, and at the right moment."""
LAPSED = "Its lease ran out while the lab was out of reach."


class Worker:
    """Opens the device for `order`, which holds a `Start`. Raises whatever refuses that."""

    def __init__(
        self,
        order: m.Order,
        driver: Driver[Any],
        *,
        files: Files,
        clock: Callable[[], float],
        send: Send,
        report: Callable[[m.Report | m.Fired], None],
        wall: Callable[[], float] = time.time,
    ) -> None:
        start = order.command
        assert isinstance(start, m.Start)
        self._clock, self._report = clock, report
        self._deferred: tuple[m.Order, Callable[[], bool], Callable[[], None]] | None = None
        """An order that waits for another thread: whether that is done, and what is then left to do."""
        self.runner: Runner | None = None
        # All that is slow is done before the device opens, and so costs it no sample.
        if start.run is not None:
            parsed = parse(start.run.protocol)
            planned = plan(parsed, driver, validate(driver.settings_model, start.settings), lambda _: None)
        if any(map(filters, start.rules)) or (start.run is not None and planned.needs_scipy):
            load_filters()
        unfinished = reopen(start.record, wall()) if start.outage and start.record else None
        if (run := start.run) is not None:
            settings = planned.settings
            if (place := run.place) is not None:
                at_s = place.done_s + max(0.0, wall() - place.at)
                if unfinished is not None and start.record is not None:
                    run = run.model_copy(update={"place": (place := place_with(place, start.record))})
                    step, length_s = last_record(planned, place), start.record.duration_s or 0
                    origin_s = step.at_s + step.duration_s - length_s - unfinished.trigger_s
                    # At a fast pace, the moves run far ahead of both the disk and the wall clock.
                    unfinished = replace(unfinished, reached_s=place.done_s - origin_s)
                    at_s = origin_s + unfinished.resumes_s(wall())
                settings = move.subject if (move := Skipped(planned, place, at_s).latest("set")) else settings
            start = start.model_copy(update={"settings": settings.model_dump(mode="json"), "run": run})
        shared: dict[str, Any] = {"clock": clock, "wall": wall, "report": report}
        self.rig = rig = Acquisition(start, driver, files=files, send=send, unfinished=unfinished, **shared)
        rig.epoch = order.epoch
        try:
            rig.rules.replace(start.rules, rig.streams)
            if start.record is not None and start.outage is not None and unfinished is not None:
                self._require_opened(rig.sessions.resume(start.record, unfinished, start.outage))
            elif start.record is not None:
                self._require_opened(rig.sessions.record(start.record))
            if start.run is not None:
                self.runner = Runner(start.run, parsed, planned, rig, simulated=driver.simulated, **shared)
        except Exception:
            rig.close()
            raise
        self.confirm(order.grant)
        self._answer(order, lambda: None)

    @property
    def done(self) -> bool:
        """It was told to stop, and the disk has all of its session."""
        return self.rig.sessions.stopping and not self.rig.sessions.writing

    def confirm(self, grant: m.Grant) -> None:
        now = self._clock()
        self._kept_until = now + max(UNHEARD_S, math.inf if grant.keep_s is None else grant.keep_s)
        self._held_until = min(now + max(UNHEARD_S, grant.hold_s), self._kept_until)

    def obey(self, order: m.Order) -> None:
        self.confirm(order.grant)
        match command := order.command:
            case m.MakeSafe():
                self.rig.epoch = order.epoch
                self.rig.sessions.forget_the_past()
                self._answer(order, lambda: self._let_go(None))
            case m.Stop():
                self._answer(order, lambda: self.stop("complete", command.reason, command.pause))
            case m.EndRecording():
                self._answer(order, lambda: self.rig.sessions.end_recording(command.state, command.reason))
            case _ if self.rig.sessions.stopping:
                self._report(m.refusal(order.id, Conflict("The rig is stopping. Start it again.")))
            case m.Record() if self.rig.sessions.recording:
                self._report(m.refusal(order.id, Conflict("The rig is already recording. Stop that first.")))
            case m.Record():
                self._record(order, command)
            case m.Disarm():
                self._answer(order, lambda: self.rig.rules.disarm(command.names, command.reason))
            case m.SetRules():
                self._set_rules(order, command)
            case m.Configure():
                self._answer(order, lambda: self.rig.configure(command.settings, safe=command.safe))
            case m.Act():
                self._answer(order, lambda: self.rig.act(command.name, command.parameters))
            case m.Mark():
                self._answer(order, lambda: self.rig.mark(command))

    def step(self) -> None:
        if (outage := self.rig.sessions.paused) is not None and not self.rig.sessions.stopping:
            self.stop("interrupted", outage.reason, outage.cause)
        kept = self.rig.sessions.keeps_the_rig or (self.runner is not None and not self.runner.over)
        if self._clock() >= (self._kept_until if kept else self._held_until):
            self._kept_until = self._held_until = math.inf
            self._let_go(LAPSED)
            self.rig.sessions.end_recording("complete", LAPSED)
        if self._deferred is not None and self._deferred[1]():
            (order, _, finish), self._deferred = self._deferred, None
            self._answer(order, finish)
        (self.runner or self.rig).step()

    def stop(self, state: m.EndState, reason: str | None, pause: str | None = None) -> None:
        """With the cause of a `pause`, a session or a run that can resume is left to do so."""
        runs_on = self.runner is not None and self.runner.resumable
        if pause is not None and not self.rig.sessions.stopping and (runs_on or self.rig.sessions.resumable):
            self.rig.sessions.pause(m.Outage(cause=pause, reason=reason or m.SERVER_STOPPED))
            if self.runner is not None:
                self.runner.pause()
        self.rig.sessions.stopping = True
        self._let_go(None if self.rig.sessions.paused else reason)
        self.rig.sessions.end_recording(state, reason)

    def _record(self, order: m.Order, command: m.Record) -> None:
        try:
            recorder = self.rig.sessions.record(command)
        except SettingError as error:
            self._report(m.refusal(order.id, problem_in(error)))
        else:
            self._deferred = (order, recorder.opened.is_set, lambda: self._begin(recorder, order.epoch))

    def _let_go(self, reason: str | None) -> None:
        """With a `reason`, the holder has not asked for this, and is told of the rules that it ends."""
        if self.runner is not None:
            self.runner.end("failed", reason or "The rig was made safe.")
            return
        if reason is not None:
            self.rig.rules.disarm([rule.name for rule in self.rig.rules.armed], reason)
        self.rig.make_safe()

    def _set_rules(self, order: m.Order, command: m.SetRules) -> None:
        def arm() -> None:
            if order.epoch != self.rig.epoch or self.rig.sessions.stopping:
                raise Conflict("The rig was made safe before the rules were armed. Set them again.")
            self.rig.set_rules(command.rules)

        if any(map(filters, command.rules)):
            (loading := threading.Thread(target=load_filters, name="import")).start()
            self._deferred = (order, lambda: not loading.is_alive(), arm)
        else:
            self._answer(order, arm)

    def _begin(self, recorder: Recorder, epoch: int) -> None:
        self._require_opened(recorder)
        if epoch == self.rig.epoch and self.rig.sessions.keeps_the_rig and self.runner is None:
            self.rig.drive_outputs()

    def _require_opened(self, recorder: Recorder) -> None:
        recorder.opened.wait()
        if recorder.failure is not None:
            self.rig.sessions.recording = False
            raise NoSpace(recorder.failure)

    def _answer(self, order: m.Order, work: Callable[[], float | None]) -> None:
        try:
            answer = m.Answer(order=order.id, time_s=work())
        except Exception as error:
            answer = m.refusal(order.id, problem_in(error))
        self.rig.report_status()
        self._report(answer)


def problem_in(error: Exception) -> Problem:
    match error:
        case Problem():
            return error
        case SettingError():
            return Invalid(str(error), field=error.field, value=error.value, limit=error.limit)
        case AnalysisError() | ProtocolError():
            return Invalid(str(error))
        case ActionError():
            return Conflict(str(error))
        case DeviceError():
            return Unavailable(str(error))
    log.error("A command failed", exc_info=error)
    return Unavailable(f"The driver failed: {error!r}. The server's log has the details.")
