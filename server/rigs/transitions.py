"""What a rig does on each command or report: a pure function from a state and an input to the next state.

An input only changes what is wanted or what is observed. `reconcile` then works to close the difference.
"""

from collections.abc import Callable
from dataclasses import replace

from implantlab.wire import read_stream
from server.errors import Conflict, Problem, Unavailable
from server.hosts import Reach, Unsafe
from server.rigs.history import happenings
from server.rigs.outages import abandon_session, disarm, interrupt, orphan_session, review
from server.rigs.reconcile import NOT_HOLDER, correction, cut_off, grant, reconcile, refuse
from server.rigs.state import (
    IDLE,
    Admit,
    Ask,
    Changed,
    Effect,
    EndSession,
    EpochRaised,
    Holder,
    Input,
    Observed,
    Recall,
    Reply,
    Resumption,
    Revoke,
    SettingsChanged,
    State,
    StopRig,
    Tick,
    Touch,
    Wanted,
    Watch,
    Withdraw,
    WorkerEnded,
)
from server.worker import messages as m

CONFIRM_S = 1.0
RETRY_S = 0.5
LONGEST_RESTART_DELAY_S = 30.0
LONGEST_RESUME_DELAY_S = 4.0
"""While a session or a run waits, each second of delay is lost."""
MAX_QUEUED = 100
_UNWANTED_S = 3.0
"""A dead worker is given up when nobody has wanted it for this long, which a hand-over does not take."""
_STOPPED = Conflict("The rig was stopped before it got to this command.")
_BUSY = Unavailable("The rig is still busy with earlier commands, and left this one out. Try again later.")


def transition(before: State, given: Input, now: float) -> tuple[State, tuple[Effect, ...]]:
    state = reconcile(review(_apply(before, given, now), now), now)
    state = state.causing(*happenings(before, state, given))
    if (resumption := state.resumption) is not None and resumption != before.resumption:
        state = state.causing(resumption)
    elif resumption is None and before.resumption is not None and not isinstance(given, Recall):
        state = state.causing(Resumption(before.resumption.id, over=True))
    if state.shown != before.shown:
        state = state.causing(state.shown)
    if isinstance(given, Touch) or _visible(state) != _visible(before):
        state = replace(state.causing(Changed()), revision=state.revision + 1)
    return replace(state, effects=()), state.effects


def _apply(state: State, given: Input, now: float) -> State:  # noqa: C901
    match given:
        case Admit(holder):
            return _admit(state, holder)
        case Revoke(lease):
            return _revoke(state, given, now) if state.holds(lease) else state
        case Ask():
            return _queue(state, given, now)
        case Withdraw(ticket):
            return _drop(state, lambda ask: ask.ticket == ticket, _BUSY)
        case StopRig(lease, reason, epoch):
            stands = (lease is None or state.holds(lease)) and epoch in (None, state.wanted.epoch)
            return _stop(state, reason) if stands else state
        case EndSession(session, ending):
            return _stop_session(state, ending, now) if _is_open(state, session) else state
        case Watch(names, here):
            changed = (
                replace(state, watchers_here=names) if here else replace(state, watchers_elsewhere=names)
            )
            return replace(changed, used_at=now)
        case Tick():
            return _tick(state, given, now)
        case Recall():
            return _recall(state, given, now)
        case Reach(problem):
            return state.observing(out_of_reach=problem)
        case Unsafe(problem):
            return state.observing(unsafe=problem)
        case m.Answer():
            return _answered(state, given, now)
        case m.Status(state="idle"):
            return _lose_worker(state, None, now)
        case m.Status():
            return _observe(state, given, now)
        case m.Died():
            return _lose_worker(state, given.cause, now)
        case m.Disarmed():
            return disarm(state, given)
        case m.ExcerptBegun() | m.Detected() | m.MeasuringBegun() | m.Measured():
            return state.causing(given)
        case m.Progress():
            return (
                state.observing(recording=given).causing(given) if _is_open(state, given.session) else state
            )
        case m.Recorded():
            return _session_closed(state, given)
        case m.RunProgress() | m.SessionWanted() | m.RunEnded():
            return _follow_run(state, given, now)
    return state


