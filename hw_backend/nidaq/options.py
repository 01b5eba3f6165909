"""How an NI card is wired: the rig's `options` in `lab.toml`. docs/hardware/nidaq.md explains each key."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from hw_backend.chips import ChipOptions
from hw_backend.stimulus import StimulusLimits
from hw_backend.units import UnitName
from implantlab.formats.units import stated_unit
from implantlab.implants import AnalogTelemetry, BareTelemetry, FramedTelemetry, Implant
from implantlab.implants.registry import names_sending
from implantlab.implants.telemetry import Telemetry
from implantlab.settings import SettingError, Settings
from implantlab.signals import Channel

MAX_RATE_HZ = 10e6
_STREAMS = {"V": "potential", "A": "chemical"}
_TELEMETRY: dict[str, type[Telemetry]] = {
    "analog": AnalogTelemetry,
    "framed": FramedTelemetry,
    "bare": BareTelemetry,
}
"""What a chip must send for each kind of input."""

if TYPE_CHECKING:
    Chip = str
else:
    Chip = Literal[names_sending(*_TELEMETRY.values())]


def _shaped(pattern: str, example: str) -> AfterValidator:
    def check(name: str) -> str:
        if not re.fullmatch(pattern, name, re.IGNORECASE):
            raise ValueError(f'Input should name one channel or terminal, such as "{example}"')
        return name

    return AfterValidator(check)


Line = Annotated[str, _shaped(r"[\w-]+/port\d+/line([12]?\d|3[01])", "Dev1/port0/line0")]
Terminal = Annotated[str, _shaped(r"/[\w-]+/[\w/]+", "/Dev1/PFI0")]
AnalogIn = Annotated[str, _shaped(r"[\w-]+/\w+", "Dev1/ai0")]
AnalogOut = Annotated[str, _shaped(r"[\w-]+/\w+", "Dev1/ao0")]
Counter = Annotated[str, _shaped(r"[\w-]+/\w+", "Dev1/ctr0")]
Name = Annotated[str, Field(min_length=1, max_length=80)]
StreamName = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,31}$")]


class AnalogChannel(Settings):
    """The signal in `unit` is `volts * per_volt + offset`."""

    channel: AnalogIn
    name: Name | None = None
    unit: UnitName = "V"
    per_volt: float = 1
    offset: float = 0
    range_v: float = Field(10, gt=0)
    terminals: Literal["default", "diff", "rse", "nrse", "pseudo_diff"] = "default"
    stream: StreamName | None = None

    @model_validator(mode="after")
    def _has_a_scale(self) -> Self:
        if not self.per_volt:
            raise SettingError("per_volt is 0. Give the signal that one volt stands for.", field="per_volt")
        return self

    @property
    def column(self) -> Channel:
        """For counts that are the card's volts."""
        unit, factor = stated_unit(self.unit)
        name = self.name or self.channel.partition("/")[2]
        return Channel(name, unit, self.per_volt * factor, self.offset * factor)

    @property
    def stream_name(self) -> str:
        return self.stream or _STREAMS.get(self.column.unit, "auxiliary")


class Analog(Settings):
    kind: Literal["analog"] = "analog"
    rate_hz: float = Field(ge=1, le=MAX_RATE_HZ)
    channels: tuple[AnalogChannel, ...] = Field(min_length=1, max_length=256)
    ttl_clock: Terminal | None = None

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        names = [(channel.stream_name, channel.column.name) for channel in self.channels]
        for number, name in enumerate(names):
            if name in names[:number]:
                message = f"input.channels.{number} is named {name[1]!r}, like an earlier one. Set its name."
                raise SettingError(message, field=f"channels.{number}.name")
        return self


class _Clocked(Settings):
    clock: Terminal
    edge: Literal["rising", "falling"] = "falling"
    clock_hz: float | None = Field(None, gt=0, le=MAX_RATE_HZ)


class Framed(_Clocked):
    kind: Literal["framed"] = "framed"
    data: Line


class Register(Settings):
    """One converter's two lines. The rest is as in `BareLayout`, except that no `idle_bits` means a
    clock that never pauses."""

    data: Line
    sync: Line
    slot_bits: int | None = Field(None, ge=8, le=32)
    lead_bits: int = Field(0, ge=0, le=65536)
    idle_bits: int | None = Field(None, ge=0, le=1 << 24)
    msb_first: bool = True
    last_word_first: bool = False


