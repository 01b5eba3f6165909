"""Welch's method: Hann windows with their mean removed. A window that would span a gap is left out."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from implantlab.analysis.conditioning import check_frequency
from implantlab.analysis.options import Band
from implantlab.analysis.traces import AnalysisError, Framer, Frames, Piece, Trace, same_channels
from implantlab.signals import Channel, Floats, Stream

_LEAST_SAMPLES = 4
_ALPHA_HZ = 12
"""A bin on the edge between two bands goes to the one nearer alpha, which so keeps both 8 and 13 Hz."""


@lru_cache(maxsize=8)
def _hann(length: int) -> Floats:
    return np.asarray(np.hanning(length + 1)[:-1], dtype=np.float64)


def periodograms(frames: Frames) -> tuple[Floats, Floats]:
    """Frequencies, and `(frames, channels, frequencies)` one-sided densities in unit²/Hz."""
    length, rate_hz = frames.values.shape[2], frames.segment.stream.rate_hz
    window = _hann(length)
    spectra = np.fft.rfft((frames.values - frames.values.mean(axis=2, keepdims=True)) * window)
    density = (spectra.real**2 + spectra.imag**2) / (rate_hz * (window**2).sum())
    density[..., 1 : (length + 1) // 2] *= 2
    return np.arange(density.shape[2]) * (rate_hz / length), density


def _bins(step_hz: float, count: int, low_hz: float, high_hz: float, *, closed: bool) -> slice:
    # At a fractional rate the bin meant for 8 Hz lies at 7.998 Hz.
    first, last = math.ceil(low_hz / step_hz - 0.05), math.floor(high_hz / step_hz + 0.05)
    if not closed and low_hz >= _ALPHA_HZ:
        first = math.floor(low_hz / step_hz + 0.05) + 1
    if not closed and high_hz < _ALPHA_HZ:
        last = math.ceil(high_hz / step_hz - 0.05) - 1
    if first > min(last, count - 1):
        raise AnalysisError(
            f"The spectrum runs to {(count - 1) * step_hz:g} Hz in steps of {step_hz:.3g} Hz, and has "
            f"nothing from {low_hz:g} to {high_hz:g} Hz. Widen or lower the band, or lengthen window_s."
        )
    return slice(first, last + 1)


def bins_of(frequencies_hz: Floats, low_hz: float, high_hz: float) -> slice:
    """With both edges, which suits a search and not a sum."""
    return _bins(float(frequencies_hz[1]), len(frequencies_hz), low_hz, high_hz, closed=True)


def check_band(band: Band, window_s: float, stream: Stream) -> None:
    """Raise `AnalysisError` if windows of this length would find nothing in the band."""
    check_frequency("low_hz", band.low_hz, stream)
    length = max(_LEAST_SAMPLES, round(window_s * stream.rate_hz))
    _bins(stream.rate_hz / length, length // 2 + 1, band.low_hz, band.high_hz, closed=False)


def power_in(frequencies_hz: Floats, density: Floats, low_hz: float, high_hz: float) -> Floats:
    """The power in a band, summed over the last axis. Adjacent bands share no bin."""
    bins = _bins(float(frequencies_hz[1]), len(frequencies_hz), low_hz, high_hz, closed=False)
    return np.asarray(density[..., bins].sum(axis=-1) * frequencies_hz[1])


@dataclass(frozen=True, slots=True, eq=False)
class Spectrum:
    """`density` is `(channels, frequencies)` in unit²/Hz, the mean of `windows` windows."""

    channels: tuple[Channel, ...]
    frequencies_hz: Floats
    density: Floats
    windows: int

    def power(self, low_hz: float, high_hz: float) -> Floats:
        """`(channels,)` in unit². Under 12 Hz an edge's bin is the upper band's, and else the lower's."""
        return power_in(self.frequencies_hz, self.density, low_hz, high_hz)

    def peak_hz(self, low_hz: float, high_hz: float) -> Floats:
        """`(channels,)` frequencies of the greatest density in a band."""
        bins = bins_of(self.frequencies_hz, low_hz, high_hz)
        density = self.density[:, bins]
        peaks_hz = self.frequencies_hz[bins][np.nan_to_num(density).argmax(axis=1)]
        return np.where(np.isnan(density).all(axis=1), np.nan, peaks_hz)

    def amplitude(self, frequency_hz: float) -> Floats:
        """`(channels,)` peak amplitudes of a tone, from the power in the window's main lobe."""
        lobe_hz = 2.5 * float(self.frequencies_hz[1])
        bins = bins_of(self.frequencies_hz, max(0.0, frequency_hz - lobe_hz), frequency_hz + lobe_hz)
        return np.asarray(np.sqrt(2 * self.density[:, bins].sum(axis=1) * self.frequencies_hz[1]))


