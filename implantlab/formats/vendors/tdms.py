"""National Instruments' TDMS, through npTDMS. Demon Voltammetry keeps a scan in each of its channels."""

import re
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from typing import Any

import numpy as np
from nptdms import TdmsFile
from nptdms.reader import TdmsReader

from implantlab.formats import limits
from implantlab.formats.arrays import voltammetry_trace
from implantlab.formats.errors import FormatError, listed, quoted
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.timing import place
from implantlab.formats.tracks import Source, Track
from implantlab.formats.triggers import trigger_events
from implantlab.formats.units import COUNTS, UNSTATED, stated_unit
from implantlab.formats.vendors.adapter import merged
from implantlab.signals import Channel, Counts, Event, Floats

_FEWEST_SCANS = 50


class _Restarts(TdmsReader):  # type: ignore[misc]
    """Each channel's `wf_start_time`s, with their samples' indices. npTDMS keeps only the last."""

    def __init__(self, source: Source) -> None:
        self.found: dict[str, list[tuple[int, float]]] = {}
        self._before: dict[str, int] = {}
        with source.path.open("rb") as opened:
            super().__init__(opened)
            self.read_metadata()

    def _update_object_properties(self, by_path: Any, *more: Any) -> None:
        for path, properties in (by_path or {}).items():
            if (start := dict(properties).get("wf_start_time")) is not None:
                start_s = float(_unix_s(start.as_datetime64()))
                starts = self.found.setdefault(path, [])
                if not starts or start_s != starts[-1][1]:
                    starts.append((self._before.get(path, 0), start_s))
        self._before = {path: each.num_values for path, each in self.object_metadata.items()}


def _restarted_times_s(starts: Floats, rate_hz: float, start: int, stop: int) -> Floats:
    indices = np.arange(start, stop)
    latest = starts[np.maximum(0, np.searchsorted(starts[:, 0], indices, side="right") - 1)]
    return np.asarray(latest[:, 1] - starts[0, 1] + (indices - latest[:, 0]) / rate_hz)


def _follow_restarts(
    track: Track, starts: list[tuple[int, float]], source: Source, notices: list[str]
) -> None:
    assert track.rate_hz is not None
    first_s = track.start_s - starts[-1][1] + starts[0][1]
    times_s = partial(_restarted_times_s, np.array(starts), track.rate_hz)
    try:
        place(track, times_s, source, notices, "wf_start_time")
    except FormatError:
        notices.append(
            "The segments' start times overlap. Their samples were joined up, so a pause would not show."
        )
    track.start_s = first_s


def read(source: Source) -> FileRecording:
    file = TdmsFile.open(source.resources.enter_context(source.path.open("rb")))
    recording = FileRecording("TDMS")
    groups = {group.name: [each for each in group.channels() if len(each)] for group in file.groups()}
    stored = sum(len(each) for channels in groups.values() for each in channels)
    limits.check_expansion(stored, source.size)
    if file.file_status.incomplete_final_segment:
        recording.notices.append("The file is cut short. It was read as far as its samples are whole.")
    scanned = [name for name, channels in groups.items() if _are_scans(channels, "Command Voltage" in groups)]
    if scanned:
        _read_scans(file, groups, recording.choose_part(source, scanned, "group"), source, recording)
        return recording
    limits.at_most(sum(map(len, groups.values())), limits.MAX_CHANNELS, "channels")
    left_out, restarts = [], _Restarts(source).found
    for channels in groups.values():
        times = next(filter(_is_time, channels), None)
        signals = [each for each in channels if each is not times and each.dtype.kind in "biuf"]
        left_out += [each.name for each in channels if each is not times and each.dtype.kind not in "biuf"]
        for track in merged(map(_track, signals)):
            if times is not None and track.rate_hz is None and track.n_samples == len(times):
                place(track, partial(_times_s, times), source, recording.notices, quoted(times.name))
            path = next(each.path for each in signals if each.name == track.channels[0].name)
            if track.rate_hz is not None and len(restarts.get(path, ())) > 1:
                _follow_restarts(track, restarts[path], source, recording.notices)
            recording.tracks.append(track)
    if left_out:
        recording.notices.append(f"Channels that are not numbers were left out: {listed(left_out)}.")
    if dated_s := [track.start_s for track in recording.tracks if track.start_s > 1e8]:
        for track in recording.tracks:
            track.start_s -= min(dated_s) * (track.start_s > 1e8)
        recording.started_at = datetime.fromtimestamp(min(dated_s), UTC)
    return recording


