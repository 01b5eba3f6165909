"""A segment's finished gaps, and what can be saved of them when their file is damaged."""

import zlib
from bisect import bisect_right

import numpy as np

from implantlab.recording.commits import Commits
from implantlab.recording.journal import Commit
from implantlab.signals import Counts

GAP = np.dtype([("start", "<i8"), ("length", "<i8"), ("cause", "<u4")])
DAMAGED = 0xFFFFFFFF
"""The number of the cause "damaged", which is never stored."""


def intact_gaps(table: memoryview, commits: Commits, last: Commit) -> tuple[Counts, list[tuple[int, int]]]:
    """The gaps up to the commit `last`, and the ranges of rows whose place in time is lost.

    Each commit says how many indices and rows there were by then. So a bad entry unsettles only the rows
    between the two commits around it, and one gap of the right total length stands in for theirs.
    """
    gaps = np.frombuffer(table, GAP, last.gaps)
    done = commits.before(0)
    if _agrees(table, done, last):
        return gaps, []
    pieces, unplaced = [], []
    for before, after in _damaged_spans(table, commits, last):
        good = _from(gaps[done.gaps : before.gaps], done.stop)
        growing = _lost(before) - _lost(done) - int(good["length"].sum())
        more = [
            (before.stop - growing, growing, before.cause),
            (before.stop, _lost(after) - _lost(before), DAMAGED),
        ]
        pieces += [good, np.array(more, GAP)]
        unplaced.append((before.rows, after.rows))
        done = after
    gaps = np.concatenate([*pieces, _from(gaps[done.gaps :], done.stop)])
    return gaps[gaps["length"] > 0], unplaced


def _damaged_spans(table: memoryview, commits: Commits, last: Commit) -> list[tuple[Commit, Commit]]:
    """The neighbouring commits between which the table is wrong, found by halving."""
    end = bisect_right(range(commits.count + 1), last.stop, key=lambda at: commits.before(at).stop)

    def search(low: int, before: Commit, high: int, after: Commit) -> list[tuple[Commit, Commit]]:
        if _agrees(table, before, after):
            return []
        if high - low == 1:
            return [(before, after)]
        between = commits.before(middle := (low + high) // 2)
        return search(low, before, middle, between) + search(middle, between, high, after)

    return search(0, commits.before(0), end, last)


def _agrees(table: memoryview, before: Commit, after: Commit) -> bool:
    entries = table[before.gaps * GAP.itemsize : after.gaps * GAP.itemsize]
    return zlib.crc32(entries, before.gaps_crc) == after.gaps_crc


def _lost(commit: Commit) -> int:
    """The missing indices so far, plus the segment's first index."""
    return commit.stop - commit.rows


def _from(gaps: Counts, index: int) -> Counts:
    """The first of them may have begun before an index, and loses that part."""
    gaps = gaps.copy()
    early = np.maximum(index - gaps["start"], 0)
    gaps["start"] += early
    gaps["length"] -= early
    return gaps
