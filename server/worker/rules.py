"""Closed loop: detectors that mark or act, in the rig's own process and on its own clock."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from implantlab.analysis import AnalysisError, Conditioner, detector
from implantlab.analysis.bad_channels import Marked, without_marked
from implantlab.analysis.conditioning import check_conditioning
from implantlab.analysis.detection import check_detection
from implantlab.analysis.stimuli import is_stimulus
from implantlab.device import ActionError, DeviceError
from implantlab.protocol.meters import stream_named
from implantlab.protocol.models import Rule, spelled_out
from implantlab.settings import SettingError
from implantlab.signals import CLOCK_ADJUSTED, Block, Event, Item, Segment, Stream
from server.worker.firings import Firings
from server.worker.messages import Detected, Disarmed, Fired

_MOST_DRIFT = 2e-3
_EARLY_S = 0.005
"""Half of the usual step, so that a foreseen moment is acted on at the step nearest to it."""


class _Armed:
    def __init__(self, rule: Rule, streams: Sequence[Stream], stimuli: Sequence[Event], bad: Marked) -> None:
        self._stimuli, self._bad = stimuli, bad
        stream = stream_named(streams, rule.stream)
        self.rule, self.stream = rule, stream.name
        self.held_back = 0
        self.alerted_s = -math.inf
        self.foreseen: list[Event] = []
        """Detections that were made ahead of their time."""
        self._listen_to(stream)

    def _listen_to(self, stream: Stream) -> None:
        source = without_marked(self.rule, [stream], self._bad)
        check_detection(self.rule.when, check_conditioning(source, stream))
        self._form = stream
        self.conditioner, self.detector = Conditioner(source), detector(self.rule.when)
        self._segment: Segment | None = None
        self._heard_as: Segment | None = None
        self._shift_s = 0.0  # The rig's time less the detector's.
        for event in self._stimuli:
            self.note(event)

    def note(self, event: Event) -> None:
        self.detector.note(replace(event, time_s=event.time_s - self._shift_s))

    def detect(self, block: Block) -> list[Event]:
        if block.segment != self._segment:
            self._enter(block.segment)
        heard = replace(block, segment=self._heard_as or block.segment)
        shift_s = self._shift_s = block.segment.time_of(block.stop) - heard.segment.time_of(block.stop)
        found = [each for trace in self.conditioner.feed(heard) for each in self.detector.feed(trace)]
        return [
            replace(
                each,
                time_s=each.time_s + shift_s,
                data=each.data | {"decided_s": each.data["decided_s"] + shift_s},
            )
            for each in found
            if each.label != "seizure end"
        ]

    def _enter(self, segment: Segment) -> None:
        """A combined rig follows a device's drift by small changes of rate, which a detector must not notice.

        One that began afresh would fire again on a signal that is still past its level.
        """
        form, stream = self._form, segment.stream
        if segment.cause != CLOCK_ADJUSTED or self._heard_as is None:
            drifted = math.isclose(stream.rate_hz, form.rate_hz, rel_tol=_MOST_DRIFT)
            # With other channels or another rate, what the detector has learned no longer holds.
            if not drifted or replace(stream, rate_hz=form.rate_hz) != form:
                self._listen_to(stream)
            self._heard_as = replace(segment, stream=self._form)
        self._segment = segment


class Rules:
    """`now_s` gives the present on the rig's clock, `act` does an action, and `log` takes an event.

    `excerpt` records around a rule's detection, and gives that session's id.
    """

    def __init__(
        self,
        firings: Firings,
        *,
        now_s: Callable[[], float],
        act: Callable[[str, dict[str, Any]], None],
        log: Callable[[Event], None],
        excerpt: Callable[[Rule, float], str | None],
        report: Callable[[Detected | Disarmed | Fired], None],
    ) -> None:
        self._firings = firings
        self._now_s, self._act, self._log, self._report = now_s, act, log, report
        self._excerpt = excerpt
        self._armed: list[_Armed] = []
        self._stimuli: deque[Event] = deque(maxlen=4)
        """The latest, for a detector that begins while a train is running."""
        self.fault: str | None = None
        """Why a rule last had to stop."""

    @property
    def armed(self) -> tuple[Rule, ...]:
        return tuple(armed.rule for armed in self._armed)

    def replace(self, rules: Sequence[Rule], streams: Sequence[Stream], bad: Marked | None = None) -> None:
        """A rule that is unchanged keeps what its detector has learned. Raises `AnalysisError`."""
        self._arm(
            [
                next((old for old in self._armed if old.rule == rule), None)
                or _Armed(rule, streams, self._stimuli, bad or {})
                for rule in rules
            ]
        )
        self.fault = None

    def disarm(self, names: list[str], reason: str) -> None:
        if names:
            self._arm([armed for armed in self._armed if armed.rule.name not in names])
            self._report(Disarmed(names=names, reason=reason))

    def definitions(self, time_s: float) -> Event:
        """The event by which a session keeps the rules in force."""
        label = ", ".join(rule.name for rule in self.armed)
        data = {"rules": [rule.model_dump(mode="json") for rule in self.armed]}
        return Event(time_s, f"armed: {label}" if label else "no rule armed", "rules", data=data)

    def _arm(self, armed: list[_Armed]) -> None:
        before, self._armed = self._armed, armed
        if armed != before:
            self._log(self.definitions(self._now_s()))

    def feed(self, items: Sequence[Item]) -> None:
        events = [item for item in items if isinstance(item, Event)]
        self._stimuli.extend(filter(is_stimulus, events))
        for armed in self._armed:
            try:
                for event in events:
                    armed.note(event)
                for item in items:
                    if isinstance(item, Block) and item.stream.name == armed.stream:
                        for detection in armed.detect(item):
                            if "within_s" in detection.data:
                                armed.foreseen.append(detection)
                            else:
                                self._consider(armed, detection)
                while armed.foreseen and armed.foreseen[0].time_s <= self._now_s() + _EARLY_S:
                    self._consider(armed, armed.foreseen.pop(0))
            except AnalysisError as error:
                self.disarm([armed.rule.name], str(error))
                self.fault = f"The rule {armed.rule.name!r} has stopped. {error}"
                data = {"outcome": "stopped", "reason": str(error)}
                self._log(Event(self._now_s(), armed.rule.name, "rule", data=data))

    def _consider(self, armed: _Armed, detection: Event) -> None:
        rule, now_s = armed.rule, self._now_s()
        if not self._firings.allow(rule, now_s):
            armed.held_back += 1
            return
        self._firings.add(rule.name, now_s)
        self._report(Fired(rule=rule.name))

        outcome = self._respond(rule, detection)
        done_s = self._now_s()
        data = {
            **outcome,
            "detected": detection.label,
            "channel": detection.data["channel"],
            "latency_s": round(max(0.0, done_s - detection.data["decided_s"]), 9),
            "delay_s": round(done_s - detection.time_s, 9),
            "held_back": armed.held_back,
        }
        armed.held_back = 0
        if rule.excerpt is not None:
            data["excerpt"] = self._excerpt(rule, detection.time_s)
        if rule.alert and now_s - armed.alerted_s >= 1:
            armed.alerted_s = now_s
            self._report(Detected(rule=rule.name, label=detection.label))
        self._log(Event(done_s, rule.name, "rule", data=data))

    def _respond(self, rule: Rule, detection: Event) -> dict[str, str]:
        outcome = {"outcome": "done"}
        if rule.action is not None and self._now_s() - detection.data["decided_s"] > rule.max_latency_s:
            outcome = {"outcome": "late", "reason": f"The samples came over {rule.max_latency_s:g} s late."}
        elif rule.action is not None and (late_s := self._now_s() - detection.time_s) > detection.data.get(
            "within_s", math.inf
        ):
            reason = f"The moment had passed by {late_s * 1000:.0f} ms. Raise lead_ms."
            outcome = {"outcome": "late", "reason": reason}
        elif rule.action is not None:
            try:
                self._act(*spelled_out(rule.action))
            except (ActionError, SettingError, DeviceError) as error:
                outcome = {"outcome": "refused", "reason": str(error)}
        if rule.mark is not None:
            self._log(Event(detection.time_s, rule.mark, data={"channel": detection.data["channel"]}))
        return outcome
