"""Subjects. Each session of one has a copy of what is known of it, so that its folder stands alone."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date, datetime
from typing import Any
from zoneinfo import ZoneInfo

from sqlalchemy import func, select, update

from implantlab.recording import RecordingError, describe, open_recording
from server.context import Caller, Context, find, listed, page
from server.db import Tx
from server.db.models import RigSetup, Session, Subject
from server.errors import Conflict, Invalid
from server.sessions.catalogue import index

MAX_SUBJECTS = 5000
_COPIED = ("species", "strain", "sex", "birth_date", "weight_g", "group", "implant_date", "description")


def start_of(session: Session, context: Context) -> float | None:
    """None for an upload that does not say when it began, whose `created_at` is that of its import."""
    if session.rig_id is None:
        with suppress(RecordingError):
            if open_recording(context.config.recordings_dir / session.id).info.started_at is None:
                return None
    return session.created_at


def as_recorded(subject: Subject, started_at: float | None, time_zone: str) -> dict[str, Any]:
    """A session's `subject`, with the age that it had on the session's first day."""
    known = {key: getattr(subject, key) for key in (*_COPIED, "electrodes")}
    if subject.birth_date and started_at is not None:
        day = datetime.fromtimestamp(started_at, ZoneInfo(time_zone)).date()
        days = (day - date.fromisoformat(subject.birth_date)).days
        # A released program takes at most four digits for a part of an age.
        years, rest = divmod(days, 365.25)
        known["age"] = None if days < 0 else f"P{days}D" if days < 10_000 else f"P{years:.0f}Y{rest:.0f}D"
    return {"id": subject.name} | {key: value for key, value in known.items() if value}


class Subjects:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._copying = threading.Lock()

    def get(self, caller: Caller, subject_id: str) -> Subject:
        with self._context.db.read() as tx:
            return find(tx, Subject, subject_id, caller)

    def search(
        self, caller: Caller, *, group: str | None, offset: int, limit: int, others: int | None = None
    ) -> tuple[Sequence[Subject], int]:
        in_group = [] if group is None else [Subject.group == group]
        query = listed(Subject, caller, others, *in_group).order_by(Subject.name, Subject.id)
        with self._context.db.read() as tx:
            return page(tx, query, offset=offset, limit=limit)

    def create(self, caller: Caller, fields: Mapping[str, Any]) -> Subject:
        with self._context.db.write() as tx:
            if (tx.scalar(select(func.count()).where(Subject.user_id == caller.id)) or 0) >= MAX_SUBJECTS:
                raise Conflict(f"An account has at most {MAX_SUBJECTS:,} subjects. Delete one first.")
            _check_name(tx, caller.id, fields["name"])
            subject = Subject(
                **{"shared": False, **fields}, user_id=caller.id, created_at=self._context.clock()
            )
            _check_dates(subject)
            tx.add(subject)
            tx.flush()
            tx.refresh(subject)
            self._context.audit(tx, caller.name, "subject.create", subject.id, name=subject.name)
            return subject

    def change(self, caller: Caller, subject_id: str, changes: Mapping[str, Any]) -> Subject:
        """Its sessions follow, whoever owns them."""
        config = self._context.config
        with self._copying:
            with self._context.db.read() as tx:
                own = Session.subject_id == find(tx, Subject, subject_id, caller, to_change=True).id
                uploads = tx.scalars(select(Session).where(own, Session.rig_id.is_(None))).all()
            starts = {each.id: start_of(each, self._context) for each in uploads}
            with self._context.db.write() as tx:
                subject = find(tx, Subject, subject_id, caller, to_change=True)
                if changes.get("name", subject.name) != subject.name:
                    _check_name(tx, subject.user_id, changes["name"])
                for key, value in changes.items():
                    setattr(subject, key, value)
                _check_dates(subject)
                sessions = tx.scalars(select(Session).where(Session.subject_id == subject.id)).all()
                for session in sessions:
                    started_at = starts.get(session.id, session.created_at)
                    session.subject = as_recorded(subject, started_at, config.time_zone)
                    index(session, session.owner)
                self._context.audit(tx, caller.name, "subject.change", subject.id, fields=list(changes))
            # Outside the transaction, since each folder waits for the disk.
            for session in sessions if set(changes) - {"shared"} else ():
                with suppress(RecordingError):
                    describe(config.recordings_dir / session.id, subject=session.subject)
        return subject

    def delete(self, caller: Caller, subject_id: str) -> None:
        with self._context.db.write() as tx:
            subject = find(tx, Subject, subject_id, caller, to_change=True)
            if count := tx.scalar(select(func.count()).where(Session.subject_id == subject.id)):
                raise Conflict(
                    f"{subject.name} is the subject of {count:,} session(s), counting those in the bin. "
                    "Give them another subject, or delete them for good, first."
                )
            tx.execute(update(RigSetup).where(RigSetup.subject_id == subject.id).values(subject_id=None))
            tx.delete(subject)
            self._context.audit(tx, caller.name, "subject.delete", subject.id, name=subject.name)


def _check_name(tx: Tx, user_id: int, name: str) -> None:
    if tx.scalar(select(Subject.id).where(Subject.user_id == user_id, Subject.name == name)):
        raise Conflict(f"There is a subject named {name!r} already. Choose another name.", field="name")


def _check_dates(subject: Subject) -> None:
    if subject.birth_date and subject.implant_date and subject.implant_date < subject.birth_date:
        raise Invalid(
            f"implant_date is {subject.implant_date}, which is before the birth on {subject.birth_date}. "
            "Correct one of them.",
            field="implant_date",
        )
