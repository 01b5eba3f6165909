"""Follows one channel's baseline at one time scale, and finds its excursions from it."""

import math
from bisect import bisect_left, insort
from collections import deque
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median

from implantlab.analysis.detectors import detected
from implantlab.signals import Event

LEAST_POINTS = 10
_LATEST = 30
_LOWEST_TENTH_TO_SIGMA = 1 / 1.2816
_BRIDGED_POINTS = 3  # a gap that hides more points than this ends a transient unreported
_NOISIER = 4.0


@dataclass
class Follower:
    """Values are multiplied by `sign`, so that a transient is positive."""

    name: str
    sign: float
    threshold: float
    baseline_s: float
    samples: int = 1
    """How many each value is the mean of."""
    quiet: deque[float] = field(default_factory=deque)
    ordered: list[float] = field(default_factory=list)
    rise: list[tuple[float, float]] = field(default_factory=list)
    peak: tuple[float, float] = (0.0, 0.0)
    trough: float | None = None
    """While a reported transient decays, the lowest value since."""
    left_s: float = 0.0
    last_s: float = -math.inf
    clipped: bool = False
    baseline: float = math.nan
    noise: float = 0.0
    latest: deque[float] = field(default_factory=lambda: deque(maxlen=_LATEST))
    before: float = 0.0
    """The level just before the rise."""
    rested_s: float = 0.0

    def take(self, time_s: float, value: float, step_s: float, least: float, clipped: bool) -> Event | None:
        """`least` is half the converter's step."""
        if time_s - self.last_s > (_BRIDGED_POINTS + 1.5) * step_s and self.rise:
            self.rise, self.trough = [], math.inf
        self.last_s = time_s
        self.latest.append(value)
        # Noise that spans several of the converter's steps lets a mean resolve less than one.
        finer = least / math.sqrt(self.samples)
        margin = self.threshold * (self.noise if self.noise > 1.5 * finer else max(self.noise, least))
        excess = value - self.baseline
        if self.rise:
            self.clipped |= clipped
            return self._follow(time_s, excess, step_s, least, margin)
        if not excess > margin:
            # Noise on a decaying tail crosses the threshold again, and is no new transient.
            self.trough = (
                min(self.trough, excess) if self.trough is not None and excess > margin / 3 else None
            )
            # An input that is stuck below the baseline is no baseline, unless it stays there.
            stuck = excess < -margin and value == self.latest[-2] and time_s - self.rested_s < self.baseline_s
            if not (clipped or stuck):
                self._rest(value, step_s)
        elif self.trough is None or excess - self.trough > margin:
            self.rise, self.peak, self.left_s = [(time_s, excess)], (time_s, excess), time_s
            self.clipped, self.before = clipped, median(self.latest) - self.baseline
        elif time_s - self.left_s > self.baseline_s:
            self._forget()
        else:
            self.trough = min(self.trough, excess)
        return None

    def _follow(
        self, time_s: float, excess: float, step_s: float, least: float, margin: float
    ) -> Event | None:
        self.rise.append((time_s, excess))
        if excess > self.peak[1]:
            self.peak = (time_s, excess)
        count = len(self.ordered)
        flat = self.ordered[count // 4] == self.ordered[-1 - count // 4]
        if flat and len(self.rise) < LEAST_POINTS:
            return None  # It is too soon to tell an event from the return of the signal and its noise.
        ended = excess <= self.peak[1] / 2
        if ended or (flat and len(self.rise) == LEAST_POINTS):
            rough = self._roughness(_NOISIER * max(self.noise, least))
            if rough and (flat or self.peak[1] < _NOISIER * rough):
                self._forget()
                return None
        if ended:
            # A file's step may have become known only during the rise.
            event = self._event("transient", step_s) if self.peak[1] > margin else None
            self.rise, self.trough = [], excess
            return event
        if time_s - self.left_s > self.baseline_s:
            event = self._event("step", step_s)
            self._forget()
            return event
        return None

    def _roughness(self, least: float) -> float:
        """The noise of the last points, if they go up and down by more than `least`, and else 0."""
        points = list(self.latest)[-LEAST_POINTS:]
        slopes = [later - earlier for earlier, later in pairwise(points)]
        turns = sum(one * other < 0 and min(abs(one), abs(other)) > least for one, other in pairwise(slopes))
        return median(map(abs, slopes)) if turns >= 3 else 0.0

    def _event(self, label: str, step_s: float) -> Event:
        peak_s, amplitude = self.peak
        if label == "step":
            amplitude = median(excess for _, excess in self.rise[len(self.rise) // 2 :])
        return detected(
            label,
            peak_s if label == "transient" else self.left_s,
            channel=self.name,
            decided_s=self.last_s + step_s / 2,
            onset_s=self.left_s,
            amplitude=self.sign * amplitude,
            baseline=self.sign * self.baseline,
            half_width_s=step_s * sum(excess > amplitude / 2 for _, excess in self.rise),
            clipped=self.clipped,
        )

    def _rest(self, value: float, step_s: float) -> None:
        quiet, ordered = self.quiet, self.ordered
        self.rested_s = self.last_s
        quiet.append(value)
        insort(ordered, value)
        while (count := len(quiet)) > 2 * LEAST_POINTS and count * step_s > self.baseline_s:
            del ordered[bisect_left(ordered, quiet.popleft())]
        if count >= LEAST_POINTS:
            self.baseline = ordered[count // 2]
            # From the lower half alone, which small transients do not reach.
            spread = self.baseline - ordered[count // 10]
            # Few points give a poor estimate, so the threshold starts higher.
            self.noise = spread * _LOWEST_TENTH_TO_SIGMA * (1 + 2 * LEAST_POINTS / count)

    def _forget(self) -> None:
        self.quiet, self.ordered, self.rise, self.trough = deque(), [], [], None
        self.baseline, self.noise = math.nan, 0.0