@dataclass(frozen=True, slots=True, eq=False)
class Spectrogram:
    """`density` is `(columns, channels, frequencies)` in unit²/Hz, NaN where a column has no window."""

    channels: tuple[Channel, ...]
    times_s: Floats
    frequencies_hz: Floats
    density: Floats


class Welch:
    """Averages half-overlapping windows, all together or into the columns between `edges_s`.

    If the rate changes, later windows are interpolated to the frequencies of the first.
    """

    def __init__(
        self, window_s: float = 2.0, *, max_hz: float | None = None, edges_s: Floats | None = None
    ) -> None:
        if not (math.isfinite(window_s) and window_s > 0):
            raise AnalysisError(f"window_s is {window_s}, but must be more than 0.")
        self._window_s, self._max_hz, self._edges_s = window_s, max_hz, edges_s
        self._framer = Framer(window_s, window_s / 2, least=_LEAST_SAMPLES)
        self._channels: tuple[Channel, ...] | None = None
        self.windows = 0

    def feed(self, piece: Piece) -> None:
        for frames in self._framer.feed(piece):
            frequencies_hz, density = periodograms(frames)
            if self._channels is None:
                self._allocate(frequencies_hz, density.shape[1])
            self._channels = same_channels(self._channels, frames.segment)
            density = self._on_first_grid(frequencies_hz, density)
            # One by one, so that the sum rounds the same way whatever the block size.
            for column, window in zip(self._columns(frames).tolist(), density, strict=True):
                if 0 <= column < len(self._sums):
                    known = ~np.isnan(window)
                    np.add(self._sums[column], window, out=self._sums[column], where=known)
                    self._counts[column] += known
                    self.windows += 1

    def spectrum(self) -> Spectrum:
        channels = self._checked_channels()
        density = _mean(self._sums.sum(axis=0), self._counts.sum(axis=0))
        return Spectrum(channels, self._frequencies_hz, density, self.windows)

    def spectrogram(self) -> Spectrogram:
        channels = self._checked_channels()
        if self._edges_s is None:
            raise AnalysisError("A spectrogram needs columns. Give edges_s.")
        times_s = (self._edges_s[:-1] + self._edges_s[1:]) / 2
        return Spectrogram(channels, times_s, self._frequencies_hz, _mean(self._sums, self._counts))

    def _checked_channels(self) -> tuple[Channel, ...]:
        if self._channels is None or not self.windows:
            raise AnalysisError(
                f"No stretch without gaps is as long as the window of {self._window_s:g} s. "
                "Shorten window_s, or choose a longer span."
            )
        return self._channels

    def _allocate(self, frequencies_hz: Floats, channels: int) -> None:
        kept = len(frequencies_hz) if self._max_hz is None else bins_of(frequencies_hz, 0, self._max_hz).stop
        self._frequencies_hz = frequencies_hz[: max(kept, 2)]
        shape = (1 if self._edges_s is None else len(self._edges_s) - 1, channels, len(self._frequencies_hz))
        self._sums, self._counts = np.zeros(shape), np.zeros(shape, dtype=np.int64)

    def _columns(self, frames: Frames) -> NDArray[np.intp]:
        if self._edges_s is None:
            return np.zeros(len(frames.values), dtype=np.intp)
        return np.searchsorted(self._edges_s, frames.starts_s + frames.length_s / 2, side="right") - 1

    def _on_first_grid(self, frequencies_hz: Floats, density: Floats) -> Floats:
        first_hz = self._frequencies_hz
        if frequencies_hz[1] == first_hz[1] and len(frequencies_hz) >= len(first_hz):
            return density[..., : len(first_hz)]
        return np.apply_along_axis(
            lambda row: np.interp(first_hz, frequencies_hz, row, right=np.nan), 2, density
        )


