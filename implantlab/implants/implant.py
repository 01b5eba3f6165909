"""What the lab needs to know about a kind of implant, as one object."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from implantlab.device import Driver, Figure
from implantlab.implants.telemetry import Telemetry
from implantlab.settings import Settings
from implantlab.signals import Stream


class ChipSettings(Settings):
    """The settings of a real chip. Its twin's settings have the same fields, and may add to them."""

    @abstractmethod
    def streams(self) -> tuple[Stream, ...]:
        """The streams that the chip sends with these settings, the main one first."""

    def figures(self) -> Sequence[Figure]:
        """Numbers that follow from the settings, in the order of the signal chain."""
        return ()


@dataclass(frozen=True, kw_only=True)
class Implant:
    """A kind of implant. Its rigs, its commands and its place in the hardware drivers follow from this.

    `twin` and `bench_tests` may be given as `"module:name"`. They are then imported when they are first
    needed, so a real rig loads no simulator and the server loads no SciPy.
    """

    settings: type[ChipSettings]
    twin: type[Driver[Any]] | str
    """The driver of the simulated rig."""
    telemetry: Sequence[Telemetry] = ()
    """The forms in which a real chip sends its samples, each with its receiver."""
    analog_settings: Sequence[str] = ()
    """The settings that a DAC can drive on a real rig, such as `"potential.bias_ua"`."""
    bench_tests: object = None
    """A `sim_backend.characterization.Suite`, if the twin has figures to be measured against."""

    def load_twin(self) -> type[Driver[Any]]:
        twin: type[Driver[Any]] = resolve_name(self.twin) if isinstance(self.twin, str) else self.twin
        return twin

    def load_bench_tests(self) -> object:
        return resolve_name(self.bench_tests) if isinstance(self.bench_tests, str) else self.bench_tests

    def sends(self, kind: type[Telemetry]) -> bool:
        return any(isinstance(each, kind) for each in self.telemetry)
