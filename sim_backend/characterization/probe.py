"""A simulated rig on the test bench: set it, run it, and get arrays of what its receiver wrote."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from implantlab.analysis import bench
from implantlab.device import DeviceContext, Driver, Files, Signal
from implantlab.implants.described import is_chip_file
from implantlab.implants.registry import find_implant
from implantlab.settings import merge, validate
from implantlab.signals import Block, Event, Floats, Item, Stream, clip
from implantlab.timeline import Timeline
from sim_backend.characterization.results import Curve

GROUNDED = {"kind": "grounded"}
WIRED = {"mode": "wired"}


def sine(amplitude_uv: float, frequency_hz: float, **more: Any) -> dict[str, Any]:
    return {"kind": "sine", "amplitude_uv": amplitude_uv, "frequency_hz": frequency_hz, **more}


@dataclass(frozen=True, slots=True, eq=False)
class Trace:
    """`values` is `(samples, channels)` in each channel's unit, NaN in gaps."""

    stream: Stream
    start_s: float
    values: Floats

    @classmethod
    def of(cls, items: Sequence[Item], name: str) -> "Trace":
        """One stream's items, which must all be of one form."""
        parts = [item for item in items if not isinstance(item, Event) and item.stream.name == name]
        width = len(parts[0].stream.channels)
        values = [p.values if isinstance(p, Block) else np.full((p.length, width), np.nan) for p in parts]
        return cls(parts[0].stream, parts[0].segment.time_of(parts[0].start), np.concatenate(values))

    @property
    def rate_hz(self) -> float:
        return self.stream.rate_hz

    @property
    def step(self) -> float:
        return self.stream.channels[0].scale

    @property
    def times_s(self) -> Floats:
        return self.start_s + np.arange(len(self.values), dtype=np.float64) / self.rate_hz

    @property
    def first(self) -> Floats:
        return self.values[:, 0]

    @property
    def lost(self) -> float:
        """The share of the samples that fell in gaps."""
        return float(np.isnan(self.first).mean())

    @property
    def noise_lsb(self) -> float:
        return float(np.sqrt(np.nanvar(self.values, axis=0).mean())) / self.step

    def channel(self, name: str) -> Floats:
        return self.values[:, [channel.name for channel in self.stream.channels].index(name)]

    def spectrum(self, label: str, *, resolution_hz: float, channel: int = 0) -> Curve:
        """Power in decibels below the peak."""
        hz, density = bench.noise_density(self.values[:, channel], self.rate_hz, resolution_hz=resolution_hz)
        return Curve(label, hz, 10 * np.log10(density / density.max()))


def _no_files(file: str) -> Sequence[Signal]:
    return []


def load_twin(model: str) -> Driver[Any]:
    """`model` is an implant's name or a chip file's path."""
    if not is_chip_file(model):
        return find_implant(model).load_twin()()
    from sim_backend.chip.driver import TwinDriver, TwinOptions

    return TwinDriver(TwinOptions(file=model))


class Probe:
    """Drives a rig through the same contract as the lab does. `events` gathers all that it has logged."""

    def __init__(
        self, model: str | Driver[Any], seed: int, *, files: Files = _no_files, **settings: Any
    ) -> None:
        self._driver, self._timeline = load_twin(model) if isinstance(model, str) else model, Timeline()
        self.settings = merge(self._driver.settings_model(), settings)
        self._driver.check(self.settings, files)
        self.device = self._driver.open(self.settings, DeviceContext(self._timeline, files, seed))
        self.now_s = 0.0
        self.events: list[Event] = []

    @property
    def streams(self) -> tuple[Stream, ...]:
        return self._driver.streams(self.settings)

    def set(self, **patch: Any) -> "Probe":
        self.settings = merge(self.settings, patch)
        self.device.configure(self.settings)
        return self

    def act(self, name: str, **parameters: Any) -> None:
        self.device.act(name, validate(self._driver.actions[name], parameters))

    def run(self, seconds: float) -> list[Item]:
        self.now_s += seconds
        self.device.advance(self.now_s)
        items = self._timeline.drain()
        self.events += [item for item in items if isinstance(item, Event)]
        return items

    def record(self, seconds: float, stream: str = "potential", *, settle_s: float = 0.0) -> Trace:
        """Run on, and keep what falls after the settling time."""
        start_s = self.now_s + settle_s
        kept = [clip(item, start_s, None) for item in self.run(settle_s + seconds)]
        return Trace.of([item for item in kept if item is not None], stream)