class Bare(_Clocked):
    kind: Literal["bare"] = "bare"
    potential: Register
    chemical: Register | None = None

    @property
    def registers(self) -> dict[str, Register]:
        return {"potential": self.potential} | ({"chemical": self.chemical} if self.chemical else {})


class Output(Settings):
    """A DAC that follows a setting. `points` are (setting, volts) pairs, joined by straight lines."""

    channel: AnalogOut
    setting: str = Field(pattern=r"^[a-z][a-z0-9_]*\.[a-z][a-z0-9_]*$")
    points: tuple[tuple[float, float], ...] = Field(min_length=2, max_length=1000)
    min_v: float
    max_v: float
    safe_v: float

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if not self.min_v <= self.safe_v <= self.max_v or self.min_v == self.max_v:
            raise SettingError(
                f"safe_v of {self.channel} is {self.safe_v:g}, but must lie in a range from min_v "
                f"({self.min_v:g}) up to max_v ({self.max_v:g}).",
                field="safe_v",
            )
        values, volts = np.diff(self.points, axis=0).T
        if not (values > 0).all() or not ((volts > 0).all() or (volts < 0).all()):
            raise SettingError(
                f"points of {self.channel} must be [setting, volts] pairs in rising order of the setting, "
                "with volts that only rise or only fall.",
                field="points",
            )
        if self.span[0] >= self.span[1]:
            message = f"points of {self.channel} give no volts between its min_v and max_v. Extend them."
            raise SettingError(message, field="points")
        return self

    def volts(self, value: float) -> float:
        values, volts = np.transpose(self.points)
        return float(np.clip(np.interp(value, values, volts), self.min_v, self.max_v))

    def value(self, volts: float) -> float:
        values, levels = np.transpose(sorted(self.points, key=lambda point: point[1]))
        return float(f"{np.interp(volts, levels, values):.12g}")

    @property
    def span(self) -> tuple[float, float]:
        """The values of the setting that are both calibrated and within the limits."""
        ends = self.value(self.min_v), self.value(self.max_v)
        return min(ends), max(ends)


class ConverterClock(Settings):
    counter: Counter
    terminal: Terminal | None = None


class Ttl(Settings):
    line: Line
    label: Name
    edge: Literal["rising", "falling", "both"] = "rising"


class Stimulator(StimulusLimits):
    """Triggered by a `counter`, once for each pulse, or by a `line`, once. Its current is set by a DAC on
    `current_channel`, or on its own dial to `dial_ua`."""

    counter: Counter | None = None
    terminal: Terminal | None = None
    line: Line | None = None
    current_channel: AnalogOut | None = None
    ua_per_volt: float | None = Field(None, gt=0)
    dial_ua: float | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _is_wired(self) -> Self:
        for one, other in (("counter", "line"), ("current_channel", "dial_ua"), ("ua_per_volt", "dial_ua")):
            if (getattr(self, one) is None) == (getattr(self, other) is None):
                raise SettingError(f"stimulator needs either {one} or {other}. Give one of them.", field=one)
        if self.line is not None and self.max_pulses > 1:
            raise SettingError(
                f"stimulator.max_pulses is {self.max_pulses}, but a line cannot time a train. "
                "Set it to 1, or trigger from a counter.",
                field="max_pulses",
            )
        return self


