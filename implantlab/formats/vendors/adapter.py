"""What every vendor's reader goes through, so that other people's libraries keep to our rules."""

import logging
import os
import re
import shutil
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from pkgutil import resolve_name

import numpy as np

from implantlab.formats.bundles import safe_parts
from implantlab.formats.errors import FormatError, quoted
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.tracks import Reader, Source, Track
from implantlab.formats.units import stated_unit
from implantlab.signals import Counts

_LOGGERS = ("neo", "bioread", "nptdms", "pymatreader")
# Libraries also warn of their own future and of our choice of options, which is nothing to the user.
_ABOUT_THE_DATA = re.compile(
    r"(?i)truncat|incomplete|corrupt|missing|omitt|skipp|unsupported|cannot|error|mismatch"
)


class _Remarks(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.texts: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.texts += [record.getMessage()] * (len(self.texts) < 100)


def read_with(reader: str, source: Source) -> FileRecording:
    """Call a reader, named as "module:function". What its library says of the data becomes notices."""
    read = resolve_name(reader)
    remarks = _Remarks()
    loggers = [
        logging.getLogger(name) for name in list(logging.root.manager.loggerDict) if name.startswith(_LOGGERS)
    ]
    before = [(logger.handlers, logger.propagate) for logger in loggers]
    try:
        for logger in loggers:
            logger.handlers, logger.propagate = [remarks], False
        with warnings.catch_warnings(record=True, action="always") as caught:
            recording: FileRecording = read(source)
    finally:
        for logger, (handlers, propagate) in zip(loggers, before, strict=True):
            logger.handlers, logger.propagate = handlers, propagate
    texts = remarks.texts + [
        str(each.message) for each in caught if each.category in (UserWarning, RuntimeWarning)
    ]
    for text in list(dict.fromkeys(filter(_ABOUT_THE_DATA.search, texts)))[:5]:
        without_folders = re.sub(r"(?:[A-Za-z]:)?(?:[/\\][^/\\\n]+)+[/\\]", "", " ".join(text.split()))
        recording.notices.append(f"The {recording.format} library says: {without_folders[:300]}")
    for track in recording.tracks:
        # No instrument here records charge, and several record a temperature.
        track.channels = tuple(
            replace(c, unit="degC") if c.unit.strip() == "C" else c for c in track.channels
        )
    return recording


def named_path(source: Source, extensions: Sequence[str]) -> Path:
    """The file under a name with one of the extensions, which libraries go by. An upload has none."""
    if source.path.suffix in extensions:
        return source.path
    suffix = Path(source.name).suffix.lower()
    path = source.temporary_folder() / f"upload{suffix if suffix in extensions else extensions[0]}"
    try:
        os.link(source.path, path)
    except OSError:
        shutil.copyfile(source.path, path)
    return path


def companion(source: Source, name: str) -> Path:
    """A file that the main one refers to. It has to lie in or under the same folder."""
    path = source.path.parent.joinpath(*safe_parts(name))
    if source.path.name != source.name or not path.is_file():
        raise FormatError(
            f"It needs the file {quoted(name)}, which is not beside it. Open or upload the whole folder, "
            "or a zip of it."
        )
    return path


def siblings(source: Source, suffix: str) -> list[Path]:
    """The files with an extension in the main file's folder, with their numbers in order."""
    if source.path.name != source.name:
        return []
    paths = (each for each in source.path.parent.iterdir() if each.suffix.lower() == suffix)
    return sorted(
        (each for each in paths if not each.name.startswith(".")),
        key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(9), path.name),
    )


def merged(tracks: Iterable[Track]) -> list[Track]:
    """Tracks whose samples fall at the same times as one. The largest set of voltages comes first."""
    groups: dict[object, list[Track]] = {}
    for track in tracks:
        key = track.name, track.rate_hz, track.start_s, track.n_samples, tuple(track.runs or ()), track.dtype
        groups.setdefault(key, []).append(track)
    joined = [
        replace(
            same[0],
            channels=tuple(channel for track in same for channel in track.channels),
            read=partial(side_by_side, [track.read for track in same]) if len(same) > 1 else same[0].read,
        )
        for same in groups.values()
    ]
    return sorted(joined, key=lambda track: -_voltages(track) * (track.rate_hz or 1))


def _voltages(track: Track) -> int:
    return sum(stated_unit(channel.unit).symbol == "V" for channel in track.channels)


def side_by_side(readers: Sequence[Reader], start: int, stop: int) -> Counts:
    return np.hstack([read(start, stop) for read in readers])


def end_to_end(readers: Sequence[Reader], edges: Sequence[int], start: int, stop: int) -> Counts:
    """Rows of stretches that are read one by one. Stretch `n` has the rows `edges[n]` to `edges[n + 1]`."""
    first, last = int(np.searchsorted(edges, start, "right")) - 1, int(np.searchsorted(edges, stop))
    spans = ((at, max(start, edges[at]), min(stop, edges[at + 1])) for at in range(first, last))
    return np.concatenate([readers[at](a - edges[at], b - edges[at]) for at, a, b in spans if a < b])
