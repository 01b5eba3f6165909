"""Sessions on their way out as files. An export waits in the data folder until it is fetched."""

import logging
import re
import shutil
import threading
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from implantlab.formats import EXPORT_FORMATS
from implantlab.recording.files import size_of
from server.context import Caller, Context
from server.db.models import new_id
from server.errors import Conflict, NotFound, Problem, TooMany
from server.jobs import Jobs
from server.jobs.tasks import ExportOrder, write_export
from server.sessions.catalogue import Sessions
from server.storage import Storage

log = logging.getLogger(__name__)

KEPT_S = 3600
MAX_UNDER_WAY = 8
MAX_KEPT = 20
MAX_KEPT_BYTES = 20e9
"""All for each account. A new export clears away its oldest finished ones past the last two."""
_ABANDONED_S = 60
_STATE = "state.json"
_TRIES = 10


class Export(BaseModel):
    """Kept as a file beside its result, so that any server of a cluster can tell of it and send it."""

    id: str
    user_id: int
    session: str
    format: str
    name: str
    state: Literal["running", "complete", "failed"] = "running"
    progress: float = 0.0
    notices: list[str] = []
    error: str | None = None
    error_status: int = 503
    touched_at: float


def file_name(name: str) -> str:
    """A user's text as a file name that every system takes."""
    safe = "".join(c if c.isalnum() or c in " ._-()+," else "_" for c in name)
    return safe.strip(" .-")[:100] or "session"


class Exports:
    def __init__(self, context: Context, sessions: Sessions, storage: Storage, jobs: Jobs) -> None:
        self._context = context
        self._sessions = sessions
        self._storage = storage
        self._jobs = jobs
        self._starting = threading.Lock()
        self._expired_at = 0.0

    def path(self, job: Export) -> Path:
        return self._context.config.exports_dir / job.id / f"export{EXPORT_FORMATS[job.format].extension}"

    def start(self, caller: Caller, session_id: str, order: ExportOrder) -> Export:
        session = self._sessions.get(caller, session_id)
        self._storage.require_spare("An export")
        name = file_name(session.name) + EXPORT_FORMATS[order.format].extension
        job = Export(
            id=new_id(), user_id=caller.id, session=session.id, format=order.format, name=name, touched_at=0
        )
        with self._starting:
            mine = sorted(
                (each for each in self._all() if each.user_id == caller.id), key=lambda j: j.touched_at
            )
            finished = [each for each in mine if each.state != "running"]
            if len(mine) - len(finished) >= MAX_UNDER_WAY:
                raise TooMany(
                    f"An account has at most {MAX_UNDER_WAY} exports under way. Wait for one to finish.",
                    retry_after_s=5,
                )
            sizes = [size_of(self.path(each)) for each in finished]
            for place, old in enumerate(finished):
                if len(mine) - place >= MAX_KEPT or sum(sizes[place:]) > MAX_KEPT_BYTES:
                    self.discard(old)
            self.path(job).parent.mkdir()
            self._save(job)
        threading.Thread(target=self._run, args=(job.model_copy(), order), name="export", daemon=True).start()
        with self._context.db.write() as tx:
            self._context.audit(tx, caller.name, "session.export", session.id, format=order.format)
        return job

    def get(self, caller: Caller, export_id: str) -> Export:
        job = self.find(export_id)
        if job is None or job.user_id != caller.id:
            raise NotFound(f"You have no export {export_id!r}. One is kept for an hour: export again.")
        self._sessions.get(caller, job.session)
        return job

    def find(self, export_id: str) -> Export | None:
        if not re.fullmatch(r"[0-9a-f]{16}", export_id):
            return None
        try:
            job = Export.model_validate_json(
                (self._context.config.exports_dir / export_id / _STATE).read_bytes()
            )
        except (OSError, ValueError):
            return None
        if job.state == "running" and time.time() > job.touched_at + _ABANDONED_S:
            job.state, job.error = "failed", "The server that was writing it has stopped. Export again."
        return job

    def discard(self, job: Export) -> None:
        """Cancel an export, or delete its file."""
        shutil.rmtree(self.path(job).parent, ignore_errors=True)

    def expire(self) -> None:
        now = self._context.clock()
        if abs(now - self._expired_at) > _ABANDONED_S:
            self._expired_at = now
            for folder in self._context.config.exports_dir.iterdir():
                with suppress(OSError):
                    if now > folder.stat().st_mtime + KEPT_S:
                        shutil.rmtree(folder)

    def _all(self) -> list[Export]:
        return list(
            filter(None, (self.find(folder.name) for folder in self._context.config.exports_dir.iterdir()))
        )

    def _save(self, job: Export) -> None:
        job.touched_at = time.time()
        draft = self.path(job).with_name(f"{_STATE}.new")
        draft.write_text(job.model_dump_json(), encoding="utf-8")
        draft.replace(draft.with_name(_STATE))

    def _run(self, job: Export, order: ExportOrder) -> None:
        def advance(fraction: float) -> None:
            if fraction > job.progress + 0.01 or time.time() > job.touched_at + 1:
                if not self.path(job).with_name(_STATE).exists():
                    raise Conflict("The export was cancelled.")
                # An export must never fill the disk under a recording.
                self._storage.require_spare("The export")
                job.progress = fraction
                with suppress(PermissionError):  # Windows, while someone reads it.
                    self._save(job)

        try:
            job.notices = self._jobs.run(
                partial(write_export, self._sessions.folder(job.session), self.path(job), order), advance
            )
            job.state, job.progress = "complete", 1.0
        except Problem as problem:
            job.state, job.error, job.error_status = "failed", str(problem), problem.status
        except Exception as error:
            log.exception("Export %s failed", job.id)
            job.state, job.error = "failed", f"The export failed: {error}."
        if job.state == "failed":
            for leftover in self.path(job).parent.glob("*export*"):
                leftover.unlink(missing_ok=True)
        for _ in range(_TRIES):
            if self.path(job).with_name(_STATE).exists():
                with suppress(OSError):
                    return self._save(job)
                time.sleep(0.05)
        return self.discard(job)
