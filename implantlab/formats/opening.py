"""Opens a file of any format, and holds every reader's findings to the same rules."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import timedelta
from functools import partial
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from implantlab.formats import bundles, correcting, limits
from implantlab.formats.corrections import Corrections, checked
from implantlab.formats.detect import HEAD_BYTES, detect
from implantlab.formats.errors import FormatError, listed, quoted, reading
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.format import Format
from implantlab.formats.signal_file import SignalFile
from implantlab.formats.tracks import Reader, Source, Track
from implantlab.formats.units import COUNTS, UNSTATED, parse_unit, stated_unit
from implantlab.recording import RecordingError, journal, open_recording
from implantlab.recording.channels import unique_names
from implantlab.signals import Channel, Counts

_ASK = {
    "rate_hz": "its sampling rate (give it in Hz)",
    "unit": 'the unit of its values (give one such as uV or nA, or "counts" if they are not calibrated)',
}


def open_file(
    path: str | PathLike[str],
    *,
    rate_hz: float | None = None,
    unit: str | None = None,
    name: str | None = None,
    corrections: Corrections | Mapping[str, Any] | None = None,
) -> SignalFile:
    """Open a file, a folder, a zip or a recording folder, to read its signals on demand.

    `rate_hz` and `unit` stand in where the file states none. With no unit from either, a signal is in
    "counts"; with no rate, `FormatError.missing` asks for it. `corrections` overrule the file. `name` is
    the file's name for the user, where the path does not end in it.
    """
    with ExitStack() as resources:
        source = _source(Path(path), name, resources, rate_hz, unit, corrections)
        return SignalFile(source.name, _read(source, needs_unit=False), resources.pop_all())


@contextmanager
def read_file(
    path: Path,
    *,
    rate_hz: float | None = None,
    unit: str | None = None,
    name: str | None = None,
    corrections: Corrections | Mapping[str, Any] | None = None,
) -> Iterator[FileRecording]:
    """A file as a recording, to import or export. It has to have samples, and a unit for them."""
    with ExitStack() as resources:
        source = _source(path, name, resources, rate_hz, unit, corrections)
        recording = _read(source, needs_unit=True)
        if not any(track.n_samples for track in recording.tracks):
            raise FormatError(
                f"{source.name}: The file holds {len(recording.event_list)} events but no signal to import."
            )
        yield recording


def is_recording_folder(path: Path) -> bool:
    return (path / journal.JOURNAL).is_file()


def _source(
    path: Path, name: str | None, resources: ExitStack, rate_hz: float | None, unit: str | None, given: Any
) -> Source:
    if unit and parse_unit(unit) is None:
        message = f'{quoted(unit)} is not a known unit. Give one such as uV, mV, nA or "counts".'
        raise FormatError(message, missing=("unit",))
    if rate_hz is not None and not limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ:
        message = (
            f"A rate lies between {limits.MIN_RATE_HZ:g} and {limits.MAX_RATE_HZ:g} Hz, not at {rate_hz}."
        )
        raise FormatError(message, missing=("rate_hz",))
    corrections = checked(given)
    name = name or path.name or path.resolve().name
    return Source(path, 0, corrections.rate_hz or rate_hz, resources, name, unit or None, corrections)


def _read(source: Source, *, needs_unit: bool) -> FileRecording:
    """A file's recording, in which every track has a name, a rate and samples, and every channel a unit."""
    name, corrections = source.name, source.corrections
    with reading(name, "a recording"):
        if not source.path.is_dir() and bundles.is_bundle(source.path, name):
            source = replace(source, path=bundles.unpack(source.path, source.resources))
        source, format, choice = _locate(source)
    assert format.read
    with reading(name, format.read_title, format.extra), np.errstate(all="ignore"):
        recording = format.read(source)
        if choice:
            _tell_choice(recording, choice)
        if not recording.event_list and not any(track.n_samples for track in recording.tracks):
            raise FormatError(" ".join(["The file holds no samples and no events.", *recording.notices]))
        _name_channels(recording)
        recording.found_signals = [
            (signal, recording.tracks[at].channels[column].unit)
            for signal, (at, column) in zip(recording.signal_names(), recording.places(), strict=True)
        ]
        limits.at_most(len(recording.tracks), limits.MAX_STREAMS, "streams")
        found_streams = _stream_names(recording)
        correcting.correct_signals(recording, corrections)
        _ask(recording, has_rate=source.rate_hz is not None, has_unit=bool(source.unit) or not needs_unit)
        _fill_rates(recording, source)
        _fill_units(recording, source.unit)
        for track, stream in zip(recording.tracks, _stream_names(recording), strict=True):
            track.name = stream
        _check(recording)
        _start_at_zero(recording)
        correcting.correct_timing(recording, corrections, found_streams)
        correcting.choose_signals(recording, corrections)
        _name_channels(recording)
        _check(recording)
        recording.settle()
    for track in recording.tracks:
        track.read = partial(_read_rows, track.read, name, recording.format)
    return recording


