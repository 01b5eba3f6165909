"""The incremental ΔΣ converter, in closed form.

In each of its N cycles the modulator integrates the input u (full scale ±1), counts if the integral is not
negative, and then subtracts the reference with that sign. The integral so stays within ±1, which fixes the
count at `floor((sum(u) + N + 1) / 2)` however u varies. Duty-cycling the reference by 1/G makes a cycle G
clocks long and full scale G times smaller.
"""

import numpy as np
from numpy.typing import NDArray

from implantlab.signals import Counts, Floats
from sim_backend.circuits.noise import Noise

# Charge is summed in whole units of this fraction of full scale, so that the order of summing cannot matter.
_CHARGE_UNITS = 2.0**20
# An overload beyond this many full scales is limited before the integrator (assumed).
_OVERLOAD = 64.0


class OffsetPump:
    """Cancels offsets: at each update a charge pump steps against the sign of the mean output.

    `offsets` and `step` are in counts, and `interval` in conversions.
    """

    def __init__(self, offsets: Floats, *, step: float, interval: int, enabled: bool) -> None:
        self._offsets, self._step, self._interval = offsets, step, interval
        self._trim = -offsets if enabled else np.zeros_like(offsets)  # settled, if it has been on
        self._sum = np.zeros(len(offsets), dtype=np.int64)
        self._enabled = enabled
        self.until_update = interval

    def enable(self, enabled: bool) -> None:
        self._enabled = enabled
        if not enabled:
            self._trim = np.zeros_like(self._trim)

    @property
    def residual(self) -> Floats:
        """`(channels,)` counts."""
        return self._offsets + self._trim

    def observe(self, counts: Counts) -> None:
        """Take at most `until_update` conversions, `(samples, channels)`."""
        self._sum += counts.sum(axis=0)
        self.until_update -= len(counts)
        if not self.until_update:
            if self._enabled:
                self._trim = self._trim - self._step * np.sign(self._sum)
            self._sum[:] = 0
            self.until_update = self._interval


class Converter:
    """Converters that share a clock. A conversion takes `clocks`. `noise_lsb` comes before quantisation."""

    def __init__(
        self,
        channels: int,
        *,
        clocks: int,
        bits: int,
        rng: np.random.Generator,
        pump: OffsetPump | None = None,
    ) -> None:
        self.clocks = clocks
        self.noise_lsb = 0.0
        self.pump = pump
        self._half = float(1 << bits - 1)
        self._noise = Noise(rng, channels)
        self._charge: Floats = np.zeros(channels)  # of the conversion under way, if `_elapsed`
        self._elapsed = 0

    def process(self, level: Floats, clocks_per_sample: int) -> NDArray[np.int16]:
        """The conversions that end within this input, `(conversions, channels)` signed counts.

        `level` is `(channels, samples)` in full scales, each sample held for `clocks_per_sample`,
        which divides what is left of the present conversion.
        """
        charge = np.maximum(level, -_OVERLOAD)
        np.minimum(charge, _OVERLOAD, out=charge)
        charge *= _CHARGE_UNITS
        np.rint(charge, out=charge)
        samples = charge.shape[1]
        first_end = (self.clocks - self._elapsed) // clocks_per_sample
        starts = np.arange(first_end - (span := self.clocks // clocks_per_sample), samples, span)
        starts[0] = 0
        sums = np.add.reduceat(charge, starts, axis=1)
        sums *= float(clocks_per_sample)
        if self._elapsed:
            sums[:, 0] += self._charge
        done, self._elapsed = divmod(self._elapsed + samples * clocks_per_sample, self.clocks)
        self._charge = sums[:, -1]
        ideal = sums[:, :done] * (self._half / _CHARGE_UNITS / self.clocks)
        ideal += self._noise.take(done) * self.noise_lsb
        return self._quantise(ideal.T) if self.pump is None else self._quantise_trimmed(ideal.T, self.pump)

    def _quantise(self, ideal: Floats) -> NDArray[np.int16]:
        counts = np.minimum(np.maximum(np.floor(ideal + 0.5), -self._half), self._half - 1.0)
        return counts.astype(np.int16, order="C")

    def _quantise_trimmed(self, ideal: Floats, pump: OffsetPump) -> NDArray[np.int16]:
        counts = np.empty(ideal.shape, dtype=np.int16)
        first = 0
        while first < len(ideal):
            rows = slice(first, first + pump.until_update)
            counts[rows] = self._quantise(ideal[rows] + pump.residual)
            pump.observe(counts[rows])
            first = rows.stop
        return counts