class NidaqOptions(ChipOptions):
    chip: Chip | None = None
    input: Analog | Framed | Bare = Field(discriminator="kind")
    outputs: tuple[Output, ...] = Field((), max_length=64)
    converter_clock: ConverterClock | None = None
    stimulator: Stimulator | None = None
    ttl: tuple[Ttl, ...] = Field((), max_length=32)
    server: Annotated[str, _shaped(r"([\w.-]+|\[[0-9a-f:]+\]):\d{1,5}", "bench-pc:31763")] | None = None
    timeout_s: float = Field(1, ge=0.05, le=2)
    buffer_s: float = Field(5, ge=0.1, le=120)
    watchdog: Literal["auto", "required", "off"] = "auto"
    watchdog_s: float = Field(1, ge=0.2, le=60)

    @property
    def implant(self) -> Implant | None:
        return None if self.chip is None else self._implant_of(self.chip)

    @property
    def telemetry(self) -> Sequence[Telemetry]:
        return implant.telemetry if (implant := self.implant) else ()

    @property
    def lines(self) -> dict[str, str]:
        """The digital inputs, by their keys."""
        lines = {f"ttl.{number}.line": ttl.line for number, ttl in enumerate(self.ttl)}
        if isinstance(self.input, Framed):
            return {"input.data": self.input.data} | lines
        registers = self.input.registers if isinstance(self.input, Bare) else {}
        pairs = itertools.product(registers.items(), ("data", "sync"))
        return {f"input.{name}.{role}": getattr(register, role) for (name, register), role in pairs} | lines

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key, fault in itertools.chain(self._chip_faults(), self._output_faults(), self._wiring_faults()):
            raise SettingError(f"{key} {fault}", field=key)
        return self

    def _chip_faults(self) -> Iterator[tuple[str, str]]:
        chip, source, implant = self.chip, self.input, self.implant
        kind = _TELEMETRY[source.kind]
        if implant is None:
            if not isinstance(source, Analog):
                yield "chip", f"must be {_either(names_sending(kind))} for a {source.kind} input."
        elif not implant.sends(kind):
            kinds = _either(word for word, each in _TELEMETRY.items() if implant.sends(each))
            yield "input.kind", f'is "{source.kind}", which {chip} does not send. Use {kinds}.'
        elif isinstance(source, Analog) and [channel.column.unit for channel in source.channels] != ["V"]:
            yield "input.channels", f"must be one channel in volts for {chip}: the demodulator's output."
        elif isinstance(source, Bare):
            yield from self._register_faults(source, [stream.name for stream in implant.settings().streams()])
        if self.converter_clock and not (implant and implant.sends(BareTelemetry)):
            yield "converter_clock", f"is for {_either(names_sending(BareTelemetry))}. Leave it out."

    def _register_faults(self, source: Bare, streams: list[str]) -> Iterator[tuple[str, str]]:
        if "potential" not in streams or set(streams) - {"potential", "chemical"}:
            sent = ", ".join(streams)
            yield (
                "input.kind",
                f'is "bare", which is for potential and chemical, but {self.chip} sends {sent}.',
            )
        elif "chemical" in streams and source.chemical is None:
            yield "input.chemical", f"is needed for {self.chip}: the potentiostat's two lines."
        elif "chemical" not in streams and source.chemical is not None:
            yield "input.chemical", f"is given, but {self.chip} has no potentiostat. Leave it out."

    def _output_faults(self) -> Iterator[tuple[str, str]]:
        known = implant.analog_settings if (implant := self.implant) else None
        for number, output in enumerate(self.outputs):
            if known is not None and output.setting not in known:
                choices = f"Use one of {', '.join(known)}." if known else "Leave the output out."
                yield f"outputs.{number}.setting", f"is {output.setting!r}, which no DAC can set. {choices}"
            if any(
                hasattr(Settings, word) or word.startswith("model_") for word in output.setting.split(".")
            ):
                yield f"outputs.{number}.setting", f"is {output.setting!r}, a reserved name. Choose another."

    def _wiring_faults(self) -> Iterator[tuple[str, str]]:
        ports = [(key, line.lower().rpartition("/")[0]) for key, line in self.lines.items()]
        for key, port in ports:
            if port != ports[0][1]:
                yield key, f"is not on the port of {ports[0][0]}. All digital inputs must share one port."
        used = self.lines | {f"outputs.{number}.channel": o.channel for number, o in enumerate(self.outputs)}
        for group in ("converter_clock", "stimulator"):
            for key in ("counter", "terminal", "line", "current_channel"):
                if name := getattr(getattr(self, group), key, None):
                    used[f"{group}.{key}"] = name
        first: dict[str, str] = {}
        for key, name in used.items():
            if first.setdefault(name.lower(), key) != key:
                yield key, f"is {name!r}, which {first[name.lower()]} already uses. Choose another."


def _either(words: Iterable[str]) -> str:
    return " or ".join(f'"{word}"' for word in words)
