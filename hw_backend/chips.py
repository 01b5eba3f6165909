"""The `chip` option of a driver: an implant's name, or a chip file."""

from typing import Any

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator

from implantlab.implants import Implant
from implantlab.implants.described import MAX_BYTES, described_implant, is_chip_file
from implantlab.implants.registry import find_implant
from implantlab.settings import SettingError, Settings


class ChipOptions(Settings):
    """A base for options with a `chip`. The lab reads a chip file into `chip_text` as it starts."""

    chip_text: str | None = Field(None, max_length=MAX_BYTES)

    @field_validator("chip", mode="wrap", check_fields=False)
    @classmethod
    def _or_a_file(cls, chip: Any, check_name: ValidatorFunctionWrapHandler) -> Any:
        return chip if isinstance(chip, str) and is_chip_file(chip) else check_name(chip)

    def _implant_of(self, chip: str) -> Implant:
        if not is_chip_file(chip):
            return find_implant(chip)
        if self.chip_text is None:
            message = f"chip is {chip!r}, and only lab.toml can name a file. Give its contents as chip_text."
            raise SettingError(message, field="chip")
        return described_implant(self.chip_text)
