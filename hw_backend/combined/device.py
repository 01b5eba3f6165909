"""An open combined rig."""

from collections.abc import Mapping, Sequence
from functools import partial
from operator import methodcaller
from typing import Any

from hw_backend.combined.aligner import Aligner, Role
from hw_backend.combined.member import Member
from hw_backend.combined.parts import Part, free_name
from hw_backend.jitter_buffer import PAUSE_S
from hw_backend.vendor import in_background
from implantlab.device import ActionError, Device, DeviceContext, DeviceError, PartlyFailing
from implantlab.settings import Settings
from implantlab.signals import Block, Event

_SILENT_S = 1.5
_REPORT_S = 600.0


class _Aligned:
    def __init__(self, part: Part, member: Member, aligner: Aligner, now_s: float) -> None:
        self.part, self.member, self.aligner = part, member, aligner
        self.device_s = member.timeline.segments[0].start_s
        """The present on the device's own timeline."""
        self.heard_s, self.reported_s = now_s, now_s
        self.reported: tuple[str, float] | None = None
        self.offline = False


class CombinedDevice(Device[Settings], PartlyFailing):
    """The first device gives the main stream, so the present that the lab gives is on its clock."""

    def __init__(self, parts: Sequence[Part], settings: Settings, context: DeviceContext) -> None:
        self._timeline, self._now_s = context.timeline, context.start_s
        members = [Member(part.name, part.driver, part.settings(settings), context) for part in parts]
        for member in members:
            member.finish_opening()
        if problems := [f"{member.name}: {member.problem}" for member in members if member.device is None]:
            _close(members)
            raise DeviceError(" ".join(problems))
        self._names: dict[tuple[str, str], str] = {}
        self._all: list[_Aligned] = []
        self._clock_known = parts[0].driver.simulated
        for part, member in zip(parts, members, strict=True):
            role: Role = "simulated" if part.driver.simulated else "follower" if self._all else "reference"
            aligner = Aligner(self._timeline, role, partial(self._name_of, part.name), part.sync)
            start_s = members[0].timeline.segments[0].start_s
            aligner.attach(member.timeline.segments, start_s, context.cause)
            self._all.append(_Aligned(part, member, aligner, start_s))

    def _name_of(self, device: str, stream: str) -> str:
        if (device, stream) not in self._names:
            self._names[device, stream] = free_name(device, stream, self._names.values())
        return self._names[device, stream]

    def drives_outputs(self) -> bool:
        return any(each.member.has_outputs for each in self._all)

    @property
    def unsafe(self) -> bool:
        return any(each.member.maybe_live for each in self._all)

    @property
    def problem(self) -> str | None:
        problems = []
        for each in self._all:
            period_s = 1 / self._timeline.segment(each.aligner.names[0]).stream.rate_hz
            if each.member.device is None:
                problems.append(f"{each.part.name} is offline. {each.member.problem}")
            elif self._now_s - each.heard_s > max(_SILENT_S, 3 * period_s):
                problems.append(f"{each.part.name} has stopped sending. Check its power and its cables.")
        return " ".join(problems) or None

    def advance(self, until_s: float) -> None:
        self._now_s = until_s
        for each in self._all:
            each.device_s = max(each.device_s, each.aligner.line.inverse(until_s))
            each.member.try_to(methodcaller("advance", each.device_s))
            self._collect(each)
            if each.member.device is None:
                self._wait_for(each)
            self._report(each)

    def _collect(self, each: _Aligned) -> None:
        reference, items = self._all[0], each.member.drain()
        if any(not isinstance(item, Event) for item in items):
            each.heard_s = self._now_s
        if each is reference:
            self._clock_known |= any(isinstance(item, Block) for item in items) or self._now_s > _SILENT_S
            now_s = self._now_s
        else:  # The lab's estimate of the present lags the reference's newest samples by a step.
            now_s = max(self._now_s, reference.aligner.reached_s)
        others = [other.aligner for other in self._all if other is not each]
        each.aligner.feed(items, now_s if self._clock_known else None, others)

    def _wait_for(self, each: _Aligned) -> None:
        if not each.offline:
            each.offline = True
            self._mark("device offline", each, reason=each.member.problem)
        each.aligner.release()
        each.aligner.lose(self._now_s - PAUSE_S, "device offline")
        if each.member.reconnect(self._now_s):
            segments = each.member.timeline.segments
            each.offline, each.heard_s, each.device_s = False, self._now_s, segments[0].start_s
            simulated = each.aligner.role == "simulated"
            each.aligner.attach(segments, each.device_s if simulated else self._now_s, "reconnected")
            self._mark("device back", each)

    def _mark(self, label: str, each: _Aligned, **data: Any) -> None:
        self._timeline.mark(Event(self._now_s, label, "device", data={"device": each.part.name} | data))

    def _report(self, each: _Aligned) -> None:
        """Whenever the method or the uncertainty has changed much, and now and then."""
        estimate, uncertainty_s = each.aligner.estimate, each.aligner.uncertainty_s
        if estimate is None or uncertainty_s is None:
            return
        method, before_s = each.reported or ("", 0.0)
        steady = method == estimate.method and before_s / 3 < uncertainty_s < 1.5 * before_s
        if not steady or self._now_s - each.reported_s >= _REPORT_S:
            each.reported, each.reported_s = (estimate.method, uncertainty_s), self._now_s
            self._mark("clock alignment", each, **self._alignment(each))

    def _alignment(self, each: _Aligned) -> Mapping[str, Any]:
        estimate, uncertainty_s = each.aligner.estimate, each.aligner.uncertainty_s
        if estimate is None or uncertainty_s is None:
            return {}
        return {
            "streams": list(each.aligner.names),
            "reference": self._all[0].part.name,
            "method": estimate.method,
            "uncertainty_s": float(f"{uncertainty_s:.2g}"),
            "drift_ppm": round((1 / estimate.line.slope - 1) * 1e6, 1),
        }

    def standing_events(self) -> list[Event]:
        events = []
        for each in self._all:
            found = list(each.member.device.standing_events()) if each.member.device else []
            if alignment := self._alignment(each):
                found.append(Event(0.0, "clock alignment", "device", data=dict(alignment)))
            events += [Event(0.0, e.label, e.kind, data={"device": each.part.name} | e.data) for e in found]
        return events

    def configure(self, settings: Settings) -> None:
        for each in self._all:
            member, own = each.member, each.part.settings(settings)
            member.parked = False
            member.try_to(methodcaller("configure", own))
            member.settings = own
            self._collect(each)

    def act(self, name: str, parameters: Settings) -> None:
        if not (takers := [each for each in self._all if name in each.part.actions]):
            super().act(name, parameters)
        for each in takers:
            done = each.member.act(each.part.actions[name], parameters)
            self._collect(each)
            if not done and name != "drive_outputs":
                raise ActionError(f"{each.part.name} is offline. {each.member.problem}")

    def make_safe(self) -> None:
        """All at once, as when closing."""
        calls = [in_background(each.member.make_safe) for each in self._all]
        for each, call in zip(self._all, calls, strict=True):
            call.result()
            self._collect(each)

    def close(self) -> None:
        _close([each.member for each in self._all])
        for each in self._all:
            self._collect(each)
            each.aligner.release()


def _close(members: Sequence[Member]) -> None:
    """All at once, so that one which hangs keeps no other's outputs live."""
    for member in members:
        member.begin_closing()
    for member in members:
        member.finish_closing()
