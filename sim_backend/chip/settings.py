"""The settings of a twin whose chip comes from a file. The file gives their defaults."""

from typing import ClassVar

from implantlab.implants.described import DescribedSettings, settings_of
from sim_backend.chip.description import Chip, ChipLink
from sim_backend.settings import Sourced


class FileChipSettings(DescribedSettings, Sourced):
    """A simulated rig with a chip from a file."""

    chip: ClassVar[Chip]
    link: ChipLink = ChipLink()

    @property
    def power_w(self) -> float:
        return self.chip.power_w + self.link.power_w


def twin_settings_of(chip: Chip) -> type[FileChipSettings]:
    model = settings_of(chip, FileChipSettings)
    model.inputs = chip.channels
    return model