def _locate(source: Source) -> tuple[Source, Format, bundles.Choice | None]:
    """The file to read and its format. In a folder, also how that file was chosen."""
    path = source.path
    if not path.is_dir():
        with path.open("rb") as file:
            format = detect(file.read(HEAD_BYTES), source.name)
        return replace(source, size=path.stat().st_size), format, None
    inner = [path, *islice(path.iterdir(), 2)]
    if stored := next(filter(is_recording_folder, inner if len(inner) == 2 else inner[:1]), None):
        return replace(source, path=stored), _RECORDING, None
    choice = bundles.choose(path, source.corrections.file)
    path /= choice.name
    source = replace(source, path=path, size=path.stat().st_size, name=path.name, in_folder=True)
    return source, choice.format, choice


def _tell_choice(recording: FileRecording, choice: bundles.Choice) -> None:
    if len(choice.recordings) > 1:
        message = f"Of the {len(choice.recordings)} files that may be recordings, {choice.name!r} was read."
        recording.assume("file", choice.name, message, choice.recordings[:200])
    if choice.unused:
        recording.notices.append(f"Files left out: {listed(choice.unused)}.")


def _read_rows(read: Reader, name: str, title: str, start: int, stop: int) -> Counts:
    """Damage may show only when the samples are read, and is then reported as it is on opening."""
    with reading(name, title), np.errstate(all="ignore"):
        return read(start, stop)


def _ask(recording: FileRecording, *, has_rate: bool, has_unit: bool) -> None:
    missing = []
    if not has_rate and any(track.rate_hz is None for track in recording.tracks):
        missing.append("rate_hz")
    units = {stated_unit(channel.unit).symbol for track in recording.tracks for channel in track.channels}
    if not has_unit and units == {UNSTATED}:
        missing.append("unit")
    if missing:
        message = f"The file does not state {' or '.join(_ASK[option] for option in missing)}."
        raise FormatError(" ".join([message, *recording.notices]), missing=tuple(missing))


def _fill_rates(recording: FileRecording, source: Source) -> None:
    rate_hz = source.rate_hz
    stated_hz = [track.rate_hz for track in recording.tracks if track.rate_hz is not None]
    for track in recording.tracks:
        track.rate_hz = rate_hz if track.rate_hz is None else float(track.rate_hz)
    is_used = source.corrections.rate_hz or any(
        math.isclose(track.rate_hz or 0, rate_hz or 0) for track in recording.tracks
    )
    if rate_hz and stated_hz and not is_used:
        recording.notices.append(
            f"The file's own rate, {stated_hz[0]:.10g} Hz, was used instead of {rate_hz:g} Hz. "
            "The correction rate_hz overrules it."
        )


def _fill_units(recording: FileRecording, given: str | None) -> None:
    """Give every channel an SI unit without a prefix, where its own is known."""
    for track in recording.tracks:
        track.channels = tuple(
            replace(each, unit=each.unit or COUNTS) if each.name in recording.triggers else each
            for each in track.channels
        )
    channels = [channel for track in recording.tracks for channel in track.channels]
    unstated = [channel.name for channel in channels if not stated_unit(channel.unit).symbol]
    if unstated and given is None:
        recording.notices.append(
            f"The file gives no unit for {listed(unstated)}; the values are kept as counts."
        )
    if channels and given and not unstated:
        recording.notices.append(
            "The file's own units were used instead of the one given. The correction unit overrules them."
        )

    def in_si(channel: Channel) -> Channel:
        unit = stated_unit(channel.unit)
        symbol, factor = unit if unit.symbol else stated_unit(given or COUNTS)
        return replace(channel, unit=symbol, scale=channel.scale * factor, offset=channel.offset * factor)

    for track in recording.tracks:
        track.channels = tuple(map(in_si, track.channels))


