"""Writes a backup while the lab runs.

The database is copied first, as one transaction. Recordings only grow and any prefix of one is valid,
so the folders that the copy names can then be read at leisure.
"""

import hashlib
import os
import shutil
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import chain
from pathlib import Path

import numpy as np
from sqlalchemy.exc import OperationalError

from implantlab.recording import RecordingError, volumes
from implantlab.recording.files import size_of
from implantlab.recording.journal import EVENT_INDEX, JOURNAL, read_journal
from server.backup.manifest import DATABASE, MANIFEST, VERSION, Manifest, Stored, earlier_files
from server.backup.restoring import crc_of
from server.backup.snapshot import LiveDatabase
from server.backup.unfinished import appearing, clear_leftovers
from server.config import Config
from server.errors import Conflict, NoSpace, NotFound, size_text
from server.storage import check_disk
from server.storage.claims import read_claims

_PIECE_BYTES = 1 << 20
_CLAIMS_S = 1.0

Progress = Callable[[float], None]


def back_up(
    config: Config, archive: Path, progress: Progress = lambda _: None, *, incremental: bool = False
) -> list[str]:
    """Returns a notice for each session or upload whose folder was missing."""
    if not (config.recordings_dir.is_dir() if config.database_url else config.database_file.is_file()):
        raise NotFound(f"There is no lab in {config.data_dir}. Name its folder with --data-dir.")
    if archive.exists():
        raise Conflict(f"{archive} exists, and a backup overwrites nothing. Choose another name.")
    if not archive.parent.is_dir():
        raise NotFound(f"There is no folder {archive.parent}. Make it first.")
    clear_leftovers(archive.parent)

    with closing(LiveDatabase(config)) as database:
        snapshot, room = database.snapshot(), _Room(config, database, archive.parent)
        source = hashlib.sha256(os.fsencode(config.data_dir)).hexdigest()[:16]
        copier = _Copier(config.data_dir, earlier_files(archive.parent, source) if incremental else {})
        total = left = len(snapshot.content) + sum(map(copier.new_bytes, snapshot.folders))
        room.check(total)
        with appearing(archive) as file, zipfile.ZipFile(file, "w") as out:
            for folder in snapshot.folders:
                for size in copier.copy(folder, out):
                    left = max(0, left - size)
                    room.check(left)
                    progress(1 - left / total)
            # The database comes last, so that no unfinished archive has its password hashes.
            out.writestr(DATABASE, snapshot.content, zipfile.ZIP_DEFLATED, 1)
            whole = Stored(pieces=[("", len(snapshot.content))], crc=zlib.crc32(snapshot.content))
            files = copier.files | {DATABASE: whole}
            alone = not any(name for stored in files.values() for name, _ in stored.pieces)
            manifest = Manifest(
                version=1 if alone else VERSION, database=snapshot.revision, source=source, files=files
            )
            out.writestr(MANIFEST, manifest.model_dump_json(), zipfile.ZIP_DEFLATED)
    progress(1.0)
    missing = (folder for folder in snapshot.folders if not folder.is_dir())
    return [f"{folder.parent.name}/{folder.name} is missing from the data folder." for folder in missing]


class _Room:
    """On the lab's own disk, a backup has to leave what sessions and runs have reserved, also later ones."""

    def __init__(self, config: Config, database: LiveDatabase, folder: Path) -> None:
        self._config, self._database, self._folder = config, database, folder
        labs = (each for each in (config.data_dir, config.recordings_dir) if each.exists())
        self._shared = folder.stat().st_dev in {each.stat().st_dev for each in labs}
        self._held, self._due = 0.0, 0.0

    def check(self, needed: int) -> None:
        free = shutil.disk_usage(self._folder).free
        if not self._shared:
            if needed > free:
                raise NoSpace(
                    f"The backup needs {size_text(needed)}, and {self._folder} has {size_text(free)} free. "
                    "Free some space, or back up to another disk."
                )
            return
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _CLAIMS_S
            with suppress(OperationalError):
                self._held = sum(each.left_bytes for each in read_claims(self._config, self._database.rows))
        way_out = "That is the lab's own disk. Back up to another one."
        reserve = self._config.reserve_mb * 1e6
        check_disk(needed, "The backup", free=free, reserve=reserve, held=self._held, way_out=way_out)


