"""The `palmsens` kind of rig: amperometry at a fixed potential."""

import logging
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from hw_backend.counted import CountedStreams, Run
from hw_backend.outputs import DriveOutputs, outputs_event
from hw_backend.palmsens.instrument import Instrument
from hw_backend.palmsens.numbering import Numbering
from hw_backend.palmsens.script import OVERLOAD, TIMING_MISSED, Point, amperometry, error_in, parse_point
from hw_backend.vendor import Opening, library, require
from implantlab.device import Device, DeviceContext, DeviceError, Driver, Files
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Channel, Event, Stream

log = logging.getLogger(__name__)

_CELL_OFF = "cell off"
_SILENT_S = 4.0
_LOWEST_NA = 100
_FLAGS = {OVERLOAD: "overload", TIMING_MISSED: "timing missed"}
_PORT_NAMES = {"EmStat4": 921_600, "ESPico": 230_400, "Sensit": 230_400, "USB Serial Port": 230_400}
"""The last is what Windows calls the EmStat Pico's adapter, and many others."""


class PalmsensOptions(Settings):
    """docs/hardware/palmsens.md explains each key."""

    port: str = Field(min_length=1, max_length=500)
    baud: int = Field(230_400, ge=1200, le=12_000_000)
    min_mv: float = Field(-1250, ge=-1250, le=2000)
    max_mv: float = Field(2000, ge=-1250, le=2000)
    run_s: int = Field(3600, ge=1, le=43_200)

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        if self.min_mv > self.max_mv:
            raise SettingError(f"min_mv is {self.min_mv:g}, over max_mv. Exchange them.", field="min_mv")
        return self


class Amperometry(Settings):
    holding_mv: float = setting(
        0, title="Holding potential", description="Against the reference.", unit="mV", ge=-1250, le=2000
    )
    rate_hz: float = setting(10, title="Sample rate", description="Of the current.", unit="S/s", ge=1, le=100)
    range_na: float = setting(
        100_000, title="Range", description="The largest current expected.", unit="nA", ge=_LOWEST_NA, le=5e6
    )
    autorange: bool = setting(
        True, title="Autorange", description="Use a finer range while the current is small."
    )

    @property
    def interval_us(self) -> int:
        return round(1e6 / self.rate_hz)

    @property
    def stream(self) -> Stream:
        return Stream("chemical", 1e6 / self.interval_us, (Channel("current", "A", 1e-12),), "float32")


class PalmsensSettings(Settings):
    chemical: Amperometry = setting(Amperometry(), title="Chemical", description="The potentiostat.")


