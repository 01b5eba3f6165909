"""Writes one session of a BIDS data set: electrodes as EDF+, and other streams as physiological tables."""

import gzip
import json
import re
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from implantlab.formats.edf.write import EdfWriter
from implantlab.formats.errors import FormatError
from implantlab.formats.excerpt import Excerpt
from implantlab.recording.channels import channel_type, unique_names
from implantlab.recording.selection import Selection

VERSION = "1.10.0"
_TASK = "recording"
_NONE = "n/a"
_SCALP = re.compile(r"(?i)(eeg )?(fp|af|f|fc|ft|c|t|cp|tp|p|po|o|i|a|m)(z|\d\d?)\.*(-\w+)?")
_DAYS = {"Y": 365.25, "M": 30.4375, "W": 7.0, "D": 1.0}
_Contacts = dict[str, tuple[str, str]]
"""Each electrode's stream and name, by its label in the file."""


def write(excerpt: Excerpt, folder: Path) -> None:
    subject = excerpt.details.get("subject") or {}
    if not subject:
        excerpt.notices.append("The recording has no subject, so it is filed under sub-unknown.")
    participant = f"sub-{_label(subject.get('id', ''), 'unknown')}"
    session = _free_session(excerpt, participant)
    electrical = [each for each in excerpt.selections if _electrodes(each)] or excerpt.selections[:1]
    others = [each for each in excerpt.selections if each not in electrical]
    names = [name for each in electrical for name in _electrodes(each)]
    is_scalp = 2 * sum(bool(_SCALP.fullmatch(name)) for name in names) > len(names) > 0
    kind = "eeg" if is_scalp and any(re.match(r"(?i)(eeg )?(fp|[fcpo]z|tp|af)", n) for n in names) else "ieeg"
    prefix = f"{participant}_{session}"
    data = folder / participant / session / kind
    data.mkdir(parents=True)
    scans = []
    contacts: _Contacts = {}
    for at, selection in enumerate(electrical):
        stem = f"{prefix}_task-{_TASK}" + f"_acq-{_label(selection.name, 'stream')}{at + 1}" * (
            len(electrical) > 1
        )
        own = excerpt.share(at, len(excerpt.selections), [selection])
        contacts |= _write_electrical(own, data, stem, kind)
        scans.append([f"{kind}/{stem}_{kind}.edf", _time(excerpt)])
    first = scans[0][0].removeprefix(f"{kind}/").removesuffix(f"_{kind}.edf")
    for at, selection in enumerate(others, len(electrical)):
        own = excerpt.share(at, len(excerpt.selections), [selection])
        _write_physio(own, data / f"{first}_recording-{_label(selection.name, 'stream')}{at + 1}_physio")
    if kind == "ieeg":
        _write_electrodes(excerpt, contacts, data, prefix)
    _write_tsv(data.parent / f"{prefix}_scans.tsv", ["filename", "acq_time"], scans)
    _write_top(excerpt, folder, participant, subject)
    excerpt.notices.append(
        "BIDS asks for the reference, the mains frequency, the authors and a licence, which the recording "
        "does not know. Fill them in before publishing, and check the dates against your rules on privacy."
    )


def _label(text: str, otherwise: str) -> str:
    return re.sub(r"[^A-Za-z0-9]", "", str(text))[:40] or otherwise


def _number(value: float | None, factor: float = 1.0) -> str:
    return _NONE if value is None else f"{value * factor + 0.0:.9g}"


def _time(excerpt: Excerpt) -> str:
    return f"{excerpt.started_at:%Y-%m-%dT%H:%M:%S.%f}Z" if excerpt.started_at else _NONE


def _free_session(excerpt: Excerpt, participant: str) -> str:
    labels = (f"ses-{number:02d}" for number in count(1))
    return next(
        each for each in labels if not (excerpt.existing and (excerpt.existing / participant / each).exists())
    )


def _electrodes(selection: Selection) -> list[str]:
    return [each.name for each in selection.channels if channel_type(selection.name, each) == "electrode"]


