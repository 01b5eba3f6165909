"""Formats that neo reads: ABF, Neuralynx, Blackrock, Plexon, Spike2 and Intan. Samples are read on demand.

neo closes up the pauses of Plexon and Intan files, and times ABF tags wrongly. Each is put right here.
"""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from neo import rawio

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, listed
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.stretches import PAUSED
from implantlab.formats.tracks import Run, Source, Track, runs_at, runs_numbered
from implantlab.formats.vendors.adapter import end_to_end, merged, named_path, siblings
from implantlab.recording.files import read_bytes
from implantlab.signals import Channel, Counts, Event

_NEURALYNX_HEADER_BYTES = 16384
_PLEXON_CONTINUOUS = 5


def read_abf(source: Source) -> FileRecording:
    reader = _parsed(rawio.AxonRawIO(filename=str(source.path)))
    info = reader._axon_info
    recording = FileRecording("ABF", list(_tracks(reader, "between sweeps")))
    recording.set_local_start(_start(reader))
    (track,) = recording.tracks
    # With no unit of its own, the file counts time in the samples of all channels together.
    unit_us = info.get("protocol", info)["fSynchTimeUnit"]
    unit_s = unit_us * 1e-6 or 1 / ((track.rate_hz or 1) * len(track.channels))
    sweeps = range(reader.segment_count(0))
    if not unit_us:
        starts_s = [reader.get_signal_t_start(0, at, 0) / len(track.channels) for at in sweeps]
        _spread(track, starts_s, [reader.get_signal_size(0, at, 0) for at in sweeps], "between sweeps")
    for tag in info["listTag"]:
        text = bytes(tag["sComment"]).decode("latin-1").strip(" \0")
        recording.event_list.append(Event(float(tag["lTagTime"]) * unit_s, text or "tag"))
    if len(sweeps) > 1:
        fate = (
            "The time between them is kept as gaps"
            if len(track.runs or ()) > 1
            else "They follow on directly"
        )
        recording.notices.append(f"The file has {len(sweeps)} sweeps. {fate}.")
    return recording


def read_neuralynx(source: Source) -> FileRecording:
    """Each file is read alone, because neo refuses channels whose gaps differ."""
    recording = FileRecording("Neuralynx")
    is_events = re.search(rb"FileType\s+Event", read_bytes(source.path, 0, _NEURALYNX_HEADER_BYTES))
    if Path(source.name).suffix.lower() in (".ntt", ".nse", ".nst", ".nvt"):
        raise FormatError(
            "This Neuralynx file has spike waveforms or video. Open an .ncs file or the folder."
        )
    path = named_path(source, (".nev", ".ncs") if is_events else (".ncs",))
    paths = siblings(source, ".ncs") if source.in_folder else []
    empty, opened = [], None
    for each in dict.fromkeys([*paths, path, *siblings(source, ".nev")]):
        if each.stat().st_size <= _NEURALYNX_HEADER_BYTES:
            empty.append(each.name)
            continue
        stated = re.search(rb"SamplingFrequency\s+([\d.]+)", read_bytes(each, 0, _NEURALYNX_HEADER_BYTES))
        reader = rawio.NeuralynxRawIO(
            dirname=str(each.parent),
            include_filenames=[each.name],
            keep_original_times=True,
            gap_tolerance_ms=500 / float(stated[1]) if stated else 0.25,
        )
        recording.tracks += _tracks(_parsed(reader), "missing in the file")
        _add_events(reader, source, recording)
        opened = opened or next(iter(reader.file_headers.values())).get("recording_opened")
    if empty and len(paths) > 1:
        recording.notices.append(f"Files with no samples: {listed(empty)}.")
    recording.tracks = merged(recording.tracks)
    first_s = min((track.start_s for track in recording.tracks), default=0.0)
    # Newer systems stamp their records with Unix time, and older ones with the time since they started.
    recording.set_local_start(datetime.fromtimestamp(first_s, UTC) if first_s > 1e9 else opened)
    recording.count_from(first_s)
    return recording


