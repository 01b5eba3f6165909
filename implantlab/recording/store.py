"""One segment on disk, read back: which indices it holds, and where their samples are."""

import zlib
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import chain

import numpy as np

from implantlab.recording.commits import Commits
from implantlab.recording.files import read_bytes
from implantlab.recording.gap_table import DAMAGED, GAP, intact_gaps
from implantlab.recording.journal import Commit, segment_path
from implantlab.recording.pyramid import PIECE_BYTES, Indices, Levels, wrong_levels
from implantlab.recording.ranges import Ranges
from implantlab.recording.rows import StoredRows
from implantlab.recording.samples import SegmentSamples
from implantlab.recording.volumes import Listing
from implantlab.signals import Block, Counts, Gap, Segment

DAMAGED_CAUSE = "damaged"
_GAPS_AT_A_TIME = 4096


class SegmentStore(SegmentSamples):
    """A snapshot of a segment, as far as its files agree with one another.

    Samples are stored with no room for gaps, so a sample counts only once a commit vouches that every
    gap before it is on record. Otherwise a cut gap table would shift the rest in time.
    """

    def __init__(
        self, listing: Listing, segment: Segment, end: Commit | None, causes: Mapping[int, str], *, last: bool
    ) -> None:
        self.segment = segment
        self._commits = Commits(listing.folder, segment)
        self._gap_table = segment_path(listing.folder, segment.number, "gaps")
        self._causes = {**causes, DAMAGED: DAMAGED_CAUSE}
        self._finished = end is not None
        self.claimed = self.commit_before(self.n_commits) if end is None else end
        self.rows = StoredRows(listing, segment, self._commits, self.claimed.rows)
        self.levels = Levels(listing.folder, segment, self.rows)
        self.measured_rate_hz = self.claimed.measured_rate_hz or None
        self._unplaced = Ranges()
        self.commit, finished_gaps = self._agree()
        # The stream's last segment may just be shorter; in the middle, what was lost has to show.
        self.stop = self.commit.stop if last else self.claimed.stop
        self._gaps = self._with_tail(finished_gaps)

    @property
    def is_cut(self) -> bool:
        """Whether the files hold less than when the segment was finished."""
        return self._finished and self.commit.stop < self.claimed.stop

    @property
    def n_commits(self) -> int:
        return self._commits.count

    def commit_before(self, position: int) -> Commit:
        return self._commits.before(position)

    def rows_before(self, indices: Indices) -> Indices:
        """How many samples are stored before each index."""
        at = np.searchsorted(self._gap_stops, indices, "right")
        inside = np.maximum(indices - self._gap_starts[at], 0)
        return np.asarray(indices - self.start - self._lost[at] - inside, dtype=np.int64)

    def index_of(self, rows: Indices) -> Indices:
        """The index of each stored row."""
        return rows + self.start + self._lost[np.searchsorted(self._gap_rows, rows, "right")]

    def check(self, start: int, stop: int) -> None:
        self.rows.check(*self._rows_between(start, stop))

    def gaps(self, start: int, stop: int) -> Iterator[Gap]:
        return self.as_gaps(self.gap_table(start, stop))

    def as_gaps(self, table: Counts) -> Iterator[Gap]:
        for at in range(0, len(table), _GAPS_AT_A_TIME):
            for first, length, cause in table[at : at + _GAPS_AT_A_TIME].tolist():
                yield Gap(self.segment, first, length, self._causes.get(cause, "unknown"))

    def gap_table(self, start: int, stop: int) -> Counts:
        """The gaps, or their parts, from index `start` up to `stop`, with the damage known so far."""
        table = self._gaps_within(start, stop)
        if not (damaged := self.rows.damaged.within(*self._rows_between(start, stop))):
            return table
        table = np.concatenate([table, *(self._as_damaged(*each) for each in damaged)])
        table = table[np.argsort(table["start"])]
        bad, stops = table["cause"] == DAMAGED, table["start"] + table["length"]
        firsts = np.flatnonzero(np.append(True, ~(bad[1:] & bad[:-1] & (table["start"][1:] == stops[:-1]))))
        joined = table[firsts]
        joined["length"] = np.add.reduceat(table["length"], firsts)
        return joined

    def items(self, start: int, stop: int) -> Iterator[Block | Gap]:
        return self.items_of(start, stop, self.segment, list(range(len(self.segment.stream.channels))))

    def items_of(self, start: int, stop: int, segment: Segment, columns: list[int]) -> Iterator[Block | Gap]:
        damaged: Gap | None = None
        for item in self._pieces(start, stop, segment, columns):
            if isinstance(item, Gap) and item.cause == DAMAGED_CAUSE:
                first = damaged.start if damaged else item.start
                damaged = Gap(segment, first, item.stop - first, DAMAGED_CAUSE)
                continue
            if damaged:
                yield damaged
            damaged = None
            yield item
        if damaged:
            yield damaged

    def stored_between(
        self, start: int, stop: int, columns: slice | list[int]
    ) -> tuple[slice | Indices, Counts]:
        first, last = self._rows_between(start, stop)
        chosen = range(len(self.segment.stream.channels))[columns] if isinstance(columns, slice) else columns
        counts = self.rows.read(first, last, chosen)
        damaged = self.rows.damaged.within(first, last)
        if len(counts) == stop - start and not damaged:
            return slice(0, len(counts)), counts
        rows = np.arange(first, last)
        if damaged:
            intact = np.searchsorted(np.ravel(damaged), rows, "right") % 2 == 0
            rows, counts = rows[intact], counts[intact]
        return self.index_of(rows) - start, counts

    def damage(self) -> Iterator[str]:
        """What the checksums reveal."""
        name = f"Stream {self.segment.stream.name!r}"
        if self.is_cut:
            yield (
                f"{name} is unreadable from {self.segment.time_of(self.commit.stop):.3f} s to "
                f"{self.segment.time_of(self.claimed.stop):.3f} s: {self.rows.name_at(self.commit.rows)} or "
                f"{self._gap_table.name} is cut short or damaged."
            )
        faults = list(self._checksum_faults(name))
        yield from faults
        if not faults:
            for level in wrong_levels(self.levels, self.commit.rows):
                yield f"{name} has a damaged overview, {self.levels.path(level).name}. Delete that file."
                break

    def _checksum_faults(self, name: str) -> Iterator[str]:
        def between(first: int, last: int) -> str:
            start, final = self.index_of(np.array([first, max(first, last - 1)])).tolist()
            return f"between {self.segment.time_of(start):.3f} s and {self.segment.time_of(final + 1):.3f} s"

        for first, last in self._unplaced_spans:
            yield f"{name} has damaged gaps {between(first, last)}, in {self._gap_table.name}."
        self.rows.check(0, self.commit.rows)
        for rows in self.rows.damaged.within(0, self.commit.rows):
            for first, last in self._unplaced.outside(*rows):
                yield f"{name} has damaged samples {between(first, last)}, in {self.rows.name_at(first)}."
        latest: Commit | None = Commit(self.start)
        for latest in self._commits:
            if latest is None:
                yield f"{name} has a damaged checksum in {self._commits.path.name}."
        if latest is not None and latest.rows < self.commit.rows:
            yield (
                f"{name} cannot be checked after {self.segment.time_of(latest.stop):.3f} s: "
                f"{self._commits.path.name} is cut short."
            )

    def _rows_between(self, start: int, stop: int) -> tuple[int, int]:
        first, last = self.rows_before(np.array([start, stop])).tolist()
        return first, last

    def _pieces(self, start: int, stop: int, segment: Segment, columns: list[int]) -> Iterator[Block | Gap]:
        step = max(1, PIECE_BYTES // self.rows.row_bytes)
        row = self._rows_between(start, stop)[0]
        for gap in chain(self.as_gaps(self._gaps_within(start, stop)), [Gap(segment, stop, 0, "")]):
            while start < gap.start:
                count = min(step, gap.start - start)
                counts, at = self.rows.read(row, row + count, columns), 0
                for first, last in [*self.rows.damaged.within(row, row + count), (row + count, row + count)]:
                    if at < first - row:
                        yield Block(segment, start + at, counts[at : first - row])
                    if first < last:
                        yield Gap(segment, start + first - row, last - first, DAMAGED_CAUSE)
                    at = last - row
                start, row = start + count, row + count
            if gap.length:
                yield Gap(segment, gap.start, gap.length, gap.cause)
            start = gap.stop

    def _as_damaged(self, first: int, last: int) -> Counts:
        """Some rows as gaps, one for each run between the stored gaps."""
        inner = self._gap_rows[np.searchsorted(self._gap_rows, first) : np.searchsorted(self._gap_rows, last)]
        cuts = np.union1d(inner, [first, last])
        table = np.empty(len(cuts) - 1, GAP)
        table["start"], table["length"], table["cause"] = self.index_of(cuts[:-1]), np.diff(cuts), DAMAGED
        return table

    def _agree(self) -> tuple[Commit, Counts]:
        """The furthest commit that the gap table and the samples reach, and its finished gaps."""
        commit = self.claimed
        table = memoryview(read_bytes(self._gap_table, 0, commit.gaps * GAP.itemsize) if commit.gaps else b"")

        def lacks_gaps(candidate: Commit) -> bool:
            return candidate.gaps * GAP.itemsize > len(table)

        if lacks_gaps(commit):
            positions = range(1, self.n_commits + 1)
            commit = self.commit_before(
                bisect_left(positions, True, key=lambda at: lacks_gaps(self.commit_before(at)))
            )
        gaps, self._unplaced_spans = intact_gaps(table, self._commits, commit)
        for span in self._unplaced_spans:
            self._unplaced.add(*span)
            self.rows.give_up(*span)
        rows = self.rows.count
        if rows < commit.rows:
            gaps = gaps[gaps["start"] + gaps["length"] - self.start - np.cumsum(gaps["length"]) < rows]
            stop = self.start + rows + int(gaps["length"].sum())
            commit = commit._replace(
                stop=stop, rows=rows, gaps=len(gaps), gaps_crc=zlib.crc32(gaps.tobytes())
            )
        return commit, gaps

    def _with_tail(self, gaps: Counts) -> Counts:
        commit = self.commit
        accounted = self.start + commit.rows + int(gaps["length"].sum())
        tail = [
            (accounted, commit.stop - accounted, commit.cause),
            (commit.stop, self.stop - commit.stop, DAMAGED),
        ]
        tail = [gap for gap in tail if gap[1] > 0]
        return np.concatenate([gaps, np.array(tail, GAP)]) if tail else gaps

    def _gaps_within(self, start: int, stop: int) -> Counts:
        if stop <= start:
            return self._gaps[:0]
        first = np.searchsorted(self._gap_stops, start, "right")
        table = self._gaps[first : np.searchsorted(self._gap_starts, stop)].copy()
        if len(table):
            stops = np.minimum(table["start"] + table["length"], stop)
            table["start"][0] = max(table["start"][0], start)
            table["length"] = stops - table["start"]
        return table

    @cached_property
    def _gap_starts(self) -> Indices:
        """Where each gap starts, and last, where the segment stops."""
        return np.append(self._gaps["start"], self.stop)

    @cached_property
    def _gap_stops(self) -> Indices:
        return np.asarray(self._gaps["start"] + self._gaps["length"])

    @cached_property
    def _lost(self) -> Indices:
        """Samples lost before each gap, and last, in all."""
        return np.append(0, np.cumsum(self._gaps["length"]))

    @cached_property
    def _gap_rows(self) -> Indices:
        """Samples stored before each gap."""
        return np.asarray(self._gaps["start"] - self.start - self._lost[:-1])
