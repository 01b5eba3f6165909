"""What a server that takes charge tells each rig's controller, from what the last one stored."""

from collections.abc import Collection
from contextlib import suppress

from sqlalchemy import select, union

from server.context import Context
from server.db.models import Booking, Lease
from server.errors import Problem
from server.rigs.catalogue import Rigs
from server.rigs.controller import Controllers
from server.rigs.state import OpenSession, Recall
from server.scheduling.turns import Turns
from server.sessions.recordings import Recordings
from server.worker import messages as m
from server.worker.process import LOCK_WAIT_S


def recall(
    context: Context,
    rigs: Rigs,
    controllers: Controllers,
    turns: Turns,
    recordings: Recordings,
    running: Collection[str],
) -> None:
    left_open = recordings.left_open()
    sessions = {str(each.rig_id): OpenSession(each.id, each.created_at, each.planned_s) for each in left_open}
    in_demand = union(
        select(Lease.rig_id).where(Lease.ended_at.is_(None)),
        select(Booking.rig_id).where(Booking.state == "booked"),
    )
    turns.forget()
    turns.renewals.extend_all(afresh=True)
    known = (each.rig for each in controllers.all())
    for rig_id in {*known, *running, *sessions, *(row.rig_id for row in context.db.rows(in_demand))}:
        holder, epoch, start, run = None, 0, None, None
        with suppress(Problem):  # The rig has been deleted, or its driver removed.
            standing = turns.read(rig_id)
            holder, epoch = standing.held(), standing.rig.epoch
            if holder and (row := standing.stored.runs.get(holder.run or "")) and row.state == "running":
                run = row.id
            start = rigs.start_command(standing.rig) if rig_id in running else None
        controllers[rig_id].tell(Recall(holder, epoch, start, sessions.get(rig_id), run))
        with suppress(Problem):
            turns.load(rig_id)
    # In a cluster this would outlast the leader's term, and is left to the background.
    for each in left_open if context.config.member is None else ():
        recordings.recover(str(each.rig_id), each.id, m.SERVER_STOPPED, LOCK_WAIT_S)
