"""Estimating the rig's time from a device's own, by shared pulses or by the arrival of its samples."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

PULSES, ARRIVALS = "sync pulses", "arrival times"
MATCH_S = 0.2
"""Two edges this close by their arrival are the same pulse."""
_CRYSTAL = 1e-4  # How far apart two crystals usually are, and so how much a short record can say of drift.
_PAIRS = 120
_PULSES_LOST_S = 30.0
_BUCKET_S = 1.0
_BUCKETS = 600
_ARRIVAL_JITTER_S = 2e-3
_EDGE_JITTER_S = 2e-5


class Line(NamedTuple):
    """The rig's time is `rig_s` at `device_s`, and passes at `slope` times the device's."""

    device_s: float = 0.0
    rig_s: float = 0.0
    slope: float = 1.0

    def at(self, device_s: float) -> float:
        return self.rig_s + (device_s - self.device_s) * self.slope

    def inverse(self, rig_s: float) -> float:
        return self.device_s + (rig_s - self.rig_s) / self.slope


class Estimate(NamedTuple):
    line: Line
    method: str
    noise_s: float
    """How far the line may be off by chance."""
    uncertainty_s: float
    """That, and what the method cannot see."""


def _fit(points: Sequence[tuple[float, float]], jitter_s: float, usual_slope: float) -> tuple[Line, float]:
    """Least squares, drawn towards the usual slope while the record is short; and two standard errors."""
    device_s, rig_s = np.array(points).T
    middle = Line(float(device_s.mean()), float(rig_s.mean()), usual_slope)
    spans_s, errors_s = (
        device_s - middle.device_s,
        rig_s - middle.rig_s - (device_s - middle.device_s) * usual_slope,
    )
    if len(points) > 3:
        free = float(spans_s @ errors_s) / max(float(spans_s @ spans_s), 1e-9)
        jitter_s = max(jitter_s, float(np.std(errors_s - free * spans_s)))
    leverage = float(spans_s @ spans_s) + (jitter_s / _CRYSTAL) ** 2
    drift = float(spans_s @ errors_s) / leverage
    scatter_s = max(jitter_s, float(np.std(errors_s - drift * spans_s)))
    error_s = scatter_s * math.sqrt(1 / len(points) + spans_s[-1] ** 2 / leverage)
    return middle._replace(slope=usual_slope + drift), 2 * error_s


class ClockEstimator:
    """For one unbroken run of a device. `sample_s` is the longer of its sample period and the reference's."""

    def __init__(self, sample_s: float, slope: float = 1.0) -> None:
        self.estimate: Estimate | None = None
        self._sample_s, self._slope = sample_s, slope
        self._arrivals: deque[tuple[float, float]] = deque(maxlen=_BUCKETS)
        self._bucket_ends_s = self._refit_s = -math.inf
        self._bursts_s: deque[float] = deque(maxlen=64)
        self._by_arrival: tuple[Line, float] | None = None
        self._unmatched: deque[float] = deque(maxlen=64)
        self._pairs: deque[tuple[float, float]] = deque(maxlen=_PAIRS)
        self._strays: list[tuple[float, float]] = []
        self._stepped = False
        self._delay_s = 0.0  # How late the samples arrive, as the last pulses showed.

    @property
    def locked(self) -> bool:
        return self.estimate is not None and self.estimate.method == PULSES

    def arrived(self, device_s: float, rig_s: float, burst_s: float) -> None:
        """All before `device_s` had come by `rig_s`.

        Nothing comes early, so each second's promptest counts.
        """
        self._bursts_s.append(burst_s)
        if device_s >= self._bucket_ends_s:
            self._bucket_ends_s = device_s + _BUCKET_S
            if device_s >= self._refit_s:
                self._refit_s = device_s + len(self._arrivals) * _BUCKET_S / 20
                self._fit_arrivals()
            self._arrivals.append((device_s, rig_s))
        elif rig_s - device_s < self._arrivals[-1][1] - self._arrivals[-1][0]:
            self._arrivals[-1] = device_s, rig_s
        # The first second's promptest so far will do to begin with, but not to steer by.
        if len(self._arrivals) == 1 and not self._stepped:
            self._fit_arrivals()

    def forget_arrivals(self) -> None:
        if self.estimate is not None and not self.locked:
            self._slope = self.estimate.line.slope
            self._arrivals.clear()
            self._bucket_ends_s = self._refit_s = -math.inf
            self._stepped = True

    def _fit_arrivals(self) -> None:
        if not self._arrivals:
            return
        # A second in which the lab or the device was held up has no prompt arrival.
        points = np.array(self._arrivals)
        known = self._by_arrival[0] if self._by_arrival else Line()
        lateness_s = points[:, 1] - points[:, 0] * known.slope
        low, usual = np.quantile(lateness_s, [0.0, 0.5], method="lower")
        prompt = points[lateness_s <= usual + 2 * (usual - low) + 5 * _ARRIVAL_JITTER_S]
        line, noise_s = self._by_arrival = _fit(prompt.tolist(), _ARRIVAL_JITTER_S, self._slope)
        if self.locked and points[-1, 0] - self._pairs[-1][0] < _PULSES_LOST_S:
            return
        self._pairs.clear()
        unseen_s = max(float(np.median(self._bursts_s)), self._sample_s)
        line = line._replace(rig_s=line.rig_s - self._delay_s)
        self.estimate = Estimate(line, ARRIVALS, noise_s, noise_s + unseen_s)

    def pulse(self, device_s: float) -> None:
        self._unmatched.append(device_s)

    def match(self, pulses_s: Iterable[float], known_until_s: float) -> None:
        """Pair this device's pulses with those on the rig's clock, all of which are in up to a time."""
        while self._unmatched and self.estimate and self._by_arrival:
            expected_s = self._by_arrival[0].at(self._unmatched[0]) - self._delay_s
            if known_until_s < expected_s + MATCH_S:
                return
            device_s = self._unmatched.popleft()
            near_s = [time_s for time_s in pulses_s if abs(time_s - expected_s) < MATCH_S]
            if len(near_s) == 1:
                self._pair(device_s, near_s[0], self.estimate, self._by_arrival[0])

    def _pair(self, device_s: float, rig_s: float, before: Estimate, by_arrival: Line) -> None:
        allowed_s = before.noise_s + 2 * self._sample_s + 1e-3
        if self._pairs and abs(rig_s - before.line.at(device_s)) > allowed_s:
            # One is a glitch on the line. Two in a row mean that a clock has stepped.
            self._strays.append((device_s, rig_s))
            if len(self._strays) < 2:
                return
            self._pairs.clear()
            self._slope = before.line.slope
        self._strays.clear()
        self._pairs.append((device_s, rig_s))
        line, noise_s = _fit(self._pairs, _EDGE_JITTER_S + self._sample_s / math.sqrt(6), self._slope)
        self._delay_s = by_arrival.at(device_s) - line.at(device_s)
        self.estimate = Estimate(line, PULSES, noise_s, noise_s + self._sample_s / 2)
