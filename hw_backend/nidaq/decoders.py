"""From what the card sampled to streams. Nothing here touches the card."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hw_backend.jitter_buffer import OVERFLOW, JitterBuffer
from hw_backend.nidaq.options import Analog, Bare, Framed, NidaqOptions, Register
from implantlab.implants import AnalogTelemetry, BareTelemetry, FramedTelemetry
from implantlab.implants.bare import BareLayout, BareReceiver
from implantlab.implants.telemetry import Remedy
from implantlab.implants.words import BitArray, word_bits
from implantlab.settings import SettingError
from implantlab.signals import Floats, Stream

Port = NDArray[np.uint32]


def level(port: Port, line: str) -> BitArray:
    """One line of a port's samples, each line being at its own bit."""
    return (port >> int(line.lower().rpartition("line")[2]) & 1).astype(np.uint8)


def converter_clock_hz(options: NidaqOptions, settings: Any) -> float:
    return BareTelemetry.among(options.telemetry).clock_hz(settings)


def nominal_rate_hz(options: NidaqOptions, settings: Any) -> float:
    """How often the card is to sample: the analog rate, or the implant's bit clock."""
    source = options.input
    if isinstance(source, Analog):
        return source.rate_hz
    if source.clock_hz is not None:
        return source.clock_hz
    if isinstance(source, Bare):
        return converter_clock_hz(options, settings)
    return FramedTelemetry.among(options.telemetry).clock_hz(settings)


def streams_of(options: NidaqOptions, settings: Any, speed: float = 1.0) -> tuple[Stream, ...]:
    """`speed` is the rate that the card gives over the one asked for."""
    source = options.input
    if not isinstance(source, Analog):
        return tuple(replace(stream, rate_hz=stream.rate_hz * speed) for stream in settings.streams())
    rate_hz = source.rate_hz * speed
    if options.chip:
        return (AnalogTelemetry.among(options.telemetry).stream(settings, rate_hz),)
    streams = []
    for name in dict.fromkeys(channel.stream_name for channel in source.channels):
        members = [channel for channel in source.channels if channel.stream_name == name]
        range_v = members[0].range_v
        limits = (-range_v, range_v) if all(member.range_v == range_v for member in members) else None
        streams.append(Stream(name, rate_hz, tuple(member.column for member in members), "float32", limits))
    return tuple(streams)


def check_input(options: NidaqOptions, settings: Any) -> None:
    """Raise `SettingError` for settings whose output this wiring cannot take in."""
    source, rate_hz = options.input, nominal_rate_hz(options, settings)
    if isinstance(source, Bare):
        for stream in settings.streams():
            bare_layout(options, source.registers[stream.name], settings, stream)
    elif isinstance(source, Framed):
        framed = FramedTelemetry.among(options.telemetry)
        if (needed := framed.needed_bps(settings)) > rate_hz:
            raise _too_fast(framed.slowing(settings.streams()[0].name), needed, rate_hz)
    elif options.chip:
        AnalogTelemetry.among(options.telemetry).check(settings, rate_hz)


def bare_layout(options: NidaqOptions, register: Register, settings: Any, stream: Stream) -> BareLayout:
    """`stream` is at its nominal rate."""
    bare, clock_hz = BareTelemetry.among(options.telemetry), nominal_rate_hz(options, settings)
    words, keep = bare.chain(settings, stream)
    layout = BareLayout(**register.model_dump(exclude={"data", "sync", "idle_bits"}), words=words, keep=keep)
    bits = word_bits(stream)
    if register.slot_bits is not None and bits > register.slot_bits:
        raise SettingError(
            f"{stream.name}.bits is {bits}, but this rig's register holds {register.slot_bits}. Use fewer.",
            field=f"{stream.name}.bits",
            value=bits,
            limit=register.slot_bits,
        )
    length = layout.frame_bits(bits)
    if (needed := (length + (register.idle_bits or 0)) * stream.rate_hz) > clock_hz:
        raise _too_fast(bare.slowing(stream.name), needed, clock_hz)
    idle = round(clock_hz / stream.rate_hz) - length if register.idle_bits is None else register.idle_bits
    return layout.model_copy(update={"idle_bits": idle})


