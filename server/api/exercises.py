"""Exercises, and each student's work on them. Only an instructor's `Solution` has hidden values."""

from datetime import datetime
from functools import cache
from typing import Annotated, Any, Literal, Self

from fastapi import APIRouter, Query, Response
from pydantic import AfterValidator, Base64Bytes, Field, StrictFloat, model_validator
from sqlalchemy import select

from implantlab.protocol.models import Column
from server.api.common import Body, Instant, Limit, Name, Offset, Page, Reply, Text, TheLab, Who
from server.context import Caller, visible
from server.courses.definition import definition_of, examples, read_exercise
from server.courses.work import (
    MAX_PLOTS,
    assignment_of,
    find_exercise,
    hand_ins_left,
    mark_of,
    rig_of,
    whose_work,
)
from server.db import Tx, models
from server.errors import Invalid
from server.scheduling.bookings import instant
from sim_backend.traits import MODELS_OF, Traits

router = APIRouter(prefix="/exercises", tags=["courses"])

Student = Annotated[
    str | None, Query(description="For instructors: a student's name. By default, the caller.")
]


class ExerciseText(Body):
    exercise: dict[str, Any] | str = Field(description="An exercise, or its text in YAML or JSON.")


class ExerciseChange(Body):
    exercise: dict[str, Any] | str | None = Field(None, description="Or its text in YAML or JSON.")
    published: bool | None = Field(None, description="Whether students see it. A new one is, by default.")
    due_at: datetime | None = Field(None, description="Later hand-ins are taken, and shown as late.")

    def due(self) -> float | None:
        return instant(self.due_at, "UTC", "due_at") if self.due_at else None


class NewExercise(ExerciseChange):
    course: Name
    example: Name | None = Field(None, description="The id of a shipped exercise, in place of `exercise`.")

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.exercise is None) == (self.example is None):
            raise ValueError("it should have either exercise or example, and not both")
        return self


class NewHandIn(Body):
    answers: dict[Column, StrictFloat | Text | None] = Field({}, max_length=100, description="By question.")
    sessions: list[Name] = Field([], max_length=50, description="Your own. Instructors can then read them.")
    plots: list[Name] = Field([], max_length=MAX_PLOTS)


class Marking(Body):
    student: Name
    points: dict[Column, StrictFloat | None] = Field(
        {}, max_length=100, description="By question, for the latest hand-in. Null takes yours back."
    )
    number: int | None = Field(None, description="Refuse the points unless this hand-in is the latest.")
    extra_hand_ins: int | None = Field(None, ge=0, le=100, description="Beyond the exercise's own limit.")


def _says_something(text: str) -> str:
    if not text.strip():
        raise ValueError("it should hold some words")
    return text.strip()


class NewComment(Body):
    text: Annotated[Text, AfterValidator(_says_something)]
    student: Name | None = Field(None, description="For instructors: whose work it is on.")


class NewPlot(Body):
    name: Name
    png: Base64Bytes = Field(description="The picture, in base 64.")


class ExampleExercise(Reply):
    id: str
    name: str
    rig: str
    source: str


class Trait(Reply):
    name: str
    description: str
    unit: str
    low: float
    high: float
    models: list[str]


class ExerciseLibrary(Reply):
    examples: list[ExampleExercise]
    traits: list[Trait] = Field(description="What an exercise can hide.")


class Question(Reply):
    id: str
    text: str
    kind: Literal["number", "text"]
    unit: str
    points: float
    tolerance: float | None
    tolerance_percent: float | None


class ExerciseContent(Reply):
    name: str
    text: str
    model: str
    protocol: str | None = Field(description="One to start from.")
    questions: list[Question]
    maximum: float


class Mark(Reply):
    hand_ins: int
    score: float | None = Field(description="Of the latest hand-in.")
    pending: bool = Field(description="A written answer waits for an instructor's points.")
    late: bool
    last_comment_by: Literal["student", "instructor"] | None


class Exercise(ExerciseContent):
    id: str
    course: str
    published: bool
    due_at: Instant | None
    mark: Mark | None = Field(description="The caller's, once they have begun.")
    source: str | None = Field(description="For instructors: the text that it was set with.")


class HandedSession(Reply):
    id: str
    name: str | None = Field(description="Null once it has been deleted.")


class HandIn(Reply):
    id: str
    number: int
    answers: dict[str, float | str]
    points: dict[str, float | None] = Field(description="By question. Null waits for an instructor.")
    marked: list[str] = Field(description="The questions whose points an instructor gave.")
    score: float
    late: bool
    sessions: list[HandedSession]
    plots: list[str]
    created_at: Instant


class Plot(Reply):
    id: str
    name: str


