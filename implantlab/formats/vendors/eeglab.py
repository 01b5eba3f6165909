"""EEGLAB's data sets: a MATLAB structure, whose samples may lie in a file of float32 beside it."""

from functools import partial
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, cut_short
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.tracks import Reader, Source, Track, in_memory, runs_after
from implantlab.formats.vendors.adapter import companion
from implantlab.formats.vendors.matfile import as_list, load, scalar
from implantlab.recording.files import read_rows
from implantlab.signals import Channel, Event


def read(source: Source) -> FileRecording:
    variables = load(source)
    if not (found := find(variables)):
        raise FormatError("This is a MATLAB file, but no EEGLAB data set. Rename it to .mat.")
    return recording_of(found, source)


def find(variables: dict[str, Any]) -> dict[str, Any] | None:
    options = (each for each in (variables, *variables.values()) if isinstance(each, dict))
    return next((each for each in options if {"data", "srate", "nbchan", "pnts"} <= set(each)), None)


def recording_of(eeg: dict[str, Any], source: Source) -> FileRecording:
    recording = FileRecording("EEGLAB")
    width, points, trials = (int(eeg.get(key, 1)) for key in ("nbchan", "pnts", "trials"))
    limits.at_most(width, limits.MAX_CHANNELS, "channels")
    unit = recording.assume_unit(source, "uV", "as is EEGLAB's convention")
    labels = _field(eeg.get("chanlocs"), "labels")
    names = labels if len(labels) == width else range(1, width + 1)
    channels = tuple(Channel(str(name), unit, 1.0) for name in names)
    reader, rate_hz = _samples(eeg["data"], width, points * trials, source), float(eeg["srate"])
    track = Track(channels, rate_hz, reader(0, 1).dtype, reader, points * trials)
    recording.tracks = [track]
    kinds, latencies, lengths = (_field(eeg.get("event"), key) for key in ("type", "latency", "duration"))
    marks = [
        (f"{kind:g}" if scalar(kind) is not None else str(kind), place - 1, scalar(length) or 0.0)
        for kind, latency, length in zip(kinds, latencies, lengths or [0] * len(kinds), strict=False)
        if (place := scalar(latency)) is not None
    ]
    # A boundary lies between two samples, and lasts as long as what was cut out there.
    cuts = [mark for mark in marks if mark[0] == "boundary" and 0 < mark[1] < points - 1 and trials == 1]
    if known := [(int(np.ceil(row)), round(length)) for _, row, length in cuts if length >= 1]:
        lost = np.zeros(points, np.int64)
        for after, count in known:
            lost[after] += count
        track.set_runs(runs_after(lost), "cut out in EEGLAB")
    if cuts:
        recording.notices.append(
            f"The data set has {len(cuts)} boundaries. The {len(known)} with a length are kept as gaps, "
            "and the samples run on across the others."
        )
    for label, row, length in marks:
        if label != "boundary" or length < 1:
            index = track.index_of(int(row)) + row - int(row)
            recording.event_list.append(Event(index / rate_hz, label, duration_s=length / rate_hz))
    if trials > 1:
        recording.notices.append(f"The {trials} epochs were joined end to end, each marked by an event.")
        recording.event_list += [
            Event(at * points / rate_hz, f"epoch {at + 1}", duration_s=points / rate_hz)
            for at in range(trials)
        ]
    return recording


def _field(structures: Any, key: str) -> list[Any]:
    return as_list(structures[key]) if isinstance(structures, dict) and key in structures else []


def _samples(data: Any, width: int, count: int, source: Source) -> Reader:
    if not isinstance(data, str):
        return in_memory(np.asarray(data).reshape(width, count, order="F").T)
    # A set that was renamed still has the old name of its samples in it.
    own = source.path.with_suffix(".fdt")
    path = companion(source, own.name if own.is_file() else PureWindowsPath(data).name)
    if path.suffix.lower() != ".fdt":
        raise FormatError("Its samples are in EEGLAB's old .dat format. Save it again with EEGLAB.")
    if path.stat().st_size < 4 * width * count:
        raise cut_short(f"{path.name} has {path.stat().st_size:,} of {4 * width * count:,} bytes")
    return partial(read_rows, path, np.dtype("<f4"), (width,))
