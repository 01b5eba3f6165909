"""Rigs, who has them and when, and which server commands them."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    ForeignKey,
    Index,
    UniqueConstraint,
)
from sqlalchemy.orm import Mapped, mapped_column, relationship

from server.db.models.base import (
    Row,
    SharableRow,
    User,
    UserRow,
    index_where,
    unique_where,
    user_relationship,
)
from server.db.models.courses import CourseRig


class Rig(Row):
    """With a `user`, someone's private rig."""

    __tablename__ = "rigs"

    id: Mapped[str] = mapped_column(primary_key=True)
    name: Mapped[str]
    driver: Mapped[str]
    user_id: Mapped[int | None] = mapped_column(ForeignKey("users.id"), index=True)
    settings: Mapped[dict[str, Any]]
    max_hold_s: Mapped[float] = mapped_column(default=1800)
    max_recording_s: Mapped[float] = mapped_column(default=14 * 86400)
    no_show_s: Mapped[float] = mapped_column(default=600)
    epoch: Mapped[int] = mapped_column(BigInteger, default=0)
    """Rises whenever its outputs must go safe. A worker that shows another epoch has missed that."""
    host: Mapped[str | None]
    """In a cluster, the server or agent that is running it."""
    offered_by: Mapped[str | None]
    offer: Mapped[dict[str, Any] | None]
    """In a cluster, the host whose lab.toml declares it, and that declaration. A private rig whose chip
    came as a file, or which has an exercise's hidden values, has only the declaration. It is never shown."""
    created_at: Mapped[float]
    user: Mapped[User | None] = user_relationship()
    in_course: Mapped[CourseRig | None] = relationship(
        primaryjoin="foreign(CourseRig.id) == Rig.id", lazy="joined", viewonly=True
    )

    @property
    def exercise_id(self) -> str | None:
        return self.in_course.exercise_id if self.in_course else None


class Lease(UserRow):
    """Waiting until `granted_at` is set, then held until `ended_at` is."""

    __tablename__ = "leases"
    __table_args__ = (
        unique_where("one_holder_a_rig", "granted_at IS NOT NULL AND ended_at IS NULL", "rig_id"),
        unique_where("one_place_a_user", "ended_at IS NULL AND run_id IS NULL", "rig_id", "user_id"),
        index_where("ix_leases_open", "ended_at IS NULL", "rig_id"),
    )

    rig_id: Mapped[str] = mapped_column(ForeignKey("rigs.id", ondelete="CASCADE"))
    ticket: Mapped[int]
    """The order of the queue, which equal or stepped clock readings could not give."""
    expires_at: Mapped[float]
    """0 once its owner has let go and left a recording. Renewals are kept in memory only."""
    granted_at: Mapped[float | None]
    ended_at: Mapped[float | None]
    ended_because: Mapped[str | None]
    run_id: Mapped[str | None] = mapped_column(index=True)
    """Set if the lease is a run's. Its owner may have one of their own besides."""
    user: Mapped[User] = user_relationship()

    @property
    def claimant(self) -> int:
        """Who this is to the scheduler: a person by their id, or a run by a number that no person has."""
        return self.user_id if self.run_id is None else -self.ticket


class Booking(UserRow):
    """`state` is "booked", "claimed" (its owner came), "no_show" or "cancelled"."""

    __tablename__ = "bookings"
    __table_args__ = (
        Index("ix_bookings_due", "outcome", "starts_at"),
        Index("ix_bookings_of_rig", "rig_id", "state", "ends_at"),
    )

    rig_id: Mapped[str] = mapped_column(ForeignKey("rigs.id", ondelete="CASCADE"))
    title: Mapped[str]
    starts_at: Mapped[float]
    ends_at: Mapped[float] = mapped_column(index=True)
    state: Mapped[str]
    schedule_id: Mapped[str | None] = mapped_column(index=True)
    outcome: Mapped[str | None]
    """For a slot of a schedule: "due", and then "begun", "missed" or "cancelled"."""
    user: Mapped[User] = user_relationship()


class Schedule(UserRow):
    """Repeated sessions. Each has a booking, and `recipe` says how to record it."""

    __tablename__ = "schedules"

    rig_id: Mapped[str] = mapped_column(ForeignKey("rigs.id", ondelete="CASCADE"))
    name: Mapped[str]
    starts_at: Mapped[float]
    until: Mapped[float]
    duration_s: Mapped[float]
    every_s: Mapped[float]
    time_zone: Mapped[str]
    recipe: Mapped[dict[str, Any]]
    cancelled: Mapped[bool] = mapped_column(default=False)
    user: Mapped[User] = user_relationship()


class Preset(SharableRow):
    __tablename__ = "presets"
    __table_args__ = (UniqueConstraint("user_id", "model", "name"),)

    model: Mapped[str]
    settings: Mapped[dict[str, Any]]
    user: Mapped[User] = user_relationship()


class Leader(Row):
    """Its one row names the server that leads a cluster."""

    __tablename__ = "leader"

    id: Mapped[int] = mapped_column(primary_key=True)
    host: Mapped[str | None]
    term: Mapped[int] = mapped_column(BigInteger)
    touches: Mapped[int] = mapped_column(BigInteger)
