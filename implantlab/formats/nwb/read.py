"""Reads the time series and intervals of an NWB 2 file, with h5py alone so that no extension is needed."""

import json
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import h5py
import numpy as np

from implantlab.formats import limits
from implantlab.formats.corrections import valid_details
from implantlab.formats.errors import FormatError, listed, quoted
from implantlab.formats.file_recording import FileRecording, read_time
from implantlab.formats.nwb import events
from implantlab.formats.nwb.hdf5 import checked_groups, plain, whole
from implantlab.formats.timing import place
from implantlab.formats.tracks import Reader, Source, Track, runs_between
from implantlab.signals import Channel, Counts, Event

_PLACES = ("/acquisition/", "/processing/")
_NOT_SIGNALS = ("SpikeEventSeries", "IntervalSeries", "IndexSeries", "DecompositionSeries")
_ELECTRODES = "general/extracellular_ephys/electrodes"
_DESCRIPTION_START = '{"implantlab":'


def read(source: Source) -> FileRecording:
    file = source.resources.enter_context(h5py.File(source.path, "r", locking=False))
    groups = checked_groups(file, source.size)
    if not str(plain(file.attrs.get("nwb_version", ""))).startswith("2"):
        raise FormatError("This is an HDF5 file, but not NWB version 2. Convert it to NWB 2, EDF or NPZ.")
    starts = whole(file.get("timestamps_reference_time")) or whole(file.get("session_start_time")) or [""]
    recording = FileRecording("NWB", started_at=read_time(str(starts[0])))
    tracks: dict[str, Track] = {}
    left_out = []
    for group in groups:
        if not (
            isinstance(group.get("data"), h5py.Dataset)
            and ("timestamps" in group or "starting_time" in group)
        ):
            continue
        if plain(group.attrs.get("neurodata_type")) == "IntervalSeries" and "timestamps" in group:
            recording.event_list += events.from_interval_series(group)
        elif group["data"].dtype.kind in "OS" and "timestamps" in group:
            marks = zip(whole(group["timestamps"]), whole(group["data"]), strict=False)
            recording.event_list += [Event(float(time_s), str(text)) for time_s, text in marks]
            limits.at_most(len(recording.event_list), limits.MAX_EVENTS, "events")
        elif _is_signal(group):
            name = group.name.rpartition("/")[2]
            name = group.name[1:] if name in tracks else name
            try:
                tracks[name] = _track(file, group, name, source, recording.notices)
            except FormatError as error:
                recording.notices.append(f"Series {quoted(name)} was left out. {error}")
            limits.at_most(len(tracks), limits.MAX_STREAMS, "series")
        else:
            left_out.append(group.name[1:])
    if left_out:
        recording.notices.append(f"Series that are not recorded signals were left out: {listed(left_out)}.")
    description = str(next(iter(whole(file.get("general/data_collection"))), ""))
    if is_ours := description.startswith(_DESCRIPTION_START):
        _restore(file, recording, tracks, json.loads(description))
    else:
        recording.tracks = list(tracks.values())
        _add_details(file, recording)
        _tell_invalid(file, recording)
    own = ("/intervals/settings", "/intervals/invalid_times") if is_ours else ()
    events.add_tables([group for group in groups if group.name not in own], source, recording)
    return recording


def _add_details(file: Any, recording: FileRecording) -> None:
    fields = {"id": "subject_id", "species": "species", "sex": "sex", "age": "age"}
    subject = {
        key: next(iter(whole(file.get(f"general/subject/{name}"))), None) for key, name in fields.items()
    }
    xs, ys = (whole(file.get(f"{_ELECTRODES}/{key}")) for key in ("rel_x", "rel_y"))
    positions: dict[str, tuple[float, float]] = {}
    for track in recording.tracks:
        group: Any = next(
            (each for each in (file.get(f"acquisition/{track.name}"), file.get(track.name)) if each), {}
        )
        rows = whole(group.get("electrodes"))
        if len(rows) == len(track.channels) and all(0 <= row < min(len(xs), len(ys)) for row in rows):
            positions |= {
                each.name: (xs[row], ys[row]) for each, row in zip(track.channels, rows, strict=True)
            }
    recording.details |= valid_details(subject, positions)


