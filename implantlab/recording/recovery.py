"""Closes a recording whose writer died."""

from itertools import chain
from os import PathLike
from pathlib import Path

from implantlab.recording import journal, pyramid
from implantlab.recording.files import append_line
from implantlab.recording.reader import open_stores
from implantlab.recording.writer import PYRAMID_SYNC_COMMITS


def recover(folder: str | PathLike[str], reason: str) -> None:
    """Close a never-closed recording as "interrupted" and mend its pyramid; leave a closed one alone.

    Call it only once the writer is known to be gone. No sample is changed or removed.
    """
    folder = Path(folder)
    contents = journal.read_journal(folder)
    if contents.closing is not None:
        return
    for store in chain(*open_stores(folder, contents).values()):
        if store.segment.number in contents.ends:
            pyramid.mend(store.levels, store.commit.rows, store.commit.rows)
    end_segments(folder, contents)
    reason = contents.pause["reason"] if contents.pause else reason
    append_line(folder / journal.JOURNAL, {"type": "close", "state": "interrupted", "reason": reason})


def end_segments(folder: Path, contents: journal.Journal) -> None:
    """Mend the pyramid of each segment that its writer left open, and put its end on record."""
    for store in chain(*open_stores(folder, contents).values()):
        if store.segment.number not in contents.ends:
            # After a power cut, cells written since the pyramid was last synced may hold anything.
            trusted_rows = store.commit_before(store.n_commits - PYRAMID_SYNC_COMMITS - 1).rows
            pyramid.mend(store.levels, store.commit.rows, trusted_rows)
            end = store.commit if store.stop == store.commit.stop else store.claimed
            append_line(folder / journal.JOURNAL, journal.end_record(store.segment.number, end))
