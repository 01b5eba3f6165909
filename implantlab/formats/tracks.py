"""The samples that a reader finds in a file, whatever its format."""

import math
import tempfile
import threading
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from implantlab.formats import limits
from implantlab.formats.corrections import Corrections
from implantlab.formats.errors import FormatError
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

    def set_runs(self, runs: list[Run], cause: str = _NO_SAMPLES) -> None:
        """Spread the stored rows out. `cause` explains the gaps between the runs."""
        self.runs, self.n_samples = runs, runs[-1].index + runs[-1].length
        self.causes |= {run.index + run.length: cause for run in runs[:-1]}

    def keep(self, columns: list[int]) -> None:
        """Leave out every channel but these."""
        self.channels = tuple(self.channels[column] for column in columns)
        self.read = partial(_columns, self.read, columns)

    def blank(self, holes: Sequence[tuple[int, int, int]]) -> None:
        """Make single channels missing for a while. A hole is its first row, its end and its column."""
        self.dtype = np.promote_types(self.dtype, np.float32)
        self.read = partial(_blanked, self.read, self.dtype, np.array(holes))

    def index_of(self, row: int) -> int:
        """The index of a stored row."""
        if not self.runs:
            return row
        run = self.runs[max(0, bisect_right(self.runs, row, key=lambda run: run.row) - 1)]
        return run.index + row - run.row

    def pieces(self, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, Counts]]:
        """The stored samples between two of the track's own indices, in bounded pieces with their first."""
        step = limits.step_rows(len(self.channels))
        for index, row, length in self._runs(start, self.n_samples if stop is None else stop):
            for first in range(0, length, step):
                yield index + first, self.read(row + first, row + min(first + step, length))

    def items(self, start: int, stop: int) -> Iterator[Block | Gap]:
        gaps = []
        for item in self._items(start, stop):
            if isinstance(item, Gap):
                gaps.append(item)
            yield item
        if (start, stop) == (self.start, self.stop):
            self._gaps = gaps  # Floats would otherwise be read once more to find them.

    def _items(self, start: int, stop: int) -> Iterator[Block | Gap]:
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


def _columns(read: Reader, columns: list[int], start: int, stop: int) -> Counts:
    return read(start, stop)[:, columns]


def _blanked(read: Reader, dtype: np.dtype[Any], holes: Counts, start: int, stop: int) -> Counts:
    counts = read(start, stop).astype(dtype)
    for first, last, column in holes[(holes[:, 0] < stop) & (holes[:, 1] > start)].tolist():
        counts[max(0, first - start) : last - start, column] = np.nan
    return counts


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
    """A file to be read. What a reader keeps open goes on `resources`.

    `rate_hz` and `unit` are the user's, and overrule what a reader would only assume. `name` is the file's
    own, which `path` may lack. `in_folder` is set where the user gave the file's whole folder.
    """

    path: Path
    size: int
    rate_hz: float | None
    resources: ExitStack
    name: str = ""
    unit: str | None = None
    corrections: Corrections = field(default_factory=Corrections)
    in_folder: bool = False

    def temporary_folder(self) -> Path:
        return Path(self.resources.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))


class Spill:
    """Rows that had to be parsed or unpacked, kept in a temporary file rather than in memory."""

    def __init__(self, source: Source, width: int) -> None:
        self._file = source.resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._lock = threading.Lock()
        self.width = width
        self.rows = 0

    def append(self, rows: Floats) -> None:
        if not rows.size:
            self.rows += len(rows)
            return
        with self._lock:
            self._file.seek(self.rows * self.width * 8)
            self._file.write(np.ascontiguousarray(rows, np.float64).data)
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


def runs_after(lost: Counts) -> list[Run]:
    """The runs of rows of which row `n` comes after `lost[n]` missing samples."""
    rows = [0, *(np.flatnonzero(lost[1:]) + 1).tolist()]
    shifts = np.cumsum(lost[rows]).tolist()
    stops = [*rows[1:], len(lost)]
    return [Run(row + shift, row, stop - row) for row, shift, stop in zip(rows, shifts, stops, strict=True)]


def runs_at(starts_s: Sequence[float], lengths: Sequence[int], rate_hz: float) -> list[Run]:
    """The runs of stretches that are stored one after another, each at the sample nearest its start.

    One that would begin before the last has ended follows it directly.
    """
    runs: list[Run] = []
    end = row = 0
    for start_s, length in zip(starts_s, lengths, strict=True):
        if not abs(start_s - starts_s[0]) <= limits.MAX_DURATION_S:
            raise FormatError(
                "Its stretches of samples begin over 366 days apart. Split it, or check its times."
            )
        index = max(end, round((start_s - starts_s[0]) * rate_hz))
        if runs and index == end:
            runs[-1] = runs[-1]._replace(length=runs[-1].length + length)
        else:
            runs.append(Run(index, row, length))
        end, row = index + length, row + length
    limits.at_most(len(runs), limits.MAX_GAPS, "gaps")
    return runs


def runs_numbered(read_numbers: Reader, count: int, *, modulus: int = 0) -> tuple[list[Run], int]:
    """The runs of rows that each have their sample's number, and how often the numbers fail to rise."""
    runs, lost, odd = [Run(0, 0, count)], 0, 0
    for start in range(0, count - 1, limits.STEP_VALUES):
        steps = np.diff(read_numbers(start, min(start + limits.STEP_VALUES + 1, count)).ravel().astype(float))
        steps = (steps + modulus // 2) % modulus - modulus // 2 if modulus else steps
        odd += int(np.count_nonzero(~(steps >= 1)))
        for at in np.flatnonzero((steps > 1) & (steps % 1 == 0)).tolist():
            lost += int(steps[at]) - 1
            row = start + at + 1
            runs[-1] = runs[-1]._replace(length=row - runs[-1].row)
            runs.append(Run(row + lost, row, count - row))
        limits.at_most(len(runs), limits.MAX_GAPS, "gaps")
    return runs, odd


def in_memory(values: Counts) -> Reader:
    """A reader of a `(samples,)` or `(samples, channels)` array, which may be mapped from a file."""
    return lambda start, stop: np.asarray(values[start:stop]).reshape(stop - start, -1)


def is_positive(number: float) -> bool:
    return math.isfinite(number) and number > 0
