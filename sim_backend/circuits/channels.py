"""The signal paths of the two ΔΣ chips, from the electrode to counts."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from implantlab.implants.delta_sigma import CLOCK_HZ, GAIN_DB, Potential
from implantlab.implants.multimodal import Chemical
from implantlab.signals import Floats
from sim_backend.circuits.amplifier import Amplifier, AmplifierDesign, white_density
from sim_backend.circuits.converter import Converter, OffsetPump
from sim_backend.circuits.input_pair import lowpass_hz
from sim_backend.seeds import generator
from sim_backend.sources.source import Input

GAIN = 10 ** (GAIN_DB / 20)

# Calibrated. Flicker noise is the same at every bias, with its corner at 1 kHz at the highest.
_FLICKER_V2 = 1.55e-13
_PUBLISHED_HIGHPASS_HZ = 0.24
_SWING_V = 1.5  # THD under 1% at 9.4 mVpp
_CMRR_DB = 77.5  # published as over 76 dB, like the next
_PSRR_DB = 77.0
_CONVERTER_NOISE_LSB = 0.88
# The potentiostat's reference is noisy only while it is on: for 2**bits clocks, whatever the gain.
_POTENTIOSTAT_FLOOR_LSB2 = 1.057
_REFERENCE_LSB2_PER_CYCLE = 2.71e-4
# Assumed: the current at the potentiostat's input for each volt of noise on its supply.
_SUPPLY_LEAK_A_PER_V = 0.4e-9

# A path always advances by whole multiples of this many clocks. Every conversion is such a multiple.
_QUANTUM = 256
_MAX_GRID_HZ = 250e3
_VALUES_AT_ONCE = 1 << 15  # keeps the arrays in the processor's cache


def amplifier_design(
    settings: Potential, *, highpass_hz: float, mismatch: tuple[float, ...] = (1.0,), crosstalk: float = 0.0
) -> AmplifierDesign:
    corner_hz = lowpass_hz(settings.bias_ua * 1e-6)
    white = white_density(settings.noise_v, _FLICKER_V2, _PUBLISHED_HIGHPASS_HZ, corner_hz)
    return AmplifierDesign(
        gains=tuple(GAIN * factor for factor in mismatch),
        highpass_hz=highpass_hz,
        lowpass_hz=corner_hz,
        white_v2_per_hz=white,
        flicker_v2=_FLICKER_V2,
        swing_v=_SWING_V,
        cmrr_db=_CMRR_DB,
        psrr_db=_PSRR_DB,
        crosstalk=crosstalk,
    )


@dataclass(frozen=True, slots=True, kw_only=True)
class ConverterDesign:
    """`range_v` is the amplifier's output at full scale. The transconductor saturates at `linear_v`."""

    bits: int
    clocks: int
    clock_hz: float
    range_v: float
    linear_v: float
    noise_lsb: float


def converter_design(settings: Potential, *, linear_range: float) -> ConverterDesign:
    """`linear_range` is in full scales at gain 1."""
    range_v = GAIN * settings.full_scale_mv * 1e-3 / 2
    return ConverterDesign(
        bits=settings.bits,
        clocks=settings.gain << settings.bits,
        clock_hz=settings.clock_hz,
        range_v=range_v / settings.gain,
        linear_v=range_v * linear_range,
        noise_lsb=_CONVERTER_NOISE_LSB,
    )


