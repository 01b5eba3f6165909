"""Courses: their links and members, the class at a glance, and its marks."""

from collections import defaultdict
from datetime import datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Request, Response
from pydantic import Field
from sqlalchemy import select

from server.api.common import Body, Instant, Limit, Name, Offset, Page, Reply, TheLab, Who, base_url
from server.api.exercises import Mark, mark_view
from server.api.tables import A_TABLE, csv_file
from server.context import Caller
from server.courses.catalogue import LINK_DAYS, CourseRole, find_course, members, rigs_in, role_in
from server.courses.clearing import used_bytes
from server.courses.definition import definition_of
from server.db import Tx, models
from server.drivers import MODELS
from server.lab import Lab
from server.scheduling.bookings import instant

router = APIRouter(prefix="/courses", tags=["courses"])

Seats = Annotated[int, Field(ge=1, le=5000, strict=True, description="For students. Instructors take none.")]


class NewLink(Body):
    link_ends_at: datetime | None = Field(
        None, description=f"By default in {LINK_DAYS} days. UTC, unless it has an offset."
    )

    def ends_at(self) -> float | None:
        return instant(self.link_ends_at, "UTC", "link_ends_at") if self.link_ends_at else None


class NewCourse(NewLink):
    name: Name
    seats: Seats
    models: list[Literal[MODELS]] | None = Field(  # type: ignore[valid-type]
        None, max_length=20, description="Each student gets a rig of each. By default the four implants."
    )


class CourseChange(NewLink):
    name: Name | None = None
    seats: Seats | None = None
    archived: bool | None = Field(None, description="An archived course has no link, and can only be read.")


class CourseCode(Body):
    code: str = Field(max_length=200, description="The last part of the course's link.")


class Membership(Body):
    role: CourseRole


class Course(Reply):
    id: str
    name: str
    role: CourseRole = Field(description="The caller's.")
    instructors: list[str]
    seats: int
    students: int
    models: list[str]
    join_url: str | None = Field(
        description="For instructors, unless it is revoked or their token read-only."
    )
    link_ends_at: Instant
    archived_at: Instant | None
    used_bytes: int | None = Field(description="For instructors: what freeing its storage would delete.")
    created_at: Instant


class CoursePage(Page[Course]):
    may_create: bool


class StudentsRig(Reply):
    id: str
    name: str
    model: str
    exercise: str | None
    state: str


class Student(Reply):
    name: str
    rigs: list[StudentsRig]
    marks: dict[str, Mark] = Field(description="By the id of each exercise that they have begun.")
    score: float


class ClassView(Reply):
    students: list[Student]
    maximum: float = Field(description="Over the published exercises, as `score` is.")


def _view(tx: Tx, course: models.Course, caller: Caller, request: Request) -> Course:
    teaches = (role := role_in(tx, caller, course.id)) == "instructor"
    # The link makes accounts, which is more than a read-only token may do.
    has_link = teaches and course.code is not None and not caller.read_only and caller.role != "viewer"
    stored = ("id", "name", "seats", "models", "link_ends_at", "archived_at", "created_at")
    return Course.model_validate(
        {name: getattr(course, name) for name in stored}
        | {
            "role": role,
            "instructors": [user.name for user in members(tx, course.id, "instructor")],
            "students": len(members(tx, course.id, "student")),
            "join_url": f"{base_url(request)}/#/enrol/{course.code}" if has_link else None,
            "used_bytes": used_bytes(tx, course.id) if teaches else None,
        }
    )


def _marks(tx: Tx, course_id: str) -> tuple[list[models.Exercise], dict[int, dict[str, Mark]]]:
    """The course's exercises, and each person's marks by exercise."""
    query = select(models.Exercise).where(models.Exercise.course_id == course_id)
    exercises = {row.id: row for row in tx.scalars(query.order_by(models.Exercise.created_at))}
    begun = select(models.Assignment).where(models.Assignment.exercise_id.in_(exercises))
    said = select(models.Comment.assignment_id, models.Comment.user_id).join(models.Assignment)
    said = said.where(models.Assignment.exercise_id.in_(exercises)).order_by(models.Comment.created_at)
    last_writer = {row.assignment_id: row.user_id for row in tx.execute(said)}
    marks: dict[int, dict[str, Mark]] = defaultdict(dict)
    for each in tx.scalars(begun):
        marks[each.user_id][each.exercise_id] = mark_view(
            exercises[each.exercise_id], each, last_writer.get(each.id)
        )
    return list(exercises.values()), marks


def _total(exercises: list[models.Exercise], marks: dict[str, Mark]) -> float:
    return round(
        sum(marks[each.id].score or 0 for each in exercises if each.published and each.id in marks), 6
    )


def _maximum(exercises: list[models.Exercise]) -> float:
    return round(sum(definition_of(each.source).maximum for each in exercises if each.published), 6)


def _rig_view(lab: Lab, rig: models.Rig) -> StudentsRig:
    state = lab.controllers[rig.id].state
    shown = "recording" if state.wanted.session and state.shown.state == "acquiring" else state.shown.state
    return StudentsRig(id=rig.id, name=rig.name, model=rig.driver, exercise=rig.exercise_id, state=shown)


