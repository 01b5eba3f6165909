"""A session or a run with `resume` stays wanted when its worker is lost, and the next worker takes it up."""

from dataclasses import replace

from server.rigs.state import State
from server.worker import messages as m


def interrupt(state: State, outage: m.Outage, now: float) -> State:
    """The first cause stands until the rig is back. Rules that act stay off, unless they say otherwise."""
    if state.wanted.outage is not None:
        return state
    reason = f"A rule with an action comes back after a fault only with resume: true. {outage.reason}"
    state = disarm(state, m.Disarmed(names=m.left_off(state.wanted.rules), reason=reason))
    return replace(state.wanting(outage=outage).observing(session_wanted=None), outage_at=now)


def review(state: State, now: float) -> State:
    """Give up what can no longer be resumed, and leave the outputs safe, since nobody may be there.

    That waits for a worker which is still, or already, there.
    """
    outage, session = state.wanted.outage, state.wanted.session
    if outage is None or state.running or state.starting:
        return state
    if session is not None and (
        session.ending or (session.planned_s is not None and now >= session.started_at + session.planned_s)
    ):
        state = abandon_session(state, outage.reason)
    return state if state.resumable else state.wanting(outage=None, driven=False)


def abandon_session(state: State, cause: str) -> State:
    """No rule goes on acting unrecorded, except in a run, which answers for its own."""
    state = disarm(state, m.Disarmed(names=m.acting(state.wanted.rules), reason=f"{m.CUT_OFF} {cause}"))
    return orphan_session(state, cause)


def orphan_session(state: State, cause: str) -> State:
    session = state.wanted.session
    if session is None or session.lost:
        return state
    return state.wanting(session=replace(session, lost=cause, ending=session.ending or m.EndRecording()))


def disarm(state: State, given: m.Disarmed) -> State:
    if not (rules := tuple(rule for rule in state.wanted.rules if rule.name in given.names)):
        return state
    names = ", ".join(repr(rule.name) for rule in rules)
    notice = f"The lab has disarmed {names}. {given.reason} Check the rig, and then set the rules again."
    state = state.wanting(rules=tuple(rule for rule in state.wanted.rules if rule not in rules))
    return replace(state.causing(given), disarmed=state.disarmed + rules, notice=notice)
