"""What every analysis reads: stretches of samples in real units, which end wherever samples are missing."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from implantlab.signals import Block, Channel, Floats, Item, Segment, Stream

MAX_WINDOW_VALUES = 8_000_000


class AnalysisError(ValueError):
    """The signal does not allow what was asked. The message says what to change."""


@dataclass(frozen=True, slots=True, eq=False)
class Trace:
    """Consecutive samples: `values` is `(samples, channels)` float64 in each channel's unit.

    A channel that is switched off for a while is NaN. A channel's `scale` is still that of its counts.
    `clipped` has the shape of `values`, and is true where the converter was at a limit. None means nowhere.
    """

    segment: Segment
    start: int
    values: Floats
    clipped: NDArray[np.bool_] | None = None

    @property
    def stream(self) -> Stream:
        return self.segment.stream

    @property
    def stop(self) -> int:
        return self.start + len(self.values)

    @property
    def times_s(self) -> Floats:
        """`(samples,)` seconds. A sample's time does not depend on the trace that it is in."""
        steps = np.arange(self.start, self.stop) - self.segment.start
        return self.segment.start_s + steps / self.stream.rate_hz

    def part(self, first: int, stop: int) -> "Trace":
        """The rows from `first` up to `stop`."""
        clipped = None if self.clipped is None else self.clipped[first:stop]
        return Trace(self.segment, self.start + first, self.values[first:stop], clipped)


Piece: TypeAlias = Item | Trace
"""Anything that a stream, a recording or a `Conditioner` gives. Gaps show in the indices."""


def from_array(
    values: ArrayLike, rate_hz: float, *, unit: str = "V", names: Sequence[str] | None = None
) -> list[Trace]:
    """`(samples,)` or `(samples, channels)` values as traces from time 0. Rows with a NaN are gaps."""
    array = np.asarray(values, dtype=np.float64)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not (math.isfinite(rate_hz) and rate_hz > 0):
        raise AnalysisError(
            f"Give (samples,) or (samples, channels) values and a positive rate, not {array.shape} "
            f"at {rate_hz} Hz."
        )
    names = [f"ch{column}" for column in range(array.shape[1])] if names is None else names
    if len(names) != array.shape[1]:
        raise AnalysisError(f"{len(names)} names were given for {array.shape[1]} channels. Name each once.")
    stream = Stream("signal", rate_hz, tuple(Channel(name, unit, 0.0) for name in names), "float32")
    return list(finite_parts(Trace(Segment(0, stream), 0, array)))


def traces_of(piece: Piece) -> Iterator[Trace]:
    if isinstance(piece, Trace) and len(piece.values):
        yield piece
    elif isinstance(piece, Block) and len(piece.counts):
        trace = Trace(piece.segment, piece.start, piece.values, _clipped(piece))
        yield from finite_parts(trace) if piece.counts.dtype.kind == "f" else [trace]


def limits_of(stream: Stream) -> tuple[float, float] | None:
    """In counts. A file seldom states its converter's range, but the ends of its words are limits too."""
    if stream.limits is not None or stream.dtype == "float32":
        return stream.limits
    return -np.iinfo(stream.dtype).max, np.iinfo(stream.dtype).max


def _clipped(block: Block) -> NDArray[np.bool_] | None:
    counts, limits = block.counts, limits_of(block.stream)
    if limits is None or (limits[0] < counts.min() and counts.max() < limits[1]):
        return None
    return np.asarray((counts <= limits[0]) | (counts >= limits[1]))


def joined(traces: Sequence[Trace]) -> Trace:
    """Traces that follow on from each other, as one."""
    clipped = None
    if any(trace.clipped is not None for trace in traces):
        masks = [np.zeros(t.values.shape, dtype=bool) if t.clipped is None else t.clipped for t in traces]
        clipped = np.concatenate(masks)
    return Trace(traces[0].segment, traces[0].start, np.concatenate([t.values for t in traces]), clipped)


def finite_parts(trace: Trace) -> Iterator[Trace]:
    for first, stop in runs_of(np.asarray(np.isfinite(trace.values).all(axis=1))):
        yield trace.part(first, stop)


