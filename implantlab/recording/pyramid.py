"""Minima and maxima of a segment's stored rows at ever coarser levels, and exact queries on them.

Level 0 is the samples. A cell of level 1 spans 64 rows, and each level above joins four cells, which
adds 4% to the disk. Only whole cells are stored, and whatever a level lacks is taken from the one below.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implantlab.recording.files import GrowingFile, read_rows, size_of
from implantlab.recording.journal import segment_path
from implantlab.recording.rows import StoredRows
from implantlab.signals import Counts, Floats, Segment

Indices = NDArray[np.int64]

LEVELS = 12
PIECE_BYTES = 4 << 20
# Reading through a hole this small is quicker than a second read.
_HOLE_BYTES = 32 << 10
# So few ranges are quicker to read one by one than as arrays.
_FEW_RANGES = 4


def cell_rows(level: int) -> int:
    return 16 << (2 * level) if level else 1


def _fan_in(level: int) -> int:
    return cell_rows(level) // cell_rows(level - 1)


@dataclass(frozen=True, slots=True)
class Levels:
    """The files of one segment's pyramid. To be read, it needs the `rows` that are its level 0."""

    folder: Path
    segment: Segment
    rows: StoredRows | None = None

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(self.segment.stream.dtype).newbyteorder("<")

    def path(self, level: int) -> Path:
        return segment_path(self.folder, self.segment.number, f"level{level}")

    def cell_bytes(self, level: int) -> int:
        return self.dtype.itemsize * len(self.segment.stream.channels) * (2 if level else 1)

    def stored(self, level: int) -> int:
        if self.rows and not level:
            return self.rows.count
        return size_of(self.path(level)) // self.cell_bytes(level)

    def read(self, level: int, start: int, stop: int, columns: list[int] | None = None) -> Counts:
        """`(cells, 2, columns)` minima and maxima; at level 0, `(rows, 1, columns)`."""
        if self.rows and not level:
            return self.rows.read(start, stop, columns)[:, np.newaxis]
        cells = read_rows(self.path(level), self.dtype, (2, len(self.segment.stream.channels)), start, stop)
        return cells if columns is None else cells[:, :, columns]

    def derive(self, level: int, start: int, stop: int) -> Iterator[Counts]:
        """Cells `start` to `stop`, computed piece by piece from the level below."""
        fan_in = _fan_in(level)
        step = max(1, PIECE_BYTES // (self.cell_bytes(level - 1) * fan_in))
        for first in range(start, stop, step):
            yield _join(self.read(level - 1, first * fan_in, min(first + step, stop) * fan_in), fan_in)


class PyramidWriter:
    def __init__(self, levels: Levels) -> None:
        self._files = [GrowingFile(levels.path(level)) for level in range(1, LEVELS + 1)]
        self._waiting: list[Counts | None] = [None] * LEVELS

    def add(self, counts: Counts) -> None:
        cells = counts[:, np.newaxis]
        for below, file in enumerate(self._files):
            fan_in, waiting = _fan_in(below + 1), self._waiting[below]
            joined = []
            if waiting is not None:
                # Finishing the open cell apart saves a copy of the whole block.
                needed = fan_in - len(waiting)
                waiting, cells = np.concatenate([waiting, cells[:needed]]), cells[needed:]
                if len(waiting) < fan_in:
                    self._waiting[below] = waiting
                    return
                joined.append(_join(waiting, fan_in))
            whole = len(cells) - len(cells) % fan_in
            self._waiting[below] = cells[whole:].copy() if whole < len(cells) else None
            if whole:
                joined.append(_join(cells[:whole], fan_in))
            if not joined:
                return
            cells = np.concatenate(joined)
            file.pending += cells.astype(counts.dtype, copy=False).tobytes()

    def flush(self, *, durable: bool = False) -> None:
        for file in self._files:
            file.flush(durable=durable)


def mend(levels: Levels, rows: int, trusted_rows: int) -> None:
    """Make the pyramid cover `rows`, keeping the cells that lie within the first `trusted_rows`."""
    for level in range(1, LEVELS + 1):
        wanted = rows // cell_rows(level)
        kept = min(levels.stored(level), wanted, trusted_rows // cell_rows(level))
        if wanted:
            with levels.path(level).open("ab") as file:
                file.truncate(kept * levels.cell_bytes(level))
                for cells in levels.derive(level, kept, wanted):
                    file.write(cells.astype(levels.dtype, copy=False).tobytes())


def wrong_levels(levels: Levels, rows: int) -> Iterator[int]:
    """The levels that disagree with the one below."""
    below = rows
    for level in range(1, LEVELS + 1):
        below = min(levels.stored(level), below // _fan_in(level))
        at = 0
        for cells in levels.derive(level, 0, below):
            if not np.array_equal(cells, levels.read(level, at, at + len(cells)), equal_nan=True):
                yield level
                break
            at += len(cells)


def extremes(levels: Levels, edges: Indices, top: int, columns: list[int]) -> tuple[Floats, Floats]:
    """Minima and maxima in counts, `(bins, columns)`, of the rows between rising edges; NaN if none."""
    # Column by column in memory, since NumPy is slow along short rows.
    low, high = np.full((2, len(columns), len(edges) - 1), np.nan).swapaxes(1, 2)
    bins, starts, stops = np.arange(len(low)), edges[:-1], edges[1:]
    left = starts < stops
    for level in range(top, -1, -1):
        if not left.all():
            bins, starts, stops = bins[left], starts[left], stops[left]
        if len(bins) <= _FEW_RANGES and level < top:
            for at, start, stop in zip(bins.tolist(), starts.tolist(), stops.tolist(), strict=True):
                for cells in _covering(levels, level, start, stop, columns):
                    np.fmin(low[at], np.fmin.reduce(cells[:, 0]), out=low[at])
                    np.fmax(high[at], np.fmax.reduce(cells[:, -1]), out=high[at])
            break
        size = cell_rows(level)
        first, last = -(-starts // size), np.minimum(stops // size, levels.stored(level))
        whole = first < last
        for which, lows, highs in _reduce(levels, level, first[whole], last[whole], columns):
            target = bins[whole][which]
            if level == top and target[-1] - target[0] == len(target) - 1:
                run = slice(target[0], target[-1] + 1)
                np.fmin(low[run], lows.astype(np.float64, order="F"), out=low[run])
                np.fmax(high[run], highs.astype(np.float64, order="F"), out=high[run])
                continue
            # A bin comes once for each ragged end, as neighbours, and one assignment cannot take both.
            repeats = int(np.bincount(target - target[0]).max())
            for part in (slice(turn, None, repeats) for turn in range(repeats)):
                low[target[part]] = np.fmin(low[target[part]], lows[part])
                high[target[part]] = np.fmax(high[target[part]], highs[part])
        head_stops, tail_starts = np.where(whole, first * size, stops), np.where(whole, last * size, stops)
        ragged = np.flatnonzero((starts < head_stops) | (tail_starts < stops))
        bins = bins[ragged].repeat(2)
        starts = np.array([starts[ragged], tail_starts[ragged]]).ravel("F")
        stops = np.array([head_stops[ragged], stops[ragged]]).ravel("F")
        left = starts < stops
    return low, high


def _covering(levels: Levels, level: int, start: int, stop: int, columns: list[int]) -> Iterator[Counts]:
    """The coarsest cells, of `level` or below, that make up some rows, a bounded read at a time."""
    if start >= stop or level < 0:
        return
    size = cell_rows(level)
    first, last = -(-start // size), stop // size
    if first >= last or first >= (last := min(last, levels.stored(level))):
        yield from _covering(levels, level - 1, start, stop, columns)
        return
    most = max(1, PIECE_BYTES // levels.cell_bytes(level))
    yield from _covering(levels, level - 1, start, first * size, columns)
    for at in range(first, last, most):
        yield levels.read(level, at, min(at + most, last), columns)
    yield from _covering(levels, level - 1, last * size, stop, columns)


def _reduce(
    levels: Levels, level: int, starts: Indices, stops: Indices, columns: list[int]
) -> Iterator[tuple[slice, Counts, Counts]]:
    """Extremes over rising, separate ranges of cells, a bounded read at a time.

    Each result is for a slice of the ranges; a range longer than one read comes in several results.
    """
    cell_bytes = levels.cell_bytes(level)
    most = max(1, PIECE_BYTES // cell_bytes)
    holes = np.append(np.flatnonzero(starts[1:] - stops[:-1] > _HOLE_BYTES // cell_bytes) + 1, len(starts))
    every_column = columns == list(range(len(levels.segment.stream.channels)))
    at, position = 0, 0
    while at < len(starts):
        position = max(position, int(starts[at]))
        next_hole = holes[np.searchsorted(holes, at, "right")]
        end = int(min(next_hole, np.searchsorted(starts, position + most)))
        limit = min(int(stops[end - 1]), position + most)
        cells = levels.read(level, position, limit, None if every_column else columns)
        first = np.maximum(starts[at:end], position) - position
        last = np.minimum(stops[at:end], limit) - position
        yield slice(at, end), *_range_extremes(cells, first, last)
        at, position = (end if stops[end - 1] <= limit else end - 1), limit


def _range_extremes(cells: Counts, first: Indices, last: Indices) -> tuple[Counts, Counts]:
    longest = int((last - first).max())
    if longest > len(first):
        cuts = np.column_stack([first, last]).ravel()[:-1]
        return np.fmin.reduceat(cells[:, 0], cuts)[::2], np.fmax.reduceat(cells[:, -1], cuts)[::2]
    # For many short ranges, stepping through all of them at once is several times quicker than reduceat.
    low = cells.take(first, axis=0)
    high = low.copy()
    for step in range(1, longest):
        taken = cells.take(np.minimum(first + step, last - 1), axis=0)
        np.fmin(low, taken, out=low)
        np.fmax(high, taken, out=high)
    return low[:, 0], high[:, -1]


def _join(cells: Counts, fan_in: int) -> Counts:
    """Join every `fan_in` cells, a power of two. Folding in halves keeps NumPy's inner loops long."""
    grouped = cells.reshape(-1, fan_in, *cells.shape[1:])
    low, high = grouped[:, :, 0], grouped[:, :, -1]
    while fan_in > 1:
        fan_in //= 2
        low = np.fmin(low[:, :fan_in], low[:, fan_in:])
        high = np.fmax(high[:, :fan_in], high[:, fan_in:])
    return np.concatenate([low, high], axis=1)
