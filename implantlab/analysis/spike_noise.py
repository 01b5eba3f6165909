"""The noise that spikes are measured against, which must not be learned from a flat or spoiled signal."""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from implantlab.signals import Floats

MEDIAN_TO_SIGMA = 1 / 0.6745
FRAME_S = 0.1
_FRAMES = 30
_LEAST_SHARE = 0.25
"""Of a frame, that must be usable."""
JUMP = 2.5
"""Noise that rises so many times is another noise, such as tissue's after a shorted input."""


class Noise:
    """`sigma` is `(channels,)`: from the median size of the filtered signal in the last 30 usable frames.

    It is None before the first frame. `known` is false for a channel that has only been flat or spoiled.
    """

    def __init__(self, channels: int) -> None:
        self._medians: list[deque[float]] = [deque(maxlen=_FRAMES) for _ in range(channels)]
        self._sigmas = np.zeros(channels)
        self.known = np.zeros(channels, dtype=bool)
        self.sigma: Floats | None = None

    def learn(self, sizes: Floats, spoiled: NDArray[np.bool_], *, steps: Floats, rounding: Floats) -> None:
        """From a frame's `(samples, channels)`. Sizes up to `rounding` are what is left of a flat signal."""
        usable = (sizes > rounding) & ~spoiled
        counts, open_counts = np.count_nonzero(usable, axis=0), len(sizes) - np.count_nonzero(spoiled, axis=0)
        # Sparse events on a flat line are no noise either.
        for column in np.flatnonzero(
            (counts >= _LEAST_SHARE * len(sizes)) & (2 * counts >= open_counts)
        ).tolist():
            kept = sizes[:, column] if counts[column] == len(sizes) else sizes[usable[:, column], column]
            medians, median = self._medians[column], float(np.partition(kept, len(kept) // 2)[len(kept) // 2])
            if median * MEDIAN_TO_SIGMA > JUMP * self._sigmas[column]:
                medians.clear()
            medians.append(median)
            self._sigmas[column] = sorted(medians)[len(medians) // 2] * MEDIAN_TO_SIGMA
            self.known[column] = True
        # A signal quieter than its converter's step would otherwise have no noise at all.
        self.sigma = np.maximum(np.maximum(self._sigmas, steps / math.sqrt(12)), rounding)
