"""Reading the audit log. `Context.audit` writes it."""

from collections.abc import Sequence

from sqlalchemy import func, select, true

from server.context import Context
from server.db.models import AuditEntry
from server.db.paging import newest_of_parts, unindexed

# Every action in the log, found by one leap through the index for each, where DISTINCT would read it all.
_FIRST = select(func.min(AuditEntry.action).label("action")).cte(recursive=True)
_NEXT = select(func.min(AuditEntry.action)).where(AuditEntry.action > _FIRST.c.action).scalar_subquery()
_ACTIONS = select(_FIRST.union_all(select(_NEXT).where(_FIRST.c.action.is_not(None))))


def audit_entries(
    context: Context, *, user: str | None, action: str | None, target: str | None, offset: int, limit: int
) -> tuple[Sequence[AuditEntry], int]:
    """The newest first. `action` matches by its beginning, so "lease" finds "lease.take"."""
    exact = [
        column == value for column, value in ((AuditEntry.user, user), (AuditEntry.target, target)) if value
    ]
    with context.db.read() as tx:
        if action:
            actions = [each for each in tx.scalars(_ACTIONS) if each and each.startswith(action.lower())]
            parts = [AuditEntry.action == each for each in actions]
            exact += [AuditEntry.action.in_(actions)] if exact else []
        if exact:
            parts = [exact[0] & unindexed(*exact[1:])]
        elif not action:
            parts = [true()]
        return newest_of_parts(tx, AuditEntry, parts, AuditEntry.id, offset=offset, limit=limit)
