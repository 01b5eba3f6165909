"""The device contract as a check that any driver can be put through, simulated or real.

It needs no test framework: call `check_contract` from a test of your own. docs/hardware/drivers.md
lists what it checks.
"""

import math
import statistics
import threading
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from implantlab.device import Device, DeviceContext, Driver, Files, Signal
from implantlab.settings import Settings, merge, validate
from implantlab.signals import Block, Counts, Gap, Item, Stream
from implantlab.timeline import Timeline

__all__ = ["check_contract"]

_STEP_S = 0.01
_SLOW_STEP_S = 0.1
_AHEAD_S = 0.5
_OUTAGE_S = 3.0
_RATE_TOLERANCE = 0.05
_PREFIXED = {prefix + unit for prefix in ("k", "m", "u", "µ", "n", "p") for unit in ("V", "A", "W", "Hz")}


def check_contract(
    driver: Driver[Any],
    *,
    settings: Mapping[str, Any] | None = None,
    change: Mapping[str, Any] | None = None,
    actions: Mapping[str, Mapping[str, Any]] | None = None,
    outputs_are_safe: Callable[[], bool] | None = None,
    files: Files | None = None,
    run_s: float = 0.25,
    patience_s: float = 10.0,
) -> None:
    """Open, run, change, hand over, close and reopen a device. Raises `AssertionError` at the first breach.

    `settings` are the first ones and `change` is merged into them later, both as JSON values. Only the
    `actions` listed are done, each with its parameters. `outputs_are_safe` looks at the bench. Each stage
    takes `run_s` of samples, and a real device gets `patience_s` more to deliver them.
    """
    files = files or _no_files
    first = validate(driver.settings_model, settings or {})
    changed = merge(first, change or {})
    for values in (first, changed):
        _check_description(driver, values, files)

    run = _Run(driver, files, run_s, patience_s)
    run.open(first)
    try:
        run.gather("open")
        _check_changes(run, first, changed)
        for name, parameters in (actions or {}).items():
            run.device.act(name, validate(driver.actions[name], parameters))
        run.device.make_safe()
        run.device.make_safe()
        run.gather("make_safe", gaps_count=True)
        _require(not outputs_are_safe or outputs_are_safe(), "make_safe left an output live.")
        run.device.configure(changed)
    finally:
        run.device.close()
    _require(not outputs_are_safe or outputs_are_safe(), "close left an output live.")

    run.open(changed, start_s=max(run.now_s, run.reached_s) + _OUTAGE_S)
    try:
        run.gather("reconnection")
    finally:
        run.device.close()
    run.check_habits()
    if driver.simulated:
        _check_repeatable(driver, first, files, run_s)


def _require(holds: object, breach: str) -> None:
    if not holds:
        raise AssertionError(breach)


def _no_files(file: str) -> Sequence[Signal]:
    raise AssertionError(f"The settings name the file {file!r}. Pass `files` to check_contract.")


def _check_description(driver: Driver[Any], settings: Settings, files: Files) -> None:
    for name in ("title", "description"):
        _require(getattr(driver, name, ""), f"The driver has no {name}.")
    for model in (driver.options_model, driver.settings_model, *driver.actions.values()):
        _require(issubclass(model, Settings), f"{model.__name__} must derive from Settings.")
        model.model_json_schema()
    required = [name for name, field in driver.settings_model.model_fields.items() if field.is_required()]
    _require(not required, f"A new rig has no settings yet, so these need defaults: {required}.")
    stored = validate(driver.settings_model, settings.model_dump(mode="json"))
    _require(stored == settings, "The settings change on their way through JSON.")
    driver.check(settings, files)
    for figure in driver.figures(settings):
        _require(math.isfinite(figure.value), f"The figure {figure.name!r} is {figure.value}.")


def _check_stream(stream: Stream) -> None:
    names = [channel.name for channel in stream.channels]
    _require(0 < stream.rate_hz < math.inf, f"Stream {stream.name!r} has a rate of {stream.rate_hz}.")
    _require(names and len(set(names)) == len(names), f"Stream {stream.name!r} needs distinct channel names.")
    for channel in stream.channels:
        _require(
            channel.unit not in _PREFIXED, f"The unit {channel.unit!r} has a prefix. Put it in the scale."
        )
        usable = channel.scale and math.isfinite(channel.scale + channel.offset)
        _require(usable, f"Channel {channel.name!r} needs a finite scale other than 0, and a finite offset.")


def _check_changes(run: "_Run", first: Settings, changed: Settings) -> None:
    before = run.timeline.segments
    run.device.configure(first)
    _require(run.timeline.segments == before, "configure opened a segment, though nothing had changed.")
    if changed != first:
        run.settings = changed
        run.device.configure(changed)
        run.gather("configure")