def _admit(state: State, holder: Holder) -> State:
    """A lease that has been revoked stays so, and a second holder is never let in."""
    revoked = state.left is not None and state.left.lease == holder.lease
    free = state.wanted.holder is None and not revoked
    return state.wanting(holder=holder) if free or state.holds(holder.lease) else state


def _revoke(state: State, given: Revoke, now: float) -> State:
    """The outputs go safe, the rules and the session end, and a run's rig stops."""
    if state.wanted.run is not None:
        outcome, reason = given.run_outcome
        state = _stop(state, f"Its run ended as {outcome}. {reason or ''}".strip())
    else:
        reason = f"The lab closed the session: {given.explanation}."
        state = _make_safe(_end_session(state, m.EndRecording(reason=reason)), NOT_HOLDER)
    state = state.wanting(holder=None, rules=(), run=None, run_order=None).observing(
        run_settings=None, session_wanted=None
    )
    return replace(state, left=given, disarmed=(), notice=None, used_at=now)


def _stop(state: State, reason: str | None) -> State:
    """The holder's rules stay, and are armed again at the next start."""
    state = _end_session(state, m.EndRecording(reason=reason))
    if state.wanted.start is not None:
        state = state.observing(fault=None)
    state = state.wanting(start=None, stop_reason=reason)
    return _make_safe(state, _STOPPED)


def _make_safe(state: State, refusal: Problem) -> State:
    """No command that the holder gave before this moment is sent after it."""
    state = _drop(state, lambda ask: ask.hold is not None, refusal)
    epoch = state.wanted.epoch + 1
    return replace(state.wanting(epoch=epoch, driven=False), retry_at=0.0).causing(EpochRaised(epoch))


def _stop_session(state: State, ending: m.EndRecording, now: float) -> State:
    """That fails its run. In an outage there is no worker to say so, and the next would record again."""
    state = _end_session(state, ending)
    if state.wanted.run is None or state.wanted.outage is None:
        return state
    return _end_run(state, "failed", f"Its session was stopped early. {ending.reason or ''}".strip(), now)


def _end_session(state: State, ending: m.EndRecording) -> State:
    session = state.wanted.session
    return (
        state if session is None or session.ending else state.wanting(session=replace(session, ending=ending))
    )


def _queue(state: State, ask: Ask, now: float) -> State:
    if ask.hold is not None and not state.holds(ask.hold.lease):
        return refuse(state, ask, NOT_HOLDER)
    if ask.hold is not None and ask.hold.epoch != state.wanted.epoch:
        return refuse(state, ask, _STOPPED)
    if len(state.queue) >= MAX_QUEUED:
        return refuse(state, ask, _BUSY)
    return replace(state, queue=(*state.queue, ask), used_at=now)


def _drop(state: State, unwanted: Callable[[Ask], bool], refusal: Problem) -> State:
    for ask in filter(unwanted, state.queue):
        state = refuse(state, ask, refusal)
    return state


def _tick(state: State, tick: Tick, now: float) -> State:
    if state.wanted.holder or state.wanted.session or state.watchers:
        state = replace(state, used_at=now)
    elif state.wanted.start and now >= state.used_at + (
        _UNWANTED_S if state.observed.fault else tick.idle_stop_s
    ):
        state = _stop(state, None)
    if (state.running or state.starting) and abs(now - state.confirmed_at) >= CONFIRM_S:
        state = replace(state.causing(grant(state, now)), confirmed_at=now)
    return state


