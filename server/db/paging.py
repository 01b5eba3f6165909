"""A page of a long table, read through its indexes.

SQLite is given no statistics, and cannot keep the order of an index through an `OR`. So a query is put as
parts that share no row, each of which has one condition that an index serves.
"""

from collections.abc import Sequence
from operator import itemgetter
from typing import Any, TypeVar

from sqlalchemy import ColumnElement, and_, func, select, true
from sqlalchemy.orm import InstrumentedAttribute

from server.db.database import Tx
from server.db.models import AuditEntry, Session

Long = TypeVar("Long", Session, AuditEntry)
Condition = ColumnElement[bool]


def unindexed(*conditions: Condition) -> Condition:
    """All of these, in a form that the database will not look up in an index."""
    return and_(true(), *conditions).self_group().is_(true()) if conditions else true()


def apart(conditions: Sequence[Condition]) -> list[Condition]:
    """Each without the rows of those before it."""
    return [
        and_(each, *(earlier.self_group().is_not(true()) for earlier in conditions[:at]))
        for at, each in enumerate(conditions)
    ]


def _count(tx: Tx, table: type[Long], part: Condition, most: int | None) -> int:
    if most is not None:
        some = select(true()).select_from(table).where(part).limit(most)
        return tx.scalar(select(func.count()).select_from(some.subquery())) or 0
    query = select(func.count()).select_from(table)
    # With no WHERE at all, SQLite counts by the page and not by the row.
    return tx.scalar(query if part is true() else query.where(part)) or 0


def newest_of_parts(
    tx: Tx,
    table: type[Long],
    parts: Sequence[Condition],
    by: InstrumentedAttribute[Any],
    *,
    offset: int,
    limit: int,
    count_to: int | None = None,
) -> tuple[Sequence[Long], int]:
    """Some rows, with the highest `by` first and then by id, and how many there are, up to `count_to`."""
    keys: list[Any] = []
    total = 0
    for part in parts:
        query = select(by, table.id).where(part).order_by(by.desc(), table.id).limit(offset + limit)
        keys += (found := tx.execute(query).all())
        full = len(found) == offset + limit
        most = None if count_to is None else max(0, count_to - total)
        total += _count(tx, table, part, most) if full and most != 0 else len(found[:most])
    keys.sort(key=itemgetter(1))
    keys.sort(key=itemgetter(0), reverse=True)
    ids = [key[1] for key in keys[offset : offset + limit]]
    rows = {row.id: row for row in tx.scalars(select(table).where(table.id.in_(ids)))} if ids else {}
    return [rows[each] for each in ids], total