def _tell_invalid(file: Any, recording: FileRecording) -> None:
    if count := len(whole(file.get("intervals/invalid_times/start_time"))):
        recording.notices.append(
            f"The file marks {count} span(s) as invalid. They are events, and their samples were kept."
        )


def _is_signal(group: Any) -> bool:
    data = group["data"]
    is_numbers = data.dtype.kind in "biuf" and data.ndim in (1, 2) and bool(data.size)
    return (
        is_numbers
        and group.name.startswith(_PLACES)
        and plain(group.attrs.get("neurodata_type")) not in _NOT_SIGNALS
    )


def _track(file: Any, group: Any, name: str, source: Source, notices: list[str]) -> Track:
    data = group["data"]
    width = data.shape[1] if data.ndim == 2 else 1
    limits.at_most(width, limits.MAX_CHANNELS, "channels")
    text = str(plain(data.attrs.get("unit", "")))
    unit = "1" if text == "dimensionless" else text
    scale, offset = (
        float(plain(data.attrs.get(key, usual))) for key, usual in (("conversion", 1), ("offset", 0))
    )
    scales = whole(group.get("channel_conversion")) or [1.0] * width
    channels = tuple(
        Channel(label, unit, scale * float(own), offset)
        for label, own in zip(_channel_names(file, group, name, width), scales, strict=True)
    )
    track = Track(channels, None, data.dtype, partial(_rows, data), data.shape[0], name=name)
    if "starting_time" in group:
        track.start_s = float(whole(group["starting_time"])[0])
        track.rate_hz = float(plain(group["starting_time"].attrs["rate"]))
    elif group["timestamps"].shape != data.shape[:1] or data.shape[0] < 2:
        raise FormatError("It needs a time stamp for each of at least two samples.")
    else:
        place(track, partial(_rows, group["timestamps"]), source, notices, quoted(name))
    return track


def _rows(dataset: Any, start: int, stop: int) -> Counts:
    return np.asarray(dataset[start:stop]).reshape(stop - start, -1)


def _channel_names(file: Any, group: Any, name: str, width: int) -> list[str]:
    rows = whole(group.get("electrodes"))
    for column in ("channel_name", "label"):
        labels = whole(file.get(f"{_ELECTRODES}/{column}"))
        if len(rows) == width and all(0 <= row < len(labels) for row in rows):
            return [str(labels[row]) for row in rows]
    return [name] if width == 1 else [f"{name} {at}" for at in range(width)]


def _restore(
    file: Any, recording: FileRecording, tracks: dict[str, Track], description: dict[str, Any]
) -> None:
    """Put the series of one of our own files back together as the streams that they were."""
    streams = [
        stream for stream in description["streams"] if all(name in tracks for name in stream["series"])
    ]
    for stream in streams:
        members = [tracks.pop(name) for name in stream["series"]]
        order = np.argsort([column for columns in stream["series"].values() for column in columns]).tolist()
        channels = [channel for member in members for channel in member.channels]
        named = tuple(
            replace(channels[at], name=str(each["name"]))
            for at, each in zip(order, stream["channels"], strict=True)
        )
        reader = (
            members[0].read if len(members) == 1 else partial(_joined, [each.read for each in members], order)
        )
        dtype = np.result_type(*(member.dtype for member in members))
        track = replace(members[0], channels=named, read=reader, dtype=dtype)
        # The writer bridges what is missing, and lists it.
        track.runs = runs_between(track.n_samples, [(row, row + length) for row, length, _ in stream["gaps"]])
        if holes := [(int(row), int(row + length), int(at)) for row, length, at in stream.get("holes", [])]:
            track.blank(holes)
        recording.tracks.append(track)
    added = recording.event_list
    recording.restore(description | {"streams": streams})
    recording.event_list += added
    recording.tracks += tracks.values()
    times_s, texts = (whole(file.get(f"intervals/settings/{key}")) for key in ("start_time", "settings_json"))
    recording.settings = [(float(t), dict(json.loads(text))) for t, text in zip(times_s, texts, strict=True)]


def _joined(readers: Sequence[Reader], order: list[int], start: int, stop: int) -> Counts:
    return np.hstack([read(start, stop) for read in readers])[:, order]
