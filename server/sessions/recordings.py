"""A session's life on its rig: beginning, ending, and closing it when its worker could not."""

import json
import logging
import shutil
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from typing import Any

from filelock import Timeout
from pydantic import TypeAdapter
from sqlalchemy import delete, select, update

from implantlab.protocol.models import Rule
from implantlab.protocol.storing import Store, Stored, check_pre_s, check_store, stored_streams
from implantlab.recording import RecordingError, recover
from implantlab.recording.channel_setup import ChannelSetup
from implantlab.signals import Stream
from server.background import Background
from server.context import Caller, Context
from server.db import Tx
from server.db.models import Rig, Session, User, new_id
from server.errors import Conflict, Invalid
from server.rigs.catalogue import Rigs
from server.rigs.controller import Controllers
from server.rigs.settings import RigSettings
from server.rigs.state import Changed, EndSession, Hold, Resumption
from server.scheduling.leases import Leases
from server.scheduling.turns import Turns
from server.sessions.catalogue import Sessions, describe_folder, index
from server.storage import Storage
from server.worker import messages as m
from server.worker.loop import rig_lock
from server.worker.recorder import stored_ending

log = logging.getLogger(__name__)

_LONGEST_REST_S = 2.0
_OPEN = (Session.state == "recording") | Session.host.is_not(None)
_STORE: TypeAdapter[dict[str, Stored]] = TypeAdapter(Store)


def stored_rules(session: Session) -> tuple[Rule, ...]:
    """The holder's rules, as a session that resumes last had them."""
    return tuple(map(Rule.model_validate, (session.options or {}).get("rules", ())))


def _as_recorded(store: Mapping[str, Any], setup: ChannelSetup) -> dict[str, Stored]:
    """A channel may be chosen by the name that its owner has given it."""
    chosen = dict(_STORE.validate_python(store))
    for stream, stored in chosen.items():
        if stored.channels is not None:
            names = (setup.recorded_name(stream, c) if isinstance(c, str) else c for c in stored.channels)
            chosen[stream] = stored.model_copy(update={"channels": tuple(names)})
    return chosen


