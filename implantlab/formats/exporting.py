"""Writes a recording, or part of one, as a single file or as a folder."""

import secrets
import shutil
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from implantlab.formats.catalog import export_formats, formats
from implantlab.formats.errors import FormatError, quoted
from implantlab.formats.excerpt import Excerpt, Progress, share_of
from implantlab.formats.format import Format
from implantlab.recording import open_recording
from implantlab.recording.base import BaseRecording
from implantlab.system import sync_file


def export(
    recording: BaseRecording | str | PathLike[str],
    path: str | PathLike[str],
    format: str,
    *,
    start_s: float = 0.0,
    stop_s: float | None = None,
    streams: Sequence[str] | None = None,
    channels: Sequence[str] | None = None,
    details: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> list[str]:
    """Write a span of a recording in one of `EXPORT_FORMATS`; return notices of what it could not hold.

    `streams` and `channels` are names. `details` add to the recording's, as `subject` or `positions_um`.
    `progress` is called with the fraction done, and may raise to cancel. `path` appears, or is replaced,
    only once the file is whole. BIDS is a zip if `path` ends so, and else a folder, which it may add to.
    """
    chosen, path = _writable(format), Path(path)
    is_folder = chosen.writes_folder and path.suffix.lower() != ".zip"
    if not path.parent.is_dir() or (path.exists() and path.is_dir() != is_folder):
        thing = "folder" if is_folder else "file"
        raise FormatError(f"{path.name}: This is not the name of a {thing} in a folder that exists.")
    if not isinstance(recording, BaseRecording):
        recording = open_recording(recording)
    excerpt = Excerpt(recording, start_s, stop_s, streams, channels, progress, details)
    assert chosen.write
    if chosen.writes_folder:
        excerpt.existing = path if path.is_dir() else None
        with partial_beside(path, "") as folder:
            folder.mkdir()
            chosen.write(excerpt, folder)
            (_move_into if is_folder else _pack)(folder, path)
    else:
        with partial_beside(path, chosen.extensions[0]) as partial:
            chosen.write(excerpt, partial)
            publish(partial, path)
    if progress:
        progress(1.0)
    return list(dict.fromkeys(excerpt.notices))


def export_together(
    folders: Sequence[BaseRecording | Path],
    path: Path,
    format: str,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> list[str]:
    """Write several recordings as one zip, in a format that is a folder. The options are `export`'s."""
    if not (chosen := _writable(format)).writes_folder:
        raise FormatError(f"{chosen.title} holds one session. Choose BIDS for several.")
    notices = []
    with partial_beside(path, "") as dataset:
        for at, folder in enumerate(folders):
            notices += export(
                folder, dataset, format, progress=share_of(progress, at, len(folders) + 1), **options
            )
        _pack(dataset, path)
    return list(dict.fromkeys(notices))


def _writable(format: str) -> Format:
    chosen = formats().get(format)
    if chosen is None or chosen.write is None:
        problem = f"{chosen.title} can only be read" if chosen else f"There is no format {quoted(format)}"
        raise FormatError(f"{problem}. Choose one of {', '.join(export_formats())}.")
    return chosen


@contextmanager
def partial_beside(path: Path, extension: str) -> Iterator[Path]:
    """A name beside `path` to write under. Whatever still has it afterwards is removed."""
    partial = path.resolve().with_name(f".partial-{secrets.token_hex(6)}{extension}")
    try:
        yield partial
    finally:
        if partial.is_dir():
            shutil.rmtree(partial, ignore_errors=True)
        else:
            partial.unlink(missing_ok=True)


def publish(partial: Path, path: Path) -> None:
    with partial.open("r+b") as file:
        sync_file(file.fileno())
    partial.replace(path)


def _move_into(folder: Path, target: Path) -> None:
    if not target.exists():
        folder.rename(target)
        return
    for each in sorted(folder.iterdir()):
        if each.is_dir():
            _move_into(each, target / each.name)
        else:
            each.replace(target / each.name)


def _pack(folder: Path, path: Path) -> None:
    """Samples hardly compress, so nothing is."""
    with partial_beside(path, ".zip") as partial:
        with zipfile.ZipFile(partial, "w") as archive:
            for each in sorted(filter(Path.is_file, folder.rglob("*"))):
                archive.write(each, each.relative_to(folder).as_posix())
                each.unlink()
        publish(partial, path)