@router.post("", status_code=201)
def create_course(body: NewCourse, lab: TheLab, caller: Who, request: Request) -> Course:
    """The caller becomes its instructor. The last part of `join_url` is a `code` for `POST /auth/join`."""
    course = lab.courses.create(caller, body.name, body.seats, body.models, body.ends_at())
    return get_course(course.id, lab, caller, request)


@router.get("")
def list_courses(
    lab: TheLab, caller: Who, request: Request, offset: Offset = 0, limit: Limit = 50
) -> CoursePage:
    """Those that the caller takes or teaches, the open ones first. An admin gets all."""
    rows, total = lab.courses.search(caller, offset=offset, limit=limit)
    with lab.context.db.read() as tx:
        items = [_view(tx, row, caller, request) for row in rows]
    may_create = lab.courses.may_create(caller)
    return CoursePage(items=items, total=total, offset=offset, limit=limit, may_create=may_create)


@router.post("/join")
def join_course(body: CourseCode, lab: TheLab, caller: Who, request: Request) -> Course:
    """Take a seat with the account that you have."""
    return get_course(lab.courses.join_as(caller, body.code).id, lab, caller, request)


@router.get("/{id}")
def get_course(id: str, lab: TheLab, caller: Who, request: Request) -> Course:
    with lab.context.db.read() as tx:
        return _view(tx, find_course(tx, caller, id), caller, request)


@router.patch("/{id}")
def change_course(id: str, body: CourseChange, lab: TheLab, caller: Who, request: Request) -> Course:
    ending = {"link_ends_at": body.ends_at()} if body.link_ends_at else {}
    lab.courses.change(caller, id, body.given() | ending)
    return get_course(id, lab, caller, request)


@router.post("/{id}/link")
def replace_course_link(
    id: str, lab: TheLab, caller: Who, request: Request, body: NewLink | None = None
) -> Course:
    """Makes a new link. The old one stops working."""
    lab.courses.new_link(caller, id, body.ends_at() if body else None)
    return get_course(id, lab, caller, request)


@router.delete("/{id}/link", status_code=204)
def revoke_course_link(id: str, lab: TheLab, caller: Who) -> None:
    """Those who have joined stay."""
    lab.courses.revoke_link(caller, id)


@router.put("/{id}/members/{name}", status_code=204)
def set_course_member(id: str, name: str, body: Membership, lab: TheLab, caller: Who) -> None:
    """Add an instructor, change a member's role, or take back someone who was removed."""
    lab.courses.set_role(caller, id, name, body.role)


@router.delete("/{id}/members/{name}", status_code=204)
def remove_course_member(id: str, name: str, lab: TheLab, caller: Who) -> None:
    """Frees their seat and deletes their rigs in the course. Their account, sessions and answers stay."""
    lab.clearing.remove_rigs(caller, lab.courses.remove(caller, id, name))


@router.get("/{id}/class")
def get_class(id: str, lab: TheLab, caller: Who) -> ClassView:
    """For instructors: each student's rigs and marks."""
    with lab.context.db.read() as tx:
        find_course(tx, caller, id, to_teach=True)
        (exercises, marks), users = _marks(tx, id), members(tx, id, "student")
        rigs: dict[int | None, list[StudentsRig]] = defaultdict(list)
        for rig in rigs_in(tx, id):
            rigs[rig.user_id].append(_rig_view(lab, rig))
    students = [
        Student(
            name=each.name, rigs=rigs[each.id], marks=marks[each.id], score=_total(exercises, marks[each.id])
        )
        for each in users
    ]
    return ClassView(students=students, maximum=_maximum(exercises))


@router.get("/{id}/marks.csv", response_class=Response, responses=A_TABLE)
def download_marks(id: str, lab: TheLab, caller: Who) -> Response:
    """A row for each student, and a column for each published exercise: empty if nothing was handed in."""
    with lab.context.db.read() as tx:
        find_course(tx, caller, id, to_teach=True)
        (exercises, marks), users = _marks(tx, id), members(tx, id, "student")
    exercises = [each for each in exercises if each.published]
    rows: list[list[Any]] = []
    for user in users:
        own = [(each.name, marks[user.id].get(each.id)) for each in exercises]
        unmarked = "; ".join(name for name, mark in own if mark and mark.pending)
        late = "; ".join(name for name, mark in own if mark and mark.late)
        scores = [mark and mark.score for _, mark in own]
        rows.append([user.name, *scores, _total(exercises, marks[user.id]), unmarked, late])
    headings = [f"{each.name} (of {definition_of(each.source).maximum:g})" for each in exercises]
    headings = ["Student", *headings, f"Total (of {_maximum(exercises):g})", "Not fully marked", "Late"]
    return csv_file(f"marks-{id}", headings, [rows])


@router.delete("/{id}/storage", status_code=204)
def free_course_storage(id: str, lab: TheLab, caller: Who) -> None:
    """Deletes an archived course's rigs, their sessions and runs, and its plots, for good. Marks stay."""
    lab.clearing.free(caller, id)
