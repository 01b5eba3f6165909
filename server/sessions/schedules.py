"""Schedules: sessions that repeat. Each has a booking, which holds the rig for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import func, select, update

from implantlab.settings import merge
from server.context import Caller, page
from server.db.models import Booking, Schedule, new_id
from server.errors import Forbidden, Invalid, NotFound
from server.scheduling.bookings import Bookings, zone_named
from server.scheduling.recurrence import slots
from server.sessions.recordings import Recordings

MAX_SLOTS = 10_000


@dataclass(frozen=True)
class Tally:
    """How a schedule's slots have gone, and when the next one begins."""

    outcomes: Mapping[str, int]
    next_at: float | None


class Schedules:
    def __init__(self, recordings: Recordings, bookings: Bookings) -> None:
        self._context, self._rigs = recordings.context, recordings.rigs
        self._recordings, self._bookings = recordings, bookings

    def create(
        self,
        caller: Caller,
        schedule: Schedule,
        details: Mapping[str, Any],
        options: Mapping[str, Any],
        settings: Mapping[str, Any],
    ) -> Schedule:
        """`schedule` has the rig, the name and the times. `settings` change the rig's present ones for it."""
        rig, now = self._rigs.get(caller, schedule.rig_id), self._context.clock()
        self._recordings.settings.check(caller, rig, chosen := merge(self._rigs.own_settings(rig), settings))
        streams = self._rigs.driver(rig).streams(chosen) or None
        how: dict[str, Any] = {"duration_s": schedule.duration_s, "options": options, "streams": streams}
        entry = self._recordings.entry(caller, rig, details, **how)
        self._recordings.storage.settle(entry["id"])  # Each session reserves its own space as it begins.
        kept = {key: entry[key] for key in ("subject_id", "channels", "montages") if entry.get(key)}
        schedule.id, schedule.user_id, schedule.created_at = new_id(), caller.id, now
        schedule.recipe = {
            "details": {**details, **kept},
            "options": entry["options"] | {"schedule": schedule.id},
            "settings": chosen.model_dump(mode="json"),
        }
        ahead = _slots_ahead(schedule, now)
        with self._context.db.write() as tx:
            self._bookings.reserve(tx, caller, rig, ahead, schedule.name, schedule_id=schedule.id)
            tx.add(schedule)
            self._context.audit(tx, caller.name, "schedule.create", schedule.id, rig=rig.id, slots=len(ahead))
        self._recordings.turns.changed(rig.id)
        return self.get(caller, schedule.id)

    def get(self, caller: Caller, schedule_id: str) -> Schedule:
        """Everyone sees those of the rigs that they see, as with bookings."""
        with self._context.db.read() as tx:
            if found := tx.scalar(self._bookings.seen(Schedule, caller).where(Schedule.id == schedule_id)):
                return found
        raise NotFound(f"There is no schedule {schedule_id!r} that you can see. Check its id.")

    def search(
        self, caller: Caller, *, rig: str | None, mine: bool, offset: int, limit: int
    ) -> tuple[Sequence[Schedule], int]:
        """The newest first."""
        query = self._bookings.seen(Schedule, caller)
        query = query if rig is None else query.where(Schedule.rig_id == rig)
        query = query.where(Schedule.user_id == caller.id) if mine else query
        with self._context.db.read() as tx:
            return page(
                tx, query.order_by(Schedule.created_at.desc(), Schedule.id), offset=offset, limit=limit
            )

    def tally(self, schedule: Schedule) -> Tally:
        standing = (Booking.schedule_id == schedule.id, Booking.state != "cancelled")
        query = select(
            Booking.outcome, func.count().label("slots"), func.min(Booking.starts_at).label("first_at")
        )
        rows = self._context.db.rows(query.where(*standing).group_by(Booking.outcome))
        next_at = next((row.first_at for row in rows if row.outcome == "due"), None)
        return Tally({row.outcome: row.slots for row in rows}, next_at)

    def cancel(self, caller: Caller, schedule_id: str) -> None:
        """A session that is under way goes on to its end."""
        schedule = self.get(caller, schedule_id)
        if not (caller.admin or schedule.user_id == caller.id):
            raise Forbidden(f"This schedule is {schedule.owner}'s. Ask them or an admin to cancel it.")
        with self._context.db.write() as tx:
            tx.execute(update(Schedule).where(Schedule.id == schedule.id).values(cancelled=True))
            due = update(Booking).where(Booking.schedule_id == schedule.id, Booking.outcome == "due")
            tx.execute(due.values(state="cancelled"))
            self._context.audit(tx, caller.name, "schedule.cancel", schedule.id, rig=schedule.rig_id)
        self._recordings.turns.changed(schedule.rig_id)


def _slots_ahead(schedule: Schedule, now: float) -> list[tuple[float, float]]:
    duration_s, every_s = schedule.duration_s, schedule.every_s
    if every_s < duration_s:
        raise Invalid(
            f"every_s is {every_s:g} and duration_s {duration_s:g}, so the sessions would overlap. "
            "Record less often, or for less time.",
            field="every_s",
            limit=duration_s,
        )
    if (count := (schedule.until - schedule.starts_at) / every_s) > MAX_SLOTS:
        raise Invalid(
            f"This schedule has {count:,.0f} sessions, and the limit is {MAX_SLOTS:,}. End it sooner, or "
            "record less often.",
            field="until",
            limit=MAX_SLOTS,
        )
    every = slots(schedule.starts_at, duration_s, every_s, schedule.until, zone_named(schedule.time_zone))
    if not (ahead := [(start, stop) for start, stop in every if stop > now]):
        message = "No session of this schedule lies ahead. until must be later than start, and than now."
        raise Invalid(message, field="until")
    return ahead