def runs_of(mask: NDArray[Any]) -> list[tuple[int, int]]:
    """The start and stop of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def column_of(channels: Sequence[Channel], wanted: int | str, stream: str) -> int:
    """The position of a channel that is given by name or by position."""
    names = [channel.name for channel in channels]
    if isinstance(wanted, str) and wanted in names:
        return names.index(wanted)
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        return wanted
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    raise AnalysisError(
        f"Stream {stream!r} has no channel {wanted!r}. Give a position from 0 to {len(names) - 1}, "
        f"or one of {listed}."
    )


def check_window(window_s: float, rate_hz: float, channels: int) -> None:
    """The lab's bound on the memory of one analysis. A script's own analyses are not held to it."""
    if (values := window_s * rate_hz * channels) > MAX_WINDOW_VALUES:
        raise AnalysisError(
            f"A window of {window_s:g} s holds {values:,.0f} values, and the limit is {MAX_WINDOW_VALUES:,}. "
            "Choose fewer channels, or a shorter window."
        )


class Continuity:
    """Tells when samples do not follow on from the last ones."""

    def __init__(self) -> None:
        self._next: tuple[Segment, int] | None = None

    def broken_by(self, trace: Trace) -> bool:
        broken = self._next != (trace.segment, trace.start)
        self._next = (trace.segment, trace.stop)
        return broken


@dataclass(frozen=True, slots=True)
class Frames:
    """`values` is `(frames, channels, samples)`. The first frame begins at index `start`.

    `clipped` is `(frames, channels)`: the share of their samples that are. None means none.
    """

    segment: Segment
    start: int
    hop: int
    values: Floats
    clipped: Floats | None = None

    @property
    def starts_s(self) -> Floats:
        steps = self.start - self.segment.start + self.hop * np.arange(len(self.values))
        return self.segment.start_s + steps / self.segment.stream.rate_hz

    @property
    def length_s(self) -> float:
        return float(self.values.shape[2] / self.segment.stream.rate_hz)

    def as_trace(self, values: Floats, channels: tuple[Channel, ...] | None = None) -> Trace:
        """`(frames, channels)` figures as a slower stream, each at the middle of its frame."""
        stream = self.segment.stream
        # Anchored on the first frame's phase, so that one stretch's traces share a segment.
        count, phase = divmod(self.start - self.segment.start, self.hop)
        middle_s = self.segment.start_s + (phase + (self.values.shape[2] - 1) / 2) / stream.rate_hz
        slower = replace(stream, rate_hz=stream.rate_hz / self.hop, channels=channels or stream.channels)
        return Trace(Segment(self.segment.number, slower, 0, middle_s, self.segment.cause), count, values)


class Framer:
    """Cuts each unbroken stretch into frames, counted from its first sample. No frame spans a gap."""

    _BATCH_VALUES = 1 << 17
    """Few enough to stay in the processor's cache."""

    def __init__(self, length_s: float, hop_s: float, *, least: int = 1) -> None:
        self._length_s, self._hop_s, self._least = length_s, hop_s, least
        self._continuity = Continuity()
        self._held: list[Trace] = []
        self._start = 0

    def feed(self, piece: Piece) -> Iterator[Frames]:
        for trace in traces_of(piece):
            if self._continuity.broken_by(trace):
                self._held, self._start = [], trace.start
            rate_hz = trace.stream.rate_hz
            length = max(self._least, round(self._length_s * rate_hz))
            hop = max(1, round(self._hop_s * rate_hz))
            if trace.stop > self._start:
                self._held.append(trace.part(max(0, self._start - trace.start), len(trace.values)))
            if trace.stop - self._start < length:
                continue
            held = joined(self._held)
            # With time as the last axis, the copies below are of whole runs of memory.
            rows = np.ascontiguousarray(held.values.T)
            frames = np.lib.stride_tricks.sliding_window_view(rows, length, axis=1)[:, ::hop].swapaxes(0, 1)
            start, self._start = self._start, self._start + len(frames) * hop
            rest = held.part(len(frames) * hop, len(held.values))
            self._held = [joined([rest])] if len(rest.values) else []
            shares = None
            if held.clipped is not None:
                sums = np.vstack((np.zeros_like(held.clipped[0]), held.clipped)).cumsum(
                    axis=0, dtype=np.int32
                )
                shares = (sums[length::hop] - sums[:-length:hop]) / length
            batch = max(1, self._BATCH_VALUES // frames[0].size)
            for first in range(0, len(frames), batch):
                # Contiguous, so that sums round the same way however the samples arrived.
                some = np.ascontiguousarray(frames[first : first + batch])
                clipped = None if shares is None else shares[first : first + batch]
                yield Frames(trace.segment, start + first * hop, hop, some, clipped)


class Smoother:
    """The mean of each `step_s` of signal, as a slower stream."""

    def __init__(self, step_s: float) -> None:
        self._step_s, self._continuity = step_s, Continuity()
        self._held: list[Trace] = []

    def feed(self, piece: Piece) -> list[Trace]:
        """A mean is clipped if any of its samples is."""
        means = []
        for trace in traces_of(piece):
            self._held = [trace] if self._continuity.broken_by(trace) else [*self._held, trace]
            length = max(1, round(self._step_s * trace.stream.rate_hz))
            if not (count := (trace.stop - self._held[0].start) // length):
                continue
            held = joined(self._held)
            self._held = [held.part(count * length, len(held.values))]
            whole, shape = held.part(0, count * length), (count, length, -1)
            # Contiguous, so that sums round the same way however the samples arrived.
            values = np.ascontiguousarray(whole.values.reshape(shape).transpose(0, 2, 1))
            mean = Frames(trace.segment, held.start, length, values).as_trace(values.mean(axis=2))
            clipped = None if whole.clipped is None else np.asarray(whole.clipped.reshape(shape).any(axis=1))
            means.append(replace(mean, clipped=clipped))
        return means


def same_channels(known: tuple[Channel, ...] | None, segment: Segment) -> tuple[Channel, ...]:
    """The segment's channels, provided that they are the known ones."""
    channels = segment.stream.channels
    if known is not None and [(c.name, c.unit) for c in known] != [(c.name, c.unit) for c in channels]:
        raise AnalysisError(
            f"The channels change at {segment.start_s:g} s. Analyse one stream, through a Conditioner."
        )
    return channels
