"""Calendar slots on shared rigs."""

from bisect import bisect_right
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from sqlalchemy import Select, select

from server.context import Caller, Context
from server.db import Tx
from server.db.models import Booking, Lease, Rig, Run, Schedule, Session
from server.errors import Conflict, Forbidden, Invalid, NotFound
from server.rigs.catalogue import Rigs
from server.scheduling.standing import time_needed_s, with_spare
from server.scheduling.turns import Turns

MIN_LENGTH_S = 60
NOTICE_S = 300
"""The least warning that a holder gets."""
MAX_LISTED = 5000
_STANDING = Booking.state.in_(("booked", "claimed"))
OnARig = TypeVar("OnARig", Booking, Schedule, Session, Run)


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        message = f"time_zone is {name!r}, which is unknown. Use an IANA name such as Europe/Paris."
        raise Invalid(message, field="time_zone", value=name) from None


def instant(moment: datetime, time_zone: str | None, field: str) -> float:
    """Seconds since 1970. A time without an offset is read in `time_zone`, where it must occur just once."""
    if not 2000 <= moment.year <= 2200:
        raise Invalid(f"{field} is in the year {moment.year}. Check the date.", field=field)
    if moment.tzinfo is not None:
        return moment.timestamp()
    text = moment.isoformat()
    if time_zone is None:
        raise Invalid(f"{field} is {text}, in no time zone. Add an offset, or give time_zone.", field=field)
    zone = zone_named(time_zone)
    first, second = (moment.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
    if first.timestamp() > second.timestamp():
        message = f"{text} does not occur in {time_zone}: the clocks go forward then. Choose a later time."
        raise Invalid(message, field=field, value=text)
    if first.timestamp() < second.timestamp():
        message = (
            f"{text} occurs twice in {time_zone}: the clocks go back then. "
            f"Write {first.isoformat()} or {second.isoformat()}."
        )
        raise Invalid(message, field=field, value=text)
    return first.timestamp()


def calendar(bookings: Sequence[Booking], *, lab: str) -> bytes:
    """The bookings as an iCalendar file."""
    from icalendar import Calendar, Event

    document = Calendar()
    document.add("prodid", "-//implantlab//bookings//EN")
    document.add("version", "2.0")
    for booking in bookings:
        event = Event()
        event.add("uid", f"{booking.id}@{lab}")
        event.add("summary", f"{booking.rig_id}: {booking.title or booking.user.name}")
        event.add("description", f"Booked by {booking.user.name}")
        event.add("location", booking.rig_id)
        for name, at in (
            ("dtstamp", booking.created_at),
            ("dtstart", booking.starts_at),
            ("dtend", booking.ends_at),
        ):
            event.add(name, datetime.fromtimestamp(at, UTC))
        document.add_component(event)
    return bytes(document.to_ical())


class Bookings:
    def __init__(self, context: Context, rigs: Rigs, turns: Turns) -> None:
        self._context = context
        self._rigs = rigs
        self._turns = turns

    @staticmethod
    def seen(table: type[OnARig], caller: Caller) -> Select[OnARig]:
        """The rows of shared rigs, and of the caller's own."""
        rigs = select(Rig.id).where(Rig.user_id.is_(None) | (Rig.user_id == caller.id))
        return select(table) if caller.admin else select(table).where(table.rig_id.in_(rigs))

    def under_way(
        self, caller: Caller, rig_id: str | None
    ) -> list[tuple[Session | Run, float, float | None]]:
        """The sessions and runs that keep a rig now, each with its start and its foreseen end."""
        with self._context.db.read() as tx:
            runs = tx.scalars(self.seen(Run, caller).where(Run.state == "running")).all()
            recording = (Session.state == "recording", Session.run_id.is_(None))
            sessions = tx.scalars(self.seen(Session, caller).where(*recording)).all()
        now = self._context.clock()
        found: list[tuple[Session | Run, float, float | None]] = [
            (run, run.started_at or now, now + max(0.0, time_needed_s(run, run.done_s))) for run in runs
        ]
        found += [
            (each, each.created_at, each.planned_s and max(now, each.created_at + each.planned_s))
            for each in sessions
            if not each.excerpt_of
        ]
        return [each for each in found if rig_id in (None, each[0].rig_id)]

    def between(
        self, caller: Caller, start: float | None, stop: float | None, *, rig_id: str | None, mine: bool
    ) -> Sequence[Booking]:
        """The bookings that stand within a span, which by default is all that is ahead."""
        query = self.seen(Booking, caller).where(
            _STANDING, Booking.ends_at > (self._context.clock() if start is None else start)
        )
        if stop is not None:
            query = query.where(Booking.starts_at < stop)
        if mine:
            query = query.where(Booking.user_id == caller.id)
        with self._context.db.read() as tx:
            if rig_id is not None:
                query = query.where(Booking.rig_id == self._rigs.find(tx, caller, rig_id, to_watch=True).id)
            return tx.scalars(query.order_by(Booking.starts_at).limit(MAX_LISTED)).all()

    def book(self, caller: Caller, rig_id: str, start: float, stop: float, title: str) -> Booking:
        now = self._context.clock()
        # A slot that has begun, such as the present half hour on a calendar, is booked from now.
        start = max(start, now)
        if stop - start < MIN_LENGTH_S:
            raise Invalid(
                "A booking ends at least a minute after it starts, and not in the past.", field="end"
            )
        with self._context.db.write() as tx:
            if (rig := self._rigs.find(tx, caller, rig_id)).user_id is not None:
                raise Conflict("A private rig is always free for its owner. Only shared rigs are booked.")
            (booking,) = self.reserve(tx, caller, rig, [(start, stop)], title)
            tx.flush()
            tx.refresh(booking)
            span = {"start": _utc_text(start), "end": _utc_text(stop)}
            self._context.audit(tx, caller.name, "booking.create", booking.id, rig=rig_id, **span)
        self._turns.changed(rig_id)
        return booking

    def reserve(
        self,
        tx: Tx,
        caller: Caller,
        rig: Rig,
        slots: Sequence[tuple[float, float]],
        title: str,
        *,
        schedule_id: str | None = None,
    ) -> list[Booking]:
        """Book all of these starts and ends, which are in order, or none."""
        # Two bookings of one rig go through here one after the other.
        tx.execute(select(Rig.id).where(Rig.id == rig.id).with_for_update())
        span = (Booking.rig_id == rig.id, Booking.starts_at < slots[-1][1], Booking.ends_at > slots[0][0])
        for other in tx.scalars(select(Booking).where(*span, _STANDING).order_by(Booking.starts_at)):
            if slots[bisect_right(slots, other.starts_at, key=lambda slot: slot[1])][0] < other.ends_at:
                start, end = map(self._context.readers_time, (other.starts_at, other.ends_at))
                raise Conflict(
                    f"{other.user.name} has booked {rig.id} from {start} to {end}. "
                    "Choose a time outside that.",
                    booking=other.id,
                )
        if not caller.admin and rig.user_id is None:
            self._check_quota(tx, caller, slots)
            self._check_notice(tx, caller, rig.id, slots[0][0])
        common = {"rig_id": rig.id, "user_id": caller.id, "title": title, "created_at": self._context.clock()}
        common |= {"state": "booked", "schedule_id": schedule_id, "outcome": schedule_id and "due"}
        tx.add_all(bookings := [Booking(starts_at=start, ends_at=stop, **common) for start, stop in slots])
        return bookings

    def cancel(self, caller: Caller, booking_id: str) -> None:
        with self._context.db.write() as tx:
            booking = tx.scalar(select(Booking).where(Booking.id == booking_id, _STANDING))
            if booking is None:
                raise NotFound(f"There is no booking {booking_id!r}. It may have been cancelled already.")
            if not (caller.admin or booking.user_id == caller.id):
                raise Forbidden(f"This booking is {booking.user.name}'s. Ask them or an admin to cancel it.")
            booking.state = "cancelled"
            self._context.audit(tx, caller.name, "booking.cancel", booking.id, rig=booking.rig_id)
        self._turns.changed(booking.rig_id)

    def _check_notice(self, tx: Tx, caller: Caller, rig_id: str, start: float) -> None:
        """A booking ends whatever is on the rig, so it must not spring on someone who is there already."""
        held = (Lease.rig_id == rig_id, Lease.granted_at.is_not(None), Lease.ended_at.is_(None))
        if (holder := tx.scalar(select(Lease).where(*held, Lease.user_id != caller.id))) is None:
            return
        now = self._context.clock()
        free_at, doing = now + NOTICE_S, "holds"
        recording = tx.scalars(select(Session).where(Session.rig_id == rig_id, Session.state == "recording"))
        session = next((each for each in recording.all() if not each.excerpt_of), None)
        if run := tx.get(Run, holder.run_id or ""):
            free_at, doing = max(free_at, now + with_spare(run.duration_s - run.done_s)), "has a run on"
        elif session is not None:
            open_ended = now + self._context.config.booking_notice_hours * 3600
            ends_at = (
                open_ended
                if session.planned_s is None
                else session.created_at + with_spare(session.planned_s)
            )
            free_at, doing = max(free_at, ends_at), "is recording on"
        if start < free_at:
            earliest = self._context.readers_time(free_at + 60)
            raise Conflict(
                f"{holder.owner} {doing} {rig_id}, so it can be booked from {earliest}. "
                "Book later, join the queue, or ask an admin.",
                field="start",
            )

    def _check_quota(self, tx: Tx, caller: Caller, slots: Sequence[tuple[float, float]]) -> None:
        config, now = self._context.config, self._context.clock()
        if slots[-1][0] > now + config.booking_days_ahead * 86400:
            days = config.booking_days_ahead
            raise Invalid(
                f"Bookings open {days:g} days ahead. Book nearer the time.", field="start", limit=days
            )
        mine = tx.scalars(
            select(Booking)
            .join(Rig)
            .where(Booking.user_id == caller.id, _STANDING, Booking.ends_at > now, Rig.user_id.is_(None))
        ).all()
        if len({each.schedule_id or each.id for each in mine}) >= config.bookings:
            message = (
                f"A member has at most {config.bookings} bookings and schedules ahead. Cancel one first."
            )
            raise Conflict(message, limit=config.bookings)
        asked_s = sum(stop - start for start, stop in slots)
        hours = (asked_s + sum(b.ends_at - max(b.starts_at, now) for b in mine)) / 3600
        if hours > config.booked_hours:
            raise Conflict(
                f"You would have {hours:.1f} hours booked ahead, and a member has at most "
                f"{config.booked_hours:g}. Shorten this booking, or cancel another.",
                limit=config.booked_hours,
            )


def _utc_text(at: float) -> str:
    """For the audit log, whose page shows it in the reader's zone."""
    return datetime.fromtimestamp(at, UTC).strftime("%Y-%m-%d %H:%M UTC")
