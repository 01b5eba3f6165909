"""The catalogue of sessions: finding, describing, sharing and deleting them."""

import shutil
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

from sqlalchemy import Executable, and_, bindparam, false, select, true

from implantlab.recording import Recording, RecordingError, describe, open_recording
from server.context import Caller, Context, find, visible, ways_to_see
from server.db.models import Session, User
from server.db.paging import Condition, apart, newest_of_parts, unindexed
from server.errors import Conflict
from server.jobs import Jobs
from server.jobs.tasks import verify

_DETAILS = ("name", "notes", "tags", "subject")
_CHANNELS = ("channels", "montages")
_ROUNDING_S = 1e-6
"""A reply rounds a time to the microsecond, and it must still find its own session."""
_TAG = "\x1f"
"""Fences each tag in the search text. No user's text holds control characters."""


@dataclass(frozen=True)
class Search:
    """Every word of `text` must occur in the name, notes, tags, subject, owner or rig."""

    text: str = ""
    rig: str | None = None
    owner: str | None = None
    tag: str | None = None
    state: str | None = None
    since: float | None = None
    until: float | None = None
    binned: bool = False
    subject_id: str | None = None


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold()


def index(session: Session, owner: str) -> None:
    """Bring a session's search text up to date."""
    subject = (each for each in (session.subject or {}).values() if isinstance(each, str))
    words = [session.name, session.notes, owner, session.rig_id, *subject]
    words += [f"{_TAG}{tag}{_TAG}" for tag in session.tags]
    session.search_text = _folded("\n".join(filter(None, words)))


def describe_folder(folder: Path, session: Session, owner: str) -> None:
    """Copy the description into the recording, which then stands without the database."""
    keys = (*_DETAILS, *(key for key in _CHANNELS if getattr(session, key) is not None))
    describe(folder, owner=owner, **{key: getattr(session, key) for key in keys})


@lru_cache(maxsize=1024)
def _one_visible(caller: Caller) -> Executable:
    """Each pan and zoom of a plot asks this, and making the query costs more than running it."""
    return select(Session.id).where(Session.id == bindparam("id"), visible(Session, caller))


def _parts(caller: Caller, search: Search) -> list[Condition]:
    """The sessions that a search finds, each part by the index that is likely to leave the fewest to read."""
    span: list[Condition] = [
        Session.deleted_at.is_not(None) if search.binned else Session.deleted_at.is_(None)
    ]
    if search.since is not None:
        span.append(Session.created_at >= search.since - _ROUNDING_S)
    if search.until is not None:
        span.append(Session.created_at < search.until - _ROUNDING_S)
    narrow, wide = [], []
    if search.subject_id is not None:
        narrow.append(Session.subject_id == search.subject_id)
    if search.owner is not None:
        owner = select(User.id).where(User.folded_name == _folded(search.owner))
        narrow.append(Session.user_id == owner.scalar_subquery())
    if search.rig is not None:
        wide.append(Session.rig_id == search.rig)
    if search.state is not None:
        wide.append(Session.state == search.state)
    terms = search.text.split() + ([] if search.tag is None else [f"{_TAG}{search.tag}{_TAG}"])
    words = [Session.search_text.contains(_folded(term), autoescape=True) for term in terms]

    if narrow:
        leads, rest = narrow[:1], [*narrow[1:], visible(Session, caller), *wide, *words]
    elif not caller.admin:
        leads, rest = apart(ways_to_see(Session, caller)), [*wide, *words]
    elif search.binned:
        leads, rest = [true()], [*wide, *words]
    elif words or len(wide) > 1:
        leads, rest = [Session.shared == true(), Session.shared == false()], [*wide, *words]
    else:
        leads, rest = wide or [true()], []
    return [and_(lead, *span, unindexed(*rest)) for lead in leads]


class Sessions:
    def __init__(self, context: Context, jobs: Jobs) -> None:
        self._context = context
        self._jobs = jobs
        self.unstored: dict[str, dict[str, Any]] = {}
        self.unstored_ends: dict[str, dict[str, Any]] = {}
        """The columns of sessions, and of their ends, that the database has yet to take."""

    def folder(self, session_id: str) -> Path:
        return self._context.config.recordings_dir / session_id

    def get(self, caller: Caller, session_id: str, *, to_change: bool = False) -> Session:
        entry, end = self.unstored.get(session_id), self.unstored_ends.get(session_id, {})
        if entry is not None and (caller.admin or entry["user_id"] == caller.id):
            return Session(**entry | end)
        with self._context.db.read() as tx:
            session = find(tx, Session, session_id, caller, to_change=to_change)
        for column, value in end.items() if session.state == "recording" else ():
            setattr(session, column, value)
        return session

    def open(self, caller: Caller, session_id: str) -> Recording:
        """Raises `RecordingError` if the folder is gone, damaged or of a newer version."""
        if session_id in self.unstored or not self._context.db.rows(_one_visible(caller), id=session_id):
            self.get(caller, session_id)
        return open_recording(self.folder(session_id))

    def verify(self, caller: Caller, session_id: str) -> list[str]:
        """The damage that the recording's checksums reveal."""
        return self._jobs.run(partial(verify, self.open(caller, session_id).folder))

    def search(
        self, caller: Caller, search: Search, *, offset: int, limit: int, count_to: int | None = None
    ) -> tuple[Sequence[Session], int]:
        """The newest first."""
        with self._context.db.read() as tx:
            parts = _parts(caller, search)
            return newest_of_parts(
                tx, Session, parts, Session.created_at, offset=offset, limit=limit, count_to=count_to
            )

    def change(self, caller: Caller, session_id: str, changes: Mapping[str, Any]) -> Session:
        with self._context.db.write() as tx:
            session = find(tx, Session, session_id, caller, to_change=True)
            for key, value in changes.items():
                setattr(session, key, value)
            index(session, session.user.name)
            if any(key in changes for key in (*_DETAILS, *_CHANNELS)):
                # A session whose folder is lost can still be given a note that says so.
                with suppress(RecordingError):
                    describe_folder(self.folder(session.id), session, session.user.name)
            sharing = {"shared": changes["shared"]} if "shared" in changes else {}
            self._context.audit(
                tx, caller.name, "session.change", session.id, fields=list(changes), **sharing
            )
            return session

    def put_in_bin(self, caller: Caller, session_id: str) -> None:
        with self._context.db.write() as tx:
            session = find(tx, Session, session_id, caller, to_change=True)
            if session.state == "recording":
                raise Conflict("The session is still recording. Stop it first.")
            if session.deleted_at is None:
                session.deleted_at = self._context.clock()
                self._context.audit(tx, caller.name, "session.bin", session.id, name=session.name)

    def restore(self, caller: Caller, session_id: str) -> Session:
        with self._context.db.write() as tx:
            session = find(tx, Session, session_id, caller, to_change=True)
            if session.deleted_at is not None:
                session.deleted_at = None
                self._context.audit(tx, caller.name, "session.restore", session.id, name=session.name)
            return session

    def destroy(self, caller: Caller, session_id: str) -> None:
        """Delete for good a session that is in the bin. Nothing else ever removes a recording."""
        with self._context.db.write() as tx:
            session = find(tx, Session, session_id, caller, to_change=True)
            if session.deleted_at is None:
                raise Conflict("Only a session in the bin can be deleted for good. Put it there first.")
            tx.delete(session)
            self._context.audit(tx, caller.name, "session.destroy", session.id, name=session.name)
        shutil.rmtree(self.folder(session.id), ignore_errors=True)