class Comment(Reply):
    id: str
    author: str = Field(validation_alias="owner")
    text: str
    created_at: Instant


class Solution(Reply):
    hidden: dict[str, float]
    answers: dict[str, float]


class Work(Reply):
    student: str
    rig: str | None = Field(description="Null until they start, and once the course's storage is freed.")
    hand_ins_left: int
    extra_hand_ins: int = 0
    hand_ins: list[HandIn] = Field(default_factory=list)
    plots: list[Plot] = Field(default_factory=list)
    comments: list[Comment] = Field(default_factory=list)
    solution: Solution | None = Field(None, description="For instructors only.")


def _late(exercise: models.Exercise, hand_in: models.HandIn) -> bool:
    return exercise.due_at is not None and hand_in.created_at > exercise.due_at


def mark_view(exercise: models.Exercise, assignment: models.Assignment, last_writer: int | None) -> Mark:
    """`last_writer` is the id of whoever commented last."""
    mark = mark_of(exercise, assignment)
    writer: Literal["student", "instructor"] = (
        "student" if last_writer == assignment.user_id else "instructor"
    )
    return Mark(
        hand_ins=len(assignment.hand_ins),
        score=mark.score if mark else None,
        pending=mark is not None and mark.pending,
        late=mark is not None and _late(exercise, assignment.hand_ins[-1]),
        last_comment_by=None if last_writer is None else writer,
    )


def _content(source: str) -> dict[str, Any]:
    definition = definition_of(source)
    questions = [
        each.model_dump(exclude={"answer"}) | {"kind": "text" if each.answer is None else "number"}
        for each in definition.questions
    ]
    told = definition.model_dump(include={"name", "text", "protocol"})
    return told | {"model": definition.rig, "questions": questions, "maximum": definition.maximum}


def _comments(tx: Tx, assignment: models.Assignment) -> list[models.Comment]:
    query = select(models.Comment).where(models.Comment.assignment_id == assignment.id)
    return list(tx.scalars(query.order_by(models.Comment.created_at)))


def _view(tx: Tx, caller: Caller, exercise_id: str) -> Exercise:
    row, _, teaches = find_exercise(tx, caller, exercise_id)
    own = assignment_of(tx, row, caller.id)
    comments = _comments(tx, own) if own else []
    return Exercise.model_validate(
        _content(row.source)
        | {"id": row.id, "course": row.course_id, "published": row.published, "due_at": row.due_at}
        | {"mark": own and mark_view(row, own, comments[-1].user_id if comments else None)}
        | {"source": row.source if teaches else None}
    )


def _hand_in_view(
    tx: Tx, caller: Caller, exercise: models.Exercise, hidden: Any, row: models.HandIn
) -> HandIn:
    points = definition_of(exercise.source).points(hidden, row.answers, row.points)
    present = select(models.Session).where(
        models.Session.id.in_(row.sessions),
        models.Session.deleted_at.is_(None),
        visible(models.Session, caller),
    )
    names = {session.id: session.name for session in tx.scalars(present)}
    return HandIn.model_validate(
        {name: getattr(row, name) for name in ("id", "number", "answers", "plots", "created_at")}
        | {"points": points, "marked": list(row.points), "late": _late(exercise, row)}
        | {"score": round(sum(each or 0 for each in points.values()), 6)}
        | {"sessions": [{"id": each, "name": names.get(each)} for each in row.sessions]}
    )


@cache
def _library() -> ExerciseLibrary:
    shipped = [
        ExampleExercise(id=key, source=source, **definition_of(source).model_dump(include={"name", "rig"}))
        for key, source in examples().items()
    ]
    traits = [
        Trait(
            name=name,
            description=f"{field['title']}. {field['description']}",
            unit=field.get("unit", ""),
            low=field["anyOf"][0]["minimum"],
            high=field["anyOf"][0]["maximum"],
            models=list(MODELS_OF[name]),
        )
        for name, field in Traits.model_json_schema()["properties"].items()
    ]
    return ExerciseLibrary(examples=shipped, traits=traits)


@router.get("/library")
def get_exercise_library() -> ExerciseLibrary:
    """The shipped exercises, and the traits that one's own can hide."""
    return _library()


@router.post("/check")
def check_exercise(body: ExerciseText) -> ExerciseContent:
    """Checks as `POST /exercises` does, and gives what students would see. A refusal has its `line`."""
    return ExerciseContent.model_validate(_content(read_exercise(body.exercise)[1]))


@router.post("", status_code=201)
def create_exercise(body: NewExercise, lab: TheLab, caller: Who) -> Exercise:
    if body.example is not None and body.example not in examples():
        raise Invalid(
            f"There is no example {body.example!r}. They are {', '.join(examples())}.", field="example"
        )
    source = body.exercise if body.example is None else examples()[body.example]
    row = lab.exercises.create(
        caller, body.course, source, published=body.published is not False, due_at=body.due()
    )
    return get_exercise(row.id, lab, caller)


