"""Removing a course's rigs, and freeing the storage that it takes."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from sqlalchemy import delete, func, select

from server.context import Caller
from server.courses.catalogue import find_course, rigs_in
from server.db import Tx
from server.db.models import Assignment, CourseRig, Exercise, Plot, Run, Session
from server.errors import Conflict, NotFound
from server.runs.catalogue import OPEN
from server.runs.execution import Execution
from server.scheduling.commands import Commands


def used_bytes(tx: Tx, course_id: str) -> int:
    """Of the sessions that were recorded on the course's rigs, and of its plots."""
    rigs = select(CourseRig.id).where(CourseRig.course_id == course_id)
    work = select(Assignment.id).join(Exercise).where(Exercise.course_id == course_id)
    sessions = tx.scalar(select(func.sum(Session.size_bytes)).where(Session.rig_id.in_(rigs)))
    plots = tx.scalar(select(func.sum(func.length(Plot.png))).where(Plot.assignment_id.in_(work)))
    return int(sessions or 0) + int(plots or 0)


class Clearing:
    """An instructor acts here with an admin's rights, on the course's own rigs and on nothing else.

    Each step can be repeated, so what a fault has cut short is finished by asking again.
    """

    def __init__(self, commands: Commands, execution: Execution) -> None:
        self._context = commands.context
        self._commands = commands
        self._execution = execution

    def remove_rigs(self, instructor: Caller, rig_ids: Iterable[str]) -> None:
        """Their runs are cancelled, and their sessions completed and kept."""
        caller = replace(instructor, role="admin")
        for rig_id in rig_ids:
            runs = select(Run.id).where(Run.rig_id == rig_id, Run.state.in_(OPEN))
            # The queued ones go first, or each would begin as the one before it ends.
            for (run_id,) in self._context.db.rows(runs.order_by(Run.state)):
                self._execution.cancel(caller, run_id)
            self._context.db.catch_up()
            recording = select(Session.id).where(Session.rig_id == rig_id, Session.state == "recording")
            for (session_id,) in self._context.db.rows(recording):
                self._execution.recordings.stop(caller, session_id)
            with suppress(NotFound):
                self._commands.delete(caller, rig_id)
            self._commands.rigs.forget(rig_id)

    def free(self, instructor: Caller, course_id: str) -> None:
        """Delete an archived course's rigs, their sessions and runs, and its plots. Marks stay."""
        with self._context.db.read() as tx:
            course = find_course(tx, instructor, course_id, to_teach=True)
            if course.archived_at is None:
                raise Conflict("Only an archived course's storage can be freed. Archive it first.")
            present, size = [rig.id for rig in rigs_in(tx, course_id)], used_bytes(tx, course_id)
        self.remove_rigs(instructor, present)
        self._context.db.catch_up()
        caller, sessions = replace(instructor, role="admin"), self._execution.recordings.sessions
        rigs = select(CourseRig.id).where(CourseRig.course_id == course_id)
        for (run_id,) in self._context.db.rows(select(Run.id).where(Run.rig_id.in_(rigs))):
            with suppress(NotFound):
                self._execution.runs.delete(caller, run_id)
        for (session_id,) in self._context.db.rows(select(Session.id).where(Session.rig_id.in_(rigs))):
            with suppress(NotFound):
                sessions.put_in_bin(caller, session_id)
                sessions.destroy(caller, session_id)
        with self._context.db.write() as tx:
            work = select(Assignment.id).join(Exercise).where(Exercise.course_id == course_id)
            tx.execute(delete(Plot).where(Plot.assignment_id.in_(work)))
            self._context.audit(tx, instructor.name, "course.free", course_id, size_bytes=size)
