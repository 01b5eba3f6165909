"""Outside identities, and the links to course platforms."""

from typing import Any

from sqlalchemy import (
    ForeignKey,
    UniqueConstraint,
)
from sqlalchemy.orm import Mapped, mapped_column, relationship

from server.db.models.base import Row, User, UserRow, new_id, user_relationship


class Identity(UserRow):
    """Someone at a provider or a course platform, who signs in as `user`. `kind` is "oidc" or "lti"."""

    __tablename__ = "identities"
    __table_args__ = (UniqueConstraint("issuer", "subject", "kind"),)

    kind: Mapped[str]
    issuer: Mapped[str]
    subject: Mapped[str]
    label: Mapped[str]
    made_account: Mapped[bool]
    demoted: Mapped[bool] = mapped_column(default=False)
    """Its groups have made it a viewer, and its leases and bookings have yet to be ended."""
    user: Mapped[User] = user_relationship()


class SignInAttempt(Row):
    """A sign-in from outside, under way. `id` and `browser` are digests of its state and its cookie."""

    __tablename__ = "sign_in_attempts"

    id: Mapped[str] = mapped_column(primary_key=True)
    kind: Mapped[str]
    browser: Mapped[str]
    details: Mapped[dict[str, Any]]
    expires_at: Mapped[float] = mapped_column(index=True)


class SigningKey(Row):
    __tablename__ = "signing_keys"

    id: Mapped[str] = mapped_column(primary_key=True)
    pem: Mapped[str]


class PlatformCourse(Row):
    """A course on a platform, which LTI calls a context, and the lab's course that it opens."""

    __tablename__ = "platform_courses"
    __table_args__ = (UniqueConstraint("issuer", "client_id", "deployment_id", "context_id"),)

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    issuer: Mapped[str]
    client_id: Mapped[str]
    deployment_id: Mapped[str]
    context_id: Mapped[str]
    course_id: Mapped[str] = mapped_column(ForeignKey("courses.id", ondelete="CASCADE"), index=True)


class Activity(Row):
    """A link in a platform's course. `line_item` is the URL of its column in the platform's gradebook."""

    __tablename__ = "activities"
    __table_args__ = (UniqueConstraint("platform_course_id", "resource_id"),)

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    platform_course_id: Mapped[str] = mapped_column(ForeignKey("platform_courses.id", ondelete="CASCADE"))
    resource_id: Mapped[str]
    name: Mapped[str]
    line_item: Mapped[str | None]
    exercise_id: Mapped[str | None] = mapped_column(ForeignKey("exercises.id", ondelete="SET NULL"))
    created_at: Mapped[float]
    place: Mapped[PlatformCourse] = relationship(lazy="joined")


class SentMark(UserRow):
    """A student's mark on its way to an activity's column. `due_at` is None once the platform has it."""

    __tablename__ = "sent_marks"
    __table_args__ = (UniqueConstraint("activity_id", "user_id"),)

    activity_id: Mapped[str] = mapped_column(ForeignKey("activities.id", ondelete="CASCADE"))
    score: Mapped[float]
    maximum: Mapped[float]
    pending: Mapped[bool]
    due_at: Mapped[float | None] = mapped_column(index=True)
    tries: Mapped[int]
    error: Mapped[str | None]
    user: Mapped[User] = user_relationship()
