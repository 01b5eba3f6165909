"""One neuropotential and one neurochemical channel (Mollazadeh, Murari, Cauwenberghs, Thakor 2009)."""

from typing import Self

from pydantic import model_validator

from implantlab.device import Figure
from implantlab.implants.delta_sigma import (
    CLOCK_HZ,
    SUPPLY_V,
    Bits,
    ConverterRegisters,
    Link,
    LinkFrames,
    Potential,
    converter_figures,
    converter_stream,
)
from implantlab.implants.implant import ChipSettings, Implant
from implantlab.settings import Settings, setting
from implantlab.signals import Stream

HIGHPASS_HZ = 0.24
POTENTIOSTAT_POWER_W = 42e-6


class Chemical(Settings):
    """The potentiostat and its converter."""

    iref_na: float = setting(
        40,
        title="Reference current",
        description="The range is ± this, divided by the gain.",
        unit="nA",
        ge=1,
        le=1000,
    )
    gain: int = setting(
        16, title="Digital gain", description="Divides both the range and the sample rate.", ge=1, le=64
    )
    bits: Bits = setting(12, title="Resolution", description="Each bit halves the sample rate.", unit="bit")
    holding_mv: float = setting(
        700,
        title="Holding potential",
        description="The working electrode against Ag/AgCl. It decides which substances are oxidised.",
        unit="mV",
        ge=-500,
        le=1200,
    )

    def stream(self) -> Stream:
        span_a = 2 * self.iref_na * 1e-9
        return converter_stream("chemical", ["current"], "A", span_a, self.gain, self.bits, CLOCK_HZ)


class Multimodal(ChipSettings):
    """The chip's settings."""

    potential: Potential = setting(Potential(), title="Potential", description="Amplifier and converter.")
    chemical: Chemical = setting(Chemical(), title="Chemical", description="Potentiostat and converter.")
    link: Link = setting(Link(), title="Link", description="Power and telemetry.")

    @model_validator(mode="after")
    def _fits_the_link(self) -> Self:
        self.link.check_budget(self.streams(), remedy="Slow a converter with more gain or more bits")
        return self

    def streams(self) -> tuple[Stream, ...]:
        return self.potential.stream([0]), self.chemical.stream()

    @property
    def power_w(self) -> float:
        return self.potential.channel_current_a * SUPPLY_V + POTENTIOSTAT_POWER_W + self.link.power_w

    def figures(self) -> list[Figure]:
        return [
            *self.potential.figures(HIGHPASS_HZ),
            *converter_figures("Potentiostat", self.chemical.stream()),
            *self.link.figures(self.streams()),
            Figure("Power", "Drawn", self.power_w, "W"),
        ]


IMPLANT = Implant(
    settings=Multimodal,
    telemetry=(LinkFrames(), ConverterRegisters()),
    analog_settings=(
        "potential.bias_ua",
        "potential.full_scale_mv",
        "chemical.iref_na",
        "chemical.holding_mv",
    ),
    twin="sim_backend.drivers:MultimodalDriver",
    bench_tests="sim_backend.characterization.multimodal:SUITE",
)
