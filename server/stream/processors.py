"""A stream's frames turned into filtered ones, or into spikes. `docs/stream.md` describes both."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any

import numpy as np

from implantlab import wire
from implantlab.analysis import AnalysisError, Conditioner, Conditioning, SpikeDetector, Spikes, Trace
from implantlab.analysis.conditioning import filters, load_filters
from implantlab.analysis.kinds.spikes import BEFORE_S
from implantlab.analysis.stimuli import is_stimulus
from implantlab.analysis.traces import runs_of
from implantlab.signals import Block, Channel, Counts, Event, Gap, Segment, Stream
from server.stream.columns import Columns

_VALUES_AT_ONCE = 1 << 18
_CLIPPED_SPANS = 4
"""The most of a channel in one message. More are joined into one."""
_WAVEFORMS_PER_S = 10
_WAVEFORM_STEPS = 127
_KEPT_STIMULI = 64
"""For a detector that begins while a train is running."""

Admit = Callable[[float], None]
"""Takes a load in values a second, and raises `AnalysisError` if there is no room for it."""


@dataclass(frozen=True)
class Recipe:
    """What is done to which channels of which stream. Viewers with equal recipes share the work."""

    stream: str
    options: Conditioning | Spikes
    channels: frozenset[str] = frozenset()


@dataclass
class _Run:
    """Frames of the stream that follow one another, each with its place in the output."""

    segment: Segment
    start: int
    stop: int
    frames: list[tuple[wire.Frame, Counts, list[bytes]]] = field(default_factory=list)


class Processor(ABC):
    """Takes all that a viewer would get, and gives what a `Channel` takes. One thread at a time calls it."""

    batch_s: float
    """How long frames are gathered, since a small block costs nearly as much as a large one."""
    streams: tuple[str, ...] | None = None
    """Those that it passes on, if not all."""
    _weight: float
    _undone: str

    def __init__(self, recipe: Recipe, admit: Admit) -> None:
        self._name, self._admit = recipe.stream, admit
        self._columns = Columns(recipe.channels)
        self._acquisition: str | None = None
        self._segments: dict[int, Segment] = {}
        self._form: Stream | None = None

    def prepare(self) -> None:  # noqa: B027
        """Slow first steps, taken in a thread apart so that other views do not wait for them."""

    def process(self, frames: Iterable[bytes]) -> list[bytes]:
        """Each sample of the stream is either processed, or in a gap whose cause says why it was not."""
        places: list[list[bytes]] = []
        runs: list[_Run] = []
        for data in map(self._columns.narrow, frames):
            frame, place = wire.decode_header(data), list[bytes]()
            places.append(place)
            if frame.kind == wire.Kind.MESSAGE:
                message = wire.decode_message(data)
                if message["type"] == "description":  # What came before it is on another clock.
                    self._finish(runs)
                place += self._message(message, data)
            elif (segment := self._segments.get(frame.segment)) is None:
                place.append(data)
            else:
                run = runs[-1] if runs else None
                if (
                    run is None
                    or (run.segment.number, run.stop) != (frame.segment, frame.start)
                    or (run.stop - run.start) * frame.channels > _VALUES_AT_ONCE
                ):
                    runs.append(run := _Run(segment, frame.start, frame.start))
                run.frames.append((frame, wire.decode_counts(frame, data), place))
                run.stop += frame.rows
        self._finish(runs)
        return [data for place in places for data in place]

    def _message(self, message: dict[str, Any], data: bytes) -> list[bytes]:
        if message["type"] == "description":
            self._segments.clear()
            self._restart()
            begun = [] if message["acquisition"] == self._acquisition else [message["acquisition"]]
            self._acquisition = message["acquisition"]
            messages = [
                *({"type": "acquisition", "id": name} for name in begun),
                *map(self._segment, message["segments"]),
                {"type": "state", "state": message["state"], "problem": message["problem"]},
            ]
            return [wire.encode_message(0, each) for each in messages]
        if message["type"] == "segment":
            return [wire.encode_message(0, self._segment(message))]
        if message["type"] == "event":
            self._note(Event(**{key: value for key, value in message.items() if key != "type"}))
        return [data]

    def _segment(self, message: dict[str, Any]) -> dict[str, Any]:
        if message["stream"]["name"] != self._name:
            return message
        segment = self._segments[message["number"]] = wire.read_segment(message)
        return wire.segment_message(replace(segment, stream=self._described(segment.stream)))

    def _finish(self, runs: list[_Run]) -> None:
        for run in runs:
            stream = run.segment.stream
            try:
                self._admit(self._weight * stream.rate_hz * len(stream.channels))
                if stream != self._form:
                    self._begin()
                    self._form = stream
                self._take(Block(run.segment, run.start, np.concatenate([f[1] for f in run.frames])), run)
            except AnalysisError as error:
                self._form = None
                gap = Gap(run.segment, run.start, run.stop - run.start, f"{self._undone}: {error}")
                last, _, place = run.frames[-1]
                place.append(wire.encode_message(last.number, wire.gap_message(gap)))
        runs.clear()

    def _restart(self) -> None:
        self._form = None

    def _described(self, stream: Stream) -> Stream:
        return stream

    def _note(self, event: Event) -> None:  # noqa: B027
        """Take an event. Those of a batch all come before its samples."""

    @abstractmethod
    def _begin(self) -> None:
        """Start afresh, for other channels or another rate."""

    @abstractmethod
    def _take(self, block: Block, run: _Run) -> None:
        """Put what comes of the run's samples in its frames' places."""


class Filtering(Processor):
    """Each frame keeps its number and its indices, so that envelopes and resuming work as ever."""

    batch_s = 0.04
    _weight = 1
    _undone = "not filtered"

    def __init__(self, recipe: Recipe, options: Conditioning, admit: Admit) -> None:
        super().__init__(recipe, admit)
        self._options = options

    def prepare(self) -> None:
        if filters(self._options):
            load_filters()

    def _described(self, stream: Stream) -> Stream:
        channels = tuple(Channel(each.name, each.unit, 1.0) for each in stream.channels)
        return Stream(stream.name, stream.rate_hz, channels, "float32")

    def _begin(self) -> None:
        self._conditioner = Conditioner(self._options)

    def _take(self, block: Block, run: _Run) -> None:
        values = np.full(block.counts.shape, np.nan, np.float32)
        spans = []
        for trace in self._conditioner.feed(block):
            values[trace.start - block.start : trace.stop - block.start] = trace.values
            spans += _clipped_spans(trace)
        if spans:
            # Under a number of its own, it would make a viewer that resumes after it skip a frame.
            first, _, place = run.frames[0]
            message = {"type": "clipped", "stream": self._name, "spans": spans}
            place.append(wire.encode_message(first.number - 1, message))
        for frame, _, place in run.frames:
            rows = values[frame.start - block.start :][: frame.rows]
            place.append(wire.encode_rows(frame.number, frame.segment, frame.start, 0, rows))


def _clipped_spans(trace: Trace) -> list[tuple[str, int, int]]:
    """A filtered value no longer shows that the converter was at its limit."""
    spans = []
    if trace.clipped is not None:
        for column in np.flatnonzero(trace.clipped.any(axis=0)).tolist():
            runs, name = runs_of(trace.clipped[:, column]), trace.stream.channels[column].name
            runs = runs if len(runs) <= _CLIPPED_SPANS else [(runs[0][0], runs[-1][1])]
            spans += [(name, trace.start + first, stop - first) for first, stop in runs]
    return spans


class SpikeCutting(Processor):
    """Sends every spike's index, and a few of the waveforms, in place of the samples."""

    batch_s = 0.1
    _weight = 3
    _undone = "not searched"

    def __init__(self, recipe: Recipe, options: Spikes, admit: Admit) -> None:
        super().__init__(recipe, admit)
        self._options, self.streams = options, (recipe.stream,)
        self._stimuli: list[Event] = []

    def _restart(self) -> None:
        super()._restart()
        self._stimuli = []

    def _note(self, event: Event) -> None:
        if is_stimulus(event):
            self._stimuli = [*self._stimuli[1 - _KEPT_STIMULI :], event]
            if self._form is not None:
                self._detector.note(event)

    def _begin(self) -> None:
        self._detector = SpikeDetector(self._options, waveforms=True)
        self._shown: dict[str, int] = {}
        for event in self._stimuli:
            self._detector.note(event)

    def _take(self, block: Block, run: _Run) -> None:
        def name_of(spike: Event) -> str:
            return str(spike.data["channel"])

        found = sorted(self._detector.feed(block), key=name_of)
        spikes = {name: list(group) for name, group in groupby(found, name_of)}
        noise = self._detector.noise
        channels = [
            {
                "name": channel.name,
                "noise": None if noise is None else float(f"{noise[column]:.3g}"),
                "indices": [block.segment.index_at(each.time_s) for each in spikes.get(channel.name, ())],
                "waveforms": self._waveforms(channel.name, spikes.get(channel.name, ())),
            }
            for column, channel in enumerate(block.stream.channels)
        ]
        message = {
            "type": "spikes",
            "segment": block.segment.number,
            "start": block.start,
            "length": len(block.counts),
            "peak": round(BEFORE_S * block.stream.rate_hz),
            "channels": channels,
        }
        last, _, place = run.frames[-1]
        place.append(wire.encode_message(last.number, message))

    def _waveforms(self, channel: str, spikes: Sequence[Event]) -> list[dict[str, Any]]:
        """That of the first spike in each slot of time, so that a low threshold does not fill the line."""
        waveforms = []
        for spike in spikes:
            if (slot := math.floor(spike.time_s * _WAVEFORMS_PER_S)) != self._shown.get(channel):
                self._shown[channel] = slot
                values = np.array(spike.data["waveform"])
                scale = float(f"{np.abs(values).max() / _WAVEFORM_STEPS:.3g}")
                waveforms.append({"scale": scale, "counts": np.rint(values / scale).astype(int).tolist()})
        return waveforms


def processor(recipe: Recipe, admit: Admit) -> Processor:
    if isinstance(recipe.options, Spikes):
        return SpikeCutting(recipe, recipe.options, admit)
    return Filtering(recipe, recipe.options, admit)
