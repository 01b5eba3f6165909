"""Some channels of one stream over a span of time: what reading, plotting and exporting start from."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from implantlab.recording.samples import SegmentSamples
from implantlab.signals import Block, Channel, Floats, Gap, Segment, Stream

CHANNEL_OFF = "channel off"
LISTING_CHECKS_BYTES = 64 << 20
"""A list of gaps looks for damage in a span of up to this size, which takes a few hundredths of a second."""


@dataclass(frozen=True, slots=True)
class Part:
    """The indices `start` up to `stop` of one segment.

    The chosen channels at `positions` are its `columns`, which `stream` describes; it lacks the others.
    `rows` are the rows of its selection that it fills.
    """

    store: SegmentSamples
    start: int
    stop: int
    positions: list[int]
    columns: list[int]
    stream: Stream
    rows: range = range(0)

    @property
    def start_s(self) -> float:
        return self.store.segment.time_of(self.start)

    @property
    def stop_s(self) -> float:
        return self.store.segment.time_of(self.stop)

    def items(self) -> Iterator[Block | Gap]:
        segment = self.store.segment
        if self.stream == segment.stream:
            yield from self.store.items(self.start, self.stop)
        elif not self.columns:
            yield Gap(segment, self.start, self.stop - self.start, CHANNEL_OFF)
        else:
            segment = replace(segment, stream=self.stream)
            yield from self.store.items_of(self.start, self.stop, segment, self.columns)

    def fill(self, out: Floats, start: int) -> None:
        """Put the values from index `start` on into `(samples, chosen channels)`, NaN where missing."""
        if not self.columns:
            out[:] = np.nan
            return
        step = max(1, (1 << 21) // len(self.store.segment.stream.channels))
        scale = np.array([channel.scale for channel in self.stream.channels], dtype=np.float64)
        offset = np.array([channel.offset for channel in self.stream.channels], dtype=np.float64)
        every_column = self.columns == list(range(len(self.store.segment.stream.channels)))
        columns = slice(None) if every_column else self.columns
        for first in range(0, len(out), step):
            piece = out[first : first + step]
            where, counts = self.store.stored_between(start + first, start + first + len(piece), columns)
            if counts.shape == piece.shape:
                np.multiply(counts, scale, out=piece)
                if offset.any():
                    piece += offset
            else:
                piece[:] = np.nan
                piece[np.arange(len(piece))[where, np.newaxis], self.positions] = counts * scale + offset


class Selection:
    """Some channels of one stream over a span, both as recorded and on evenly spaced rows.

    `parts` are the samples as recorded. They are in time order and none is empty; `stream` describes the
    stream where there are none. `read` gives them as most tools want them, at one rate from end to end
    and with row 0 at session time `start_s`. That rate is the highest among the parts, so nothing aliases.
    Parts at that rate keep their values and move to the nearest row; slower ones are interpolated linearly.
    """

    def __init__(
        self,
        stream: Stream,
        channels: tuple[Channel, ...],
        parts: Sequence[Part],
        *,
        start_s: float | None = None,
    ) -> None:
        self.stream = stream
        self.name = stream.name
        self.channels = channels
        self.rate_hz = max((part.stream.rate_hz for part in parts), default=stream.rate_hz)
        self.start_s = start_s if start_s is not None else parts[0].start_s if parts else 0.0
        self.parts: list[Part] = []
        self.n_samples = 0
        for part in parts:
            start = max(self.n_samples, self.row_at(part.start_s))
            self.n_samples = start + self._rows_for(part, part.stop - part.start)
            self.parts.append(replace(part, rows=range(start, self.n_samples)))

    def row_at(self, time_s: float) -> int:
        """The row nearest to a session time."""
        return math.floor((time_s - self.start_s) * self.rate_hz + 0.5)

    def check(self, most_bytes: float = math.inf) -> None:
        """Find all the damage among the samples, unless there are more than `most_bytes` of them."""
        streams = ((part, part.store.segment.stream) for part in self.parts)
        sizes = ((p.stop - p.start) * len(s.channels) * np.dtype(s.dtype).itemsize for p, s in streams)
        if sum(sizes) <= most_bytes:
            for part in self.parts:
                part.store.check(part.start, part.stop)

    def read(self, start: int, stop: int) -> Floats:
        """`(stop - start, channels)` float64 in each channel's unit; NaN in gaps and beyond the ends."""
        out = np.empty((stop - start, len(self.channels)))
        at = start
        for index in range(bisect_right(self.parts, start, key=lambda part: part.rows.stop), len(self.parts)):
            part = self.parts[index]
            first, last = part.rows.start, part.rows.stop
            if first >= stop:
                break
            begin, end = max(first, start), min(last, stop)
            out[at - start : begin - start] = np.nan
            if part.stream.rate_hz == self.rate_hz:
                part.fill(out[begin - start : end - start], part.start + begin - first)
            else:
                out[begin - start : end - start] = self._interpolate(part, begin - first, end - first)
            at = end
        out[at - start :] = np.nan
        return out

    def gaps(self) -> Iterator[Gap]:
        """Every gap, and every stretch between segments, in order. Their indices are rows."""
        self.check()
        stream = replace(self.stream, rate_hz=self.rate_hz, channels=self.channels)
        rows, at = Segment(0, stream, start_s=self.start_s), 0
        for part in self.parts:
            first = part.rows.start
            if at < first:
                yield Gap(rows, at, first - at, part.store.segment.cause)
            for gap in part.store.gaps(part.start, part.stop):
                begin, end = (first + self._rows_for(part, i - part.start) for i in (gap.start, gap.stop))
                yield Gap(rows, begin, end - begin, gap.cause)
            at = part.rows.stop

    def missing(self) -> list[tuple[int, int, str]]:
        """The first row, length and cause of each gap, and of each stretch in which some channel was off."""
        found = [(gap.start, gap.length, gap.cause) for gap in self.gaps()]
        for part in self.parts:
            present = set(part.positions)
            if off := [each.name for at, each in enumerate(self.channels) if at not in present]:
                names = ", ".join(off) if len(off) <= 4 else f"{off[0]} and {len(off) - 1} more"
                found.append((part.rows.start, len(part.rows), f"{CHANNEL_OFF} ({names})"))
        return sorted(found)

    def _rows_for(self, part: Part, samples: int) -> int:
        if part.stream.rate_hz == self.rate_hz:
            return samples
        return math.ceil(samples * self.rate_hz / part.stream.rate_hz - 1e-6)

    def _interpolate(self, part: Part, start: int, stop: int) -> Floats:
        """A sample before a gap or at the end is held for its own period, so gaps keep their length."""
        if stop <= start:
            return np.empty((0, len(self.channels)))
        count = part.stop - part.start
        positions = np.arange(start, stop) * (part.stream.rate_hz / self.rate_hz)
        below = np.minimum(
            (positions + 1e-6 * part.stream.rate_hz / self.rate_hz).astype(np.int64), count - 1
        )
        first, last = int(below[0]), min(int(below[-1]) + 2, count)
        values = np.empty((last - first, len(self.channels)))
        part.fill(values, part.start + first)
        left, right = values[below - first], values[np.minimum(below + 1, last - 1) - first]
        slope = np.nan_to_num(right - left, nan=0.0)
        return np.asarray(left + slope * np.maximum(positions - below, 0)[:, np.newaxis])


@dataclass(frozen=True, slots=True, repr=False)
class ChannelSignal:
    """One channel, as a `Signal`. `grid` selects that channel alone."""

    name: str
    grid: Selection

    def __repr__(self) -> str:
        return f"<Signal {self.name!r}: {self.n_samples} samples in {self.unit} at {self.rate_hz:g} Hz>"

    @property
    def unit(self) -> str:
        return self.grid.channels[0].unit

    @property
    def rate_hz(self) -> float:
        return self.grid.rate_hz

    @property
    def n_samples(self) -> int:
        return self.grid.n_samples

    @property
    def start_s(self) -> float:
        """The time of the first sample, on the events' clock."""
        return self.grid.start_s

    def read(self, start: int, stop: int) -> Floats:
        """`(stop - start,)` float64 in `unit`; NaN in gaps and beyond the ends."""
        return self.grid.read(start, stop)[:, 0]
