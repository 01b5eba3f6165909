"""Tokens, invitations and the audit log."""

from typing import Any

from sqlalchemy import (
    ForeignKey,
    Index,
)
from sqlalchemy.orm import Mapped, mapped_column

from server.db.models.base import Row, User, UserRow, new_id, user_relationship


class Token(UserRow):
    """An API token, or with `kind` "cookie" a sign-in."""

    __tablename__ = "tokens"

    digest: Mapped[str] = mapped_column(unique=True)
    kind: Mapped[str]
    name: Mapped[str]
    read_only: Mapped[bool]
    expires_at: Mapped[float | None]
    used_at: Mapped[float | None]
    user: Mapped[User] = user_relationship()


class Invitation(Row):
    """A one-time link: "setup" and "invite" make an account, "reset" gives `user` a new password."""

    __tablename__ = "invitations"

    id: Mapped[str] = mapped_column(primary_key=True, default=new_id)
    digest: Mapped[str] = mapped_column(unique=True)
    kind: Mapped[str]
    role: Mapped[str]
    note: Mapped[str]
    user_id: Mapped[int | None] = mapped_column(ForeignKey("users.id"))
    expires_at: Mapped[float]
    user: Mapped[User | None] = user_relationship()


class AuditEntry(Row):
    """`user` is a name, or None where the lab or its command line acted."""

    __tablename__ = "audit"
    __table_args__ = (Index(None, "action", "id"),)

    id: Mapped[int] = mapped_column(primary_key=True)
    at: Mapped[float]
    user: Mapped[str | None] = mapped_column(index=True)
    action: Mapped[str]
    target: Mapped[str] = mapped_column(index=True)
    detail: Mapped[dict[str, Any]]
