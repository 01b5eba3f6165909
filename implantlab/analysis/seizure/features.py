"""What the seizure detector measures in each second of each channel."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from implantlab.analysis.traces import Framer, Frames, Trace
from implantlab.signals import Floats

WINDOW_S, HOP_S = 1.0, 0.25
SHARP_HZ = (14, 40)
BRIDGED_S = 0.1
"""A gap up to this long is crossed with a straight line. On a lossy link no second would be whole."""

SHARP, SLOW, WHOLE, LOW_OVER_MID, DRIFT, MUSCLE, SPIKINESS, FLATNESS, CLIPPED = range(FEATURES := 9)
"""The last axis of `Windows.values`.

SHARP, SLOW and WHOLE are the rms in µV from 14 to 40, 2 to 6 and 2 to 40 Hz. LOW_OVER_MID is the power from
1 to 6 Hz over that from 7 to 13 Hz, where theta and alpha lie. DRIFT is the share of the power at 1 and 2 Hz.
MUSCLE is over 1 where the spectrum does not fall with frequency as a brain's does. Of the sharp band,
SPIKINESS is the kurtosis of the envelope, near 1.7 for noise, and FLATNESS is the geometric over the
arithmetic mean of the bins, near 0.5 for noise and less for a rhythm. CLIPPED is a share of the samples.
"""

_TO_UV = {"V": 1e6, "mV": 1e3, "µV": 1.0, "μV": 1.0, "uV": 1.0, "nV": 1e-3}
_MUSCLE_HZ = (65, 95)  # clear of the mains and its second harmonic
_MUSCLE_SHARE, _MUSCLE_SHARE_IF_SLOW, _RISING = 0.4, 0.7, 1.2
_ENVELOPE_POINTS = 32
_TINY = 1e-30


@dataclass(frozen=True, slots=True)
class Windows:
    """Their middles, the times of their last samples, and `(windows, channels, features)`."""

    times_s: Floats
    seen_s: Floats
    values: Floats


def calibrated(unit: str) -> bool:
    return unit in _TO_UV


class Measurer:
    def __init__(self) -> None:
        self._framer = Framer(WINDOW_S, HOP_S)
        self._last: Trace | None = None
        self.bridged_s = 0.0

    def feed(self, trace: Trace) -> Iterator[Windows]:
        for part in self._bridged(trace):
            for frames in self._framer.feed(part):
                starts_s, step_s = frames.starts_s, 1 / part.stream.rate_hz
                ends_s = starts_s + frames.length_s - step_s
                yield Windows(starts_s + frames.length_s / 2, ends_s, _measure(frames))

    def _bridged(self, trace: Trace) -> list[Trace]:
        last, self._last = self._last, Trace(trace.segment, trace.stop - 1, trace.values[-1:].copy())
        missing = trace.start - last.stop if last and last.segment == trace.segment else 0
        if last is None or not 0 < missing <= BRIDGED_S * trace.stream.rate_hz:
            return [trace]
        self.bridged_s += missing / trace.stream.rate_hz
        line = np.linspace(last.values[0], trace.values[0], missing + 2)[1:-1]
        return [Trace(trace.segment, last.stop, line), trace]


def _measure(frames: Frames) -> Floats:
    """The window is a second long, so bin n is at n Hz."""
    stream, length = frames.segment.stream, frames.values.shape[2]
    # A Hann window is three taps in frequency, so it is applied to just the bins that are needed.
    plain = np.fft.rfft(frames.values)[..., : _MUSCLE_HZ[1] + 2]
    plain[..., 0] = 0
    spectra = np.zeros_like(plain)
    spectra[..., 1:-1] = plain[..., 1:-1] - 0.5 * (plain[..., :-2] + plain[..., 2:])
    to_uv = np.array([_TO_UV.get(channel.unit, 1.0) for channel in stream.channels])[:, None]
    spectra *= to_uv * math.sqrt(4 / 3) / length
    power = spectra.real**2 + spectra.imag**2 + _TINY

    def band(low_hz: int, high_hz: int) -> Floats:
        return power[..., low_hz : min(high_hz + 1, power.shape[2] - 1)]

    drift, low, mid = (band(*edges).sum(axis=2) for edges in ((1, 2), (1, 6), (7, 13)))
    sharp_bins = band(*SHARP_HZ)
    sharp, density = sharp_bins.sum(axis=2), sharp_bins.mean(axis=2)
    flatness = np.exp(np.log(sharp_bins).mean(axis=2)) / density
    if stream.rate_hz >= 2 * _MUSCLE_HZ[0] + 30:
        muscle = band(*_MUSCLE_HZ).mean(axis=2) / density / _MUSCLE_SHARE
    else:
        muscle = band(30, 45).mean(axis=2) / density / _MUSCLE_SHARE_IF_SLOW
    # Behind a low-pass, muscle still shows as a broad rise within the sharp band.
    rising = band(28, 40).mean(axis=2) / band(14, 27).mean(axis=2) / _RISING
    muscle = np.maximum(muscle, rising * (flatness > 0.1))

    analytic = np.fft.ifft(spectra[..., SHARP_HZ[0] : SHARP_HZ[1] + 1], _ENVELOPE_POINTS)
    envelope = analytic.real**2 + analytic.imag**2 + _TINY
    of_the_window = 35 / 18  # the kurtosis that a Hann window gives a steady envelope
    spikiness = (envelope**2).mean(axis=2) / envelope.mean(axis=2) ** 2 / of_the_window
    slow = band(2, 6).sum(axis=2)
    levels = np.sqrt([sharp, slow, slow + mid + sharp])
    shape = (low / mid, drift / (low + mid + sharp), muscle, spikiness, flatness)
    return np.stack(
        [*levels, *shape, np.zeros_like(low) if frames.clipped is None else frames.clipped], axis=2
    )


def looks_ictal(typical: Floats) -> NDArray[np.bool_]:
    """Whether features on the last axis show spikes or a sharp rhythm, whatever their size."""
    sharp_share = typical[..., SHARP] / typical[..., WHOLE]
    spiky, rhythmic = typical[..., SPIKINESS] > 2.6, typical[..., FLATNESS] < 0.25
    return np.asarray((spiky | rhythmic) & (sharp_share > 0.15) & (typical[..., MUSCLE] < 1))
