"""Writes a BCI2000 file, version 1.1.

Samples are float32 in microvolts with a gain of 1, the one form that MNE, neo and BCI2kReader all scale
alike. `StimulusCode` carries the events, and `Gap` marks missing samples, which are NaN.
"""

import json
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from datetime import timedelta
from pathlib import Path
from urllib.parse import quote

import numpy as np

from implantlab.formats import limits
from implantlab.formats.errors import listed
from implantlab.formats.excerpt import Excerpt
from implantlab.formats.units import customary
from implantlab.recording.selection import Selection

DESCRIPTION = "ImplantlabDescription"
UNITS = "ChannelUnits"
_STATES = ("Running 1 1 0 0", "Gap 1 0 0 1", "SourceTime 16 0 1 0", "StimulusCode 16 0 3 0")
_STATE_VECTOR = [("flags", "u1"), ("time_ms", "<u2"), ("code", "<u2")]
_STATE_BYTES = np.dtype(_STATE_VECTOR).itemsize
_MOST_CODES = 65535


def write(excerpt: Excerpt, path: Path) -> None:
    grid = excerpt.first_grid("BCI2000")
    units = [customary(channel.unit) for channel in grid.channels]
    sizes = np.array([size for _, size in units])
    frame = np.dtype([("values", "<f4", (len(units),)), *_STATE_VECTOR])
    limits.check_room(path.parent, grid.n_samples * frame.itemsize)
    excerpt.expect(grid.n_samples * len(units))
    if others := [
        f"{c.name} in {unit}" for c, (unit, _) in zip(grid.channels, units, strict=True) if unit != "uV"
    ]:
        excerpt.notices.append(
            f"BCI2000 tools take every channel for microvolts, but here are {listed(others)}."
        )
    labels = list(dict.fromkeys(event.label for event in excerpt.events))[:_MOST_CODES]
    spans = _stimuli(excerpt, grid, labels)
    block = max(1, round(grid.rate_hz / 32))
    with path.open("wb") as file:
        file.write(_header(excerpt, grid, [unit for unit, _ in units], labels, block))
        for start, values in excerpt.rows(grid):
            frames = np.zeros(len(values), frame)
            frames["values"] = values / sizes
            frames["flags"] = 1
            if (missing := np.isnan(values)).any():
                frames["flags"][missing.all(axis=1)] = 3
            blocks = np.arange(start, start + len(values)) // block
            frames["time_ms"] = np.rint(blocks * (block * 1000 / grid.rate_hz)).astype(np.int64) % 65536
            for at in range(bisect_left(spans, start + 1, key=lambda span: span[1]), len(spans)):
                first, last, code = spans[at]
                if first >= start + len(values):
                    break
                frames["code"][max(0, first - start) : last - start] = code
            file.write(frames.view(np.uint8).data)


def _stimuli(excerpt: Excerpt, grid: Selection, labels: Sequence[str]) -> list[tuple[int, int, int]]:
    """Rising, separate spans of rows, each with its code. An event ends the one before it."""
    codes = {label: code for code, label in enumerate(labels, 1)}
    spans: list[tuple[int, int, int]] = []
    # Of the events on one sample, a person's marker is the one to show.
    rows = [(grid.row_at(excerpt.origin_s + event.time_s), event) for event in excerpt.events]
    for row, event in sorted(rows, key=lambda pair: (pair[0], pair[1].kind != "marker")):
        if 0 <= row < grid.n_samples and event.label in codes and not (spans and spans[-1][0] == row):
            code = codes[event.label]
            if spans and spans[-1][1] >= row:
                # A row of 0 between two like events keeps them apart.
                first, _, before = spans[-1]
                spans[-1] = (first, max(first + 1, row - (before == code)), before)
            spans.append((row, row + max(1, round(event.duration_s * grid.rate_hz)), code))
    if len(spans) < len(excerpt.events):
        excerpt.notices.append(
            f"StimulusCode holds one event a sample, so {len(excerpt.events) - len(spans)} that share "
            f"a sample or lie outside the samples are only in the header's {DESCRIPTION}."
        )
    return spans


def _header(excerpt: Excerpt, grid: Selection, units: list[str], labels: list[str], block: int) -> bytes:
    count, shift_s = len(units), grid.start_s - excerpt.origin_s
    time = excerpt.started_at + timedelta(seconds=shift_s) if excerpt.started_at else None
    subject = excerpt.recording.details.get("subject") or {}
    description = json.dumps(excerpt.description([grid], shift_s=shift_s), separators=(",", ":"))
    parameters = [
        ("Source int SourceCh", str(count), "number of channels"),
        ("Source int SampleBlockSize", str(block), "samples in a block"),
        ("Source float SamplingRate", np.format_float_positional(grid.rate_hz, trim="-"), "in Hz"),
        ("Source floatlist SourceChOffset", _list(["0"] * count), "offsets"),
        ("Source floatlist SourceChGain", _list(["1"] * count), "gains"),
        ("Source list ChannelNames", _list(channel.name for channel in grid.channels), "channel names"),
        (f"Source list {UNITS}", _list(units), "unit of each channel"),
        ("Source int Simulated", str(int(excerpt.simulated)), "1 if a simulator made the data"),
        ("System int StateVectorLength", str(_STATE_BYTES), "in bytes"),
        ("Storage string StorageTime", f"{time:%Y-%m-%dT%H:%M:%S}" if time else "%", "start, in UTC"),
        ("Storage string SubjectName", _field(str(subject.get("id", ""))), "subject"),
        ("Storage string Provenance", _field(excerpt.provenance), "where the data came from"),
        ("Application list StimulusLabels", _list(labels), "labels of StimulusCode 1, 2 and so on"),
        (f"Storage string {DESCRIPTION}", _field(description), "events, gaps and settings as JSON"),
    ]
    lines = [
        f"BCI2000V= 1.1 HeaderLen= {{:<12d}} SourceCh= {count} "
        f"StatevectorLen= {_STATE_BYTES} DataFormat= float32",
        "[ State Vector Definition ]",
        *_STATES,
        "[ Parameter Definition ]",
        *(f"{name}= {value} % % % // {comment}" for name, value, comment in parameters),
        "",
    ]
    rest = "".join(f"\r\n{line}" for line in lines[1:]) + "\r\n"
    return (lines[0].format(len(lines[0].format(0)) + len(rest)) + rest).encode("ascii")


def _field(text: str) -> str:
    return quote(text, safe="", errors="replace") or "%"


def _list(texts: Iterable[str]) -> str:
    fields = [_field(text) for text in texts]
    return " ".join([str(len(fields)), *fields])
