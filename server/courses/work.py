"""One student's work on an exercise: their rig, plots, hand-ins, marks and comments."""

import logging
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import func, select

from server.context import Caller, Context
from server.courses.catalogue import add_rig, members, require_open, rigs_in, role_in
from server.courses.definition import Definition, definition_of, options_for
from server.db import Tx
from server.db.models import (
    Assignment,
    Comment,
    Course,
    CourseRig,
    Exercise,
    HandedSession,
    HandIn,
    Plot,
    Rig,
    Session,
    User,
)
from server.errors import Conflict, Forbidden, Invalid, NotFound

log = logging.getLogger(__name__)

MAX_PLOTS = 20
MAX_COMMENTS = 200
_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"


@dataclass(frozen=True)
class MarksChanged:
    """`pending` while a written answer waits for an instructor's points."""

    user_id: int
    course_id: str
    exercise_id: str
    exercise_name: str
    score: float
    maximum: float
    pending: bool


def find_exercise(
    tx: Tx, caller: Caller, exercise_id: str, *, to_teach: bool = False
) -> tuple[Exercise, Course, bool]:
    """The exercise, its course, and whether the caller teaches that."""
    exercise = tx.get(Exercise, exercise_id)
    role = exercise and role_in(tx, caller, exercise.course_id)
    if exercise is None or role is None or not (exercise.published or role == "instructor"):
        raise NotFound(f"There is no exercise {exercise_id!r} that you can see. Check its id.")
    if to_teach and role != "instructor":
        raise Forbidden("Only the course's instructors can do this.")
    return exercise, tx.get_one(Course, exercise.course_id), role == "instructor"


def assignment_of(tx: Tx, exercise: Exercise, user_id: int) -> Assignment | None:
    mine = (Assignment.exercise_id == exercise.id, Assignment.user_id == user_id)
    return tx.scalar(select(Assignment).where(*mine))


def whose_work(tx: Tx, caller: Caller, exercise_id: str, student: str | None) -> tuple[Exercise, User, bool]:
    """The exercise, the named student or else the caller, and whether the caller teaches."""
    own = student in (None, caller.name)
    exercise, course, teaches = find_exercise(tx, caller, exercise_id, to_teach=not own)
    if own:
        return exercise, tx.get_one(User, caller.id), teaches
    for user in members(tx, course.id, "student"):
        if user.name.casefold() == str(student).casefold():
            return exercise, user, teaches
    raise NotFound(f"{course.name} has no student named {student!r}. Check the name.")


def mark_of(exercise: Exercise, assignment: Assignment | None) -> MarksChanged | None:
    """The latest hand-in counts. Marks are never stored, so they always follow the exercise as it stands."""
    if assignment is None or not assignment.hand_ins:
        return None
    definition, latest = definition_of(exercise.source), assignment.hand_ins[-1]
    points = definition.points(assignment.hidden, latest.answers, latest.points).values()
    return MarksChanged(
        user_id=assignment.user_id,
        course_id=exercise.course_id,
        exercise_id=exercise.id,
        exercise_name=exercise.name,
        score=round(sum(each or 0.0 for each in points), 6),
        maximum=round(definition.maximum, 6),
        pending=None in points,
    )


def marks_of(tx: Tx, exercise: Exercise) -> list[MarksChanged]:
    """Of the course's students who have handed in."""
    students = {user.id for user in members(tx, exercise.course_id, "student")}
    found = tx.scalars(select(Assignment).where(Assignment.exercise_id == exercise.id))
    return [mark for each in found if each.user_id in students and (mark := mark_of(exercise, each))]


def hand_ins_left(definition: Definition, assignment: Assignment | None) -> int:
    used = len(assignment.hand_ins) - assignment.extra_hand_ins if assignment else 0
    return max(0, definition.hand_ins - used)


def rig_of(tx: Tx, exercise: Exercise, user_id: int) -> Rig | None:
    own = rigs_in(tx, exercise.course_id, CourseRig.exercise_id == exercise.id, Rig.user_id == user_id)
    return own[-1] if own else None


