"""Courses: who is in each, the link that lets students in, and the rigs that they get."""

import secrets
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from sqlalchemy import func, select, true

from implantlab.implants.registry import BUILT_IN
from server.accounts.passwords import hash_password
from server.accounts.users import Accounts
from server.context import Caller, Context, courses_of, is_guest, page
from server.db import Tx
from server.db.models import Course, CourseRig, Enrolment, Rig, User
from server.errors import Conflict, Forbidden, Invalid, NotFound

CourseRole = Literal["student", "instructor"]

CODE_PREFIX = "course-"
LINK_DAYS = 30
MAX_OPEN_COURSES = 50


def role_in(tx: Tx, caller: Caller, course_id: str) -> str | None:
    """An admin is an instructor of every course in which they are not a student."""
    enrolment = enrolment_of(tx, course_id, caller.id)
    if enrolment is not None and enrolment.removed_at is None:
        return enrolment.role
    return "instructor" if caller.admin else None


def enrolment_of(tx: Tx, course_id: str, user_id: int) -> Enrolment | None:
    return tx.scalar(select(Enrolment).where(Enrolment.course_id == course_id, Enrolment.user_id == user_id))


def find_course(tx: Tx, caller: Caller, course_id: str, *, to_teach: bool = False) -> Course:
    course, role = tx.get(Course, course_id), role_in(tx, caller, course_id)
    if course is None or role is None:
        raise NotFound(f"You are in no course {course_id!r}. Check its id, or ask for its link.")
    if to_teach and role != "instructor":
        raise Forbidden("Only the course's instructors can do this.")
    return course


def members(tx: Tx, course_id: str, role: CourseRole) -> list[User]:
    """In the order of their names."""
    query = select(User).join(Enrolment).order_by(User.folded_name)
    present = (Enrolment.course_id == course_id, Enrolment.role == role, Enrolment.removed_at.is_(None))
    return list(tx.scalars(query.where(*present)))


def require_open(course: Course) -> None:
    if course.archived_at is not None:
        raise Conflict(f"{course.name} is archived, and can only be read. An instructor can reopen it.")


def add_rig(tx: Tx, rig: Rig, course_id: str, exercise_id: str | None = None) -> None:
    """Give a new private rig its id, and make it the course's."""
    rig.id = f"{rig.driver}-{secrets.token_hex(6)}"
    place = {"course_id": course_id, "exercise_id": exercise_id}
    tx.add_all([rig, CourseRig(id=rig.id, user_id=rig.user_id, created_at=rig.created_at, **place)])


def rigs_in(tx: Tx, course_id: str, *conditions: Any) -> Sequence[Rig]:
    """`conditions` are on `Rig` and `CourseRig`."""
    query = select(Rig).join(CourseRig, CourseRig.id == Rig.id).order_by(Rig.created_at, Rig.driver)
    return tx.scalars(query.where(CourseRig.course_id == course_id, *conditions)).all()


