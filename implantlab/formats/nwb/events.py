"""The events of an NWB file: its intervals, its tables of events and its sorted units."""

import json
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import Any

import h5py

from implantlab.formats import limits
from implantlab.formats.errors import listed
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.nwb.hdf5 import plain, whole
from implantlab.formats.tracks import Source
from implantlab.signals import Event

_LABELS = ("label", "annotation", "trial_type", "stimulus_name", "event_type", "event_name", "tags", "type")
_TIMING = ("id", "start_time", "stop_time", "timestamp", "duration")
_MOST_COLUMNS = 50
_STRUCTURE = ("LFP", "FilteredEphys", "ProcessingModule", "Position", "EyeTracking", "PupilTracking")


def add_tables(groups: list[Any], source: Source, recording: FileRecording) -> None:
    """Add the events in whichever groups have some. Other results that the file holds are named."""
    left_out: list[str] = []
    for group in groups:
        kind = str(plain(group.attrs.get("neurodata_type", "")))
        if "spike_times" in group:
            _add_units(group, source, recording)
        elif "timestamp" in group or ("start_time" in group and "stop_time" in group):
            recording.event_list += _rows(group, left_out)
        elif "timestamps" in group and "data" not in group:
            recording.event_list += [
                Event(float(time_s), _name(group)) for time_s in whole(group["timestamps"])
            ]
        elif (
            kind
            and "data" not in group
            and group.name.startswith(("/processing/", "/analysis/", "/acquisition/"))
        ):
            left_out += [group.name[1:]] * (kind not in _STRUCTURE and not kind.startswith("Behavioral"))
        limits.at_most(len(recording.event_list), limits.MAX_EVENTS, "events")
    if left_out:
        recording.notices.append(f"Tables and columns left out: {listed(left_out)}.")


def from_interval_series(group: Any) -> Iterator[Event]:
    """A positive value begins an interval, and its negative ends it."""
    begun_s: dict[int, float] = {}
    for time_s, value in zip(whole(group["timestamps"]), whole(group["data"]), strict=False):
        if value > 0:
            begun_s[value] = float(time_s)
        elif -value in begun_s:
            start_s = begun_s.pop(-value)
            yield Event(start_s, _name(group), duration_s=float(time_s) - start_s, data={"value": -value})
    yield from (Event(time_s, _name(group), data={"value": value}) for value, time_s in begun_s.items())


def _name(group: Any) -> str:
    return str(group.name.rpartition("/")[2])


def _column(table: Any, key: str) -> list[Any]:
    """A column's cells. In a ragged one each is a list."""
    cells = whole(table.get(key))
    if f"{key}_index" not in table:
        return cells
    ends = whole(table[f"{key}_index"])
    if ends and isinstance(ends[0], h5py.RegionReference):  # As the drafts of NWB 2 had it.
        ends = list(accumulate(len(table[key][region]) for region in ends[: len(cells)]))
    if ends != sorted(ends):
        raise ValueError("The index of a ragged column has to rise.")
    return [cells[start:stop] for start, stop in pairwise([0, *ends])]


def _is_plain(dataset: Any) -> bool:
    """Whether a column has numbers or text, rather than references to other objects."""
    return isinstance(dataset, h5py.Dataset) and (
        dataset.ndim == 1
        and (dataset.dtype.kind in "biuf" or h5py.check_string_dtype(dataset.dtype) is not None)
    )


def _rows(table: Any, left_out: list[str]) -> Iterator[Event]:
    starts_s = whole(table.get("start_time", table.get("timestamp")))
    stops_s, lengths_s = whole(table.get("stop_time")), whole(table.get("duration"))
    keys = [key for key in table if key not in _TIMING and not key.endswith("_index")]
    columns = {key: _column(table, key) for key in keys[:_MOST_COLUMNS] if _is_plain(table[key])}
    columns = {key: cells for key, cells in columns.items() if len(cells) == len(starts_s)}
    left_out += [f"{table.name[1:]}/{key}" for key in keys if key not in columns]
    named = next((key for key in _LABELS if key in columns), None)
    for at, start_s in enumerate(starts_s):
        data = {key: _json(cells[at]) for key, cells in columns.items()}
        label = data.pop(named, "") if named else ""
        label = ", ".join(map(str, label)) if isinstance(label, list) else str(label)
        lasts_s = stops_s[at] - start_s if stops_s else lengths_s[at] if lengths_s else 0.0
        kind = "marker"
        if "data_json" in data:  # One of our own files.
            kind, data = str(data["kind"]), dict(json.loads(data["data_json"]))
        else:
            label = label or _name(table)
        yield Event(float(start_s), label, kind, round(float(lasts_s), 9) if lasts_s > 0 else 0.0, data)


def _json(value: Any) -> Any:
    if isinstance(value, list):
        return [_json(each) for each in value[:100]]
    return None if isinstance(value, float) and not abs(value) < float("inf") else value


def _add_units(table: Any, source: Source, recording: FileRecording) -> None:
    count = table["spike_times"].size
    names = [f"unit {number}" for number in whole(table.get("id"))]
    trains = _column(table, "spike_times") if count <= limits.MAX_EVENTS else [[]] * len(names)
    recording.add_spikes(source, dict(zip(names, trains, strict=False)), count)
