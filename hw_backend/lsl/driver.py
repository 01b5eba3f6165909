"""The `lsl` kind of rig: a stream on the network as a device."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from hw_backend.jitter_buffer import OVERFLOW
from hw_backend.lsl.markers import Markers, correction
from hw_backend.lsl.options import LslOptions
from hw_backend.timestamps import TimestampAligner
from hw_backend.vendor import Opening, library, require
from implantlab.device import Device, DeviceContext, DeviceError, Driver
from implantlab.formats.units import COUNTS, Unit, parse_unit
from implantlab.settings import Settings
from implantlab.signals import Channel, Event, SampleType, Stream

_ANSWER_S = 2.0
_MOST_VALUES = 1 << 20  # in one step
_SEARCH_S = 1.5
# liblsl asks in waves, at round times, and a search that ends just as a wave begins hangs for 5 s.
_OFF_BEAT_S = 0.04
_MOST_WAITING_MARKERS = 10_000


class LslDevice(Device[Settings]):
    def __init__(self, options: LslOptions, context: DeviceContext) -> None:
        opening = Opening(context)
        self._options, self._timeline = options, context.timeline
        self._lsl = lsl = library("pylsl", extra="lsl")
        self._markers = Markers(lsl, options.markers)
        # Without recovery a sender that has gone is an error, and its successor gets a segment of its own.
        self._inlet = lsl.StreamInlet(_find(lsl, options), options.buffer_s, recover=False, as_numpy=True)
        try:
            self._stream = _describe(lsl, self._inlet.info(_ANSWER_S), options)
            self._inlet.open_stream(_ANSWER_S)
        except (lsl.util.TimeoutError, lsl.util.LostError) as error:
            raise DeviceError(
                f"The LSL stream with {options} is announced, but takes no connection. "
                "Let TCP and UDP ports 16571 to 16604 through the sender's firewall."
            ) from error
        self._timeline.open(self._stream, start_s=opening.start_s, cause=context.cause)
        self._aligner = TimestampAligner(
            self._timeline, options.stream, jitter_s=options.jitter_ms / 1e3, patience_s=options.reconnect_s
        )
        self._waiting: list[Event] = []
        self._correction_s: float | None = None

    def advance(self, until_s: float) -> None:
        stream, inlet = self._stream, self._inlet
        try:
            waiting = inlet.samples_available()
            most = min(waiting + 64, _MOST_VALUES // len(stream.channels) + 1)
            counts, stamps_s = inlet.pull_chunk(max_samples=most)
            correction_s = correction(self._lsl, inlet) if self._options.markers else None
        except self._lsl.util.LostError as error:
            raise DeviceError(
                f"The LSL stream with {self._options} has gone. Start its sender again."
            ) from error
        if waiting >= int(self._options.buffer_s * stream.rate_hz) - 1:
            self._aligner.cause = OVERFLOW
        self._take_markers(until_s, correction_s)
        self._aligner.feed(counts.astype(stream.dtype), stamps_s, until_s)

    def _take_markers(self, now_s: float, correction_s: float | None) -> None:
        """The samples keep their sender's clock, which never jumps, and the markers are moved onto it."""
        for event in self._markers.changes(now_s):
            self._timeline.mark(event)
        markers, losses = self._markers.pull(now_s)
        for event in losses:
            self._timeline.mark(event)
        self._waiting += markers
        self._correction_s = correction_s
        if correction_s is not None or len(self._waiting) > _MOST_WAITING_MARKERS:
            self._place_markers(correction_s)

    def _place_markers(self, correction_s: float | None) -> None:
        for event in self._waiting:
            self._aligner.mark(replace(event, time_s=event.time_s - (correction_s or 0.0)))
        self._waiting.clear()

    def configure(self, settings: Settings) -> None:
        """The sender decides everything."""

    def close(self) -> None:
        self._waiting += self._markers.close()
        self._place_markers(self._correction_s)
        self._aligner.release()
        self._inlet = None


class LslDriver(Driver[Settings]):
    title = "Lab Streaming Layer"
    description = "A stream that another program puts on the network, with its markers."
    options_model = LslOptions
    options: LslOptions
    settings_model = Settings

    def streams(self, settings: Settings) -> tuple[Stream, ...]:
        return ()

    def check_installed(self) -> None:
        require("pylsl", extra="lsl")

    def open(self, settings: Settings, context: DeviceContext) -> LslDevice:
        return LslDevice(self.options, context)

    @staticmethod
    def discover(*, network: bool) -> Iterator[tuple[str, dict[str, Any]]]:
        if not network:
            require("pylsl", extra="lsl")
            yield "Streams are looked for only with --network.", {}
            return
        lsl = library("pylsl", extra="lsl")
        for info in sorted(lsl.resolve_streams(_SEARCH_S + _OFF_BEAT_S), key=lambda info: info.name()):
            about = f"{info.name()} ({info.type()}, on {info.hostname()})"
            if _is_signal(lsl, info):
                options = {"name": info.name()} | (
                    {"source_id": info.source_id()} if info.source_id() else {}
                )
                yield f"{about}: {info.channel_count()} channels at {info.nominal_srate():g} S/s", options
            else:
                yield f"{about}: markers, which an lsl rig takes under its markers option", {}


def _is_signal(lsl: Any, info: Any) -> bool:
    return bool(info.nominal_srate() > 0 and info.channel_count() and info.channel_format() != lsl.cf_string)


def _find(lsl: Any, options: LslOptions) -> Any:
    # Waiting for a second match costs the whole search, and keeps the wrong subject from being recorded.
    found = lsl.resolve_bypred(options.predicate, minimum=1024, timeout=options.search_s + _OFF_BEAT_S)
    signals = [info for info in found if _is_signal(lsl, info)]
    if len(signals) == 1:
        return signals[0]
    if signals:
        listed = "; ".join(
            sorted(f'"{i.name()}" on {i.hostname()}, source_id "{i.source_id()}"' for i in signals)
        )
        raise DeviceError(f"{len(signals)} LSL streams have {options}: {listed}. Add a key to pick one.")
    if found:
        raise DeviceError(
            f"The LSL stream with {options} has text or no steady rate. List it under another rig's markers."
        )
    raise DeviceError(
        f"No LSL stream has {options}. Start its sender, or correct lab.toml: "
        "implantlab doctor --network lists the streams in reach."
    )


def _describe(lsl: Any, info: Any, options: LslOptions) -> Stream:
    channels: dict[str, Channel] = {}
    node = info.desc().child("channels").child("channel")
    for number in range(info.channel_count()):
        name = node.child_value("label").strip()[:80] or f"ch{number}"
        while name in channels:
            name = f"{name}-{number}"
        unit, factor = parse_unit(options.unit or node.child_value("unit")) or Unit(COUNTS)
        channels[name] = Channel(name, unit, factor * options.per_count)
        node = node.next_sibling("channel")
    whole: dict[int, SampleType] = {lsl.cf_int8: "int16", lsl.cf_int16: "int16", lsl.cf_int32: "int32"}
    dtype = whole.get(info.channel_format(), "float32")
    return Stream(options.stream, float(info.nominal_srate()), tuple(channels.values()), dtype)
