"""The driver `twin`: a rig whose chip comes from a file."""

from collections.abc import Sequence
from pathlib import Path

from implantlab.device import Device, DeviceContext, Driver, Figure, Files
from implantlab.implants.delta_sigma import converter_figures
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Stream
from sim_backend.actions import BRAIN_ACTIONS
from sim_backend.chip.files import MAX_BYTES, ChipFileError, parse_chip, read_text
from sim_backend.chip.settings import FileChipSettings, settings_of
from sim_backend.drivers import check_source, electrode_figures, twin_options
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
        self.settings_model = settings_of(self.chip)
        vars(self)["title"] = self.chip.name

    def streams(self, settings: FileChipSettings) -> tuple[Stream, ...]:
        return (*settings.streams(), inductive.HOUSEKEEPING)

    def figures(self, settings: FileChipSettings) -> Sequence[Figure]:
        amplifier, link = self.chip.amplifier, settings.link
        return [
            *electrode_figures(settings),
            Figure("Amplifier", "Gain", amplifier.gain_db, "dB"),
            Figure("Amplifier", "High-pass", amplifier.highpass_hz, "Hz"),
            Figure("Amplifier", "Low-pass", amplifier.lowpass_hz, "Hz"),
            Figure("Amplifier", "Noise", amplifier.noise_uv * 1e-6, "V"),
            *converter_figures("Converter", *settings.streams()),
            *link.figures(settings.streams()),
            Figure("Power", "Drawn", settings.power_w, "W"),
            *inductive.coil_figures(link, link.reader, settings.power_w),
        ]

    def check(self, settings: FileChipSettings, files: Files) -> None:
        check_source(settings.source, files, len(settings.potential.channels))

    def open(self, settings: FileChipSettings, context: DeviceContext) -> Device[FileChipSettings]:
        from sim_backend.chip.twin import FileChipTwin
        from sim_backend.readout import ReadoutDevice

        return ReadoutDevice(FileChipTwin(settings, **twin_options(context)), context)