@router.get("")
def list_exercises(
    lab: TheLab, caller: Who, course: str | None = None, offset: Offset = 0, limit: Limit = 100
) -> Page[Exercise]:
    """In the order in which they were set."""
    rows, total = lab.exercises.search(caller, course, offset=offset, limit=limit)
    with lab.context.db.read() as tx:
        return Page(
            items=[_view(tx, caller, row.id) for row in rows], total=total, offset=offset, limit=limit
        )


@router.get("/{id}")
def get_exercise(id: str, lab: TheLab, caller: Who) -> Exercise:
    with lab.context.db.read() as tx:
        return _view(tx, caller, id)


@router.patch("/{id}")
def change_exercise(id: str, body: ExerciseChange, lab: TheLab, caller: Who) -> Exercise:
    """What has been handed in is marked afresh. A `due_at` of null removes the date."""
    due = {"due_at": body.due()} if "due_at" in body.model_fields_set else {}
    lab.exercises.change(caller, id, body.given() | due)
    return get_exercise(id, lab, caller)


@router.delete("/{id}", status_code=204)
def delete_exercise(id: str, lab: TheLab, caller: Who) -> None:
    """Only while no student has handed it in."""
    lab.exercises.delete(caller, id)


@router.post("/{id}/start")
def start_exercise(id: str, lab: TheLab, caller: Who) -> Work:
    """Gives the caller their own rig for it. Asking again gives the same rig."""
    lab.work.start(caller, id)
    return get_work(id, lab, caller)


@router.get("/{id}/work")
def get_work(id: str, lab: TheLab, caller: Who, student: Student = None) -> Work:
    with lab.context.db.read() as tx:
        exercise, user, teaches = whose_work(tx, caller, id, student)
        own, rig = assignment_of(tx, exercise, user.id), rig_of(tx, exercise, user.id)
        definition = definition_of(exercise.source)
        work = Work(
            student=user.name, rig=rig.id if rig else None, hand_ins_left=hand_ins_left(definition, own)
        )
        if own is not None:
            plots = select(models.Plot).where(models.Plot.assignment_id == own.id)
            work.plots = [
                Plot.model_validate(row) for row in tx.scalars(plots.order_by(models.Plot.created_at))
            ]
            work.hand_ins = [_hand_in_view(tx, caller, exercise, own.hidden, row) for row in own.hand_ins]
            work.comments = [Comment.model_validate(row) for row in _comments(tx, own)]
            work.extra_hand_ins = own.extra_hand_ins
            if teaches:
                work.solution = Solution(hidden=own.hidden, answers=definition.right_answers(own.hidden))
        return work


@router.patch("/{id}/work")
def mark_work(id: str, body: Marking, lab: TheLab, caller: Who) -> Work:
    """For instructors: give points, also in place of the lab's, or allow more hand-ins."""
    lab.work.mark(
        caller, id, body.student, body.points, number=body.number, extra_hand_ins=body.extra_hand_ins
    )
    return get_work(id, lab, caller, body.student)


@router.post("/{id}/hand-ins", status_code=201)
def hand_in(id: str, body: NewHandIn, lab: TheLab, caller: Who) -> HandIn:
    """Each number gets all of its points or none. The reply never says how far off it was."""
    hand_in_id = lab.work.hand_in(caller, id, body.answers, body.sessions, body.plots)
    return next(each for each in get_work(id, lab, caller).hand_ins if each.id == hand_in_id)


@router.post("/{id}/comments", status_code=201)
def add_comment(id: str, body: NewComment, lab: TheLab, caller: Who) -> Comment:
    """The student and the course's instructors can read it."""
    return Comment.model_validate(lab.work.comment(caller, id, body.student, body.text))


@router.post("/{id}/plots", status_code=201)
def add_plot(id: str, body: NewPlot, lab: TheLab, caller: Who) -> Plot:
    """A picture that a hand-in can then name."""
    return Plot.model_validate(lab.work.add_plot(caller, id, body.name, body.png))


@router.get("/{id}/plots/{plot}", response_class=Response, responses={200: {"content": {"image/png": {}}}})
def get_plot(id: str, plot: str, lab: TheLab, caller: Who) -> Response:
    return Response(lab.work.plot(caller, id, plot), media_type="image/png")


@router.delete("/{id}/plots/{plot}", status_code=204)
def delete_plot(id: str, plot: str, lab: TheLab, caller: Who) -> None:
    lab.work.delete_plot(caller, id, plot)
