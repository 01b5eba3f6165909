"""What a backup says about itself, and about where each file's bytes are."""

import zipfile
import zlib
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, Field

VERSION = 2
"""A backup that needs no other is of version 1, and its zip's entries are simply the files."""
MANIFEST = "backup.json"
DATABASE = "lab.db"
UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    KeyError,
    ValueError,
    EOFError,
    NotImplementedError,
    RuntimeError,
)

_PART = r"[^/\\:\x00]*[^/\\:\x00.][^/\\:\x00]*"
"""A name that cannot lead out of its folder."""
ArchiveName = Annotated[str, Field(pattern=rf"^({_PART})?$")]
StoredPath = Annotated[str, Field(pattern=rf"^{_PART}(/{_PART})*$")]


class Stored(BaseModel):
    """A file is its `pieces` in order: each is the size of the entry of the file's name in some archive.

    The archive that holds the manifest is named "", so that it can be renamed.
    """

    pieces: list[tuple[ArchiveName, int]]
    crc: int
    modified_ns: int = 0

    @property
    def size(self) -> int:
        return sum(size for _, size in self.pieces)


class Manifest(BaseModel):
    version: int
    database: str
    source: str = ""
    """Tells the backups of one data folder from those of another."""
    files: dict[StoredPath, Stored] = {}


def read_manifest(archive: zipfile.ZipFile) -> Manifest:
    """Raises one of `UNREADABLE`."""
    manifest = Manifest.model_validate_json(archive.read(MANIFEST))
    if not manifest.files:
        entries = (entry for entry in archive.infolist() if entry.filename != MANIFEST and not entry.is_dir())
        files = {each.filename: Stored(pieces=[("", each.file_size)], crc=each.CRC) for each in entries}
        manifest = Manifest.model_validate(manifest.model_dump() | {"files": files})
    return manifest


def earlier_files(folder: Path, source: str) -> dict[str, Stored]:
    """The files of the latest backup in a folder, as far as the archives that hold them are still there."""
    best: tuple[str, Manifest] | None = None
    for path in sorted(folder.glob("*.zip"), key=lambda path: path.stat().st_mtime_ns, reverse=True):
        try:
            with zipfile.ZipFile(path) as archive:
                manifest = read_manifest(archive)
        except (*UNREADABLE, OSError):
            continue
        if manifest.version <= VERSION and (best is None or manifest.source == source):
            best = path.name, manifest
            if manifest.source == source:
                break
    if best is None:
        return {}
    files = best[1].files
    for stored in files.values():
        stored.pieces = [(name or best[0], size) for name, size in stored.pieces]
    sizes = {name: _entry_sizes(folder / name) for name in {n for s in files.values() for n, _ in s.pieces}}
    return {
        path: stored
        for path, stored in files.items()
        if all(sizes[name].get(path) == size for name, size in stored.pieces)
    }


def _entry_sizes(path: Path) -> dict[str, int]:
    try:
        with zipfile.ZipFile(path) as archive:
            return {entry.filename: entry.file_size for entry in archive.infolist()}
    except (*UNREADABLE, OSError):
        return {}
