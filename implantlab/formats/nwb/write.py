"""Writes NWB: one series for each stretch of a stream with one form, holding the very counts.

A series with gaps is stored as floats, with NaN in them. Nothing is compressed, which keeps an export
as quick as the disk.
"""

import json
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from hdmf.backends.hdf5 import H5DataIO
from hdmf.common import VectorData
from pynwb import NWBHDF5IO, NWBFile, TimeSeries
from pynwb.ecephys import ElectricalSeries
from pynwb.epoch import TimeIntervals
from pynwb.file import Subject

from implantlab.formats import limits
from implantlab.formats.excerpt import Excerpt, identifier
from implantlab.recording.selection import Part, Selection
from implantlab.signals import Channel

_UNIT_NAMES = {"V": "volts", "A": "amperes", "W": "watts", "m": "meters", "1": "dimensionless"}
_CHUNK_BYTES = 1 << 20


@dataclass(frozen=True, slots=True)
class _Series:
    """Columns of a grid that share a unit and a calibration. The grid gives counts rather than values."""

    name: str
    grid: Selection
    columns: list[int]
    channels: tuple[Channel, ...]
    dtype: np.dtype[Any]

    @property
    def is_electrical(self) -> bool:
        return self.channels[0].unit == "V" and self.grid.name != "link"

    @property
    def shape(self) -> tuple[int, ...]:
        rows, width = self.grid.n_samples, len(self.columns)
        return (rows, width) if self.is_electrical or width > 1 else (rows,)


def write(excerpt: Excerpt, path: Path) -> None:
    stretches = list(_stretches(excerpt))
    every_series = [series for _, own in stretches for series in own]
    limits.check_room(path.parent, sum(int(np.prod(s.shape)) * s.dtype.itemsize for s in every_series))
    excerpt.expect(sum(grid.n_samples * len(grid.channels) for grid, _ in stretches))
    file = _describe(excerpt, stretches)
    electrodes = _add_electrodes(file, excerpt, every_series)
    for series in every_series:
        file.add_acquisition(_empty_series(file, excerpt, series, electrodes))
    _add_tables(file, excerpt, [grid for grid, _ in stretches])
    with NWBHDF5IO(path, "w") as io:
        io.write(file)
    with h5py.File(path, "r+") as stored:
        for grid, own in stretches:
            datasets = [stored["acquisition"][series.name]["data"] for series in own]
            for start, counts in excerpt.rows(grid):
                for series, dataset in zip(own, datasets, strict=True):
                    piece = (counts if len(own) == 1 else counts[:, series.columns]).astype(series.dtype)
                    dataset[start : start + len(piece)] = piece.reshape(-1, *series.shape[1:])


def _stretches(excerpt: Excerpt) -> Iterator[tuple[Selection, list[_Series]]]:
    taken: set[str] = set()
    for selection in excerpt.selections:
        for stream, parts in groupby(selection.parts, key=lambda part: part.stream):
            if not stream.channels:
                continue
            counted = Selection(stream, stream.channels, [_in_counts(part) for part in parts])
            grid = excerpt.grid(counted, from_origin=False)
            dtype = np.dtype(stream.dtype)
            if next(grid.gaps(), None):
                dtype = np.promote_types(dtype, np.float32)
            groups: dict[tuple[str, float, float], list[int]] = {}
            for column, channel in enumerate(stream.channels):
                # Only an electrical series has a scale for each channel.
                scale = 0.0 if channel.unit == "V" and stream.name != "link" else channel.scale
                groups.setdefault((channel.unit, channel.offset, scale), []).append(column)
            own = []
            for columns in groups.values():
                channels = tuple(stream.channels[column] for column in columns)
                label = channels[0].name if len(channels) == 1 else channels[0].unit
                stem = identifier(stream.name if len(groups) == 1 else f"{stream.name}_{label}")
                options = (f"{stem}_{number}" if number > 1 else stem for number in range(1, len(taken) + 2))
                name = next(option for option in options if option not in taken)
                taken.add(name)
                own.append(_Series(name, grid, columns, channels, dtype))
            yield grid, own


def _in_counts(part: Part) -> Part:
    channels = tuple(replace(channel, scale=1.0, offset=0.0) for channel in part.stream.channels)
    return replace(part, positions=list(range(len(channels))), stream=replace(part.stream, channels=channels))


def _describe(excerpt: Excerpt, stretches: Sequence[tuple[Selection, list[_Series]]]) -> Any:
    details, info = excerpt.recording.details, excerpt.recording.info
    description = excerpt.description([grid for grid, _ in stretches])
    # The file has tables for these.
    description["events"] = description["settings"] = []
    for stream, (_, own) in zip(description["streams"], stretches, strict=True):
        stream["series"] = {series.name: series.columns for series in own}
    if excerpt.started_at is None:
        excerpt.notices.append("NWB needs a start time, and the recording has none. It says 1 January 1970.")
    subject = details.get("subject") or {}
    if not (subject.get("sex") and subject.get("age") and subject.get("species")):
        excerpt.notices.append(
            "Archives such as DANDI want a subject with an id, species, sex and age. Give the session one."
        )
    return NWBFile(
        session_description=_text(". ".join(filter(None, [excerpt.provenance, details.get("name")]))),
        identifier=str(uuid.uuid4()),
        session_start_time=excerpt.started_at or datetime(1970, 1, 1, tzinfo=UTC),
        experimenter=[_text(details["owner"])] if details.get("owner") else None,
        notes=_text(details["notes"]) if details.get("notes") else None,
        keywords=[
            _text(word) for word in [info.model, *["simulated"] * info.simulated, *details.get("tags", [])]
        ],
        data_collection=json.dumps(description),
        was_generated_by=[["implantlab", excerpt.recording.software_version]],
        subject=_subject(subject) if subject else None,
    )


