"""MATLAB files: plain arrays with a rate or times beside them, and FieldTrip's and EEGLAB's structures."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from implantlab.formats import limits
from implantlab.formats.arrays import arrange_array
from implantlab.formats.errors import FormatError, listed, quoted
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.stretches import Stretches
from implantlab.formats.timing import place
from implantlab.formats.tracks import Source, Track, in_memory, numbered, runs_after
from implantlab.formats.units import stated_unit
from implantlab.formats.vendors import eeglab
from implantlab.formats.vendors.adapter import merged
from implantlab.formats.vendors.matfile import as_list, load, scalar
from implantlab.signals import Channel, Event

_RATES = (
    "ratehz",
    "fs",
    "sfreq",
    "srate",
    "sr",
    "fsample",
    "samplerate",
    "samplingrate",
    "samplingfrequency",
    "samplingfreq",
)
_STEPS = ("dt", "interval")
_TIMES = ("t", "time", "times", "ts", "timestamps", "tvec", "taxis")
_TIME_UNITS = {"time_s": "s", "t_s": "s", "times_s": "s", "time_ms": "ms", "t_ms": "ms"}
_NAMES = ("chnames", "channelnames", "channels", "label", "labels", "title")
_UNITS = ("unit", "units")
# The scopes around a variable, the innermost first.
Scopes = list[dict[str, Any]]


def read(source: Source) -> FileRecording:
    variables = load(source)
    if found := eeglab.find(variables):
        return eeglab.recording_of(found, source)
    recording = FileRecording("MATLAB")
    trips = [
        key for key, each in variables.items() if isinstance(each, dict) and {"trial", "label"} <= set(each)
    ]
    if trips:
        name = recording.choose_part(source, trips, "variable")
        _read_fieldtrip(variables[name], source, recording)
        others = [key for key in variables if key not in trips]
    else:
        others = _read_arrays(variables, source, recording)
    if others:
        recording.notices.append(f"Variables left out: {listed(others)}.")
    return recording


def _read_fieldtrip(data: dict[str, Any], source: Source, recording: FileRecording) -> None:
    names = [str(name) for name in as_list(data["label"])]
    trials, times = _cells(data["trial"]), _cells(data.get("time"))
    if np.ndim(trials[0]) == 3:
        trials = list(trials[0])
    header = data["hdr"] if isinstance(data.get("hdr"), dict) else {}
    units = dict(zip(as_list(header.get("label")), as_list(header.get("chanunit")), strict=False))
    channels = tuple(Channel(name, str(units.get(name) or ""), 1.0) for name in names)
    limits.at_most(len(channels), limits.MAX_CHANNELS, "channels")
    rate_hz = scalar(data.get("fsample")) or float(f"{1 / np.mean(np.diff(times[0])):.10g}")
    samples, firsts = (
        Stretches(source, channels, rate_hz),
        np.reshape(data.get("sampleinfo", []), (-1, 2))[:, 0],
    )
    is_placed = len(firsts) == len(trials)
    for at, trial in enumerate(trials):
        rows = np.reshape(trial, (len(names), -1)).T
        samples.begin((firsts[at] - 1) / rate_hz if is_placed else 0.0)
        if len(trials) > 1:
            recording.event_list.append(
                Event(samples.next_s, f"trial {at + 1}", duration_s=len(rows) / rate_hz)
            )
        samples.extend(rows)
    if len(trials) > 1:
        fate = "stand at their own times, unless they overlap" if is_placed else "were joined end to end"
        recording.notices.append(f"The {len(trials)} trials {fate}. Each is marked by an event.")
    recording.format, recording.tracks = "FieldTrip", [samples.track("between trials")]


def _cells(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _leaves(scopes: Scopes, prefix: str = "") -> Iterator[tuple[str, Any, Scopes]]:
    for key, value in scopes[0].items():
        if isinstance(value, dict) and len(scopes) < 4:
            yield from _leaves([value, *scopes], f"{prefix}{key}.")
        else:
            yield prefix + key, value, scopes


def _plain(key: str) -> str:
    return key.rpartition(".")[2].lower().replace("_", "")


def _is_time(key: str) -> bool:
    return key.rpartition(".")[2].lower() in (*_TIMES, *_TIME_UNITS)


def _find(scopes: Scopes, names: tuple[str, ...]) -> Any:
    return next((value for scope in scopes for key, value in scope.items() if _plain(key) in names), None)


def _read_arrays(variables: dict[str, Any], source: Source, recording: FileRecording) -> list[str]:
    """Read the longest arrays, and others that have a rate of their own. Return the names of the rest."""
    leaves = {key: (value, scopes) for key, value, scopes in _leaves([variables])}
    arrays = {
        key: value
        for key, (value, _) in leaves.items()
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim in (1, 2)
        if value.size > 1 and not _is_time(key) and _plain(key) not in _NAMES
    }
    if not arrays:
        raise FormatError(f"It has no array of real numbers by sample and channel, only {listed(leaves)}.")
    longest = max(max(value.shape) for value in arrays.values())
    chosen = [
        key
        for key, value in arrays.items()
        if max(value.shape) == longest
        or ("." in key and _plain(key) == "values" and "interval" in leaves[key][1][0])
    ]
    if source.corrections.part is not None:
        chosen = [recording.choose_part(source, list(arrays), "variable")]
    elif len(arrays) > 1:
        recording.assume(
            "part", "", f"The variables read are {listed(chosen)}.", list(arrays)[:200], tell=False
        )
    recording.tracks = merged(_track(key, arrays[key], leaves[key][1], source, recording) for key in chosen)
    recording.notices[:] = dict.fromkeys(recording.notices)
    recording.assumptions[:] = dict.fromkeys(recording.assumptions)
    known = (*_RATES, "rate", *_STEPS, *_NAMES, *_UNITS)
    return [key for key in leaves if key not in chosen and _plain(key) not in known and not _is_time(key)]


def _track(key: str, values: Any, scopes: Scopes, source: Source, recording: FileRecording) -> Track:
    def track_of(turn: bool) -> Track:
        rows = (values.T if turn else values).reshape(values.shape[-1 if turn else 0], -1)
        return Track(numbered(rows.shape[1]), None, rows.dtype, in_memory(rows), len(rows))

    track = arrange_array(values.shape, track_of, source, recording)
    width = len(track.channels)
    names, units = (
        [each for each in as_list(_find(scopes, keys)) if isinstance(each, str)] for keys in (_NAMES, _UNITS)
    )
    if len(names) != width:
        names = [key] if width == 1 else [f"{key} {at + 1}" for at in range(width)]
    units = units if len(units) == width else (units if len(units) == 1 else [""]) * width
    track.channels = tuple(
        replace(each, name=name.strip(), unit=unit)
        for each, name, unit in zip(track.channels, names, units, strict=True)
    )
    track.rate_hz = scalar(_find(scopes, _RATES)) or scalar(_find(scopes, ("rate",)))
    if "interval" in scopes[0]:  # As Spike2 exports a channel.
        track.start_s = scalar(scopes[0].get("start")) or 0.0
    if track.rate_hz is None:
        _find_times(track, scopes, source, recording)
    else:
        _keep_jumps(track, scopes, recording)
    return track


def _times_of(track: Track, scopes: Scopes) -> tuple[str, Any]:
    entries = ((key, value) for scope in scopes for key, value in scope.items())
    return next(((k, v) for k, v in entries if _is_time(k) and np.shape(v) == (track.n_samples,)), ("", None))


def _keep_jumps(track: Track, scopes: Scopes, recording: FileRecording) -> None:
    """Beside a rate, times still show the pauses, whatever their unit."""
    key, times = _times_of(track, scopes)
    if not isinstance(times, np.ndarray) or times.dtype.kind not in "iuf" or len(times) < 3:
        return
    steps = np.diff(times.astype(np.float64))
    usual = np.median(steps)
    jumps = steps > 1.5 * usual
    if not (usual > 0 and (np.abs(steps[~jumps] - usual) < usual / 4).all() and np.isfinite(steps).all()):
        recording.notices.append(f"The times in {quoted(key)} are uneven. The rate was used instead.")
    elif jumps.any():
        limits.at_most(int(jumps.sum()), limits.MAX_GAPS, "gaps")
        lost = np.where(jumps, np.rint(steps / steps[~jumps].mean()) - 1, 0)
        track.set_runs(runs_after(np.append(0, lost.clip(0, 2**40)).astype(np.int64)))
        recording.notices.append(
            f"The times in {quoted(key)} jump in {jumps.sum()} place(s), which are kept as gaps."
        )


def _find_times(track: Track, scopes: Scopes, source: Source, recording: FileRecording) -> None:
    key, times = _times_of(track, scopes)
    step = scalar(_find(scopes, _STEPS))
    unit = source.corrections.time_unit or _TIME_UNITS.get(key.lower())
    if (times is None and not step) or (source.rate_hz and not unit):
        return
    if unit is None:
        name = f"The times in {quoted(key)} were" if key else "The step of time was"
        recording.assume("time_unit", "s", f"{name} taken as seconds.", ("s", "ms", "us", "min"))
    factor = stated_unit(unit or "s").factor
    if times is not None:
        place(track, in_memory(times * factor), source, recording.notices, quoted(key))
    elif step:
        track.rate_hz = float(f"{1 / (step * factor):.12g}")
