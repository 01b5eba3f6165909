"""A course's activities on its platforms: which exercise each opens, and how its marks are getting there."""

from collections.abc import Sequence
from dataclasses import dataclass

from sqlalchemy import and_, delete, select, update

from server.context import Caller, Context
from server.courses.catalogue import find_course, members, require_open
from server.courses.work import MarksChanged, marks_of
from server.db import Tx
from server.db.models import Activity, Exercise, Identity, PlatformCourse, SentMark
from server.errors import Invalid, NotFound


@dataclass(frozen=True)
class Unsent:
    student: str
    reason: str
    next_try_at: float | None


@dataclass(frozen=True)
class Standing:
    """`waiting` marks have yet to be tried, and `unsent` ones have failed or cannot be sent."""

    activity: Activity
    sent: int
    waiting: int
    unsent: list[Unsent]


def point_at(tx: Tx, activity: Activity, exercise_id: str | None, line_item: str | None) -> None:
    """What was sent for another exercise, or to another column, no longer counts as sent."""
    if (activity.exercise_id, activity.line_item) != (exercise_id, line_item):
        activity.exercise_id, activity.line_item = exercise_id, line_item
        tx.execute(delete(SentMark).where(SentMark.activity_id == activity.id))


def subjects_at(tx: Tx, issuer: str, user_ids: Sequence[int]) -> dict[int, str]:
    """What the platform calls those of these people whom it knows."""
    known = and_(Identity.kind == "lti", Identity.issuer == issuer, Identity.user_id.in_(user_ids))
    return {row.user_id: row.subject for row in tx.scalars(select(Identity).where(known))}


def marks_for(tx: Tx, activity: Activity) -> list[MarksChanged]:
    return marks_of(tx, tx.get_one(Exercise, activity.exercise_id)) if activity.exercise_id else []


def queued_for(tx: Tx, activity: Activity) -> dict[int, SentMark]:
    return {
        row.user_id: row for row in tx.scalars(select(SentMark).where(SentMark.activity_id == activity.id))
    }


def is_current(row: SentMark | None, mark: MarksChanged) -> bool:
    return row is not None and (row.score, row.maximum, row.pending) == (
        mark.score,
        mark.maximum,
        mark.pending,
    )


class Activities:
    """All of it is for the course's instructors."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def of(self, caller: Caller, course_id: str) -> list[Standing]:
        with self._context.db.read() as tx:
            find_course(tx, caller, course_id, to_teach=True)
            query = select(Activity).join(PlatformCourse).where(PlatformCourse.course_id == course_id)
            return [_standing(tx, each) for each in tx.scalars(query.order_by(Activity.created_at)).all()]

    def choose(self, caller: Caller, course_id: str, activity_id: str, exercise_id: str | None) -> Standing:
        with self._context.db.write() as tx:
            activity = _find(tx, caller, course_id, activity_id)
            exercise = tx.get(Exercise, exercise_id) if exercise_id is not None else None
            if exercise_id is not None and (exercise is None or exercise.course_id != course_id):
                raise Invalid(f"This course has no exercise {exercise_id!r}. Check its id.", field="exercise")
            point_at(tx, activity, exercise_id, activity.line_item)
            self._context.audit(tx, caller.name, "activity.change", activity.id, exercise=exercise_id)
            return _standing(tx, activity)

    def send_again(self, caller: Caller, course_id: str, activity_id: str) -> Standing:
        """Try the marks that have failed now, and not at their next turn."""
        with self._context.db.write() as tx:
            activity = _find(tx, caller, course_id, activity_id)
            failed = update(SentMark).where(SentMark.activity_id == activity.id, SentMark.due_at.is_not(None))
            tx.execute(failed.values(due_at=self._context.clock(), error=None))
            return _standing(tx, activity)


def _find(tx: Tx, caller: Caller, course_id: str, activity_id: str) -> Activity:
    require_open(find_course(tx, caller, course_id, to_teach=True))
    activity = tx.get(Activity, activity_id)
    if activity is None or activity.place.course_id != course_id:
        raise NotFound(f"This course has no activity {activity_id!r}. Open it once from the platform.")
    return activity


def _standing(tx: Tx, activity: Activity) -> Standing:
    marks, queued = marks_for(tx, activity) if activity.line_item else [], queued_for(tx, activity)
    names = {user.id: user.name for user in members(tx, activity.place.course_id, "student")}
    known = subjects_at(tx, activity.place.issuer, [mark.user_id for mark in marks])
    sent, unsent = 0, []
    for mark in marks:
        row = queued.get(mark.user_id)
        if mark.user_id not in known:
            reason = "This student has not opened the lab from the platform with this account."
            unsent.append(Unsent(names[mark.user_id], reason, None))
        elif row is not None and is_current(row, mark):
            sent += row.due_at is None
            unsent += [Unsent(row.owner, row.error, row.due_at)] if row.error else []
    unsent.sort(key=lambda each: each.student.casefold())
    return Standing(activity, sent, len(marks) - sent - len(unsent), unsent)
