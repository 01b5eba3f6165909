"""A running rig: its device's items go to the recorder and the viewers. It can be stepped by hand."""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from implantlab.analysis.bad_channels import Marked
from implantlab.device import Device, DeviceError, Driver, Files
from implantlab.implants.impedance import MeasureImpedance
from implantlab.protocol.models import Rule
from implantlab.recording.resuming import Unfinished
from implantlab.settings import Settings, changes, validate
from implantlab.signals import Event, Item, Stream
from server.errors import Conflict, Invalid
from server.worker.connection import Connection
from server.worker.firings import Firings
from server.worker.impedances import measured
from server.worker.messages import (
    Fired,
    Mark,
    MeasuringBegun,
    Report,
    Start,
    Status,
)
from server.worker.publisher import Publisher, Send
from server.worker.rules import Rules
from server.worker.sessions import Sessions

if TYPE_CHECKING:
    from hw_backend.lsl import Outlet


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
        self._driver = driver
        self._report = report
        settings = validate(driver.settings_model, order.settings)
        self._outlet = _open_outlet(order.rig) if order.lsl_outlet else None
        resumes_s = unfinished.resumes_s(wall()) if unfinished else 0.0
        indices = unfinished.indices_at(resumes_s) if unfinished and driver.simulated else None
        self._connection = Connection(
            driver, settings, seed=order.seed, files=files, clock=clock, first_indices=indices
        )
        self.opened_at = self._connection.opened_at
        self._timeline = self._connection.timeline
        self._publisher = Publisher(send)
        self._reported: object = None
        self.epoch = 0
        self.rules = Rules(
            Firings(order.fired_ago_s, 0.0),
            now_s=lambda: self._connection.present_s,
            act=self.act,
            log=self.log,
            excerpt=lambda rule, time_s: self.sessions.excerpts.take(rule, time_s, self._connection.time_s),
            report=report,
        )
        self.sessions: Sessions = Sessions(
            order,
            self._connection,
            self.rules,
            simulated=driver.simulated,
            resumes_s=resumes_s,
            wall=wall,
            report=report,
            changed=self.report_status,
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
    def time_s(self) -> float:
        """The present. A real device's newest sample can be a little ahead of the estimate of its clock."""
        newest_s = (s.time_of(self._timeline.next_index(s.stream.name) - 1) for s in self._timeline.segments)
        return max(self._connection.time_s, *newest_s)

    @property
    def problem(self) -> str | None:
        return self._connection.problem

    @property
    def streams(self) -> list[Stream]:
        return self._connection.streams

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
        self.sessions.follow_recorder()
        self._dispatch(self._timeline.drain())
        if done := self._timeline.drain():  # by the listeners, and no session may end without it
            self._dispatch(done)
        self.sessions.tend()
        self.report_status()

    def report_status(self) -> None:
        """If anything has changed."""
        connection, sessions, in_a_run = self._connection, self.sessions, self._order.run is not None
        status = {
            "state": connection.state,
            "problem": connection.problem,
            "epoch": self.epoch,
            "driven": not self._parked,
            "unsafe": self.unsafe,
            "has_outputs": self.has_outputs,
            "rules": () if in_a_run else self.rules.armed,
            "session": sessions.recorder.session if sessions.recorder and sessions.recording else None,
            "closing": sessions.recording and not sessions.keeps_the_rig,
            "stopping": sessions.stopping,
            "paused": sessions.paused,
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
            self.sessions.forget_the_past()
        self.sessions.note_settings(_plain(settings))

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
        self.sessions.end_excerpts("Its rule was ended before it was over.")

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
        recorder = self.sessions.recorder
        if recorder is None or recorder.finishing or recorder.session != mark.session:
            raise Conflict("The session has just ended. Give the marker a time_s.")
        origin_s = recorder.origin_s
        now_s = max(0.0, self._present_sample_s() - origin_s)
        if recorder.stop_s is not None:
            now_s = min(now_s, recorder.stop_s - origin_s)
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

    def close(self) -> None:
        """Free the device. A session still open is cut off here."""
        self._connection.close()
        self._report_measured(self._timeline.drain())  # It may have been a run's last step.
        if self._outlet is not None:
            self._outlet.close()
        self.sessions.close()

    def _log(self, label: str, kind: str, data: dict[str, Any]) -> None:
        self._timeline.mark(Event(self._present_sample_s(), label, kind, data=data))

    def _dispatch(self, items: list[Item]) -> None:
        self.sessions.write(items)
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

    def _present_sample_s(self) -> float:
        """The time of the main stream's latest sample."""
        main = self._timeline.segments[0]
        return main.time_of(max(main.start, main.index_at(self._connection.time_s) - 1))


def _open_outlet(rig: str) -> "Outlet":
    from hw_backend.lsl import Outlet

    return Outlet(rig)


def _plain(settings: Settings) -> dict[str, Any]:
    return settings.model_dump(mode="json")


def _text(value: Any) -> str:
    return (
        f"{value:g}" if isinstance(value, float) else value if isinstance(value, str) else json.dumps(value)
    )