class Path(ABC):
    """An input and its converters. The analog part runs on a grid that is fine enough for the source.

    A sample is the mean over its conversion, so its time is the conversion's middle. The first conversion
    thus begins before the first sample, and sees the input of that moment until then.
    """

    converter: Converter

    def __init__(self, source: Input, seed: int, name: str) -> None:
        self._source = source
        self._rng = generator(seed, f"{name} converter")

    def _begin(self, converter: Converter, clock_hz: float, start_s: float) -> None:
        self.converter, self._clock_hz, self._first_s = converter, clock_hz, start_s
        self._start_s = start_s - converter.clocks / clock_hz / 2
        self._clocks = 0

    def _choose_grid(self) -> float:
        step = min(_QUANTUM, 1 << (self.converter.clocks // 4).bit_length() - 1)
        while self._clock_hz / step < min(self._source.grid_hz, _MAX_GRID_HZ):
            step //= 2
        self._step = step
        return self._clock_hz / step

    def _clocks_at(self, time_s: float) -> int:
        return math.floor((time_s - self._start_s) * self._clock_hz / _QUANTUM + 1e-3) * _QUANTUM

    def conversions_at(self, time_s: float) -> int:
        """How many conversions have ended by then, since the converter was last set up."""
        return max(self._clocks_at(time_s), 0) // self.converter.clocks

    def time_of(self, conversion: int) -> float:
        """The time of a conversion's sample."""
        return self._first_s + conversion * self.converter.clocks / self._clock_hz

    def begins_s(self, conversion: int) -> float:
        """From when a conversion needs power."""
        return max(self._start_s + conversion * self.converter.clocks / self._clock_hz, self._first_s)

    def run(self, until_s: float) -> list[NDArray[np.int16]]:
        """The conversions that end by then, in pieces of `(conversions, inputs)` counts."""
        pieces = []
        stride = max(_VALUES_AT_ONCE // self._source.inputs, 4096) * self._step
        target = self._clocks_at(until_s) if until_s > self._first_s else 0
        while self._clocks < target:
            stop = min(target, self._clocks + stride)
            times_s = np.arange(self._clocks + self._step / 2, stop, self._step)
            times_s /= self._clock_hz
            times_s += self._start_s
            if self._clocks < self.converter.clocks:
                np.maximum(times_s, self._first_s, out=times_s)
            pieces.append(self.converter.process(self._level(times_s), self._step))
            self._clocks = stop
        return pieces

    @abstractmethod
    def _level(self, times_s: Floats) -> Floats:
        """The converters' input in full scales, `(inputs, samples)`."""

    def restart(self) -> None:  # noqa: B027
        """Power comes back after a brown-out."""


class PotentialPath(Path):
    """Amplifiers, transconductors and converters."""

    def __init__(self, source: Input, seed: int) -> None:
        super().__init__(source, seed, "potential")
        self._amplifier_rng = generator(seed, "amplifier")
        self._amplifier: Amplifier | None = None

    def begin(self, design: ConverterDesign, start_s: float, *, pump: OffsetPump | None = None) -> None:
        """Set the converters up afresh."""
        inputs = self._source.inputs
        converter = Converter(inputs, clocks=design.clocks, bits=design.bits, rng=self._rng, pump=pump)
        converter.noise_lsb = design.noise_lsb
        self._begin(converter, design.clock_hz, start_s)
        self._per_volt, self._full_scales = 1 / design.linear_v, design.linear_v / design.range_v

    def tune(self, design: AmplifierDesign) -> None:
        """Take the settings that leave the stream's form alone. Also called when the source has changed."""
        rate_hz = self._choose_grid()
        self._amplifier = self._amplifier or Amplifier(design, rate_hz, self._amplifier_rng)
        self._amplifier.tune(design, rate_hz)

    def restart(self) -> None:
        if self._amplifier is not None:
            self._amplifier.restart()

    def _level(self, times_s: Floats) -> Floats:
        assert self._amplifier is not None
        level = self._amplifier.process(self._source.at(times_s))
        level *= self._per_volt
        np.tanh(level, out=level)
        level *= self._full_scales
        return level


class ChemicalPath(Path):
    """The potentiostat: the electrode's current goes straight into the converter's integrator."""

    def __init__(self, source: Input, seed: int) -> None:
        super().__init__(source, seed, "chemical")

    def begin(self, settings: Chemical, start_s: float) -> None:
        """Set the converter up afresh."""
        converter = Converter(1, clocks=settings.gain << settings.bits, bits=settings.bits, rng=self._rng)
        self._begin(converter, CLOCK_HZ, start_s)
        self._stream = settings.stream()
        self._per_ampere = settings.gain / (settings.iref_na * 1e-9)
        self._noise_lsb2 = _POTENTIOSTAT_FLOOR_LSB2 + _REFERENCE_LSB2_PER_CYCLE * (1 << settings.bits)

    def tune(self, *, supply_v2_per_hz: float) -> None:
        self._choose_grid()
        leak_a = _SUPPLY_LEAK_A_PER_V * math.sqrt(supply_v2_per_hz * self._stream.rate_hz / 2)
        self.converter.noise_lsb = math.sqrt(
            self._noise_lsb2 + (leak_a / self._stream.channels[0].scale) ** 2
        )

    def _level(self, times_s: Floats) -> Floats:
        return self._source.at(times_s).differential * self._per_ampere
