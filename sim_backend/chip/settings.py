"""The settings of a rig whose chip comes from a file. The file gives their defaults."""

from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, create_model, model_validator

from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Stream
from sim_backend.chip.description import Chip, ChipLink
from sim_backend.settings import Sourced


class ReadOut(Settings):
    """The amplifiers and their converters, which the chip's file describes."""

    channels: tuple[int, ...] = (0,)

    @model_validator(mode="after")
    def _each_channel_once(self) -> Self:
        if len(set(self.channels)) < len(self.channels):
            message = f"The channels {list(self.channels)} name an input twice. List each one once."
            raise SettingError(message, field="channels", value=list(self.channels))
        return self


class FileChipSettings(Sourced):
    """A simulated rig with a chip from a file."""

    chip: ClassVar[Chip]
    potential: ReadOut = ReadOut()
    link: ChipLink = ChipLink()

    @model_validator(mode="after")
    def _fits_the_link(self) -> Self:
        self.link.check_fits(*self.streams())
        return self

    def streams(self) -> tuple[Stream, ...]:
        return (self.chip.stream(self.potential.channels),)

    @property
    def power_w(self) -> float:
        return self.chip.power_w + self.link.power_w


def settings_of(chip: Chip) -> type[FileChipSettings]:
    number: Any = Annotated[int, Field(ge=0, le=chip.channels - 1)]
    channels = setting(
        tuple(range(chip.channels)),
        title="Channels",
        description="The inputs that are read out, numbered from 0.",
        min_length=1,
        max_length=chip.channels,
    )
    read_out = create_model("ReadOut", __base__=ReadOut, channels=(tuple[number, ...], channels))
    defaults: dict[str, Any] = {
        name: (Annotated[field.annotation, field], getattr(chip.link, name))
        for name, field in ChipLink.model_fields.items()
    }
    link = create_model("ChipLink", __base__=ChipLink, __doc__=ChipLink.__doc__, **defaults)
    model = create_model(
        "FileChipSettings",
        __base__=FileChipSettings,
        potential=(
            read_out,
            setting(read_out(), title="Potential", description="Amplifiers and converters."),
        ),
        link=(link, setting(link(), title="Link", description="Power and telemetry.")),
    )
    model.chip, model.inputs = chip, chip.channels
    return model
