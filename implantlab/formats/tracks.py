"""The samples that a reader finds in a file, whatever its format."""

import math
import tempfile
import threading
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from implantlab.formats import limits
from implantlab.formats.units import UNSTATED
from implantlab.recording.pyramid import Indices
from implantlab.recording.samples import SegmentSamples
from implantlab.signals import Block, Channel, Counts, Floats, Gap, SampleType, Segment, Stream

Reader = Callable[[int, int], Counts]

_NO_SAMPLES = "missing in the file"


class Run(NamedTuple):
    """`length` stored rows from `row` on, which are the samples from `index` on."""

    index: int  # type: ignore[assignment]
    row: int
    length: int


@dataclass(eq=False)
class Track(SegmentSamples):
    """Channels of a file that were sampled together.

    `read(start, stop)` gives stored rows as `(rows, channels)` of `dtype`. Indices that no run covers
    are gaps, and so are rows that are all NaN; `causes` may explain a gap, by its first index.
    Tracks of one `name` follow one another in one stream. A `rate_hz` of None is not stated.
    A reader counts indices from 0. Only the methods of `SegmentSamples` count them along the stream.
    """

    channels: tuple[Channel, ...]
    rate_hz: float | None
    dtype: np.dtype[Any]
    read: Reader
    n_samples: int
    runs: list[Run] | None = None
    name: str = ""
    start_s: float = 0.0
    causes: dict[int, str] = field(default_factory=dict)
    exact: bool = False
    """Whether `stored_between` keeps the file's own type, where a recording would round to float32."""

    def set_segment(self, number: int, start: int, start_s: float) -> None:
        """Make the track a segment of a recording, with its first sample at index `start`."""
        stream = Stream(self.name, self.rate_hz or 0.0, self.channels, _sample_type(self.dtype))
        self.segment = Segment(number, stream, start, start_s, "settings" if start else "start")
        self.stop = start + self.n_samples

    def pieces(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, Counts]]:
        """The stored samples between two of the track's own indices, in bounded pieces with their first."""
        step = limits.step_rows(len(self.channels))
        for index, row, length in self._runs(start, self.n_samples if stop is None else stop):
            for first in range(0, length, step):
                yield index + first, self.read(row + first, row + min(first + step, length))

    def items(self, start: int, stop: int) -> Iterator[Block | Gap]:
        at, n_gaps = start, 0
        # A span that begins within a gap still has to give that gap's cause.
        if start > self.start and (gap := next(self.gaps(start, stop), None)) and gap.start == start:
            yield gap
            at = gap.stop
        for index, stored in self.pieces(at - self.start, stop - self.start):
            counts, offset = _as_type(stored, self.segment.stream.dtype), self.start + index
            # Past the limit, rows of NaN are stored as they are. They still read as missing.
            for first, last in _present(counts) if n_gaps < limits.MAX_GAPS else [(0, len(counts))]:
                if at < offset + first:
                    yield self._gap(at, offset + first)
                    n_gaps += 1
                yield Block(self.segment, offset + first, counts[first:last])
                at = offset + last
        if at < stop:
            yield self._gap(at, stop)

    def gaps(self, start: int, stop: int) -> Iterator[Gap]:
        for at in range(bisect_right(self._gaps, start, key=lambda gap: gap.stop), len(self._gaps)):
            gap = self._gaps[at]
            first, last = max(gap.start, start), min(gap.stop, stop)
            if last <= first:
                return
            yield Gap(self.segment, first, last - first, gap.cause)

    def stored_between(
        self, start: int, stop: int, columns: slice | list[int]
    ) -> tuple[slice | Indices, Counts]:
        start, stop = start - self.start, stop - self.start
        dtype = self.dtype if self.exact else self.segment.stream.dtype
        pieces = [(at - start, _as_type(each[:, columns], dtype)) for at, each in self.pieces(start, stop)]
        if not pieces:
            return slice(0), np.empty((0, len(self.channels)), dtype)[:, columns]
        counts = np.concatenate([each for _, each in pieces]) if len(pieces) > 1 else pieces[0][1]
        if len(counts) == stop - start:
            return slice(len(counts)), counts
        return np.concatenate([np.arange(at, at + len(each)) for at, each in pieces]), counts

    @property
    def n_stored(self) -> int:
        return self.n_samples if self.runs is None else sum(run.length for run in self.runs)

    def _runs(self, start: int, stop: int) -> Iterator[Run]:
        runs = [Run(0, 0, self.n_samples)] if self.runs is None else self.runs
        for at in range(bisect_right(runs, start, key=lambda run: run.index + run.length), len(runs)):
            index, row, length = runs[at]
            if index >= stop:
                return
            first, last = max(start, index), min(stop, index + length)
            if first < last:
                yield Run(first, row + first - index, last - first)

    @cached_property
    def _gaps(self) -> list[Gap]:
        """Only floats can be NaN, so only they have to be read to find their gaps."""
        if self.dtype.kind == "f":
            return [item for item in self.items(self.start, self.stop) if isinstance(item, Gap)]
        gaps, at = [], 0
        for index, _, length in [*self._runs(0, self.n_samples), Run(self.n_samples, 0, 0)]:
            if at < index:
                gaps.append(self._gap(self.start + at, self.start + index))
            at = index + length
        return gaps

    def _gap(self, start: int, stop: int) -> Gap:
        return Gap(self.segment, start, stop - start, self.causes.get(start - self.start, _NO_SAMPLES))