class _Copier:
    """`earlier` are the files that other backups hold. `files` are those of this one so far."""

    def __init__(self, data_dir: Path, earlier: dict[str, Stored]) -> None:
        self._data_dir, self._earlier = data_dir, earlier
        self._held: dict[tuple[str, int], Stored | None] = {}
        self.files: dict[str, Stored] = {}

    def new_bytes(self, folder: Path) -> int:
        total = 0
        for path in _in_safe_order(folder):
            with suppress(FileNotFoundError):
                if self._raw_form(path) is None:
                    total += size_of(path) - (held.size if (held := self._beginning(path)) else 0)
        return total

    def copy(self, folder: Path, out: zipfile.ZipFile) -> Iterator[int]:
        """Yields the bytes written. A volume that is compressed meanwhile is taken under its new name."""
        seen: set[Path] = set()
        for path in chain(_in_safe_order(folder), _packed_besides(folder, seen)):
            seen.add(path)
            with suppress(FileNotFoundError):  # It was compressed, or its session deleted for good.
                yield from self._copy(path, out)

    def _copy(self, path: Path, out: zipfile.ZipFile) -> Iterator[int]:
        if (raw := self._raw_form(path)) is not None:
            self.files[raw] = self.files.get(raw) or self._earlier[raw]
            return
        name, held = self._name(path), self._beginning(path)
        with path.open("rb") as source:
            # A file that is growing is copied as far as it reaches now.
            now = os.fstat(source.fileno())
            pieces, crc, done = (held.pieces, held.crc, held.size) if held else ([], 0, 0)
            if now.st_size > done or not held:
                source.seek(first := done)
                with out.open(name, "w", force_zip64=True) as entry:
                    while piece := source.read(min(now.st_size - done, _PIECE_BYTES)):
                        crc, done = zlib.crc32(piece, crc), done + len(piece)
                        yield entry.write(piece)
                pieces = [*pieces, ("", done - first)]
        self.files[name] = Stored(pieces=pieces, crc=crc, modified_ns=now.st_mtime_ns)

    def _beginning(self, path: Path) -> Stored | None:
        """What earlier backups hold of a file, if it still begins so. An untouched one is not even read."""
        name, now = self._name(path), path.stat()
        if (stored := self._earlier.get(name)) is None or stored.size > now.st_size:
            return None
        if (key := (name, now.st_mtime_ns)) not in self._held:
            untouched = (stored.size, stored.modified_ns) == (now.st_size, now.st_mtime_ns)
            self._held[key] = stored if untouched or crc_of(path, stored.size) == stored.crc else None
        return self._held[key]

    def _raw_form(self, path: Path) -> str | None:
        """The name under which a packed volume was backed up whole before it was compressed, if it was."""
        if (found := volumes.named(path.name)) is None or not (volume := found[1]).packed:
            return None
        raw = self._name(path.with_name(volumes.raw_name(found[0], volume.first)))
        if (stored := self.files.get(raw) or self._earlier.get(raw)) is not None:
            with suppress(RecordingError, KeyError):
                stream = read_journal(path.parent).segments[found[0]].stream
                row_bytes = len(stream.channels) * np.dtype(stream.dtype).itemsize
                return raw if stored.size // row_bytes == volume.stop - volume.first else None
        return None

    def _name(self, path: Path) -> str:
        return path.relative_to(self._data_dir).as_posix()


def _packed_besides(folder: Path, seen: set[Path]) -> Iterator[Path]:
    """It looks only once it is asked, which is after all the other files have been copied."""
    yield from sorted(set(folder.glob("*.packed")) - seen)


def _in_safe_order(folder: Path) -> Iterator[Path]:
    """What vouches for data comes before the data, so that the copy never claims more than it holds."""
    seen: set[Path] = set()
    for pattern in (JOURNAL, "*.commits", "[!.]*"):
        found = sorted(path for path in folder.rglob(pattern) if path.is_file() and path not in seen)
        seen.update(found)
        yield from (path for path in found if path.name != EVENT_INDEX)
