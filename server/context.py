"""What every part of the lab works with, and the rules of access that they share."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import datetime, tzinfo
from typing import Any, Literal, TypeVar
from zoneinfo import ZoneInfo

from sqlalchemy import ColumnElement, Select, func, or_, select, true

from server.config import Config
from server.db import Database, Tx
from server.db.models import (
    AuditEntry,
    CourseRig,
    Enrolment,
    HandedSession,
    Run,
    Session,
    SharableRow,
    StoredProtocol,
)
from server.errors import Forbidden, NotFound

Role = Literal["viewer", "member", "admin"]
Shared = TypeVar("Shared", bound=SharableRow)
Listed = TypeVar("Listed")

readers_zone: ContextVar[tzinfo | None] = ContextVar("readers_zone", default=None)
"""The time zone of whoever made the request under way, if it says."""


@dataclass(frozen=True)
class Caller:
    """Who is asking, and with which token."""

    id: int
    name: str
    role: str
    token_id: str = ""
    cookie: bool = False
    read_only: bool = False

    @property
    def admin(self) -> bool:
        return self.role == "admin"


@dataclass(frozen=True)
class Context:
    """`clock` gives seconds since 1970. In a cluster, only the server that is `leading` commands rigs."""

    config: Config
    db: Database
    clock: Callable[[], float]
    leading: Callable[[], bool] = lambda: True

    def local_time(self, at: float, zone: str | None = None) -> str:
        """As it is read off a clock, by default in the lab."""
        return f"{datetime.fromtimestamp(at, ZoneInfo(zone or self.config.time_zone)):%Y-%m-%d %H:%M:%S %Z}"

    def readers_time(self, at: float) -> str:
        """To the minute, on the clock of whoever made the request, or else on the lab's."""
        zone = readers_zone.get() or ZoneInfo(self.config.time_zone)
        return f"{datetime.fromtimestamp(at, zone):%Y-%m-%d %H:%M %Z}"

    def audit(self, tx: Tx, user: str | None, action: str, target: str, /, **detail: Any) -> None:
        """Log an act in the transaction that does it. No secret goes in `detail`."""
        tx.add(AuditEntry(at=self.clock(), user=user, action=action, target=target, detail=detail))

    def audit_later(self, user: str | None, action: str, target: str, /, **detail: Any) -> None:
        """Log an act that has been done, and so must not wait for the database."""
        entry = {"at": self.clock(), "user": user, "action": action, "target": target, "detail": detail}
        self.db.later(lambda tx: tx.add(AuditEntry(**entry)))


def courses_of(caller: Caller, *, taught: bool = False) -> Select[str]:
    query = select(Enrolment.course_id).where(Enrolment.user_id == caller.id, Enrolment.removed_at.is_(None))
    return query.where(Enrolment.role == "instructor") if taught else query


def is_guest(tx: Tx, caller: Caller) -> bool:
    """A course made their account, and no admin has let them into the rest of the lab."""
    guest = select(Enrolment.id).where(Enrolment.user_id == caller.id, Enrolment.guest)
    return not caller.admin and tx.scalar(guest.limit(1)) is not None


def taught_rigs(caller: Caller) -> Select[str]:
    """The ids of the rigs of the courses that the caller teaches."""
    return select(CourseRig.id).where(CourseRig.course_id.in_(courses_of(caller, taught=True)))


def ways_to_see(table: type[SharableRow], caller: Caller) -> list[ColumnElement[bool]]:
    """For anyone but an admin. A row is visible if it meets any of these."""
    shared: list[ColumnElement[bool]] = [table.shared == true()]
    if table is Session:
        handed = HandedSession.course_id.in_(courses_of(caller, taught=True))
        shared.append(Session.rig_id.in_(taught_rigs(caller)))
        shared.append(Session.id.in_(select(HandedSession.session_id).where(handed)))
        shared = [each & Session.deleted_at.is_(None) for each in shared]
    elif table is Run:
        shared.append(Run.rig_id.in_(taught_rigs(caller)))
    elif table is StoredProtocol:
        shared.append(StoredProtocol.course_id.in_(courses_of(caller)))
    return [table.user_id == caller.id, *shared]


def visible(table: type[SharableRow], caller: Caller) -> ColumnElement[bool]:
    return true() if caller.admin else or_(*ways_to_see(table, caller))


def listed(
    table: type[Shared], caller: Caller, others: int | None, *conditions: ColumnElement[bool]
) -> Select[Shared]:
    """The visible rows that meet the conditions, with the newest `others` of people's private ones."""
    query = select(table).where(*conditions)
    if others is None or not caller.admin:
        return query.where(visible(table, caller))
    usual = or_(*ways_to_see(table, caller))
    private = select(table.id).where(~usual, *conditions).correlate(None)
    return query.where(
        usual | table.id.in_(private.order_by(table.created_at.desc(), table.id).limit(others))
    )


def find(tx: Tx, table: type[Shared], row_id: str, caller: Caller, *, to_change: bool = False) -> Shared:
    """A row that the caller may read, or change. Someone's private row is not even admitted to exist."""
    noun = "stored protocol" if table is StoredProtocol else table.__name__.lower()
    row = tx.scalar(select(table).where(table.id == row_id, visible(table, caller)))
    if row is None:
        raise NotFound(
            f"There is no {noun} {row_id!r} that you can see. Check its id, or ask for it to be shared."
        )
    if to_change and not (caller.admin or row.user_id == caller.id):
        raise Forbidden(f"This {noun} is shared for reading. Only its owner or an admin can change it.")
    return row


def page(tx: Tx, query: Select[Listed], *, offset: int, limit: int) -> tuple[Sequence[Listed], int]:
    """Some of a query's rows, and how many there are in all."""
    rows = tx.scalars(query.offset(offset).limit(limit)).all()
    if len(rows) < limit and (rows or not offset):
        return rows, offset + len(rows)
    return rows, tx.scalar(select(func.count()).select_from(query.order_by(None).subquery())) or 0