def _write_electrical(excerpt: Excerpt, data: Path, stem: str, kind: str) -> _Contacts:
    """Write a stream with its tables, and return its electrodes."""
    writer = EdfWriter(excerpt, "EDF", typed_labels=False)
    writer.write(data / f"{stem}_{kind}.edf")
    (stream,) = writer.streams
    grid, rate_hz = stream.grid, stream.samples / writer.record_s
    types = {"electrode": "EEG" if kind == "eeg" else "SEEG", "trigger": "TRIG", "other": "MISC"}
    found = [channel_type(grid.name, channel) for channel in grid.channels]
    rows = [
        [label, types.get(own, own.upper()), each.unit or _NONE, _NONE, _NONE, channel.name]
        + (["bad", facts.reason or _NONE] if facts.bad else ["good", _NONE])
        for label, own, each, channel in zip(stream.labels, found, stream.ranges, grid.channels, strict=True)
        for facts in [excerpt.facts_of(grid.name, channel.name)]
    ]
    columns = ["name", "type", "units", "low_cutoff", "high_cutoff", "description"]
    columns += ["status", "status_description"]
    _write_tsv(data / f"{stem}_channels.tsv", columns, rows)
    sidecar = {
        "TaskName": _TASK,
        "TaskDescription": ". ".join(filter(None, [excerpt.provenance, excerpt.details.get("name")])),
        f"{'EEG' if kind == 'eeg' else 'iEEG'}Reference": _NONE,
        "SamplingFrequency": rate_hz,
        "PowerLineFrequency": _NONE,
        "SoftwareFilters": _NONE,
        "RecordingType": "continuous",
        "RecordingDuration": writer.n_records * writer.record_s,
        "ManufacturersModelName": excerpt.recording.info.model,
        f"{types['electrode']}ChannelCount": found.count("electrode"),
    }
    _write_json(data / f"{stem}_{kind}.json", sidecar)
    marks = [(each.time_s, each.duration_s, each.label or each.kind) for each in excerpt.events]
    marks += [(gap.start / rate_hz, gap.length / rate_hz, f"BAD_gap: {gap.cause}") for gap in grid.gaps()]
    if (padding_s := writer.n_records * writer.record_s - grid.n_samples / rate_hz) > 0.5 / rate_hz:
        marks.append((grid.n_samples / rate_hz, padding_s, "BAD_padding"))
    if marks:
        rows = [[f"{start_s:.9g}", f"{lasts_s:.9g}", label] for start_s, lasts_s, label in sorted(marks)]
        _write_tsv(data / f"{stem}_events.tsv", ["onset", "duration", "trial_type"], rows)
    named = zip(stream.labels, grid.channels, found, strict=True)
    return {label: (grid.name, channel.name) for label, channel, own in named if own == "electrode"}


def _write_physio(excerpt: Excerpt, stem: Path) -> None:
    grid = excerpt.grid(excerpt.selections[0], from_origin=False)
    sidecar: dict[str, Any] = {
        "SamplingFrequency": grid.rate_hz,
        "StartTime": grid.start_s - excerpt.origin_s,
    }
    # A column's name is a key of this file too, and BIDS gives some names a meaning of its own.
    names = unique_names(f"{grid.name} {channel.name}" for channel in grid.channels)
    sidecar |= {"Columns": names} | {
        name: {"Units": each.unit} for name, each in zip(names, grid.channels, strict=True)
    }
    _write_json(stem.with_suffix(".json"), sidecar)
    excerpt.expect(grid.n_samples * len(names))
    line = "\t".join(["%.9g"] * len(names)) + "\n"
    with stem.with_suffix(".tsv.gz").open("wb") as file, gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
        for _, values in excerpt.rows(grid):
            values[np.isinf(values)] = np.nan
            packed.write((line * len(values) % tuple(values.ravel().tolist())).replace("nan", _NONE).encode())


