"""A span of a stream as one table of values, in which whatever is missing keeps its rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from implantlab.recording.base import BaseRecording
from implantlab.recording.selection import Part, Selection
from implantlab.signals import Floats, Segment

NOT_RECORDED = "not recorded"
_VALUES_A_PIECE = 1 << 19
_ON_SAMPLE = 1e-3


@dataclass(frozen=True, slots=True)
class Stretch:
    """Consecutive rows at one rate."""

    start_s: float
    rate_hz: float
    n_samples: int


class Table:
    """Row 0 is less than one sample after `start_s`, even if the span begins in an outage.

    The table ends at `stop_s`, or with the stream. If it is `even`, its rows are those of a `Selection`.
    Otherwise each segment keeps its own rate and times, so that no value is interpolated.
    """

    def __init__(
        self,
        recording: BaseRecording,
        stream: str,
        start_s: float,
        stop_s: float | None,
        channels: Sequence[int] | None,
        *,
        even: bool,
    ) -> None:
        found = recording.select(stream, start_s, stop_s, channels)
        extents = [(each.segment, each.stop) for each in recording.segments(stream)]
        end_s = min(extents[-1][0].time_of(extents[-1][1]), math.inf if stop_s is None else stop_s)
        first = next((own for own, stop in extents if own.start <= _index_before(own, start_s) < stop), None)
        from_s, to_s = start_s, stop_s
        if even and found.parts:
            # The rows at each end are interpolated from the slower samples on both sides of them.
            if first is not None and first.stream.rate_hz < found.rate_hz:
                from_s = first.time_of(_index_before(first, start_s))
            for own, stop in extents:
                if own.start < own.index_at(end_s) < stop and own.stream.rate_hz < found.rate_hz:
                    to_s = own.time_of(own.index_at(end_s) + 1)
            if (from_s, to_s) != (start_s, stop_s):
                found = recording.select(stream, from_s, to_s, channels)
        elif first is not None:
            # A span that begins between two samples lacks nothing until the next one is due.
            from_s = first.time_of(first.index_at(start_s))
        if found.parts:
            from_s = found.start_s - _whole((found.start_s - from_s) * found.rate_hz) / found.rate_hz
        self.grid = grid = Selection(found.stream, found.channels, found.parts, start_s=max(0.0, from_s))
        after_s = end_s - (grid.parts[-1].stop_s if grid.parts else from_s)
        stop = grid.n_samples + max(0, -_whole(-after_s * grid.rate_hz))
        if even and grid.parts and grid.parts[-1].stream.rate_hz < grid.rate_hz:
            stop = min(stop, -_whole((grid.start_s - end_s) * grid.rate_hz))
        self._rows = range(max(0, -_whole((grid.start_s - start_s) * grid.rate_hz)) if even else 0, stop)
        self._even = even
        self._sources = list(self._as_recorded())

    @property
    def stretches(self) -> list[Stretch]:
        if self._even:
            start_s = self.grid.start_s + self._rows.start / self.grid.rate_hz
            return [Stretch(start_s, self.grid.rate_hz, len(self._rows))]
        return [stretch for stretch, _ in self._sources]

    def gaps(self) -> list[tuple[int, int, str]]:
        """The first row, length and cause of each, in the even table."""
        found, rows = self.grid.missing(), self._rows
        if self.grid.parts and self.grid.parts[0].rows.start:
            found[0] = (0, found[0][1], NOT_RECORDED)
        found.append((self.grid.n_samples, rows.stop - self.grid.n_samples, NOT_RECORDED))
        within = ((max(row, rows.start), min(row + length, rows.stop), cause) for row, length, cause in found)
        return [(start - rows.start, stop - start, cause) for start, stop, cause in within if start < stop]

    def pieces(self) -> Iterator[Floats]:
        """The rows in order, as `(samples, channels)` float64 in each channel's unit."""
        step = max(1, _VALUES_A_PIECE // len(self.grid.channels))
        if self._even:
            for first in self._rows[::step]:
                yield self.grid.read(first, min(first + step, self._rows.stop))
            return
        for stretch, part in self._sources:
            for first in range(0, stretch.n_samples, step):
                piece = np.full((min(step, stretch.n_samples - first), len(self.grid.channels)), np.nan)
                if part is not None:
                    part.fill(piece, part.start + first)
                yield piece

    def _as_recorded(self) -> Iterator[tuple[Stretch, Part | None]]:
        rate_hz, row, time_s = self.grid.rate_hz, 0, self.grid.start_s
        for part in self.grid.parts:
            if row < part.rows.start:
                # Rounding to rows must not put an empty row on or after the next sample.
                room = -_whole((time_s - part.start_s) * rate_hz)
                yield Stretch(time_s, rate_hz, max(0, min(room, part.rows.start - row))), None
            yield Stretch(part.start_s, part.stream.rate_hz, part.stop - part.start), part
            row, time_s = part.rows.stop, part.stop_s
        if row < self._rows.stop:
            yield Stretch(time_s, rate_hz, self._rows.stop - row), None


def _index_before(segment: Segment, time_s: float) -> int:
    """Of the last sample at or before a time."""
    return segment.start + _whole((time_s - segment.start_s) * segment.stream.rate_hz)


def _whole(samples: float) -> int:
    return math.floor(samples + _ON_SAMPLE)