def _sample_type(dtype: np.dtype[Any]) -> SampleType:
    if np.can_cast(dtype, np.int16):
        return "int16"
    return "int32" if np.can_cast(dtype, np.int32) else "float32"


def _as_type(stored: Counts, dtype: DTypeLike) -> Counts:
    """Infinities become NaN, and so do numbers too large for the type."""
    with np.errstate(all="ignore"):
        counts = stored.astype(dtype, copy=False)
    if counts.dtype.kind == "f" and (infinite := np.isinf(counts)).any():
        return np.where(infinite, np.nan, counts)
    return counts


def _present(counts: Counts) -> list[tuple[int, int]]:
    """The stretches of rows in which some channel has a value."""
    if counts.dtype.kind != "f" or not np.isnan(counts[:, 0]).any():
        return [(0, len(counts))]
    present = np.asarray(~np.isnan(counts).all(axis=1))
    edges = [0, *(np.flatnonzero(np.diff(present)) + 1).tolist(), len(counts)]
    return [(start, stop) for start, stop in pairwise(edges) if present[start]]


@dataclass(frozen=True, slots=True)
class Source:
    """A file to be read. What a reader keeps open goes on `resources`. `rate_hz` is the user's."""

    path: Path
    size: int
    rate_hz: float | None
    resources: ExitStack


class Spill:
    """Rows that had to be parsed or unpacked, kept in a temporary file rather than in memory."""

    def __init__(self, source: Source, width: int) -> None:
        self._file = source.resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._lock = threading.Lock()
        self.width = width
        self.rows = 0

    def append(self, rows: Floats) -> None:
        with self._lock:
            self._file.seek(self.rows * self.width * 8)
            self._file.write(np.ascontiguousarray(rows, np.float64).tobytes())
            self.rows += len(rows)

    def read(self, start: int, stop: int) -> Floats:
        with self._lock:
            self._file.seek(start * self.width * 8)
            data = self._file.read((stop - start) * self.width * 8)
        return np.frombuffer(data, np.float64).reshape(-1, self.width)


def numbered(count: int, *, scale: float = 1.0, unit: str = UNSTATED) -> tuple[Channel, ...]:
    """Channels for a file that names none."""
    limits.at_most(count, limits.MAX_CHANNELS, "channels")
    return tuple(Channel(str(number), unit, scale) for number in range(count))


def runs_between(n_samples: int, holes: Sequence[tuple[int, int]]) -> list[Run]:
    """The runs of a track whose gaps are stored too, filled with something, from each start to its stop."""
    runs, at = [], 0
    for start, stop in [*sorted(holes), (n_samples, n_samples)]:
        if at < min(start, n_samples):
            runs.append(Run(at, at, min(start, n_samples) - at))
        at = max(at, stop)
    return runs


def is_positive(number: float) -> bool:
    return math.isfinite(number) and number > 0
