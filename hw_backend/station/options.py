"""A base station's `options` in `lab.toml`. docs/hardware/serial.md explains each key."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, model_validator

from hw_backend.chips import ChipOptions
from hw_backend.stimulus import StimulusLimits
from implantlab.implants import FramedTelemetry, Implant, PulseTelemetry
from implantlab.implants.registry import implants, names_sending
from implantlab.settings import SettingError, Settings

HOLDING_SETTING = "chemical.holding_mv"

if TYPE_CHECKING:
    Chip = str
else:
    Chip = Literal[names_sending(FramedTelemetry, PulseTelemetry)]


class Holding(Settings):
    """What the station may do with the potentiostat's holding potential."""

    min_mv: float
    max_mv: float
    safe_mv: float

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not self.min_mv <= self.safe_mv <= self.max_mv:
            raise SettingError(
                f"holding.safe_mv is {self.safe_mv:g}, but must lie from min_mv ({self.min_mv:g}) "
                f"to max_mv ({self.max_mv:g}).",
                field="safe_mv",
            )
        return self

    def check(self, holding_mv: float) -> None:
        if not self.min_mv <= holding_mv <= self.max_mv:
            raise SettingError(
                f"chemical.holding_mv is {holding_mv:g}, but this rig allows {self.min_mv:g} to "
                f"{self.max_mv:g}. Change it, or have the limits under holding changed in lab.toml.",
                field="chemical.holding_mv",
                value=holding_mv,
                limit=[self.min_mv, self.max_mv],
            )


class SerialOptions(ChipOptions):
    chip: Chip
    port: str = Field(min_length=1, max_length=1024)
    baud: int | None = Field(None, ge=300, le=1_000_000_000)
    rtscts: bool = False
    buffer_mb: float = Field(16, ge=0.01, le=1024)
    holding: Holding | None = None
    stimulator: StimulusLimits | None = None

    @property
    def implant(self) -> Implant:
        return self._implant_of(self.chip)

    @property
    def times_pulses(self) -> bool:
        """Whether the station times pulses. If not, it passes frames on."""
        return self.implant.sends(PulseTelemetry)

    @property
    def baud_rate(self) -> int:
        return self.baud or (12_000_000 if self.times_pulses else 921_600)

    @model_validator(mode="after")
    def _fits_the_chip(self) -> Self:
        # Only a station that times pulses can start a train, and only the other kind sets a potential.
        pulsed = names_sending(PulseTelemetry)
        held = [
            name
            for name, each in implants().items()
            if HOLDING_SETTING in each.analog_settings and name not in pulsed
        ]
        for key, chips in (("holding", held), ("stimulator", pulsed)):
            if getattr(self, key) is not None and self.chip not in chips:
                message = f"{key} is for {' and '.join(chips)}, but chip is {self.chip}. Leave it out."
                raise SettingError(message, field=key)
        return self
