"""Copies one device's timeline to the rig's.

No sample is changed, added or dropped to follow the drift. Instead a new segment, with the rate as measured
on the rig's clock, begins whenever the error has grown too large.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal

from hw_backend.combined.clocks import ARRIVALS, PULSES, ClockEstimator, Estimate, Line
from implantlab.signals import CLOCK_ADJUSTED, Block, Event, Gap, Item, Segment
from implantlab.timeline import Timeline

Role = Literal["reference", "follower", "simulated"]
_TOLERANCE_S = {PULSES: 3e-4, ARRIVALS: 3e-3}
_HOLD_S = 1.4  # Long enough for a pulse a second, and short of what the lab takes for a stall.
_HOLD_WITHOUT_PULSES_S = 0.5
_QUICK_S, _SLOW_S = 10.0, 900.0
"""An error is worked off in a time between these. The longer that is, the later the next segment."""
_MOST_STEERING = 0.01


class Aligner:
    """`name` gives each of the device's streams its name on the rig, and `sync` labels the pulse's edges."""

    def __init__(self, timeline: Timeline, role: Role, name: Callable[[str], str], sync: str | None) -> None:
        self.role = role
        self.pulses_s: deque[float] = deque(maxlen=64)
        """On the rig's clock, while they can be trusted."""
        self.names: list[str] = []
        self.line = Line()
        """The times that samples are being given."""
        self._timeline, self._name, self._sync = timeline, name, sync
        self._main = ""
        self._clock: ClockEstimator | None = None
        self._segment: Segment | None = None
        self._sources: dict[str, tuple[Segment, Line]] = {}
        self._held: list[Item] | None = None
        self._held_s = self._placed_s = self._reached_s = 0.0
        self._error_s = self._due_s = 0.0  # What is being worked off, and by when on the device's clock.
        self._after_samples: set[str] = set()
        self._reopened = False

    def attach(self, segments: Sequence[Segment], start_s: float, cause: str) -> None:
        """A device has been opened, with a timeline of its own that began at about `start_s`."""
        self._main, self._segment = segments[0].stream.name, None
        self._reopened = bool(self.names)
        self._sources.clear()
        self.line = Line(segments[0].start_s, start_s, self.line.slope)
        for segment in segments:
            if (name := self._name(segment.stream.name)) not in self.names:
                self.names.append(name)
                self._timeline.open(replace(segment.stream, name=name), start_s=start_s, cause=cause)
                self._sources[name] = segment, Line(segment.start_s, start_s)

    @property
    def reached_s(self) -> float:
        return self._timeline.next_time_s(self.names[0])

    @property
    def estimate(self) -> Estimate | None:
        return self._clock.estimate if self._clock else None

    @property
    def uncertainty_s(self) -> float | None:
        if (estimate := self.estimate) is None or self._held is not None:
            return None
        error_s = abs(estimate.line.at(self._reached_s) - self.line.at(self._reached_s))
        return estimate.uncertainty_s + max(error_s, 2 * self._tolerance_s(estimate))

    def feed(self, items: Sequence[Item], now_s: float | None, others: "Sequence[Aligner]") -> None:
        """`now_s` is the present on the rig's clock, or None while that is not known."""
        burst_s = 0.0
        for item in _without_guessed_gaps(items):
            if isinstance(item, Block) and item.stream.name == self._main:
                if item.segment != self._segment:
                    self._begin_run(item.segment, now_s, others)
                    burst_s = 0.0
                self._reached_s = item.segment.time_of(item.stop)
                burst_s += len(item.counts) / item.stream.rate_hz
            if self._clock and self._is_pulse(item):
                self._clock.pulse(self._edge_s(item))
            if self._held is None:
                self._emit(item)
            else:
                self._held.append(item)
        if self._clock and now_s is not None:
            if burst_s:
                self._clock.arrived(self._reached_s, now_s, burst_s)
            self._follow(self._clock, now_s, others)

    def release(self) -> None:
        """Write whatever is held, as well placed as it can be."""
        held, self._held = self._held, None
        if held is None:
            return
        if (estimate := self.estimate) is not None:
            rig_s = estimate.line.at(self._reached_s)
            self.line = Line(self._reached_s, rig_s, estimate.line.slope if self.role == "follower" else 1.0)
        self._placed_s, self._error_s = self._reached_s, 0.0
        self._sources = {name: (segment, Line(slope=0)) for name, (segment, _) in self._sources.items()}
        for item in held:
            self._emit(item)
        if self.role == "reference":
            self._clock = None

    def lose(self, until_s: float, cause: str) -> None:
        """Declare all its streams lost, up to one sample short of a time."""
        for name in self.names:
            self._timeline.skip_to(name, until_s - 1 / self._timeline.segment(name).stream.rate_hz, cause)
        self._after_samples.clear()

    def expect_step(self) -> None:
        """The rig's clock may step when the reference begins again, which must not be taken for drift."""
        if self._clock is not None and self._held is None:
            self._clock.forget_arrivals()

    def _begin_run(self, segment: Segment, now_s: float | None, others: "Sequence[Aligner]") -> None:
        """A device places a new segment by its arrival at best, so its offset must be found again."""
        first, self._segment = self._segment is None, segment
        if not first and abs(segment.start_s - self._reached_s) < 0.01 / segment.stream.rate_hz:
            return  # Only its form has changed.
        self.release()
        self.pulses_s.clear()
        # The reference sets the clock, except across a break.
        if self.role == "simulated" or (self.role == "reference" and first and not self._reopened):
            return
        for other in others if self.role == "reference" else ():
            other.expect_step()
        periods_s = (1 / self._timeline.segment(other.names[0]).stream.rate_hz for other in others[:1])
        slope = estimate.line.slope if (estimate := self.estimate) else 1.0
        self._clock = ClockEstimator(max(1 / segment.stream.rate_hz, *periods_s), slope)
        self._held, self._held_s = [], self.line.at(segment.start_s) if now_s is None else now_s

    def _follow(self, clock: ClockEstimator, now_s: float, others: "Sequence[Aligner]") -> None:
        witness = others[0] if self.role == "follower" else next((o for o in others if o.pulses_s), None)
        if witness is not None and self._sync:
            clock.match(witness.pulses_s, witness.reached_s)
        if self._held is not None:
            if clock.locked or now_s - self._held_s >= (_HOLD_S if self._sync else _HOLD_WITHOUT_PULSES_S):
                self.release()
        elif clock.estimate is not None:
            self._steer(clock.estimate)

    def _tolerance_s(self, estimate: Estimate) -> float:
        if estimate.method == PULSES or self._segment is None:
            return _TOLERANCE_S[PULSES]
        return max(_TOLERANCE_S[ARRIVALS], estimate.noise_s, 0.25 / self._segment.stream.rate_hz)

    def _steer(self, estimate: Estimate) -> None:
        device_s, target, tolerance_s = self._reached_s, estimate.line, self._tolerance_s(estimate)
        error_s, growth = target.at(device_s) - self.line.at(device_s), target.slope - self.line.slope
        # While an error is being worked off, it has some room to grow before the plan is given up.
        allowed_s = tolerance_s if error_s * self._error_s <= 0 else abs(self._error_s) + tolerance_s / 2
        hurried = abs(self._error_s) > 2 * tolerance_s
        overdue = device_s > self._due_s and abs(error_s) > tolerance_s
        if abs(error_s) > allowed_s or overdue or (hurried and error_s * growth >= 0):
            age_s = min(max(device_s - self._placed_s, _QUICK_S), _SLOW_S)
            within_s = _QUICK_S if abs(error_s) > 2 * tolerance_s else age_s
            within_s = max(within_s, abs(error_s) / _MOST_STEERING)
            self.line = Line(device_s, self.line.at(device_s), target.slope + error_s / within_s)
            self._error_s, self._due_s = error_s if abs(error_s) > tolerance_s else 0.0, device_s + within_s

    def _is_pulse(self, item: Item) -> bool:
        return isinstance(item, Event) and item.label == self._sync and item.data.get("edge") != "falling"

    def _edge_s(self, item: Item) -> float:
        """An edge is reported at the first sample after it, which on average is half a period late."""
        assert isinstance(item, Event)
        on_a_sample = self._segment is not None and "edge" in item.data
        return item.time_s - (0.5 / self._segment.stream.rate_hz if self._segment and on_a_sample else 0)

    def _emit(self, item: Item) -> None:
        if isinstance(item, Event):
            if self._is_pulse(item) and (self.role == "reference" or (self._clock and self._clock.locked)):
                line = self.estimate.line if self.role == "follower" and self.estimate else self.line
                self.pulses_s.append(line.at(self._edge_s(item)))
            self._timeline.mark(replace(item, time_s=max(0.0, self.line.at(item.time_s))))
            return
        name = self._name(item.stream.name)
        if isinstance(item, Gap) and name not in self._after_samples and name in self.names:
            # A device that is resting must not have its clock followed.
            self._timeline.skip_to(name, self.line.at(item.segment.time_of(item.stop)), item.cause)
            if (source := self._sources.get(name)) is not None:
                self._sources[name] = source[0], Line(slope=0)
            return
        early = self._open_for(name, item)
        if isinstance(item, Gap):
            self._timeline.skip(name, item.length - early, item.cause)
        elif early < len(item.counts):
            self._timeline.write(name, item.counts[early:])
            self._after_samples.add(name)

    def _open_for(self, name: str, item: Block | Gap) -> int:
        """Open a segment if one is due. Gives how many samples fall before the rig's start, or in a gap."""
        timeline, source = self._timeline, self._sources.get(name)
        if source == (item.segment, self.line):
            return 0
        stream = replace(item.stream, name=name, rate_hz=item.stream.rate_hz / self.line.slope)
        start_s, cause, early = self.line.at(item.segment.time_of(item.start)), item.segment.cause, 0
        if name not in self.names:
            self.names.append(name)
        elif name not in self._after_samples:
            early = max(0, Segment(0, stream, 0, start_s).index_at(timeline.next_time_s(name)))
            if early >= item.stop - item.start:
                return early
            start_s += early / stream.rate_hz
        elif source and source[0] == item.segment:
            start_s, cause = timeline.next_time_s(name), CLOCK_ADJUSTED
        timeline.open(stream, start_s=start_s, cause=cause)
        self._sources[name] = item.segment, self.line
        return early


def _without_guessed_gaps(items: Sequence[Item]) -> list[Item]:
    """The gap before a new segment ends where the device has placed it.

    Opening it on the rig makes a truer one.
    """
    following: dict[str, Item] = {}
    kept = []
    for item in reversed(items):
        after = None if isinstance(item, Event) else following.get(item.stream.name)
        if not (isinstance(item, Gap) and isinstance(after, Block) and after.segment != item.segment):
            kept.append(item)
        if not isinstance(item, Event):
            following[item.stream.name] = item
    return kept[::-1]
