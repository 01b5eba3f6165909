"""An agent's own disk: its recordings until the lab has them, and the uploads that its rigs replay."""

import logging
import shutil
from contextlib import suppress
from pathlib import Path

from filelock import Timeout

from implantlab.recording import RecordingError, open_recording, recover
from implantlab.recording.journal import read_journal
from server.bus import NoAnswer
from server.bus.nats import NatsBus
from server.drivers import MODELS, TWIN, LabFile
from server.errors import NoSpace, NotFound, Unavailable, size_text
from server.hosts.nats import mirror
from server.hosts.nats.messages import Dispatch, Fetch, Listing
from server.worker import messages as m
from server.worker.loop import LOCK_WAIT_S, rig_lock
from server.worker.recorder import stored_ending

log = logging.getLogger(__name__)

AGENT_STOPPED = "The rig's agent stopped unexpectedly."
_NOT_HERE = "The rig's agent does not have it. It is asked again each time that it starts."


class Spool:
    def __init__(self, folder: Path, lab_file: LabFile, bus: NatsBus, host: str) -> None:
        self.locks_dir = folder / "locks"
        self._recordings = folder / "recordings"
        self._uploads = folder / "files"
        self._declared = {rig.id: rig for rig in lab_file.rigs}
        self._bus = bus
        self._host = host
        self._open: dict[str, tuple[str, int | None]] = {}
        """The rig of each session that a worker may be writing, and the order that began it."""
        self._endings: dict[str, m.Recorded] = {}
        shutil.rmtree(self._uploads, ignore_errors=True)
        self._recordings.mkdir(exist_ok=True)
        for left in self.sessions():
            if not self._resumes(left):
                self._recover(left, AGENT_STOPPED, LOCK_WAIT_S)
        bus.serve(f"to.{host}.files", self._serve)

    def sessions(self) -> list[str]:
        """Those that the lab has yet to confirm."""
        return sorted(path.name for path in self._recordings.glob("[0-9a-f]" * 16))

    def prepare(self, dispatch: Dispatch) -> None:
        """Make the command one for this machine. No path, driver or output limit is the lab's."""
        command = dispatch.order.command
        if isinstance(command, m.Start):
            # A private rig's chip comes as text, so no file of this machine is read for it.
            text = command.options.get("text") if command.driver == TWIN else None
            own = {"file": "chip.toml", "text": text} if isinstance(text, str) else {}
            if command.driver in MODELS and "traits" in command.options:
                own = {"traits": command.options["traits"]}
            if (rig := self._declared.get(dispatch.rig)) is None and command.driver not in MODELS and not own:
                raise NotFound(f"The rig {dispatch.rig} is no longer in its agent's lab.toml.")
            command.rig, command.files_dir = dispatch.rig, self._uploads
            command.recordings_dir = self._recordings
            command.driver, command.options = (rig.driver, rig.options) if rig else (command.driver, own)
            command.lsl_outlet = rig is not None and rig.lsl_outlet
            command.simulated = command.driver in (*MODELS, TWIN)
        for upload in dispatch.files:
            self._fetch_upload(upload)
        if (record := m.record_of(command)) is not None:
            free = shutil.disk_usage(self._recordings).free
            if free < record.reserve_bytes:
                raise NoSpace(
                    f"The disk of the rig's agent has {size_text(free)} free, and a session needs more than "
                    f"{size_text(record.reserve_bytes)}. Free some space there."
                )
            record.folder = self._recordings / Fetch(folder=record.session).folder
            self._open[record.session] = (dispatch.rig, dispatch.order.id)

    def note(self, rig: str, report: m.Report) -> None:
        """A session stops growing when its worker closes it, refuses it or dies."""
        if isinstance(report, m.ExcerptBegun):
            self._open[report.session] = (rig, None)
        gone = isinstance(report, m.Died) or (isinstance(report, m.Status) and report.state == "idle")
        for session, (its_rig, order) in list(self._open.items()):
            if isinstance(report, m.Recorded) and report.session == session:
                self._endings[session] = report
            elif gone and its_rig == rig:
                if isinstance(report, m.Died) and not self._resumes(session):
                    self._recover(session, report.cause, 1)
            elif not (isinstance(report, m.Answer) and report.order == order and report.error):
                continue
            self._open.pop(session, None)

    def _resumes(self, session: str) -> bool:
        """Such a recording is left open until the lab gives it up."""
        try:
            contents = read_journal(self._recordings / session)
        except (RecordingError, OSError):
            return False
        return contents.resumable is not None and contents.closing is None

    def _recover(self, session: str, reason: str, wait_s: float) -> None:
        folder = self._recordings / session
        # A worker that has lost its agent holds the rig's lock until it has closed the recording itself.
        with suppress(RecordingError, OSError, Timeout):
            lock = rig_lock(self.locks_dir, open_recording(folder).info.rig)
            with lock.acquire(wait_s):
                recover(folder, reason)

    def _serve(self, _: str, payload: bytes) -> bytes:
        fetch = Fetch.model_validate_json(payload)
        folder = self._recordings / fetch.folder
        if fetch.pieces:
            return mirror.pieces_of(folder, fetch)
        if fetch.give_up is not None and fetch.folder not in self._open and self._resumes(fetch.folder):
            self._recover(fetch.folder, fetch.give_up, 0)
        ending = self._ending(fetch.folder)
        if fetch.done and ending is not None:
            shutil.rmtree(folder, ignore_errors=True)
            self._endings.pop(fetch.folder, None)
        return Listing(sizes=mirror.sizes_in(folder), ending=ending).model_dump_json().encode()

    def _ending(self, session: str) -> m.Recorded | None:
        if session in self._open or self._resumes(session):
            return None
        if session in self._endings:
            return self._endings[session]
        try:
            ending = stored_ending(session, self._recordings / session)
        except RecordingError:
            return m.Recorded(session=session, state="interrupted", reason=_NOT_HERE)
        if ending is None or ending.reason == m.SERVER_STOPPED:
            return m.Recorded(session=session, state="interrupted", reason=AGENT_STOPPED)
        return ending

    def _fetch_upload(self, upload: str) -> None:
        def ask(fetch: Fetch) -> bytes:
            return self._bus.request(
                f"from.{self._host}.files", fetch.model_dump_json().encode(), timeout_s=10
            )

        try:
            mirror.catch_up(ask, upload, self._uploads / upload / "recording")
        except (NoAnswer, OSError, mirror.Diverged) as error:
            raise Unavailable(
                f"The file to replay could not be copied to the rig's agent ({error})."
            ) from None
