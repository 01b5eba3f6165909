"""A span of a stream as one table of values, in which whatever is missing keeps its rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from implantlab.recording.base import BaseRecording
from implantlab.recording.selection import Part, Selection
from implantlab.signals import Floats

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
        last = recording.segments(stream)[-1]
        end_s = min(last.segment.time_of(last.stop), math.inf if stop_s is None else stop_s)
        if found.parts:
            start_s = found.start_s - _whole((found.start_s - start_s) * found.rate_hz) / found.rate_hz
        self.grid = grid = Selection(found.stream, found.channels, found.parts, start_s=max(0.0, start_s))
        after_s = end_s - (grid.parts[-1].stop_s if grid.parts else start_s)
        self._rows = grid.n_samples + max(0, -_whole(-after_s * grid.rate_hz))
        self._even = even
        self._sources = list(self._as_recorded())

    @property
    def stretches(self) -> list[Stretch]:
        if self._even:
            return [Stretch(self.grid.start_s, self.grid.rate_hz, self._rows)]
        return [stretch for stretch, _ in self._sources]

    def gaps(self) -> list[tuple[int, int, str]]:
        """The first row, length and cause of each, in the even table."""
        found = [(gap.start, gap.length, gap.cause) for gap in self.grid.gaps()]
        if self.grid.parts and self.grid.parts[0].rows.start:
            found[0] = (0, found[0][1], NOT_RECORDED)
        if self._rows > self.grid.n_samples:
            found.append((self.grid.n_samples, self._rows - self.grid.n_samples, NOT_RECORDED))
        return found

    def pieces(self) -> Iterator[Floats]:
        """The rows in order, as `(samples, channels)` float64 in each channel's unit."""
        step = max(1, _VALUES_A_PIECE // len(self.grid.channels))
        if self._even:
            for first in range(0, self._rows, step):
                yield self.grid.read(first, min(first + step, self._rows))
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
        if row < self._rows:
            yield Stretch(time_s, rate_hz, self._rows - row), None


def _whole(samples: float) -> int:
    return math.floor(samples + _ON_SAMPLE)
