"""The shapes that field potentials are made of. Times are in seconds, and results peak near 1."""

import math
from collections.abc import Callable

import numpy as np

from implantlab.signals import Floats
from sim_backend.seeds import generator

PAGE_S = 2.0


class ColouredNoise:
    """Endless noise of unit variance and a given spectrum, of which any page can be had directly.

    A page is the overlap of two independent stretches under sine windows, whose squares add up to 1.
    """

    def __init__(
        self,
        seed: int,
        part: str,
        *,
        rows: int,
        length: int,
        top_hz: float,
        density: Callable[[Floats], Floats],
    ) -> None:
        self._seed, self._part, self._rows, self._length = seed, part, rows, length
        power = density(np.arange(1, round(top_hz * 2 * PAGE_S)) / (2 * PAGE_S))
        self._amplitudes = np.append(0, np.sqrt(power / power.sum()) * length)
        self._window = np.sin(math.pi * (np.arange(2 * length) + 0.5) / (2 * length))
        self._stretches: dict[int, Floats] = {}

    def page(self, number: int) -> Floats:
        """`(rows, length)`."""
        known = self._stretches
        self._stretches = {n: known[n] if n in known else self._stretch(n) for n in (number, number + 1)}
        return self._stretches[number][:, self._length :] + self._stretches[number + 1][:, : self._length]

    def _stretch(self, number: int) -> Floats:
        rng = generator(self._seed, self._part, number)
        spectrum = rng.standard_normal((self._rows, 2 * len(self._amplitudes))).view(np.complex128)
        return np.asarray(np.fft.irfft(spectrum * self._amplitudes, 2 * self._length) * self._window)


def ramp(values: Floats) -> Floats:
    """0 below 0, 1 above 1, and smooth between."""
    clipped = np.clip(values, 0, 1)
    return clipped * clipped * (3 - 2 * clipped)


def rhythm_phase(times_s: Floats, frequency_hz: float, wander: Floats) -> Floats:
    """The phase of an oscillation that wanders with slow noise."""
    return 2 * math.pi * (frequency_hz * times_s % 1) + wander


def evoked(age_s: Floats) -> Floats:
    """The response to one pulse: a trough at 8 ms, then a slower peak. Over in `EVOKED_S`."""
    age = np.maximum(age_s, 0)
    return np.asarray(0.3 * _bump(age / 0.025) - _bump(age / 0.008))


EVOKED_S = 0.25


def _bump(age: Floats) -> Floats:
    return np.asarray((age * np.exp(1 - age)) ** 2)
