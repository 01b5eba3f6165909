"""Finds the recording in a folder or a zip, which may hold a set of files or several recordings."""

import os
import shutil
import stat
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from implantlab.formats import limits
from implantlab.formats.catalog import readable_titles
from implantlab.formats.detect import HEAD_BYTES, detect
from implantlab.formats.errors import FormatError, listed, quoted
from implantlab.formats.format import Format
from implantlab.formats.table import CSV

_LITTER = ("__MACOSX", "Thumbs.db", "desktop.ini")


@dataclass(frozen=True, slots=True)
class Choice:
    """`name` and the others are relative to the folder. `recordings` are all that could be chosen."""

    name: str
    format: Format
    recordings: list[str]
    unused: list[str]


def is_bundle(path: Path, name: str) -> bool:
    """Whether a file is a zip of other files. NumPy and Excel use the same container for one recording."""
    with path.open("rb") as file:
        if file.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
            return False
    if Path(name).suffix.lower() not in ("", ".zip"):
        return False
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    is_npz = bool(names) and all(each.endswith(".npy") and "/" not in each for each in names)
    return "[Content_Types].xml" not in names and not (is_npz and not name.lower().endswith(".zip"))


def check_zip(archive: zipfile.ZipFile, size: int) -> list[zipfile.ZipInfo]:
    """The members, once their number and their unpacked size are known to be within the limits."""
    members = [member for member in archive.infolist() if not member.is_dir()]
    limits.at_most(len(members), limits.MAX_FILES, "files")
    limits.check_expansion(sum(member.file_size for member in members), size)
    for member in members:
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise FormatError("The archive is encrypted, or compressed in an unusual way. Zip it again.")
    return members


def safe_parts(name: str) -> tuple[str, ...]:
    """The parts of a path that someone else chose, if it stays within its folder on every system."""
    parts = PurePosixPath(name.replace("\\", "/")).parts
    if not parts or any(part in ("/", "//") or ":" in part or not part.strip(". ") for part in parts):
        raise FormatError(f"The path {quoted(name)} leads out of its folder. Pack the files by plain names.")
    limits.at_most(len(parts), limits.MAX_DEPTH, "levels of folders")
    return parts


def unpack(path: Path, resources: ExitStack) -> Path:
    """A temporary folder with a zip's files."""
    folder = Path(resources.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)))
    with zipfile.ZipFile(path) as archive:
        members = check_zip(archive, path.stat().st_size)
        limits.check_room(folder, sum(member.file_size for member in members))
        for member in members:
            target = folder.joinpath(*safe_parts(member.filename))
            if stat.S_ISLNK(member.external_attr >> 16) or target.exists():
                raise FormatError(f"{quoted(member.filename)} is a link, or is there twice. Zip the files.")
            target.parent.mkdir(parents=True, exist_ok=True)
            with archive.open(member) as packed, target.open("wb") as file:
                shutil.copyfileobj(packed, file)
    return folder


def files_in(folder: Path) -> Iterator[Path]:
    """The files under a folder in order, without those that systems leave there."""
    count = 0
    for root, folders, names in os.walk(folder):
        limits.at_most(len(Path(root).relative_to(folder).parts), limits.MAX_DEPTH, "levels of folders")
        folders[:] = sorted(each for each in folders if not each.startswith(".") and each not in _LITTER)
        limits.at_most(count := count + len(names) + 1, limits.MAX_FILES + 1, "files")
        paths = (Path(root, each) for each in sorted(names) if each[0] != "." and each not in _LITTER)
        yield from (path for path in paths if path.is_file())


def choose(folder: Path, wanted: str | None) -> Choice:
    """The file to read: the one wanted, or else the largest recording. Text counts only on its own."""
    paths = {path.relative_to(folder).as_posix(): path for path in files_in(folder)}
    found = {name: format for name, path in paths.items() if (format := _format_of(path))}
    sets: dict[str, list[str]] = {}
    taken: set[str] = set()
    # A header comes before the files that it describes, which may look like recordings themselves.
    for name in sorted(found, key=lambda name: (not found[name].members, _is_secondary(name, found[name]))):
        if name not in taken:
            sets[name] = [name, *(found[name].members_of(name, paths) if found[name].members else [])]
            taken.update(sets[name])
    ranked = sorted(
        sets, key=lambda name: (found[name] is CSV, -sum(paths[each].stat().st_size for each in sets[name]))
    )
    if not ranked:
        held = f"It holds {listed(paths)}" if paths else "It is empty"
        raise FormatError(
            f"No recording was found in it. {held}. An archive within it has to be unpacked first. "
            f"What can be read: {readable_titles()}."
        )
    if wanted is not None and wanted not in sets:
        raise FormatError(f"There is no recording {quoted(wanted)} in it. Choose from {listed(ranked, 32)}.")
    name = wanted or ranked[0]
    return Choice(name, found[name], ranked, [each for each in paths if each not in sets[name]])


def _is_secondary(name: str, format: Format) -> bool:
    return not name.lower().endswith(format.extensions[0])


def _format_of(path: Path) -> Format | None:
    with suppress(FormatError), path.open("rb") as file:
        format = detect(file.read(HEAD_BYTES), path.name)
        is_named = path.suffix.lower() in format.extensions
        return format if is_named or format.signature[:2] not in (b"", b"PK") else None
    return None
