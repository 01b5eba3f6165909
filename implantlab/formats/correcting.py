"""Applies a user's corrections to what a reader found."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC
from zoneinfo import ZoneInfo

import numpy as np

from implantlab.formats.corrections import Corrections
from implantlab.formats.errors import FormatError, listed
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.tracks import Track
from implantlab.formats.triggers import trigger_events


def correct_signals(recording: FileRecording, corrections: Corrections) -> None:
    """Set units and scales. The channels still have their units as the file writes them."""
    places = dict(zip(recording.signal_names(), recording.places(), strict=True))
    named = (corrections.units, corrections.scales, corrections.names, corrections.positions_um)
    _check_known([*(name for each in named for name in each), *corrections.leave_out], places, "signal")
    _check_known(corrections.events_from or [], places, "signal")
    for name, (at, column) in places.items():
        track, factor = recording.tracks[at], corrections.scales.get(name, 1.0)
        old = track.channels[column]
        unit = (
            corrections.units.get(name)
            or (corrections.unit if name not in recording.triggers else None)
            or old.unit
        )
        if unit != old.unit or factor != 1:
            new = replace(old, unit=unit, scale=old.scale * factor, offset=old.offset * factor)
            track.channels = (*track.channels[:column], new, *track.channels[column + 1 :])


def correct_timing(recording: FileRecording, corrections: Corrections, streams: list[str]) -> None:
    """Add trigger events, then set rates, gaps and the start. Events stay on the first stream's samples.

    `streams` names each track as an uncorrected import would, since a stream may be named for its unit.
    """
    places = dict(zip(recording.signal_names(), recording.places(), strict=True))
    if corrections.events_from is not None:
        recording.triggers = corrections.events_from
    for name in recording.triggers:
        if name in places:
            recording.event_list += trigger_events(recording.tracks[places[name][0]], places[name][1], name)
    _correct_rates(recording, corrections, streams)
    if corrections.gaps == "join":
        _join(recording)
    recording.event_list.sort(key=lambda event: event.time_s)
    zone = ZoneInfo(corrections.time_zone) if corrections.time_zone else UTC
    if start := corrections.started_at:
        recording.started_at = (start if start.tzinfo else start.replace(tzinfo=zone)).astimezone(UTC)
    elif recording.started_at and recording.start_is_local:
        recording.started_at = recording.started_at.replace(tzinfo=zone).astimezone(UTC)
        message = f"The file gives its start with no time zone. It was taken as {zone}."
        recording.assume("time_zone", str(zone), message, tell=False)


def choose_signals(recording: FileRecording, corrections: Corrections) -> None:
    """Rename signals and leave some out."""
    recording.details |= corrections.details()
    if not (corrections.names or corrections.leave_out):
        return
    names = dict(zip(recording.places(), recording.signal_names(), strict=True))
    kept = [place for place, name in names.items() if name not in corrections.leave_out]
    if not kept:
        raise FormatError("The corrections leave out every signal. Keep at least one.")
    tracks: list[Track] = []
    moved: dict[tuple[int, int], tuple[int, int]] = {}
    for at, track in enumerate(recording.tracks):
        if columns := sorted(column for own, column in kept if own == at):
            track.keep(columns)
            track.channels = tuple(
                replace(channel, name=corrections.names.get(names[at, column], channel.name))
                for column, channel in zip(columns, track.channels, strict=True)
            )
            moved |= {(at, column): (len(tracks), new) for new, column in enumerate(columns)}
            tracks.append(track)
    recording.tracks, recording.order = tracks, [moved[place] for place in kept]
    if positions := recording.details.get("positions_um"):
        recording.details["positions_um"] = {corrections.names.get(k, k): v for k, v in positions.items()}
    for note in recording.details.get("channels", ()):
        note["channel"] = corrections.names.get(note["channel"], note["channel"])
    if corrections.leave_out:
        recording.notices.append(f"Signals left out as asked: {listed(corrections.leave_out)}.")


def _correct_rates(recording: FileRecording, corrections: Corrections, streams: list[str]) -> None:
    named = list(zip(streams, recording.tracks, strict=True))
    recording.found_rates_hz = {name: track.rate_hz or 0.0 for name, track in named}
    _check_known(
        corrections.rates_hz, dict.fromkeys([*streams, *(t.name for t in recording.tracks)]), "stream"
    )
    for name, track in named:
        own = corrections.rates_hz.get(
            name if name in corrections.rates_hz or track.name in streams else track.name
        )
        rate_hz = own or (corrections.rate_hz if name == streams[0] else None)
        if rate_hz and track.rate_hz and rate_hz != track.rate_hz:
            recording.notices.append(
                f"The rate was corrected from {track.rate_hz:.10g} to {rate_hz:.10g} Hz."
            )
            if track is recording.tracks[0]:
                stretch, start_s = track.rate_hz / rate_hz, track.start_s
                recording.event_list = [
                    replace(
                        e, time_s=start_s + (e.time_s - start_s) * stretch, duration_s=e.duration_s * stretch
                    )
                    for e in recording.event_list
                ]
            track.rate_hz = rate_hz


def _join(recording: FileRecording) -> None:
    for track in recording.tracks:
        runs = track.runs or []
        if track.n_stored == track.n_samples or not runs:
            continue
        ends = np.cumsum([run.length for run in runs]).tolist()
        if track is recording.tracks[0]:
            rate_hz = track.rate_hz or 1.0
            old = [edge for run in runs for edge in (run.index, run.index + run.length)]
            closed = [run.index + run.length - end for run, end in zip(runs, ends, strict=True) for _ in "ab"]
            times_s = np.array([event.time_s for event in recording.event_list])
            times_s -= np.interp((times_s - track.start_s) * rate_hz, old, closed) / rate_hz
            recording.event_list = [
                replace(event, time_s=time_s)
                for event, time_s in zip(recording.event_list, times_s.tolist(), strict=True)
            ]
        recording.notices.append(f"Gaps of {track.n_samples - ends[-1]:,} samples were closed up as asked.")
        track.runs = [run._replace(index=end - run.length) for run, end in zip(runs, ends, strict=True)]
        track.n_samples, track.causes = ends[-1], {}


def _check_known(names: Iterable[str], known: Iterable[str], thing: str) -> None:
    if unknown := sorted(set(names) - set(known)):
        raise FormatError(f"There is no {thing} {listed(unknown)} to correct. It has {listed(known, 32)}.")
