"""The one contract between the lab and anything that produces samples, simulated or real.

A `Driver` describes a kind of rig and is cheap to import: the server uses it to check settings and to
draw forms. The `Device` that it opens does the work, in the rig's own process. Drivers are found
through the `implantlab.drivers` entry-point group.
"""

import functools
import inspect
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeVar, cast

from implantlab.settings import Settings, SettingsT
from implantlab.signals import Event, Floats, Stream
from implantlab.timeline import Timeline


class DeviceError(Exception):
    """The device cannot be reached or used. The message gives the cause and the remedy.

    The rig goes `offline`, and the lab keeps trying to open it again.
    """


class ActionError(ValueError):
    """An action that makes no sense as things stand. Nothing was done, and the rig runs on."""


class Signal(Protocol):
    """One channel of a file, read on demand."""

    @property
    def name(self) -> str: ...

    @property
    def unit(self) -> str:
        """As `Channel.unit`."""

    @property
    def rate_hz(self) -> float: ...

    @property
    def n_samples(self) -> int: ...

    def read(self, start: int, stop: int) -> Floats:
        """`(stop - start,)` float64 in `unit`, NaN in gaps."""


Files = Callable[[str], Sequence[Signal]]
"""Opens the `file` of a `Replay` setting."""


@dataclass(frozen=True, slots=True)
class Figure:
    """A number that follows from the settings, shown at its `stage` of the signal chain."""

    stage: str
    name: str
    value: float
    unit: str


@dataclass(frozen=True, slots=True)
class DeviceContext:
    """What the lab gives a device when it opens it.

    `start_s` is the timeline's present: 0 at first, later when a device is opened again after a fault.
    `clock` is the monotonic one, in seconds, by which the lab moves that present on.
    """

    timeline: Timeline
    files: Files
    seed: int = 0
    start_s: float = 0.0
    clock: Callable[[], float] = time.perf_counter

    @property
    def cause(self) -> str:
        """Why the device's first segments begin."""
        return "reconnected" if self.start_s else "start"


Bench = DeviceContext
"""Another name for `DeviceContext`, which drivers may use as well."""

_Method = TypeVar("_Method", bound=Callable[..., Any])


def _with_bench_keyword(method: _Method) -> _Method:
    """Let the parameter `context` also be passed as `bench=`, as drivers that wrap another driver may do."""

    @functools.wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if "bench" in keywords and "context" not in keywords:
            keywords["context"] = keywords.pop("bench")
        return method(*arguments, **keywords)

    vars(call)["keyword_aliases"] = {"context": "bench"}
    return cast(_Method, call)


class Device(ABC, Generic[SettingsT]):
    """An open, running rig. One thread calls it, and it writes only from within those calls."""

    def drives_outputs(self) -> bool:
        """Whether it can drive anything. By default, whether it has a `make_safe` of its own."""
        return type(self).make_safe is not Device.make_safe

    def standing_events(self) -> Sequence[Event]:
        """Events that are still in force, such as an overload. Each session begins with them."""
        return ()

    @abstractmethod
    def advance(self, until_s: float) -> None:
        """Write to the timeline what has happened up to `until_s`, without waiting for more.

        A simulated device computes that far, and its samples do not depend on the steps taken.
        A real one writes whatever has arrived.
        """

    @abstractmethod
    def configure(self, settings: SettingsT) -> None:
        """Take new, already checked settings. Streams whose form changes get a new segment."""

    def act(self, name: str, parameters: Settings) -> None:
        """Do one of the driver's `actions` now. The lab logs the event."""
        raise ActionError(f"This rig has no action {name!r}.")

    def make_safe(self) -> None:
        """Put every output at its safe value and go on acquiring. Called when the rig changes hands."""

    def close(self) -> None:
        """Make the outputs safe and free the hardware. Called after a `DeviceError` too."""


class PartlyFailing(ABC):
    """A `Device` that goes on while a part of it is away."""

    @property
    @abstractmethod
    def problem(self) -> str | None:
        """What is wrong, for the rig's page."""

    @property
    @abstractmethod
    def unsafe(self) -> bool:
        """Whether a part that cannot be reached may have been left with live outputs."""


class Driver(ABC, Generic[SettingsT]):
    """A kind of rig. `options` is the rig's table in `lab.toml`, as an `options_model`."""

    title: ClassVar[str]
    description: ClassVar[str]
    simulated: ClassVar[bool] = False
    options_model: ClassVar[type[Settings]] = Settings

    settings_model: type[SettingsT]
    actions: Mapping[str, type[Settings]] = {}
    """Each action's parameters. The model's title labels its button and its docstring explains it."""

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if inspect.isfunction(method := vars(cls).get("open")):
            names = inspect.signature(method).parameters
            if "context" in names and "bench" not in names:
                cls.open = _with_bench_keyword(method)  # type: ignore[method-assign]

    def __init__(self, options: Any = None) -> None:
        self.options = self.options_model() if options is None else options

    @abstractmethod
    def streams(self, settings: SettingsT) -> tuple[Stream, ...]:
        """The streams that these settings give, the main one first. Empty if only the device can tell."""

    def figures(self, settings: SettingsT) -> Sequence[Figure]:
        """Derived figures in the order of the signal chain."""
        return ()

    def check(self, settings: SettingsT, files: Files) -> None:
        """Raise `SettingError` for what the model alone cannot know: a file's channels, the rig's limits."""

    def check_action(self, name: str, parameters: Settings) -> None:
        """Raise `ActionError` for what the rig would always refuse, so that protocols can be checked."""

    def check_installed(self) -> None:
        """Raise `DeviceError` if this machine lacks a package that `open` needs. It loads nothing."""

    @abstractmethod
    @_with_bench_keyword
    def open(self, settings: SettingsT, context: DeviceContext) -> Device[SettingsT]:
        """Start acquiring, with a segment open for every stream. Raises `DeviceError`."""
