"""Sessions on their way out as files. An export waits in the data folder until it is fetched."""

import logging
import re
import shutil
import threading
import time
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel

from implantlab.formats import EXPORT_FORMATS
from implantlab.recording.files import folder_bytes, size_of
from server.context import Caller, Context
from server.db.models import new_id
from server.errors import NotFound, Problem, TooMany, Unavailable
from server.jobs import Cancelled, Jobs
from server.jobs.tasks import ExportOrder, Room, write_export
from server.sessions.catalogue import Sessions
from server.storage import Storage

log = logging.getLogger(__name__)

KEPT_S = 3600
MAX_UNDER_WAY = 8
MAX_KEPT = 20
MAX_KEPT_BYTES = 20e9
"""All for each account. A new export clears away its oldest finished ones past the last two."""
_ABANDONED_S = 60
_CHECK_S = 0.1
_STOPPED = "The server that was writing it has stopped. Export again."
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
    over_quota: bool = False
    size_bytes: int = 0
    touched_at: float

    def fail(self, problem: Problem) -> Self:
        self.state, self.error, self.error_status = "failed", str(problem), problem.status
        self.over_quota, self.size_bytes = "over_quota" in problem.extra, 0
        return self


def file_name(name: str) -> str:
    """A user's text as a file name that every system takes."""
    safe = "".join(c if c.isalnum() or c in " ._-()+," else "_" for c in name)
    return safe.strip(" .-")[:100] or "session"


class Exports:
    """An export counts towards its owner's quota, and never takes space that is reserved for recording."""

    def __init__(self, context: Context, sessions: Sessions, storage: Storage, jobs: Jobs) -> None:
        self._context = context
        self._sessions = sessions
        self._storage = storage
        self._jobs = jobs
        self._starting = threading.Lock()
        self._expired_at = 0.0
        storage.export_bytes = self._bytes_by_user
        if context.config.member is None:
            for job in self._all():
                if job.state == "running":
                    self._end(job.fail(Unavailable(_STOPPED)))

    def path(self, job: Export) -> Path:
        return self._context.config.exports_dir / job.id / f"export{Path(job.name).suffix}"

    def start(
        self, caller: Caller, session_id: str, order: ExportOrder, *, kept: bool, part: str | None = None
    ) -> Export:
        """One that is not `kept` after its download may pass the quota, so that a full one can be emptied."""
        session = self._sessions.get(caller, session_id)
        whole = (
            file_name(session.name) + (f"_{part}" if part else "") + EXPORT_FORMATS[order.format].extension
        )
        name = f"{Path(whole).stem}.zip" if order.split else whole
        job = Export(
            id=new_id(), user_id=caller.id, session=session.id, format=order.format, name=name, touched_at=0
        )
        with self._starting:
            mine = sorted(self._of(caller.id), key=lambda each: each.touched_at)
            finished = [each for each in mine if each.state != "running"]
            if len(mine) - len(finished) >= MAX_UNDER_WAY:
                raise TooMany(
                    f"An account has at most {MAX_UNDER_WAY} exports under way. Wait for one to finish.",
                    retry_after_s=5,
                )
            sizes = [each.size_bytes for each in finished]
            for place, old in enumerate(finished):
                if len(mine) - place >= MAX_KEPT or sum(sizes[place:]) > MAX_KEPT_BYTES:
                    self.discard(old)
            self._room(job, kept).check(0)
            self.path(job).parent.mkdir()
            self._save(job)
        arguments = (job.model_copy(), whole, order, kept)
        threading.Thread(target=self._run, args=arguments, name="export", daemon=True).start()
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
            job.fail(Unavailable(_STOPPED))
        return job

    def discard(self, job: Export) -> None:
        """Cancel an export, or delete its file."""
        shutil.rmtree(self.path(job).parent, ignore_errors=True)

    def discard_those_of(self, session_id: str) -> None:
        for job in self._all():
            if job.session == session_id:
                self.discard(job)

    def expire(self) -> None:
        """Delete what is past its hour, and whatever a server that stopped has left half written."""
        now = self._context.clock()
        if abs(now - self._expired_at) > _ABANDONED_S:
            self._expired_at = now
            for folder in self._context.config.exports_dir.iterdir():
                with suppress(OSError):
                    job = self.find(folder.name)
                    if now > folder.stat().st_mtime + (KEPT_S if job else _ABANDONED_S):
                        shutil.rmtree(folder)
                    elif job and job.state == "failed":
                        self._clear(job)

    def _all(self) -> list[Export]:
        folders = self._context.config.exports_dir.glob("*")
        return list(filter(None, (self.find(folder.name) for folder in folders)))

    def _of(self, user_id: int) -> list[Export]:
        return [each for each in self._all() if each.user_id == user_id]

    def _bytes_by_user(self) -> Counter[int]:
        sizes: Counter[int] = Counter()
        for each in self._all():
            sizes[each.user_id] += each.size_bytes
        return sizes

    def _room(self, job: Export, kept: bool) -> Room:
        """What the export may take in all, with what it has written."""
        disk, quota = self._storage.spare(job.user_id)
        others = sum(each.size_bytes for each in self._of(job.user_id) if each.id != job.id)
        return Room(disk + job.size_bytes, quota - others if kept else None)

    def _save(self, job: Export) -> None:
        job.touched_at = time.time()
        draft = self.path(job).with_name(f"{_STATE}.new")
        draft.write_text(job.model_dump_json(), encoding="utf-8")
        draft.replace(draft.with_name(_STATE))

    def _run(self, job: Export, whole: str, order: ExportOrder, kept: bool) -> None:
        path = self.path(job)

        def advance(fraction: float) -> None:
            if time.time() > job.touched_at + _CHECK_S:
                if not path.with_name(_STATE).exists():
                    raise Cancelled("The export was cancelled.")
                job.progress, job.size_bytes = fraction, folder_bytes(path.parent)
                self._room(job, kept).check(job.size_bytes)
                with suppress(PermissionError):  # Windows, while someone reads it.
                    self._save(job)

        try:
            folder, room = self._sessions.folder(job.session), self._room(job, kept)
            job.notices = self._jobs.run(partial(write_export, folder, path, whole, order, room), advance)
            job.size_bytes = size_of(path)
            with self._starting:  # Two that end together must not both take the last of a quota.
                self._room(job, kept).check(job.size_bytes)
                job.state, job.progress = "complete", 1.0
                return self._end(job)
        except Problem as problem:
            job.fail(problem)
        except Exception as error:
            if path.with_name(_STATE).exists():
                log.exception("Export %s failed", job.id)
            job.fail(Unavailable(f"The export failed: {error}."))
        return self._end(job)

    def _end(self, job: Export) -> None:
        if job.state == "failed":
            self._clear(job)
        for _ in range(_TRIES):
            if self.path(job).with_name(_STATE).exists():
                with suppress(OSError):
                    return self._save(job)
                time.sleep(0.05)
        return self.discard(job)

    def _clear(self, job: Export) -> None:
        """A job that is killed removes nothing itself."""
        for leftover in self.path(job).parent.glob("*"):
            if leftover.is_dir():
                shutil.rmtree(leftover, ignore_errors=True)
            elif leftover.name != _STATE:
                leftover.unlink(missing_ok=True)
