"""Events and recorded time, counted by the lab's days, hours and light. Nothing here reads the database."""

import statistics
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from implantlab.signals import Floats

DAY_S = 86400
_QUARTER_S = 900
"""Every zone changes its offset on a quarter of an hour."""


@dataclass(frozen=True)
class LabClock:
    """The lights' times are written as in 07:00."""

    time_zone: str
    lights_on: str
    lights_off: str

    def local_s(self, moments: Floats) -> Floats:
        """Seconds since 1970, as the lab's wall clock counts them."""
        quarters, places = np.unique(moments // _QUARTER_S, return_inverse=True)
        return np.asarray(
            moments + np.array([_offset_s(self.time_zone, int(each)) for each in quarters])[places]
        )

    def is_light(self, local_s: Floats) -> Any:
        on_s, off_s = (
            3600 * int(text[:2]) + 60 * int(text[3:]) for text in (self.lights_on, self.lights_off)
        )
        return (local_s - on_s) % DAY_S < (off_s - on_s) % DAY_S


@lru_cache(maxsize=100_000)
def _offset_s(time_zone: str, quarter: int) -> float:
    moment = datetime(1970, 1, 1, tzinfo=ZoneInfo("UTC")) + timedelta(seconds=quarter * _QUARTER_S)
    return (moment.astimezone(ZoneInfo(time_zone)).utcoffset() or timedelta()).total_seconds()


@dataclass(frozen=True)
class Observed:
    """One session, in its own time. `events` is `(events, 2)`: each one's start and duration.

    `coverage` has stretches of a start, a stop and the seconds of signal between them. `origin_at` is the
    clock at time 0, if that is known.
    """

    origin_at: float | None
    coverage: Sequence[Sequence[float]]
    events: Floats
    unreviewed_s: Floats

    def recorded_before(self, times_s: Floats) -> Floats:
        stretches = np.array(self.coverage, float).reshape(-1, 3)
        totals = np.cumsum(stretches[:, 2])
        levels = np.column_stack([totals - stretches[:, 2], totals]).ravel()
        return np.interp(times_s, stretches[:, :2].ravel(), levels) if len(totals) else np.zeros(len(times_s))


@dataclass
class Tally:
    """Each of `hours`, `phases` (dark, then light) and `days` holds recorded seconds and then events."""

    sessions: int = 0
    recorded_s: float = 0.0
    unreviewed: int = 0
    durations_s: list[float] = field(default_factory=list)
    hours: Floats = field(default_factory=lambda: np.zeros((24, 2)))
    phases: Floats = field(default_factory=lambda: np.zeros((2, 2)))
    days: dict[date, Floats] = field(default_factory=lambda: defaultdict(lambda: np.zeros(2)))

    def count(self, session: Observed, start_s: float, stop_s: float, clock: LabClock) -> None:
        """Add a span of a session. An event counts where it begins."""
        if not session.coverage:
            return
        events = session.events[(session.events[:, 0] >= start_s) & (session.events[:, 0] < stop_s)]
        unreviewed = int(((session.unreviewed_s >= start_s) & (session.unreviewed_s < stop_s)).sum())
        start_s = max(start_s, 0.0)
        stop_s = max(start_s, min(stop_s, session.coverage[-1][1]))
        if stop_s == start_s and not len(events):
            return
        self.sessions += 1
        self.unreviewed += unreviewed
        self.recorded_s += float(np.ptp(session.recorded_before(np.array([start_s, stop_s]))))
        self.durations_s += events[:, 1].tolist()
        if (origin_at := session.origin_at) is not None:
            minutes_s = 60 * np.arange((origin_at + start_s) // 60 + 1, (origin_at + stop_s) / 60) - origin_at
            edges_s = np.concatenate([[start_s], minutes_s, [stop_s]])
            middles_s = (edges_s[:-1] + edges_s[1:]) / 2
            self._place(origin_at + middles_s, np.diff(session.recorded_before(edges_s)), 0, clock)
            self._place(origin_at + events[:, 0], np.ones(len(events)), 1, clock)

    def join(self, other: "Tally") -> None:
        self.sessions += other.sessions
        self.recorded_s += other.recorded_s
        self.unreviewed += other.unreviewed
        self.durations_s += other.durations_s
        self.hours += other.hours
        self.phases += other.phases

    @property
    def per_day(self) -> float | None:
        return per_day(len(self.durations_s), self.recorded_s)

    def figures(self) -> dict[str, Any]:
        durations_s = self.durations_s
        figures: dict[str, Any] = {
            "sessions": self.sessions,
            "recorded_h": self.recorded_s / 3600,
            "events": len(durations_s),
            "unreviewed": self.unreviewed,
            "per_day": self.per_day,
            "total_duration_s": sum(durations_s),
            "mean_duration_s": statistics.fmean(durations_s) if durations_s else None,
            "median_duration_s": statistics.median(durations_s) if durations_s else None,
            "recorded_h_by_hour": (self.hours[:, 0] / 3600).tolist(),
            "events_by_hour": self.hours[:, 1].astype(int).tolist(),
        }
        for name, (recorded_s, events) in zip(("dark", "light"), self.phases.tolist(), strict=True):
            figures |= {
                f"{name}_h": recorded_s / 3600,
                f"{name}_events": int(events),
                f"{name}_per_day": per_day(events, recorded_s),
            }
        return figures

    def _place(self, moments: Floats, amounts: Floats, column: int, clock: LabClock) -> None:
        if not len(moments):
            return
        local_s = clock.local_s(moments)
        self.hours[:, column] += np.bincount((local_s % DAY_S // 3600).astype(int), amounts, 24)
        self.phases[:, column] += np.bincount(clock.is_light(local_s), amounts, 2)
        days, places = np.unique(local_s // DAY_S, return_inverse=True)
        for day, amount in zip(days.tolist(), np.bincount(places, amounts).tolist(), strict=True):
            self.days[date(1970, 1, 1) + timedelta(days=day)][column] += amount


def per_day(events: float, recorded_s: float) -> float | None:
    return events * DAY_S / recorded_s if recorded_s > 0 else None
