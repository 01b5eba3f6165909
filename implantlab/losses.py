"""Finds lost samples from a device's counter and time stamps, for live drivers and imports alike.

A counter gives a loss exactly, but only up to its wrap. Stamps give the whole wraps, or the whole loss
where there is no counter. A stamp can be late but hardly early, so the least lead of the stamps over the
samples' own times is what counts: after a loss it stays up, and after jitter it comes back.
"""

from dataclasses import dataclass

import numpy as np

from implantlab.signals import Counts, Floats

LOST = "samples lost by the device or its link"
BASELINE_S = 1.0
"""How far back the least lead is looked for."""
SETTLE_S = 0.5
LONGEST_CATCH_UP_S = 10.0
_BURST_S = 0.5  # A counter that skips this much more than the stamps do has started again.
_MOST_DRIFT = 0.01


@dataclass(frozen=True, slots=True)
class SampleCounter:
    """A counter that goes up by `step` with each sample, modulo `modulus`."""

    step: int = 1
    modulus: int = 256

    @property
    def wrap(self) -> int:
        """The samples after which it has the same value again."""
        return self.modulus // self.step

    def losses(self, steps: Floats, waits_s: Floats | None, rate_hz: float) -> tuple[Counts, Counts]:
        """The samples lost before each one, and the rows at which the counter has started again.

        `steps` and `waits_s` are `(n,)` differences of the counter and of the stamps, if there are any.
        """
        lost = (steps.astype(np.int64) - self.step) % self.modulus // self.step
        if waits_s is None:
            return lost, np.zeros(0, np.int64)
        resets = (lost > 0) & (lost / rate_hz > np.maximum(waits_s, 0) + _BURST_S)
        return np.where(resets, 0, lost), np.flatnonzero(resets)


@dataclass(frozen=True, slots=True)
class StampRule:
    """When a rise in the stamps' lead is a loss, and of how many samples.

    A rise under `jitter_s` is let pass. Beside a counter, only multiples of its `wrap` can be missing.
    """

    rate_hz: float
    jitter_s: float
    wrap: int = 1

    @property
    def tolerance_s(self) -> float:
        return max(self.jitter_s, 0.5 * self.wrap / self.rate_hz)

    def rise_s(self, leads_s: Floats, baseline_s: float) -> float:
        """How far the `(n,)` leads after a jump stay above the least one before it; 0 if they come back."""
        rise_s = float(leads_s.min()) - baseline_s
        if rise_s <= self.tolerance_s:
            return 0.0
        # Exact stamps give the exact count only near the jump, before the two clocks drift.
        near_s = float(leads_s[: round(SETTLE_S * self.rate_hz) + 1].min()) - baseline_s
        return near_s if near_s - rise_s < self.tolerance_s else rise_s

    def samples(self, rise_s: float) -> int:
        return round(rise_s * self.rate_hz / self.wrap) * self.wrap


def stamped_losses(stamps_s: Floats, rate_hz: float, counted: Counts, *, wrap: int = 1) -> Counts:
    """The samples lost before each of a finished stream's `(n,)` stamps, with those `counted` already.

    With the whole stream at hand, its jitter and its clock's drift are measured and need not be given.
    """
    indices = np.cumsum(counted + 1)
    drift, jitter_s = _drift_and_jitter(stamps_s - stamps_s[0] - indices / rate_hz, rate_hz)
    rule = StampRule(rate_hz / (1 + drift), jitter_s, wrap)
    leads_s = stamps_s - stamps_s[0] - indices / rule.rate_hz
    behind, ahead = (max(4, round(span_s * rate_hz)) for span_s in (BASELINE_S, LONGEST_CATCH_UP_S))
    jumps_s = np.diff(leads_s)
    lost, since, late_s = counted.copy(), 0, _usual_lateness(leads_s, behind)
    for row in _lasting(leads_s, np.flatnonzero(jumps_s > rule.tolerance_s) + 1, behind, rule.tolerance_s):
        after_s = leads_s[row : row + ahead]
        rise_s = rule.rise_s(after_s, float(leads_s[max(since, row - behind) : row].min()))
        # The last few stamps have had no time to come back.
        if rise_s > (rule.tolerance_s + late_s if len(after_s) < behind else 0):
            lost[row] += rule.samples(rise_s)
            since = row
    return lost


def _lasting(leads_s: Floats, rows: Counts, span: int, tolerance_s: float) -> list[int]:
    """The jumps that are worth a closer look. Packets make a jump each, which is over within a moment."""
    if not len(rows):
        return []
    from scipy.ndimage import minimum_filter1d

    least_s = minimum_filter1d(leads_s, span, mode="nearest", origin=(span - 1) // 2)
    later_s = least_s[np.minimum(rows + span - 1, len(leads_s) - 1)]
    near_end = rows + span > len(leads_s)
    return [int(row) for row in rows[(later_s - least_s[rows - 1] > tolerance_s) | near_end]]


def _blocks(leads_s: Floats, size: int) -> Floats:
    return leads_s[: len(leads_s) // size * size].reshape(-1, size)


def _usual_lateness(leads_s: Floats, size: int) -> float:
    """A bound on how far the lead falls again after a rise, which it never does after a loss."""
    blocks = _blocks(leads_s, min(size, max(1, len(leads_s) // 5)))
    return 2 * float(np.median((np.maximum.accumulate(blocks, axis=1) - blocks).max(axis=1)))


def _drift_and_jitter(leads_s: Floats, rate_hz: float) -> tuple[float, float]:
    """How much longer a step is than its nominal length, as a fraction, and how the least lead wanders."""
    size = max(4, min(round(SETTLE_S * rate_hz), len(leads_s) // 8))
    rises_s = np.diff(_blocks(leads_s, size).min(axis=1))
    if len(rises_s) < 3:
        return 0.0, 0.0
    usual_s = float(np.median(rises_s))
    if usual_s * rate_hz / size > _MOST_DRIFT:
        # No crystal is this slow. If the single steps are on time, then nearly every block has a loss.
        steps_s = np.diff(leads_s)
        if abs(steps_s[np.abs(steps_s) < 0.5 / rate_hz].sum()) < 0.1 * usual_s * len(rises_s) and (
            np.count_nonzero(steps_s < -0.5 / rate_hz) < len(rises_s) / 10
        ):
            return 0.0, 0.0
    jitter_s = 6 * float(np.median(np.abs(rises_s - usual_s)))
    calm_s = rises_s[np.abs(rises_s - usual_s) <= max(jitter_s, 0.5 / rate_hz)]
    return max(-0.5, float(calm_s.mean()) * rate_hz / size), jitter_s
