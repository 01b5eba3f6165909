"""The rig's own process: paces the acquisition and answers its host's commands between steps."""

import logging
import multiprocessing
import os
import queue
import signal
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from filelock import FileLock, Timeout

from implantlab.analysis import AnalysisError
from implantlab.analysis.conditioning import filters, load_filters
from implantlab.device import ActionError, DeviceError, Signal
from implantlab.protocol import ProtocolError
from implantlab.recording import RecordingError, open_recording
from implantlab.settings import SettingError
from server.drivers import load_driver
from server.errors import Conflict, Invalid, Problem, Unavailable
from server.latency import keep_freed_memory, tune_for_latency
from server.worker import messages as m
from server.worker.acquisition import Acquisition
from server.worker.connection import STALL_S
from server.worker.opening import open_rig
from server.worker.outbox import Outbox
from server.worker.pace import Pace
from server.worker.runner import Runner

log = logging.getLogger(__name__)

LOCK_WAIT_S = 10.0
_ORPHAN_S = 8.0
_STILL_WRITING_S = 0.25


def upload_signals(files_dir: Path, file: str) -> Sequence[Signal]:
    """The signals of an uploaded file, by its id."""
    try:
        return open_recording(files_dir / file / "recording").signals()
    except RecordingError:
        raise DeviceError(f"The uploaded file {file} is gone or damaged. Choose another source.") from None


def run(control: Connection, frames: socket.socket, lock_file: Path) -> None:
    """The process's entry. `control` carries commands in, and reports and replies out."""
    # Ctrl-C and a service manager signal the whole group; the server ends its workers in order.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    logging.basicConfig(level=logging.WARNING, format=f"%(asctime)s rig {lock_file.stem}: %(message)s")
    tune_for_latency()
    keep_freed_memory()
    _Worker(control, frames, FileLock(lock_file)).run()


