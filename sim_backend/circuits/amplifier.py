"""The low-noise amplifier at the front of every implant."""

import math
from dataclasses import dataclass

import numpy as np

from implantlab.signals import Floats
from sim_backend.circuits.filters import Highpass, Lowpass
from sim_backend.circuits.noise import FlickerNoise, Noise
from sim_backend.sources.source import Drive


@dataclass(frozen=True, slots=True, kw_only=True)
class AmplifierDesign:
    """Its own noise is referred to the input, with density `white_v2_per_hz + flicker_v2 / f`.

    The white noise of the electrodes adds to it, and so does that of the supply, less the PSRR.
    """

    gains: tuple[float, ...]
    highpass_hz: float | None
    lowpass_hz: float
    white_v2_per_hz: float
    flicker_v2: float
    swing_v: float  # the output approaches this along a tanh
    cmrr_db: float
    psrr_db: float
    crosstalk: float = 0.0  # the share of each neighbour's output
    electrode_v2_per_hz: float = 0.0
    supply_v2_per_hz: float = 0.0


def white_density(total_v: float, flicker_v2: float, highpass_hz: float, lowpass_hz: float) -> float:
    """The white density, in V²/Hz, that makes up `total_v` rms between two single poles."""
    flicker = flicker_v2 * math.log(lowpass_hz / highpass_hz)
    return (total_v**2 - flicker) / (math.pi / 2 * lowpass_hz)


class Amplifier:
    def __init__(self, design: AmplifierDesign, rate_hz: float, rng: np.random.Generator) -> None:
        self._rng = rng
        self._highpass, self._lowpass = Highpass(), Lowpass(len(design.gains))
        self._tuning: tuple[AmplifierDesign, float] | None = None
        self.tune(design, rate_hz)

    def tune(self, design: AmplifierDesign, rate_hz: float) -> None:
        """Take new settings or a new sample rate. The capacitors keep their charge."""
        if (design, rate_hz) == self._tuning:
            return
        self._tuning, self._design = (design, rate_hz), design
        if design.highpass_hz is not None:
            self._highpass.tune(design.highpass_hz, rate_hz)
        self._lowpass.tune(design.lowpass_hz, rate_hz)
        self._drive = np.array(design.gains)[:, None] / design.swing_v
        outside = design.electrode_v2_per_hz + design.supply_v2_per_hz * 10 ** (-design.psrr_db / 10)
        self._noise: Noise = FlickerNoise(
            self._rng,
            len(design.gains),
            white=design.white_v2_per_hz + outside,
            flicker=design.flicker_v2,
            rate_hz=rate_hz,
        )

    def restart(self) -> None:
        """Power comes back, and the input capacitors have to charge again."""
        self._highpass.discharge()

    def process(self, drive: Drive) -> Floats:
        """The output in volts, `(channels, samples)`."""
        design = self._design
        volts = drive.differential + self._noise.take(drive.differential.shape[1])
        if drive.common_mode is not None:
            volts += drive.common_mode * 10 ** (-design.cmrr_db / 20)
        if drive.supply is not None:
            volts += drive.supply * 10 ** (-design.psrr_db / 20)
        if design.highpass_hz is not None:
            # Charged to a sample of the noise, the capacitor would take seconds to lose that offset.
            first = drive.differential[:, :1]
            volts = self._highpass.process(volts, resting=np.zeros_like(first) if drive.centred else first)
        volts = self._lowpass.process(volts)
        volts *= self._drive
        np.tanh(volts, out=volts)
        volts *= design.swing_v
        if design.crosstalk:
            leaked = volts * design.crosstalk
            volts[1:] += leaked[:-1]
            volts[:-1] += leaked[1:]
        return volts
