"""Writes a recording, or part of one, as a single file."""

import os
import secrets
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from implantlab.formats.catalog import export_formats, formats
from implantlab.formats.errors import FormatError, quoted
from implantlab.formats.excerpt import Excerpt, Progress
from implantlab.recording import open_recording
from implantlab.recording.base import BaseRecording


def export(
    recording: BaseRecording | str | PathLike[str],
    path: str | PathLike[str],
    format: str,
    *,
    start_s: float = 0.0,
    stop_s: float | None = None,
    streams: Sequence[str] | None = None,
    channels: Sequence[str] | None = None,
    progress: Progress | None = None,
) -> list[str]:
    """Write a span of a recording in one of `EXPORT_FORMATS`; return notices of what it could not hold.

    `streams` and `channels` are names. `progress` is called with the fraction done, and may raise to
    cancel. `path` appears, or is replaced, only once the file is whole.
    """
    chosen = formats().get(format)
    if chosen is None or chosen.write is None:
        problem = f"{chosen.title} can only be read" if chosen else f"There is no format {quoted(format)}"
        raise FormatError(f"{problem}. Choose one of {', '.join(export_formats())}.")
    path = Path(path)
    if not path.parent.is_dir() or path.is_dir():
        raise FormatError(f"{path.name}: This is not the name of a file in a folder that exists.")
    if not isinstance(recording, BaseRecording):
        recording = open_recording(recording)
    excerpt = Excerpt(recording, start_s, stop_s, streams, channels, progress)
    partial = path.with_name(f".partial-{secrets.token_hex(6)}{chosen.extensions[0]}")
    try:
        chosen.write(excerpt, partial)
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    if progress:
        progress(1.0)
    return excerpt.notices
