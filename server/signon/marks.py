"""Sends marks to the platforms' gradebooks.

What was sent is stored, and compared with the marks as they stand. So a hand-in never waits for a platform,
and neither a restart nor an outage loses a mark.
"""

import math
from datetime import UTC, datetime

from sqlalchemy import func, select

from server.alerts.alerts import Alerts
from server.context import Context
from server.courses.catalogue import members
from server.db.models import Activity, Assignment, Course, HandIn, PlatformCourse, SentMark
from server.errors import Problem
from server.signon.activities import is_current, marks_for, queued_for, subjects_at
from server.signon.platforms import Platforms
from server.signon.remote import Refused

COMPARED_S = 120
"""How often every course is compared, for a change of which this server was not told."""
FIRST_WAIT_S, LONGEST_WAIT_S = 10, 3600
TRIES_BEFORE_ALERT = 3
_AFTER_ARCHIVING_S = 7 * 86_400


class Marks:
    """Only the leading server calls `check`, from one thread."""

    def __init__(self, context: Context, platforms: Platforms, alerts: Alerts) -> None:
        self._context, self._platforms, self._alerts = context, platforms, alerts
        self._changed: set[str] = set()
        self._compared_at = -math.inf

    def look_at(self, course_id: str) -> None:
        self._changed.add(course_id)

    def check(self) -> None:
        now = self._context.clock()
        everything = not 0 <= now - self._compared_at < COMPARED_S
        changed = [self._changed.pop() for _ in range(len(self._changed))]
        current = Course.archived_at.is_(None) | (Course.archived_at > now - _AFTER_ARCHIVING_S)
        graded = select(Activity.id).join(PlatformCourse).join(Course)
        graded = graded.where(current, Activity.exercise_id.is_not(None), Activity.line_item.is_not(None))
        if everything or changed:
            self._compared_at = now if everything else self._compared_at
            with self._context.db.read() as tx:
                ids = tx.scalars(graded if everything else graded.where(Course.id.in_(changed))).all()
            for activity_id in ids:
                self._queue(activity_id)
        with self._context.db.read() as tx:
            due = select(SentMark.id).where(SentMark.due_at <= self._context.clock())
            ids = tx.scalars(due.where(SentMark.activity_id.in_(graded)).order_by(SentMark.due_at)).all()
        down: dict[str, str] = {}
        for mark_id in ids:
            if self._context.leading():
                self._send(mark_id, down)

    def _queue(self, activity_id: str) -> None:
        """It looks first without writing, since there is rarely anything to do."""
        for writing, transaction in enumerate((self._context.db.read, self._context.db.write)):
            with transaction() as tx:
                activity, now = tx.get_one(Activity, activity_id), self._context.clock()
                marks, queued = marks_for(tx, activity), queued_for(tx, activity)
                known = subjects_at(tx, activity.place.issuer, [mark.user_id for mark in marks])
                owed = [m for m in marks if m.user_id in known and not is_current(queued.get(m.user_id), m)]
                if not owed:
                    return
                for mark in owed if writing else ():
                    row = queued.get(mark.user_id) or SentMark(
                        activity_id=activity_id, user_id=mark.user_id, created_at=now
                    )
                    row.score, row.maximum, row.pending = mark.score, mark.maximum, mark.pending
                    row.due_at, row.tries, row.error = now, 0, None
                    tx.add(row)

    def _send(self, mark_id: str, down: dict[str, str]) -> None:
        """`down` has the platforms that failed in this round, so that each is waited for only once."""
        with self._context.db.read() as tx:
            if (mark := tx.get(SentMark, mark_id)) is None:
                return
            activity = tx.get_one(Activity, mark.activity_id)
            place = activity.place
            subject = subjects_at(tx, place.issuer, [mark.user_id]).get(mark.user_id)
            enrolled = mark.user_id in {user.id for user in members(tx, place.course_id, "student")}
            own = (Assignment.exercise_id == activity.exercise_id, Assignment.user_id == mark.user_id)
            handed_in_at = tx.scalar(select(func.max(HandIn.created_at)).join(Assignment).where(*own))
        if subject is None or not enrolled or handed_in_at is None:
            with self._context.db.write() as tx:
                if (row := tx.get(SentMark, mark_id)) is not None:
                    tx.delete(row)
            return
        key = f"{place.issuer} {place.client_id}"
        if (error := down.get(key)) is None:
            try:
                platform = self._platforms.get(place.issuer, place.client_id)
                platform.post_score(activity.line_item or "", self._score(mark, subject, handed_in_at))
            except Refused as refusal:
                error = str(refusal)
            except Problem as problem:
                error = down[key] = str(problem)
        self._note(mark_id, activity, error)

    def _score(self, mark: SentMark, subject: str, handed_in_at: float) -> dict[str, object]:
        return {
            "userId": subject,
            "scoreGiven": mark.score,
            "scoreMaximum": mark.maximum,
            "activityProgress": "Submitted" if mark.pending else "Completed",
            "gradingProgress": "PendingManual" if mark.pending else "FullyGraded",
            # Moodle refuses a score that is not later than its own last change, so each try has a new time.
            "timestamp": _written(self._context.clock()),
            # Without it, Canvas takes points given after the due date for a late submission.
            "submission": {"submittedAt": _written(handed_in_at)},
        }

    def _note(self, mark_id: str, activity: Activity, error: str | None) -> None:
        with self._context.db.write() as tx:
            if (mark := tx.get(SentMark, mark_id)) is None:
                return
            wait_s = min(LONGEST_WAIT_S, FIRST_WAIT_S * 2 ** min(mark.tries, 20))
            mark.tries, mark.error = mark.tries + 1, error
            mark.due_at = None if error is None else self._context.clock() + wait_s
            failing = error is not None and mark.tries == TRIES_BEFORE_ALERT
            instructors = members(tx, activity.place.course_id, "instructor") if failing else []
        for user in instructors:
            message = (
                f"Marks for {activity.name} are not reaching the gradebook. {error} "
                "The lab keeps trying, and the course's page lists them."
            )
            self._alerts.add("marks", message, rig_id=None, user_id=user.id, subject=activity.id)


def _written(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="milliseconds")
