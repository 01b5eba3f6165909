"""Opens a file of any format, and holds every reader's findings to the same rules."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import timedelta
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np

from implantlab.formats import limits
from implantlab.formats.detect import HEAD_BYTES, detect
from implantlab.formats.errors import FormatError, listed, quoted, reading
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.signal_file import SignalFile
from implantlab.formats.tracks import Reader, Source, Track
from implantlab.formats.units import COUNTS, UNSTATED, Unit, parse_unit
from implantlab.recording import RecordingError, open_recording
from implantlab.recording.channels import unique_names
from implantlab.signals import Counts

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
) -> SignalFile:
    """Open a file, or a recording folder, to read its signals on demand.

    `rate_hz` and `unit` stand in where the file states none. With no unit from either, a signal is in
    "counts"; with no rate, `FormatError.missing` asks for it. `name` is the file's name for the user,
    where the path does not end in it.
    """
    path = Path(path)
    name = name or path.name
    with ExitStack() as resources:
        if path.is_dir():
            recording = _read_folder(path)
        else:
            recording = _read(path, name, resources, rate_hz=rate_hz, unit=unit, needs_unit=False)
        return SignalFile(name, recording, resources.pop_all())


@contextmanager
def read_file(
    path: Path, *, rate_hz: float | None = None, unit: str | None = None, name: str | None = None
) -> Iterator[FileRecording]:
    """A file as a recording, to import or export. It has to have samples, and a unit for them."""
    name = name or path.name
    with ExitStack() as resources:
        recording = _read(path, name, resources, rate_hz=rate_hz, unit=unit, needs_unit=True)
        if not any(track.n_samples for track in recording.tracks):
            raise FormatError(
                f"{name}: The file holds {len(recording.event_list)} events but no signal to import."
            )
        yield recording


def _read(
    path: Path, name: str, resources: ExitStack, *, rate_hz: float | None, unit: str | None, needs_unit: bool
) -> FileRecording:
    """A file's recording, in which every track has a name, a rate and samples, and every channel a unit."""
    given_unit = parse_unit(unit) if unit else None
    if unit and given_unit is None:
        message = f'{quoted(unit)} is not a known unit. Give one such as uV, mV, nA or "counts".'
        raise FormatError(message, missing=("unit",))
    if rate_hz is not None and not limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ:
        message = (
            f"A rate lies between {limits.MIN_RATE_HZ:g} and {limits.MAX_RATE_HZ:g} Hz, not at {rate_hz}."
        )
        raise FormatError(message, missing=("rate_hz",))
    with reading(name, "a recording"), path.open("rb") as file:
        format = detect(file.read(HEAD_BYTES), name)
    assert format.read
    with reading(name, format.read_title), np.errstate(all="ignore"):
        recording = format.read(Source(path, path.stat().st_size, rate_hz, resources))
        if not recording.event_list and not any(track.n_samples for track in recording.tracks):
            raise FormatError(" ".join(["The file holds no samples and no events.", *recording.notices]))
        _ask(recording, has_rate=rate_hz is not None, has_unit=given_unit is not None or not needs_unit)
        _fill_rates(recording, rate_hz)
        _fill_units(recording, given_unit)
        _check(recording)
        _name(recording)
        _start_at_zero(recording)
        recording.settle()
    for track in recording.tracks:
        track.read = partial(_read_rows, track.read, name, recording.format)
    return recording


def _read_rows(read: Reader, name: str, title: str, start: int, stop: int) -> Counts:
    """Damage may show only when the samples are read, and is then reported as it is on opening."""
    with reading(name, title), np.errstate(all="ignore"):
        return read(start, stop)


def _ask(recording: FileRecording, *, has_rate: bool, has_unit: bool) -> None:
    missing = []
    if not has_rate and any(track.rate_hz is None for track in recording.tracks):
        missing.append("rate_hz")
    units = {channel.unit for track in recording.tracks for channel in track.channels}
    if not has_unit and units == {UNSTATED}:
        missing.append("unit")
    if missing:
        message = f"The file does not state {' or '.join(_ASK[option] for option in missing)}."
        raise FormatError(" ".join([message, *recording.notices]), missing=tuple(missing))


def _fill_rates(recording: FileRecording, rate_hz: float | None) -> None:
    stated_hz = [track.rate_hz for track in recording.tracks if track.rate_hz is not None]
    for track in recording.tracks:
        track.rate_hz = rate_hz if track.rate_hz is None else float(track.rate_hz)
    if rate_hz and stated_hz and not any(math.isclose(t.rate_hz or 0, rate_hz) for t in recording.tracks):
        recording.notices.append(
            f"The file's own rate, {stated_hz[0]:.10g} Hz, was used instead of {rate_hz:g} Hz."
        )


def _fill_units(recording: FileRecording, given: Unit | None) -> None:
    channels = [channel for track in recording.tracks for channel in track.channels]
    unstated = [channel.name for channel in channels if channel.unit == UNSTATED]
    if unstated and given is None:
        recording.notices.append(
            f"The file gives no unit for {listed(unstated)}; the values are kept as counts."
        )
    if channels and given and not unstated:
        recording.notices.append("The file's own units were used instead of the one given.")
    symbol, factor = given or Unit(COUNTS)
    for track in recording.tracks:
        track.channels = tuple(
            replace(each, unit=symbol, scale=each.scale * factor, offset=each.offset * factor)
            if each.unit == UNSTATED
            else each
            for each in track.channels
        )


def _check(recording: FileRecording) -> None:
    limits.at_most(len(recording.tracks), limits.MAX_STREAMS, "streams")
    limits.at_most(sum(len(track.channels) for track in recording.tracks), limits.MAX_CHANNELS, "channels")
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


def _name(recording: FileRecording) -> None:
    """Give each track a stream, and each of its channels a name of its own."""
    taken = {track.name for track in recording.tracks}
    for track in recording.tracks:
        if not track.name:
            units = [channel.unit for channel in track.channels]
            stem = "chemical" if "A" in units else "potential" if "V" in units else "signal"
            options = (f"{stem}_{number}" if number > 1 else stem for number in range(1, len(taken) + 2))
            track.name = next(option for option in options if option not in taken)
            taken.add(track.name)
        track.name = _text(track.name, limits.MAX_NAME_CHARACTERS)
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
        for track in recording.tracks:
            track.start_s -= first_s
        recording.event_list = [
            replace(event, time_s=event.time_s - first_s) for event in recording.event_list
        ]
        recording.settings = [(max(0.0, time_s - first_s), each) for time_s, each in recording.settings]
        if recording.started_at:
            recording.started_at += timedelta(seconds=first_s)


def _read_folder(folder: Path) -> FileRecording:
    try:
        stored = open_recording(folder)
    except RecordingError as error:
        raise FormatError(str(error)) from None
    recording = FileRecording("implantlab recording", event_list=list(stored.events().values()))
    recording.started_at, recording.simulated = stored.info.started_at, stored.info.simulated
    for stream in stored.streams:
        grid = stored.select(stream, 0.0, None, None)
        channels = tuple(replace(channel, scale=1.0, offset=0.0) for channel in grid.channels)
        track = Track(
            channels,
            grid.rate_hz,
            np.dtype(float),
            partial(_read_rows, grid.read, folder.name, recording.format),
            grid.n_samples,
            name=stream,
        )
        recording.tracks.append(replace(track, start_s=grid.start_s))
    by_name = dict(zip(recording.signal_names(), recording.places(), strict=True))
    recording.order = [by_name[signal.name] for signal in stored.signals()]
    recording.settle()
    return recording
