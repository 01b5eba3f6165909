"""Asking for rigs, renewing and releasing them."""

from sqlalchemy import func, select, update

from server.context import Caller, Context
from server.db import Tx
from server.db.models import Booking, Lease, User
from server.errors import Conflict
from server.rigs.catalogue import Rigs
from server.rigs.controller import Controllers
from server.rigs.state import Hold, Revoke
from server.scheduling.standing import Standing
from server.scheduling.turns import ENDINGS, PATIENCE_S, Turns, ending

_NEVER = 1e11
"""When a run's lease expires. The lab itself ends it."""


class Leases:
    """A `taker` names one of a person's programs. By default, browsers are one and tokens another."""

    def __init__(self, context: Context, rigs: Rigs, controllers: Controllers, turns: Turns) -> None:
        self._context = context
        self._rigs = rigs
        self._controllers = controllers
        self._turns = turns

    def ask(
        self, caller: Caller, rig_id: str, *, lease_id: str | None = None, taker: str | None = None
    ) -> tuple[Standing, bool]:
        """Take the rig, join its queue, or renew either. Also says whether the caller held it already.

        With `lease_id`, only renew that lease.
        """
        before = self._standing_for(caller, rig_id)
        mine = before.lease_of(caller.id)
        if lease_id is not None and (mine is None or mine.id != lease_id):
            raise Conflict(self._lost(caller, rig_id, lease_id))
        held = mine is not None and mine is before.holder
        if mine is None:
            with self._context.db.write() as tx:
                own = (Lease.rig_id == rig_id, Lease.user_id == caller.id, Lease.run_id.is_(None))
                mine = tx.scalar(select(Lease).where(*own, Lease.ended_at.is_(None)))
                mine = mine or self.enqueue(tx, rig_id, caller.id)
            self._turns.changed(rig_id)
        self._renew(mine, taker or _kind(caller), taking=lease_id is None)
        return self._turns.enforce(rig_id) if held else self._turns.settle(rig_id, patience_s=0), held

    def release(
        self, caller: Caller, rig_id: str, *, lease_id: str | None = None, taker: str | None = None
    ) -> None:
        """Give up the rig or the place in its queue. A session under way keeps the rig until it ends."""
        mine = self._turns.enforce(self._rigs.get(caller, rig_id).id).lease_of(caller.id)
        if mine is not None and lease_id in (None, mine.id) and (how := self.let_go(caller, mine, taker)):
            self._turns.end(mine, how)

    def let_go(self, caller: Caller, lease: Lease, taker: str | None) -> Revoke | None:
        """The part of a release that waits for nothing. Gives the lease's ending, if it ends now."""
        renewals, controller = self._turns.renewals, self._controllers[lease.rig_id]
        # A person who presses Release means it, whatever their scripts hold.
        if not caller.cookie and renewals.leave_to_others(lease, taker or _kind(caller), named=bool(taker)):
            return None
        state = controller.state
        if state.holds(lease.id) and state.wanted.session is not None and state.wanted.session.ending is None:
            renewals.let_go(lease)
            self._store_expiry(lease, 0)
            return None
        controller.tell(how := ending(lease.id, "released", caller.name))
        return how

    def enqueue(self, tx: Tx, rig_id: str, user_id: int, run_id: str | None = None) -> Lease:
        """Put a person or a run at the end of a rig's queue."""
        last = select(func.max(Lease.ticket)).where(Lease.rig_id == rig_id, Lease.ended_at.is_(None))
        now = self._context.clock()
        expires_at = _NEVER if run_id else now + self._context.config.lease_s
        place = {"ticket": (tx.scalar(last) or 0) + 1, "created_at": now, "expires_at": expires_at}
        tx.add(lease := Lease(rig_id=rig_id, user_id=user_id, run_id=run_id, **place))
        return lease

    def evict(self, caller: Caller, rig_id: str, lease_id: str | None = None) -> None:
        """With `lease_id`, only if that lease still holds the rig."""
        holder = self._turns.enforce(self._rigs.get(caller, rig_id).id).holder
        if holder is not None and lease_id in (None, holder.id):
            self._turns.end(holder, ending(holder.id, "evicted", caller.name))

    def dismiss(self, user: User, *, by: str) -> None:
        """End all of an account's leases and bookings."""
        with self._context.db.read() as tx:
            leases = tx.scalars(select(Lease).where(Lease.user_id == user.id, Lease.ended_at.is_(None))).all()
        for lease in leases:  # All go safe before the first is waited for.
            self._controllers[lease.rig_id].tell(ending(lease.id, "account", by))
        with self._context.db.write() as tx:
            ahead = update(Booking).where(Booking.user_id == user.id, Booking.ends_at > self._context.clock())
            booked = set(tx.scalars(ahead.values(state="cancelled").returning(Booking.rig_id)))
        for rig_id in booked:
            self._turns.changed(rig_id)
        for lease in sorted(leases, key=lambda lease: lease.granted_at is not None):
            self._turns.end(lease, ending(lease.id, "account", by))

    def holding(self, caller: Caller, rig_id: str) -> Hold:
        """For a command of the holder's, which also renews it."""
        holder = self._standing_for(caller, rig_id).holder
        if holder is not None and holder.run_id is not None:
            raise Conflict(
                f"A run of {holder.owner}'s holds the rig {rig_id}. Take a lease, and wait for its end.",
                holder=holder.owner,
            )
        if holder is None or holder.user_id != caller.id:
            who = f"{holder.owner} holds" if holder else "Nobody holds"
            raise Conflict(
                f"{who} the rig {rig_id}, and only its holder can do this. "
                + (self._just_lost(caller, rig_id) or "Take a lease first."),
                holder=holder.owner if holder else None,
            )
        self._renew(holder, None)
        self._turns.enforce(rig_id)
        return self._controllers[rig_id].hold(holder.id)

    def _standing_for(self, caller: Caller, rig_id: str) -> Standing:
        """The holder waits for nothing. Anyone else waits for what is due, which may let them in or out."""
        standing = self._turns.enforce(self._rigs.get(caller, rig_id).id)
        mine = standing.lease_of(caller.id)
        if mine is not None and self._controllers[rig_id].state.holds(mine.id):
            return standing
        return self._turns.settle(rig_id, patience_s=None if mine and mine is standing.holder else PATIENCE_S)

    def _renew(self, lease: Lease, taker: str | None, *, taking: bool = False) -> None:
        renewals = self._turns.renewals
        was_away = renewals.expires_at(lease) <= self._context.clock()
        renewals.renew(lease, taker, taking=taking)
        if was_away:
            self._store_expiry(lease, renewals.expires_at(lease))

    def _store_expiry(self, lease: Lease, expires_at: float) -> None:
        change = update(Lease).where(Lease.id == lease.id).values(expires_at=expires_at)
        self._context.db.later(lambda tx: tx.execute(change), key=("lease", lease.id))
        self._controllers.touch(lease.rig_id)

    def _just_lost(self, caller: Caller, rig_id: str) -> str | None:
        """Why the caller's last lease was taken from them, if that was recent."""
        theirs = (
            Lease.user_id == caller.id,
            Lease.rig_id == rig_id,
            Lease.ended_at > self._context.clock() - 3600,
        )
        with self._context.db.read() as tx:
            last = tx.scalar(select(Lease).where(*theirs).order_by(Lease.ended_at.desc()).limit(1))
        return self._lost(caller, rig_id, last.id) if last and last.ended_because != "released" else None

    def _lost(self, caller: Caller, rig_id: str, lease_id: str) -> str:
        with self._context.db.read() as tx:
            lease = tx.get(Lease, lease_id)
        if lease is None or (lease.user_id, lease.rig_id) != (caller.id, rig_id) or not lease.ended_because:
            return f"You have no lease {lease_id!r} on {rig_id}. Ask for the rig again."
        return f"Your lease on {rig_id} has ended: {ENDINGS[lease.ended_because]}. Ask for the rig again."


def _kind(caller: Caller) -> str:
    return "a browser" if caller.cookie else "a token"
