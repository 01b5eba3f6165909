"""Single poles that can be retuned, or moved to another sample rate, without a jump in their output."""

import math

import numpy as np
from scipy.linalg.lapack import dtbtrs

from implantlab.signals import Floats


class Pole:
    """The recursion `y[n] = x[n] + pole * y[n - 1]`, as a bidiagonal system for LAPACK.

    `scipy.signal.lfilter` is no faster, and importing it costs each rig's process a second and 50 MB.
    """

    def __init__(self, pole: float) -> None:
        self._pole = pole
        self._band: Floats = np.zeros((2, 0))

    def run(self, before: Floats, values: Floats) -> Floats:
        """`before`, the last `(channels, 1)` outputs, followed by those for `(channels, samples)`."""
        joined = np.concatenate((before, values), axis=1)
        if (length := joined.shape[1]) > self._band.shape[1]:
            self._band = np.full((2, length), -self._pole, order="F")
        # An upper band, transposed, with a unit diagonal, solved in place. Keywords would cost a third more.
        solved: Floats = dtbtrs(self._band[:, :length], joined.T, "U", "T", "U", 1)[0].T
        return solved


class Lowpass:
    """Matches the analog magnitude at DC and at a fifth of the rate, even with its pole past Nyquist."""

    def __init__(self, channels: int) -> None:
        self._input: Floats = np.zeros((channels, 1))
        self._output: Floats = np.zeros((channels, 1))

    def tune(self, corner_hz: float, rate_hz: float) -> None:
        pole = math.exp(-2 * math.pi * corner_hz / rate_hz)
        match_hz = rate_hz / 5
        sine2 = math.sin(math.pi * match_hz / rate_hz) ** 2
        wanted = ((1 - pole) ** 2 + 4 * pole * sine2) / (1 + (match_hz / corner_hz) ** 2)
        total = 1 - pole
        difference = math.sqrt(max(wanted - total**2 * (1 - sine2), 0) / sine2)
        self._of_present, self._of_last = (total + difference) / 2, (total - difference) / 2
        self._pole = Pole(pole)

    def process(self, values: Floats) -> Floats:
        drive = np.concatenate((self._input, values[:, :-1]), axis=1)
        drive *= self._of_last
        drive += self._of_present * values
        result = self._pole.run(self._output, drive)[:, 1:]
        self._input, self._output = values[:, -1:].copy(), result[:, -1:].copy()
        return result


class Highpass:
    """A coupling capacitor. It starts charged to `resting`, as in a rig that has been on a while."""

    def __init__(self) -> None:
        self._state: Floats | None = None

    def tune(self, corner_hz: float, rate_hz: float) -> None:
        half_step = math.tan(math.pi * corner_hz / rate_hz)
        self._gain = 1 / (1 + half_step)
        pole = (1 - half_step) / (1 + half_step)
        self._pole, self._charging = Pole(pole), (pole - 1) * self._gain

    def discharge(self) -> None:
        if self._state is not None:
            self._state = np.zeros_like(self._state)

    def process(self, values: Floats, *, resting: Floats) -> Floats:
        before = -self._gain * resting if self._state is None else self._state
        states = self._pole.run(before, self._charging * values)
        self._state = states[:, -1:].copy()
        result = self._gain * values
        result += states[:, :-1]
        return result
