"""Sixteen neuropotential channels on one shift register (Mollazadeh et al. 2008)."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from implantlab.device import Figure
from implantlab.implants.delta_sigma import SUPPLY_V, ConverterRegisters, Link, LinkFrames, Potential
from implantlab.implants.implant import ChipSettings, Implant
from implantlab.settings import SettingError, setting
from implantlab.signals import Stream

INPUTS = 16

# The two ends of the high-pass corner's range, and the pseudo-resistors' gate bias at each.
_HIGHPASS_HZ = (0.2, 94.0)
_GATE_V = (3.3, 1.25)


class ArrayPotential(Potential):
    """The sixteen amplifiers and their converters."""

    gain: int = setting(
        1, title="Digital gain", description="Divides both the range and the sample rate.", ge=1, le=4096
    )
    channels: tuple[Annotated[int, Field(ge=0, le=INPUTS - 1)], ...] = setting(
        tuple(range(INPUTS)),
        title="Channels",
        description="The inputs that are read out, numbered from 0.",
        min_length=1,
        max_length=INPUTS,
    )
    highpass_hz: float = setting(
        _HIGHPASS_HZ[0],
        title="High-pass",
        description="The amplifiers' lower corner, set by a gate bias.",
        unit="Hz",
        ge=_HIGHPASS_HZ[0],
        le=_HIGHPASS_HZ[1],
    )
    offset_cancellation: bool = setting(
        True, title="Offset cancellation", description="A charge pump trims each converter's offset away."
    )

    @model_validator(mode="after")
    def _each_channel_once(self) -> Self:
        if len(set(self.channels)) < len(self.channels):
            raise SettingError(
                f"The channels {list(self.channels)} name an input twice. List each one once.",
                field="channels",
                value=list(self.channels),
                limit="each input once",
            )
        return self

    @property
    def gate_bias_v(self) -> float:
        """The bias that gives `highpass_hz`. Only the ends are published; an exponential law is assumed."""
        position = math.log(self.highpass_hz / _HIGHPASS_HZ[0]) / math.log(_HIGHPASS_HZ[1] / _HIGHPASS_HZ[0])
        return _GATE_V[0] + position * (_GATE_V[1] - _GATE_V[0])


class ArrayLink(Link):
    """How power reaches the chip and samples leave it."""

    mode: Literal["wired", "wireless"] = setting(
        "wired", title="Mode", description="Wires, or the inductive link, which fits about two channels."
    )


class Array16(ChipSettings):
    """The chip's settings."""

    potential: ArrayPotential = setting(
        ArrayPotential(), title="Potential", description="Amplifiers and converters."
    )
    link: ArrayLink = setting(ArrayLink(), title="Link", description="Power and telemetry.")

    @model_validator(mode="after")
    def _fits_the_link(self) -> Self:
        self.link.check_budget(self.streams(), remedy="Enable fewer channels, raise the gain or the bits")
        return self

    def streams(self) -> tuple[Stream, ...]:
        return (self.potential.stream(self.potential.channels),)

    @property
    def power_w(self) -> float:
        """Channels that are not read out still run."""
        return INPUTS * self.potential.channel_current_a * SUPPLY_V + self.link.power_w

    def figures(self) -> list[Figure]:
        return [
            Figure("Amplifier", "Gate bias", self.potential.gate_bias_v, "V"),
            *self.potential.figures(self.potential.highpass_hz),
            *self.link.figures(self.streams()),
            Figure("Power", "Drawn", self.power_w, "W"),
        ]


class _DaisyChain(ConverterRegisters):
    def chain(self, settings: Array16, stream: Stream) -> tuple[int, tuple[int, ...]]:
        return INPUTS, settings.potential.channels


IMPLANT = Implant(
    settings=Array16,
    telemetry=(LinkFrames(), _DaisyChain()),
    analog_settings=(
        "potential.bias_ua",
        "potential.full_scale_mv",
        "potential.highpass_hz",
        "potential.gate_bias_v",
    ),
    twin="sim_backend.drivers:Array16Driver",
    bench_tests="sim_backend.characterization.array16:SUITE",
)
