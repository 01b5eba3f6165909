"""Reading the audit log. `Context.audit` writes it."""

from collections.abc import Sequence

from sqlalchemy import select

from server.context import Context, page
from server.db.models import AuditEntry


def audit_entries(
    context: Context, *, user: str | None, action: str | None, target: str | None, offset: int, limit: int
) -> tuple[Sequence[AuditEntry], int]:
    """The newest first. `action` matches by its beginning, so "lease" finds "lease.take"."""
    query = select(AuditEntry).order_by(AuditEntry.id.desc())
    if user:
        query = query.where(AuditEntry.user == user)
    if action:
        query = query.where(AuditEntry.action.startswith(action, autoescape=True))
    if target:
        query = query.where(AuditEntry.target == target)
    with context.db.read() as tx:
        return page(tx, query, offset=offset, limit=limit)