def _subject(subject: dict[str, Any]) -> Any:
    known = {key: _text(subject[key]) for key in ("species", "sex", "age", "description") if subject.get(key)}
    # "P0D/" is NWB's way to say any age from birth on, and "U" an unknown sex.
    return Subject(subject_id=_text(subject["id"]), **({"sex": "U", "age": "P0D/"} | known))


def _add_electrodes(
    file: Any, excerpt: Excerpt, every_series: Sequence[_Series]
) -> dict[tuple[str, str], int]:
    device = file.create_device(
        name=identifier(excerpt.recording.info.model), description=_text(excerpt.provenance)
    )
    rows: dict[tuple[str, str], int] = {}
    for series in every_series:
        for channel in series.channels if series.is_electrical else ():
            rows.setdefault((series.grid.name, channel.name), len(rows))
    if rows:
        group = file.create_electrode_group("electrodes", "The implant's inputs.", "unknown", device)
        file.add_electrode_column("channel_name", "The channel's name in the recording.")
        for _, name in rows:
            file.add_electrode(group=group, location="unknown", channel_name=_text(name))
    return rows


def _empty_series(
    file: Any, excerpt: Excerpt, series: _Series, electrodes: dict[tuple[str, str], int]
) -> Any:
    first, names = series.channels[0], [channel.name for channel in series.channels]
    chunk_rows = min(series.shape[0], max(1, _CHUNK_BYTES // (len(names) * series.dtype.itemsize)))
    shared = {
        "name": series.name,
        "description": _text(f"{excerpt.provenance}. Stream {series.grid.name}: {', '.join(names)}."),
        "data": H5DataIO(shape=series.shape, dtype=series.dtype, chunks=(chunk_rows, *series.shape[1:])),
        "rate": float(series.grid.rate_hz),
        "starting_time": max(0.0, float(series.grid.start_s - excerpt.origin_s)),
        "conversion": float(first.scale),
        "offset": float(first.offset),
    }
    if not series.is_electrical:
        return TimeSeries(unit=_UNIT_NAMES.get(first.unit, _text(first.unit)), **shared)
    scales = [float(channel.scale) for channel in series.channels]
    if len(set(scales)) > 1:
        shared |= {"conversion": 1.0, "channel_conversion": scales}
    rows = [electrodes[series.grid.name, name] for name in names]
    return ElectricalSeries(
        electrodes=file.create_electrode_table_region(rows, "The series' channels."), **shared
    )


def _add_tables(file: Any, excerpt: Excerpt, grids: Sequence[Selection]) -> None:
    gaps = sorted(
        (shift_s + gap.start / grid.rate_hz, shift_s + gap.stop / grid.rate_hz, grid.name, gap.cause)
        for grid in grids
        for shift_s in [max(0.0, grid.start_s - excerpt.origin_s)]
        for gap in grid.gaps()
    )
    if gaps:
        # An outage that strikes several streams at once is one row.
        together = (list(zip(*same, strict=True)) for _, same in groupby(gaps, key=lambda gap: gap[0]))
        gaps = [
            (starts_s[0], max(stops_s), ", ".join(streams), ", ".join(dict.fromkeys(causes)))
            for starts_s, stops_s, streams, causes in together
        ]
        columns = {"streams": "The streams that lost samples.", "cause": "Why they were lost."}
        file.invalid_times = _intervals(
            "invalid_times", "Samples that were due and never came.", columns, gaps
        )
    if excerpt.events:
        columns = {"label": "What happened.", "kind": "Who or what marked it.", "data_json": "Its details."}
        rows = [
            (e.time_s, e.time_s + e.duration_s, e.label, e.kind, json.dumps(e.data)) for e in excerpt.events
        ]
        file.add_time_intervals(_intervals("events", "Markers, actions and other events.", columns, rows))
    if excerpt.settings:
        end_s = max(grid.start_s - excerpt.origin_s + grid.n_samples / grid.rate_hz for grid in grids)
        stops_s = [time_s for time_s, _ in excerpt.settings[1:]] + [max(end_s, excerpt.settings[-1][0])]
        held = [
            (t, stop_s, json.dumps(each)) for (t, each), stop_s in zip(excerpt.settings, stops_s, strict=True)
        ]
        columns = {"settings_json": "The rig's settings."}
        file.add_time_intervals(_intervals("settings", "Each set of settings, while it held.", columns, held))


def _intervals(name: str, description: str, texts: dict[str, str], rows: Sequence[tuple[Any, ...]]) -> Any:
    starts_s, stops_s, *others = zip(*rows, strict=True)
    columns = [
        VectorData(name="start_time", description="Start, in seconds.", data=np.array(starts_s, np.float64)),
        VectorData(name="stop_time", description="Stop, in seconds.", data=np.array(stops_s, np.float64)),
        *(
            VectorData(name=key, description=meaning, data=[_text(value) for value in values])
            for (key, meaning), values in zip(texts.items(), others, strict=True)
        ),
    ]
    return TimeIntervals(name=name, description=description, columns=columns, id=np.arange(len(rows)))


def _text(value: object) -> str:
    """HDF5 strings cannot hold NUL."""
    return str(value).replace("\0", " ").encode(errors="replace").decode()