class BandPower:
    """A band's power in unit² as a slower stream, with each value at the middle of its window."""

    def __init__(self, band: Band, *, window_s: float = 1.0, step_s: float | None = None) -> None:
        self._band = band
        self._framer = Framer(window_s, step_s or window_s / 4, least=_LEAST_SAMPLES)

    def feed(self, piece: Piece) -> list[Trace]:
        traces = []
        for frames in self._framer.feed(piece):
            stream = frames.segment.stream
            check_frequency("low_hz", self._band.low_hz, stream)
            channels = tuple(replace(c, unit=f"{c.unit}²", scale=0.0, offset=0.0) for c in stream.channels)
            power = power_in(*periodograms(frames), self._band.low_hz, self._band.high_hz)
            traces.append(frames.as_trace(power, channels))
        return traces


def power_for_bins(band: Band, window_s: float, step_s: float) -> BandPower:
    """A band's power, as often as bins of `step_s` need it."""
    # A little closer than the bins, so that each gets one; never so close that the work explodes.
    return BandPower(band, window_s=window_s, step_s=min(window_s / 2, max(0.9 * step_s, window_s / 20)))


def frequency_count(window_s: float, max_hz: float | None, stream: Stream) -> int:
    """The most frequencies that a spectrum can have."""
    return math.floor(min(max_hz or math.inf, stream.rate_hz / 2) * window_s) + 2


def column_edges_s(start_s: float, stop_s: float, columns: int, window_s: float) -> Floats:
    """The edges of at most so many columns of a spectrogram."""
    # The middles of windows lie half a window inside the span; a column a little wider than their step
    # always holds one.
    first_s, last_s = start_s + window_s / 4, max(stop_s - window_s / 2, start_s + 0.75 * window_s)
    count = max(1, min(columns, math.floor((last_s - first_s) / (0.51 * window_s))))
    return np.linspace(first_s, last_s + 1e-6, count + 1)


def spectrum(pieces: Iterable[Piece], *, window_s: float = 2.0, max_hz: float | None = None) -> Spectrum:
    """The mean spectrum of one stream's blocks or traces."""
    welch = Welch(window_s, max_hz=max_hz)
    for piece in pieces:
        welch.feed(piece)
    return welch.spectrum()


def spectrogram(
    pieces: Iterable[Piece],
    *,
    stop_s: float,
    start_s: float = 0.0,
    columns: int = 400,
    window_s: float = 2.0,
    max_hz: float | None = None,
) -> Spectrogram:
    """Spectra over a span, in at most `columns` columns, none of them narrower than the windows' step."""
    welch = Welch(window_s, max_hz=max_hz, edges_s=column_edges_s(start_s, stop_s, columns, window_s))
    for piece in pieces:
        welch.feed(piece)
    return welch.spectrogram()


def band_power(
    pieces: Iterable[Piece], band: Band, *, window_s: float = 1.0, step_s: float | None = None
) -> Iterable[Trace]:
    """A band's power over time, as traces that every other analysis can read."""
    stage = BandPower(band, window_s=window_s, step_s=step_s)
    return (trace for piece in pieces for trace in stage.feed(piece))


def _mean(sums: Floats, counts: NDArray[np.int64]) -> Floats:
    return np.asarray(np.divide(sums, counts, out=np.full_like(sums, np.nan), where=counts > 0))
