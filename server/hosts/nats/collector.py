"""On the leader: brings agents' recordings into the lab's data folder, and lends agents the files to replay.

The agent's disk is the durable queue. It keeps a recording until the lab's copy is whole and passes its
checksums, so the transfer can break anywhere, for any time.
"""

import logging
import shutil
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

from sqlalchemy import select, update

from implantlab.recording import RecordingError, open_recording
from implantlab.recording.journal import EDITS, JOURNAL
from server.bus import NoAnswer
from server.bus.nats import NatsBus
from server.context import Context
from server.db.models import AuditEntry, Session
from server.errors import Problem
from server.hosts import Listener
from server.hosts.nats import mirror
from server.hosts.nats.messages import Fetch, Listing, host_of, named
from server.hosts.nats.registry import Registry
from server.jobs.tasks import verify
from server.worker import messages as m
from server.worker.recorder import measured, stored_ending

log = logging.getLogger(__name__)

ROUND_S = 0.5
_VISITS_PER_S = 10
"""A visit costs much the same however little it brings, so many sessions are each visited less often."""
_WAIT_S = 15.0
_IN_PROCESS_BYTES = 50_000_000


class Collector:
    """Its owner sets `require_space`, which refuses bytes that would not fit, `verify` and `given_up`."""

    def __init__(self, context: Context, bus: NatsBus, registry: Registry, listener: Listener) -> None:
        self._context = context
        self._bus = bus
        self._registry = registry
        self._listener = listener
        self.require_space: Callable[[int], None] = lambda size: None
        self.verify: Callable[[Path], list[str]] = verify
        self.given_up: Callable[[str, str], str | None] = lambda rig, session: None
        """Why a rig's session is no longer wanted, if it is not."""
        self.expected: set[str] = set()
        """Sessions whose orders are on their way. Their agents do not know them yet, and are not asked."""
        self._hurried: set[str] = set()
        self._busy: dict[str, Future[None]] = {}
        self._trouble: dict[str, str] = {}
        self._pool = ThreadPoolExecutor(16, thread_name_prefix="collector")
        self._woken = threading.Event()
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="collector", daemon=True)
        self._thread.start()
        bus.serve("from.*.*.files", self._lend)

    def hurry(self, rig_id: str) -> None:
        """Visit a rig's sessions now, out of turn."""
        self._hurried.add(rig_id)
        self._woken.set()

    def wait_for_start(self, rig_id: str, session_id: str) -> None:
        """Until the lab's copy can take a description and markers."""
        journal, deadline = (
            self._context.config.recordings_dir / session_id / JOURNAL,
            time.monotonic() + _WAIT_S,
        )
        while not journal.exists() and time.monotonic() < deadline:
            self.hurry(rig_id)
            time.sleep(0.03)

    def close(self) -> None:
        self._closed = True
        self._woken.set()
        self._thread.join()
        self._pool.shutdown(cancel_futures=True)

    def _run(self) -> None:
        visited_at: dict[str, float] = {}
        while not self._closed:
            self._woken.wait(ROUND_S)
            self._woken.clear()
            if not self._context.leading():
                continue
            self._busy = {session_id: visit for session_id, visit in self._busy.items() if not visit.done()}
            skipped = self.expected | set(self._busy)
            try:
                with self._context.db.read() as tx:
                    due = tx.scalars(select(Session).where(Session.on_an_agent())).all()
                self._look_for_strays({session.id for session in due})
            except Exception:
                continue  # The leadership's own round reports a database that is away.
            now, turn_s = time.monotonic(), len(due) / _VISITS_PER_S - ROUND_S
            visited_at = {session.id: visited_at.get(session.id, 0.0) for session in due}
            for session in due:
                peer = self._registry.peers.get(str(session.host))
                if not (peer and peer.alive) or session.id in skipped | self.expected | peer.missing:
                    continue
                if session.rig_id in self._hurried or now - visited_at[session.id] > max(
                    turn_s, 0.8 * ROUND_S
                ):
                    self._hurried.discard(str(session.rig_id))
                    visited_at[session.id] = now
                    self._busy[session.id] = self._pool.submit(self._visit, session)

    def _visit(self, session: Session) -> None:
        try:
            self._collect(session)
            self._trouble.pop(session.id, None)
        except NoAnswer:
            pass
        except Exception as error:
            if self._trouble.get(session.id) != type(error).__name__:
                log.warning(
                    "Session %s waits on its agent: %s",
                    session.id,
                    error,
                    exc_info=not isinstance(error, Problem),
                )
            self._trouble[session.id] = type(error).__name__

    def _collect(self, session: Session) -> None:
        folder = self._context.config.recordings_dir / session.id
        try:
            listing = self._copy(session, folder)
        except mirror.Diverged:
            listing = Listing.model_validate_json(self._ask(session, Fetch(folder=session.id)))
        if (ending := listing.ending) is None:
            return
        if not listing.sizes:
            self._note_missing(session, folder, ending)
            return
        self._close(session, ending)
        if self._is_whole(folder, listing) or self._copy_afresh(session, folder):
            self._ask(session, Fetch(folder=session.id, done=True))
        else:
            log.error("Session %s is damaged on its agent too. It stays there.", session.id)
            reason = f"It is damaged, here and on the {named(str(session.host))}, which keeps its own copy."
            ending = m.Recorded(session=session.id, state="interrupted", reason=reason)
        self._close(session, ending)
        self._collected(session)

    def _note_missing(self, session: Session, folder: Path, ending: m.Recorded) -> None:
        """Its agent has deleted it as told, or has been started with another data folder."""
        with suppress(RecordingError):
            if (ending_here := stored_ending(session.id, folder)) is not None:
                self._close(session, ending_here)
                self._collected(session)
                return
        self._close(session, ending)
        self._registry.peers[str(session.host)].missing.add(session.id)

    def _close(self, session: Session, ending: m.Recorded) -> None:
        own = m.Recorded(session=session.id, state=ending.state, reason=ending.reason)
        self._listener(str(session.rig_id), measured(own, self._context.config.recordings_dir / session.id))

    def _collected(self, session: Session) -> None:
        with self._context.db.write() as tx:
            tx.execute(update(Session).where(Session.id == session.id).values(host=None))

    def _look_for_strays(self, due: set[str]) -> None:
        """Have agents delete what its owner has deleted for good. The rest is shown to the admins."""
        for host, peer in list(self._registry.peers.items()):
            strays = [each for each in peer.beat.spooled if each not in due]
            if peer.alive and strays and strays != peer.strays:
                gone = select(AuditEntry.target).where(AuditEntry.action == "session.destroy")
                with self._context.db.read() as tx:
                    for session_id in tx.scalars(gone.where(AuditEntry.target.in_(strays))):
                        fetch = Fetch(folder=session_id, done=True).model_dump_json().encode()
                        self._pool.submit(self._bus.request, f"to.{host}.files", fetch, timeout_s=5)
            peer.strays = strays

    def _copy(self, session: Session, folder: Path) -> Listing:
        def check(size: int) -> None:
            if self._closed or not self._context.leading():
                raise NoAnswer("Another server leads.")
            self.require_space(size)

        return mirror.catch_up(partial(self._ask, session), session.id, folder, before_writing=check)

    def _is_whole(self, folder: Path, listing: Listing) -> bool:
        if mirror.sizes_in(folder) != {name: size for name, size in listing.sizes.items() if size}:
            return False
        small = sum(listing.sizes.values()) < _IN_PROCESS_BYTES
        try:
            open_recording(folder)
        except RecordingError:
            return False
        return not (verify(folder) if small else self.verify(folder))

    def _copy_afresh(self, session: Session, folder: Path) -> bool:
        fresh = self._context.config.recordings_dir / f"{session.id}.again"
        whole = self._is_whole(fresh, self._copy(session, fresh))
        if whole:
            for path in folder.iterdir():
                if path.name != EDITS and not (fresh / path.name).exists():
                    path.unlink()
            for path in fresh.iterdir():
                path.replace(folder / path.name)
        shutil.rmtree(fresh)
        return whole

    def _ask(self, session: Session, fetch: Fetch) -> bytes:
        if session.resume and not fetch.pieces:
            fetch.give_up = self.given_up(str(session.rig_id), session.id)
        return self._bus.request(f"to.{session.host}.files", fetch.model_dump_json().encode(), timeout_s=5)

    def _lend(self, subject: str, payload: bytes) -> bytes:
        fetch, peer = Fetch.model_validate_json(payload), self._registry.peers.get(host_of(subject))
        if not self._context.leading() or peer is None or fetch.folder not in peer.uploads:
            raise NoAnswer("It was not told to replay this file.")
        folder = self._context.config.files_dir / fetch.folder / "recording"
        if fetch.pieces:
            return mirror.pieces_of(folder, fetch)
        return Listing(sizes=mirror.sizes_in(folder)).model_dump_json().encode()
