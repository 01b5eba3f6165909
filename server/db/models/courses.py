"""Courses, their exercises, and students' work."""

from typing import Any

from sqlalchemy import (
    ForeignKey,
    UniqueConstraint,
)
from sqlalchemy.orm import Mapped, mapped_column, relationship

from server.db.models.base import Row, User, UserRow, new_id, user_relationship


class Course(UserRow):
    """`user` made it. `code` ends its link, and is None once that is revoked."""

    __tablename__ = "courses"

    name: Mapped[str]
    seats: Mapped[int]
    models: Mapped[list[str]]
    """Each student gets a rig of each."""
    code: Mapped[str | None] = mapped_column(unique=True)
    link_ends_at: Mapped[float]
    archived_at: Mapped[float | None]
    user: Mapped[User] = user_relationship()


class Enrolment(UserRow):
    """`role` is "student" or "instructor". A `guest` has an account because of this course."""

    __tablename__ = "enrolments"
    __table_args__ = (UniqueConstraint("course_id", "user_id"),)

    course_id: Mapped[str] = mapped_column(ForeignKey("courses.id"))
    role: Mapped[str]
    guest: Mapped[bool]
    removed_at: Mapped[float | None]
    user: Mapped[User] = user_relationship()


class CourseRig(UserRow):
    """Marks the private rig of the same id as a course's. It outlives the rig, as the rig's sessions do."""

    __tablename__ = "course_rigs"

    course_id: Mapped[str] = mapped_column(ForeignKey("courses.id"), index=True)
    exercise_id: Mapped[str | None] = mapped_column(index=True)


class Exercise(Row):
    __tablename__ = "exercises"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    course_id: Mapped[str] = mapped_column(ForeignKey("courses.id"), index=True)
    name: Mapped[str]
    source: Mapped[str]
    published: Mapped[bool]
    due_at: Mapped[float | None]
    created_at: Mapped[float]


class Assignment(UserRow):
    """One person's work on an exercise, with the values that were drawn for them."""

    __tablename__ = "assignments"
    __table_args__ = (UniqueConstraint("exercise_id", "user_id"),)

    exercise_id: Mapped[str] = mapped_column(ForeignKey("exercises.id", ondelete="CASCADE"))
    hidden: Mapped[dict[str, Any]]
    extra_hand_ins: Mapped[int] = mapped_column(default=0)
    hand_ins: Mapped[list["HandIn"]] = relationship(lazy="selectin", order_by="HandIn.number")
    user: Mapped[User] = user_relationship()


class HandIn(Row):
    """`points` are those that an instructor gave, by question. All others follow from `answers`."""

    __tablename__ = "hand_ins"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    assignment_id: Mapped[str] = mapped_column(ForeignKey("assignments.id", ondelete="CASCADE"), index=True)
    number: Mapped[int]
    answers: Mapped[dict[str, Any]]
    points: Mapped[dict[str, Any]]
    sessions: Mapped[list[str]]
    plots: Mapped[list[str]]
    created_at: Mapped[float]


class HandedSession(Row):
    """Lets a course's instructors read a session, wherever it was recorded."""

    __tablename__ = "handed_sessions"
    __table_args__ = (UniqueConstraint("course_id", "session_id"),)

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    course_id: Mapped[str] = mapped_column(ForeignKey("courses.id"))
    session_id: Mapped[str] = mapped_column(ForeignKey("sessions.id", ondelete="CASCADE"), index=True)


class Plot(Row):
    __tablename__ = "plots"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    assignment_id: Mapped[str] = mapped_column(ForeignKey("assignments.id", ondelete="CASCADE"), index=True)
    name: Mapped[str]
    png: Mapped[bytes] = mapped_column(deferred=True)
    created_at: Mapped[float]


class Comment(UserRow):
    __tablename__ = "comments"

    assignment_id: Mapped[str] = mapped_column(ForeignKey("assignments.id", ondelete="CASCADE"), index=True)
    text: Mapped[str]
    user: Mapped[User] = user_relationship()
