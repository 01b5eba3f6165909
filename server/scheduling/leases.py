"""Holding and waiting for rigs: stores what the scheduler decides, and carries out hand-overs."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from sqlalchemy import bindparam, func, select, union, update

from server.context import Caller, Context
from server.db import Tx
from server.db.models import Booking, Lease, Rig, Run, Session, User
from server.errors import Conflict, Problem
from server.rigs.catalogue import Rigs
from server.rigs.controller import Control
from server.rigs.replay import Replaying
from server.scheduling.scheduler import Claim, Plan, Policy, Slot, decide
from server.worker import messages as m

log = logging.getLogger(__name__)

_IN_DEMAND = union(
    select(Lease.rig_id).where(Lease.ended_at.is_(None)),
    select(Booking.rig_id).where(Booking.state == "booked", Booking.starts_at <= bindparam("now")),
)
ENDINGS = {
    "released": "it was released",
    "expired": "it was not renewed in time",
    "booking": "someone's booking began",
    "time limit": "others had waited for as long as the rig allows",
    "recording limit": "it reached the longest recording that the rig allows",
    "evicted": "an admin took the rig back",
    "account": "the account may no longer hold rigs",
    "run over": "its run was over",
}
_NEVER = 1e11
"""When a run's lease expires. The lab itself ends it."""


@dataclass(frozen=True)
class Standing:
    """A rig's holder, queue, bookings and session at one moment, with the scheduler's verdict on them."""

    rig: Rig
    now: float
    leases: Sequence[Lease]
    bookings: Sequence[Booking]
    session: Session | None
    plan: Plan

    @property
    def holder(self) -> Lease | None:
        return next((lease for lease in self.leases if lease.granted_at is not None), None)

    @property
    def queue(self) -> list[Lease]:
        return [lease for lease in self.leases if lease.granted_at is None]

    @property
    def next_change_at(self) -> float:
        """Until then, the passing of time alone changes nothing."""
        times = [lease.expires_at for lease in self.leases]
        for booking in self.bookings:
            times += [booking.starts_at, booking.starts_at + self.rig.no_show_s, booking.ends_at]
        ahead = [at for at in times if at > self.now] + ([self.plan.ends[0]] if self.plan.ends else [])
        return min(ahead, default=math.inf)

    def lease_of(self, user_id: int | None) -> Lease | None:
        """A person's own lease, and not one of their runs'."""
        return next((lease for lease in self.leases if lease.claimant == user_id), None)


def _booker(tx: Tx, booking: Booking, leases: Sequence[Lease]) -> int:
    """Whom a booking counts for: of its owner's leases the held one, else its run's, else the first."""
    theirs = [lease for lease in leases if lease.user_id == booking.user_id]
    if not any(lease.run_id for lease in theirs):
        return booking.user_id
    meant = set(tx.scalars(select(Run.id).where(Run.booking_id == booking.id)))
    return min(theirs, key=lambda lease: (lease.granted_at is None, lease.run_id not in meant)).claimant


