"""A running rig: its device's items go to the recorder and the viewers. It can be stepped by hand."""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from implantlab.analysis.bad_channels import Marked
from implantlab.device import Device, DeviceError, Driver, Files
from implantlab.implants.impedance import MeasureImpedance
from implantlab.protocol.models import Rule
from implantlab.protocol.storing import check_store
from implantlab.recording import RecordingInfo
from implantlab.recording.resuming import Unfinished
from implantlab.settings import Settings, changes, validate
from implantlab.signals import Event, Gap, Item, Segment, Stream
from server.errors import Conflict, Invalid
from server.worker.connection import Connection
from server.worker.excerpts import Excerpts
from server.worker.firings import Firings
from server.worker.history import History
from server.worker.impedances import measured
from server.worker.messages import (
    CRASHED,
    CUT_OFF,
    EndState,
    Fired,
    Mark,
    MeasuringBegun,
    Outage,
    Record,
    Report,
    Start,
    Status,
    acting,
)
from server.worker.publisher import Publisher, Send
from server.worker.recorder import Recorder, Resumed
from server.worker.resumption import require_time_left
from server.worker.rules import Rules

if TYPE_CHECKING:
    from hw_backend.lsl import Outlet

LATE_S = 1.5
"""How long the end of a session waits for samples that are still on their way."""
RATE_NOTE_S = 600.0
_ENDED = "The rig's process was ended."


