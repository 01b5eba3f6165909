"""Writes NWB: one series for each stretch of a stream with one form, holding the very counts.

Gaps are listed as invalid times. In an electrical series they are bridged, so that it can be filtered, and
in any other they are NaN. Nothing is compressed, which keeps an export as quick as the disk.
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
from implantlab.formats.errors import listed
from implantlab.formats.excerpt import Excerpt, identifier
from implantlab.formats.nwb.bridges import Bridges
from implantlab.formats.subjects import ChannelFacts, subject_in_words
from implantlab.recording.channels import channel_type
from implantlab.recording.selection import Part, Selection
from implantlab.signals import Channel, Counts, Floats

_UNIT_NAMES = {"V": "volts", "A": "amperes", "W": "watts", "m": "meters", "1": "dimensionless"}
# NWB's ways to say any age from birth on and an unknown sex, and the NCBI taxon "unidentified".
_UNKNOWN = {"age": "P0D/", "sex": "U", "species": "http://purl.obolibrary.org/obo/NCBITaxon_32644"}
_CHUNK_BYTES = 1 << 20
# Sorters take electrodes that are this far apart for independent ones.
_NOMINAL_PITCH_UM = 1000.0
# Each with its meaning, and its value where it is not known. A file has those that some channel needs.
_ELECTRODE_COLUMNS: dict[str, tuple[str, Any]] = {
    "recorded_as": ("The name that the channel was recorded under, if it was given another.", ""),
    "bad": ("Whether the channel was marked bad.", False),
    "bad_reason": ("Why it was.", ""),
    "electrode_name": ("The name of the subject's electrode on this channel.", ""),
    "ap_mm": ("Stereotaxic: anterior of the landmark, in mm.", np.nan),
    "ml_mm": ("Stereotaxic: to the right of the midline, in mm.", np.nan),
    "dv_mm": ("Stereotaxic: the depth below the landmark, in mm.", np.nan),
    "material": ("What the contact is made of.", ""),
    "area_um2": ("The contact's area, in square micrometres.", np.nan),
    "imp": ("The impedance, in ohms.", np.nan),
}


@dataclass(frozen=True, slots=True)
class _Series:
    """Columns of a grid that are electrodes, or that share a unit and a calibration.

    The grid gives counts rather than values. `shifts` are added to them where the offsets differ, since a
    series has only one.
    """

    name: str
    grid: Selection
    columns: list[int]
    channels: tuple[Channel, ...]
    dtype: np.dtype[Any]
    bridges: Bridges
    shifts: Floats | None

    @property
    def is_electrical(self) -> bool:
        return _is_electrical(self.grid.name, self.channels[0])

    def stored(self, counts: Floats, first: int) -> Counts:
        """This series' share of the grid's rows from `first` on."""
        self.bridges.fill(counts, first)
        own = counts if len(self.columns) == counts.shape[1] else counts[:, self.columns]
        own = own if self.shifts is None else own + self.shifts
        own = np.rint(own) if self.bridges and self.dtype.kind == "i" else own
        return own.astype(self.dtype).reshape(-1, *self.shape[1:])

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
    _add_tables(file, excerpt, stretches)
    if any(series.bridges for series in every_series):
        excerpt.notices.append(
            "Lost samples of the electrodes are bridged by straight lines, so that the series can be "
            "filtered. They are no data: the table invalid_times lists them."
        )
    with NWBHDF5IO(path, "w") as io:
        io.write(file)
    with h5py.File(path, "r+") as stored:
        for grid, own in stretches:
            datasets = [stored["acquisition"][series.name]["data"] for series in own]
            for start, counts in excerpt.rows(grid):
                for series, dataset in zip(own, datasets, strict=True):
                    dataset[start : start + len(counts)] = series.stored(counts, start)


def _is_electrical(stream: str, channel: Channel) -> bool:
    return channel.unit == "V" and channel_type(stream, channel) != "other"


def _stretches(excerpt: Excerpt) -> Iterator[tuple[Selection, list[_Series]]]:
    taken: set[str] = set()
    for selection in excerpt.selections:
        for stream, parts in groupby(selection.parts, key=lambda part: part.stream):
            if not stream.channels:
                continue
            counted = Selection(stream, stream.channels, [_in_counts(part) for part in parts])
            grid = excerpt.grid(counted, from_origin=False)
            groups: dict[tuple[str, float, float] | None, list[int]] = {}
            for column, channel in enumerate(stream.channels):
                # Only an electrical series has a scale for each channel.
                key = (
                    None
                    if _is_electrical(stream.name, channel)
                    else (channel.unit, channel.offset, channel.scale)
                )
                groups.setdefault(key, []).append(column)
            own = []
            for columns in groups.values():
                channels = tuple(stream.channels[column] for column in columns)
                label = channels[0].name if len(channels) == 1 else channels[0].unit
                stem = identifier(stream.name if len(groups) == 1 else f"{stream.name}_{label}")
                options = (f"{stem}_{number}" if number > 1 else stem for number in range(1, len(taken) + 2))
                name = next(option for option in options if option not in taken)
                taken.add(name)
                own.append(_series(name, grid, columns, channels))
            yield grid, own


def _series(name: str, grid: Selection, columns: list[int], channels: tuple[Channel, ...]) -> _Series:
    is_electrical, shifts = _is_electrical(grid.name, channels[0]), None
    if len({channel.offset for channel in channels}) > 1:
        shifts = np.array([channel.offset / (channel.scale or 1.0) for channel in channels])
    needs_floats = shifts is not None or (not is_electrical and next(grid.gaps(), None))
    dtype = np.promote_types(grid.stream.dtype, np.float32 if needs_floats else grid.stream.dtype)
    return _Series(
        name, grid, columns, channels, dtype, Bridges(grid, columns if is_electrical else []), shifts
    )


def _in_counts(part: Part) -> Part:
    channels = tuple(replace(channel, scale=1.0, offset=0.0) for channel in part.stream.channels)
    return replace(part, positions=list(range(len(channels))), stream=replace(part.stream, channels=channels))


def _describe(excerpt: Excerpt, stretches: Sequence[tuple[Selection, list[_Series]]]) -> Any:
    details, info = excerpt.details, excerpt.recording.info
    description = excerpt.description([grid for grid, _ in stretches])
    # The file has tables for these.
    description["events"] = description["settings"] = []
    for stream, (_, own) in zip(description["streams"], stretches, strict=True):
        stream["series"] = {series.name: series.columns for series in own}
        holes = (hole for series in own for hole in series.bridges.holes)
        stream["holes"] = [[start, stop - start, at] for start, stop, columns in holes for at in columns]
    if excerpt.started_at is None:
        excerpt.notices.append("NWB needs a start time, and the recording has none. It says 1 January 1970.")
    subject = details.get("subject") or {}
    if not (subject.get("sex") and subject.get("age") and subject.get("species")):
        excerpt.notices.append(
            "Archives such as DANDI want a subject with an id, species, sex and age. What is not known of "
            "it is written as unknown."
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
        subject=_subject(subject),
    )


def _subject(subject: dict[str, Any]) -> Any:
    about = [subject.get("description"), subject_in_words(subject, "group", "implant_date")]
    subject = subject | {"description": "; ".join(filter(None, about))}
    texts = ("species", "strain", "sex", "age", "description")
    known: dict[str, Any] = {key: _text(subject[key]) for key in texts if subject.get(key)}
    if subject.get("weight_g"):
        known["weight"] = f"{subject['weight_g'] / 1000:.9f}".rstrip("0").rstrip(".") + " kg"
    if subject.get("birth_date"):
        known["date_of_birth"] = datetime.fromisoformat(subject["birth_date"]).replace(tzinfo=UTC)
    return Subject(subject_id=_text(subject.get("id", "unknown")).replace("/", "_"), **(_UNKNOWN | known))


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
    if not rows:
        return rows
    known = excerpt.details.get("positions_um") or {}
    nominal = [name for _, name in rows if name not in known]
    description = "The implant's inputs."
    if nominal:
        description += f" The places of {listed(nominal)} are not known, so rel_x and rel_y are only nominal."
    if nominal and len(rows) > 1:
        excerpt.notices.append(
            f"The places of {len(nominal)} electrode(s) are not known. They are written in a line, 1 mm "
            "apart, which sorters take for independent contacts. Give the real ones as positions_um."
        )
    group = file.create_electrode_group("electrodes", _text(description), "unknown", device)
    file.add_electrode_column("channel_name", "The channel's name in the recording.")
    clear_um = max((y_um + _NOMINAL_PITCH_UM for _, y_um in known.values()), default=0.0)
    facts = [_electrode_cells(excerpt.facts_of(*key), key[1]) for key in rows]
    columns = {
        key: column for key, column in _ELECTRODE_COLUMNS.items() if any(key in each for each in facts)
    }
    for key, (meaning, _) in columns.items():
        file.add_electrode_column(key, meaning)
    blank = {"location": "unknown"} | {key: unknown for key, (_, unknown) in columns.items()}
    for ((_, name), row), cells in zip(rows.items(), facts, strict=True):
        x_um, y_um = known.get(name, (0.0, clear_um + row * _NOMINAL_PITCH_UM))
        file.add_electrode(
            group=group, channel_name=_text(name), rel_x=float(x_um), rel_y=float(y_um), **blank | cells
        )
    return rows


def _electrode_cells(facts: ChannelFacts, name: str) -> dict[str, Any]:
    """What is known of a channel, by the column that holds it."""
    names = {"name": "electrode_name", "region": "location", "impedance_ohm": "imp"}
    cells = {names.get(key, key): value for key, value in facts.electrode.items()}
    cells |= {"recorded_as": facts.recorded_as} if facts.recorded_as != name else {}
    cells |= {"bad": True, "bad_reason": facts.reason or ""} if facts.bad else {}
    return {
        key: _text(value) if isinstance(value, str) else value if value is True else float(value)
        for key, value in cells.items()
        if key == "location" or key in _ELECTRODE_COLUMNS
    }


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
        "offset": float(first.offset) if series.shifts is None else 0.0,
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


def _add_tables(file: Any, excerpt: Excerpt, stretches: Sequence[tuple[Selection, list[_Series]]]) -> None:
    grids = [grid for grid, _ in stretches]
    missing = [(grid, gap.start, gap.stop, gap.cause) for grid in grids for gap in grid.gaps()]
    missing += [
        (grid, start, stop, f"no value in {listed(grid.channels[at].name for at in columns)}")
        for grid, own in stretches
        for series in own
        for start, stop, columns in series.bridges.holes
    ]
    gaps = sorted(
        (shift_s + start / grid.rate_hz, shift_s + stop / grid.rate_hz, grid.name, cause)
        for grid, start, stop, cause in missing
        for shift_s in [max(0.0, grid.start_s - excerpt.origin_s)]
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
