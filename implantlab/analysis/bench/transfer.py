"""Output against input: over frequency, over level, bit by bit and sample by sample."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls
from scipy.signal import correlate

from implantlab.analysis.bench._arrays import paired
from implantlab.signals import Floats


@dataclass(frozen=True, slots=True)
class Band:
    """A gain between two single poles. A pole that the sweep does not show is 0 or infinite."""

    gain: float
    highpass_hz: float
    lowpass_hz: float


@dataclass(frozen=True, slots=True, eq=False)
class Linearity:
    """`inl` has a value for each level and `dnl` for each step between levels, both in steps."""

    gain: float
    inl: Floats
    dnl: Floats


def fit_band(frequencies_hz: ArrayLike, gains: ArrayLike) -> Band:
    """Fit a swept amplitude response. Unlike -3 dB points, this holds when the corners are close."""
    hz, gain = _sweep(frequencies_hz, gains)
    # 1 / gain² is linear in 1, 1 / f² and f². Each row is weighted so that relative errors count alike.
    terms = np.column_stack((np.ones_like(hz), hz**-2, hz**2)) * gain[:, None] ** 2
    sizes = terms.max(axis=0)
    flat, low, high = (nnls(terms / sizes, np.ones_like(hz))[0] / sizes).tolist()
    if flat**2 < 4 * low * high:
        # The peak is sharper than two real poles can make it. The nearest pair coincides, at the same height.
        corner_hz = (low / high) ** 0.25
        return Band(2 / math.sqrt(flat + 2 * math.sqrt(low * high)), corner_hz, corner_hz)
    middle = (flat + math.sqrt(flat**2 - 4 * low * high)) / 2
    if not middle:
        raise ValueError("The sweep shows no passband. Extend it to where the gain is flat.")
    return Band(middle**-0.5, math.sqrt(low / middle), math.sqrt(middle / high) if high else math.inf)


def falls_to_hz(frequencies_hz: ArrayLike, gains: ArrayLike, level: float) -> float:
    """The highest frequency of a rising sweep at which the gain falls through a level."""
    hz, gain = _sweep(frequencies_hz, gains)
    above = np.flatnonzero(gain >= level)
    if not len(above) or above[-1] == len(gain) - 1:
        raise ValueError(f"The gain does not fall through {level:g} within the sweep. Extend it.")
    pair = [above[-1] + 1, above[-1]]
    return math.exp(np.interp(math.log(level), np.log(gain[pair]), np.log(hz[pair])))


def linearity(inputs: ArrayLike, outputs: ArrayLike) -> Linearity:
    """INL against the best straight line, and DNL, from the mean output at DC inputs one step apart."""
    levels, readings = paired(inputs, outputs, ("inputs", "outputs"), at_least=3)
    step = (levels[-1] - levels[0]) / (len(levels) - 1)
    if not step or not np.allclose(np.diff(levels), step, rtol=1e-3, atol=0):
        raise ValueError("inputs are not evenly spaced. Step them by one LSB at a time.")
    if not np.ptp(readings):
        raise ValueError("outputs never change. Check that the input reaches the converter.")
    gain, offset = np.polyfit(levels, readings, 1)
    inl = (readings - offset - gain * levels) / (gain * abs(step))
    return Linearity(float(gain), inl, np.diff(readings) / (gain * step) - 1)


def bit_error_rate(sent: ArrayLike, received: ArrayLike) -> float:
    """The share of bits that differ. With no error in n bits, the rate is under 3 / n with 95% confidence."""
    before, after = paired(sent, received, ("sent", "received"), at_least=1)
    return float(np.mean(before != after))


def correlation(sent: ArrayLike, received: ArrayLike, *, max_lag: int = 0) -> float:
    """Pearson's r, at the best delay of `received` within `max_lag` samples either way."""
    if max_lag < 0:
        raise ValueError(f"max_lag is {max_lag}, but must be at least 0.")
    before, after = paired(sent, received, ("sent", "received"), at_least=2 * max_lag + 3)
    middle = before[max_lag : len(before) - max_lag]
    if not np.ptp(middle) or not np.ptp(after):
        raise ValueError("A constant signal has no correlation. Check that the input is connected.")
    first = int(correlate(after, middle - middle.mean(), mode="valid").argmax())
    return float(np.corrcoef(middle, after[first : first + len(middle)])[0, 1])


def _sweep(frequencies_hz: ArrayLike, gains: ArrayLike) -> tuple[Floats, Floats]:
    hz, gain = paired(frequencies_hz, gains, ("frequencies_hz", "gains"), at_least=3)
    if hz[0] <= 0 or (np.diff(hz) <= 0).any() or gain.min() <= 0:
        raise ValueError(
            "A sweep needs rising, positive frequencies and positive gains: ratios, not decibels."
        )
    return hz, gain
