"""Compresses sessions in the background, one at a time, in a process that gives way to all others."""

import logging
import shutil
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from sqlalchemy import Row, bindparam, select, update

from implantlab.recording import FORMAT_VERSION, RecordingError, compress, event_index
from implantlab.recording.compression import due_volumes
from implantlab.recording.files import folder_bytes, size_of
from implantlab.recording.journal import read_journal
from server.context import Context
from server.db.models import AuditEntry, Session
from server.errors import NoSpace, Problem
from server.jobs import Jobs
from server.storage import Storage

log = logging.getLogger(__name__)

_WORTH_A_JOB_BYTES = 100_000
_WORTH_A_JOB_WHILE_RECORDING_BYTES = 16_000_000
_RETRY_S = 3600
_AT_A_TIME = 200
_COLUMNS = select(Session.id, Session.state, Session.created_at).where(~Session.on_an_agent())
_UNDER_WAY = _COLUMNS.where((Session.state == "recording") | Session.id.in_(bindparam("ids", expanding=True)))
_NEWEST = _COLUMNS.where(Session.deleted_at.is_(None)).order_by(Session.created_at.desc())
_NEXT = _COLUMNS.where(Session.id > bindparam("after")).order_by(Session.id)
_DESTROYED = select(AuditEntry.id).where(
    AuditEntry.action == "session.destroy", AuditEntry.target == bindparam("id")
)


class Compression:
    """Recordings of format 1 are left as they are: only `implantlab compress` changes those."""

    def __init__(self, context: Context, storage: Storage) -> None:
        self._context = context
        self._storage = storage
        self._jobs = Jobs(1, str(context.config.scratch_dir))
        self._ended: set[str] = set()
        self._unfinished: set[str] = set()
        self._walked_to = ""
        self._finished: set[str] = set()
        self._left_raw: set[Path] = set()
        self._failed_at: dict[str, float] = {}

    def check(self) -> None:
        """One round. A session that has ended waits for the next, since it is most often read just then."""
        rows = self._in_hand()
        waited, self._ended = self._ended, {row.id for row in rows if row.state != "recording"}
        self._unfinished = {row.id for row in rows}
        backlog_bytes = 0
        for row in sorted(rows, key=lambda row: (row.state != "recording", -row.created_at)):
            ended, resting = row.id in self._ended, self._resting(row.id)
            if resting or (ended and (row.id in self._finished or row.id not in waited)):
                continue
            if backlog_bytes > 1e9:
                return  # The sessions under way must not wait for all of a long backlog.
            try:
                backlog_bytes += ended * self._compress(row.id, ended)
            except NoSpace:
                continue
            except (Problem, RecordingError, OSError) as error:
                self._failed_at[row.id] = self._context.clock()
                log.warning("Session %s was not compressed: %s", row.id, error)

    def close(self) -> None:
        self._jobs.close()

    def _resting(self, session_id: str) -> bool:
        return self._context.clock() < self._failed_at.get(session_id, -_RETRY_S) + _RETRY_S

    def _in_hand(self) -> list[Row[Any]]:
        """Those under way or not yet done, the newest, and the next few on an endless walk through all."""
        rows = self._context.db.rows
        left = [each for each in self._unfinished - self._finished if not self._resting(each)]
        found = [*rows(_UNDER_WAY, ids=left)]
        if len(left) < 10 * _AT_A_TIME:
            walked = rows(_NEXT.limit(_AT_A_TIME), after=self._walked_to)
            self._walked_to = walked[-1].id if len(walked) == _AT_A_TIME else ""
            found += [*rows(_NEWEST.limit(_AT_A_TIME)), *walked]
        self._finished -= {row.id for row in found if row.state == "recording"}
        return list({row.id: row for row in found}.values())

    def _compress(self, session_id: str, ended: bool) -> int:
        """Gives the raw bytes that it dealt with."""
        folder, sizes = self._context.config.recordings_dir / session_id, []
        with suppress(RecordingError):  # It may not have begun yet.
            if (contents := read_journal(folder)).header["version"] == FORMAT_VERSION:
                due = {folder / volume.name for _, volume in due_volumes(folder, contents)} - self._left_raw
                sizes = [size_of(path) for path in due]
                least = _WORTH_A_JOB_BYTES if ended else _WORTH_A_JOB_WHILE_RECORDING_BYTES
                if sum(sizes) >= least or event_index.is_due(folder):
                    self._storage.require_for_recording(max(sizes, default=0), "Compressing")
                    self._run(folder)
                    if any(map(Path.exists, due - self._left_raw)):
                        raise OSError("A raw file is in use, and could not be deleted.")
        if ended:
            self._finished.add(session_id)
            if any(folder.glob("*.packed")):
                change = update(Session).where(Session.id == session_id, Session.state != "recording")
                change = change.values(size_bytes=(size := folder_bytes(folder))).where(
                    Session.size_bytes != size
                )
                self._context.db.later(lambda tx: tx.execute(change))
        return sum(sizes)

    def _run(self, folder: Path) -> None:
        def watch_disk(_: float) -> None:
            self._storage.require_for_recording(0, "Compressing")

        try:
            for notice in self._jobs.run(partial(compress, folder), watch_disk):
                log.error("Session %s: %s", folder.name, notice)
                self._left_raw.add(folder / notice.partition(" ")[0])
        finally:
            for leftover in folder.glob(".partial-*"):
                leftover.unlink(missing_ok=True)
            # A session that was deleted meanwhile may have been given a new file just too late.
            if self._context.db.rows(_DESTROYED, id=folder.name):
                shutil.rmtree(folder, ignore_errors=True)