class Work:
    """An instructor can do an exercise too, to try it. That gives no marks."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self._listeners: list[Callable[[MarksChanged], None]] = []

    def subscribe(self, listener: Callable[[MarksChanged], None]) -> None:
        """It is called once the change is stored, in the thread of the request that made it."""
        self._listeners.append(listener)

    def announce(self, marks: Iterable[MarksChanged | None]) -> None:
        for mark in filter(None, marks):
            for listener in self._listeners:
                try:
                    listener(mark)
                except Exception:
                    log.exception("A change of marks could not be passed on")

    def start(self, caller: Caller, exercise_id: str) -> None:
        """Give the caller their rig, unless they have it. Their hidden values are drawn once and for all."""
        with self._context.db.write() as tx:
            exercise, assignment, _ = self._to_change(tx, caller, exercise_id, None, begin=True)
            if rig_of(tx, exercise, caller.id) is not None:
                return
            definition = definition_of(exercise.source)
            rig = Rig(
                name=f"{definition.name} ({caller.name})",
                driver=definition.rig,
                user_id=caller.id,
                settings=definition.starting_settings.model_dump(mode="json"),
                created_at=self._context.clock(),
            )
            add_rig(tx, rig, exercise.course_id, exercise.id)
            rig.offer = {"id": rig.id, "driver": rig.driver, "options": options_for(assignment.hidden)}
            self._context.audit(tx, caller.name, "exercise.start", exercise.id, rig=rig.id)

    def hand_in(
        self,
        caller: Caller,
        exercise_id: str,
        answers: Mapping[str, Any],
        sessions: Sequence[str],
        plots: Sequence[str],
    ) -> str:
        """Gives its id. A refusal uses up none of the hand-ins that are allowed."""
        with self._context.db.write() as tx:
            exercise, assignment, teaches = self._to_change(tx, caller, exercise_id, None)
            definition = definition_of(exercise.source)
            if not hand_ins_left(definition, assignment) and not teaches:
                raise Conflict(
                    "You have used all of your hand-ins. Your instructor can allow another.",
                    limit=len(assignment.hand_ins),
                )
            answers = _checked(definition, answers)
            if not (answers or sessions or plots):
                raise Invalid("This hand-in is empty. Answer a question first.", field="answers")
            _open_to_instructors(tx, caller, exercise.course_id, sessions)
            own = set(tx.scalars(select(Plot.id).where(Plot.assignment_id == assignment.id)))
            for plot_id in set(plots) - own:
                raise Invalid(f"You have no plot {plot_id!r} in this exercise. Add it first.", field="plots")
            last = assignment.hand_ins[-1] if assignment.hand_ins else HandIn(answers={}, points={})
            hand_in = HandIn(
                number=len(assignment.hand_ins) + 1,
                answers=answers,
                # An instructor's points stay with an answer that has not changed.
                points={
                    key: n for key, n in last.points.items() if answers.get(key) == last.answers.get(key)
                },
                sessions=list(dict.fromkeys(sessions)),
                plots=list(dict.fromkeys(plots)),
                created_at=self._context.clock(),
            )
            assignment.hand_ins.append(hand_in)
            tx.flush()
            self._context.audit(tx, caller.name, "exercise.hand_in", exercise.id, number=hand_in.number)
        self.announce([] if teaches else [mark_of(exercise, assignment)])
        return hand_in.id

    def mark(
        self,
        caller: Caller,
        exercise_id: str,
        student: str,
        points: Mapping[str, float | None],
        *,
        number: int | None,
        extra_hand_ins: int | None,
    ) -> None:
        """Give points to the latest hand-in, which must be of this `number`. None takes them back."""
        with self._context.db.write() as tx:
            find_exercise(tx, caller, exercise_id, to_teach=True)
            exercise, assignment, _ = self._to_change(tx, caller, exercise_id, student)
            before = mark_of(exercise, assignment)
            if extra_hand_ins is not None:
                assignment.extra_hand_ins = extra_hand_ins
            if points:
                if not assignment.hand_ins:
                    raise Conflict(f"{student} has handed nothing in, so there is nothing to mark.")
                latest = assignment.hand_ins[-1]
                if number not in (None, latest.number):
                    raise Conflict(f"{student} has handed in again. Read the new answers, and mark those.")
                _check_points(definition_of(exercise.source), points)
                latest.points = {key: n for key, n in {**latest.points, **points}.items() if n is not None}
            self._context.audit(
                tx, caller.name, "exercise.mark", exercise.id, student=student, points=dict(points)
            )
        if (after := mark_of(exercise, assignment)) != before and assignment.user_id != caller.id:
            self.announce([after])

    def comment(self, caller: Caller, exercise_id: str, student: str | None, text: str) -> Comment:
        with self._context.db.write() as tx:
            _, assignment, _ = self._to_change(tx, caller, exercise_id, student, begin=True)
            own = select(func.count()).where(
                Comment.assignment_id == assignment.id, Comment.user_id == caller.id
            )
            if (tx.scalar(own) or 0) >= MAX_COMMENTS:
                raise Conflict(f"One person writes at most {MAX_COMMENTS} comments on a piece of work.")
            comment = Comment(
                assignment_id=assignment.id, user_id=caller.id, text=text, created_at=self._context.clock()
            )
            tx.add(comment)
            tx.flush()
            tx.refresh(comment)
            return comment

    def add_plot(self, caller: Caller, exercise_id: str, name: str, png: bytes) -> Plot:
        with self._context.db.write() as tx:
            _, assignment, _ = self._to_change(tx, caller, exercise_id, None)
            if not png.startswith(_PNG_SIGNATURE):
                raise Invalid(f"{name} is not a PNG picture. Save the plot as PNG.", field="png")
            if (tx.scalar(select(func.count()).where(Plot.assignment_id == assignment.id)) or 0) >= MAX_PLOTS:
                raise Conflict(
                    f"An exercise takes at most {MAX_PLOTS} plots. Delete one first.", limit=MAX_PLOTS
                )
            plot = Plot(assignment_id=assignment.id, name=name, png=png, created_at=self._context.clock())
            tx.add(plot)
            return plot

    def plot(self, caller: Caller, exercise_id: str, plot_id: str) -> bytes:
        with self._context.db.read() as tx:
            return _find_plot(tx, caller, exercise_id, plot_id)[0].png

    def delete_plot(self, caller: Caller, exercise_id: str, plot_id: str) -> None:
        with self._context.db.write() as tx:
            plot, assignment = _find_plot(tx, caller, exercise_id, plot_id)
            if assignment.user_id != caller.id:
                raise Forbidden("Only the student who added a plot can delete it.")
            if assignment.hand_ins and plot_id in assignment.hand_ins[-1].plots:
                raise Conflict("This plot is part of your latest hand-in, so it stays.")
            tx.delete(plot)

    def _to_change(
        self, tx: Tx, caller: Caller, exercise_id: str, student: str | None, *, begin: bool = False
    ) -> tuple[Exercise, Assignment, bool]:
        exercise, user, teaches = whose_work(tx, caller, exercise_id, student)
        require_open(tx.get_one(Course, exercise.course_id))
        if (assignment := assignment_of(tx, exercise, user.id)) is None:
            if not begin:
                raise Conflict(f"{user.name} has yet to start this exercise, which gives them their rig.")
            hidden = definition_of(exercise.source).draw(random.SystemRandom())
            assignment = Assignment(
                exercise_id=exercise.id, user_id=user.id, hidden=hidden, created_at=self._context.clock()
            )
            tx.add(assignment)
            tx.flush()
        return exercise, assignment, teaches


def _checked(definition: Definition, answers: Mapping[str, Any]) -> dict[str, Any]:
    """Without those that were left empty."""
    questions = {question.id: question for question in definition.questions}
    given = {key: each for key, each in answers.items() if each is not None and str(each).strip()}
    for key, answer in given.items():
        if key not in questions:
            raise Invalid(f"There is no question {key!r}. They are {', '.join(questions)}.", field="answers")
        if (numeric := questions[key].answer is not None) == isinstance(answer, str):
            wanted = "a plain number, without its unit" if numeric else "text"
            raise Invalid(f"The answer to {key} must be {wanted}.", field=f"answers.{key}")
    return given


def _check_points(definition: Definition, points: Mapping[str, float | None]) -> None:
    most = {question.id: question.points for question in definition.questions}
    for key, given in points.items():
        if key not in most:
            raise Invalid(f"There is no question {key!r}. They are {', '.join(most)}.", field="points")
        if given is not None and not 0 <= given <= most[key]:
            raise Invalid(
                f"{key} gives from 0 to {most[key]:g} points, not {given:g}.", field=f"points.{key}"
            )


def _open_to_instructors(tx: Tx, caller: Caller, course_id: str, session_ids: Sequence[str]) -> None:
    handed = select(HandedSession.id).where(HandedSession.course_id == course_id)
    for session_id in session_ids:
        session = tx.get(Session, session_id)
        if session is None or session.user_id != caller.id or session.deleted_at is not None:
            raise Invalid(f"You have no session {session_id!r}. Hand in only your own.", field="sessions")
        if session.state == "recording":
            raise Conflict(f"{session.name} is still recording. Stop it first.", field="sessions")
        if tx.scalar(handed.where(HandedSession.session_id == session_id)) is None:
            tx.add(HandedSession(course_id=course_id, session_id=session_id))


def _find_plot(tx: Tx, caller: Caller, exercise_id: str, plot_id: str) -> tuple[Plot, Assignment]:
    _, _, teaches = find_exercise(tx, caller, exercise_id)
    if (plot := tx.get(Plot, plot_id)) is not None:
        assignment = tx.get_one(Assignment, plot.assignment_id)
        if assignment.exercise_id == exercise_id and (teaches or assignment.user_id == caller.id):
            return plot, assignment
    raise NotFound(f"There is no plot {plot_id!r} that you can see. It may have been deleted.")
