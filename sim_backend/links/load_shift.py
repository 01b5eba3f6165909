"""NRZ bits by load-shift keying, at two levels of detail that give the same error rate."""

import math

import numpy as np

from implantlab.implants.words import BitArray
from implantlab.signals import Floats

_DEPTH = 0.05  # how far the switched load moves the primary's current (assumed)
_SAMPLES_PER_CYCLE = 4
_CYCLES_PER_BIT = 125  # 4 MHz at 32 kb/s
_NEVER = 1e-15


class BitErrors:
    """Flips bits at random. It draws the distance to the next error, so a clean link costs nothing."""

    def __init__(self, rng: np.random.Generator, rate: float) -> None:
        self._rng, self._rate = rng, rate
        self._next = self._distance() - 1

    def _distance(self) -> float:
        return float(self._rng.geometric(self._rate)) if self._rate > _NEVER else math.inf

    def apply(self, data: bytes) -> bytes:
        """The next bytes as received."""
        bits = 8 * len(data)
        if self._next < bits:
            damaged = bytearray(data)
            while self._next < bits:
                damaged[int(self._next) // 8] ^= 0x80 >> int(self._next) % 8
                self._next += self._distance()
            data = bytes(damaged)
        self._next -= bits
        return data


def modulate(bits: BitArray, eye: float, rng: np.random.Generator) -> Floats:
    """The primary's current at carrier level, with the noise that leaves a demodulated `eye`."""
    samples = _SAMPLES_PER_CYCLE * _CYCLES_PER_BIT
    carrier = np.sin(2 * math.pi * (np.arange(samples) + 0.5) / _SAMPLES_PER_CYCLE)
    envelope = 1 + _DEPTH * (bits - 0.5)
    # Squared and averaged, half the eye is depth / 2, and the noise has a deviation of rms * sqrt(2 / n).
    rms = _DEPTH / 2 / eye / math.sqrt(2 / samples)
    return np.asarray(envelope[:, None] * carrier + rms * rng.standard_normal((len(bits), samples))).ravel()


def envelope(current: Floats) -> Floats:
    """What the base station's low-pass filter makes of the squared current, at five points a bit."""
    fifths = np.square(current).reshape(-1, _SAMPLES_PER_CYCLE * _CYCLES_PER_BIT // 5).mean(axis=1)
    return np.convolve(np.pad(fifths, (4, 0), mode="edge"), np.full(5, 1 / 5), mode="valid")


def demodulate(current: Floats) -> BitArray:
    """The base station: square, low-pass over each bit, and compare with the mean. Needs balanced data."""
    power = np.square(current).reshape(-1, _SAMPLES_PER_CYCLE * _CYCLES_PER_BIT).mean(axis=1)
    return np.asarray(power > power.mean(), dtype=np.uint8)
