"""The `nidaq` kind of rig."""

from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import create_model

from hw_backend.nidaq.card import Card
from hw_backend.nidaq.decoders import check_input, nominal_rate_hz, streams_of
from hw_backend.nidaq.device import NidaqDevice
from hw_backend.nidaq.options import Analog, NidaqOptions, Output
from hw_backend.nidaq.outputs import check_outputs
from hw_backend.outputs import DriveOutputs
from hw_backend.vendor import require
from implantlab.device import Device, DeviceContext, DeviceError, Driver, Figure, Files
from implantlab.implants.stimulation import Stimulate
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Stream

_UNITS = {"v": "V", "mv": "mV", "uv": "µV", "ma": "mA", "ua": "µA", "na": "nA", "hz": "Hz"}
_DISCOVERY_TIMEOUT_S = 2.0


class NidaqDriver(Driver[Any]):
    title = "NI-DAQmx card"
    description = "An implant's data line, or any analog signal, on a National Instruments card."
    options_model = NidaqOptions
    options: NidaqOptions

    def __init__(self, options: NidaqOptions) -> None:
        super().__init__(options)
        self.settings_model = options.implant.settings if options.implant else _set_points(options.outputs)
        stimulate: dict[str, type[Settings]] = {"stimulate": Stimulate} if options.stimulator else {}
        self.actions = stimulate | ({"drive_outputs": DriveOutputs} if options.outputs else {})

    def streams(self, settings: Any) -> tuple[Stream, ...]:
        return streams_of(self.options, settings)

    def figures(self, settings: Any) -> Sequence[Figure]:
        electrode = self.options.stimulator.figures() if self.options.stimulator else []
        card = Figure("Card", "Sample clock", nominal_rate_hz(self.options, settings), "Hz")
        if self.options.chip and isinstance(self.options.input, Analog):
            rate = Figure("Receiver", "Sample rate", self.streams(settings)[0].rate_hz, "S/s")
            return [*electrode, *(f for f in settings.figures() if f.name != rate.name), rate, card]
        return [*electrode, *(settings.figures() if self.options.chip else ()), card]

    def check(self, settings: Any, files: Files) -> None:
        check_outputs(self.options.outputs, settings)
        check_input(self.options, settings)

    def check_action(self, name: str, parameters: Settings) -> None:
        if isinstance(parameters, Stimulate) and self.options.stimulator is not None:
            self.options.stimulator.check(parameters)

    def check_installed(self) -> None:
        require("nidaqmx", extra="ni")

    def open(self, settings: Any, context: DeviceContext) -> Device[Any]:
        try:
            # Stored settings may be older than the limits.
            self.check(settings, context.files)
        except SettingError as error:
            raise DeviceError(str(error)) from error
        return NidaqDevice(self.options, settings, context)

    @staticmethod
    def discover(*, network: bool, server: str | None = None) -> Iterator[tuple[str, dict[str, Any]]]:
        card = Card(server, timeout_s=_DISCOVERY_TIMEOUT_S)
        try:
            with card.using("The list of cards"):
                for device in card.system().devices:
                    yield _described(device, {"server": server} if server else {})
        finally:
            card.close()


def _described(device: Any, options: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    inputs, lines = device.ai_physical_chans.channel_names, device.di_lines.channel_names
    groups = (inputs, lines, device.ao_physical_chans.channel_names, device.co_physical_chans.channel_names)
    spans = "; ".join(
        names[0] if len(names) == 1 else f"{names[0]} to {names[-1]}" for names in groups if names
    )
    simulated = ", simulated by NI-DAQmx" if device.is_simulated else ""
    if inputs:
        options |= {"input": {"kind": "analog", "rate_hz": 1000, "channels": [{"channel": inputs[0]}]}}
    elif lines:
        source = {"kind": "framed", "data": lines[0], "clock": f"/{device.name}/PFI0"}
        options |= {"chip": "multimodal", "input": source}
    return f"{device.name} ({device.product_type}{simulated}): {spans}", options if inputs or lines else {}


def _set_points(outputs: Sequence[Output]) -> type[Settings]:
    """The settings of a rig with no chip: one for each output, resting at its safe value."""
    groups: dict[str, dict[str, Any]] = {}
    for output in outputs:
        (group, name), (low, high) = output.setting.split("."), output.span
        stem, _, suffix = name.rpartition("_")
        unit = _UNITS.get(suffix) if stem else None
        title = (stem if unit else name).replace("_", " ").capitalize()
        about = f"Sets {output.channel}."
        field = setting(
            output.value(output.safe_v), title=title, description=about, unit=unit, ge=low, le=high
        )
        groups.setdefault(group, {})[name] = (float, field)
    fields: dict[str, Any] = {}
    for group, members in groups.items():
        title = group.replace("_", " ").capitalize()
        model = create_model(title, __base__=Settings, **members)
        fields[group] = (model, setting(model(), title=title, description="Analog outputs of the card."))
    return create_model("SetPoints", __base__=Settings, **fields)
