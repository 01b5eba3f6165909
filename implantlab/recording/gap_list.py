"""A span's gaps, counted and paged without making an object of each. A poor link leaves millions."""

import numpy as np

from implantlab.recording.pyramid import Indices
from implantlab.recording.selection import Selection
from implantlab.recording.store import SegmentStore
from implantlab.signals import Gap


class GapList:
    """Of a selection from a recording folder, with the damage that is known when this is made."""

    def __init__(self, selection: Selection) -> None:
        self._tables = [
            (part.store, part.store.gap_table(part.start, part.stop))
            for part in selection.parts
            if isinstance(part.store, SegmentStore)
        ]

    def __len__(self) -> int:
        return sum(len(table) for _, table in self._tables)

    def page(self, offset: int, limit: int) -> list[Gap]:
        return self._at(np.arange(offset, min(offset + limit, len(self))))

    def longest(self, count: int) -> list[Gap]:
        """In time order."""
        lengths = np.concatenate([np.empty(0, np.int64), *(table["length"] for _, table in self._tables)])
        if len(lengths) <= count:
            return self.page(0, count)
        least = np.partition(lengths, -count)[-count]
        longer, equal = np.flatnonzero(lengths > least), np.flatnonzero(lengths == least)
        # Lost frames are all of one length, and the first of them alone would leave the rest looking whole.
        spread = equal[np.linspace(0, len(equal) - 1, count - len(longer)).astype(np.int64)]
        return self._at(np.union1d(longer, spread))

    def _at(self, positions: Indices) -> list[Gap]:
        found: list[Gap] = []
        for store, table in self._tables:
            found += store.as_gaps(table[positions[(positions >= 0) & (positions < len(table))]])
            positions = positions - len(table)
        return found