class PalmsensDevice(Device[PalmsensSettings]):
    """Opens with the cell off, and switches it on at its first `advance`.

    With the cell off it cannot sample.
    """

    def __init__(self, options: PalmsensOptions, settings: PalmsensSettings, context: DeviceContext) -> None:
        opening = Opening(context)
        self._options, self._wanted, self._timeline = options, settings.chemical, context.timeline
        self._instrument = Instrument(options.port, options.baud)
        try:
            self._instrument.switch_off()
        except BaseException:
            self._instrument.close()
            raise
        self._now_s = self._heard_s = opening.start_s
        self._streams = CountedStreams(
            self._timeline, [self._wanted.stream], start_s=self._now_s, cause=context.cause
        )
        self._running: Amperometry | None = None
        self._starting, self._closed = True, False
        self._numbering = Numbering(self._wanted.stream.rate_hz)
        self._status = 0
        self._range: int | None = None

    def advance(self, until_s: float) -> None:
        self._now_s = until_s
        if self._starting:
            self._drive(_CELL_OFF)
        if self._running is None:
            self._instrument.lines()
            self._streams.pause(until_s, _CELL_OFF)
            return
        lines = self._instrument.lines()
        self._take(lines)
        if problem := next(filter(None, map(error_in, lines)), None):
            raise DeviceError(problem)
        if "*" in lines:
            self._switch_off()
            self._drive("script renewed")
        elif until_s - self._heard_s > _SILENT_S:
            raise DeviceError(f"The potentiostat has sent nothing for {_SILENT_S:g} s. Check its power.")

    def _take(self, lines: Sequence[str]) -> None:
        points = [point for line in lines if line.startswith("P") and (point := parse_point(line))]
        rate_hz = self._streams.streams[0].rate_hz
        for point in points:
            self._heard_s = self._now_s
            number = self._numbering.place(point.time_s, self._now_s - self._timeline.next_time_s("chemical"))
            if number is not None and math.isfinite(point.current_a):
                run = Run(number, np.array([[point.current_a * 1e12]], np.float32))
                newer = max(0, round((points[-1].time_s - point.time_s) * rate_hz))
                self._note_changes(point, self._streams.write(run, self._now_s, newer=newer))

    def _note_changes(self, point: Point, time_s: float) -> None:
        for bit, label in _FLAGS.items():
            if (point.status ^ self._status) & bit:
                self._timeline.mark(
                    Event(time_s, label if point.status & bit else f"{label} ended", "device")
                )
        if point.range_index != self._range:
            self._timeline.mark(Event(time_s, "current range", "device", data={"index": point.range_index}))
        self._status, self._range = point.status, point.range_index

    def standing_events(self) -> list[Event]:
        if self._running is None or self._range is None:
            return []
        flags = [Event(0.0, label, "device") for bit, label in _FLAGS.items() if self._status & bit]
        return [Event(0.0, "current range", "device", data={"index": self._range}), *flags]

    def configure(self, settings: PalmsensSettings) -> None:
        check_holding(self._options, settings.chemical)
        self._wanted = settings.chemical
        cause = _CELL_OFF if self._running is None else "settings"
        if self._running not in (None, self._wanted):
            self._switch_off()
        if self._wanted.stream != self._streams.streams[0]:
            self._streams = CountedStreams(
                self._timeline, [self._wanted.stream], start_s=self._now_s, cause="settings"
            )
        self._drive(cause)

    def act(self, name: str, parameters: Settings) -> None:
        if isinstance(parameters, DriveOutputs):
            self._drive(_CELL_OFF)
        else:
            super().act(name, parameters)

    def _drive(self, cause: str) -> None:
        self._starting = False
        if self._running is not None:
            return
        try:
            check_holding(self._options, self._wanted)
        except SettingError as error:  # Stored settings may be older than the limits.
            raise DeviceError(str(error)) from error
        self._running = wanted = self._wanted
        self._numbering, self._heard_s = Numbering(wanted.stream.rate_hz), self._now_s
        self._streams.interrupt(cause)
        self._instrument.run(
            amperometry(
                holding_mv=wanted.holding_mv,
                interval_us=wanted.interval_us,
                run_s=self._options.run_s,
                lowest_na=_LOWEST_NA if wanted.autorange else wanted.range_na,
                highest_na=wanted.range_na,
            )
        )
        self._timeline.mark(outputs_event(self._now_s, {"holding_mv": wanted.holding_mv}, safe=False))

    def _switch_off(self) -> None:
        self._take(self._instrument.switch_off())
        self._running = None
        self._timeline.mark(outputs_event(self._now_s, {}, safe=True))

    def make_safe(self) -> None:
        self._starting = False
        if self._running is not None:
            self._switch_off()

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        try:
            self.make_safe()
        except DeviceError as error:
            log.error("The cell could not be switched off, and may stay on until its script ends. %s", error)
            self._timeline.mark(Event(self._now_s, "outputs could not be made safe", "device"))
        finally:
            self._instrument.close()


def check_holding(options: PalmsensOptions, wanted: Amperometry) -> None:
    if not options.min_mv <= (holding_mv := wanted.holding_mv) <= options.max_mv:
        raise SettingError(
            f"chemical.holding_mv is {holding_mv:g}, but this rig allows {options.min_mv:g} to "
            f"{options.max_mv:g}. Change it, or have min_mv or max_mv changed in lab.toml.",
            field="chemical.holding_mv",
            value=holding_mv,
            limit=[options.min_mv, options.max_mv],
        )


class PalmsensDriver(Driver[PalmsensSettings]):
    title = "PalmSens potentiostat"
    description = "Amperometry on an EmStat Pico, or another instrument that speaks MethodSCRIPT."
    options_model = PalmsensOptions
    options: PalmsensOptions
    settings_model = PalmsensSettings
    actions = {"drive_outputs": DriveOutputs}  # noqa: RUF012

    def streams(self, settings: PalmsensSettings) -> tuple[Stream, ...]:
        return (settings.chemical.stream,)

    def check(self, settings: PalmsensSettings, files: Files) -> None:
        check_holding(self.options, settings.chemical)

    def check_installed(self) -> None:
        require("serial", extra="serial")

    def open(self, settings: PalmsensSettings, context: DeviceContext) -> PalmsensDevice:
        return PalmsensDevice(self.options, settings, context)

    @staticmethod
    def discover(*, network: bool) -> Iterator[tuple[str, dict[str, Any]]]:
        """No port is opened, so each is a guess from its name."""
        for port in sorted(library("serial.tools.list_ports", extra="serial").comports()):
            if baud := next((baud for name, baud in _PORT_NAMES.items() if name in port.description), None):
                yield f"{port.device} ({port.description}) may be one", {"port": port.device, "baud": baud}
