"""A session's life on its rig: beginning, ending, and closing it when its worker could not."""

import logging
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import numpy as np
from filelock import FileLock, Timeout
from sqlalchemy import select, update

from implantlab.recording import RecordingError, open_recording, recover
from implantlab.signals import Stream
from server.bus import Bus
from server.context import Caller, Context
from server.db.models import Rig, Session
from server.errors import Conflict, Invalid, size_text
from server.rigs.catalogue import Rigs
from server.rigs.controller import Control
from server.scheduling.leases import Leases
from server.sessions.catalogue import Sessions, describe_folder, index
from server.storage import Storage
from server.worker import messages as m

log = logging.getLogger(__name__)

OPEN_ENDED_S = 60
"""A session with no set length needs room for this long to start."""
_PYRAMID = 1.05
_OPEN = (Session.state == "recording") | Session.host.is_not(None)
_CUT_OFF = "Its rig was out of reach, or behind. The rest of the recording is fetched as soon as it can be."


def bytes_per_s(streams: Sequence[Stream]) -> float:
    return _PYRAMID * sum(s.rate_hz * len(s.channels) * np.dtype(s.dtype).itemsize for s in streams)


class Recordings:
    def __init__(
        self,
        context: Context,
        *,
        rigs: Rigs,
        control: Control,
        leases: Leases,
        sessions: Sessions,
        storage: Storage,
        bus: Bus,
    ) -> None:
        self._context = context
        self._rigs = rigs
        self._control = control
        self._leases = leases
        self._sessions = sessions
        self._storage = storage
        self._unsaved: dict[str, m.Recorded] = {}
        """Endings that the database has not taken yet, as when it shares a full disk with the recording."""
        self._over_quota: dict[str, str] = {}
        bus.subscribe("rig.*.report", self._hear)

    def start(
        self, caller: Caller, rig_id: str, details: Mapping[str, Any], *, duration_s: float | None
    ) -> Session:
        """`details` are the session's name, notes, tags, subject and sharing."""
        with self._leases.holding(caller, rig_id) as standing:
            if standing.session is not None:
                raise Conflict(
                    f"The rig {rig_id} is already recording. Stop that session first.",
                    session=standing.session.id,
                )
            session, order = self.begin(caller, standing.rig, details, duration_s=duration_s)
            try:
                self._control.start(standing.rig, record=order)
            except Exception:
                self.abandon(session.id)
                raise
            self.begun(session, caller.name)
        return self._sessions.get(caller, session.id)

    def begin(
        self, caller: Caller, rig: Rig, details: Mapping[str, Any], *, duration_s: float | None
    ) -> tuple[Session, m.Record]:
        """Check that a session fits and enter it, before its first sample, so that no crash can orphan it."""
        if duration_s is not None and duration_s > rig.max_recording_s:
            raise Invalid(
                f"duration_s is {duration_s:g}, and this rig records for at most {rig.max_recording_s:g} s. "
                "Ask for less, or ask an admin to raise the rig's limit.",
                field="duration_s",
                value=duration_s,
                limit=rig.max_recording_s,
            )
        length_s = OPEN_ENDED_S if duration_s is None else duration_s
        needed = bytes_per_s(self._control.streams(rig)) * length_s
        self._storage.require(needed, f"Recording for {length_s:g} s", user_id=caller.id)

        started_at = datetime.fromtimestamp(self._context.clock(), UTC)
        defaults = {"name": f"{rig.name} {started_at:%Y-%m-%d %H:%M} UTC", "shared": False}
        session = Session(
            user_id=caller.id,
            rig_id=rig.id,
            model=rig.driver,
            simulated=self._rigs.driver(rig).simulated,
            state="recording",
            settings=self._rigs.settings(rig).model_dump(mode="json"),
            planned_s=duration_s,
            created_at=started_at.timestamp(),
            **{**defaults, "notes": "", "tags": [], "subject": None, **details},
        )
        index(session, caller.name)
        with self._context.db.write() as tx:
            tx.add(session)
        order = m.Record(
            session=session.id,
            folder=self._sessions.folder(session.id),
            started_at=started_at,
            duration_s=duration_s,
            reserve_bytes=self._storage.reserve_bytes,
        )
        return session, order

    def begun(self, session: Session, owner: str) -> None:
        """The worker has made the session's folder."""
        assert session.rig_id is not None
        with suppress(RecordingError, OSError):  # The worker reports a disk that fails this early.
            describe_folder(self._sessions.folder(session.id), session, owner)
        with self._context.db.write() as tx:
            self._context.audit(tx, owner, "session.start", session.id, rig=session.rig_id)
        self._control.changed(session.rig_id)

    def abandon(self, session_id: str) -> None:
        """The worker refused the session, which so never was. If its host gave no answer, it stays."""
        with self._context.db.write() as tx:
            session = tx.get_one(Session, session_id)
            if session.host is not None:
                session.state, session.reason = "interrupted", _CUT_OFF
                return
            tx.delete(session)
        shutil.rmtree(self._sessions.folder(session_id), ignore_errors=True)

    def stop(self, caller: Caller, session_id: str) -> Session:
        """Returns once the session is closed. The rig goes on acquiring."""
        session = self._sessions.get(caller, session_id, to_change=True)
        if session.state == "recording" and session.rig_id is not None:
            by = None if session.user_id == caller.id else f"Stopped by {caller.name}."
            with self._control.live(session.rig_id).lock:
                if self._sessions.get(caller, session_id).state == "recording":
                    self._control.send(session.rig_id, m.EndRecording(reason=by))
                    with self._context.db.write() as tx:
                        self._context.audit(tx, caller.name, "session.stop", session.id)
                    self.tend(session.rig_id)
                    self._leases.settle(session.rig_id)
        return self._sessions.get(caller, session_id)

    def recover_all(self, *, wait_s: float) -> None:
        """At the lab's start: close the sessions that its last run left open."""
        with self._context.db.read() as tx:
            rig_ids = set(tx.scalars(select(Session.rig_id).where(Session.state == "recording")))
        for rig_id in filter(None, rig_ids):
            self._recover(rig_id, m.SERVER_STOPPED, wait_s)
            self.cut_off(rig_id)

    def cut_off(self, rig_id: str) -> None:
        """End a session that its host could not be told to. It gets its true ending when the host is back."""
        under_way = (Session.rig_id == rig_id, Session.state == "recording", Session.host.is_not(None))
        with self._context.db.write() as tx:
            ended = tx.scalars(select(Session).where(*under_way)).all()
            for session in ended:
                session.state, session.reason = "interrupted", _CUT_OFF
                self._context.audit(tx, None, "session.end", session.id, state=session.state)
        if ended:
            self._control.changed(rig_id)

    def needs_tending(self, rig_id: str) -> bool:
        return rig_id in self._unsaved or rig_id in self._over_quota

    def tend(self, rig_id: str) -> None:
        """Do what a report could not. Called with the rig's lock."""
        if (ending := self._unsaved.get(rig_id)) is not None:
            self.close(rig_id, ending)
        if (reason := self._over_quota.pop(rig_id, None)) is not None:
            self._control.send(rig_id, m.EndRecording(state="interrupted", reason=reason))
        if not self._control.live(rig_id).running:
            self._recover(rig_id, m.SERVER_STOPPED, 0)

    def _hear(self, subject: str, payload: bytes) -> None:
        rig_id, report = m.rig_of(subject), m.REPORT.validate_json(payload)
        if isinstance(report, m.Progress):
            self._progress(rig_id, report)
        elif isinstance(report, m.Recorded):
            self.close(rig_id, report)
        elif isinstance(report, m.Died):
            self._recover(rig_id, report.cause, 1)

    def _progress(self, rig_id: str, report: m.Progress) -> None:
        with self._context.db.write() as tx:
            session = tx.get(Session, report.session)
            if session is None or (session.state, session.rig_id) != ("recording", rig_id):
                return
            session.duration_s, session.size_bytes = report.duration_s, report.size_bytes
        used, quota = self._storage.usage(session.user_id)
        if used > quota:
            self._over_quota[rig_id] = (
                f"Its owner's disk quota of {size_text(quota)} was used up. What was written is kept."
            )

    def _recover(self, rig_id: str, reason: str, wait_s: float) -> None:
        with self._context.db.read() as tx:
            left = tx.scalars(
                select(Session.id).where(_OPEN, Session.rig_id == rig_id, ~Session.on_an_agent())
            ).all()
        if not left:
            return
        # A worker that has lost its server holds this lock until it has closed the recording itself.
        lock = FileLock(self._context.config.locks_dir / f"{rig_id}.rig")
        with suppress(Timeout), lock.acquire(timeout=wait_s):
            for session_id in left:
                folder = self._sessions.folder(session_id)
                try:
                    recover(folder, reason)
                    recording = open_recording(folder)
                    ending = {"state": recording.state, "reason": recording.reason}
                except (RecordingError, OSError) as error:
                    log.error("Session %s could not be recovered: %s", session_id, error)
                    ending = {"state": "failed", "reason": f"{reason} Its recording could not be closed."}
                self.close(rig_id, m.Recorded.model_validate({"session": session_id, **ending}))

    def close(self, rig_id: str, ending: m.Recorded) -> None:
        """Enter a session's end. Its folder is complete."""
        self._unsaved[rig_id] = ending
        self._over_quota.pop(rig_id, None)
        values: dict[str, Any] = {"state": ending.state, "reason": ending.reason}
        with suppress(RecordingError, OSError):
            recording = open_recording(self._sessions.folder(ending.session))
            values |= {"duration_s": recording.duration_s, "size_bytes": recording.size_bytes}
        with self._context.db.write() as tx:
            this = (Session.id == ending.session, Session.rig_id == rig_id)
            if tx.scalar(select(Session.state).where(*this)) == "recording":
                self._context.audit(tx, None, "session.end", ending.session, state=ending.state)
            tx.execute(update(Session).where(*this, _OPEN).values(values))
            tx.execute(update(Session).where(*this, ~Session.on_an_agent()).values(host=None))
        self._unsaved.pop(rig_id, None)
        self._control.changed(rig_id)
