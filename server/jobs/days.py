"""A job that sums up recordings by the calendar day: time recorded, loss, noise and detections."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from implantlab.recording import Recording, RecordingError, open_recording
from server.jobs import Progress

NOISE_WINDOWS = 48
"""Of each session and day, spread evenly. Each is a second long, or a hundred samples if that is longer."""
_GAUSSIAN_MAD = 0.6745
_GAPS_AT_ONCE_S = 3600


@dataclass
class Day:
    """Times are those of each session's main stream."""

    date: date
    sessions: int = 0
    recorded_s: float = 0.0
    lost_s: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    noise: dict[tuple[str, str, str], list[float]] = field(default_factory=lambda: defaultdict(list))
    """By stream, channel and unit: each window's."""
    detections: Counter[str] = field(default_factory=Counter)
    unreadable: int = 0


def sum_up(
    sessions: Sequence[tuple[Path, float]], zone: str, first: date, last: date, progress: Progress
) -> list[Day]:
    """`sessions` are folders, each with its start for a recording that does not know its own."""
    days: dict[date, Day] = {}
    for number, (folder, created_at) in enumerate(sessions):
        progress(number / len(sessions))
        try:
            recording = open_recording(folder)
            began = recording.info.started_at.timestamp() if recording.info.started_at else created_at
            for day, start_s, stop_s in _days_of(began, recording.duration_s, ZoneInfo(zone)):
                if first <= day <= last and recording.streams:
                    _add(days.setdefault(day, Day(day)), recording, start_s, stop_s)
            for event in recording.events().values():
                day = datetime.fromtimestamp(began + event.time_s, ZoneInfo(zone)).date()
                if event.kind == "rule" and "detected" in event.data and day in days:
                    days[day].detections[event.label] += 1 + event.data.get("held_back", 0)
        except (RecordingError, OSError):
            day = datetime.fromtimestamp(created_at, ZoneInfo(zone)).date()
            days.setdefault(day, Day(day)).unreadable += 1
    for each in days.values():
        each.lost_s, each.noise = dict(each.lost_s), dict(each.noise)
    return [days[day] for day in sorted(days)]


def _days_of(began: float, duration_s: float, zone: ZoneInfo) -> Iterator[tuple[date, float, float]]:
    day, start_s = datetime.fromtimestamp(began, zone).date(), 0.0
    while start_s < duration_s:
        stop_s = datetime.combine(day + timedelta(days=1), time(), zone).timestamp() - began
        yield day, start_s, min(stop_s, duration_s)
        day, start_s = day + timedelta(days=1), stop_s


def _add(day: Day, recording: Recording, start_s: float, stop_s: float) -> None:
    day.sessions += 1
    main, stored_s = recording.streams[0], 0.0
    for at_s in np.arange(start_s, stop_s, _GAPS_AT_ONCE_S):
        for part in recording.select(main, at_s, min(stop_s, at_s + _GAPS_AT_ONCE_S), None).parts:
            stored_s += part.stop_s - part.start_s
            for gap in part.store.gaps(part.start, part.stop):
                stored_s -= (length_s := gap.length / gap.stream.rate_hz)
                day.lost_s[gap.cause] += length_s
    day.recorded_s += stored_s
    for stream in recording.streams:
        if stream != "link":
            _add_noise(day, recording, stream, start_s, stop_s)


def _add_noise(day: Day, recording: Recording, stream: str, start_s: float, stop_s: float) -> None:
    """The median deviation, scaled to the RMS of Gaussian noise. Spikes and artifacts count little."""
    length_s = max(1.0, 100 / recording.segments(stream)[0].segment.stream.rate_hz)
    count = min(NOISE_WINDOWS, max(1, int((stop_s - start_s) / length_s)))
    for at_s in np.linspace(start_s, stop_s, count, endpoint=False):
        window = recording.select(stream, at_s, min(stop_s, at_s + length_s), None)
        for channel, values in zip(window.channels, window.read(0, window.n_samples).T, strict=True):
            if len(known := values[np.isfinite(values)]) >= 10:
                deviation = float(np.median(np.abs(known - np.median(known))))
                day.noise[stream, channel.name, channel.unit].append(deviation / _GAUSSIAN_MAD)
