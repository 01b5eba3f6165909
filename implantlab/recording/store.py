"""One segment on disk, read back: which indices it holds, and where their samples are."""

import zlib
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np

from implantlab.recording.files import read_bytes, size_of
from implantlab.recording.journal import COMMIT_BYTES, Commit, segment_path
from implantlab.recording.pyramid import PIECE_BYTES, Indices, Levels, wrong_levels
from implantlab.recording.samples import SegmentSamples
from implantlab.signals import Block, Counts, Gap, Segment

GAP = np.dtype([("start", "<i8"), ("length", "<i8"), ("cause", "<u4")])
_DAMAGED = 0xFFFFFFFF


class SegmentStore(SegmentSamples):
    """A snapshot of a segment, as far as its files agree with one another.

    Samples are stored with no room for gaps, so a sample counts only once a commit vouches that every
    gap before it is on record. Otherwise a cut gap table would shift the rest in time.
    """

    def __init__(
        self, folder: Path, segment: Segment, end: Commit | None, causes: Mapping[int, str], *, last: bool
    ) -> None:
        self.segment = segment
        self.levels = Levels(folder, segment)
        self._commits = segment_path(folder, segment.number, "commits")
        self._gap_table = segment_path(folder, segment.number, "gaps")
        self._causes = {**causes, _DAMAGED: "damaged file"}
        self._finished = end is not None
        self.claimed = self.commit_before(self.n_commits) if end is None else end
        self.measured_rate_hz = self.claimed.measured_rate_hz or None
        self.commit, finished_gaps = self._agree()
        # The stream's last segment may just be shorter; in the middle, what was lost has to show.
        self.stop = self.commit.stop if last else self.claimed.stop
        self._gaps = self._with_tail(finished_gaps)

    @property
    def is_cut(self) -> bool:
        """Whether the files hold less than when the segment was finished."""
        return self._finished and self.commit.stop < self.claimed.stop

    @cached_property
    def n_commits(self) -> int:
        return size_of(self._commits) // COMMIT_BYTES

    def commit_before(self, position: int) -> Commit:
        """The last intact commit among the first `position`."""
        for at in range(position - 1, -1, -1):
            commit = Commit.unpack(read_bytes(self._commits, at * COMMIT_BYTES, COMMIT_BYTES))
            if commit is not None:
                return commit
        return Commit(self.start)

    def rows_before(self, indices: Indices) -> Indices:
        """How many samples are stored before each index."""
        at = np.searchsorted(self._gap_stops, indices, "right")
        inside = np.maximum(indices - self._gap_starts[at], 0)
        return np.asarray(indices - self.start - self._lost[at] - inside, dtype=np.int64)

    def index_of(self, rows: Indices) -> Indices:
        """The index of each stored row."""
        return rows + self.start + self._lost[np.searchsorted(self._gap_rows, rows, "right")]

    def gaps(self, start: int, stop: int) -> Iterator[Gap]:
        for first, length, cause in self._gaps_within(start, stop):
            begin, end = max(int(first), start), min(int(first + length), stop)
            yield Gap(self.segment, begin, end - begin, self._causes.get(int(cause), "unknown"))

    def items(self, start: int, stop: int) -> Iterator[Block | Gap]:
        step = max(1, PIECE_BYTES // self.levels.cell_bytes(0))
        row = int(self.rows_before(np.array([start]))[0])
        for gap in chain(self.gaps(start, stop), [Gap(self.segment, stop, 0, "")]):
            while start < gap.start:
                count = min(step, gap.start - start)
                yield Block(self.segment, start, self.levels.read(0, row, row + count)[:, 0])
                start, row = start + count, row + count
            if gap.length:
                yield gap
            start = gap.stop

    def stored_between(
        self, start: int, stop: int, columns: slice | list[int]
    ) -> tuple[slice | Indices, Counts]:
        first, last = (int(row) for row in self.rows_before(np.array([start, stop])))
        counts = self.levels.read(0, first, last)[:, 0][:, columns]
        if len(counts) == stop - start:
            return slice(0, len(counts)), counts
        return self.index_of(np.arange(first, last)) - start, counts

    def damage(self) -> Iterator[str]:
        """What the checksums reveal."""
        name = f"Stream {self.segment.stream.name!r}"
        if self.is_cut:
            yield (
                f"{name} is unreadable from {self.segment.time_of(self.commit.stop):.3f} s to "
                f"{self.segment.time_of(self.claimed.stop):.3f} s: {self.levels.path(0).name} or "
                f"{self._gap_table.name} is cut short or damaged."
            )
        faults = list(self._checksum_faults(name))
        yield from faults
        if not faults:
            for level in wrong_levels(self.levels, self.commit.rows):
                yield f"{name} has a damaged overview, {self.levels.path(level).name}. Delete that file."
                break

    def _checksum_faults(self, name: str) -> Iterator[str]:
        row_bytes = self.levels.cell_bytes(0)
        before: Commit | None = Commit(self.start)
        for commit in self._all_commits():
            if commit is None:
                yield f"{name} has a damaged checksum in {self._commits.name}."
            elif commit.rows > self.commit.rows:
                return
            elif before is not None and commit.rows > before.rows:
                size = (commit.rows - before.rows) * row_bytes
                if zlib.crc32(read_bytes(self.levels.path(0), before.rows * row_bytes, size)) != (
                    commit.samples_crc
                ):
                    yield (
                        f"{name} has damaged samples between {self.segment.time_of(before.stop):.3f} s and "
                        f"{self.segment.time_of(commit.stop):.3f} s, in {self.levels.path(0).name}."
                    )
            before = commit
        if before is not None and before.rows < self.commit.rows:
            yield (
                f"{name} cannot be checked after {self.segment.time_of(before.stop):.3f} s: "
                f"{self._commits.name} is cut short."
            )

    def _all_commits(self) -> Iterator[Commit | None]:
        if self.n_commits:
            with self._commits.open("rb") as file:
                for _ in range(self.n_commits):
                    yield Commit.unpack(file.read(COMMIT_BYTES))

    def _agree(self) -> tuple[Commit, Counts]:
        """The furthest commit that the gap table and the samples bear out, and its finished gaps."""
        commit = self.claimed
        table = memoryview(read_bytes(self._gap_table, 0, commit.gaps * GAP.itemsize) if commit.gaps else b"")

        def lacks_gaps(candidate: Commit) -> bool:
            size = candidate.gaps * GAP.itemsize
            return size > len(table) or zlib.crc32(table[:size]) != candidate.gaps_crc

        if lacks_gaps(commit):
            positions = range(1, self.n_commits + 1)
            commit = self.commit_before(
                bisect_left(positions, True, key=lambda at: lacks_gaps(self.commit_before(at)))
            )
        gaps = np.frombuffer(table, GAP, commit.gaps)
        rows = self.levels.stored(0)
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
            (commit.stop, self.stop - commit.stop, _DAMAGED),
        ]
        tail = [gap for gap in tail if gap[1] > 0]
        return np.concatenate([gaps, np.array(tail, GAP)]) if tail else gaps

    def _gaps_within(self, start: int, stop: int) -> Counts:
        if stop <= start:
            return self._gaps[:0]
        first = np.searchsorted(self._gap_stops, start, "right")
        return self._gaps[first : np.searchsorted(self._gap_starts, stop)]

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
