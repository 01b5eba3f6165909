"""A course's exercises: setting, changing and finding them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from sqlalchemy import delete, or_, select, true

from implantlab.settings import SettingError
from server.context import Caller, Context, courses_of, page
from server.courses.catalogue import find_course, require_open, rigs_in
from server.courses.clearing import Clearing
from server.courses.definition import Definition, definition_of, read_exercise
from server.courses.work import Work, find_exercise, marks_of
from server.db import Tx
from server.db.models import Assignment, CourseRig, Enrolment, Exercise
from server.errors import Conflict, Invalid

MAX_EXERCISES = 100


class Exercises:
    def __init__(self, context: Context, work: Work, clearing: Clearing) -> None:
        self._context = context
        self._work = work
        self._clearing = clearing

    def create(
        self, caller: Caller, course_id: str, source: Any, *, published: bool, due_at: float | None
    ) -> Exercise:
        with self._context.db.read() as tx:
            find_course(tx, caller, course_id, to_teach=True)
        definition, text = read_exercise(source)
        with self._context.db.write() as tx:
            require_open(find_course(tx, caller, course_id, to_teach=True))
            if (
                len(tx.scalars(select(Exercise.id).where(Exercise.course_id == course_id)).all())
                >= MAX_EXERCISES
            ):
                raise Conflict(f"A course has at most {MAX_EXERCISES} exercises. Delete one first.")
            exercise = Exercise(
                course_id=course_id,
                name=definition.name,
                source=text,
                published=published,
                due_at=due_at,
                created_at=self._context.clock(),
            )
            tx.add(exercise)
            tx.flush()
            self._context.audit(tx, caller.name, "exercise.create", exercise.id, course=course_id)
            return exercise

    def search(
        self, caller: Caller, course_id: str | None, *, offset: int, limit: int
    ) -> tuple[Sequence[Exercise], int]:
        """In the order in which they were set. Students find only those that are published."""
        enrolled = Exercise.course_id.in_(courses_of(caller))
        seen = or_(
            Exercise.course_id.in_(courses_of(caller, taught=True)),
            enrolled & Exercise.published,
            ~enrolled if caller.admin else ~true(),
        )
        query = select(Exercise).where(seen).order_by(Exercise.created_at, Exercise.id)
        with self._context.db.read() as tx:
            if course_id is not None:
                query = query.where(Exercise.course_id == find_course(tx, caller, course_id).id)
            return page(tx, query, offset=offset, limit=limit)

    def change(self, caller: Caller, exercise_id: str, changes: Mapping[str, Any]) -> None:
        """Set `exercise`, `published` or `due_at`. What has been handed in is marked afresh."""
        with self._context.db.read() as tx:
            exercise, _, _ = find_exercise(tx, caller, exercise_id, to_teach=True)
            drawn = tx.scalars(select(Assignment.hidden).where(Assignment.exercise_id == exercise_id)).all()
        rewritten = read_exercise(changes["exercise"]) if "exercise" in changes else None
        # A class's link ranges take seconds. They are cached, and worked out before other writers must wait.
        for definition in (definition_of(exercise.source), *(rewritten or ())[:1]):
            for hidden in drawn:
                with suppress(SettingError):
                    definition.right_answers(hidden)
        with self._context.db.write() as tx:
            exercise, course, _ = find_exercise(tx, caller, exercise_id, to_teach=True)
            require_open(course)
            before, stale_rigs = marks_of(tx, exercise), []
            if rewritten is not None:
                stale_rigs = self._rewrite(tx, exercise, *rewritten)
            exercise.published = changes.get("published", exercise.published)
            exercise.due_at = changes.get("due_at", exercise.due_at)
            changed = [mark for mark in marks_of(tx, exercise) if mark not in before]
            self._context.audit(tx, caller.name, "exercise.change", exercise.id, fields=list(changes))
        self._work.announce(changed)
        self._clearing.remove_rigs(caller, stale_rigs)

    def delete(self, caller: Caller, exercise_id: str) -> None:
        """Its rigs go too, and their sessions stay."""
        with self._context.db.write() as tx:
            exercise, course, _ = find_exercise(tx, caller, exercise_id, to_teach=True)
            require_open(course)
            if any(each.hand_ins for each in _of_students(tx, exercise)):
                raise Conflict("Students have handed this in. Set published to false to withdraw it instead.")
            rigs = _rig_ids(tx, exercise)
            tx.delete(exercise)
            self._context.audit(tx, caller.name, "exercise.delete", exercise_id, name=exercise.name)
        self._clearing.remove_rigs(caller, rigs)

    def _rewrite(self, tx: Tx, exercise: Exercise, new: Definition, text: str) -> list[str]:
        """Gives the ids of the rigs that no longer suit it: those on which instructors tried it out."""
        old, stale_rigs = definition_of(exercise.source), []
        if (new.rig, new.hidden) != (old.rig, old.hidden):
            if _of_students(tx, exercise):
                raise Conflict(
                    "Students have begun with their hidden values, so rig and hidden must stay as they are. "
                    "Set a new exercise instead."
                )
            tx.execute(delete(Assignment).where(Assignment.exercise_id == exercise.id))
            stale_rigs = _rig_ids(tx, exercise)
        elif (
            new.link_ranges and new.starting_settings != old.starting_settings and _of_students(tx, exercise)
        ):
            raise Conflict(
                "Students' rigs have the old settings, and link_range_mm would mark them by the new. Keep "
                "settings as they are, or set a new exercise."
            )
        _keep_answers(tx, exercise, old, new)
        try:
            for hidden in tx.scalars(select(Assignment.hidden).where(Assignment.exercise_id == exercise.id)):
                new.right_answers(hidden)
        except SettingError as error:
            raise Invalid(f"For the values of one student: {error}", field=error.field) from None
        exercise.name, exercise.source = new.name, text
        return stale_rigs


def _of_students(tx: Tx, exercise: Exercise) -> Sequence[Assignment]:
    """Those who were removed are among them, as they may be taken back."""
    students = select(Enrolment.user_id).where(
        Enrolment.course_id == exercise.course_id, Enrolment.role == "student"
    )
    query = select(Assignment).where(Assignment.exercise_id == exercise.id, Assignment.user_id.in_(students))
    return tx.scalars(query).all()


def _keep_answers(tx: Tx, exercise: Exercise, old: Definition, new: Definition) -> None:
    """Answers are filed under their question's id, so a new id would turn their marks into zeros."""
    before, after = ({question.id for question in each.questions} for each in (old, new))
    answered = {
        key for each in _of_students(tx, exercise) for last in each.hand_ins[-1:] for key in last.answers
    }
    if (lost := sorted((before - after) & answered)) and after - before:
        raise Conflict(
            f"Students have answered {lost[0]}, and would lose its points under another id. Keep the id. "
            "To replace the question, remove it and save, and then add the new one."
        )


def _rig_ids(tx: Tx, exercise: Exercise) -> list[str]:
    return [rig.id for rig in rigs_in(tx, exercise.course_id, CourseRig.exercise_id == exercise.id)]