def read_blackrock(source: Source) -> FileRecording:
    head = read_bytes(source.path, 0, 314)
    if head.startswith((b"NEURALEV", b"BREVENTS")):
        path, wanted = named_path(source, (".nev",)), "all"
    else:
        path = named_path(source, [f".ns{number}" for number in (5, 1, 2, 3, 4, 6)])
        wanted = "all" if source.in_folder else path.suffix[-1]
    options = {"nsx_to_load": wanted if wanted == "all" else int(wanted), "gap_tolerance_ms": 0.0}
    reader = _parsed(rawio.BlackrockRawIO(filename=str(path), **options))
    recording = FileRecording("Blackrock", merged(_tracks(reader, PAUSED)))
    if head.startswith((b"NEURALCD", b"BRSMPGRP")):
        year, month, _, day, hour, minute, second, milli = struct.unpack_from("<8H", head, 294)
        with suppress(ValueError):
            recording.started_at = datetime(year, month, day, hour, minute, second, 1000 * milli, UTC)
    _add_events(reader, source, recording)
    first_s = min((track.start_s for track in recording.tracks), default=0.0)
    if first_s > 1e6:  # The precision clock counts from 1970 or from the system's start.
        recording.count_from(first_s)
    return recording


def read_plexon(source: Source) -> FileRecording:
    reader = _parsed(rawio.PlexonRawIO(filename=str(source.path), progress_bar=False))
    recording = FileRecording("Plexon")
    recording.set_local_start(_start(reader))
    for stream, rows in _streams(reader):
        for column, row in enumerate(rows):
            blocks = reader._data_blocks[_PLEXON_CONTINUOUS][int(row["id"])]
            # neo names no unit, and its gain is in millivolts.
            channel = replace(_channel(row), unit="mV")
            read = partial(_chunk, reader, 0, stream, [column])
            track = Track((channel,), float(row["sampling_rate"]), np.dtype(np.int16), read, 0)
            starts_s = blocks["timestamp"] / reader._global_ssampling_rate
            _spread(track, starts_s.tolist(), (blocks["size"] // 2).tolist(), PAUSED)
            recording.tracks.append(track)
    recording.tracks = merged(recording.tracks)
    _add_events(reader, source, recording)
    return recording


def read_spike2(source: Source) -> FileRecording:
    reader = _parsed(rawio.Spike2RawIO(filename=str(source.path), try_signal_grouping=False))
    recording = FileRecording("Spike2", merged(_tracks(reader, PAUSED)))
    _add_events(reader, source, recording)
    return recording


def read_intan(source: Source) -> FileRecording:
    is_rhd = read_bytes(source.path, 0, 1) == b"\x02"
    path = named_path(source, (".rhd" if is_rhd else ".rhs",))
    reader = _parsed(rawio.IntanRawIO(filename=str(path), ignore_integrity_checks=True))
    recording = FileRecording("Intan", list(_tracks(reader, PAUSED)))
    if not recording.tracks:
        raise FormatError("It has no samples. If they lie beside it in .dat files, open the whole folder.")
    if reader.discontinuous_timestamps:
        fastest = max(recording.tracks, key=lambda track: track.n_samples)
        total = fastest.n_samples
        runs, odd = runs_numbered(reader.get_intan_timestamps, total, modulus=1 << 32)
        for track in recording.tracks:
            share = total // track.n_samples
            ends = [(run.row + run.length) // share for run in runs]
            own = zip(runs, [0, *ends], ends, strict=False)
            track.set_runs([Run(r.index // share, row, end - row) for r, row, end in own if end > row])
        recording.notices.append(
            f"The sample numbers jump ahead {len(runs) - 1} time(s), which are kept as gaps, and go back "
            f"{odd} time(s), where the samples were joined."
        )
    for at, track in enumerate(recording.tracks):
        is_amplifier = track.channels[0].unit == "uV"
        track.name = "" if is_amplifier else f"auxiliary_{at}"
    names = (channel.name for track in recording.tracks for channel in track.channels)
    recording.triggers = [name for name in names if re.match(r"DIN-|DIGITAL-IN", name)]
    if found := re.search(r"_(\d{6}_\d{6})", f"{source.name} {source.path.parent.name * source.in_folder}"):
        with suppress(ValueError):
            recording.set_local_start(datetime.strptime(found[1], "%y%m%d_%H%M%S"))  # noqa: DTZ007
    return recording


def _parsed(reader: Any) -> Any:
    reader.parse_header()
    limits.at_most(len(reader.header["signal_channels"]), limits.MAX_CHANNELS, "channels")
    return reader


def _start(reader: Any) -> datetime | None:
    start: datetime | None = reader.raw_annotations["blocks"][0].get("rec_datetime")
    return start if start and start.year > 1970 else None


def _streams(reader: Any) -> Iterator[tuple[int, Any]]:
    channels = reader.header["signal_channels"]
    for at, stream in enumerate(reader.header["signal_streams"]):
        yield at, channels[channels["stream_id"] == stream["id"]]


def _channel(row: Any) -> Channel:
    name = str(row["name"]).partition("\0")[0]
    return Channel(name, str(row["units"]), float(row["gain"]), float(row["offset"]))


def _tracks(reader: Any, cause: str) -> Iterator[Track]:
    """A track for each of neo's streams, in which its segments stand at their own times."""
    for stream, rows in _streams(reader):
        sizes = {at: int(reader.get_signal_size(0, at, stream)) for at in range(reader.segment_count(0))}
        sizes = {at: size for at, size in sizes.items() if size}
        if not sizes:
            continue
        readers = [partial(_chunk, reader, at, stream, None) for at in sizes]
        read = partial(end_to_end, readers, [0, *accumulate(sizes.values())])
        channels = tuple(map(_channel, rows))
        track = Track(channels, float(f"{rows[0]['sampling_rate']:.14g}"), read(0, 1).dtype, read, 0)
        starts_s = [float(reader.get_signal_t_start(0, at, stream)) for at in sizes]
        _spread(track, starts_s, list(sizes.values()), cause)
        yield track


def _spread(track: Track, starts_s: list[float], lengths: list[int], cause: str) -> None:
    track.start_s, track.causes = starts_s[0], {}
    track.set_runs(runs_at(starts_s, lengths, track.rate_hz or 1.0), cause)


def _chunk(
    reader: Any, segment: int, stream: int, columns: list[int] | None, start: int, stop: int
) -> Counts:
    counts = np.asarray(reader.get_analogsignal_chunk(0, segment, start, stop, stream, columns))
    if len(counts) != stop - start:
        raise ValueError("The file has fewer samples than its header says.")
    return counts


def _add_events(reader: Any, source: Source, recording: FileRecording) -> None:
    segments = range(reader.segment_count(0))
    for at, channel in enumerate(reader.header["event_channels"]):
        name, seen = str(channel["name"]), set[tuple[float, str]]()
        for segment in segments:
            stamps, _, labels = reader.get_event_timestamps(0, segment, at)
            limits.at_most(len(recording.event_list) + len(stamps), limits.MAX_EVENTS, "events")
            times_s = reader.rescale_event_timestamp(stamps, "float64", at).tolist() if len(stamps) else []
            texts = [""] * len(times_s) if labels is None else map(str, labels)
            # Some readers give every event in each segment.
            marks = [mark for mark in zip(times_s, texts, strict=True) if mark not in seen]
            seen.update(marks)
            recording.event_list += [
                Event(time_s, _label(name, text), data={"channel": name}) for time_s, text in marks
            ]
    units, count = {}, 0
    for at, unit in enumerate(reader.header["spike_channels"]):
        stamps = np.concatenate(
            [reader.get_spike_timestamps(0, segment, at, None, None) for segment in segments]
        )
        if len(stamps):
            units[f"unit {unit['name']} {unit['id']}"] = reader.rescale_spike_timestamp(stamps, "float64")
            count += len(stamps)
    recording.add_spikes(source, units, count)


def _label(channel: str, text: str) -> str:
    text = text.strip(" \0")
    return channel if text in ("", "0") else f"{channel} {text}" if text.lstrip("-").isdecimal() else text
