"""Who holds a rig: a pure function of the clock, the queue and the bookings. Times are in seconds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

Why = Literal["expired", "booking", "time limit", "recording limit"]


@dataclass(frozen=True)
class Claim:
    """Someone holding the rig since `granted_at`, or waiting for it."""

    user: int
    asked_at: float
    expires_at: float
    granted_at: float | None = None
    ready: bool = True
    """False for a run that would not end before someone's booking. It keeps its place, and others pass it."""


@dataclass(frozen=True)
class Slot:
    """A booking. It is `claimed` once its owner has come."""

    id: str
    user: int
    start: float
    stop: float
    claimed: bool = False


@dataclass(frozen=True)
class Policy:
    max_hold_s: float
    max_recording_s: float
    no_show_s: float


@dataclass
class Plan:
    """What to do now, and when the holder must expect to lose the rig."""

    holder: int | None = None
    ended: dict[int, Why] = field(default_factory=dict)
    stop_recording: Why | None = None
    claimed: list[str] = field(default_factory=list)
    no_shows: list[str] = field(default_factory=list)
    reserved: Slot | None = None
    """A booking that keeps the rig free for an owner who has not come yet."""
    ends: tuple[float, Why] | None = None


def decide(
    now: float, claims: Sequence[Claim], slots: Sequence[Slot], recording_since: float | None, policy: Policy
) -> Plan:
    """`claims` are in the order of arrival, one a user. A recording is the holder's."""
    plan = Plan()
    holder = next((claim for claim in claims if claim.granted_at is not None), None)
    if recording_since is not None and now >= recording_since + policy.max_recording_s:
        plan.stop_recording, recording_since = "recording limit", None

    # A recording stands in for its owner, whose laptop may be closed.
    present = [c for c in claims if c.expires_at > now or (c is holder and recording_since is not None)]
    plan.ended = {claim.user: "expired" for claim in claims if claim not in present}
    slots = _check_in(plan, now, slots, {claim.user for claim in present}, policy)
    present = [claim for claim in present if claim.ready or claim is holder]
    current = next((slot for slot in slots if slot.start <= now), None)
    booker = next((claim for claim in present if current and claim.user == current.user), None)
    # A booker who came and left frees the rig, but may come back for it.
    if current and not booker and not current.claimed:
        plan.reserved = current

    if holder in present and holder is not booker:
        assert holder is not None
        limit = _hold_limit(now, holder, present, policy)
        if booker or plan.reserved:
            plan.ended[holder.user] = "booking"
            if recording_since is not None:
                plan.stop_recording, recording_since = "booking", None
        elif recording_since is None and limit is not None and now >= limit:
            plan.ended[holder.user] = "time limit"

    present = [claim for claim in present if claim.user not in plan.ended]
    if holder not in present:
        holder = None if plan.reserved else booker or next(iter(present), None)
    if holder is not None:
        plan.holder = holder.user
        plan.ends = _foreseen_end(now, holder, present, slots, recording_since, policy)
    return plan


def _check_in(plan: Plan, now: float, slots: Sequence[Slot], present: set[int], policy: Policy) -> list[Slot]:
    """Note who came and who did not, and give the slots that still count, earliest first."""
    for slot in slots:
        if slot.claimed or now < slot.start:
            continue
        if slot.user in present and now < slot.stop:
            plan.claimed.append(slot.id)
        elif now >= min(slot.start + policy.no_show_s, slot.stop):
            plan.no_shows.append(slot.id)
    return sorted((s for s in slots if s.stop > now and s.id not in plan.no_shows), key=lambda s: s.start)


def _hold_limit(now: float, holder: Claim, present: Sequence[Claim], policy: Policy) -> float | None:
    """The limit runs only while someone waits."""
    asked = [claim.asked_at for claim in present if claim is not holder]
    granted_at = now if holder.granted_at is None else holder.granted_at
    return max(granted_at, min(asked)) + policy.max_hold_s if asked else None


def _foreseen_end(
    now: float,
    holder: Claim,
    present: Sequence[Claim],
    slots: Sequence[Slot],
    recording_since: float | None,
    policy: Policy,
) -> tuple[float, Why] | None:
    ends: list[tuple[float, Why]] = [
        (s.start, "booking") for s in slots if s.user != holder.user and s.start > now
    ]
    if recording_since is not None:
        ends.append((recording_since + policy.max_recording_s, "recording limit"))
    elif (limit := _hold_limit(now, holder, present, policy)) is not None:
        limit = max(limit, now)
        for slot in slots:
            if slot.user == holder.user and slot.start <= limit < slot.stop:
                limit = slot.stop
        ends.append((limit, "time limit"))
    return min(ends, default=None)
