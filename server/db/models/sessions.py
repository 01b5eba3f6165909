"""Sessions and uploads, and the subjects that they are of."""

from typing import Any

from sqlalchemy import (
    BigInteger,
    ColumnElement,
    ForeignKey,
    Index,
    UniqueConstraint,
)
from sqlalchemy.orm import Mapped, mapped_column

from server.db.models.base import SharableRow, User, UserRow, index_where, user_relationship

_KEPT = "deleted_at IS NULL"


class Session(SharableRow):
    """The index entry of a recording folder. It outlives its rig, so `rig_id` is no foreign key."""

    __tablename__ = "sessions"
    # A row is wide, so each index has all that its queries ask about.
    __table_args__ = (
        Index("ix_sessions_of_user", "user_id", "deleted_at", "created_at", "size_bytes"),
        index_where("ix_sessions_in_bin", "deleted_at IS NOT NULL", "created_at", "deleted_at"),
        index_where("ix_sessions_by_time", _KEPT, "created_at", "deleted_at", "duration_s"),
        index_where("ix_sessions_of_rig", _KEPT, "rig_id", "created_at", "deleted_at"),
        index_where("ix_sessions_in_state", _KEPT, "state", "created_at", "deleted_at"),
        # On PostgreSQL it lacks the text, since an entry there holds under 3 kB.
        index_where(
            "ix_sessions_search",
            _KEPT,
            *("shared", "created_at", "deleted_at", "user_id", "rig_id", "state", "search_text"),
        ),
    )

    rig_id: Mapped[str | None]
    model: Mapped[str | None]
    simulated: Mapped[bool]
    state: Mapped[str] = mapped_column(index=True)
    reason: Mapped[str | None]
    settings: Mapped[dict[str, Any]]
    notes: Mapped[str] = mapped_column(default="")
    tags: Mapped[list[str]] = mapped_column(default=list)
    subject: Mapped[dict[str, Any] | None]
    """Free-form, or with `subject_id` a copy of what is known of that subject."""
    subject_id: Mapped[str | None] = mapped_column(index=True)
    channels: Mapped[list[Any] | None]
    montages: Mapped[list[Any] | None]
    search_text: Mapped[str] = mapped_column(default="")
    planned_s: Mapped[float | None]
    duration_s: Mapped[float] = mapped_column(default=0)
    size_bytes: Mapped[int] = mapped_column(BigInteger, default=0)
    deleted_at: Mapped[float | None]
    run_id: Mapped[str | None] = mapped_column(index=True)
    host: Mapped[str | None] = mapped_column(index=True)
    """In a cluster, the server or agent that records it, until all of it is in the data folder."""
    options: Mapped[dict[str, Any] | None]
    """How it is recorded: `resume`, `pre_s`, `store`, the holder's `rules`, its `schedule` or `excerpt`."""
    user: Mapped[User] = user_relationship()

    @property
    def resume(self) -> bool:
        return bool((self.options or {}).get("resume"))

    @property
    def schedule(self) -> str | None:
        return (self.options or {}).get("schedule")

    @property
    def excerpt_of(self) -> str | None:
        """The name of the rule that recorded it."""
        return (self.options or {}).get("excerpt")

    @classmethod
    def on_an_agent(cls) -> ColumnElement[bool]:
        return cls.host.is_not(None) & cls.host.startswith("agent.")


class Subject(SharableRow):
    """Its dates are days, written as in 2026-03-01."""

    __tablename__ = "subjects"
    __table_args__ = (UniqueConstraint("user_id", "name"),)

    species: Mapped[str | None]
    strain: Mapped[str | None]
    sex: Mapped[str | None]
    birth_date: Mapped[str | None]
    weight_g: Mapped[float | None]
    group: Mapped[str | None]
    implant_date: Mapped[str | None]
    description: Mapped[str | None]
    electrodes: Mapped[list[Any]] = mapped_column(default=list)
    user: Mapped[User] = user_relationship()


class Impedance(UserRow):
    """One measurement of a rig's channels. It outlasts the rig."""

    __tablename__ = "impedances"

    rig: Mapped[str]
    subject_id: Mapped[str | None] = mapped_column(ForeignKey("subjects.id", ondelete="SET NULL"), index=True)
    simulated: Mapped[bool]
    frequency_hz: Mapped[float]
    channels: Mapped[list[Any]]


class RigSetup(UserRow):
    """What one person's sessions on a rig begin with."""

    __tablename__ = "rig_setups"
    __table_args__ = (UniqueConstraint("user_id", "rig_id"),)

    rig_id: Mapped[str] = mapped_column(ForeignKey("rigs.id", ondelete="CASCADE"))
    subject_id: Mapped[str | None]
    channels: Mapped[list[Any]]
    montages: Mapped[list[Any]]


class Upload(SharableRow):
    __tablename__ = "uploads"
    __table_args__ = (Index(None, "created_at", "user_id", "shared"),)

    size_bytes: Mapped[int] = mapped_column(BigInteger)
    summary: Mapped[dict[str, Any]]
    user: Mapped[User] = user_relationship()