class Acquisition:
    def __init__(
        self,
        order: Start,
        driver: Driver[Any],
        *,
        files: Files,
        clock: Callable[[], float],
        send: Send,
        report: Callable[[Report | Fired], None],
        wall: Callable[[], float] = time.time,
        unfinished: Unfinished | None = None,
    ) -> None:
        """With `unfinished`, a simulator's samples are numbered on from that recording's."""
        self._order = order
        self._wall = wall
        self._driver = driver
        self._report = report
        settings = validate(driver.settings_model, order.settings)
        self._outlet = _open_outlet(order.rig) if order.lsl_outlet else None
        self._resumes_s = unfinished.resumes_s(wall()) if unfinished else 0.0
        indices = unfinished.indices_at(self._resumes_s) if unfinished and driver.simulated else None
        self._connection = Connection(
            driver, settings, seed=order.seed, files=files, clock=clock, first_indices=indices
        )
        self.opened_at = self._connection.opened_at
        self._history = History(order.pre_trigger_s, _plain(settings))
        self._excerpts = Excerpts(order, self._begin, report)
        self._paused: Outage | None = None
        self._timeline = self._connection.timeline
        self._publisher = Publisher(send)
        self._recorder: Recorder | None = None
        self._rate_noted_s = 0.0
        self._reported: object = None
        self.epoch = 0
        self.stopping = False
        self.recording = False
        """From the order to record until the session's end has been reported."""
        self._closing = False
        self.rules = Rules(
            Firings(order.fired_ago_s, 0.0),
            now_s=lambda: self._connection.present_s,
            act=self.act,
            log=self.log,
            excerpt=lambda rule, time_s: self._excerpts.take(rule, time_s, self._connection.time_s),
            report=report,
        )
        self.listeners: list[Callable[[Sequence[Item]], None]] = [self.rules.feed]
        """Each gets every item, and may act on the rig."""
        self._parked = False  # the outputs are safe, and stay so until a holder needs them
        self._maybe_live = True
        if order.safe:
            self.make_safe()

    @property
    def has_outputs(self) -> bool:
        return self._connection.has_outputs

    @property
    def unsafe(self) -> bool:
        """A device that fails is closed, but may then be past being told to make its outputs safe."""
        offline = self.has_outputs and self._maybe_live and self._connection.state == "offline"
        return offline or self._connection.unsafe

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
        return self.recording or bool(self._excerpts.recorders)

    @property
    def recorder(self) -> Recorder | None:
        """The latest session's."""
        return self._recorder

    @property
    def time_s(self) -> float:
        """The present. A real device's newest sample can be a little ahead of the estimate of its clock."""
        newest_s = (s.time_of(self._timeline.next_index(s.stream.name) - 1) for s in self._timeline.segments)
        return max(self._connection.time_s, *newest_s)

    @property
    def problem(self) -> str | None:
        return self._connection.problem

    @property
    def streams(self) -> list[Stream]:
        return [segment.stream for segment in self._timeline.segments]

    def has_sent(self, time_s: float) -> bool:
        """Whether every sample before a time has come, or is known to be lost."""
        timeline = self._timeline
        return all(timeline.next_index(s.stream.name) >= s.index_at(time_s) for s in timeline.segments)

    def step(self, until_s: float | None = None) -> None:
        """Catch up with the clock, or take a simulated rig to `until_s` whatever the clock says."""
        was_offline = self._connection.state == "offline"
        self._connection.step(until_s)
        if was_offline and self._parked:
            self._make_outputs_safe()
        self.follow_recorder()
        self._dispatch()
        self._dispatch()  # what the listeners did, before a session can end without it
        for recorder in self._recorders():
            self._tend(recorder)
        self.report_status()

    def report_status(self) -> None:
        """If anything has changed."""
        connection, in_a_run = self._connection, self._order.run is not None
        status = {
            "state": connection.state,
            "problem": connection.problem,
            "epoch": self.epoch,
            "driven": not self._parked,
            "unsafe": self.unsafe,
            "has_outputs": self.has_outputs,
            "rules": () if in_a_run else self.rules.armed,
            "session": self._recorder.session if self._recorder and self.recording else None,
            "closing": self.recording and self._closing,
            "stopping": self.stopping,
            "paused": self.paused,
            "armed": self.rules.armed,
        }
        settings = None if in_a_run else connection.settings
        now = (status, settings, [segment.number for segment in self._timeline.segments])
        if now != self._reported:
            self._reported = now
            more = {"seed": self._order.seed, "streams": [asdict(stream) for stream in self.streams]}
            self._report(Status.model_validate(status | more | {"settings": settings and _plain(settings)}))

    def configure(self, values: dict[str, Any], *, safe: bool = False) -> None:
        settings, stay_safe = validate(self._driver.settings_model, values), safe and self._parked
        changed = changes(_plain(self._connection.settings), _plain(settings))
        if not changed:
            if not stay_safe:
                self.drive_outputs()
            return
        self._use(lambda device: device.configure(settings))
        self._parked = False
        if stay_safe:
            self._make_outputs_safe()
        self._connection.settings = settings
        self._log(
            ", ".join(f"{path} = {_text(value)}" for path, value in changed.items()), "settings", changed
        )
        if safe:  # The lab has withdrawn a replay that the holder may not read.
            self._history.clear()
        self._history.note_settings(self._connection.time_s, _plain(settings))
        for recorder in self._recorders():
            recorder.note_settings(self._connection.time_s, _plain(settings))

    def act(self, name: str, values: dict[str, Any]) -> None:
        parameters = validate(self._driver.actions[name], values)
        self._use(lambda device: device.act(name, parameters))
        self._parked &= name != "drive_outputs"
        if isinstance(parameters, MeasureImpedance):
            self._report(MeasuringBegun())
        self._log(name, "action", _plain(parameters))

    def set_rules(self, rules: Sequence[Rule], bad: Marked | None = None) -> None:
        self.rules.replace(rules, self.streams, bad)
        if rules:
            self.drive_outputs()

    def log(self, event: Event) -> None:
        self._timeline.mark(event)

    def make_safe(self) -> None:
        self.rules.replace((), ())
        self._make_outputs_safe()
        for recorder in self._excerpts.recorders:
            recorder.stop_at(self._connection.time_s, "interrupted", "Its rule was ended before it was over.")

    def change_hands(self) -> None:
        """No later session reaches back into what has been so far."""
        self._history.clear()

    def _make_outputs_safe(self) -> None:
        self._parked = True
        with suppress(DeviceError):  # It is tried again when the device is back.
            self._connection.use(lambda device: device.make_safe())
            self._maybe_live = False

    def _use(self, call: Callable[[Device[Any]], None]) -> None:
        self._maybe_live |= self._connection.state != "offline"
        self._connection.use(call)

    def drive_outputs(self) -> None:
        if self._parked:
            self._parked = False
            with suppress(DeviceError):
                self._use(lambda device: device.configure(self._connection.settings))

    def mark(self, mark: Mark) -> float:
        """Show a marker live, and give its time in the session. The lab stores it."""
        if self._recorder is None or self._recorder.finishing or self._recorder.session != mark.session:
            raise Conflict("The session has just ended. Give the marker a time_s.")
        origin_s = self._recorder.origin_s
        now_s = max(0.0, self._present_sample_s() - origin_s)
        if self._recorder.stop_s is not None:
            now_s = min(now_s, self._recorder.stop_s - origin_s)
        if mark.time_s is not None and mark.time_s > now_s:
            raise Invalid(
                f"time_s is {mark.time_s:g}, but the session is only {now_s:.3f} s long so far. "
                "Leave it out to mark the present.",
                field="time_s",
                value=mark.time_s,
                limit=now_s,
            )
        time_s = now_s if mark.time_s is None else mark.time_s
        self._publish([Event(origin_s + time_s, mark.label, duration_s=mark.duration_s)])
        return time_s

    def record(self, order: Record) -> Recorder:
        """Samples are kept from now on. The recorder tells when its folder has been made, or why not."""
        if self.recording:
            raise Conflict("The rig is already recording. Stop that session first.")
        order = order.model_copy(update={"store": check_store(order.store, self.streams)})
        return self._adopt(self._begin(order))

    def resume(self, order: Record, unfinished: Unfinished, outage: Outage) -> Recorder:
        """Go on with a session, before the first step."""
        if (pause := unfinished.contents.pause) is not None:
            outage = Outage(cause=pause["cause"], reason=pause["reason"])
        # A real device's time begins only once it is open, which can take seconds.
        resumes_s = (
            self._resumes_s if self._driver.simulated else unfinished.resumes_s(self._wall_at_zero_s())
        )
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
        if self._driver.simulated:
            data["seed"] = self._order.seed
        elif unfinished.contents.time_at(self._wall_at_zero_s()) < unfinished.stop_s:
            data["notice"] = "The machine's clock was put back, so the gap's true length is unknown."
        recorder.write(Event(0.0, "resumed", "session", data=data))
        recorder.note_settings(0.0, _plain(self._connection.settings))
        return self._adopt(recorder)

    def pause(self, outage: Outage) -> None:
        """Leave the session open for another worker, unless it is ending anyway."""
        self._paused = self.paused or outage
        if self.resumable and self._recorder is not None:
            self._recorder.pause(outage)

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
        seed = self._order.seed if self._driver.simulated else None
        recorder = Recorder(
            order,
            RecordingInfo(self._order.rig, self._order.driver, self._driver.simulated, started_at, seed),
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
        if self.rules.armed:
            recorder.write(self.rules.definitions(trigger_s))
        return recorder

    def _recorders(self) -> list[Recorder]:
        """Those that still take items."""
        return [each for each in (self._recorder, *self._excerpts.recorders) if each and not each.finishing]

    def _wall_at_zero_s(self) -> float:
        return self._wall() - self._connection.clock_s

    def end_recording(self, state: EndState, reason: str | None) -> None:
        """End the session here. Later steps gather what is still due; `recording` tells when it is closed."""
        if self._recorder is not None and self.recording and not self._recorder.paused:
            reached_s = self._timeline.next_time_s(self._timeline.segments[0].stream.name)
            self._recorder.stop_at(max(self._connection.time_s, reached_s), state, reason)
            self._close_session(self._recorder)

    def close(self) -> None:
        """Free the device. A session still open is cut off here."""
        self._connection.close()
        self._report_measured(self._timeline.drain())  # It may have been a run's last step.
        if self._outlet is not None:
            self._outlet.close()
        if self.resumable:
            self.pause(Outage(cause=CRASHED, reason=_ENDED))
        self.stopping |= self.paused is not None
        self.end_recording("interrupted", _ENDED)
        for recorder in self._excerpts.recorders:
            recorder.stop_at(self._connection.time_s, "interrupted", _ENDED)
        for recorder in filter(None, (self._recorder, *self._excerpts.recorders)):
            recorder.finish()
            recorder.join()
        self.follow_recorder()

    def follow_recorder(self) -> None:
        """Take note of what the recorders' own threads have done."""
        self._excerpts.follow()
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
            self.report_status()

    def _close_session(self, recorder: Recorder) -> None:
        self._closing = True
        # Only an end that its owner did not ask for has a reason. They would not know that rules act unseen.
        if recorder.reason is not None:
            self.rules.disarm(acting(self.rules.armed), f"{CUT_OFF} {recorder.reason}")

    def _log(self, label: str, kind: str, data: dict[str, Any]) -> None:
        self._timeline.mark(Event(self._present_sample_s(), label, kind, data=data))

    def _dispatch(self) -> None:
        items = self._timeline.drain()
        self._history.add(self._connection.time_s, items)
        for recorder in self._recorders():
            for item in items:
                recorder.write(item)
        # Rules first: an action is more urgent than a viewer.
        for listener in self.listeners:
            listener(items)
        self._publish(items)
        self._report_measured(items)

    def _report_measured(self, items: Sequence[Item]) -> None:
        for event in (item for item in items if isinstance(item, Event)):
            if (news := measured(event, simulated=self._driver.simulated)) is not None:
                self._report(news)

    def _publish(self, items: list[Item]) -> None:
        self._publisher.publish(items)
        if self._outlet is not None:
            self._outlet.publish(items, segments=self._timeline.segments, now_s=self._connection.time_s)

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
            recorder.note_speed(speed, self.streams)

    def _present_sample_s(self) -> float:
        """The time of the main stream's latest sample."""
        main = self._timeline.segments[0]
        return main.time_of(max(main.start, main.index_at(self._connection.time_s) - 1))


def _common_sample_s(segments: Sequence[Segment], time_s: float) -> float:
    """Where a session starts: formats such as EDF need every signal to begin at the same instant."""
    signals = [s for s in segments[1:] if s.stream.name != "link" and s.stream.rate_hz >= 2]
    for segment in [*sorted(signals, key=lambda s: s.stream.rate_hz)[:1], segments[0]]:
        time_s = segment.time_of(segment.index_at(time_s))
    return time_s


def _open_outlet(rig: str) -> "Outlet":
    from hw_backend.lsl import Outlet

    return Outlet(rig)


def _plain(settings: Settings) -> dict[str, Any]:
    return settings.model_dump(mode="json")


def _text(value: Any) -> str:
    return (
        f"{value:g}" if isinstance(value, float) else value if isinstance(value, str) else json.dumps(value)
    )
