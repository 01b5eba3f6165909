"""A rig's leases and bookings at one moment, with the scheduler's verdict on them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from server.db.models import Booking, Lease, Rig, Run
from server.rigs.state import Holder, OpenSession
from server.scheduling.scheduler import Claim, Plan, Policy, Slot, Why, decide

HoldEnds = Literal[Why, "recording ends", "run ends"]

_SPARE_S = 5.0
_SPARE_SHARE = 0.01
_LATE_SESSION_S = 60.0
_FAST_PACE = 10
"""Every twin runs faster than this many times real time."""


def with_spare(duration_s: float) -> float:
    """A rig takes a moment to start, and its clock is not the lab's."""
    return duration_s * (1 + _SPARE_SHARE) + _SPARE_S


def time_needed_s(run: Run, done_s: float = 0.0) -> float:
    fast = run.seed is not None and run.protocol.get("pace") == "fast"
    return with_spare((run.duration_s - done_s) / (_FAST_PACE if fast else 1))


@dataclass(frozen=True)
class Stored:
    """What the database has of a rig: its open leases in order, their runs, and the bookings that stand."""

    rig: Rig
    leases: Sequence[Lease] = ()
    runs: Mapping[str, Run] = field(default_factory=dict)
    bookings: Sequence[Booking] = ()


@dataclass(frozen=True)
class Standing:
    """`expires_at` is by lease. `session` is the one under way, which may keep the rig for its owner."""

    stored: Stored
    now: float
    expires_at: Mapping[str, float]
    session: OpenSession | None

    @property
    def rig(self) -> Rig:
        return self.stored.rig

    @property
    def holder(self) -> Lease | None:
        return next((lease for lease in self.stored.leases if lease.granted_at is not None), None)

    @property
    def queue(self) -> list[Lease]:
        return [lease for lease in self.stored.leases if lease.granted_at is None]

    @property
    def bookings(self) -> list[Booking]:
        return [each for each in self.stored.bookings if each.state == "booked" or each.ends_at > self.now]

    @property
    def recording(self) -> bool:
        return self.session is not None and self.session.ending is None

    @property
    def due(self) -> bool:
        """The plan has something to store."""
        plan = self.plan
        return bool(
            self.lease_of(plan.holder) is not self.holder or plan.ended or plan.claimed or plan.no_shows
        )

    def lease_of(self, claimant: int | None) -> Lease | None:
        """For a user's id, their own lease, and not one of their runs'."""
        return next((lease for lease in self.stored.leases if lease.claimant == claimant), None)

    def held(self) -> Holder | None:
        """The holder, as the rig's controller knows it."""
        if (lease := self.holder) is None:
            return None
        ends_at = self.plan.ends and self.plan.ends[0]
        return Holder(lease.id, lease.run_id, self.expires_at[lease.id], ends_at, lease.user_id, lease.owner)

    def in_the_way(self, lease: Lease) -> Booking | None:
        """Someone else's booking that would cut a waiting run short."""
        if (run := self.stored.runs.get(lease.run_id or "")) is None:
            return None
        ends_at = self.now + time_needed_s(run)
        others = (each for each in self.bookings if each.user_id != lease.user_id)
        return next((each for each in others if each.starts_at < ends_at and each.ends_at > self.now), None)

    @cached_property
    def plan(self) -> Plan:
        return self._decide(self.now, self.expires_at, self._recording_since())

    def hold_ends(self, run_done_s: float | None = None) -> tuple[float, HoldEnds] | None:
        """When the rig changes hands if everyone goes on as they are.

        The plan has only the latest moment, while a run or a session of a set length ends by itself.
        """
        latest, holder, session = self.plan.ends, self.holder, self.session
        if latest is None or holder is None:
            return latest
        end: tuple[float, HoldEnds] | None = latest
        if run := self.stored.runs.get(holder.run_id or ""):
            end = self.now + max(0.0, time_needed_s(run, max(run.done_s, run_done_s or 0.0))), "run ends"
        elif session and self.recording and (session.planned_s or math.inf) <= self.rig.max_recording_s:
            at = max(self.now, session.started_at + (session.planned_s or 0.0))
            renewed = {
                lease: math.inf if until > self.now else until for lease, until in self.expires_at.items()
            }
            then = self._decide(at, renewed, None)
            end = then.ends if then.holder == holder.claimant else (at, "recording ends")
        return latest if latest[1] == "booking" and (end is None or latest[0] <= end[0]) else end

    def _decide(self, now: float, expires_at: Mapping[str, float], recording_since: float | None) -> Plan:
        claims = [
            Claim(
                each.claimant,
                each.created_at,
                expires_at[each.id],
                each.granted_at,
                not self.in_the_way(each),
            )
            for each in self.stored.leases
        ]
        slots = [
            Slot(b.id, self._booker(b), b.starts_at, b.ends_at, b.state == "claimed") for b in self.bookings
        ]
        policy = Policy(self.rig.max_hold_s, self.rig.max_recording_s, self.rig.no_show_s)
        return decide(now, claims, slots, recording_since, policy)

    def _recording_since(self) -> float | None:
        if self.holder is not None and self.holder.run_id is not None:
            return self.now  # A run is never cut short for others who wait, just as a recording is not.
        if self.session is None or not self.recording:
            return None
        planned_s, limit_s = self.session.planned_s, self.rig.max_recording_s
        if planned_s is None or planned_s > limit_s:
            return self.session.started_at
        # Its worker ends it, at the right sample. The limit is only for one that has fallen far behind.
        return self.session.started_at + max(0.0, with_spare(planned_s) + _LATE_SESSION_S - limit_s)

    def _booker(self, booking: Booking) -> int:
        """Whom a booking counts for: of its owner's leases the held one, else its run's, else the first."""

        def rank(lease: Lease) -> tuple[bool, bool]:
            run = self.stored.runs.get(lease.run_id or "")
            return lease.granted_at is None, run is None or run.booking_id != booking.id

        theirs = [lease for lease in self.stored.leases if lease.user_id == booking.user_id]
        return min(theirs, key=rank).claimant if theirs else booking.user_id
