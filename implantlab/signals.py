"""What a rig produces: blocks of samples, gaps and events, all on one clock.

The sample index is the truth and time is derived from it. Indices only rise, across segments too.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Counts: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
SampleType: TypeAlias = Literal["int16", "int32", "float32"]

CLOCK_ADJUSTED = "clock adjusted"
"""The cause of a segment that goes on from the last with no break, at a slightly corrected rate."""

# A time this close to a sample, in samples, is on it. Rounding stays below this for a year at 30 kS/s.
_ON_SAMPLE = 1e-3


@dataclass(frozen=True, slots=True)
class Channel:
    """One column of a stream. Its value in `unit` is `count * scale + offset`.

    `unit` is an SI unit without a prefix ("V", "A", "W", "m", "Hz"), "1" for a ratio,
    or "counts" where nothing calibrates the signal.
    """

    name: str
    unit: str
    scale: float
    offset: float = 0.0


@dataclass(frozen=True, slots=True)
class Stream:
    """Channels sampled together. `limits` are the counts at which the converter clips, if it does."""

    name: str
    rate_hz: float
    channels: tuple[Channel, ...]
    dtype: SampleType = "int16"
    limits: tuple[float, float] | None = None

    def to_values(self, counts: Counts) -> Floats:
        """Scale `(..., channels)` counts to float64 in each channel's unit."""
        scale = np.array([channel.scale for channel in self.channels], dtype=np.float64)
        offset = np.array([channel.offset for channel in self.channels], dtype=np.float64)
        return np.asarray(counts * scale + offset, dtype=np.float64)


@dataclass(frozen=True, slots=True)
class Segment:
    """A stretch of a stream with one rate, scale and set of channels.

    Sample `start` falls at `start_s`. `number` is unique among all the streams of one acquisition,
    and `cause` says why the segment began: "start", "settings", "reconnected" and so on.
    """

    number: int
    stream: Stream
    start: int = 0
    start_s: float = 0.0
    cause: str = "start"

    def time_of(self, index: int) -> float:
        """The time of a sample, in seconds."""
        return self.start_s + (index - self.start) / self.stream.rate_hz

    def index_at(self, time_s: float) -> int:
        """The index of the first sample at or after a time, were the segment endless both ways."""
        return self.start + math.ceil((time_s - self.start_s) * self.stream.rate_hz - _ON_SAMPLE)


@dataclass(frozen=True, slots=True, eq=False)
class Block:
    """Consecutive samples: `counts` is `(samples, channels)` of the stream's dtype.

    `missing_before` is for readers that see only blocks, such as the client's `stream()`:
    the number of samples lost since the block before.
    """

    segment: Segment
    start: int
    counts: Counts
    missing_before: int = 0

    @property
    def stream(self) -> Stream:
        return self.segment.stream

    @property
    def stop(self) -> int:
        """One past the last index."""
        return self.start + len(self.counts)

    @property
    def values(self) -> Floats:
        """`(samples, channels)` float64 in each channel's unit, referred to the electrode."""
        return self.stream.to_values(self.counts)

    @property
    def times_s(self) -> Floats:
        """`(samples,)` float64 seconds."""
        steps = np.arange(len(self.counts), dtype=np.float64)
        return self.segment.time_of(self.start) + steps / self.stream.rate_hz


@dataclass(frozen=True, slots=True)
class Gap:
    """Samples that were due and never came."""

    segment: Segment
    start: int
    length: int
    cause: str

    @property
    def stream(self) -> Stream:
        return self.segment.stream

    @property
    def stop(self) -> int:
        """One past the last missing index."""
        return self.start + self.length


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened at a time.

    `kind` is "marker" (a person's or a protocol's), "action", "settings", "rule" (a firing),
    "truth" (a simulator's ground truth), "detection" or "device". `data` holds JSON values only.
    """

    time_s: float
    label: str
    kind: str = "marker"
    duration_s: float = 0.0
    data: dict[str, Any] = field(default_factory=dict)


Item: TypeAlias = Block | Gap | Event


def clip(item: Item, start_s: float, stop_s: float | None) -> Item | None:
    """The part of an item from `start_s` up to, not including, `stop_s`; None if there is none."""
    if isinstance(item, Event):
        return item if start_s <= item.time_s and (stop_s is None or item.time_s < stop_s) else None
    start = max(item.start, item.segment.index_at(start_s))
    stop = item.stop if stop_s is None else min(item.stop, item.segment.index_at(stop_s))
    if stop <= start:
        return None
    if (start, stop) == (item.start, item.stop):
        return item
    if isinstance(item, Gap):
        return replace(item, start=start, length=stop - start)
    return replace(item, start=start, counts=item.counts[start - item.start : stop - item.start])
