"""The `serial` kind of rig."""

from collections.abc import Iterator, Sequence
from typing import Any

from hw_backend.outputs import DriveOutputs
from hw_backend.station.devices import FrameStation, PulseStation
from hw_backend.station.options import SerialOptions
from hw_backend.vendor import library, require
from implantlab.device import Device, DeviceContext, DeviceError, Driver, Figure, Files
from implantlab.implants import FramedTelemetry
from implantlab.implants.stimulation import Stimulate
from implantlab.settings import SettingError, Settings
from implantlab.signals import Stream

_BITS_A_BYTE = 10  # with its start and stop bits


class SerialDriver(Driver[Any]):
    title = "Serial base station"
    description = "An implant's telemetry, from a base station on a serial or USB port."
    options_model = SerialOptions
    options: SerialOptions

    def __init__(self, options: SerialOptions) -> None:
        super().__init__(options)
        self.settings_model = options.implant.settings
        if options.stimulator:
            self.actions = {"stimulate": Stimulate}
        elif options.holding:
            self.actions = {"drive_outputs": DriveOutputs}

    def streams(self, settings: Any) -> tuple[Stream, ...]:
        return tuple(settings.streams())

    def figures(self, settings: Any) -> Sequence[Figure]:
        stimulator = self.options.stimulator
        return [*(stimulator.figures() if stimulator else ()), *settings.figures()]

    def check(self, settings: Any, files: Files) -> None:
        if self.options.holding is not None:
            self.options.holding.check(settings.chemical.holding_mv)
        if self.options.times_pulses:
            return
        framed = FramedTelemetry.among(self.options.implant.telemetry)
        needed, baud = framed.needed_bps(settings) / 8 * _BITS_A_BYTE, self.options.baud_rate
        if needed > baud:
            remedy = framed.slowing(settings.streams()[0].name)
            raise SettingError(
                f"These settings need {needed:.0f} baud, and this rig's port runs at {baud}. "
                f"{remedy.advice}, or have baud raised in lab.toml.",
                field=remedy.field,
                value=round(needed),
                limit=baud,
            )

    def check_action(self, name: str, parameters: Settings) -> None:
        if isinstance(parameters, Stimulate) and self.options.stimulator is not None:
            self.options.stimulator.check(parameters)

    def check_installed(self) -> None:
        require("serial", extra="serial")

    def open(self, settings: Any, context: DeviceContext) -> Device[Any]:
        try:
            # Stored settings may be older than the limits.
            self.check(settings, context.files)
        except SettingError as error:
            raise DeviceError(str(error)) from error
        if self.options.times_pulses:
            return PulseStation(self.options, settings, context)
        return FrameStation(self.options, settings, context)

    @staticmethod
    def discover(*, network: bool) -> Iterator[tuple[str, dict[str, Any]]]:
        """No port is opened, so the chip is a guess."""
        for port in sorted(library("serial.tools.list_ports", extra="serial").comports()):
            about = "" if port.description == "n/a" else f" ({port.description}, {port.hwid})"
            yield f"{port.device}{about}", {"port": port.device, "chip": "multimodal"}
