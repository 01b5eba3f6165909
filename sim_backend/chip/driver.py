"""The driver `twin`: a rig whose chip comes from a file."""

from collections.abc import Sequence
from pathlib import Path

from implantlab.device import Device, DeviceContext, Driver, Figure, Files
from implantlab.implants.described import MAX_BYTES
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Stream
from sim_backend.actions import BRAIN_ACTIONS
from sim_backend.chip.files import ChipFileError, parse_chip, read_text
from sim_backend.chip.settings import FileChipSettings, twin_settings_of
from sim_backend.drivers import check_source, electrode_figures, twin_options, with_needed_range
from sim_backend.links import inductive


class TwinOptions(Settings):
    file: str = setting(
        title="File", description="The chip's description, relative to lab.toml.", min_length=1
    )
    text: str | None = setting(
        None,
        title="Text",
        description="The file's contents, which the lab reads as it starts and gives to every process.",
        max_length=MAX_BYTES,
    )


class TwinDriver(Driver[FileChipSettings]):
    title = "Your own chip"
    description = "A twin of the chip that a file describes."
    simulated = True
    options_model = TwinOptions
    options: TwinOptions
    actions = BRAIN_ACTIONS

    def __init__(self, options: TwinOptions) -> None:
        super().__init__(options)
        try:
            text = read_text(Path(options.file).expanduser()) if options.text is None else options.text
            self.chip = parse_chip(text, options.file)
        except ChipFileError as error:
            raise SettingError(str(error), field="file", value=options.file) from None
        self.settings_model = twin_settings_of(self.chip)
        vars(self)["title"] = self.chip.name

    def streams(self, settings: FileChipSettings) -> tuple[Stream, ...]:
        return (*settings.streams(), inductive.HOUSEKEEPING)

    def figures(self, settings: FileChipSettings) -> Sequence[Figure]:
        link = settings.link
        return [
            *electrode_figures(settings),
            *with_needed_range(settings, settings.streams()[0], settings.figures()),
            Figure("Power", "Drawn", settings.power_w, "W"),
            *inductive.coil_figures(link, link.reader, settings.power_w),
        ]

    def check(self, settings: FileChipSettings, files: Files) -> None:
        check_source(settings.source, files, len(settings.potential.channels))

    def open(self, settings: FileChipSettings, context: DeviceContext) -> Device[FileChipSettings]:
        from sim_backend.chip.twin import FileChipTwin
        from sim_backend.readout import ReadoutDevice

        return ReadoutDevice(FileChipTwin(settings, **twin_options(context)), context)
