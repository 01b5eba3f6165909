"""Runs, their results, and stored protocols."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    ForeignKey,
    Index,
    UniqueConstraint,
)
from sqlalchemy.orm import Mapped, mapped_column

from server.db.models.base import Row, SharableRow, User, new_id, user_relationship


class Run(SharableRow):
    """`state` goes from "queued" to "running", and from either to "complete", "failed" or "cancelled"."""

    __tablename__ = "runs"
    __table_args__ = (Index(None, "created_at", "user_id", "shared", "rig_id"),)

    rig_id: Mapped[str]
    booking_id: Mapped[str | None]
    state: Mapped[str] = mapped_column(index=True)
    reason: Mapped[str | None]
    protocol: Mapped[dict[str, Any]]
    source: Mapped[str | None]
    """The protocol's text, if it came as text."""
    seed: Mapped[int | None] = mapped_column(BigInteger)
    settings: Mapped[dict[str, Any] | None]
    software_version: Mapped[str]
    duration_s: Mapped[float]
    done_s: Mapped[float] = mapped_column(default=0)
    units: Mapped[dict[str, Any]] = mapped_column(default=dict)
    """Of the columns of its results, in order."""
    resumption: Mapped[dict[str, Any] | None]
    """If it resumes: the `files` that it replays, its `place` on the schedule, and what it has `missed`."""
    started_at: Mapped[float | None]
    ended_at: Mapped[float | None]
    user: Mapped[User] = user_relationship()

    @property
    def missed(self) -> list[dict[str, Any]]:
        return list((self.resumption or {}).get("missed", ()))


class Result(Row):
    """One row of a run's results table."""

    __tablename__ = "results"

    id: Mapped[int] = mapped_column(primary_key=True)
    run_id: Mapped[str] = mapped_column(ForeignKey("runs.id"), index=True)
    cells: Mapped[dict[str, Any]]


class StoredProtocol(SharableRow):
    """With `course_id`, that course's members can read it."""

    __tablename__ = "stored_protocols"

    course_id: Mapped[str | None] = mapped_column(ForeignKey("courses.id"))
    latest: Mapped[int]
    changed_at: Mapped[float]
    user: Mapped[User] = user_relationship()


class ProtocolVersion(Row):
    """It never changes."""

    __tablename__ = "protocol_versions"
    __table_args__ = (UniqueConstraint("protocol_id", "number"),)

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    protocol_id: Mapped[str] = mapped_column(ForeignKey("stored_protocols.id", ondelete="CASCADE"))
    number: Mapped[int]
    source: Mapped[str] = mapped_column(deferred=True)
    note: Mapped[str]
    created_at: Mapped[float]