class Leases:
    def __init__(self, context: Context, rigs: Rigs, control: Control) -> None:
        self._context = context
        self._rigs = rigs
        self._control = control
        self._replaying = Replaying(context, control)
        self.end_run: Callable[[Lease, str, str | None], None] = lambda lease, why, by: None
        """Told why, and by whom, a run's lease is about to end. It stops the rig if the run has it."""

    def extend_all(self) -> None:
        """Nobody could renew while the lab was down, so everybody who had not let go gets a full term."""
        with self._context.db.write() as tx:
            peoples = (Lease.ended_at.is_(None), Lease.run_id.is_(None), Lease.expires_at > 0)
            tx.execute(update(Lease).where(*peoples).values(expires_at=self._term()))

    def standing(self, rig: Rig) -> Standing:
        with self._context.db.read() as tx:
            return self._standing(tx, rig.id)

    def ask(self, caller: Caller, rig_id: str, *, lease_id: str | None = None) -> tuple[Standing, bool]:
        """Take the rig, join its queue, or renew either. Also says whether the caller held it already.

        With `lease_id`, only renew that lease.
        """
        with self._turn(caller, rig_id) as before:
            mine = before.lease_of(caller.id)
            with self._context.db.write() as tx:
                if lease_id is not None and (mine is None or mine.id != lease_id):
                    raise Conflict(self._lost(tx, caller, rig_id, lease_id))
                if mine is not None:
                    tx.execute(update(Lease).where(Lease.id == mine.id).values(expires_at=self._term()))
                else:
                    ticket = max((lease.ticket for lease in before.leases), default=0) + 1
                    times = {"created_at": self._context.clock(), "expires_at": self._term()}
                    tx.add(Lease(rig_id=rig_id, user_id=caller.id, ticket=ticket, **times))
            after = self.settle(rig_id)
            if mine is None or mine.expires_at <= before.now:
                self._control.changed(rig_id)
            return after, mine is not None and mine is before.holder

    def release(self, caller: Caller, rig_id: str, *, lease_id: str | None = None) -> None:
        """Give up the rig or the place in its queue. A session under way keeps the rig until it ends."""
        with self._turn(caller, rig_id) as standing:
            mine = standing.lease_of(caller.id)
            if mine is None or lease_id not in (None, mine.id):
                return
            if mine is standing.holder and standing.session is not None:
                with self._context.db.write() as tx:
                    tx.execute(update(Lease).where(Lease.id == mine.id).values(expires_at=0))
                self._control.changed(rig_id)
            else:
                self._end(standing, mine, "released", caller.name)
                self.settle(rig_id)

    def enqueue(self, tx: Tx, run: Run) -> None:
        """Put a run at the end of its rig's queue. Called with the rig's lock."""
        last = select(func.max(Lease.ticket)).where(Lease.rig_id == run.rig_id, Lease.ended_at.is_(None))
        place = {
            "ticket": (tx.scalar(last) or 0) + 1,
            "created_at": self._context.clock(),
            "expires_at": _NEVER,
        }
        tx.add(Lease(rig_id=run.rig_id, user_id=run.user_id, run_id=run.id, **place))

    def withdraw(self, rig_id: str, run_id: str) -> None:
        """End a run's lease, held or queued."""
        with self._control.live(rig_id).lock:
            with self._context.db.read() as tx:
                standing = self._standing(tx, rig_id)
            for lease in standing.leases:
                if lease.run_id == run_id:
                    self._end(standing, lease, "run over", None)
            self.settle(rig_id)

    def evict(self, caller: Caller, rig_id: str) -> None:
        with self._turn(caller, rig_id) as standing:
            if standing.holder is not None:
                self._end(standing, standing.holder, "evicted", caller.name)
                self.settle(rig_id)

    def dismiss(self, user: User, *, by: str) -> None:
        """End all of an account's leases and bookings."""
        with self._context.db.write() as tx:
            ahead = (Booking.user_id == user.id, Booking.ends_at > self._context.clock())
            tx.execute(update(Booking).where(*ahead).values(state="cancelled"))
            rig_ids = tx.scalars(
                select(Lease.rig_id).where(Lease.user_id == user.id, Lease.ended_at.is_(None))
            ).all()
        for rig_id in rig_ids:
            with self._control.live(rig_id).lock:
                standing = self.settle(rig_id)
                for lease in standing.leases:
                    if lease.user_id == user.id:
                        self._end(standing, lease, "account", by)
                self.settle(rig_id)

    @contextmanager
    def holding(self, caller: Caller, rig_id: str) -> Iterator[Standing]:
        """For a command of the holder's, which also renews the lease. The rig cannot change hands within."""
        with self._turn(caller, rig_id) as standing:
            holder = standing.holder
            if holder is not None and holder.run_id is not None:
                raise Conflict(
                    f"A run of {holder.owner}'s holds the rig {rig_id}. Take a lease, and wait for its end.",
                    holder=holder.owner,
                )
            if holder is None or holder.user_id != caller.id:
                who = f"{holder.user.name} holds" if holder else "Nobody holds"
                raise Conflict(
                    f"{who} the rig {rig_id}, and only its holder can do this. "
                    + (self._just_lost(caller, rig_id) or "Take a lease first."),
                    holder=holder.user.name if holder else None,
                )
            with self._context.db.write() as tx:
                tx.execute(update(Lease).where(Lease.id == holder.id).values(expires_at=self._term()))
            yield standing

    def in_demand(self) -> Sequence[str]:
        """The rigs that the passing of time alone may hand over."""
        return [row.rig_id for row in self._context.db.rows(_IN_DEMAND, now=self._context.clock())]

    def settle(self, rig_id: str) -> Standing:
        """Do what is due on a rig."""
        with self._control.live(rig_id).lock:
            with self._context.db.read() as tx:
                standing = self._standing(tx, rig_id)
            plan = standing.plan
            self._control.live(rig_id).hold_ends_at = plan.ends[0] if plan.ends else None
            admitted = standing.lease_of(plan.holder)
            if admitted is standing.holder and not (
                plan.ended or plan.stop_recording or plan.claimed or plan.no_shows
            ):
                return standing
            if plan.stop_recording:
                if standing.holder is not None and standing.holder.claimant in plan.ended:
                    self._tell(rig_id, m.MakeSafe())  # First, since a session's end waits for the disk.
                self._stop_recording(rig_id, plan.stop_recording)
            for lease in standing.leases:
                if lease.claimant in plan.ended:
                    self._end(standing, lease, plan.ended[lease.claimant], None)
            if admitted is not None and admitted is not standing.holder:
                self._admit(standing.rig, admitted)
            with self._context.db.write() as tx:
                for state, ids in (("claimed", plan.claimed), ("no_show", plan.no_shows)):
                    tx.execute(update(Booking).where(Booking.id.in_(ids)).values(state=state))
                for booking_id in plan.no_shows:
                    self._context.audit(tx, None, "booking.no_show", booking_id, rig=rig_id)
            self._control.changed(rig_id)
            return self.standing(standing.rig)

    @contextmanager
    def _turn(self, caller: Caller, rig_id: str) -> Iterator[Standing]:
        self._rigs.get(caller, rig_id)
        with self._control.live(rig_id).lock:
            yield self.settle(rig_id)

    def _standing(self, tx: Tx, rig_id: str) -> Standing:
        now = self._context.clock()
        if (rig := tx.get(Rig, rig_id)) is None:
            raise Conflict(f"The rig {rig_id} has just been deleted.")
        open_leases = select(Lease).where(Lease.rig_id == rig_id, Lease.ended_at.is_(None))
        leases = tx.scalars(open_leases.order_by(Lease.ticket)).all()
        open_bookings = (Booking.state == "booked") | ((Booking.state == "claimed") & (Booking.ends_at > now))
        bookings = tx.scalars(
            select(Booking).where(Booking.rig_id == rig_id, open_bookings).order_by(Booking.starts_at)
        ).all()
        session = tx.scalar(select(Session).where(Session.state == "recording", Session.rig_id == rig_id))
        # A run is never cut short for others who wait, just as a recording is not.
        run_holds = any(lease.run_id and lease.granted_at is not None for lease in leases)
        plan = decide(
            now,
            [Claim(lease.claimant, lease.created_at, lease.expires_at, lease.granted_at) for lease in leases],
            [
                Slot(b.id, _booker(tx, b, leases), b.starts_at, b.ends_at, b.state == "claimed")
                for b in bookings
            ],
            now if run_holds else session.created_at if session else None,
            Policy(rig.max_hold_s, rig.max_recording_s, rig.no_show_s),
        )
        return Standing(rig, now, leases, bookings, session, plan)

    def _end(self, standing: Standing, lease: Lease, why: str, by: str | None) -> None:
        # The outputs go safe before the database lets anyone else in.
        if lease.run_id is not None:
            self.end_run(lease, why, by)
        if lease is standing.holder:
            self._control.live(lease.rig_id).rules = ()
            self._tell(lease.rig_id, m.MakeSafe())
            if standing.session is not None:
                self._stop_recording(lease.rig_id, why)
            self._control.live(lease.rig_id).used_at = self._context.clock()
        with self._context.db.write() as tx:
            ending = {"ended_at": self._context.clock(), "ended_because": why}
            tx.execute(update(Lease).where(Lease.id == lease.id).values(ending))
            if lease is standing.holder:
                tx.execute(update(Rig).where(Rig.id == lease.rig_id).values(epoch=Rig.epoch + 1))
                self._context.audit(tx, by, "lease.end", lease.rig_id, holder=lease.user.name, why=why)
        self._control.changed(lease.rig_id)

    def _admit(self, rig: Rig, lease: Lease) -> None:
        with suppress(Problem):  # Its worker is gone, and with it the replay.
            self._replaying.keep_readable(rig.id, lease.user)
        with self._context.db.write() as tx:
            tx.execute(update(Lease).where(Lease.id == lease.id).values(granted_at=self._context.clock()))
            tx.execute(update(Rig).where(Rig.id == rig.id).values(epoch=Rig.epoch + 1))
            self._context.audit(tx, lease.user.name, "lease.take", rig.id)

    def _stop_recording(self, rig_id: str, why: str) -> None:
        self._tell(rig_id, m.EndRecording(reason=f"The lab closed the session: {ENDINGS[why]}."))

    def _tell(self, rig_id: str, command: m.Command) -> None:
        """A hand-over goes ahead even if the worker fails: one that hangs is killed."""
        try:
            self._control.send(rig_id, command)
        except Problem as error:
            log.warning("Rig %s failed during a hand-over: %s", rig_id, error)

    def _just_lost(self, caller: Caller, rig_id: str) -> str | None:
        """Why the caller's last lease was taken from them, if that was recent."""
        theirs = (
            Lease.user_id == caller.id,
            Lease.rig_id == rig_id,
            Lease.ended_at > self._context.clock() - 3600,
        )
        with self._context.db.read() as tx:
            last = tx.scalar(select(Lease).where(*theirs).order_by(Lease.ended_at.desc()).limit(1))
            taken = last is not None and last.ended_because != "released"
            return self._lost(tx, caller, rig_id, last.id) if last and taken else None

    def _term(self) -> float:
        return self._context.clock() + self._context.config.lease_s

    @staticmethod
    def _lost(tx: Tx, caller: Caller, rig_id: str, lease_id: str) -> str:
        lease = tx.get(Lease, lease_id)
        if lease is None or (lease.user_id, lease.rig_id) != (caller.id, rig_id) or not lease.ended_because:
            return f"You have no lease {lease_id!r} on {rig_id}. Ask for the rig again."
        return f"Your lease on {rig_id} has ended: {ENDINGS[lease.ended_because]}. Ask for the rig again."