def _too_fast(remedy: Remedy, needed_bps: float, clock_hz: float) -> SettingError:
    return SettingError(
        f"These settings send {needed_bps / 1e3:.4g} kb/s, and this rig's data line carries "
        f"{clock_hz / 1e3:g} kb/s. {remedy.advice}.",
        field=remedy.field,
        value=round(needed_bps),
        limit=clock_hz,
    )


class Decoder(ABC):
    """Writes to a jitter buffer's staged timeline. `volts` is `(channels, n)`, and `port` is `(n,)`."""

    def __init__(self, buffer: JitterBuffer, options: NidaqOptions, settings: Any, speed: float) -> None:
        self._buffer, self._staged = buffer, buffer.staged
        self._options, self._settings, self._speed = options, settings, speed
        self._main = self._staged.segments[0].stream.name
        self._listen()

    @abstractmethod
    def _listen(self) -> None:
        """Set the receivers up afresh."""

    @abstractmethod
    def feed(self, volts: Floats, port: Port) -> None: ...

    def present_s(self, estimate_s: float) -> float:
        """The staged time of what will be fed next. `estimate_s` is the lab's clock at that moment."""
        return self._staged.next_time_s(self._main)

    def tune(self, settings: Any) -> None:
        """Take settings that leave the streams' forms alone."""
        self._settings = settings

    def overflowed(self, resumed_s: float) -> None:
        self._buffer.declare_lost(resumed_s, OVERFLOW)
        self._listen()


class _Volts(Decoder):
    def _listen(self) -> None:
        assert isinstance(self._options.input, Analog)
        self._rows: dict[str, list[int]] = {}
        for row, channel in enumerate(self._options.input.channels):
            self._rows.setdefault(channel.stream_name, []).append(row)

    def feed(self, volts: Floats, port: Port) -> None:
        for name, rows in self._rows.items():
            self._staged.write(name, volts[rows].T.astype(np.float32))


class _Demodulated(Decoder):
    def _listen(self) -> None:
        source = self._options.input
        assert isinstance(source, Analog)
        self._column = source.channels[0].column
        rate_hz = source.rate_hz * self._speed
        self._receiver = AnalogTelemetry.among(self._options.telemetry).receiver(
            self._staged, self._settings, rate_hz
        )

    def feed(self, volts: Floats, port: Port) -> None:
        self._receiver.feed(volts[0] * self._column.scale + self._column.offset)

    def tune(self, settings: Any) -> None:
        super().tune(settings)
        self._receiver.tune(settings)


class _BareWords(Decoder):
    def _listen(self) -> None:
        source = self._options.input
        assert isinstance(source, Bare)
        self._receivers = []
        for stream in self._settings.streams():
            register = source.registers[stream.name]
            layout = bare_layout(self._options, register, self._settings, stream)
            self._receivers.append((register, BareReceiver(self._staged, stream.name, layout)))

    def feed(self, volts: Floats, port: Port) -> None:
        for register, receiver in self._receivers:
            receiver.feed(level(port, register.data), level(port, register.sync))


class _Frames(Decoder):
    def _listen(self) -> None:
        self._framed = FramedTelemetry.among(self._options.telemetry)
        self._receiver = self._framed.receiver(self._staged, self._settings)

    def feed(self, volts: Floats, port: Port) -> None:
        assert isinstance(self._options.input, Framed)
        self._receiver.feed(level(port, self._options.input.data))

    def present_s(self, estimate_s: float) -> float:
        # The lab's clock is set by the promptest frames, so it lags by the time that one takes to send.
        layout = self._framed.layouts(self._settings)[0]
        sending_s = layout.frame_bits(layout.samples) / nominal_rate_hz(self._options, self._settings)
        return self._buffer.staged_time_s(estimate_s + sending_s)

    def overflowed(self, resumed_s: float) -> None:
        self._buffer.note_loss(OVERFLOW)


def decoder_for(buffer: JitterBuffer, options: NidaqOptions, settings: Any, speed: float) -> Decoder:
    kinds: dict[str, type[Decoder]] = {"analog": _Demodulated, "bare": _BareWords, "framed": _Frames}
    kind = kinds[options.input.kind] if options.chip else _Volts
    return kind(buffer, options, settings, speed)
