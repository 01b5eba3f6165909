"""Closed loop: detectors that mark or act, in the rig's own process and on its own clock."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

from implantlab.analysis import AnalysisError, Conditioner, detector
from implantlab.analysis.conditioning import check_conditioning
from implantlab.analysis.detection import check_detection
from implantlab.device import ActionError, DeviceError
from implantlab.protocol.meters import stream_named
from implantlab.protocol.models import Rule, spelled_out
from implantlab.settings import SettingError
from implantlab.signals import Block, Event, Item, Stream

_MINUTE_S = 60.0


class _Armed:
    def __init__(self, rule: Rule, streams: Sequence[Stream]) -> None:
        stream = stream_named(streams, rule.stream)
        self.rule, self.stream = rule, stream.name
        self.held_back = 0
        self._listen_to(stream)

    def _listen_to(self, stream: Stream) -> None:
        check_detection(self.rule.when, check_conditioning(self.rule, stream))
        self._form = stream
        self.conditioner, self.detector = Conditioner(self.rule), detector(self.rule.when)

    def finds(self, block: Block) -> list[Event]:
        # With other channels or another rate, what the detector has learned no longer holds.
        if block.stream != self._form:
            self._listen_to(block.stream)
        found = [find for trace in self.conditioner.feed(block) for find in self.detector.feed(trace)]
        return [find for find in found if find.label != "seizure end"]


class Rules:
    """`now_s` gives the present on the rig's clock, `act` does an action, and `log` takes an event."""

    def __init__(
        self,
        *,
        now_s: Callable[[], float],
        act: Callable[[str, dict[str, Any]], None],
        log: Callable[[Event], None],
    ) -> None:
        self._now_s, self._act, self._log = now_s, act, log
        self._armed: list[_Armed] = []
        # By name, so that sending a rule again does not get it past its refractory time or its cap.
        self._fired_s: dict[str, deque[float]] = {}
        self.fault: str | None = None
        """Why a rule last had to stop."""

    def __bool__(self) -> bool:
        return bool(self._armed)

    def replace(self, rules: Sequence[Rule], streams: Sequence[Stream]) -> None:
        """A rule that is unchanged keeps what its detector has learned. Raises `AnalysisError`."""
        self._armed = [
            next((old for old in self._armed if old.rule == rule), None) or _Armed(rule, streams)
            for rule in rules
        ]
        names, since_s = {rule.name for rule in rules}, self._now_s() - _MINUTE_S
        self._fired_s = {
            name: times_s
            for name, times_s in self._fired_s.items()
            if name in names or (times_s and times_s[-1] > since_s)
        }
        self.fault = None

    def feed(self, items: Sequence[Item]) -> None:
        for armed in list(self._armed):
            try:
                for item in items:
                    if isinstance(item, Block) and item.stream.name == armed.stream:
                        for find in armed.finds(item):
                            self._consider(armed, find)
            except AnalysisError as error:
                self._armed.remove(armed)
                self.fault = f"The rule {armed.rule.name!r} has stopped. {error}"
                data = {"outcome": "stopped", "reason": str(error)}
                self._log(Event(self._now_s(), armed.rule.name, "rule", data=data))

    def _consider(self, armed: _Armed, find: Event) -> None:
        rule, now_s = armed.rule, self._now_s()
        fired_s = self._fired_s.setdefault(rule.name, deque())
        resting = bool(fired_s) and now_s - fired_s[-1] < rule.refractory_s - 1e-9
        if resting or (
            len(fired_s) >= rule.max_per_minute and now_s - fired_s[-rule.max_per_minute] < _MINUTE_S
        ):
            armed.held_back += 1
            return
        while fired_s and now_s - fired_s[0] >= _MINUTE_S:
            fired_s.popleft()
        fired_s.append(now_s)

        outcome = self._respond(rule, find)
        done_s = self._now_s()
        data = {
            **outcome,
            "detected": find.label,
            "channel": find.data["channel"],
            "latency_s": round(max(0.0, done_s - find.data["decided_s"]), 9),
            "delay_s": round(done_s - find.time_s, 9),
            "held_back": armed.held_back,
        }
        armed.held_back = 0
        self._log(Event(done_s, rule.name, "rule", data=data))

    def _respond(self, rule: Rule, find: Event) -> dict[str, str]:
        outcome = {"outcome": "done"}
        if rule.action is not None and self._now_s() - find.data["decided_s"] > rule.max_latency_s:
            outcome = {"outcome": "late", "reason": f"The samples came over {rule.max_latency_s:g} s late."}
        elif rule.action is not None:
            try:
                self._act(*spelled_out(rule.action))
            except (ActionError, SettingError, DeviceError) as error:
                outcome = {"outcome": "refused", "reason": str(error)}
        if rule.mark is not None:
            self._log(Event(find.time_s, rule.mark, data={"channel": find.data["channel"]}))
        return outcome