def _recall(state: State, given: Recall, now: float) -> State:
    """Until its host tells more, a worker that should be running is taken to be as it was left."""
    for ask in (*state.queue, *([state.sent.ask] if state.sent and state.sent.ask else ())):
        state = refuse(state, ask, Conflict("Another server has led the lab meanwhile. Look at the rig."))
    session = given.session and given.session.id
    status = m.Status(state="acquiring", epoch=given.epoch, session=session) if given.running else IDLE
    wanted = Wanted(given.holder, given.epoch, given.start, session=given.session, run=given.run)
    place = (given.run_order and given.run_order.place) or m.Place()
    progress = None if given.run is None else m.RunProgress(run=given.run, done_s=place.done_s, place=place)
    kept = {key: getattr(state, key) for key in ("watchers_here", "orders", "revision", "effects")}
    state = State(
        wanted, Observed(status, unsafe=state.observed.unsafe, progress=progress), used_at=now, **kept
    ).wanting(run_order=given.run_order, rules=given.rules, driven=given.resumable)
    if given.running:
        return state
    if state.resumable:
        if given.start is not None and given.run is None:  # They may be newer than the database's.
            state = state.causing(SettingsChanged(given.start.settings))
        return interrupt(state, m.SERVER_DIED, now)
    if given.run is not None:
        state = _end_run(state, "failed", f"{m.SERVER_STOPPED} What was recorded and measured is kept.", now)
    return orphan_session(state.wanting(rules=(), driven=False), m.SERVER_STOPPED)


def _answered(state: State, answer: m.Answer, now: float) -> State:
    if state.making_safe is not None and answer.order == state.making_safe.id:
        in_vain = not state.safe and state.making_safe.epoch == state.wanted.epoch
        return replace(state, making_safe=None, retry_at=now + RETRY_S if in_vain else state.retry_at)
    if state.sent is None or answer.order != state.sent.order.id:
        return state
    order, ask = state.sent.order, state.sent.ask
    state = replace(state, sent=None)
    if ask is not None:
        state = state.causing(Reply(ask.ticket, answer))
    if answer.error is not None:
        return _refused(state, order.command, answer, now, asked=ask is not None)
    if isinstance(order.command, m.Start) and order.command.outage and not state.observed.status.paused:
        return _observe(state.wanting(outage=None), state.observed.status, now) if state.running else state
    if isinstance(order.command, m.SetRules):
        return replace(state, disarmed=(), notice=None)
    in_vain = ask is None and correction(state) == order.command
    return replace(state, retry_at=now + RETRY_S) if in_vain else state


def _refused(state: State, command: m.Command, answer: m.Answer, now: float, *, asked: bool) -> State:
    if isinstance(command, m.Start) and command.outage is not None:
        return _not_resumed(state, command, answer, now)
    if (record := m.record_of(command)) is not None and _is_open(state, record.session):
        state = state.wanting(session=None)
        if answer.uncertain:
            state = state.causing(cut_off(record.session))
    if not isinstance(command, m.Start):
        return state if asked else replace(state, retry_at=now + RETRY_S)
    if answer.status == 503 and state.observed.out_of_reach is None:
        state = state.observing(fault=answer.error)
    return state.wanting(start=None) if asked else _delay_restart(state, now)


def _not_resumed(state: State, start: m.Start, answer: m.Answer, now: float) -> State:
    """It is tried again, unless the worker has found that it can never be done."""
    assert start.outage is not None
    reason = f"{start.outage.reason} It could not be resumed. {answer.error}"
    if answer.status != 422:
        return _delay_restart(state.observing(fault=answer.error), now)
    if start.record is not None:
        return abandon_session(state, reason)
    return _end_run(state, "failed", reason, now) if state.wanted.run else state


