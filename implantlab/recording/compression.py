"""Packs the volumes that no writer will touch again, whether the recording is closed or still growing."""

import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import chain
from os import PathLike
from pathlib import Path

from implantlab.recording import event_index, journal, packing
from implantlab.recording.files import sync_folder
from implantlab.recording.journal import RecordingError
from implantlab.recording.reader import open_stores
from implantlab.recording.store import SegmentStore
from implantlab.recording.volumes import Volume, packed_name
from implantlab.signals import Counts
from implantlab.system import sync_file

_LEAST_BYTES = 8192
"""A smaller volume takes a block or two of the disk either way."""
_PARTIAL = ".partial-"


def compress(folder: str | PathLike[str], progress: Callable[[float], object] = lambda _: None) -> list[str]:
    """Compress a recording's samples in place, without loss, and return notices of what was left as it is.

    A recording that is still being written has its finished parts compressed. It can be read meanwhile, and
    this can be stopped at any moment. A closed recording of format 1 becomes one of format 2.
    """
    folder = Path(folder)
    contents = journal.read_journal(folder)
    if contents.header["version"] < journal.FORMAT_VERSION and contents.closing is None:
        raise RecordingError(f"Recording {folder.name!r} is of format 1 and still open. Close it first.")
    for leftover in folder.glob(f"{_PARTIAL}*"):
        leftover.unlink(missing_ok=True)
    due = due_volumes(folder, contents)
    if due and contents.header["version"] < journal.FORMAT_VERSION:
        journal.raise_version(folder)

    def report(at: int, share: float) -> None:
        progress((at + share) / len(due))

    notices = []
    for at, (store, volume) in enumerate(due):
        if not _pack(folder, store, volume, partial(report, at)):
            notices.append(f"{volume.name} is damaged, and was left as it is. Put it back from a backup.")
    event_index.save(folder, folder / f"{_PARTIAL}{secrets.token_hex(6)}")
    return notices


def due_volumes(folder: Path, contents: journal.Journal) -> list[tuple[SegmentStore, Volume]]:
    """The raw volumes that are whole: those that another follows, and the last of a segment that ended."""
    due = []
    for store in chain(*open_stores(folder, contents).values()):
        ended = store.segment.number in contents.ends and not store.is_cut
        for volume in store.rows.volumes:
            whole = ended if volume is store.rows.volumes[-1] else volume.stop <= store.commit.rows
            if (
                whole
                and not volume.packed
                and (volume.stop - volume.first) * store.rows.row_bytes >= _LEAST_BYTES
            ):
                due.append((store, volume))
    return due


def _pack(folder: Path, store: SegmentStore, volume: Volume, progress: Callable[[float], object]) -> bool:
    """The raw file goes only once the packed one is on the disk under its name."""
    rows, stream, n_rows = store.rows, store.segment.stream, volume.stop - volume.first
    rows.check(volume.first, volume.stop)
    if rows.damaged.within(volume.first, volume.stop) or volume.stop in dict(rows.holes()):
        return False

    def read(start: int, stop: int) -> Counts:
        progress(start / n_rows)
        return rows.read(volume.first + start, volume.first + stop)

    draft = folder / f"{_PARTIAL}{secrets.token_hex(6)}"
    try:
        with draft.open("wb") as file:
            packing.write_packed(file, stream, n_rows, read)
            file.flush()
            sync_file(file.fileno())
        draft.replace(folder / packed_name(store.segment.number, volume.first, volume.stop))
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(folder)
    with suppress(FileNotFoundError, PermissionError):  # Windows, while someone reads it. It goes next time.
        (folder / volume.name).unlink()
    return True
