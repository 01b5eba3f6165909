"""A slow signal's running baseline, and its excursions from it."""

import math
from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from implantlab.analysis.detectors import Detector, detected
from implantlab.analysis.options import Transients
from implantlab.analysis.traces import Piece, Smoother, Trace, traces_of
from implantlab.signals import Event, Floats

_LEAST_POINTS = 10
_LOWEST_TENTH_TO_SIGMA = 1 / 1.2816
_BRIDGED_POINTS = 3  # a gap that hides more points than this ends a transient unreported


@dataclass
class _Follower:
    """One channel. Values are signed so that a transient is positive."""

    options: Transients
    name: str
    sign: float
    quiet: deque[float] = field(default_factory=deque)
    ordered: list[float] = field(default_factory=list)
    rise: list[tuple[float, float]] = field(default_factory=list)
    peak: tuple[float, float] = (0.0, 0.0)
    trough: float | None = None
    """While a reported transient decays, the lowest value since."""
    left_s: float = 0.0
    last_s: float = -math.inf

    @property
    def baseline(self) -> float:
        return self.ordered[len(self.ordered) // 2] if len(self.ordered) >= _LEAST_POINTS else math.nan

    def take(self, time_s: float, value: float, step_s: float, least_noise: float) -> Event | None:
        if time_s - self.last_s > (_BRIDGED_POINTS + 1.5) * step_s and self.rise:
            self.rise, self.trough = [], math.inf
        self.last_s = time_s
        # From the lower half alone, which small transients do not reach.
        spread = self.baseline - self.ordered[len(self.ordered) // 10] if self.ordered else 0.0
        # Few points give a poor estimate, so the threshold starts higher.
        caution = 1 + 2 * _LEAST_POINTS / max(len(self.ordered), 1)
        margin = self.options.threshold * max(spread * _LOWEST_TENTH_TO_SIGMA * caution, least_noise)
        excess = value - self.baseline
        if self.rise:
            return self._follow(time_s, excess, step_s)
        if not excess > margin:
            self.trough = None
            self._rest(value, step_s)
        elif self.trough is None or excess - self.trough > margin:
            self.rise, self.peak, self.left_s = [(time_s, excess)], (time_s, excess), time_s
        elif time_s - self.left_s > self.options.baseline_s:
            self._forget()
        else:
            self.trough = min(self.trough, excess)
        return None

    def _follow(self, time_s: float, excess: float, step_s: float) -> Event | None:
        self.rise.append((time_s, excess))
        if excess > self.peak[1]:
            self.peak = (time_s, excess)
        if excess <= self.peak[1] / 2:
            event = self._event("transient", step_s)
            self.rise, self.trough = [], excess
            return event
        if time_s - self.left_s > self.options.baseline_s:
            event = self._event("step", step_s)
            self._forget()
            return event
        return None

    def _event(self, label: str, step_s: float) -> Event:
        peak_s, amplitude = self.peak
        if label == "step":
            amplitude = float(np.median([excess for _, excess in self.rise[len(self.rise) // 2 :]]))
        return detected(
            label,
            peak_s if label == "transient" else self.left_s,
            channel=self.name,
            decided_s=self.last_s + step_s / 2,
            onset_s=self.left_s,
            amplitude=self.sign * amplitude,
            baseline=self.sign * self.baseline,
            half_width_s=step_s * sum(excess > amplitude / 2 for _, excess in self.rise),
        )

    def _rest(self, value: float, step_s: float) -> None:
        self.quiet.append(value)
        insort(self.ordered, value)
        while len(self.quiet) > max(2 * _LEAST_POINTS, self.options.baseline_s / step_s):
            del self.ordered[bisect_left(self.ordered, self.quiet.popleft())]

    def _forget(self) -> None:
        self.quiet, self.ordered, self.rise, self.trough = deque(), [], [], None


class TransientDetector(Detector):
    """Detects a "transient" at its peak once it has halved, and a "step" at its onset if it never does.

    Their data has `onset_s`, `half_width_s`, and `amplitude` and `baseline` in the channel's unit.
    After each `feed`, `baselines` holds the baseline under that piece.
    """

    def __init__(self, options: Transients | None = None) -> None:
        self._options = options or Transients()
        self._sign = 1.0 if self._options.polarity == "positive" else -1.0
        self._smoother = Smoother(self._options.smoothing_s)
        self._followers: dict[int, _Follower] = {}
        self.baselines: list[Trace] = []

    def feed(self, piece: Piece) -> list[Event]:
        events, self.baselines = [], []
        for source in traces_of(piece):
            for trace in self._smoother.feed(source):
                baselines = np.full_like(trace.values, np.nan)
                for column in range(baselines.shape[1]):
                    events += self._follow(trace, column, baselines)
                self.baselines.append(replace(trace, values=baselines))
        return sorted(events, key=lambda event: event.data["decided_s"])

    def _follow(self, trace: Trace, column: int, baselines: Floats) -> list[Event]:
        channel, step_s = trace.stream.channels[column], 1 / trace.stream.rate_hz
        follower = self._followers.setdefault(column, _Follower(self._options, channel.name, self._sign))
        least_noise = abs(channel.scale) / 2
        events = []
        values = (self._sign * trace.values[:, column]).tolist()
        for row, (time_s, value) in enumerate(zip(trace.times_s.tolist(), values, strict=True)):
            if not math.isnan(value):
                if event := follower.take(time_s, value, step_s, least_noise):
                    events.append(event)
                baselines[row, column] = self._sign * follower.baseline
        return events


def baseline(pieces: Iterable[Piece], options: Transients | None = None) -> Iterator[Trace]:
    """The running baseline that transients are measured from. It is NaN until there is enough signal."""
    transients = TransientDetector(options)
    for piece in pieces:
        transients.feed(piece)
        yield from transients.baselines
