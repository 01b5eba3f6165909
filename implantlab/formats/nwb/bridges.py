"""Draws straight lines across missing samples, because one NaN spoils a filter's whole output."""

from bisect import bisect_right
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from implantlab.formats import limits
from implantlab.recording.selection import Selection
from implantlab.signals import Floats


class Span(NamedTuple):
    """The rows `start` up to `stop`, in which `columns` have no value."""

    start: int
    stop: int
    columns: list[int]


class Bridges:
    """The missing samples of some columns of a grid. `holes` are those that are not just the grid's gaps."""

    def __init__(self, grid: Selection, columns: list[int]) -> None:
        self._grid = grid
        gaps: list[Span] = []
        for gap in grid.gaps():
            start = gaps.pop().start if gaps and gaps[-1].stop == gap.start else gap.start
            gaps.append(Span(start, gap.stop, columns))
        may_have_nan = bool(columns) and grid.stream.dtype == "float32"
        self._spans = _scan(grid, columns) if may_have_nan else gaps if columns else []
        self._reach = list(accumulate((span.stop for span in self._spans), max))
        known = {gap[:2] for gap in gaps}
        self.holes = [span for span in self._spans if span[:2] not in known]

    def __bool__(self) -> bool:
        return bool(self._spans)

    def fill(self, values: Floats, first: int) -> None:
        """Bridge what is missing in `(rows, channels)` of the grid, which begin at row `first`."""
        for at in range(bisect_right(self._reach, first), len(self._spans)):
            start, stop, columns = self._spans[at]
            if start >= first + len(values):
                break
            rows = np.arange(max(start, first), min(stop, first + len(values)))
            before, after = (self._grid.read(row, row + 1)[0, columns] for row in (start - 1, stop))
            before = np.where(np.isfinite(before), before, np.where(np.isfinite(after), after, 0))
            after = np.where(np.isfinite(after), after, before)
            share = (rows[:, np.newaxis] - start + 1) / (stop - start + 1)
            values[rows[:, np.newaxis] - first, columns] = before + share * (after - before)


def _scan(grid: Selection, columns: list[int]) -> list[Span]:
    found: dict[tuple[int, int], list[int]] = {}
    opened: dict[int, int] = {}
    last, step = np.zeros((1, len(columns)), bool), limits.step_rows(len(grid.channels))
    for first in range(0, grid.n_samples + 1, step):
        missing = ~np.isfinite(grid.read(first, min(first + step, grid.n_samples + 1))[:, columns])
        missing[grid.n_samples - first :] = False
        if missing.any() or last.any():
            for row, at in np.argwhere(np.diff(missing, axis=0, prepend=last)).tolist():
                if at in opened:
                    found.setdefault((opened.pop(at), first + row), []).append(columns[at])
                else:
                    opened[at] = first + row
        last = missing[-1:]
    return [Span(start, stop, own) for (start, stop), own in sorted(found.items())]
