"""The recordings that a chip is fitted to."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from implantlab.formats import open_file
from implantlab.implants.described import MAX_CHANNELS
from implantlab.signals import Floats

_MAX_VALUES = 16_000_000
_MAX_SAMPLES = 2_000_000


class FitError(ValueError):
    """The recordings do not allow a fit. The message says what to record instead."""


class Take(NamedTuple):
    """Each channel's longest stretch with no gap, in `unit`: "V" or "counts"."""

    name: str
    rate_hz: float
    unit: str
    channels: list[Floats]


def read_take(path: Path, *, rate_hz: float | None, unit: str | None) -> Take:
    """The channels that have the rate and the unit of the file's first one in volts, or else in counts."""
    with open_file(path, rate_hz=rate_hz, unit=unit) as file:
        usable = [signal for kind in ("V", "counts") for signal in file.signals if signal.unit == kind]
        if not usable:
            raise FitError(
                f"{path.name} has no channel in volts or counts. Give a recording of the amplifiers."
            )
        first = usable[0]
        alike = [each for each in usable if (each.unit, each.rate_hz) == (first.unit, first.rate_hz)][
            :MAX_CHANNELS
        ]
        most = min(_MAX_VALUES // len(alike), _MAX_SAMPLES)
        channels = [_longest_stretch(each.read(0, min(each.n_samples, most))) for each in alike]
    if not min(map(len, channels)):
        raise FitError(f"{path.name} has a channel with no samples. Record it again.")
    return Take(path.name, first.rate_hz, first.unit, channels)


def _longest_stretch(values: Floats) -> Floats:
    """EDF and its kin fill their last record with one value, which is no sample either."""
    if len(changes := np.flatnonzero(np.diff(values))):
        values = values[: changes[-1] + 1]
    edges = np.flatnonzero(np.diff(np.isfinite(values), prepend=False, append=False)).reshape(-1, 2)
    start, stop = max(edges.tolist(), key=lambda run: run[1] - run[0], default=(0, 0))
    return values[start:stop]
