"""The FM implant's receiver, in two halves. A real demodulator's analog output needs only the second."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.signal import cheby1, firwin, sosfilt, sosfilt_zi

from implantlab.implants.fm import FULL_RATE_HZ, INPUT_RANGE_V, FmPotential
from implantlab.implants.gaps import write_around_gaps
from implantlab.signals import Floats
from implantlab.timeline import Timeline

NO_CARRIER = "carrier lost"

OVERSAMPLING = 8
BASEBAND_RATE_HZ = OVERSAMPLING * FULL_RATE_HZ
DEVIATION_HZ = 128e3
"""The baseband's deviation for a full-scale input: 300 MHz, scaled to what can be sampled."""

_RIPPLE_DB = 0.5  # the paper gives neither the filter's type nor its ripple
_REACH = 8  # output samples on each side that the decimating filter draws on
_SQUELCH_WINDOW = 80  # output samples, 2 ms
# Carrier plus noise over noise. The two levels keep a marginal carrier from chattering.
_SQUELCH_CLOSES, _SQUELCH_OPENS = 2.0, 2.8


class Demodulator:
    """Complex baseband, scaled so that the receiver's own noise has unit power, to volts at the electrode."""

    def __init__(self) -> None:
        taps = firwin(2 * _REACH * OVERSAMPLING, 1 / OVERSAMPLING, window=("kaiser", 6.0))
        taps *= BASEBAND_RATE_HZ / (2 * math.pi) * INPUT_RANGE_V / DEVIATION_HZ
        self._taps = taps[::-1].reshape(2 * _REACH, OVERSAMPLING).copy()
        # Silence before the start centres the filter, so that output n stands for time n / rate.
        self._baseband = np.zeros(_REACH * OVERSAMPLING + 2, dtype=np.complex128)
        self._open = True

    def alongside(self) -> "Demodulator":
        """One for another carrier, in step with this one. It has heard nothing so far."""
        other = Demodulator()
        other._baseband = np.zeros_like(self._baseband)
        return other

    def process(self, baseband: NDArray[np.complex128]) -> Floats:
        """The next `(n,)` volts at `FULL_RATE_HZ`, NaN where the squelch was closed."""
        held = np.concatenate((self._baseband, baseband))
        margin, window = _REACH * OVERSAMPLING, _SQUELCH_WINDOW * OVERSAMPLING
        windows = max((len(held) - 2 * margin - 1) // window, 0)
        self._baseband = held[windows * window :]
        if not windows:
            return np.zeros(0)
        held = held[: windows * window + 2 * margin + 1]
        angles = np.angle(held)
        turns = angles[2:] - angles[1:-1]
        turns -= 2 * math.pi * np.rint(turns / (2 * math.pi))
        volts = self._decimate(turns, windows * _SQUELCH_WINDOW)
        parts = held[margin + 2 : 1 - margin].view(np.float64).reshape(windows, -1)
        for number, power in enumerate((np.vecdot(parts, parts) / window).tolist()):
            self._open = power > (_SQUELCH_CLOSES if self._open else _SQUELCH_OPENS)
            if not self._open:
                volts[number * _SQUELCH_WINDOW : (number + 1) * _SQUELCH_WINDOW] = np.nan
        return volts

    def _decimate(self, turns: Floats, samples: int) -> Floats:
        """Each group of taps meets each group of points in one matrix product, and a sample is a diagonal."""
        groups = samples + len(self._taps) - 1
        products = self._taps @ turns[: groups * OVERSAMPLING].reshape(groups, OVERSAMPLING).T
        volts: Floats = products[0, :samples].copy()
        for lag in range(1, len(products)):
            volts += products[lag, lag : lag + samples]
        return volts


class AnalogReceiver:
    """Filters a demodulated signal sampled at `rate_hz`, and writes `settings.stream(rate_hz)`.

    The stream needs an open segment.
    """

    def __init__(
        self,
        timeline: Timeline,
        settings: FmPotential,
        *,
        stream: str = "potential",
        rate_hz: float = FULL_RATE_HZ,
    ) -> None:
        self._timeline, self._name, self._rate_hz = timeline, stream, rate_hz
        self._decimation = self._phase = 0
        self._last_v: Floats = np.zeros(1)
        self.tune(settings)

    def tune(self, settings: FmPotential) -> None:
        """Change the filter. If that changes the rate, the next sample fed is the new segment's first."""
        if settings.filter_hz is not None and settings.filter_hz >= self._rate_hz / 2:
            raise ValueError(
                f"A filter at {settings.filter_hz:g} Hz needs over {2 * settings.filter_hz:g} S/s, and the "
                f"input has {self._rate_hz:g}. Lower the filter, or sample faster."
            )
        if (decimation := settings.decimation(self._rate_hz)) != self._decimation:
            self._decimation, self._phase = decimation, 0
        self._stream = settings.stream(self._rate_hz)
        if len(self._last_v) != len(self._stream.channels):
            self._last_v = np.zeros(len(self._stream.channels))
        self._sections = None
        if settings.filter_hz is not None:
            self._sections = cheby1(2, _RIPPLE_DB, settings.filter_hz, fs=self._rate_hz, output="sos")
            # An even order starts at the bottom of its ripple. Slow waves should read true.
            self._sections[0, :3] *= 10 ** (_RIPPLE_DB / 20)
            self._state = sosfilt_zi(self._sections)[..., None] * self._last_v

    def feed(self, volts: Floats) -> None:
        """Take `(n,)` or `(n, channels)` volts referred to the electrode, NaN where there was no signal."""
        if not len(volts):
            return
        volts = volts.reshape(len(volts), -1)
        missing = np.isnan(volts.sum(axis=1))
        volts = np.where(missing[:, None], 0.0, volts)
        if self._sections is not None:
            volts, self._state = sosfilt(self._sections, volts, axis=0, zi=self._state)
        self._last_v = volts[-1].copy()
        kept = slice(self._phase, None, self._decimation)
        self._phase = (self._phase - len(volts)) % self._decimation

        assert self._stream.limits is not None
        counts = np.clip(np.rint(volts[kept] / self._stream.channels[0].scale), *self._stream.limits)
        if not missing.any():
            self._timeline.write(self._name, counts.astype(np.int16))
            return
        rows = np.flatnonzero(~missing[kept])
        lost = np.diff(rows, prepend=-1) - 1
        write_around_gaps(self._timeline, self._name, counts[rows].astype(np.int16), lost, NO_CARRIER)
        self._timeline.skip(self._name, len(counts) - len(rows) - int(lost.sum()), NO_CARRIER)
