"""Each rig's log: starts, stops, faults, hand-overs and rules."""

from collections.abc import Sequence

from sqlalchemy import delete, select

from server.context import Context, page
from server.db.models import LogEntry

KEPT_DAYS = 400
MAX_A_MINUTE = 30
"""Of one kind on one rig, so that a flapping device cannot fill the database."""


class RigLog:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._recent: dict[tuple[str, str], tuple[float, int]] = {}
        """When each kind's present minute began, and its lines since."""

    def write(
        self,
        rig_id: str,
        kind: str,
        message: str,
        *,
        user_id: int | None = None,
        detail: str = "",
        session_id: str | None = None,
    ) -> None:
        """It waits for nothing. `detail` and the session are shown to that user and the admins alone."""
        now = self._context.clock()
        since, count = self._recent.get((rig_id, kind), (now, 0))
        since, count = (since, count + 1) if 0 <= now - since < 60 else (now, 1)
        self._recent[rig_id, kind] = (since, count)
        if count == MAX_A_MINUTE:
            message += " More lines of this kind within the minute are left out."
        if count <= MAX_A_MINUTE:
            about = {"rig_id": rig_id, "user_id": user_id, "session_id": session_id}
            self._context.db.later(
                lambda tx: tx.add(LogEntry(at=now, kind=kind, message=message, detail=detail, **about))
            )

    def read(
        self, rig_id: str, *, kinds: Sequence[str], since: float, until: float | None, offset: int, limit: int
    ) -> tuple[Sequence[LogEntry], int]:
        """The newest first."""
        query = select(LogEntry).where(LogEntry.rig_id == rig_id, LogEntry.at >= since)
        query = query if until is None else query.where(LogEntry.at < until)
        query = query.where(LogEntry.kind.in_(kinds)) if kinds else query
        self._context.db.catch_up()
        with self._context.db.read() as tx:
            return page(tx, query.order_by(LogEntry.id.desc()), offset=offset, limit=limit)

    def prune(self) -> None:
        old = delete(LogEntry).where(LogEntry.at < self._context.clock() - KEPT_DAYS * 86_400)
        self._context.db.later(lambda tx: tx.execute(old))
