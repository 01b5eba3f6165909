"""Protocols that are kept in the lab, with every version that they have had."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import yaml
from sqlalchemy import func, select

from implantlab.protocol import ProtocolError, parse
from implantlab.protocol.document import read_document
from server.context import Caller, Context, courses_of, find, page, visible
from server.db import Tx
from server.db.models import Course, ProtocolVersion, StoredProtocol
from server.errors import Conflict, Invalid, NotFound

MAX_PROTOCOLS = 500
MAX_VERSIONS = 200


def as_text(source: Any) -> str:
    """Text that reads back as these values. Raises `ProtocolError` if it would be too long."""
    if isinstance(source, str):
        return source
    text = yaml.safe_dump(source, sort_keys=False, allow_unicode=True)
    # PyYAML writes YAML 1.1, in which the text "1e3" needs no quotes. The lab reads 1.2.
    if read_document(text).data != source:
        read_document(text := json.dumps(source, indent=2))
    return text


def _read(source: Any) -> tuple[str, str]:
    """A protocol's name and text. Its form is checked here, and its settings when it meets a rig."""
    try:
        return parse(source).protocol.name, as_text(source)
    except ProtocolError as error:
        raise Invalid(str(error), field=error.field or None, step=error.step, line=error.line) from None


class StoredProtocols:
    def __init__(self, context: Context) -> None:
        self._context = context

    def create(
        self, caller: Caller, source: Any, *, name: str | None, note: str, shared: bool, course_id: str | None
    ) -> str:
        """Gives its id. By default it has the name that its text gives it."""
        own_name, text = _read(source)
        with self._context.db.write() as tx:
            own = select(func.count()).where(StoredProtocol.user_id == caller.id)
            if (tx.scalar(own) or 0) >= MAX_PROTOCOLS:
                raise Conflict(f"An account stores at most {MAX_PROTOCOLS} protocols. Delete one first.")
            _check_course(tx, caller, course_id)
            now = self._context.clock()
            row = StoredProtocol(
                user_id=caller.id,
                name=name or own_name,
                shared=shared,
                course_id=course_id,
                latest=0,
                created_at=now,
                changed_at=now,
            )
            tx.add(row)
            tx.flush()
            self._add_version(tx, row, text, note)
            self._context.audit(tx, caller.name, "protocol.store", row.id, name=row.name)
            return row.id

    def search(
        self, caller: Caller, *, course_id: str | None, mine: bool, offset: int, limit: int
    ) -> tuple[Sequence[StoredProtocol], int]:
        """The last changed first."""
        query = select(StoredProtocol).where(visible(StoredProtocol, caller))
        if course_id is not None:
            query = query.where(StoredProtocol.course_id == course_id)
        if mine:
            query = query.where(StoredProtocol.user_id == caller.id)
        with self._context.db.read() as tx:
            query = query.order_by(StoredProtocol.changed_at.desc(), StoredProtocol.id)
            return page(tx, query, offset=offset, limit=limit)

    def get(
        self, caller: Caller, protocol_id: str, number: int | None
    ) -> tuple[StoredProtocol, Sequence[ProtocolVersion], str]:
        """With its versions in order, and the text of one: by default the latest."""
        with self._context.db.read() as tx:
            row = find(tx, StoredProtocol, protocol_id, caller)
            versions = _versions(tx, row)
            if number is not None and not 1 <= number <= row.latest:
                raise NotFound(f"{row.name} has no version {number}. Its latest is {row.latest}.")
            return row, versions, versions[(number or row.latest) - 1].source

    def change(self, caller: Caller, protocol_id: str, changes: Mapping[str, Any]) -> None:
        """Set `name`, `shared` or `course`. A `protocol` that differs from the latest is a new version."""
        text = _read(changes["protocol"])[1] if "protocol" in changes else None
        with self._context.db.write() as tx:
            row = find(tx, StoredProtocol, protocol_id, caller, to_change=True)
            if changes.get("from_version", row.latest) != row.latest:
                raise Conflict(
                    f"{row.name} is at version {row.latest}, and you began from {changes['from_version']}. "
                    "Look at the latest first, or store yours as a new protocol.",
                    field="from_version",
                )
            if changes.get("course", row.course_id) != row.course_id:
                _check_course(tx, caller, changes["course"])
                row.course_id = changes["course"]
            row.name, row.shared = changes.get("name", row.name), changes.get("shared", row.shared)
            if text is not None and text != _versions(tx, row)[-1].source:
                self._add_version(tx, row, text, changes.get("note", ""))
            self._context.audit(tx, caller.name, "protocol.change", row.id, fields=list(changes))

    def delete(self, caller: Caller, protocol_id: str) -> None:
        """With all its versions. A run keeps its own copy of the text."""
        with self._context.db.write() as tx:
            tx.delete(row := find(tx, StoredProtocol, protocol_id, caller, to_change=True))
            self._context.audit(tx, caller.name, "protocol.delete", row.id, name=row.name)

    def _add_version(self, tx: Tx, row: StoredProtocol, text: str, note: str) -> None:
        if row.latest >= MAX_VERSIONS:
            raise Conflict(
                f"A protocol has at most {MAX_VERSIONS} versions. Store this one as a new protocol."
            )
        row.latest, row.changed_at = row.latest + 1, self._context.clock()
        version = {"number": row.latest, "source": text, "note": note, "created_at": row.changed_at}
        tx.add(ProtocolVersion(protocol_id=row.id, **version))


def _versions(tx: Tx, row: StoredProtocol) -> Sequence[ProtocolVersion]:
    query = select(ProtocolVersion).where(ProtocolVersion.protocol_id == row.id)
    return tx.scalars(query.order_by(ProtocolVersion.number)).all()


def _check_course(tx: Tx, caller: Caller, course_id: str | None) -> None:
    allowed = select(Course.id) if caller.admin else courses_of(caller)
    if course_id is not None and course_id not in tx.scalars(allowed):
        raise Invalid(f"You are in no course {course_id!r}. Share it with one of yours.", field="course")