def _unit(channel: Any) -> str:
    return str(channel.properties.get("unit_string") or channel.properties.get("NI_UnitDescription") or "")


def _is_time(channel: Any) -> bool:
    is_named = re.fullmatch(r"(?i)(time|t|timestamp)s?\*?( ?[(\[_]s(ec)?[)\]]?)?", channel.name)
    is_seconds = stated_unit(_unit(channel)).symbol == "s" or bool(is_named and is_named[2])
    return bool(channel.dtype.kind == "M" or (is_named and is_seconds))


def _unix_s(times: Any) -> Floats:
    return np.asarray(np.asarray(times, "datetime64[us]").astype(np.int64) / 1e6)


def _times_s(channel: Any, start: int, stop: int) -> Floats:
    values = _rows(channel, start, stop)
    return _unix_s(values) if values.dtype.kind == "M" else values * stated_unit(_unit(channel)).factor


def _rows(channel: Any, start: int, stop: int) -> Counts:
    return np.asarray(channel.read_data(start, stop - start)).reshape(stop - start, 1)


def _track(channel: Any) -> Track:
    properties = channel.properties
    step_s = float(properties.get("wf_increment") or 0)
    # LabVIEW writes a step of 1 for a waveform that was given none.
    has_step = step_s > 0 and (step_s != 1 or float(_unix_s(properties.get("wf_start_time", 0))) > 1e8)
    start_s = max(0.0, float(_unix_s(properties.get("wf_start_time", 0))))
    return Track(
        (Channel(channel.name, _unit(channel), 1.0),),
        float(f"{1 / step_s:.12g}") if has_step else None,
        channel.dtype,
        partial(_rows, channel),
        len(channel),
        start_s=start_s + float(properties.get("wf_start_offset", 0)),
    )


def _are_scans(channels: list[Any], has_waveform: bool) -> bool:
    is_numbered = all(each.name.isdecimal() for each in channels) and len(set(map(len, channels))) == 1
    is_untimed = not any("wf_increment" in each.properties for each in channels)
    return is_numbered and (has_waveform or (is_untimed and len(channels) >= _FEWEST_SCANS))


def _read_scans(
    file: Any, groups: dict[str, list[Any]], name: str, source: Source, recording: FileRecording
) -> None:
    channels, properties = sorted(groups[name], key=lambda each: int(each.name)), file.properties
    limits.at_most(8 * len(channels) * len(channels[0]), limits.MAX_LOADED_BYTES, "bytes of scans")
    # Reading thousands of channels one by one would go through the file's index for each.
    with source.path.open("rb") as opened:
        loaded = TdmsFile.read(opened)[name]
    scans = np.array([loaded[each.name][:] for each in channels], np.float64)
    electrode = name.removeprefix("Data")
    gain = properties.get(f"Current Gain (nA/V) E{electrode}", properties.get("Current Gain (nA/V)"))
    unit = UNSTATED
    if gain is not None and groups.get("Scaling Coefficients"):
        scans = float(gain) * np.polynomial.polynomial.polyval(scans, groups["Scaling Coefficients"][0][:])
        unit, recording.format = "nA", "Demon Voltammetry TDMS"
    waveform = next(
        (each[:] for each in groups.get("Command Voltage", []) if len(each) == scans.shape[1]), None
    )
    track = voltammetry_trace(scans, unit, source, recording, waveform)
    track.rate_hz = float(properties.get("Collection Frequency (Hz)", 0)) or None
    recording.tracks = [track]
    rate_hz = track.rate_hz or source.rate_hz or 1.0
    if "Actual stim scan" in properties and properties.get("Stim On/Off", True) not in (False, "False", "0"):
        recording.event_list.append(Event(float(properties["Actual stim scan"]) / rate_hz, "stimulus"))
    for each in groups.get("Events", []):
        line = replace(_track(each), channels=(Channel(each.name, COUNTS, 1.0),), rate_hz=rate_hz)
        recording.event_list += trigger_events(line, 0, each.name)
