"""Makes a recording folder of a file."""

import secrets
import shutil
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from implantlab.formats import limits
from implantlab.formats.corrections import Corrections
from implantlab.formats.errors import FormatError
from implantlab.formats.excerpt import Progress
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.opening import is_recording_folder, read_file
from implantlab.recording import RecordingWriter, describe
from implantlab.signals import Block


def import_file(
    path: str | PathLike[str],
    folder: str | PathLike[str],
    *,
    rate_hz: float | None = None,
    unit: str | None = None,
    name: str | None = None,
    corrections: Corrections | Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> list[str]:
    """Turn a file, a folder of files or a zip into a recording folder, and return the notices.

    The options are those of `open_file`, but a file with no unit at all is refused until one is given;
    "counts" will do. `folder` must be absent or empty, and is as it was if anything fails.
    """
    path, folder = Path(path), Path(folder)
    if is_recording_folder(path):
        raise FormatError(f"{name or path.name}: This is a recording folder, which opens as it is.")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise FormatError(f"The folder {folder.name!r} is not empty. A recording needs its own.")
    with read_file(path, rate_hz=rate_hz, unit=unit, name=name, corrections=corrections) as recording:
        store(recording, folder, progress)
    return recording.notices


def store(recording: FileRecording, folder: Path, progress: Progress | None) -> None:
    """Write an open file as a recording folder, which appears only once it is whole."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    sizes = (
        t.n_stored * len(t.channels) * np.dtype(t.segment.stream.dtype).itemsize for t in recording.tracks
    )
    limits.check_room(folder.parent, round(1.05 * sum(sizes)))
    partial = folder.with_name(f".partial-{secrets.token_hex(6)}")
    try:
        _record(recording, partial, progress)
        if folder.exists():
            folder.rmdir()
        partial.rename(folder)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    if progress:
        progress(1.0)


def _record(recording: FileRecording, folder: Path, progress: Progress | None) -> None:
    firsts = {track.name: track.segment for track in reversed(recording.tracks)}
    writer = RecordingWriter(
        folder, recording.info, segments=sorted(firsts.values(), key=lambda each: each.number)
    )
    writer.note_signal_order(recording.signal_names())
    for time_s, settings in recording.settings:
        writer.note_settings(time_s, settings)
    for event in recording.event_list:
        writer.write(event)
    total = sum(track.n_stored * len(track.channels) for track in recording.tracks)
    done = 0
    for track in recording.tracks:
        for item in track.items(track.start, track.stop):
            writer.write(item)
            if progress and isinstance(item, Block):
                done += item.counts.size
                progress(0.99 * done / total)
    writer.close("complete")
    if recording.details:
        describe(folder, **recording.details)
