"""Detections, and what people made of their events."""

from typing import Any

from sqlalchemy import (
    ForeignKey,
    Index,
)
from sqlalchemy.orm import Mapped, mapped_column, relationship

from server.db.models.base import Row, User, UserRow, new_id, user_relationship
from server.db.models.sessions import Session


class Detection(UserRow):
    """A search of a session. Its states are a run's."""

    __tablename__ = "detections"

    session_id: Mapped[str] = mapped_column(ForeignKey("sessions.id", ondelete="CASCADE"), index=True)
    kind: Mapped[str]
    options: Mapped[dict[str, Any]]
    source: Mapped[dict[str, Any]]
    """The stream, the channels by name, those that were bad, the reference and the filters."""
    software_version: Mapped[str]
    state: Mapped[str] = mapped_column(index=True)
    reason: Mapped[str | None]
    progress: Mapped[float] = mapped_column(default=0)
    found: Mapped[int] = mapped_column(default=0)
    done_s: Mapped[float] = mapped_column(default=0)
    coverage: Mapped[list[Any]] = mapped_column(default=list)
    """What it has searched: stretches of a start, a stop and the seconds of signal between them."""
    notices: Mapped[list[str]] = mapped_column(default=list)
    origin_at: Mapped[float | None]
    """The clock at the session's time 0, which an upload may not tell."""
    blind: Mapped[bool]
    ended_at: Mapped[float | None]
    session: Mapped[Session] = relationship(lazy="joined")
    reviewers: Mapped[list["Reviewer"]] = relationship(lazy="selectin", cascade="all, delete-orphan")

    @property
    def stream(self) -> str:
        return str(self.source["stream"])

    @property
    def channels(self) -> list[str]:
        return list(self.source["channels"])


class Reviewer(Row):
    __tablename__ = "reviewers"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    detection_id: Mapped[str] = mapped_column(ForeignKey("detections.id", ondelete="CASCADE"), index=True)
    user_id: Mapped[int] = mapped_column(ForeignKey("users.id"))
    user: Mapped[User] = user_relationship()


class Candidate(Row):
    """An event as a detector found it. Only `verdict_id` ever changes."""

    __tablename__ = "candidates"
    __table_args__ = (Index(None, "detection_id", "time_s"),)

    id: Mapped[str] = mapped_column(primary_key=True)
    detection_id: Mapped[str] = mapped_column(ForeignKey("detections.id", ondelete="CASCADE"))
    time_s: Mapped[float]
    duration_s: Mapped[float]
    channel: Mapped[str]
    label: Mapped[str]
    features: Mapped[list[Any] | None]
    verdict_id: Mapped[str | None] = mapped_column(index=True)


class Verdict(Row):
    """What a person made of an event. It belongs to the session, and outlives any detection."""

    __tablename__ = "verdicts"

    id: Mapped[str] = mapped_column(primary_key=True)
    session_id: Mapped[str] = mapped_column(ForeignKey("sessions.id", ondelete="CASCADE"), index=True)
    kind: Mapped[str]
    stream: Mapped[str]
    channel: Mapped[str]
    time_s: Mapped[float]
    duration_s: Mapped[float]
    found_time_s: Mapped[float]
    found_duration_s: Mapped[float]
    """The edges before anyone moved them."""
    label: Mapped[str]
    verdict: Mapped[str | None]
    """It is "accepted" or "rejected", or None if the event has only been moved or relabelled."""
    added: Mapped[bool]
    features: Mapped[list[Any] | None]
    reviewed_by: Mapped[str]
    reviewed_at: Mapped[float]
    detection_id: Mapped[str]
    event_id: Mapped[str]
    """The detection in which it was last changed, and the id that its event has there."""
