"""Rigs that note when a block is ready and when an action reaches them. A lab loads them as any driver.

`time.perf_counter` is one clock for all the processes of a machine, so their stamps can be subtracted.
"""

import json
import time
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np

from implantlab.device import DeviceContext
from implantlab.settings import Settings
from sim_backend.pattern import PatternDevice, PatternDriver, PatternSettings

EDGE_EVERY = 373
"""Samples between the square wave's rising edges: a prime, so that they fall anywhere in a block."""
HIGH_V = 1e-3


class Options(Settings):
    stamps: Path


class Pulse(Settings):
    """Only notes the time."""


class _Instrumented(PatternDevice):
    def __init__(self, settings: PatternSettings, context: DeviceContext, path: Path) -> None:
        super().__init__(settings, context)
        self._path = path
        self._zero_at = float("inf")
        self._ready: list[tuple[int, float]] = []
        self._acted: list[tuple[int, float]] = []

    def advance(self, until_s: float) -> None:
        self._zero_at = min(self._zero_at, time.perf_counter() - until_s)
        before = self._timeline.next_index("potential")
        self._write(until_s)
        if (stop := self._timeline.next_index("potential")) > before:
            self._ready.append((stop, time.perf_counter()))

    def _write(self, until_s: float) -> None:
        super().advance(until_s)

    def act(self, name: str, parameters: Settings) -> None:
        self._acted.append((self._timeline.next_index("potential"), time.perf_counter()))

    def close(self) -> None:
        self._path.write_text(json.dumps({"zero": self._zero_at, "ready": self._ready, "acted": self._acted}))


class _Square(_Instrumented):
    def _write(self, until_s: float) -> None:
        indices = np.arange(self._timeline.next_index("potential"), self._segment.index_at(until_s))
        counts = np.zeros((len(indices), len(self._segment.stream.channels)), np.int16)
        counts[indices % EDGE_EVERY < EDGE_EVERY // 2] = round(HIGH_V * 1e6)
        self._timeline.write("potential", counts)


class RampDriver(PatternDriver):
    """The `pattern` rig, which also notes the time of each block and action."""

    options_model = Options
    options: Options
    actions = MappingProxyType({"pulse": Pulse})
    device: type[_Instrumented] = _Instrumented

    def open(self, settings: PatternSettings, context: DeviceContext) -> PatternDevice:
        return self.device(settings, context, self.options.stamps)


class SquareDriver(RampDriver):
    """A square wave, which gives a rule many more crossings than the ramp."""

    device = _Square


def lab_file(folder: Path, driver: type[RampDriver]) -> Path:
    """Declares the rig `instrumented`."""
    path = folder / "lab.toml"
    path.write_text(
        f'[[rigs]]\nid = "instrumented"\ndriver = "{__name__}:{driver.__name__}"\n'
        f"options = {{ stamps = {json.dumps(str(folder / 'stamps.json'))} }}\n",
        encoding="utf-8",
    )
    return path


def read_stamps(folder: Path) -> Any:
    """Once the rig has stopped: the time of sample 0, and `(next index, time)` of each block and action."""
    return json.loads((folder / "stamps.json").read_text())
