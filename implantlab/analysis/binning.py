"""A signal as evenly spaced means, and how two such series move together."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from implantlab.analysis.resolution import Resolution
from implantlab.analysis.traces import AnalysisError, Piece, same_channels, traces_of
from implantlab.signals import Channel, Floats

_LEAST_PAIRS = 8


@dataclass(frozen=True, slots=True, eq=False)
class Series:
    """`values` is `(bins, channels)`: the mean over each `step_s` from `start_s` on, NaN where none.

    `clipped` is true for the bins that hold a clipped sample. `resolution` is the first channel's step, if
    its samples are whole counts or are seen to be quantised.
    """

    channels: tuple[Channel, ...]
    start_s: float
    step_s: float
    values: Floats
    clipped: NDArray[np.bool_] | None = None
    resolution: float = 0.0

    @property
    def times_s(self) -> Floats:
        """The middle of each bin."""
        return self.start_s + (np.arange(len(self.values)) + 0.5) * self.step_s


class Binner:
    """Gathers a span into a `Series`. Its memory follows the number of bins, not of samples."""

    def __init__(self, *, start_s: float, stop_s: float, step_s: float, resolve: bool = False) -> None:
        if not (step_s > 0 and stop_s > start_s):
            raise AnalysisError(f"Steps of {step_s:g} s from {start_s:g} to {stop_s:g} s make no series.")
        self._start_s, self._step_s = start_s, step_s
        self._bins = max(1, math.ceil((stop_s - start_s) / step_s - 1e-9))
        self._channels: tuple[Channel, ...] | None = None
        self._resolution, self._step = Resolution() if resolve else None, 0.0

    def feed(self, piece: Piece) -> None:
        for trace in traces_of(piece):
            if self._channels is None:
                self._sums, self._counts = np.zeros((2, self._bins, len(trace.stream.channels)))
                self._clipped = np.zeros(self._sums.shape, dtype=bool)
            self._channels = same_channels(self._channels, trace.segment)
            if self._resolution:
                self._step = float(self._resolution.steps(trace)[-1, 0])
            bins = np.floor((trace.times_s - self._start_s) / self._step_s + 1e-9).astype(np.int64)
            first, stop = np.searchsorted(bins, (0, self._bins))
            if first < stop:
                bins, values = bins[first:stop], trace.values[first:stop]
                edges = np.flatnonzero(np.diff(bins, prepend=-1))
                known = ~np.isnan(values)
                self._sums[bins[edges]] += np.add.reduceat(np.where(known, values, 0.0), edges)
                self._counts[bins[edges]] += np.add.reduceat(known, edges, dtype=np.int64)
                if trace.clipped is not None:
                    self._clipped[bins[edges]] |= np.logical_or.reduceat(trace.clipped[first:stop], edges)

    def series(self) -> Series:
        if self._channels is None:
            raise AnalysisError("The span holds too few samples. Choose a longer one, outside any gap.")
        means = np.divide(
            self._sums, self._counts, out=np.full_like(self._sums, np.nan), where=self._counts > 0
        )
        return Series(self._channels, self._start_s, self._step_s, means, self._clipped.copy(), self._step)


def series(pieces: Iterable[Piece], *, stop_s: float, step_s: float, start_s: float = 0.0) -> Series:
    """One stream's blocks or traces as means over equal steps."""
    binner = Binner(start_s=start_s, stop_s=stop_s, step_s=step_s, resolve=True)
    for piece in pieces:
        binner.feed(piece)
    return binner.series()


def without_empty_end(*together: Series) -> list[Series]:
    """Series on the same bins, less the last bins in which none has a value.

    A recording ends up to a sample later than the step that made it, which must not change a result.
    """
    filled = np.flatnonzero(~np.isnan(np.hstack([each.values for each in together])).all(axis=1))
    kept = slice(filled.max(initial=0) + 1)
    return [
        replace(each, values=each.values[kept], clipped=None if each.clipped is None else each.clipped[kept])
        for each in together
    ]


@dataclass(frozen=True, slots=True, eq=False)
class Correlation:
    """Pearson's `r` at each lag, from so many `pairs` of bins. At a positive lag the second one follows."""

    lags_s: Floats
    r: Floats
    pairs: Floats

    @property
    def peak(self) -> tuple[float, float]:
        """The lag in seconds at which `r` is furthest from 0, and that `r`."""
        best = int(np.nanargmax(np.abs(self.r)))
        return float(self.lags_s[best]), float(self.r[best])


def lagged_correlation(first: Series, second: Series, *, max_lag_s: float) -> Correlation:
    """Correlate the first channels of two series on the same bins, less missing and clipped bins."""
    if (first.start_s, first.step_s, len(first.values)) != (
        second.start_s,
        second.step_s,
        len(second.values),
    ):
        raise AnalysisError("The two series have different bins. Give both the same start, stop and step.")
    x, y = (
        np.where(False if s.clipped is None else s.clipped, np.nan, s.values)[:, 0] for s in (first, second)
    )
    # With less than half the bins overlapping, chance alone gives large correlations.
    most = min(round(max_lag_s / first.step_s), len(x) // 2)
    lags = np.arange(-most, most + 1)
    r, pairs = np.full(len(lags), np.nan), np.zeros(len(lags))
    for at, lag in enumerate(lags.tolist()):
        a, b = (x[: len(x) - lag], y[lag:]) if lag >= 0 else (x[-lag:], y[:lag])
        both = ~(np.isnan(a) | np.isnan(b))
        pairs[at] = both.sum()
        if pairs[at] >= _LEAST_PAIRS and np.ptp(a := a[both]) > 0 and np.ptp(b := b[both]) > 0:
            r[at] = np.corrcoef(a / np.ptp(a), b / np.ptp(b))[0, 1]
    if np.isnan(r).all():
        raise AnalysisError(
            f"A correlation needs {_LEAST_PAIRS} steps in which both signals are present and vary. "
            "Clipped ones do not count. Choose a longer span or a shorter step_s."
        )
    return Correlation(lags.astype(np.float64) * first.step_s, r, pairs)