def _write_electrodes(excerpt: Excerpt, contacts: _Contacts, data: Path, prefix: str) -> None:
    positions = excerpt.details.get("positions_um") or {}
    electrodes = {label: excerpt.facts_of(*key).electrode for label, key in contacts.items()}
    # A file has one system of coordinates, and the places in the head say more than those on the implant.
    is_stereotaxic = any(each.keys() & {"ml_mm", "ap_mm", "dv_mm"} for each in electrodes.values())
    rows = []
    for label, (_, name) in contacts.items():
        own = electrodes[label]
        on_implant = (*positions[name], 0) if name in positions else (None,) * 3
        rows.append(
            [
                label,
                *(
                    [_number(own.get("ml_mm")), _number(own.get("ap_mm")), _number(own.get("dv_mm"), -1)]
                    if is_stereotaxic
                    else [_number(value, 1e-3) for value in on_implant]
                ),
                _number(own.get("area_um2"), 1e-6),
                own.get("material", _NONE),
                _number(own.get("impedance_ohm"), 1e-3),
                own.get("region", _NONE),
            ]
        )
    columns = ["name", "x", "y", "z", "size", "material", "impedance", "region"]
    columns = columns if any(electrodes.values()) else columns[:5]
    rows = [row[: len(columns)] for row in rows] or [[_NONE] * 5]
    _write_tsv(data / f"{prefix}_electrodes.tsv", columns, rows)
    if "region" in columns:
        _write_json(data / f"{prefix}_electrodes.json", {"region": {"Description": "Where in the brain."}})
    system = {
        "iEEGCoordinateSystem": "Other",
        "iEEGCoordinateUnits": "mm",
        "iEEGCoordinateSystemDescription": (
            "Stereotaxic, from the lab's landmark: x is to the right, y is anterior and z is up."
            if is_stereotaxic
            else "The electrodes' places on the implant, where they are known."
        ),
    }
    _write_json(data / f"{prefix}_coordsystem.json", system)
    if contacts:
        excerpt.notices.append(
            "The electrodes have the type SEEG. Change it in channels.tsv for ECOG or DBS."
        )


def _write_top(excerpt: Excerpt, folder: Path, participant: str, subject: dict[str, Any]) -> None:
    """The data set's own files. Those that it has already stay, but for a new row of participants."""
    existing = excerpt.existing or folder
    if not (existing / "dataset_description.json").exists():
        if excerpt.existing and any(not each.name.startswith(".") for each in existing.iterdir()):
            raise FormatError(f"{existing.name} has other files, and is no BIDS data set. Give a new folder.")
        made_by = [{"Name": "implantlab", "Version": excerpt.recording.software_version}]
        description = {"Name": "Recordings from implantlab", "BIDSVersion": VERSION, "DatasetType": "raw"}
        _write_json(folder / "dataset_description.json", description | {"GeneratedBy": made_by})
        _write_json(folder / "participants.json", {"group": {"Description": "The experimental group."}})
        (folder / "README").write_text(
            "Recordings exported from implantlab. Each recording's TaskDescription says where it came from,\n"
            "and whether it was simulated. Lost samples repeat the last value, and are listed in events.tsv\n"
            "as BAD_gap.\n",
            encoding="utf-8",
        )
    days = sum(
        int(amount) * _DAYS[unit] for amount, unit in re.findall(r"(\d+)([YMWD])", subject.get("age") or "")
    )
    row = {
        "participant_id": participant,
        "species": subject.get("species"),
        "sex": subject.get("sex") if subject.get("sex") != "U" else None,
        "age": f"{min(89, days / _DAYS['Y']):.4g}" if days else None,
        "strain": subject.get("strain"),
        "group": subject.get("group"),
    }
    table = existing / "participants.tsv"
    lines = table.read_text(encoding="utf-8-sig").splitlines() if table.exists() else ["\t".join(row)]
    columns, *rows = (line.split("\t") for line in lines if line)
    if all(each[0] != participant for each in rows):
        _write_tsv(folder / table.name, columns, [*rows, [row.get(column) or _NONE for column in columns]])


def _write_tsv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="\n") as file:
        for row in (columns, *rows):
            file.write("\t".join(" ".join(cell.replace('"', "'").split()) or _NONE for cell in row) + "\n")


def _write_json(path: Path, fields: dict[str, Any]) -> None:
    path.write_text(json.dumps(fields, indent=2) + "\n", encoding="utf-8")