def _observe(state: State, status: m.Status, now: float) -> State:
    """What a worker has accepted since the outputs last went safe is what its holder wants."""
    wanted, session = state.wanted, state.wanted.session
    streams = tuple(map(read_stream, status.streams)) or state.observed.streams
    state = state.observing(status=status, streams=streams, fault=None)
    if status.paused is not None and state.resumable:
        return interrupt(state, status.paused, now)
    if status.paused is not None or wanted.outage is not None:
        return state
    if wanted.start is not None and status.settings not in (None, wanted.settings):
        assert status.settings is not None
        state = state.wanting(settings=status.settings).causing(SettingsChanged(status.settings))
    if wanted.start is not None and status.epoch == wanted.epoch:
        if wanted.holder is not None:
            state = state.wanting(driven=status.driven, rules=status.rules)
        elif status.driven or status.rules:
            state = _make_safe(state, NOT_HOLDER)
    if session is not None and status.session == session.id:
        return _end_session(state, m.EndRecording()) if status.closing else state
    asked = state.sent is not None and m.record_of(state.sent.order.command) is not None
    return state if asked else orphan_session(state, m.SERVER_STOPPED)


def _lose_worker(state: State, cause: str | None, now: float) -> State:
    """With a `cause` it died, and is started again for whoever still wants it."""
    paused = state.wanted.outage or state.observed.status.paused
    reason = cause or (paused.reason if paused else m.SERVER_STOPPED)
    state = state.observing(status=IDLE, fault=cause if state.wanted.start else None)
    state = state.causing(WorkerEnded(reason))
    if state.starting:
        return state  # The answer follows.
    if state.resumable:
        outage = m.Outage(cause=m.CRASHED, reason=cause) if cause else m.SERVER_DIED
        return _delay_restart(interrupt(state, outage, now), now)
    if state.wanted.run is not None:
        state = _end_run(state, "failed", cause or "Its rig was stopped.", now)
    if state.wanted.session is not None and cause is not None:
        state = abandon_session(state, cause)
    state = orphan_session(state, reason)
    return state.wanting(start=None, driven=False) if cause is None else _delay_restart(state, now)


def _delay_restart(state: State, now: float) -> State:
    """A worker that keeps dying is started ever more rarely."""
    longest_s = LONGEST_RESUME_DELAY_S if state.resumable else LONGEST_RESTART_DELAY_S
    delay_s = min(max(RETRY_S, 2 * state.restart_delay_s), longest_s)
    if now - state.started_at > 2 * longest_s:
        delay_s = 0.0 if state.resumable and state.outage_at == now else RETRY_S
    return replace(state, restart_delay_s=delay_s, retry_at=now + delay_s)


def _session_closed(state: State, ending: m.Recorded) -> State:
    if _is_open(state, ending.session):
        state = state.wanting(session=None).observing(recording=None)
    return state.causing(ending)


def _follow_run(state: State, report: m.RunProgress | m.SessionWanted | m.RunEnded, now: float) -> State:
    if isinstance(report, m.RunProgress):
        # A run that has lost the rig still hands in its last rows.
        if state.observed.progress is None or report.run != state.observed.progress.run:
            return state
        if report.settings is not None and state.wanted.run is not None:
            state = state.observing(run_settings=report.settings)
        return state.observing(progress=report).causing(report)
    if report.run != state.wanted.run:
        return state
    if isinstance(report, m.SessionWanted):
        return state.observing(session_wanted=report)
    return _end_run(state, report.state, report.reason, now)


def _end_run(state: State, outcome: m.RunEnd, reason: str | None, now: float) -> State:
    assert state.wanted.holder is not None
    ending = Revoke(state.wanted.holder.lease, "run over", "its run was over", outcome=(outcome, reason))
    return _revoke(state, ending, now)


def _is_open(state: State, session: str) -> bool:
    return state.wanted.session is not None and state.wanted.session.id == session


def _visible(state: State) -> tuple[object, ...]:
    wanted, observed = state.wanted, state.observed
    held = (wanted.holder and wanted.holder.lease, wanted.session, wanted.run, wanted.rules, wanted.settings)
    due = (state.settled, observed.session_wanted, wanted.outage, observed.status.armed)
    return (*held, *due, observed.run_settings, state.outputs, state.notice, state.watchers)
