"""The rigs' logs, and alerts."""

from sqlalchemy import (
    ForeignKey,
)
from sqlalchemy.orm import Mapped, mapped_column

from server.db.models.base import Row


class LogEntry(Row):
    """A line of a rig's log. `detail` and `session_id` are for `user` and the admins."""

    __tablename__ = "rig_log"

    id: Mapped[int] = mapped_column(primary_key=True)
    rig_id: Mapped[str] = mapped_column(index=True)
    at: Mapped[float] = mapped_column(index=True)
    kind: Mapped[str]
    message: Mapped[str]
    detail: Mapped[str]
    user_id: Mapped[int | None] = mapped_column(ForeignKey("users.id"))
    session_id: Mapped[str | None]


class Alert(Row):
    """Repeats of one kind, rig, user and `subject` share a row. `pending` are the addresses still owed it."""

    __tablename__ = "alerts"

    id: Mapped[str] = mapped_column(primary_key=True)
    at: Mapped[float] = mapped_column(index=True)
    last_at: Mapped[float]
    count: Mapped[int]
    kind: Mapped[str]
    rig_id: Mapped[str | None]
    user_id: Mapped[int | None] = mapped_column(ForeignKey("users.id"), index=True)
    subject: Mapped[str]
    message: Mapped[str]
    pending: Mapped[list[str]]


class AlertChoice(Row):
    """Where someone's alerts go, and up to when they have read them in the dashboard."""

    __tablename__ = "alert_choices"

    id: Mapped[int] = mapped_column(ForeignKey("users.id"), primary_key=True, autoincrement=False)
    addresses: Mapped[list[str]]
    mail: Mapped[str | None]
    muted: Mapped[list[str]]
    read_at: Mapped[float]
