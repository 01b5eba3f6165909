"""Sessions that rules record around their detections. The worker begins them, and the lab enters them."""

import threading
from contextlib import suppress
from functools import partial

from implantlab.recording import RecordingError
from server.context import Caller
from server.db import Tx
from server.db.models import Rig, Session
from server.errors import NoSpace
from server.rigs.state import WorkerEnded
from server.sessions.catalogue import describe_folder, index
from server.sessions.recordings import Recordings
from server.worker import messages as m

_INHERITED = {"subject", "subject_id", "channels", "montages", "shared"}


class Excerpts:
    def __init__(self, recordings: Recordings) -> None:
        self.recordings, self.context, self.turns = recordings, recordings.context, recordings.turns
        self.controllers, self.background = recordings.controllers, recordings.background
        self._open: dict[str, str] = {}
        """The rig of each excerpt that has not ended."""
        self._lost: dict[str, str] = {}
        """Why each of those has no worker."""
        self._lock = threading.Lock()
        self.controllers.subscribe(m.ExcerptBegun, self._begun)
        self.controllers.subscribe(m.Recorded, self._ended)
        self.controllers.subscribe(WorkerEnded, self._worker_ended)

    def recall(self, session: Session, *, running: bool) -> None:
        """One that the last server left open."""
        with self._lock:
            self._open[session.id] = str(session.rig_id)
            if not running:
                self._lost[session.id] = m.SERVER_STOPPED

    def close_lost(self) -> None:
        with self._lock:
            lost = [(self._open[session], session, reason) for session, reason in self._lost.items()]
        for each in lost:
            self.recordings.recover(*each, excerpt=True)

    def _begun(self, rig_id: str, news: m.ExcerptBegun) -> None:
        """The row is queued at once, so that it is stored before the excerpt's end."""
        standing = self.turns.standing(rig_id)
        if (lease := standing.holder) is None or news.session in self._open:
            return
        owner, rig = Caller(lease.user_id, lease.owner, lease.user.role), standing.rig
        when = self.context.local_time(self.context.clock())
        details = {"name": f"{news.rule} on {rig.name}, {when}"[:200], "tags": ["excerpt"]}
        entry = self.recordings.row(
            owner, rig, details | {"id": news.session}, options={"excerpt": news.rule}
        )
        with self._lock:
            self._open[news.session] = rig_id
        self.recordings.enter_later(entry, lease.user)
        self.background.soon(("excerpt", news.session), partial(self._follow_up, rig, owner, news))

    def _follow_up(self, rig: Rig, owner: Caller, news: m.ExcerptBegun) -> None:
        """It is of the same subject as the session under way, or else as the holder's next would be."""
        under_way = self.controllers[rig.id].state.wanted.session
        self.context.db.catch_up()
        with self.context.db.read() as tx:
            beside = under_way and tx.get(Session, under_way.id)
        own = (
            vars(beside) if beside else self.recordings.complete(owner, rig, {}, self.context.clock(), False)
        )

        def store(tx: Tx) -> None:
            if (session := tx.get(Session, news.session)) is not None:
                for key in _INHERITED & own.keys():
                    setattr(session, key, own[key])
                index(session, owner.name)

        self.context.db.later(store)
        try:
            self.recordings.storage.require(0, "The next excerpt", user_id=owner.id)
        except NoSpace as error:
            self.controllers[rig.id].ask(None, m.Disarm(names=[news.rule], reason=str(error)))

    def _ended(self, rig_id: str, ending: m.Recorded) -> None:
        with self._lock:
            self._lost.pop(ending.session, None)
            if self._open.pop(ending.session, None) is not None:
                self.background.soon(("describe", ending.session), partial(self._describe, ending.session))

    def _describe(self, session_id: str) -> None:
        self.context.db.catch_up()
        with self.context.db.read() as tx, suppress(RecordingError, OSError):
            if (session := tx.get(Session, session_id)) is not None:
                describe_folder(self.recordings.sessions.folder(session_id), session, session.owner)

    def _worker_ended(self, rig_id: str, event: WorkerEnded) -> None:
        with self._lock:
            self._lost |= {session: event.reason for session, rig in self._open.items() if rig == rig_id}