class _Worker:
    def __init__(self, control: Connection, frames: socket.socket, lock: FileLock) -> None:
        self._control = control
        self._outbox = Outbox(frames)
        self._commands: queue.SimpleQueue[m.Command | None] = queue.SimpleQueue()
        self._lock = lock
        self._sending = threading.Lock()
        self._stepped_at = time.monotonic()
        self._hung = self._simulated = False
        self._runner: Runner | None = None

    def run(self) -> None:
        try:
            order = self._control.recv()
        except EOFError:
            return
        try:
            acquisition = self._start(order)
        except Exception as error:
            self._send(_refusal(error))
            return
        self._stepped_at = time.monotonic()
        self._send(m.Reply())
        threading.Thread(target=self._watch, name="watchdog", daemon=True).start()
        threading.Thread(target=self._listen, name="commands", daemon=True).start()
        try:
            self._serve(acquisition, order.block_s)
        except (EOFError, ConnectionError):
            self._let_go(acquisition)
            acquisition.end_recording("interrupted", m.SERVER_STOPPED)
            self._finish_recording(acquisition, order.block_s)
        finally:
            acquisition.close()
            self._outbox.close(timeout_s=1)
            self._lock.release()
        self._send(m.Reply())

    def _start(self, order: m.Start) -> Acquisition:
        try:
            # A worker whose server was killed may still be letting go of the device.
            self._lock.acquire(timeout=LOCK_WAIT_S)
        except Timeout:
            raise Unavailable("An earlier process still holds this rig. End it, then start again.") from None
        driver = load_driver(order.driver, order.options)
        self._simulated = driver.simulated
        if driver.simulated and hasattr(os, "nice"):
            os.nice(5)  # It loses nothing by being late, so real rigs and the server come first.
        acquisition, self._runner = open_rig(
            order,
            driver,
            files=lambda file: upload_signals(order.files_dir, file),
            clock=time.perf_counter,
            send=self._outbox.put,
            report=self._send,
        )
        if self._runner is not None and self._runner.fast and hasattr(os, "nice"):
            os.nice(5)  # It takes a whole core, and rigs that run in real time come first.
        acquisition.report_status()
        return acquisition

    def _serve(self, acquisition: Acquisition, block_s: float) -> None:
        pace = Pace(block_s, time.perf_counter())
        while True:
            if self._runner is not None and self._runner.hurried:
                pace = Pace(block_s, time.perf_counter() - block_s)
            command = self._next_command(pace.due)
            self._step(acquisition)
            if command is None:
                elastic = self._simulated and self._runner is None and not acquisition.rules
                pace.stepped(time.perf_counter(), elastic=elastic)
                continue
            if isinstance(command, m.Stop):
                self._let_go(acquisition)
                acquisition.end_recording("complete", command.reason)
                self._finish_recording(acquisition, block_s)
                return
            try:
                reply = m.Reply(time_s=self._obey(acquisition, command, block_s))
            except Exception as error:
                reply = _refusal(error)
            self._step(acquisition)
            self._send(reply)

    def _listen(self) -> None:
        """Waiting on a queue is cheaper than polling the pipe, and is not rounded up to a millisecond."""
        try:
            with suppress(EOFError, OSError):
                while True:
                    self._commands.put(self._control.recv())
        finally:
            self._commands.put(None)

    def _next_command(self, due: float) -> m.Command | None:
        """None if there is none by then. Raises `EOFError` once the host is gone."""
        try:
            command = self._commands.get(timeout=max(0.0, due - time.perf_counter()))
        except queue.Empty:
            return None
        if command is None:
            raise EOFError
        return command

    def _obey(self, acquisition: Acquisition, command: m.Command, block_s: float) -> float | None:
        match command:
            case m.Configure():
                acquisition.configure(command.settings)
            case m.Act():
                acquisition.act(command.name, command.parameters)
            case m.SetRules():
                self._set_rules(acquisition, command, block_s)
            case m.MakeSafe():
                acquisition.make_safe()
            case m.Record():
                acquisition.record(command)
            case m.Mark():
                return acquisition.mark(command)
            case m.EndRecording():
                acquisition.end_recording(command.state, command.reason)
                self._finish_recording(acquisition, block_s)
        return None

    def _set_rules(self, acquisition: Acquisition, command: m.SetRules, block_s: float) -> None:
        if any(map(filters, command.rules)):
            (loading := threading.Thread(target=load_filters, name="import")).start()
            while loading.is_alive():
                self._step(acquisition)
                loading.join(block_s)
        acquisition.set_rules(command.rules)

    def _let_go(self, acquisition: Acquisition) -> None:
        if self._runner is not None:
            self._runner.abandon()
        acquisition.make_safe()

    def _finish_recording(self, acquisition: Acquisition, block_s: float) -> None:
        said_at = time.monotonic()
        while acquisition.recording:
            self._step(acquisition)
            time.sleep(block_s)
            if time.monotonic() - said_at > _STILL_WRITING_S:
                said_at = time.monotonic()
                self._send(m.StillWriting())

    def _step(self, acquisition: Acquisition) -> None:
        (self._runner or acquisition).step()
        self._stepped_at = time.monotonic()
        if self._hung:
            self._hung = False
            acquisition.report_status(always=True)

    def _watch(self) -> None:
        """Notice a driver that blocks, which the loop that it blocks cannot."""
        parent = multiprocessing.parent_process()
        while True:
            time.sleep(0.25)
            blocked_s = time.monotonic() - self._stepped_at
            if blocked_s > STALL_S and not self._hung:
                self._hung = True
                self._send(m.Status(state="stalled", problem="The driver does not answer."))
            if blocked_s > _ORPHAN_S and parent is not None and not parent.is_alive():
                os._exit(1)

    def _send(self, message: m.Reply | m.Report | m.StillWriting) -> None:
        with self._sending, suppress(OSError):
            self._control.send(message)


def _refusal(error: Exception) -> m.Reply:
    if isinstance(error, SettingError):
        error = Invalid(str(error), field=error.field, value=error.value, limit=error.limit)
    elif isinstance(error, AnalysisError | ProtocolError):
        error = Invalid(str(error))
    elif isinstance(error, ActionError):
        error = Conflict(str(error))
    elif isinstance(error, DeviceError):
        error = Unavailable(str(error))
    if not isinstance(error, Problem):
        log.error("A command failed", exc_info=error)
        error = Unavailable(f"The driver failed: {error!r}. The server's log has the details.")
    return m.Reply(error=str(error), status=error.status, extra=error.extra)
