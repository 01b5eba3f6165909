"""A driver for a potentiostat that prints `COUNTER,COUNTS` lines and obeys `H MILLIVOLTS`."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from implantlab.device import Device, DeviceContext, DeviceError, Driver, Files
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Channel, Stream

STREAM = Stream("chemical", 200.0, (Channel("current", "A", 10e-12),), "int32")
LINE = re.compile(rb"(\d{1,12}),(-?\d{1,9})\r?")
LONGEST_LINE = 64


class Options(Settings):
    """The rig's table in lab.toml. Limits go here, where no user can change them."""

    port: str
    max_holding_mv: float = 0


class Chemical(Settings):
    holding_mv: float = setting(0, title="Holding potential", description="Against Ag/AgCl.", unit="mV")


class PotentiostatSettings(Settings):
    """What the holder may change. The dashboard draws its form from this."""

    chemical: Chemical = setting(Chemical(), title="Chemical", description="The working electrode.")


class Potentiostat(Device[PotentiostatSettings]):
    def __init__(self, port: Any, settings: PotentiostatSettings, context: DeviceContext) -> None:
        self._port, self._timeline = port, context.timeline
        self._timeline.open(STREAM, start_s=context.start_s, cause=context.cause)
        self._text = b""
        self._expected: int | None = None
        # The output waits for the first step, so that the lab can keep it safe by calling make_safe first.
        self._first_mv: float | None = settings.chemical.holding_mv

    def advance(self, until_s: float) -> None:
        if self._first_mv is not None:
            self._hold(self._first_mv)
        try:
            *lines, rest = (self._text + self._port.read(65536)).split(b"\n")
        except OSError as error:
            raise DeviceError("The potentiostat is gone. Check its USB cable.") from error
        self._text = rest[-LONGEST_LINE:]
        for match in filter(None, map(LINE.fullmatch, lines)):
            self._take(int(match[1]), int(match[2]), until_s)

    def _take(self, counter: int, counts: int, now_s: float) -> None:
        timeline, name = self._timeline, STREAM.name
        lost = 0 if self._expected is None else counter - self._expected
        if lost < 0 or (lost and timeline.next_time_s(name) + lost / STREAM.rate_hz > now_s + 1):
            timeline.open(STREAM, start_s=now_s, cause="counter reset")
        else:
            timeline.skip(name, lost, "lines lost")
        timeline.write(name, np.array([[counts]], dtype=np.int32))
        self._expected = counter + 1

    def configure(self, settings: PotentiostatSettings) -> None:
        self._hold(settings.chemical.holding_mv)

    def make_safe(self) -> None:
        self._hold(0)

    def close(self) -> None:
        with suppress(DeviceError):
            self.make_safe()
        self._port.close()

    def _hold(self, millivolts: float) -> None:
        self._first_mv = None
        try:
            self._port.write(f"H {millivolts:g}\n".encode())
        except OSError as error:
            raise DeviceError("The potentiostat takes no commands. Check its USB cable.") from error


class PotentiostatDriver(Driver[PotentiostatSettings]):
    title = "Text potentiostat"
    description = "A microcontroller potentiostat on a serial port."
    options_model = Options
    options: Options
    settings_model = PotentiostatSettings

    def streams(self, settings: PotentiostatSettings) -> tuple[Stream, ...]:
        return (STREAM,)

    def check(self, settings: PotentiostatSettings, files: Files) -> None:
        value, limit = settings.chemical.holding_mv, self.options.max_holding_mv
        if abs(value) > limit:
            message = f"chemical.holding_mv is {value:g}, but this rig allows ±{limit:g}. Ask for less."
            raise SettingError(message, field="chemical.holding_mv", value=value, limit=limit)

    def open(self, settings: PotentiostatSettings, context: DeviceContext) -> Potentiostat:
        import serial  # here, so that the server can draw the form without it

        self.check(settings, context.files)  # the stored settings may be older than the limit
        try:
            port = serial.Serial(self.options.port, 115_200, timeout=0, write_timeout=0.2, exclusive=True)
        except OSError as error:
            raise DeviceError(
                f"{self.options.port} does not open. Check port in lab.toml. ({error})"
            ) from error
        return Potentiostat(port, settings, context)
