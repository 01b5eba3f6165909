"""What a server that takes charge tells each rig's controller, from what the last one stored."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

from sqlalchemy import select, union

from server.context import Context
from server.db.models import Booking, Lease, Session
from server.errors import Problem
from server.rigs.catalogue import Rigs
from server.rigs.controller import Controllers
from server.rigs.resumptions import Resumptions
from server.rigs.state import OpenSession, Recall, Resumption
from server.runs.execution import resumed_order
from server.scheduling.standing import Standing
from server.scheduling.turns import Turns
from server.sessions.excerpts import Excerpts
from server.sessions.recordings import Recordings, stored_rules
from server.worker import messages as m
from server.worker.loop import LOCK_WAIT_S


def recall(
    context: Context,
    rigs: Rigs,
    controllers: Controllers,
    turns: Turns,
    excerpts: Excerpts,
    resumptions: Resumptions,
    running: Collection[str],
) -> None:
    recordings = excerpts.recordings
    left_open = recordings.left_open()
    sessions = {str(each.rig_id): each for each in left_open if not each.excerpt_of}
    in_demand = union(
        select(Lease.rig_id).where(Lease.ended_at.is_(None)),
        select(Booking.rig_id).where(Booking.state == "booked"),
    )
    turns.forget()
    turns.renewals.extend_all(afresh=True)
    known = (each.rig for each in controllers.all())
    recalled = {}
    for rig_id in {*known, *running, *sessions, *(row.rig_id for row in context.db.rows(in_demand))}:
        row = sessions.get(rig_id)
        recalled[rig_id] = Recall(session=OpenSession(row.id, row.created_at, row.planned_s) if row else None)
        with suppress(Problem):  # The rig has been deleted, or its driver removed.
            standing = replace(turns.read(rig_id), session=recalled[rig_id].session)
            recalled[rig_id] = _held(recalled[rig_id], standing, row, recordings)
            latest = _about(recalled[rig_id], resumptions.latest(rig_id))
            if context.config.restored_marker.exists() or (latest and latest.over) or _ran_out(standing):
                recalled[rig_id] = _without_resuming(recalled[rig_id])
            elif latest is not None:
                recalled[rig_id] = replace(recalled[rig_id], rules=latest.rules)
            if rig_id in running or recalled[rig_id].resumable:
                run = standing.stored.runs.get(recalled[rig_id].run or "")
                start = rigs.start_command(standing.rig)
                start.settings = (run and run.settings) or (latest and latest.settings) or start.settings
                recalled[rig_id] = replace(recalled[rig_id], start=start, running=rig_id in running)
    for rig_id, each in recalled.items():
        controllers[rig_id].tell(each)
        with suppress(Problem):
            turns.load(rig_id)
    for row in left_open:
        state = controllers[str(row.rig_id)].state
        if row.excerpt_of:
            excerpts.recall(row, running=row.rig_id in running)
        # In a cluster this would outlast the leader's term, and is left to the background.
        elif context.config.member is None and not (state.resumable and row is sessions[str(row.rig_id)]):
            recordings.recover(str(row.rig_id), row.id, m.SERVER_STOPPED, LOCK_WAIT_S)
    context.config.restored_marker.unlink(missing_ok=True)


def _held(recalled: Recall, standing: Standing, session: Session | None, recordings: Recordings) -> Recall:
    """Only the rig's holder has anything to resume."""
    recalled = replace(recalled, holder=(holder := standing.held()), epoch=standing.rig.epoch)
    if holder is None:
        return recalled
    if (run := standing.stored.runs.get(holder.run or "")) and run.state == "running":
        recalled = replace(recalled, run=run.id, run_order=resumed_order(run))
    if session and recalled.session and session.resume and session.user_id == holder.user_id:
        resumed = replace(recalled.session, record=recordings.order(session))
        recalled = replace(recalled, session=resumed, rules=stored_rules(session))
    return recalled


def _about(recalled: Recall, latest: Resumption | None) -> Resumption | None:
    resumed = recalled.run or (recalled.session and recalled.session.id)
    return latest if latest is not None and latest.id == resumed else None


def _ran_out(standing: Standing) -> bool:
    """The holder's time ended while no server led, as when someone's booking has begun."""
    holder, plan = standing.holder, standing.plan
    return holder is not None and (holder.claimant in plan.ended or plan.stop_recording is not None)


def _without_resuming(recalled: Recall) -> Recall:
    session = replace(recalled.session, record=None) if recalled.session else None
    return replace(recalled, session=session, run_order=None, rules=())
