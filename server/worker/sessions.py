"""A running rig's session and excerpts: when each begins and ends, and which items it gets."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any

from implantlab.protocol.storing import check_store
from implantlab.recording import RecordingInfo
from implantlab.recording.resuming import Unfinished
from implantlab.signals import Event, Gap, Item, Segment
from server.errors import Conflict
from server.worker.connection import Connection
from server.worker.excerpts import Excerpts
from server.worker.history import History
from server.worker.messages import (
    CRASHED,
    CUT_OFF,
    EndState,
    Fired,
    Outage,
    Record,
    Report,
    Start,
    acting,
)
from server.worker.recorder import Recorder, Resumed
from server.worker.resumption import require_time_left
from server.worker.rules import Rules

LATE_S = 1.5
"""How long the end of a session waits for samples that are still on their way."""
RATE_NOTE_S = 600.0
_ENDED = "The rig's process was ended."


class Sessions:
    """`resumes_s` is where a simulator goes on in an unfinished recording. `changed` hears of each end."""

    def __init__(
        self,
        order: Start,
        connection: Connection,
        rules: Rules,
        *,
        simulated: bool,
        resumes_s: float,
        wall: Callable[[], float],
        report: Callable[[Report | Fired], None],
        changed: Callable[[], None],
    ) -> None:
        self._order, self._connection, self._timeline, self._rules = (
            order,
            connection,
            connection.timeline,
            rules,
        )
        self._simulated, self._resumes_s = simulated, resumes_s
        self._wall, self._report, self._changed = wall, report, changed
        self._history = History(order.pre_trigger_s, connection.settings.model_dump(mode="json"))
        self.excerpts = Excerpts(order, self._begin, report)
        self._paused: Outage | None = None
        self._recorder: Recorder | None = None
        self._rate_noted_s = 0.0
        self.recording = False
        """From the order to record until the session's end has been reported."""
        self._closing = False
        self.stopping = False
        """The rig has been told to stop."""

    @property
    def keeps_the_rig(self) -> bool:
        """A session under way stands in for its owner."""
        return self.recording and not self._closing

    @property
    def resumable(self) -> bool:
        return self.keeps_the_rig and self._recorder is not None and self._recorder.resumable

    @property
    def paused(self) -> Outage | None:
        """Set once the session or the run is to be left for another worker, as a failing disk has it."""
        return self._paused or (self._recorder.paused if self._recorder else None)

    @property
    def writing(self) -> bool:
        return self.recording or bool(self.excerpts.recorders)

    @property
    def recorder(self) -> Recorder | None:
        """The latest session's."""
        return self._recorder

    def record(self, order: Record) -> Recorder:
        """Samples are kept from now on. The recorder tells when its folder has been made, or why not."""
        if self.recording:
            raise Conflict("The rig is already recording. Stop that session first.")
        order = order.model_copy(update={"store": check_store(order.store, self._connection.streams)})
        return self._adopt(self._begin(order))

    def resume(self, order: Record, unfinished: Unfinished, outage: Outage) -> Recorder:
        """Go on with a session, before the first step."""
        if (pause := unfinished.contents.pause) is not None:
            outage = Outage(cause=pause["cause"], reason=pause["reason"])
        # A real device's time begins only once it is open, which can take seconds.
        resumes_s = self._resumes_s if self._simulated else unfinished.resumes_s(self._wall_at_zero_s())
        require_time_left(order, unfinished, resumes_s)
        times = {"origin_s": -resumes_s, "trigger_s": unfinished.trigger_s - resumes_s}
        recorder = Recorder(
            order,
            Resumed(unfinished, outage.cause),
            segments=self._timeline.segments,
            wall_s=self._wall_at_zero_s(),
            report=self._report,
            **times,
        )
        data: dict[str, Any] = {"cause": outage.cause, "reason": outage.reason}
        data["gap_s"] = round(resumes_s - unfinished.stop_s, 6)
        if self._simulated:
            data["seed"] = self._order.seed
        elif unfinished.contents.time_at(self._wall_at_zero_s()) < unfinished.stop_s:
            data["notice"] = "The machine's clock was put back, so the gap's true length is unknown."
        recorder.write(Event(0.0, "resumed", "session", data=data))
        recorder.note_settings(0.0, self._connection.settings.model_dump(mode="json"))
        return self._adopt(recorder)

    def pause(self, outage: Outage) -> None:
        """Leave the session open for another worker, unless it is ending anyway."""
        self._paused = self.paused or outage
        if self.resumable and self._recorder is not None:
            self._recorder.pause(outage)

    def forget_the_past(self) -> None:
        """No later session reaches back into what has been so far."""
        self._history.clear()

    def end_recording(self, state: EndState, reason: str | None) -> None:
        """End the session here. Later steps gather what is still due; `recording` tells when it is closed."""
        if self._recorder is not None and self.recording and not self._recorder.paused:
            reached_s = self._timeline.next_time_s(self._timeline.segments[0].stream.name)
            self._recorder.stop_at(max(self._connection.time_s, reached_s), state, reason)
            self._close_session(self._recorder)

    def follow_recorder(self) -> None:
        """Take note of what the recorders' own threads have done."""
        self.excerpts.follow()
        if (recorder := self._recorder) is None or not self.recording:
            return
        if recorder.paused:
            self.recording = recorder.alive or not self.stopping
            return
        outcome = recorder.outcome
        if recorder.finishing and (recorder.reason or not self._closing):
            self._close_session(recorder)
        if outcome is not None:
            self.recording = False
            if recorder.failure is None:
                self._report(outcome)
            self._changed()

    def write(self, items: Sequence[Item]) -> None:
        self._history.add(self._connection.time_s, items)
        for recorder in self._recorders():
            for item in items:
                recorder.write(item)

    def note_settings(self, settings: dict[str, Any]) -> None:
        self._history.note_settings(self._connection.time_s, settings)
        for recorder in self._recorders():
            recorder.note_settings(self._connection.time_s, settings)

    def tend(self) -> None:
        """After each step: finish those that have reached their end."""
        for recorder in self._recorders():
            self._tend(recorder)

    def end_excerpts(self, reason: str) -> None:
        for recorder in self.excerpts.recorders:
            recorder.stop_at(self._connection.time_s, "interrupted", reason)

    def close(self) -> None:
        """Cut off what is still open, and wait for the disk."""
        if self.resumable:
            self.pause(Outage(cause=CRASHED, reason=_ENDED))
        self.stopping |= self.paused is not None
        self.end_recording("interrupted", _ENDED)
        self.end_excerpts(_ENDED)
        for recorder in filter(None, (self._recorder, *self.excerpts.recorders)):
            recorder.finish()
            recorder.join()
        self.follow_recorder()

    def _adopt(self, recorder: Recorder) -> Recorder:
        self._recorder, self.recording, self._closing = recorder, True, False
        self._rate_noted_s = self._connection.time_s
        return recorder

    def _begin(self, order: Record) -> Recorder:
        segments: Sequence[Segment] = self._timeline.segments
        next_s = max(self._connection.time_s, *(self._timeline.next_time_s(s.stream.name) for s in segments))
        origin_s = trigger_s = _common_sample_s(segments, next_s)
        if order.pre_s:
            since_s = min(trigger_s, max(trigger_s - order.pre_s, self._history.start_s))
            segments = self._history.segments_at(since_s, segments)
            origin_s = min(trigger_s, _common_sample_s(segments, since_s))
        started_at = order.started_at - timedelta(seconds=trigger_s - origin_s)
        seed = self._order.seed if self._simulated else None
        recorder = Recorder(
            order,
            RecordingInfo(self._order.rig, self._order.driver, self._simulated, started_at, seed),
            segments=segments,
            origin_s=origin_s,
            trigger_s=trigger_s,
            wall_s=self._wall_at_zero_s(),
            report=self._report,
        )
        for time_s, settings in self._history.settings_since(origin_s):
            recorder.note_settings(time_s, settings)
        if order.pre_s:
            for item in self._history.since(origin_s):
                recorder.write(item)
            reach = {"pre_s": round(trigger_s - origin_s, 6), "asked_s": round(order.pre_s, 6)}
            recorder.write(Event(trigger_s, "trigger", "session", data=reach))
        for event in self._connection.standing_events():
            recorder.write(replace(event, time_s=trigger_s))
        if self._rules.armed:
            recorder.write(self._rules.definitions(trigger_s))
        return recorder

    def _recorders(self) -> list[Recorder]:
        """Those that still take items."""
        return [each for each in (self._recorder, *self.excerpts.recorders) if each and not each.finishing]

    def _wall_at_zero_s(self) -> float:
        return self._wall() - self._connection.clock_s

    def _close_session(self, recorder: Recorder) -> None:
        self._closing = True
        # Only an end that its owner did not ask for has a reason. They would not know that rules act unseen.
        if recorder.reason is not None:
            self._rules.disarm(acting(self._rules.armed), f"{CUT_OFF} {recorder.reason}")

    def _tend(self, recorder: Recorder) -> None:
        time_s = self._connection.time_s
        if recorder.resumable:
            recorder.note_clock(self._wall_at_zero_s())
        if time_s - self._rate_noted_s >= RATE_NOTE_S:
            self._note_rates(recorder)
        if recorder.stop_s is None or time_s < recorder.stop_s:
            return
        owed = [
            Gap(segment, start, segment.index_at(recorder.stop_s) - start, "device silent")
            for segment in self._timeline.segments
            if (start := self._timeline.next_index(segment.stream.name)) < segment.index_at(recorder.stop_s)
        ]
        if owed and time_s < recorder.stop_s + LATE_S:
            return
        for gap in owed:
            recorder.write(gap)
        self._note_rates(recorder)
        recorder.finish()

    def _note_rates(self, recorder: Recorder) -> None:
        self._rate_noted_s = self._connection.time_s
        if (speed := self._connection.speed) is not None:
            recorder.note_speed(speed, self._connection.streams)


def _common_sample_s(segments: Sequence[Segment], time_s: float) -> float:
    """Where a session starts: formats such as EDF need every signal to begin at the same instant."""
    signals = [s for s in segments[1:] if s.stream.name != "link" and s.stream.rate_hz >= 2]
    for segment in [*sorted(signals, key=lambda s: s.stream.rate_hz)[:1], segments[0]]:
        time_s = segment.time_of(segment.index_at(time_s))
    return time_s
