"""A summary for each calendar day in the lab's time zone."""

from collections.abc import Iterator, Sequence
from datetime import date, datetime, time, timedelta
from functools import partial
from statistics import median
from zoneinfo import ZoneInfo

from sqlalchemy import ColumnElement, func, select

from server.context import Context
from server.db.models import Candidate, Detection, Session, Verdict
from server.errors import Invalid
from server.jobs import Jobs
from server.jobs.days import Day, sum_up

MAX_SESSIONS = 5000
_PREFIXES = ((1.0, ""), (1e-3, "m"), (1e-6, "µ"), (1e-9, "n"), (1e-12, "p"))


class Days:
    def __init__(self, context: Context, jobs: Jobs) -> None:
        self._context, self._jobs = context, jobs
        self._zone = ZoneInfo(context.config.time_zone)

    def today(self) -> date:
        return datetime.fromtimestamp(self._context.clock(), self._zone).date()

    def midnight(self, day: date) -> float:
        return datetime.combine(day, time(), self._zone).timestamp()

    def sessions(self, first: date, last: date, *conditions: ColumnElement[bool]) -> Sequence[Session]:
        """Those with time on these days. An excerpt repeats time that may have been recorded anyway."""
        ends_at = Session.created_at + Session.duration_s
        within = (
            Session.created_at < self.midnight(last + timedelta(days=1)),
            ends_at >= self.midnight(first),
        )
        query = select(Session).where(Session.deleted_at.is_(None), *within, *conditions)
        with self._context.db.read() as tx:
            rows = tx.scalars(query.limit(MAX_SESSIONS + 1)).all()
        if len(rows) > MAX_SESSIONS:
            raise Invalid(
                f"These days have over {MAX_SESSIONS:,} sessions. Ask for fewer days.", field="days"
            )
        return [row for row in rows if not row.excerpt_of]

    def of(self, sessions: Sequence[Session], first: date = date.min, last: date = date.max) -> list[Day]:
        folders = [(self._context.config.recordings_dir / each.id, each.created_at) for each in sessions]
        days = self._jobs.run(partial(sum_up, folders, self._zone.key, first, last)) if folders else []
        by_date = {day.date: day for day in days}
        for at, label in self._found([each.id for each in sessions]):
            if (day := by_date.get(datetime.fromtimestamp(at, self._zone).date())) is not None:
                day.detections[f"{label} (search)"] += 1
        return days

    def _found(self, session_ids: Sequence[str]) -> Iterator[tuple[float, str]]:
        """The time and label of what each session's latest search of a kind found, unless it was rejected."""
        standing = (Detection.session_id.in_(session_ids), Detection.state.in_(("running", "complete")))
        columns = (Detection.id, Detection.session_id, Detection.kind, Detection.origin_at)
        searches = self._context.db.rows(select(*columns).where(*standing).order_by(Detection.created_at))
        for search in {(each.session_id, each.kind): each for each in searches}.values():
            events = (
                select(Candidate.time_s, func.coalesce(Verdict.label, Candidate.label).label("label"))
                .outerjoin(Verdict, Verdict.id == Candidate.verdict_id)
                .where(Candidate.detection_id == search.id, func.coalesce(Verdict.verdict, "") != "rejected")
            )
            for event in self._context.db.rows(events) if search.origin_at is not None else ():
                yield search.origin_at + event.time_s, event.label


def in_words(day: Day) -> str:
    """For an alert. Of the noise it gives each stream's range over its channels."""
    lost = ", ".join(f"{length_text(length_s)} ({cause})" for cause, length_s in day.lost_s.items())
    words = [f"On {day.date}, {length_text(day.recorded_s)} were recorded. Lost: {lost or 'nothing'}."]
    for stream, unit in dict.fromkeys((stream, unit) for stream, _, unit in day.noise):
        levels = [median(each) for key, each in day.noise.items() if (key[0], key[2]) == (stream, unit)]
        ends = dict.fromkeys(_with_prefix(level, unit) for level in (min(levels), max(levels)))
        words.append(f"Noise on {stream}: {' to '.join(ends)}.")
    if day.detections:
        words.append(
            f"Detections: {', '.join(f'{name}: {count}' for name, count in day.detections.items())}."
        )
    if day.unreadable:
        words.append(f"{day.unreadable} sessions could not be read.")
    return " ".join(words)


def length_text(length_s: float) -> str:
    if length_s < 120:
        return f"{length_s:.3g} s"
    return f"{length_s / 60:.0f} minutes" if length_s < 7200 else f"{length_s / 3600:.1f} hours"


def _with_prefix(value: float, unit: str) -> str:
    scale, prefix = next((each for each in _PREFIXES if value >= each[0] and unit in "VAW"), _PREFIXES[0])
    return f"{value / scale:.3g} {prefix}{unit}"
