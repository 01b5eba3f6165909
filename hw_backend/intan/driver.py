"""The `intan` kind of rig."""

from collections.abc import Iterator, Sequence
from typing import Any

from hw_backend.intan.device import IntanDevice
from hw_backend.intan.options import IntanOptions
from hw_backend.intan.stimulation import LoadStimulus
from implantlab.device import DeviceContext, Driver, Figure
from implantlab.implants.impedance import MeasureImpedance
from implantlab.implants.stimulation import Stimulate
from implantlab.settings import Settings
from implantlab.signals import Stream


class IntanDriver(Driver[Settings]):
    title = "Intan controller"
    description = "An RHD or RHS system, through the TCP interface of Intan's RHX software."
    options_model = IntanOptions
    options: IntanOptions
    settings_model = Settings

    def __init__(self, options: IntanOptions | None = None) -> None:
        super().__init__(options)
        actions: dict[str, type[Settings]] = {}
        if self.options.stimulator:
            actions |= {"stimulate": Stimulate, "load_stimulus": LoadStimulus}
        if self.options.measures_impedance:
            actions["measure_impedance"] = MeasureImpedance
        self.actions = actions

    def streams(self, settings: Settings) -> tuple[Stream, ...]:
        return ()

    def figures(self, settings: Settings) -> Sequence[Figure]:
        return self.options.stimulator.figures() if self.options.stimulator else ()

    def check_action(self, name: str, parameters: Settings) -> None:
        if isinstance(parameters, Stimulate) and self.options.stimulator is not None:
            self.options.stimulator.check(parameters)

    def open(self, settings: Settings, context: DeviceContext) -> IntanDevice:
        return IntanDevice(self.options, context)

    @staticmethod
    def discover(*, network: bool) -> Iterator[tuple[str, dict[str, Any]]]:
        """RHX would shut its port after a probe."""
        yield (
            "RHX is not looked for, since it takes only one connection. On this machine it needs no options.",
            {},
        )
