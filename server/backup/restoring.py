"""Unpacks a backup, with the earlier ones that it builds on, as a new data folder."""

import json
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

from server.backup.manifest import DATABASE, MANIFEST, UNREADABLE, VERSION, Manifest, read_manifest
from server.config import Config
from server.db.database import revisions
from server.errors import Conflict, Invalid, NoSpace, NotFound, size_text

_PIECE_BYTES = 1 << 20


def restore(config: Config, archive: Path, progress: Callable[[float], None] = lambda _: None) -> None:
    """Sessions that were recording open as interrupted."""
    target = config.data_dir
    if target.exists() and any(target.iterdir()):
        raise Conflict(
            f"The data folder {target} is not empty, and a restore overwrites nothing. "
            "Name a new one with --data-dir."
        )
    if archive.is_dir():
        raise Invalid(f"{archive} is a folder. Name the backup in it, such as the one that was made last.")
    manifest = _manifest_of(archive)
    names = {name for stored in manifest.files.values() for name, _ in stored.pieces if name}
    if missing := sorted(name for name in names if not archive.with_name(name).is_file()):
        raise NotFound(
            f"{archive} is incremental, and needs {', '.join(missing)} in the same folder. Put "
            f"{'them' if len(missing) > 1 else 'it'} there, or restore an earlier backup."
        )
    target.mkdir(mode=0o700, parents=True, exist_ok=True)
    total, done = sum(stored.size for stored in manifest.files.values()), 0
    if total > (free := shutil.disk_usage(target).free):
        raise NoSpace(f"The backup needs {size_text(total)}, and {target} has {size_text(free)} free.")
    with tempfile.TemporaryDirectory(dir=target, prefix=".restore-") as work:
        for size in _unpack(archive, manifest, Path(work)):
            done += size
            progress(done / max(total, 1))
        config.restored_marker.touch()
        # The database comes last: with it, the folder is a lab.
        for path in sorted(Path(work).iterdir(), key=lambda path: path.name == DATABASE):
            path.rename(target / path.name)


def _manifest_of(archive: Path) -> Manifest:
    try:
        with zipfile.ZipFile(archive) as source:
            versions = json.loads(source.read(MANIFEST))
            if versions["version"] not in range(1, VERSION + 1) or versions["database"] not in revisions():
                raise Invalid(f"{archive} was made by a newer implantlab. Restore it with that one.")
            manifest = read_manifest(source)
    except (*UNREADABLE, TypeError) as error:
        raise _damaged(archive, error) from None
    if DATABASE not in manifest.files:
        raise _damaged(archive, "it has no database")
    return manifest


def _unpack(archive: Path, manifest: Manifest, work: Path) -> Iterator[int]:
    """One archive at a time, since a year of nightly ones could not all be open. Yields the bytes written."""
    places: dict[str, list[tuple[str, int, int]]] = {}
    for path, stored in manifest.files.items():
        (work / path).parent.mkdir(parents=True, exist_ok=True)
        (work / path).touch()
        offset = 0
        for name, size in stored.pieces:
            places.setdefault(name, []).append((path, offset, size))
            offset += size
    for name, pieces in places.items():
        holder = archive.with_name(name) if name else archive
        try:
            with zipfile.ZipFile(holder) as source:
                for path, offset, size in pieces:
                    stored, entry = manifest.files[path], source.getinfo(path)
                    if entry.file_size != size or (len(stored.pieces) == 1 and stored.crc != entry.CRC):
                        raise ValueError(f"it holds another {path} than the one that was backed up")
                    # Reading an entry to its end checks its checksum.
                    with source.open(entry) as data, (work / path).open("r+b") as out:
                        out.seek(offset)
                        while piece := data.read(_PIECE_BYTES):
                            yield out.write(piece)
        except UNREADABLE as error:
            raise _damaged(holder, error) from None
    for path, stored in manifest.files.items():
        if len(stored.pieces) > 1 and crc_of(work / path, stored.size) != stored.crc:
            raise _damaged(archive, f"the pieces of {path} in it and in earlier backups do not fit together")


def crc_of(path: Path, size: int) -> int:
    """Of a file's first `size` bytes."""
    crc = 0
    with path.open("rb") as file:
        while size and (piece := file.read(min(size, _PIECE_BYTES))):
            crc, size = zlib.crc32(piece, crc), size - len(piece)
    return crc


def _damaged(archive: Path, cause: object) -> Invalid:
    cause = str(cause).partition("\n")[0]
    return Invalid(f"{archive} is damaged, or is no implantlab backup: {cause}. Use another.")
