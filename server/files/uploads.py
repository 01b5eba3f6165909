"""Uploaded files. Each is kept as it came, and as a recording that previews and replays read."""

import shutil
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from sqlalchemy import select

from implantlab.recording import Recording, open_recording
from server.context import Caller, Context, find, page, visible
from server.db.models import Session, Upload, new_id
from server.errors import Conflict
from server.jobs import Jobs
from server.jobs.tasks import ImportOrder, read_upload
from server.rigs.settings import RigSettings
from server.sessions.catalogue import Sessions, describe_folder, index
from server.storage import Storage, folder_bytes


class Uploads:
    def __init__(
        self, context: Context, sessions: Sessions, storage: Storage, jobs: Jobs, settings: RigSettings
    ) -> None:
        self._context = context
        self._sessions = sessions
        self._storage = storage
        self._jobs = jobs
        self._settings = settings

    def folder(self, upload_id: str) -> Path:
        return self._context.config.files_dir / upload_id

    def add(
        self, caller: Caller, order: ImportOrder, content: BinaryIO | Mapping[str, BinaryIO], *, shared: bool
    ) -> Upload:
        """Keep a file, or several by their paths as one zip. Nothing stays of one that cannot be read."""
        upload_id, name = new_id(), order.name
        work = self._context.config.scratch_dir / upload_id
        work.mkdir()
        try:
            with (work / "original").open("wb") as stored:
                if isinstance(content, Mapping):
                    _pack(content, stored)
                else:
                    shutil.copyfileobj(content, stored)
            summary = self._read(work / "original", work / "recording", order)
            size = folder_bytes(work)
            self._storage.require(size, f"Keeping {name}", user_id=caller.id)
            with self._context.db.write() as tx:
                fields = {"name": name, "shared": shared, "size_bytes": size, "summary": summary}
                tx.add(Upload(id=upload_id, user_id=caller.id, created_at=self._context.clock(), **fields))
                self._context.audit(tx, caller.name, "file.upload", upload_id, name=name)
                tx.flush()
                shutil.move(work, self.folder(upload_id))
        finally:
            shutil.rmtree(work, ignore_errors=True)
        return self.get(caller, upload_id)

    def correct(self, caller: Caller, upload_id: str, corrections: Mapping[str, Any]) -> Upload:
        """Read the original again. If that fails, the upload stays as it was."""
        with self._context.db.read() as tx:
            upload = find(tx, Upload, upload_id, caller, to_change=True)
        self._require_unused(upload)
        order = ImportOrder(
            **upload.summary.get("order", {"name": upload.name}) | {"corrections": corrections}
        )
        folder, work = self.folder(upload.id), self._context.config.scratch_dir / new_id()
        work.mkdir()
        try:
            summary = self._read(folder / "original", work / "new", order)
            growth = folder_bytes(work) - folder_bytes(folder / "recording")
            self._storage.require(max(0, growth), f"Keeping {upload.name}", user_id=upload.user_id)
            self._require_unused(upload)
            with self._context.db.write() as tx:
                upload = find(tx, Upload, upload_id, caller, to_change=True)
                upload.summary = summary
                self._context.audit(tx, caller.name, "file.correct", upload.id, name=upload.name)
                tx.flush()
                with suppress(FileNotFoundError):
                    shutil.move(folder / "recording", work / "old")
                shutil.move(work / "new", folder / "recording")
                upload.size_bytes = folder_bytes(folder)
        finally:
            shutil.rmtree(work, ignore_errors=True)
        return self.get(caller, upload_id)

    def _require_unused(self, upload: Upload) -> None:
        for rig, _ in self._settings.replaying(upload.id):
            raise Conflict(f"Rig {rig.id} is set to replay this file. Change its source first.")

    def _read(self, original: Path, folder: Path, order: ImportOrder) -> dict[str, Any]:
        def watch_disk(_: float) -> None:
            self._storage.require(0, f"Reading {order.name}", user_id=None)

        return self._jobs.run(partial(read_upload, original, folder, order), watch_disk)

    def get(self, caller: Caller, upload_id: str) -> Upload:
        with self._context.db.read() as tx:
            return find(tx, Upload, upload_id, caller)

    def open(self, caller: Caller, upload_id: str) -> Recording:
        return open_recording(self.folder(self.get(caller, upload_id).id) / "recording")

    def all(self, caller: Caller, *, offset: int, limit: int) -> tuple[Sequence[Upload], int]:
        query = select(Upload).where(visible(Upload, caller)).order_by(Upload.created_at.desc(), Upload.id)
        with self._context.db.read() as tx:
            return page(tx, query, offset=offset, limit=limit)

    def change(self, caller: Caller, upload_id: str, changes: Mapping[str, Any]) -> Upload:
        with self._context.db.write() as tx:
            upload = find(tx, Upload, upload_id, caller, to_change=True)
            for key, value in changes.items():
                setattr(upload, key, value)
            self._context.audit(tx, caller.name, "file.change", upload.id, **changes)
        for rig, user in self._settings.replaying(upload.id):
            if user is not None:
                self._settings.keep_readable(rig, user)
        return upload

    def delete(self, caller: Caller, upload_id: str) -> None:
        """Other people's rigs that replay it go back to their default source."""
        with self._context.db.read() as tx:
            find(tx, Upload, upload_id, caller, to_change=True)
        replaying = self._settings.replaying(upload_id)
        for rig, user in replaying:
            if user is not None and user.id == caller.id:
                raise Conflict(f"Your rig {rig.id} is set to replay this file. Change its source first.")
        for rig, _ in replaying:
            self._settings.withdraw(rig, lambda file: file == upload_id)
        with self._context.db.write() as tx:
            upload = find(tx, Upload, upload_id, caller, to_change=True)
            tx.delete(upload)
            self._context.audit(tx, caller.name, "file.delete", upload.id, name=upload.name)
        shutil.rmtree(self.folder(upload.id), ignore_errors=True)

    def review(self, caller: Caller, upload_id: str) -> Session:
        """Make a session of the caller's own from a file. It begins when the file says, if it says."""
        upload, recording = self.get(caller, upload_id), self.open(caller, upload_id)
        self._storage.require(recording.size_bytes, f"A session of {upload.name}", user_id=caller.id)
        started_at = recording.info.started_at
        session = Session(
            id=new_id(),
            user_id=caller.id,
            name=upload.name,
            notes="\n".join(upload.summary["notices"]),
            tags=[],
            shared=False,
            simulated=recording.info.simulated,
            state="complete",
            settings={},
            duration_s=recording.duration_s,
            size_bytes=recording.size_bytes,
            subject=recording.details.get("subject"),
            channels=recording.details.get("channels"),
            created_at=started_at.timestamp() if started_at else self._context.clock(),
        )
        index(session, caller.name)
        work = self._context.config.scratch_dir / session.id
        try:
            shutil.copytree(recording.folder, work)
            describe_folder(work, session, caller.name)
            with self._context.db.write() as tx:
                tx.add(session)
                self._context.audit(tx, caller.name, "session.import", session.id, file=upload.id)
                tx.flush()
                shutil.move(work, self._sessions.folder(session.id))
        finally:
            shutil.rmtree(work, ignore_errors=True)
        return self._sessions.get(caller, session.id)


def _pack(files: Mapping[str, BinaryIO], target: BinaryIO) -> None:
    with zipfile.ZipFile(target, "w") as archive:
        for path, content in files.items():
            with archive.open(path, "w", force_zip64=True) as member:
                shutil.copyfileobj(content, member)
