"""Formats that MNE reads: BrainVision, FIF and GDF. Samples are read on demand."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import mne
import numpy as np

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, cut_short
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.stretches import PAUSED
from implantlab.formats.tracks import Source, Track, runs_at, runs_between
from implantlab.formats.units import COUNTS, UNSTATED
from implantlab.formats.vendors.adapter import companion, named_path
from implantlab.signals import Channel, Counts, Event

_FIF_UNITS = {107: "V", 112: "T", 201: "T/m", 114: "degC", 110: "S", 5: "A", 3: "s", 101: "Hz"}
_SKIP = "BAD_ACQ_SKIP"


def read_brainvision(source: Source) -> FileRecording:
    header = _text(source.path)
    if "Marker File" in header[:100]:
        raise FormatError(
            "This has only the markers of a BrainVision recording. Open its .vhdr or the folder."
        )
    files = {
        key.lower(): companion(source, name.strip())
        for key, name in re.findall(r"(?im)^\s*(DataFile|MarkerFile)\s*[=:](.*\S)", header)
    }
    raw = mne.io.read_raw_brainvision(source.path, verbose="error")
    _check_beside(raw, source.path.parent)
    recording = _recording("BrainVision", raw)
    recording.start_is_local = True
    (track,) = recording.tracks
    # MNE takes any unit that it does not know for none. Undoing its scaling leaves the header's own.
    entries = re.findall(r"(?m)^Ch\d+=(.*)", header.partition("[Channel Infos]")[2].partition("\n[")[0])
    units = [[*entry.strip().split(","), "", "", ""][3] or "uV" for entry in entries]
    track.channels = tuple(
        Channel(channel.name, unit, 1 / float(info["range"]))
        for channel, unit, info in zip(track.channels, units, raw.info["chs"], strict=False)
    )
    if "markerfile" in files:
        _keep_pauses(_text(files["markerfile"]), track, recording)
    stated = re.search(r"(?m)^DataPoints=(\d+)", header)
    if stated and int(stated[1]) > raw.n_times:
        recording.notices.append(f"The data are cut short: {raw.n_times:,} of {stated[1]} samples are there.")
    return recording


def read_fif(source: Source) -> FileRecording:
    path = named_path(source, (".fif",))
    try:
        raw = mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error")
    except ValueError as error:
        if "No raw data" in str(error):
            raise FormatError("This FIF file has no continuous samples. Open the raw one.") from None
        if "Split raw file" in str(error):
            raise FormatError("This is one of several FIF files. Open or upload the whole folder.") from None
        raise
    _check_beside(raw, path.parent)
    recording = _recording("FIF", raw)
    (track,) = recording.tracks
    skips = [event for event in recording.event_list if event.label == _SKIP]
    recording.event_list = [event for event in recording.event_list if event.label != _SKIP]
    rate_hz = raw.info["sfreq"]
    holes = [
        (round(each.time_s * rate_hz), round((each.time_s + each.duration_s) * rate_hz)) for each in skips
    ]
    track.runs, track.causes = runs_between(track.n_samples, holes), {start: PAUSED for start, _ in holes}
    if raw.info["bads"]:
        recording.notices.append(f"The file marks these channels as bad: {', '.join(raw.info['bads'])}.")
    return recording


def read_gdf(source: Source) -> FileRecording:
    path = named_path(source, (".gdf",))
    raw = mne.io.read_raw_gdf(path, verbose="error")
    recording = _recording("GDF", raw)
    recording.start_is_local = True
    extras = raw._raw_extras[0]
    if source.size < extras["data_offset"] + extras["n_records"] * extras["bytes_tot"]:
        raise cut_short("its header announces more records than are there")
    (track,) = recording.tracks
    # MNE calls every channel's unit the volt, and scales those of which that is true.
    units = _gdf_units(path, len(extras["n_samps"]))
    track.channels = tuple(
        channel if channel.name in recording.triggers else Channel(channel.name, units[at], 1 / float(factor))
        for channel, at, factor in zip(track.channels, extras["sel"], extras["units"], strict=True)
    )
    if len(set(extras["n_samps"].tolist())) > 1:
        recording.notices.append(f"The slower signals were resampled to {track.rate_hz:g} Hz.")
    return recording


def _gdf_units(path: Path, count: int) -> list[str]:
    """Version 1 spells a unit out. Version 2 may too, and has its ISO 11073 code."""
    with path.open("rb") as file:
        is_old = float(file.read(8)[4:]) < 1.9
        file.seek(256 + 96 * count)
        texts = [file.read(8 if is_old else 6).decode("latin-1").strip(" \0") for _ in range(count)]
        codes = [0] * count if is_old else np.frombuffer(file.read(2 * count), "<u2").tolist()
    known = {4256: "V", 4274: "mV", 4275: "uV", 4276: "nV", 6048: "degC", 544: "%"}
    return [known.get(code, text) for code, text in zip(codes, texts, strict=True)]


def _recording(title: str, raw: Any) -> FileRecording:
    limits.at_most(len(raw.ch_names), limits.MAX_CHANNELS, "channels")
    limits.at_most(len(raw.annotations), limits.MAX_EVENTS, "events")
    triggers = [
        name for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True) if kind == "stim"
    ]
    channels = tuple(
        Channel(name, COUNTS if name in triggers else _FIF_UNITS.get(int(info["unit"]), UNSTATED), 1.0)
        for name, info in zip(raw.ch_names, raw.info["chs"], strict=True)
    )
    track = Track(channels, raw.info["sfreq"], np.dtype(float), partial(_rows, raw), int(raw.n_times))
    track.start_s = float(raw.first_time)
    marks = raw.annotations
    events = [
        Event(float(onset_s) - track.start_s, str(text), duration_s=float(lasts_s))
        for onset_s, lasts_s, text in zip(marks.onset, marks.duration, marks.description, strict=True)
    ]
    started_at = raw.info["meas_date"] and raw.info["meas_date"] + timedelta(seconds=track.start_s)
    track.start_s = 0.0
    # The combined channel has the codes of all the single lines.
    combined = [name for name in triggers if name in ("STI101", "STI 014")]
    return FileRecording(title, [track], events, started_at=started_at, triggers=combined[:1] or triggers)


def _rows(raw: Any, start: int, stop: int) -> Counts:
    return np.asarray(raw.get_data(start=start, stop=stop, verbose="error").T)


def _check_beside(raw: Any, folder: Path) -> None:
    names: Sequence[Path] = raw.filenames
    if not all(Path(name).resolve().is_relative_to(folder.resolve()) for name in names):
        raise FormatError("It refers to a file outside its folder, which an import does not follow.")


def _text(path: Path) -> str:
    limits.at_most(path.stat().st_size, limits.MAX_PIECE_BYTES, "bytes of header")
    data = path.read_bytes()
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _keep_pauses(markers: str, track: Track, recording: FileRecording) -> None:
    """After a pause, a marker "New Segment" has the date and time of the next sample."""
    found = re.findall(r"(?m)^Mk\d+=New Segment,[^,]*,(\d+),\d*,\d*,([12]\d{19})", markers)
    starts = {int(row) - 1: datetime.strptime(f"{text}Z", "%Y%m%d%H%M%S%f%z") for row, text in found}
    rows = sorted(row for row in starts if row < track.n_samples)
    if len(rows) < 2 or rows[0]:
        if markers.count("=New Segment") > 1:
            recording.notices.append(
                "The recording has segments with no times, which were joined end to end."
            )
        return
    rate_hz = track.rate_hz or 1.0
    starts_s = [(starts[row] - starts[0]).total_seconds() for row in rows]
    track.set_runs(runs_at(starts_s, np.diff([*rows, track.n_samples]).tolist(), rate_hz), PAUSED)
    recording.event_list = [
        replace(event, time_s=track.index_of(round(event.time_s * rate_hz)) / rate_hz)
        for event in recording.event_list
    ]
    recording.notices.append(f"The recording has {len(rows)} segments. The pauses between them are gaps.")
