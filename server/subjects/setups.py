"""A session's subject, channel names, bad channels and montages: from its rig, or given afterwards.

A rig has one setup for each person, so that nobody's session takes the subject of the last holder.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import select

from implantlab.recording.channel_setup import ChannelSetup, Streams
from server.context import Caller, Context, find, visible
from server.db import Tx
from server.db.models import Rig, RigSetup, Session, Subject
from server.errors import Invalid, NotFound
from server.rigs.catalogue import Rigs
from server.sessions.catalogue import Sessions
from server.subjects.catalogue import as_recorded, start_of

_KEYS: dict[str, Callable[[Mapping[str, Any]], object]] = {
    "channels": lambda note: (note["stream"], note["channel"]),
    "montages": lambda montage: montage["name"],
}


@dataclass(kw_only=True)
class Setups:
    context: Context
    rigs: Rigs
    sessions: Sessions

    def on_rig(self, caller: Caller, rig_id: str) -> RigSetup:
        with self.context.db.read() as tx:
            return self._row(tx, caller, self.rigs.find(tx, caller, rig_id, to_watch=True).id)

    def set_on_rig(self, caller: Caller, rig_id: str, changes: Mapping[str, Any]) -> RigSetup:
        """Changes to channels and montages also reach the session that the caller is recording there."""
        streams = self._streams(self.rigs.get(caller, rig_id))
        with self.context.db.write() as tx:
            row = self._row(tx, caller, rig_id)
            before, after = {key: getattr(row, key) for key in _KEYS}, _channels(row, changes, streams)
            if changes.get("subject_id") is not None:
                _subject(tx, caller, changes["subject_id"])
            for key, value in {**changes, **after}.items():
                setattr(row, key, value)
            tx.add(row)
            self.context.audit(tx, caller.name, "rig.setup", rig_id, fields=list(changes))
            own = (Session.rig_id == rig_id, Session.user_id == caller.id, Session.state == "recording")
            recording = tx.scalars(select(Session).where(*own)).all()
        for session in recording if after else ():
            carried = {
                key: _carried(before[key], after[key], getattr(session, key) or [], _KEYS[key])
                for key in after
            }
            self.change_session(caller, session.id, carried)
        return row

    def complete(
        self, caller: Caller, rig: Rig, details: Mapping[str, Any], at: float, scheduled: bool
    ) -> dict[str, Any]:
        """A new session's details, with the caller's setup of the rig for whatever they leave out.

        A schedule's were checked when it was made. It records even if its subject has gone since.
        """
        with self.context.db.read() as tx:
            if scheduled:
                own = tx.get(Subject, details["subject_id"]) if details.get("subject_id") else None
                return {**details, "subject_id": None, **self._of(own, at)}
            row = self._row(tx, caller, rig.id)
            if details.get("subject") or details.get("subject_id"):
                subject = self._linked(tx, caller, details, at)
            else:
                still_seen = select(Subject).where(Subject.id == row.subject_id, visible(Subject, caller))
                subject = self._of(tx.scalar(still_seen) if row.subject_id else None, at)
        inherited = {key: getattr(row, key) for key in _KEYS if getattr(row, key)}
        return {**details, **subject, **inherited, **_channels(row, details, self._streams(rig))}

    def change_session(self, caller: Caller, session_id: str, changes: Mapping[str, Any]) -> Session:
        session, changes = self.sessions.get(caller, session_id, to_change=True), dict(changes)
        if changes.keys() & _KEYS:
            recording = self.sessions.open(caller, session_id)
            changes |= _channels(
                session, changes, {name: recording.channels(name) for name in recording.streams}
            )
        if _repeats_subject(session, changes):
            changes = {key: value for key, value in changes.items() if key not in ("subject", "subject_id")}
        elif changes.keys() & {"subject", "subject_id"}:
            with self.context.db.read() as tx:
                changes |= self._linked(tx, caller, changes, start_of(session, self.context))
        return self.sessions.change(caller, session_id, changes)

    def _linked(self, tx: Tx, caller: Caller, details: Mapping[str, Any], at: float | None) -> dict[str, Any]:
        if details.get("subject_id") is None:
            return {"subject_id": None, "subject": details.get("subject")}
        if details.get("subject"):
            raise Invalid("Give either subject_id or a free-form subject, and not both.", field="subject")
        return self._of(_subject(tx, caller, details["subject_id"]), at)

    def _of(self, subject: Subject | None, at: float | None) -> dict[str, Any]:
        if subject is None:
            return {}
        return {"subject_id": subject.id, "subject": as_recorded(subject, at, self.context.config.time_zone)}

    def _streams(self, rig: Rig) -> Streams:
        return {stream.name: stream.channels for stream in self.rigs.streams(rig)}

    def _row(self, tx: Tx, caller: Caller, rig_id: str) -> RigSetup:
        row = tx.scalar(select(RigSetup).where(RigSetup.user_id == caller.id, RigSetup.rig_id == rig_id))
        return row or RigSetup(
            user_id=caller.id, rig_id=rig_id, channels=[], montages=[], created_at=self.context.clock()
        )


def _subject(tx: Tx, caller: Caller, subject_id: str) -> Subject:
    try:
        return find(tx, Subject, subject_id, caller)
    except NotFound as error:
        raise NotFound(str(error), field="subject_id") from None


def _repeats_subject(session: Session, changes: Mapping[str, Any]) -> bool:
    """A program that knows no `subject_id` may send back the `subject` that it read. That unlinks nothing."""
    if session.subject_id is None or changes.get("subject_id", session.subject_id) != session.subject_id:
        return False
    if "subject" not in changes:
        return True
    given, stored = changes["subject"], session.subject or {}
    return bool(given) and all(stored.get(key) == value for key, value in given.items())


def _channels(row: RigSetup | Session, changes: Mapping[str, Any], streams: Streams) -> dict[str, Any]:
    """Those of the changes that concern channels, checked and in their stored form."""
    if not (keys := changes.keys() & _KEYS):
        return {}
    before = {key: getattr(row, key) for key in _KEYS}
    setup = ChannelSetup.of({**before, **changes}).checked(streams, ChannelSetup.of(before))
    return setup.model_dump(mode="json", include=keys)


def _carried(
    before: Sequence[Any], after: Sequence[Any], own: Sequence[Any], key: Callable[[Any], object]
) -> list[Any]:
    """A session's own entries, with the difference between two of its rig's made to them."""
    added = [each for each in after if each not in before]
    touched = {key(each) for each in (*added, *(each for each in before if each not in after))}
    return [each for each in own if key(each) not in touched] + added
