"""The FM implant's two stages: a DC-coupled amplifier, and the oscillator that it steers."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.signal import bilinear, lfilter

from implantlab.implants.fm import BANDWIDTH_HZ, FULL_RATE_HZ, GAIN, INPUT_RANGE_V, NOISE_V
from implantlab.implants.fm_receiver import BASEBAND_RATE_HZ, DEVIATION_HZ
from implantlab.signals import Floats
from sim_backend.circuits.amplifier import Amplifier, AmplifierDesign
from sim_backend.circuits.filters import Pole
from sim_backend.circuits.noise import Noise
from sim_backend.sources.source import Drive

_PHASE_NOISE_DBC = -34.0  # read as both sidebands' whole power

# Calibrated. One pole cannot give both unity gain at 250 kHz and -20 dB at 2 MHz; a pole and a zero more can.
_SECOND_POLE_HZ = 104e3
_ZERO_HZ = 228e3
# Calibrated to 8 µV in the recorded band, with an assumed flicker corner.
_FLICKER_CORNER_HZ = 100.0
_WHITE_V2_PER_HZ = NOISE_V**2 / (
    BANDWIDTH_HZ * math.atan(FULL_RATE_HZ / 2 / BANDWIDTH_HZ) + _FLICKER_CORNER_HZ * math.log(2e5)
)
# Assumed.
_DESIGN = AmplifierDesign(
    gains=(GAIN,),
    highpass_hz=None,
    lowpass_hz=BANDWIDTH_HZ,
    white_v2_per_hz=_WHITE_V2_PER_HZ,
    flicker_v2=_WHITE_V2_PER_HZ * _FLICKER_CORNER_HZ,
    swing_v=3.0,
    cmrr_db=60.0,
    psrr_db=50.0,
)
_PHASE_NOISE_CORNER_HZ = 30.0
INPUT_F = 2e-12

_TURN = 1 << 32  # phase is counted in integers, so that it neither drifts nor depends on the steps taken


class FmAmplifier:
    def __init__(self, rate_hz: float, rng: np.random.Generator) -> None:
        self._rate_hz = rate_hz
        self._first_stage = Amplifier(_DESIGN, rate_hz, rng)
        self._shelf = bilinear(
            [1 / (2 * math.pi * _ZERO_HZ), 1], [1 / (2 * math.pi * _SECOND_POLE_HZ), 1], rate_hz
        )
        self._state: Floats = np.zeros((1, 1))

    def connect(self, electrode_v2_per_hz: float) -> None:
        """Take electrodes with this thermal noise."""
        self._first_stage.tune(replace(_DESIGN, electrode_v2_per_hz=electrode_v2_per_hz), self._rate_hz)

    def process(self, drive: Drive) -> Floats:
        """The output in volts, `(1, samples)`."""
        volts, self._state = lfilter(*self._shelf, self._first_stage.process(drive), zi=self._state)
        return np.asarray(volts, dtype=np.float64)


class Oscillator:
    def __init__(self, rng: np.random.Generator) -> None:
        pole = math.exp(-2 * math.pi * _PHASE_NOISE_CORNER_HZ / BASEBAND_RATE_HZ)
        self._noise = Noise(rng, 1, rms=math.sqrt(10 ** (_PHASE_NOISE_DBC / 10) * (1 - pole**2)))
        self._pole = Pole(pole)
        self._wander: Floats = np.zeros((1, 1))
        self._phase = 0

    def process(self, volts: Floats) -> NDArray[np.complex128]:
        """A carrier of unit power at complex baseband, from the amplifier's `(samples,)` output."""
        level = volts / (GAIN * INPUT_RANGE_V)
        np.clip(level, -1, 1, out=level)
        level *= DEVIATION_HZ / BASEBAND_RATE_HZ * _TURN
        turned = np.rint(level, out=level).astype(np.int64)
        turned[0] += self._phase
        np.cumsum(turned, out=turned)
        turned &= _TURN - 1
        self._phase = int(turned[-1])
        wander = self._pole.run(self._wander, self._noise.take(len(volts)))
        self._wander = wander[:, -1:].copy()
        # Single precision is ample for an angle within one turn, and its sines are several times faster.
        phase = (turned * (2 * math.pi / _TURN) + wander[0, 1:]).astype(np.float32)
        carrier = np.empty(len(phase), dtype=np.complex128)
        carrier.real, carrier.imag = np.cos(phase), np.sin(phase)
        return carrier
