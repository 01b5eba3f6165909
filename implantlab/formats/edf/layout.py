"""Fits rates and ranges into EDF's fields of eight characters."""

import math
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from implantlab.formats.units import prefixed
from implantlab.signals import Channel, Floats

# The format's recommendation, less some room for annotations.
_RECORD_BYTES = 60_000
_LARGEST_RECORD_BYTES = 8 << 20
_MOST_RECORDS = 99_999_999
_EXACT = 1e-13


class Records(NamedTuple):
    """A record's duration as written, and each stream's samples in it.

    A stream is `kept` if its samples go in one for one; another has to be resampled.
    """

    duration: str
    samples: list[int]
    kept: list[bool]


def choose_records(rates_hz: Sequence[float], row_bytes: Sequence[int], duration_s: float) -> Records:
    """The handiest record that holds whole samples of as many streams as can be, the first ones first.

    Records stay short, because the last has to be padded. A rate that no record fits exactly gets the
    nearest that one does.
    """
    rates = np.array(rates_hz)[:, np.newaxis]
    bytes_per_s = float(np.dot(rates_hz, row_bytes))
    longest_s = min(max(2.0, 4 / min(rates_hz)), _LARGEST_RECORD_BYTES / bytes_per_s, 9e7)
    counts = np.arange(1, max(1, min(math.floor(longest_s * rates_hz[0]), 200_000)) + 1)
    durations = _in_eight_characters(counts / rates_hz[0])
    durations = durations[durations > 0] if durations.any() else np.array([1e-6])
    samples = np.maximum(np.rint(rates * durations), 1)
    error = np.abs(samples / (rates * durations) - 1)
    exact = error < _EXACT
    kept = exact | ((error * rates * duration_s < 0.1) & (error < 1e-6))
    decimals = np.sum([np.abs(np.round(durations, places) - durations) > 1e-9 for places in range(6)], axis=0)
    # In falling order of weight.
    flaws = [
        duration_s / durations >= _MOST_RECORDS,
        np.where(exact[0], 0, error[0]),
        *~kept[1:],
        *~exact[1:],
        # Readers divide these two floats, and should get the very rate.
        samples[0] / durations != rates_hz[0],
        np.maximum(durations * bytes_per_s, _RECORD_BYTES),
        np.maximum(durations, 1.0),
        durations < min(0.1, _RECORD_BYTES / bytes_per_s / 4),
        np.maximum(np.ceil(duration_s / durations - 1e-9) * durations - duration_s, duration_s / 100),
        decimals,
        -durations,
    ]
    best = int(np.lexsort(np.array(flaws[::-1], np.float64))[0])
    is_kept = [True, *kept[1:, best].tolist()]
    fitted = np.where(is_kept, samples[:, best], np.ceil(rates[:, 0] * durations[best]))
    return Records(_spell(float(durations[best])), [int(count) for count in fitted], is_kept)


class Range(NamedTuple):
    """A signal's header fields. `unit_size` is its unit in the channel's; `lossless` keeps every count.

    A count less `shift` is then the digital value. `mask` has the bits of a trigger code that are kept.
    """

    unit: str
    unit_size: float
    physical_min: str
    physical_max: str
    digital_min: int
    digital_max: int
    lossless: bool
    shift: int = 0
    mask: int = -1

    @property
    def step(self) -> float:
        """One digital step, in the channel's unit."""
        span = float(self.physical_max) - float(self.physical_min)
        return span * self.unit_size / (self.digital_max - self.digital_min)

    @property
    def zero(self) -> float:
        """The value of digital 0, in the channel's unit."""
        return float(self.physical_min) * self.unit_size - self.digital_min * self.step


def choose_range(unit: str, low: float, high: float, counted: Channel | None, bits: int) -> Range:
    """A range for values from `low` to `high`. `counted` is their scale, if they are whole counts of one."""
    if counted is not None and counted.scale:
        first, last = sorted(round((value - counted.offset) / counted.scale) for value in (low, high))
        widest = 2 ** (bits - 1)
        # Counts without a sign, or on a large offset, fit once they are shifted.
        for top, shift in ((2**15, 0), (widest, 0), (widest, widest), (widest, (first + last + 1) // 2)):
            if -top <= first - shift and last - shift < top:
                zero = counted.offset + shift * counted.scale
                spelled, size = _unit_for(unit, abs(zero) + top * abs(counted.scale))
                scale, offset = counted.scale / size, zero / size
                lower = _end(scale, offset, -top, min(first - shift, 4096 - top))
                upper = _end(scale, offset, top - 1, max(last - shift, top - 4097))
                if lower and upper:
                    return Range(spelled, size, lower[1], upper[1], lower[0], upper[0], True, shift)
    spelled, size = _unit_for(unit, max(abs(low), abs(high)))
    margin = max(abs(low) / size * 1e-3, 1e-3) if low == high else 0.0
    ends = _outward(low / size, ROUND_FLOOR), _outward(high / size + margin, ROUND_CEILING)
    if float(ends[0]) == float(ends[1]):
        ends = ends[0], _outward(high / size + max(abs(high / size) * 1e-6, 1e-6), ROUND_CEILING)
    return Range(spelled, size, *ends, -(2 ** (bits - 1)), 2 ** (bits - 1) - 1, False)


def _unit_for(unit: str, peak: float) -> tuple[str, float]:
    # MNE scales no prefix of the volt but these two.
    prefixes = {"V": "um", "A": "num" if peak >= 1e-9 else "p", "W": "num", "C": "num", "F": "num"}
    for prefix in prefixes.get(unit, ""):
        spelled, size = prefixed(unit, prefix)
        if peak / size < 1e6:
            return spelled, size
    return unit, 1.0


@lru_cache(maxsize=256)
def _end(scale: float, offset: float, outermost: int, innermost: int) -> tuple[int, str] | None:
    """The count, of those allowed, whose value eight characters spell best; None if not well enough."""
    counts = np.linspace(outermost, innermost, abs(outermost - innermost) + 1)
    values = counts * scale + offset
    rounded = _in_eight_characters(values)
    errors = np.round(np.abs((rounded - values) / scale), 6)
    best = int(np.argmin(errors))
    spelled = _spell(float(rounded[best]))
    return (int(counts[best]), spelled) if errors[best] < 0.25 and len(spelled) <= 8 else None


def _in_eight_characters(values: Floats) -> Floats:
    digits = np.floor(np.log10(np.maximum(np.abs(values), 1))) + 1
    shift = 10 ** np.maximum(7 - digits - (values < 0), 0)
    return np.asarray(np.rint(values * shift) / shift)


def _spell(value: float) -> str:
    return np.format_float_positional(value + 0.0, trim="-")


def _outward(value: float, rounding: str) -> str:
    exact = Decimal(f"{value:.14g}")
    if abs(value) < 1e8:
        for places in range(6, -1, -1):
            if len(spelled := _spell(float(exact.quantize(Decimal(10) ** -places, rounding)))) <= 8:
                return spelled
    return f"{Context(2, rounding).plus(exact):.1e}".replace("+", "")