def _check_repeatable(driver: Driver[Any], settings: Settings, files: Files, run_s: float) -> None:
    def samples(steps: int) -> dict[str, bytes]:
        timeline = Timeline()
        device = driver.open(settings, DeviceContext(timeline, files, seed=1))
        for until_s in np.linspace(0, run_s, steps + 1)[1:].tolist():
            device.advance(until_s)
        device.close()
        taken = dict.fromkeys((segment.stream.name for segment in timeline.segments), b"")
        for item in timeline.drain():
            if isinstance(item, Block):
                taken[item.stream.name] += item.counts.tobytes()
        return taken

    _require(samples(1) == samples(7), "With one seed, the samples must not depend on the steps taken.")


class _WatchedTimeline(Timeline):
    def __init__(self) -> None:
        super().__init__()
        self.writers: set[int] = set()

    def write(self, name: str, counts: Counts) -> None:
        self.writers.add(threading.get_ident())
        super().write(name, counts)


class _Run:
    """Calls a device as a rig's worker does: a real one on the clock, a simulated one at full speed."""

    device: Device[Any]
    settings: Settings

    def __init__(self, driver: Driver[Any], files: Files, run_s: float, patience_s: float) -> None:
        self.timeline = _WatchedTimeline()
        self.now_s = 0.0
        self._driver, self._files, self._run_s, self._patience_s = driver, files, run_s, patience_s
        self._steps_s: list[float] = []
        self._handed: list[tuple[Block, int]] = []

    @property
    def reached_s(self) -> float:
        return self.timeline.next_time_s(self.timeline.segments[0].stream.name)

    def open(self, settings: Settings, start_s: float = 0.0) -> None:
        context = DeviceContext(self.timeline, self._files, start_s=start_s)
        asked_at = time.perf_counter()
        self.settings, self.device = settings, self._driver.open(settings, context)
        # A real device may have begun to sample at any moment of its opening.
        self._opening_s = 0.0 if self._driver.simulated else time.perf_counter() - asked_at
        try:
            segments = self.timeline.segments
            _require(segments, "open must begin a segment for every stream.")
            for segment in segments:
                _require(
                    segment.start_s >= start_s and segment.cause == context.cause,
                    f"Stream {segment.stream.name!r} must open with context.start_s and context.cause.",
                )
        except AssertionError:
            self.device.close()
            raise
        self.now_s = segments[0].start_s
        self._origin = time.perf_counter() - self.now_s

    def gather(self, stage: str, *, gaps_count: bool = False) -> None:
        """Run until `run_s` of the main stream has come in the form that the driver announces."""
        gathered_s, limit_s = 0.0, self.now_s + self._run_s + self._patience_s
        while gathered_s < self._run_s:
            items = self._step()
            announced = self._as_announced()
            if announced:
                main = self.timeline.segments[0].stream
                # A potentiostat whose cell is off has nothing to sample.
                kinds = (Block, Gap) if gaps_count else (Block,)
                parts = (item for item in items if isinstance(item, kinds) and item.stream == main)
                gathered_s += sum(part.stop - part.start for part in parts) / main.rate_hz
            if self.now_s > limit_s:
                _require(
                    announced, f"After {stage}, the open segments differ from what Driver.streams gives."
                )
                raise AssertionError(f"After {stage}, only {gathered_s:.3g} s of samples came.")
        for segment in self.timeline.segments:
            _check_stream(segment.stream)

    def _step(self) -> list[Item]:
        if self._driver.simulated:
            self.now_s += _STEP_S
        else:
            time.sleep(_STEP_S)
            self.now_s = time.perf_counter() - self._origin
        began = time.perf_counter()
        self.device.advance(self.now_s)
        self._steps_s.append(time.perf_counter() - began)
        ahead_s = self.reached_s - self.now_s - self._steps_s[-1] - self._opening_s
        allowed_s = _AHEAD_S + 1 / self.timeline.segments[0].stream.rate_hz
        _require(ahead_s < allowed_s, f"The samples are {ahead_s:.3g} s ahead of the clock. Check rate_hz.")
        items = self.timeline.drain()
        self._handed += [(item, zlib.crc32(item.counts.data)) for item in items if isinstance(item, Block)]
        return items

    def _as_announced(self) -> bool:
        """A card may round the rate."""
        announced, streams = self._driver.streams(self.settings), [s.stream for s in self.timeline.segments]
        return not announced or (
            [(s.name, s.channels, s.dtype) for s in announced]
            == [(s.name, s.channels, s.dtype) for s in streams]
            and all(
                math.isclose(said.rate_hz, given.rate_hz, rel_tol=_RATE_TOLERANCE)
                for said, given in zip(announced, streams, strict=True)
            )
        )

    def check_habits(self) -> None:
        _require(self.timeline.writers == {threading.get_ident()}, "Another thread wrote to the timeline.")
        _require(
            self._driver.simulated or statistics.median(self._steps_s) < _SLOW_STEP_S,
            "advance waits. It must write what has arrived and return.",
        )
        for block, checksum in self._handed:
            _require(
                zlib.crc32(block.counts.data) == checksum,
                "An array was changed after it was written. Copy it.",
            )
            if (limits := block.stream.limits) is not None and block.stream.dtype != "float32":
                within = limits[0] <= block.counts.min() and block.counts.max() <= limits[1]
                _require(within, f"Stream {block.stream.name!r} has counts outside its limits.")
