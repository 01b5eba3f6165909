"""BIOPAC's AcqKnowledge files, through bioread, which loads a file whole."""

from typing import Any

import bioread
import numpy as np

from implantlab.formats import limits
from implantlab.formats.errors import cut_short
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.stretches import PAUSED
from implantlab.formats.tracks import Source, Track, in_memory, runs_at
from implantlab.formats.vendors.adapter import merged
from implantlab.signals import Channel, Event


def read(source: Source) -> FileRecording:
    with source.path.open("rb") as file:
        announced = sum(each.point_count * each.sample_size for each in bioread.read_headers(file).channels)
        limits.check_expansion(announced, source.size)
        limits.at_most(announced, limits.MAX_LOADED_BYTES, "bytes of samples")
        file.seek(0)
        data = bioread.read(file)
    if any(each.raw_data is None or len(each.raw_data) < each.point_count for each in data.channels):
        raise cut_short("some of its samples are not there")
    recording = FileRecording("BIOPAC", [_track(each) for each in data.channels if each.point_count])
    markers, rate_hz = data.event_markers or [], float(data.samples_per_second)
    segments = [each for each in markers if each.type_code == "apnd"]
    is_dated = bool(segments) and all(each.date_created_utc for each in segments)
    recording.set_local_start(segments[0].date_created_utc if is_dated else None)
    clock = Track((), rate_hz, np.dtype(float), in_memory(np.zeros(0)), 0)
    if len(segments) > 1 and is_dated and not segments[0].sample_index:
        starts_s = [
            (each.date_created_utc - segments[0].date_created_utc).total_seconds() for each in segments
        ]
        clock.n_samples = max(round(t.n_samples * rate_hz / (t.rate_hz or 1)) for t in recording.tracks)
        for track in [*recording.tracks, clock]:
            own_hz = track.rate_hz or 1.0
            rows = [min(track.n_samples, round(each.sample_index * own_hz / rate_hz)) for each in segments]
            track.set_runs(runs_at(starts_s, np.diff([*rows, track.n_samples]).tolist(), own_hz), PAUSED)
        recording.notices.append(f"The file has {len(segments)} segments. The pauses between them are gaps.")
    elif len(segments) > 1:
        recording.notices.append(f"The file's {len(segments)} segments have no times, and were joined.")
    recording.tracks = merged(recording.tracks)
    recording.event_list = [
        Event(clock.index_of(each.sample_index) / rate_hz, each.text or str(each.type)) for each in markers
    ]
    return recording


def _track(channel: Any) -> Track:
    counts = channel.raw_data
    scale, offset = (1.0, 0.0) if counts.dtype.kind == "f" else (channel.raw_scale_factor, channel.raw_offset)
    described = Channel(channel.name, channel.units, float(scale), float(offset))
    return Track(
        (described,), float(channel.samples_per_second), counts.dtype, in_memory(counts), len(counts)
    )