def _check(recording: FileRecording) -> None:
    limits.at_most(len(recording.event_list), limits.MAX_EVENTS, "events")
    first_s = min((track.start_s for track in recording.tracks), default=0.0)
    for track in recording.tracks:
        name, rate_hz = quoted(track.channels[0].name), track.rate_hz or 0.0
        if not limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ:
            raise FormatError(
                f"Signal {name} has a rate of {rate_hz:g} Hz, and the limits are {limits.MIN_RATE_HZ:g} and "
                f"{limits.MAX_RATE_HZ:g} Hz. Check the file's time unit."
            )
        if not (end_s := track.start_s - first_s + track.n_samples / rate_hz) <= limits.MAX_DURATION_S:
            raise FormatError(
                f"Signal {name} ends after {end_s / 86400:,.0f} days, and the limit is 366. Split it."
            )
        if not all(math.isfinite(each.scale) and math.isfinite(each.offset) for each in track.channels):
            raise FormatError(
                f"The calibration of {name} or a signal beside it is not a number. Export it again."
            )
    timed = [
        replace(event, label=_text(event.label, limits.MAX_LABEL_CHARACTERS))
        for event in recording.event_list
        if abs(event.time_s) < 1e10 and 0 <= event.duration_s < 1e10
    ]
    if len(timed) < len(recording.event_list):
        recording.notices.append(
            f"{len(recording.event_list) - len(timed)} events without a valid time were left out."
        )
    recording.event_list = sorted(timed, key=lambda event: event.time_s)


def _stream_names(recording: FileRecording) -> list[str]:
    """Each track's stream. One that the file does not name is named for what it measures."""
    taken, names = {track.name for track in recording.tracks}, []
    for track in recording.tracks:
        units = [stated_unit(channel.unit).symbol for channel in track.channels]
        stem = "chemical" if "A" in units else "potential" if "V" in units else "signal"
        options = (f"{stem}_{number}" if number > 1 else stem for number in range(1, len(taken) + 2))
        taken.add(name := track.name or next(option for option in options if option not in taken))
        names.append(_text(name, limits.MAX_NAME_CHARACTERS))
    return names


def _name_channels(recording: FileRecording) -> None:
    """Give each of a track's channels a name of its own."""
    limits.at_most(sum(len(track.channels) for track in recording.tracks), limits.MAX_CHANNELS, "channels")
    for track in recording.tracks:
        names = (
            _text(each.name, limits.MAX_NAME_CHARACTERS).strip() or str(at)
            for at, each in enumerate(track.channels)
        )
        track.channels = tuple(
            replace(each, name=name) for each, name in zip(track.channels, unique_names(names), strict=True)
        )


def _text(text: str, most: int) -> str:
    """JSON can smuggle in lone surrogates, which no encoder takes."""
    return text[:most].encode(errors="replace").decode()


def _start_at_zero(recording: FileRecording) -> None:
    first_s = min((track.start_s for track in recording.tracks), default=0.0)
    if first_s:
        recording.count_from(first_s)
        if recording.started_at:
            recording.started_at += timedelta(seconds=first_s)


def _read_folder(source: Source) -> FileRecording:
    try:
        stored = open_recording(source.path)
    except RecordingError as error:
        raise FormatError(str(error)) from None
    recording = FileRecording("implantlab recording", event_list=list(stored.events().values()))
    recording.started_at, recording.simulated = stored.info.started_at, stored.info.simulated
    for stream in stored.streams:
        grid = stored.select(stream, 0.0, None, None)
        channels = tuple(replace(channel, scale=1.0, offset=0.0) for channel in grid.channels)
        track = Track(channels, grid.rate_hz, np.dtype(float), grid.read, grid.n_samples, name=stream)
        recording.tracks.append(replace(track, start_s=grid.start_s))
    by_name = dict(zip(recording.signal_names(), recording.places(), strict=True))
    recording.order = [by_name[signal.name] for signal in stored.signals()]
    return recording


_RECORDING = Format("recording", "a recording folder", (".jsonl",), read=_read_folder)
