"""Carries out what the scheduler decides: takes a rig from its holder, and lets the next one in.

Taking a rig away works from a copy of its leases in memory, and so never waits for the database.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from sqlalchemy import bindparam, select, update

from server.background import Background
from server.context import Context
from server.db import Tx
from server.db.database import LOCKED_S
from server.db.models import Booking, Lease, Rig, Run
from server.errors import Conflict, Problem, Unavailable
from server.rigs.controller import Controllers
from server.rigs.settings import RigSettings
from server.rigs.state import Admit, Changed, EndSession, Revoke
from server.scheduling.renewals import Renewals
from server.scheduling.standing import Standing, Stored
from server.worker import messages as m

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
_OPEN_LEASES = (
    select(Lease).where(Lease.rig_id == bindparam("rig"), Lease.ended_at.is_(None)).order_by(Lease.ticket)
)
_CLAIMED = (Booking.state == "claimed") & (Booking.ends_at > bindparam("now"))
_STANDING = select(Booking).where(Booking.rig_id == bindparam("rig"), (Booking.state == "booked") | _CLAIMED)
_SCHEDULES = _STANDING.with_only_columns(Booking.schedule_id).distinct()
_SLOTS_AHEAD = 4
_BATCH = 500
PATIENCE_S = 2.0
"""How long someone who asks for a rig waits for a hand-over that is under way, before they are queued."""


def ending(lease: str, why: str, by: str | None = None) -> Revoke:
    return Revoke(lease, why, ENDINGS[why], by)


class Turns:
    def __init__(
        self, context: Context, controllers: Controllers, settings: RigSettings, background: Background
    ) -> None:
        self._context = context
        self._controllers = controllers
        self._settings = settings
        self._background = background
        self.renewals = Renewals(context)
        self.on_end: list[Callable[[Tx, Lease, Revoke], None]] = []
        """Each is called within the transaction that ends a lease."""
        self.on_turn: list[Callable[[Lease], None]] = []
        """Each hears of a person who has waited for a rig and now holds it."""
        self._stored: dict[str, Stored] = {}
        self._loading: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)
        self._settling: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)
        controllers.subscribe(Changed, lambda rig, _: self._settle_if_due(rig))

    def standing(self, rig_id: str) -> Standing:
        return self._standing(self._stored.get(rig_id) or self.load(rig_id))

    def holders(self) -> list[Lease]:
        """From memory."""
        leases = (lease for stored in list(self._stored.values()) for lease in stored.leases)
        return [lease for lease in leases if lease.granted_at is not None]

    def in_a_course(self, rig_id: str) -> bool:
        """From memory, which has every rig that has been held."""
        return (stored := self._stored.get(rig_id)) is not None and stored.rig.in_course is not None

    def load_unclaimed(self, rig_ids: Iterable[str]) -> None:
        """Read at once those that nobody holds, awaits or has booked, ahead of asking about each."""
        if len(missing := set(rig_ids) - set(self._stored)) < 2:
            return
        leased = select(Lease.rig_id).where(Lease.ended_at.is_(None))
        booked = select(Booking.rig_id).where((Booking.state == "booked") | _CLAIMED)
        unclaimed = select(Rig).where(Rig.id.not_in(leased), Rig.id.not_in(booked))
        while batch := [missing.pop() for _ in range(min(_BATCH, len(missing)))]:
            with self._context.db.read() as tx:
                for rig in tx.scalars(unclaimed.where(Rig.id.in_(batch)), {"now": self._context.clock()}):
                    self._stored.setdefault(rig.id, Stored(rig))  # What a change has just loaded is newer.

    def read(self, rig_id: str) -> Standing:
        """From the database, and without acting on it."""
        with self._context.db.read() as tx:
            return self._standing(self._read(tx, rig_id))

    def load(self, rig_id: str) -> Stored:
        """Call this, or `changed`, after each change to a rig's row, leases or bookings."""
        with self._loading[rig_id], self._context.db.read() as tx:
            return self._keep(self._read(tx, rig_id))

    def changed(self, rig_id: str) -> None:
        self.load(rig_id)
        self.enforce(rig_id)
        self._controllers.touch(rig_id)

    def forget(self, rig_id: str | None = None) -> None:
        """A rig that has been deleted, or by default all."""
        for each in list(self._stored) if rig_id is None else [rig_id]:
            self._stored.pop(each, None)

    def check_all(self) -> None:
        for rig_id, stored in list(self._stored.items()):
            if stored.leases or stored.bookings:
                self._settle_if_due(rig_id, self.enforce(rig_id))

    def settle_all(self) -> None:
        for rig_id in list(self._stored):
            self.settle(rig_id, patience_s=0)

    def enforce(self, rig_id: str) -> Standing:
        """Tell the rig's controller what is due, without waiting for anything."""
        standing, controller = self.standing(rig_id), self._controllers[rig_id]
        plan, lease = standing.plan, standing.holder
        if plan.stop_recording and standing.session is not None:
            reason = f"The lab closed the session: {ENDINGS[plan.stop_recording]}."
            controller.tell(EndSession(standing.session.id, m.EndRecording(reason=reason)))
        if lease is not None and lease.claimant in plan.ended:
            controller.tell(ending(lease.id, plan.ended[lease.claimant]))
        elif (holder := standing.held()) is not None:
            state = controller.state
            if state.holds(holder.lease) and state.wanted.holder != holder:
                controller.tell(Admit(holder))
        return standing

    def settle(self, rig_id: str, *, patience_s: float | None = None) -> Standing:
        """Do and store what is due. A hand-over goes on once the rig is safe and its session closed.

        With `patience_s`, wait only that long for it, and leave the rest to the background.
        """
        self.enforce(rig_id)
        self._controllers[rig_id].wait(lambda state: state.settled or state.wanted.holder, patience_s)
        if self._is_due(rig_id):
            with self._in_turn(rig_id):
                if self._is_due(rig_id):
                    self._store(rig_id)
        return self.standing(rig_id)

    def end(self, lease: Lease, how: Revoke) -> None:
        """End a lease, held or waiting. A holder's outputs go safe before anything else is tried."""
        controller = self._controllers[lease.rig_id]
        controller.tell(how)
        if (left := controller.state.left) is None or left.lease != lease.id:
            with self._in_turn(lease.rig_id):
                with self._context.db.write() as tx:
                    if (row := tx.get(Lease, lease.id)) and row.granted_at is None and row.ended_at is None:
                        self._end(tx, row, how)
                controller.tell(how)  # It may just have been let in.
                self.changed(lease.rig_id)
        self.settle(lease.rig_id)

    @contextmanager
    def _in_turn(self, rig_id: str) -> Iterator[None]:
        if not self._settling[rig_id].acquire(timeout=2 * LOCKED_S):
            raise Unavailable(f"The queue of {rig_id} is waiting for the database. An admin should check it.")
        try:
            yield
        finally:
            self._settling[rig_id].release()

    def _settle_if_due(self, rig_id: str, standing: Standing | None = None) -> None:
        if rig_id in self._stored and self._context.leading() and self._is_due(rig_id, standing):
            self._background.soon(("settle", rig_id), partial(self.settle, rig_id, patience_s=0))

    def _is_due(self, rig_id: str, standing: Standing | None = None) -> bool:
        standing, state = standing or self.standing(rig_id), self._controllers[rig_id].state
        if standing.holder is not None and not state.holds(standing.holder.id):
            return state.settled
        return standing.due

    def _store(self, rig_id: str) -> None:
        controller, turn = self._controllers[rig_id], None
        with self._context.db.write() as tx:
            standing, state = self._standing(self._read(tx, rig_id)), controller.state
            if (held := standing.holder) and state.left and state.left.lease == held.id and state.settled:
                self._end(tx, held, state.left)
                standing = self._standing(self._read(tx, rig_id))
            plan = standing.plan
            for lease in standing.queue:
                if lease.claimant in plan.ended:
                    self._end(tx, lease, ending(lease.id, plan.ended[lease.claimant]))
            if standing.holder is None and (admitted := standing.lease_of(plan.holder)) is not None:
                admitted.granted_at = standing.now
                self._context.audit(tx, admitted.owner, "lease.take", rig_id)
                waited = held is not None or standing.now - admitted.created_at > PATIENCE_S
                scheduled = any(b.schedule_id and b.starts_at <= standing.now for b in standing.bookings)
                turn = admitted if waited and admitted.run_id is None and not scheduled else None
            for outcome, ids in (("claimed", plan.claimed), ("no_show", plan.no_shows)):
                if ids:
                    tx.execute(update(Booking).where(Booking.id.in_(ids)).values(state=outcome))
            for booking_id in plan.no_shows:
                self._context.audit(tx, None, "booking.no_show", booking_id, rig=rig_id)
        with self._loading[rig_id]:
            standing = self.read(rig_id)
            held, holder = standing.holder, standing.held()
            if held is not None and holder is not None and not controller.state.holds(held.id):
                with suppress(Problem):  # Its worker is gone, and with it the replay.
                    self._settings.keep_readable(standing.rig, held.user)
                controller.tell(Admit(holder))
            self._keep(standing.stored)
        if turn is not None:
            for listener in self.on_turn:
                listener(turn)
        self._controllers.touch(rig_id)

    def _keep(self, stored: Stored) -> Stored:
        before, self._stored[stored.rig.id] = self._stored.get(stored.rig.id), stored
        for lease_id in (
            {each.id for each in before.leases} - {each.id for each in stored.leases} if before else ()
        ):
            self.renewals.forget(lease_id)
        return stored

    def _end(self, tx: Tx, lease: Lease, how: Revoke) -> None:
        lease.ended_at, lease.ended_because = self._context.clock(), how.why
        if lease.granted_at is not None:
            self._context.audit(tx, how.by, "lease.end", lease.rig_id, holder=lease.owner, why=how.why)
        for listener in self.on_end:
            listener(tx, lease, how)
        tx.flush()

    def _standing(self, stored: Stored) -> Standing:
        expires_at = {lease.id: self.renewals.expires_at(lease) for lease in stored.leases}
        session = self._controllers[stored.rig.id].state.wanted.session
        return Standing(stored, self._context.clock(), expires_at, session)

    def _read(self, tx: Tx, rig_id: str) -> Stored:
        if (rig := tx.get(Rig, rig_id)) is None:
            raise Conflict(f"The rig {rig_id} has just been deleted.")
        leases = tx.scalars(_OPEN_LEASES, {"rig": rig_id}).all()
        run_ids = [lease.run_id for lease in leases if lease.run_id]
        runs = tx.scalars(select(Run).where(Run.id.in_(run_ids))).all() if run_ids else []
        bookings: list[Booking] = []
        wanted = {"rig": rig_id, "now": self._context.clock()}
        for schedule_id in tx.scalars(_SCHEDULES, wanted).all():
            its_own = _STANDING.where(Booking.schedule_id == schedule_id).order_by(Booking.starts_at)
            # A schedule has thousands of slots. Each that comes or passes has this read again.
            bookings += tx.scalars(its_own if schedule_id is None else its_own.limit(_SLOTS_AHEAD), wanted)
        bookings.sort(key=lambda booking: booking.starts_at)
        return Stored(rig, leases, {run.id: run for run in runs}, bookings)