@dataclass(kw_only=True)
class Recordings:
    context: Context
    rigs: Rigs
    controllers: Controllers
    settings: RigSettings
    leases: Leases
    turns: Turns
    sessions: Sessions
    storage: Storage
    background: Background
    complete: Callable[[Caller, Rig, Mapping[str, Any], float, bool], Mapping[str, Any]]
    """Adds to a new session's details what its owner has set up on the rig."""

    def __post_init__(self) -> None:
        self._unstored = self.context.config.data_dir / "unstored"
        """Entries of sessions that began while the database was away, so that no crash can orphan them."""
        self.controllers.subscribe(m.Progress, self._note_progress)
        self.controllers.subscribe(m.Recorded, self._note_end)
        self.controllers.subscribe(Resumption, self._note_rules)
        self.controllers.subscribe(Changed, lambda rig, _: self.check(rig))

    def start(
        self,
        caller: Caller,
        rig_id: str,
        details: Mapping[str, Any],
        *,
        duration_s: float | None,
        options: Mapping[str, Any] | None = None,
    ) -> Session:
        """`details` are the session's name, notes, tags, subject and sharing. `options` are its column's."""
        hold, rig = self.leases.holding(caller, rig_id), self.rigs.get(caller, rig_id)
        if (session := self.controllers[rig_id].state.wanted.session) and session.ending is None:
            raise Conflict(
                f"The rig {rig_id} is already recording. Stop that session first.", session=session.id
            )
        entry = self.entry(caller, rig, details, duration_s=duration_s, options=options)
        with self.context.db.write() as tx:
            tx.add(Session(**entry))
        self.record(rig, hold, entry, caller.name)
        return self.sessions.get(caller, entry["id"])

    def entry(
        self,
        caller: Caller,
        rig: Rig,
        details: Mapping[str, Any],
        *,
        duration_s: float | None,
        options: Mapping[str, Any] | None = None,
        streams: Sequence[Stream] | None = None,
    ) -> dict[str, Any]:
        """Reserve a session's space, and give the columns of its row. `streams` are by default the rig's."""
        options, streams = dict(options or {}), streams or self.rigs.streams(rig)
        check_pre_s(options.get("pre_s", 0), self.context.config.pre_trigger_s)
        details = {
            "id": new_id(),
            **self.complete(caller, rig, details, self.context.clock(), "schedule" in options),
        }
        store = check_store(_as_recorded(options.get("store", {}), ChannelSetup.of(details)), streams)
        options["store"] = _STORE.dump_python(store, mode="json")
        if duration_s is not None and duration_s > rig.max_recording_s:
            raise Invalid(
                f"duration_s is {duration_s:g}, and this rig records for at most {rig.max_recording_s:g} s. "
                "Ask for less, or ask an admin to raise the rig's limit.",
                field="duration_s",
                value=duration_s,
                limit=rig.max_recording_s,
            )
        self.storage.reserve_session(
            details["id"],
            caller.id,
            stored_streams(store, streams),
            duration_s and duration_s + options.get("pre_s", 0),
            run_id=details.get("run_id"),
        )
        return self.row(caller, rig, {"planned_s": duration_s, **details}, options=options)

    def row(
        self, caller: Caller, rig: Rig, details: Mapping[str, Any], *, options: Mapping[str, Any]
    ) -> dict[str, Any]:
        """`details` have its id. It waits for nothing."""
        started_at = datetime.fromtimestamp(self.context.clock(), UTC)
        entry: dict[str, Any] = {
            "user_id": caller.id,
            "rig_id": rig.id,
            "model": rig.driver,
            "simulated": self.rigs.driver(rig).simulated,
            "state": "recording",
            "settings": self.rigs.settings(rig).model_dump(mode="json"),
            "planned_s": None,
            "options": {name: value for name, value in options.items() if value},
            "created_at": started_at.timestamp(),
            "name": f"{rig.name} {self.context.readers_time(started_at.timestamp())}",
            **{"shared": False, "notes": "", "tags": [], "subject": None, **details},
        }
        index(session := Session(**entry), caller.name)
        return entry | {"search_text": session.search_text}

    def enter_later(self, entry: Mapping[str, Any], owner: User) -> None:
        """For a session of a run's or a rule's, which must not wait for the database."""
        file = self._unstored / entry["id"]
        self.sessions.unstored[entry["id"]] = {**entry, "user": owner, "duration_s": 0.0, "size_bytes": 0}

        def stored() -> None:
            self.sessions.unstored.pop(entry["id"])
            file.unlink(missing_ok=True)

        def keep() -> None:
            self._unstored.mkdir(exist_ok=True)
            file.write_text(json.dumps(entry), encoding="utf-8")
            if entry["id"] not in self.sessions.unstored:
                file.unlink(missing_ok=True)

        self.context.db.later(lambda tx: tx.add(Session(**entry)), then=stored)
        # An excerpt is entered from within the rig's controller, which never waits for the disk.
        self.background.soon(file, keep) if entry["options"].get("excerpt") else keep()

    def order(self, session: Session) -> m.Record:
        options = session.options or {}
        return m.Record(
            session=session.id,
            folder=self.sessions.folder(session.id),
            started_at=datetime.fromtimestamp(session.created_at, UTC),
            duration_s=session.planned_s,
            reserve_bytes=self.storage.reserve_bytes,
            **{name: options[name] for name in ("resume", "pre_s", "store", "moves") if name in options},
        )

    def record(self, rig: Rig, hold: Hold, entry: Mapping[str, Any], owner: str) -> None:
        """Have the rig record a session that has been entered, starting it if need be."""
        session, folder = Session(**entry), self.sessions.folder(entry["id"])
        order = self.order(session)
        try:
            if session.run_id is None:
                self.settings.start(rig, hold, record=order)
            else:
                self.controllers[rig.id].ask(hold, order)
        except Exception:
            # It never was. But if its host gave no answer, it stays until that is back.
            never = delete(Session).where(Session.id == session.id, Session.host.is_(None))
            self.context.db.later(lambda tx: tx.execute(never))
            if self.context.config.member is None:
                shutil.rmtree(folder, ignore_errors=True)
            raise
        finally:
            self.storage.settle(session.id)
        self.context.audit_later(owner, "session.start", session.id, rig=rig.id)
        with suppress(RecordingError, OSError):  # The worker reports a disk that fails this early.
            describe_folder(folder, session, owner)

    def stop(self, caller: Caller, session_id: str) -> Session:
        """Returns once the session is closed. The rig goes on acquiring."""
        session = self.sessions.get(caller, session_id, to_change=True)
        if session.state == "recording" and session.rig_id is not None:
            by = None if session.user_id == caller.id else f"Stopped by {caller.name}."
            controller = self.controllers[session.rig_id]
            if (under_way := controller.state.wanted.session) and under_way.id == session.id:
                self.context.audit_later(caller.name, "session.stop", session.id)
            controller.tell(EndSession(session.id, m.EndRecording(reason=by)))
            self.turns.enforce(session.rig_id)
            controller.wait(lambda state: not state.wanted.session or state.wanted.session.id != session.id)
            if self.context.db.catch_up():
                self.turns.settle(session.rig_id)
        return self.sessions.get(caller, session_id)

    def left_open(self) -> list[Session]:
        """For a server that takes charge: the sessions that the last one left recording."""
        self._enter_unstored()
        with self.context.db.read() as tx:
            return list(
                tx.scalars(select(Session).where(Session.state == "recording").order_by(Session.created_at))
            )

    def _enter_unstored(self) -> None:
        for file in self._unstored.glob("*"):
            with suppress(ValueError), self.context.db.write() as tx:
                if tx.get(Session, file.name) is None and self.sessions.folder(file.name).exists():
                    tx.add(Session(**json.loads(file.read_bytes())))
            file.unlink()

    def check(self, rig_id: str) -> None:
        if (session := self.controllers[rig_id].state.wanted.session) is not None and session.lost:
            self.background.soon(("recover", rig_id), partial(self.recover, rig_id, session.id, session.lost))

    def given_up(self, rig_id: str, session_id: str) -> str | None:
        """Why a session that has no worker will not get one, if it will not."""
        session = self.controllers[rig_id].state.wanted.session
        return session.lost if session and session.id == session_id else "It was ended during an outage."

    def recover_cut_off(self) -> None:
        """In a cluster: sessions that were ended while their server was out of reach, should it have died."""
        ended = (Session.state != "recording", Session.host.is_not(None), ~Session.on_an_agent())
        for row in self.context.db.rows(select(Session.id, Session.rig_id).where(*ended)):
            state = self.controllers[row.rig_id].state
            if state.observed.out_of_reach is None and state.observed.status.session != row.id:
                self.recover(row.rig_id, row.id, m.SERVER_STOPPED)

    def recover(
        self, rig_id: str, session_id: str, reason: str, wait_s: float = 0, *, excerpt: bool = False
    ) -> None:
        """Close a recording that has no worker. An agent does that for its own."""
        if self.context.config.member is not None:
            self.context.db.catch_up()
            if self.context.db.rows(
                select(Session.id).where(Session.id == session_id, Session.on_an_agent())
            ):
                return
        controller, folder = self.controllers[rig_id], self.sessions.folder(session_id)
        # A worker that has lost its server holds the rig's lock until it has closed the recording itself.
        lock = rig_lock(self.context.config.locks_dir, rig_id)
        with suppress(Timeout), nullcontext() if controller.state.running else lock.acquire(timeout=wait_s):
            ending = None
            try:
                recover(folder, reason)
                ending = stored_ending(session_id, folder)
            except (RecordingError, OSError) as error:
                log.error("Session %s could not be recovered: %s", session_id, error)
            failure = f"{reason} Its recording could not be closed."
            ending = ending or m.Recorded(session=session_id, state="failed", reason=failure)
            controller.tell(ending.model_copy(update={"excerpt": excerpt}))

    def _note_rules(self, rig_id: str, event: Resumption) -> None:
        def store(tx: Tx) -> None:
            if (session := tx.get(Session, event.id)) is not None:
                rules = [rule.model_dump(mode="json") for rule in event.rules]
                session.options = {**(session.options or {}), "rules": rules}

        if not event.over:
            self.context.db.later(store, key=("rules", event.id))

    def _note_progress(self, rig_id: str, report: m.Progress) -> None:
        change = update(Session).where(Session.id == report.session, Session.state == "recording")
        change = change.values(duration_s=report.duration_s, size_bytes=report.size_bytes)
        check = partial(self.background.soon, "space", self._check_space)
        self.context.db.later(lambda tx: tx.execute(change), key=("progress", report.session), then=check)

    def _check_space(self) -> None:
        """One check serves all sessions. The more of them there are, the longer it rests afterwards."""
        began = time.monotonic()
        for left, reason in self.storage.must_end():
            ending = m.EndRecording(state="interrupted", reason=reason)
            self.controllers[left.rig].tell(EndSession(left.session, ending))
        self.background.rest(min(_LONGEST_REST_S, 100 * (time.monotonic() - began)))

    def _note_end(self, rig_id: str, ending: m.Recorded) -> None:
        sizes = ending.model_dump(include={"duration_s", "size_bytes"}, exclude_none=True)
        values = self.sessions.unstored_ends[ending.session] = {
            "state": ending.state,
            "reason": ending.reason,
            **sizes,
        }

        def stored() -> None:
            self.sessions.unstored_ends.pop(ending.session, None)
            self.controllers.touch(rig_id)

        def store(tx: Tx) -> None:
            this = (Session.id == ending.session, Session.rig_id == rig_id)
            recording = tx.scalar(select(Session.state).where(*this)) == "recording"
            if recording:
                self.context.audit(tx, None, "session.end", ending.session, state=ending.state)
            if recording or not ending.provisional:
                tx.execute(update(Session).where(*this, _OPEN).values(values))
            if not ending.provisional:
                tx.execute(update(Session).where(*this, ~Session.on_an_agent()).values(host=None))

        self.context.db.later(store, then=stored)
