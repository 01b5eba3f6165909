from dataclasses import replace
from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st

from server.scheduling.scheduler import Claim, Policy, Slot, decide

users = st.integers(0, 4)
times = st.integers(0, 100)
policies = st.builds(Policy, *[st.integers(1, 60)] * 3)
many = settings(max_examples=400)


@st.composite
def situations(draw):
    now = draw(times)
    past = st.integers(0, now)
    claims = [
        Claim(user, draw(past), draw(st.integers(0, 200))) for user in draw(st.lists(users, unique=True))
    ]
    claims.sort(key=lambda claim: claim.asked_at)
    recording_since = None
    if claims and draw(st.booleans()):
        at = draw(st.integers(0, len(claims) - 1))
        claims[at] = replace(claims[at], granted_at=draw(st.integers(claims[at].asked_at, now)))
        recording_since = draw(st.none() | st.integers(claims[at].granted_at, now))
    edges = sorted(draw(st.sets(times, max_size=5)))
    slots = [
        Slot(str(start), draw(users), start, stop, start <= now and draw(st.booleans()))
        for start, stop in pairwise(edges)
        if draw(st.booleans())
    ]
    return now, claims, slots, recording_since, draw(policies)


def holder_of(claims):
    return next((claim for claim in claims if claim.granted_at is not None), None)


def carried_out(situation):
    """The situation once its plan is applied."""
    now, claims, slots, recording_since, policy = situation
    plan = decide(*situation)
    claims = [
        replace(claim, granted_at=now) if claim.user == plan.holder and claim.granted_at is None else claim
        for claim in claims
        if claim.user not in plan.ended
    ]
    slots = [
        replace(s, claimed=s.claimed or s.id in plan.claimed) for s in slots if s.id not in plan.no_shows
    ]
    return now, claims, slots, None if plan.stop_recording else recording_since, policy


@many
@given(situations())
def test_there_is_never_a_second_holder(situation):
    holders = [claim.user for claim in carried_out(situation)[1] if claim.granted_at is not None]
    plan = decide(*situation)
    assert holders == ([] if plan.holder is None else [plan.holder])


@many
@given(situations())
def test_a_plan_carried_out_leaves_nothing_more_to_do(situation):
    first, second = decide(*situation), decide(*carried_out(situation))
    assert (second.holder, second.ends) == (first.holder, first.ends)
    assert not any([second.ended, second.stop_recording, second.claimed, second.no_shows])


@many
@given(situations())
def test_the_rig_is_free_only_if_nobody_waits_or_a_booking_reserves_it(situation):
    plan = decide(*situation)
    assert plan.holder is not None or plan.reserved or not carried_out(situation)[1]


@many
@given(situations())
def test_a_booker_who_is_there_holds_the_rig_and_otherwise_the_first_in_line_is_next(situation):
    now, claims, slots, _, _ = situation
    plan = decide(*situation)
    present = [claim.user for claim in claims if claim.expires_at > now]
    booker = next((s.user for s in slots if s.start <= now < s.stop and s.user in present), None)
    before = holder_of(claims)
    if booker is not None:
        assert plan.holder == booker
    elif plan.holder is not None and (before is None or plan.holder != before.user):
        assert plan.holder == next(user for user in present if user not in plan.ended)


@many
@given(situations())
def test_a_recording_ends_only_for_a_booking_or_its_limit_and_never_outlives_its_lease(situation):
    now, claims, slots, recording_since, policy = situation
    if recording_since is not None:
        plan, owner = decide(*situation), holder_of(claims).user
        booked = any(s.start <= now < s.stop and s.user != owner for s in slots)
        if not booked and now < recording_since + policy.max_recording_s:
            assert (plan.holder, plan.stop_recording) == (owner, None)
        assert plan.holder == owner or plan.stop_recording


@many
@given(situations(), times)
def test_a_holder_who_renews_keeps_the_rig_until_the_time_that_they_were_told(situation, later):
    now, claims, slots, recording_since, policy = carried_out(situation)
    claims = [replace(claim, expires_at=1000) for claim in claims]
    plan = decide(now, claims, slots, recording_since, policy)
    until = plan.ends[0] if plan.ends else 1000
    if plan.holder is not None and now + later < until:
        then = decide(now + later, claims, slots, recording_since, policy)
        assert (then.holder, then.stop_recording) == (plan.holder, None)
