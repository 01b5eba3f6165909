"""Closing the difference between what is wanted of a rig and what is observed: which order to send next."""

from dataclasses import replace

from server.errors import Conflict, Problem, Unavailable
from server.rigs.state import Ask, OpenSession, Reply, Sent, SettingsChanged, State
from server.worker import messages as m

NOT_HOLDER = Conflict("The rig changed hands before it got to this command. Ask for the rig again.")
_LONGEST_WAIT_S = 60.0
"""A retry that seems further off than this was set before the wall clock was put back."""


def reconcile(state: State, now: float) -> State:
    if state.observed.out_of_reach is not None:
        state = _give_up(state, Unavailable(state.observed.out_of_reach))
    if not now < state.retry_at < now + _LONGEST_WAIT_S:
        if not state.safe and state.making_safe is None:
            state, order = _order(state, m.MakeSafe(), now)
            state = replace(state, making_safe=order)
        if state.sent is None and (command := correction(state)) is not None:
            state = _send(state, command, None, now)
    while state.queue and state.sent is None and state.safe and not state.stopping:
        state = _serve(replace(state, queue=state.queue[1:]), state.queue[0], now)
    return state


def correction(state: State) -> m.Command | None:
    wanted, status, session = state.wanted, state.observed.status, state.wanted.session
    if not state.running:
        return None if state.queue or not (wanted.holder or state.watchers) else restart(state)
    if status.paused is not None:
        return None
    if wanted.start is None:
        return None if status.stopping else m.Stop(reason=wanted.stop_reason)
    if status.session is None or status.closing:
        return None
    if session is None or session.id != status.session:
        return m.EndRecording(reason="The lab closed the session while the rig was out of reach.")
    return session.ending


def restart(state: State) -> m.Start | None:
    """How to start the rig as it was, with the session or the run that it should resume."""
    wanted, session, progress = state.wanted, state.wanted.session, state.observed.progress
    if wanted.start is None or (session is not None and (session.record is None or session.ending)):
        return None
    again = {
        "seed": (wanted.start.seed + 1) % 2**32,
        "safe": not wanted.driven,
        "rules": wanted.rules,
        "settings": wanted.settings or wanted.start.settings,
        "outage": wanted.outage,
        "record": session and session.record,
    }
    if wanted.run_order is not None and progress is not None:
        run = wanted.run_order.model_copy(update={"place": progress.place})
        again |= {"run": run, "settings": wanted.start.settings, "safe": False}
    return wanted.start.model_copy(update=again)


def _serve(state: State, ask: Ask, now: float) -> State:
    command, wanted = ask.command, state.wanted
    if m.record_of(command) is not None and wanted.session is not None:
        busy = (
            "is still writing its last session. Wait"
            if wanted.session.ending
            else "is already recording. Stop that session"
        )
        return refuse(state, ask, Conflict(f"The rig {busy} first.", session=wanted.session.id))
    if isinstance(command, m.Start) and ask.hold is None and wanted.holder is not None:
        return _accept(state, ask)  # Whether it runs is the holder's to decide.
    if isinstance(command, m.Start) and wanted.outage is not None:
        return _accept(state, ask)  # It is being started again, with its session or its run.
    if isinstance(command, m.Start) and not state.running:
        own = {"safe": ask.hold is None, "rules": wanted.rules}
        return _send(state, command.model_copy(update=own), ask, now)
    if isinstance(command, m.Start):
        if command.run is not None:
            return refuse(state, ask, Conflict("The rig is still running for someone else."))
        return _accept(state, ask) if command.record is None else _send(state, command.record, ask, now)
    if isinstance(command, m.Configure) and (not state.running or wanted.run is not None):
        # A run has settings of its own, and the rig's come back when it ends.
        return _accept(
            state.wanting(settings=command.settings).causing(SettingsChanged(command.settings)), ask
        )
    if isinstance(command, m.SetRules) and not state.running:
        return _accept(replace(state.wanting(rules=command.rules), disarmed=(), notice=None), ask)
    if wanted.outage is not None:
        return refuse(state, ask, Conflict(f"The rig is about to resume. {wanted.outage.reason} Try again."))
    if not state.running:
        return refuse(state, ask, Conflict("The rig is not running. Start it first."))
    if isinstance(command, m.Configure):
        command = command.model_copy(update={"safe": ask.hold is None})
    return _send(state, command, ask, now)


def _send(state: State, command: m.Command, ask: Ask | None, now: float) -> State:
    if (record := m.record_of(command)) is not None:
        began, kept = record.started_at.timestamp(), record if record.resume else None
        session = OpenSession(record.session, began, record.duration_s, record=kept)
        state = state.wanting(session=session).observing(session_wanted=None)
    if isinstance(command, m.Start):
        run = command.run and command.run.id
        bare = command.model_copy(update={"record": None, "run": None, "outage": None})
        state = state.wanting(
            start=bare, run=run, run_order=command.run if command.run and command.run.resume else None
        )
        state = state if run else state.wanting(settings=command.settings)
        state = state.observing(status=m.Status(state="idle", epoch=state.wanted.epoch))
        if command.outage is None:
            progress = m.RunProgress(run=run, place=m.Place(at=now)) if run else None
            state = state.observing(progress=progress, run_settings=command.settings if run else None)
        state = replace(
            state, started_at=now, retry_at=0.0, restart_delay_s=0.0 if ask else state.restart_delay_s
        )
    state, order = _order(state, command, now)
    return replace(state, sent=Sent(order, ask))


def _order(state: State, command: m.Command, now: float) -> tuple[State, m.Order]:
    order = m.Order(id=state.orders + 1, epoch=state.wanted.epoch, grant=grant(state, now), command=command)
    return replace(state.causing(order), orders=order.id), order


def _give_up(state: State, problem: Problem) -> State:
    """Nobody waits for a host that is out of reach. It is put right when it is back."""
    for ask in state.queue if state.running else ():
        state = refuse(state, ask, problem)
    if (session := state.wanted.session) is not None and session.ending is not None:
        state = state.wanting(session=None).observing(recording=None).causing(cut_off(session.id))
    return state


def cut_off(session: str) -> m.Recorded:
    reason = "Its rig was out of reach, or behind. The rest of the recording is fetched as soon as it can be."
    return m.Recorded(session=session, state="interrupted", reason=reason, provisional=True)


def grant(state: State, now: float) -> m.Grant:
    if (holder := state.wanted.holder) is None:
        return m.Grant(hold_s=0, keep_s=0)
    return m.Grant(
        hold_s=holder.expires_at - now, keep_s=None if holder.ends_at is None else holder.ends_at - now
    )


def refuse(state: State, ask: Ask, problem: Problem) -> State:
    queue = tuple(each for each in state.queue if each is not ask)
    return replace(state, queue=queue).causing(Reply(ask.ticket, m.refusal(0, problem)))


def _accept(state: State, ask: Ask) -> State:
    return state.causing(Reply(ask.ticket, m.Answer(order=0)))