class Courses:
    """Writes take turns, so of two people who reach for the last seat, one gets it."""

    def __init__(self, context: Context, accounts: Accounts) -> None:
        self._context = context
        self._accounts = accounts

    def create(
        self,
        caller: Caller,
        name: str,
        seats: int,
        models: Sequence[str] | None = None,
        link_ends_at: float | None = None,
    ) -> Course:
        """The caller becomes its instructor."""
        with self._context.db.write() as tx:
            return self.create_in(tx, caller, name, seats, models, link_ends_at)

    def create_in(
        self,
        tx: Tx,
        caller: Caller,
        name: str,
        seats: int,
        models: Sequence[str] | None = None,
        link_ends_at: float | None = None,
    ) -> Course:
        if refusal := self._why_not_create(tx, caller):
            raise Forbidden(refusal)
        self._check_seats(caller, seats)
        made = select(func.count()).where(Course.user_id == caller.id, Course.archived_at.is_(None))
        if (tx.scalar(made) or 0) >= MAX_OPEN_COURSES and not caller.admin:
            raise Conflict(f"You have {MAX_OPEN_COURSES} courses open. Archive one first.")
        course = Course(
            user_id=caller.id,
            name=name,
            seats=seats,
            models=list(dict.fromkeys(BUILT_IN if models is None else models)),
            archived_at=None,
            created_at=self._context.clock(),
        )
        self._give_link(course, link_ends_at)
        tx.add(course)
        tx.flush()
        self._context.audit(tx, caller.name, "course.create", course.id, name=name, seats=seats)
        self.enrol_in(tx, course.id, caller.id, "instructor", by=caller.name)
        return course

    def may_create(self, caller: Caller) -> bool:
        with self._context.db.read() as tx:
            return caller.role != "viewer" and self._why_not_create(tx, caller) is None

    def get(self, caller: Caller, course_id: str, *, to_teach: bool = False) -> Course:
        with self._context.db.read() as tx:
            return find_course(tx, caller, course_id, to_teach=to_teach)

    def search(self, caller: Caller, *, offset: int, limit: int) -> tuple[Sequence[Course], int]:
        """Open ones first, and then the newest."""
        query = select(Course).where(true() if caller.admin else Course.id.in_(courses_of(caller)))
        query = query.order_by(Course.archived_at.is_not(None), Course.created_at.desc(), Course.id)
        with self._context.db.read() as tx:
            return page(tx, query, offset=offset, limit=limit)

    def change(self, caller: Caller, course_id: str, changes: Mapping[str, Any]) -> None:
        """Set `name`, `seats`, `link_ends_at` or `archived`. Archiving revokes the link."""
        with self._context.db.write() as tx:
            course = find_course(tx, caller, course_id, to_teach=True)
            students = members(tx, course_id, "student")
            if (seats := changes.get("seats", course.seats)) > course.seats:
                self._check_seats(caller, seats)
            if seats < len(students):
                raise Conflict(
                    f"{len(students)} students have joined, which is more than {seats}. Remove some, or "
                    "revoke the link to keep others out.",
                    field="seats",
                )
            course.name, course.seats = changes.get("name", course.name), seats
            course.link_ends_at = changes.get("link_ends_at", course.link_ends_at)
            if changes.get("archived") and course.archived_at is None:
                course.archived_at, course.code = self._context.clock(), None
            elif changes.get("archived") is False and course.archived_at is not None:
                course.archived_at = None
                for student in students:
                    self._give_rigs(tx, course, student)
            self._context.audit(tx, caller.name, "course.change", course.id, **changes)

    def new_link(self, caller: Caller, course_id: str, ends_at: float | None) -> None:
        """The old link stops working."""
        with self._context.db.write() as tx:
            require_open(course := find_course(tx, caller, course_id, to_teach=True))
            self._give_link(course, ends_at)
            self._context.audit(tx, caller.name, "course.link", course.id)

    def revoke_link(self, caller: Caller, course_id: str) -> None:
        with self._context.db.write() as tx:
            find_course(tx, caller, course_id, to_teach=True).code = None
            self._context.audit(tx, caller.name, "course.revoke", course_id)

    def join(self, code: str, name: str | None, password: str) -> tuple[User, str]:
        """Make an account with a course's link, and sign in. A refusal leaves no account behind."""
        with self._context.db.read() as tx:
            _require_seat(tx, self._behind(tx, code))
        password_hash = hash_password(password)
        with self._context.db.write() as tx:
            course = self._behind(tx, code)
            user, secret = self._accounts.register(tx, name or "", password_hash)
            self.enrol_in(tx, course.id, user.id, "student", guest=True, by=user.name)
            return user, secret

    def join_as(self, caller: Caller, code: str) -> Course:
        """Use a course's link with an account that exists."""
        with self._context.db.write() as tx:
            course = self._behind(tx, code)
            self.enrol_in(tx, course.id, caller.id, "student", by=caller.name)
            return course

    def enrol(
        self, course_id: str, user_id: int, role: CourseRole, *, guest: bool = False, by: str | None = None
    ) -> Enrolment:
        with self._context.db.write() as tx:
            return self.enrol_in(tx, course_id, user_id, role, guest=guest, by=by)

    def enrol_in(
        self,
        tx: Tx,
        course_id: str,
        user_id: int,
        role: CourseRole,
        *,
        guest: bool = False,
        by: str | None = None,
    ) -> Enrolment:
        """It needs no link, can be repeated, and never makes an instructor a student.

        A `guest` has an account only because of this course.
        """
        if (course := tx.get(Course, course_id)) is None:
            raise NotFound(f"There is no course {course_id!r}. Check its id.")
        enrolment = enrolment_of(tx, course_id, user_id)
        if enrolment is not None and enrolment.removed_at is not None:
            raise Forbidden(f"You were removed from {course.name}. One of its instructors can add you again.")
        if enrolment is not None and enrolment.role in (role, "instructor"):
            return enrolment
        if enrolment is None:
            enrolment = Enrolment(
                course_id=course_id, user_id=user_id, guest=guest, created_at=self._context.clock()
            )
        return self._seat(tx, course, enrolment, role, by)

    def demote_in(self, tx: Tx, course_id: str, user: User) -> None:
        """Make an instructor a student, unless they made the course or are its only instructor."""
        course, enrolment = tx.get_one(Course, course_id), enrolment_of(tx, course_id, user.id)
        if enrolment is not None and enrolment.role == "instructor" and course.user_id != user.id:
            teaching = [each.id for each in members(tx, course_id, "instructor")]
            if user.id in teaching and len(teaching) > 1:
                self._seat(tx, course, enrolment, "student", user.name)

    def set_role(self, caller: Caller, course_id: str, name: str, role: CourseRole) -> None:
        """Add an instructor, change a member's role, or take back someone who was removed."""
        self.get(caller, course_id, to_teach=True)
        user = self._accounts.get(name)
        with self._context.db.write() as tx:
            course = find_course(tx, caller, course_id, to_teach=True)
            enrolment = enrolment_of(tx, course_id, user.id)
            # A student's runs go to rigs that instructors read and delete, so it takes their own consent.
            if role == "student" and not (enrolment and (user.id == caller.id or _has_joined(tx, enrolment))):
                how = "They can change their own role." if enrolment else "Send them the course's link."
                raise Conflict(f"Only {user.name} can make {user.name} a student. {how}")
            if enrolment is None:
                enrolment = Enrolment(
                    course_id=course_id, user_id=user.id, guest=False, created_at=self._context.clock()
                )
            elif (enrolment.role, enrolment.removed_at) == (role, None):
                return
            if role == "student":
                _require_other_instructor(tx, course_id, user)
            self._seat(tx, course, enrolment, role, caller.name)

    def remove(self, caller: Caller, course_id: str, name: str) -> list[str]:
        """Frees their seat, and gives the ids of their rigs. Their account, sessions and work stay."""
        self.get(caller, course_id, to_teach=True)
        user = self._accounts.get(name)
        with self._context.db.write() as tx:
            if (enrolment := enrolment_of(tx, course_id, user.id)) is None:
                raise NotFound(f"{user.name} is not in this course. Check the name.")
            _require_other_instructor(tx, course_id, user)
            enrolment.removed_at = enrolment.removed_at or self._context.clock()
            self._context.audit(tx, caller.name, "course.remove", course_id, member=user.name)
            return [rig.id for rig in rigs_in(tx, course_id, Rig.user_id == user.id)]

    def _seat(
        self, tx: Tx, course: Course, enrolment: Enrolment, role: CourseRole, by: str | None
    ) -> Enrolment:
        require_open(course)
        user = tx.get_one(User, enrolment.user_id)
        if role == "student":
            _require_seat(tx, course)
            self._give_rigs(tx, course, user)
        enrolment.role, enrolment.removed_at = role, None
        tx.add(enrolment)
        self._context.audit(tx, by, "course.enrol", course.id, member=user.name, role=role)
        tx.flush()
        return enrolment

    def _give_rigs(self, tx: Tx, course: Course, user: User) -> None:
        own = rigs_in(tx, course.id, Rig.user_id == user.id, CourseRig.exercise_id.is_(None))
        now = self._context.clock()
        for model in course.models:
            if all(rig.driver != model for rig in own):
                name = f"{model} ({user.name})"
                add_rig(
                    tx, Rig(name=name, driver=model, user_id=user.id, settings={}, created_at=now), course.id
                )

    def _give_link(self, course: Course, ends_at: float | None) -> None:
        now = self._context.clock()
        if ends_at is not None and ends_at <= now:
            raise Invalid("The link's end is in the past. Choose a later one.", field="link_ends_at")
        course.code = CODE_PREFIX + secrets.token_urlsafe(24)
        course.link_ends_at = now + LINK_DAYS * 86400 if ends_at is None else ends_at

    def _behind(self, tx: Tx, code: str) -> Course:
        course = tx.scalar(select(Course).where(Course.code == code))
        if course is None or course.link_ends_at <= self._context.clock():
            raise Forbidden("This link has been revoked or has ended. Ask your instructor for a new one.")
        if all(each.disabled or each.role == "viewer" for each in members(tx, course.id, "instructor")):
            raise Forbidden(f"{course.name} has no active instructor, so nobody can join. Ask an admin.")
        return course

    def _why_not_create(self, tx: Tx, caller: Caller) -> str | None:
        """A course's link makes accounts, so those accounts must not be able to make more."""
        if caller.admin:
            return None
        if not self._context.config.course_seats:
            return "In this lab, only admins make courses. Ask one to make yours, with you as an instructor."
        if is_guest(tx, caller) and not tx.scalar(courses_of(caller, taught=True).limit(1)):
            return (
                "A student's account cannot make courses. Ask an admin or an instructor to make it for you."
            )
        return None

    def _check_seats(self, caller: Caller, seats: int) -> None:
        if seats > (limit := self._context.config.course_seats) and not caller.admin:
            raise Invalid(
                f"seats is {seats}, and a member can give a course at most {limit}. Ask an admin for more.",
                field="seats",
                value=seats,
                limit=limit,
            )


def _require_seat(tx: Tx, course: Course) -> None:
    if len(members(tx, course.id, "student")) >= course.seats:
        raise Conflict(f"{course.name} is full. Ask your instructor to add a seat.", limit=course.seats)


def _has_joined(tx: Tx, enrolment: Enrolment) -> bool:
    """They have been a student of the course, if only before they were made an instructor."""
    given = select(CourseRig.id).where(
        CourseRig.course_id == enrolment.course_id,
        CourseRig.user_id == enrolment.user_id,
        CourseRig.exercise_id.is_(None),
    )
    return enrolment.role == "student" or enrolment.guest or tx.scalar(given.limit(1)) is not None


def _require_other_instructor(tx: Tx, course_id: str, user: User) -> None:
    if [each.id for each in members(tx, course_id, "instructor")] == [user.id]:
        raise Conflict(f"{user.name} is the course's only instructor. Add another first.")
