"""Gaussian noise whose values do not depend on how many are taken at a time."""

import math

import numpy as np
from scipy.linalg import toeplitz

from implantlab.implants.described import FLICKER_FLOOR_HZ
from implantlab.signals import Floats
from sim_backend.circuits.filters import Pole

_POLE_RATIO = 10.0
_RUN = 32


class Noise:
    """Independent white noise on each channel, of standard deviation `rms`.

    Values are drawn `batch` at a time, so another `batch` gives other values if there are several channels,
    or if `rng` is used again afterwards.
    """

    def __init__(
        self, rng: np.random.Generator, channels: int, *, rms: float = 1.0, batch: int | None = None
    ) -> None:
        self._rng, self._rms = rng, rms
        self._shape = (channels, batch or (4096 if channels > 1 else 16384))
        self._ready: Floats = np.zeros((channels, 0))
        self._taken = 0

    def take(self, samples: int) -> Floats:
        """The next `(channels, samples)`."""
        first, self._taken = self._taken, self._taken + samples
        if self._taken <= self._ready.shape[1]:
            return self._ready[:, first : self._taken]
        parts = [self._ready[:, first:]]
        while self._taken > self._ready.shape[1]:
            self._taken -= self._ready.shape[1]
            self._ready = self._batch()
            parts.append(self._ready[:, : self._taken])
        return np.concatenate(parts, axis=1)

    def _batch(self) -> Floats:
        values = self._rng.standard_normal(self._shape)
        if self._rms != 1:
            values *= self._rms
        return values


class FlickerNoise(Noise):
    """Noise of density `white + flicker / f`, in V²/Hz.

    White noise is filtered in runs of `_RUN` samples, by matrix products: a run's output is its own
    response, plus what each pole remembers of the runs before it.
    """

    def __init__(
        self, rng: np.random.Generator, channels: int, *, white: float, flicker: float, rate_hz: float
    ) -> None:
        super().__init__(rng, channels, rms=math.sqrt(white * rate_hz / 2))
        gain, poles, residues = _flicker_filter(flicker / white, rate_hz)
        decay = poles[:, None] ** np.arange(_RUN)
        self._recall = residues[:, None] * decay
        response = np.append(gain, self._recall.sum(axis=0)[:-1])
        self._within = np.triu(toeplitz(response))
        self._remember = np.ascontiguousarray(decay[:, ::-1].T)
        self._poles = [Pole(pole) for pole in (poles**_RUN).tolist()]
        self._memory: Floats = np.zeros((channels, 1, len(poles)))

    def _batch(self) -> Floats:
        runs = super()._batch().reshape(self._shape[0], -1, _RUN)
        learned = runs @ self._remember
        by_pole = [pole.run(self._memory[..., at], learned[..., at]) for at, pole in enumerate(self._poles)]
        memory = np.stack(by_pole, axis=-1)
        self._memory = memory[:, -1:].copy()
        values: Floats = runs @ self._within
        values += memory[:, :-1] @ self._recall
        return values.reshape(self._shape)


def _flicker_filter(corner_hz: float, rate_hz: float) -> tuple[float, Floats, Floats]:
    """A filter of power gain `1 + corner / f`, with 1/f as a sum of Lorentzians, one a decade.

    The gain is `1 + sum(weight / (f² + pole²))`, whose zeros are the eigenvalues found below.
    It is given in partial fractions, `gain + sum(residue / (z - pole))`.
    """
    top_hz = max(min(rate_hz, 30 * corner_hz), 2 * FLICKER_FLOOR_HZ)
    poles_hz = FLICKER_FLOOR_HZ * _POLE_RATIO ** np.arange(math.log(top_hz / FLICKER_FLOOR_HZ, _POLE_RATIO))
    roots = np.sqrt(corner_hz * poles_hz * 2 / math.pi * math.log(_POLE_RATIO))
    zeros_hz = np.sqrt(np.linalg.eigvalsh(np.diag(poles_hz**2) + np.outer(roots, roots)))
    zeros, poles = (np.exp(-2 * np.arcsinh(math.pi * hz / rate_hz)) for hz in (zeros_hz, poles_hz))
    gain = math.sqrt(np.prod(poles / zeros))
    apart = np.subtract.outer(poles, poles) + np.eye(len(poles))
    return gain, poles, gain * np.prod(np.subtract.outer(poles, zeros) / apart, axis=1)
