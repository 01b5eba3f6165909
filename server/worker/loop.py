"""One rig's life in a worker process: it paces the worker, and passes it its host's orders between steps."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from implantlab.device import DeviceError, Signal
from implantlab.recording import RecordingError, open_recording
from server.drivers import load_driver
from server.errors import Conflict
from server.latency import give_way
from server.worker import messages as m
from server.worker.pace import Pace
from server.worker.publisher import Send
from server.worker.turns import Turns
from server.worker.worker import Worker, problem_in

log = logging.getLogger(__name__)

LOCK_WAIT_S = 10.0
_opening = Turns(10.0)
"""Threads that import at once can deadlock."""
_stepping = Turns(0.1)
"""Threads that step at once hand the interpreter to and fro, which nearly doubles their cost."""


def upload_signals(files_dir: Path, file: str) -> Sequence[Signal]:
    """The signals of an uploaded file, by its id."""
    try:
        return open_recording(files_dir / file / "recording").signals()
    except RecordingError:
        raise DeviceError(f"The uploaded file {file} is gone or damaged. Choose another source.") from None


def rig_lock(locks_dir: Path, rig: str) -> FileLock:
    """Held by the rig's worker for as long as it lives."""
    return FileLock(locks_dir / f"{rig}.rig", thread_local=False)


def open_marker(locks_dir: Path, rig: str) -> Path:
    """A file that is there from the opening of a real rig until it has been closed, and so made safe."""
    return locks_dir / f"{rig}.open"


class RigLoop:
    """With no `locks_dir`, it touches no file of the lab's. `crowd` gives how many rigs its process has."""

    def __init__(
        self,
        order: m.Order,
        locks_dir: Path | None,
        *,
        send: Send,
        report: Callable[[m.Report | m.Fired], None],
        crowd: Callable[[], int],
    ) -> None:
        assert isinstance(order.command, m.Start)
        self._order, self._start, self._locks_dir = order, order.command, locks_dir
        self._send, self._report, self._crowd = send, report, crowd
        self.orders: queue.SimpleQueue[m.Order | m.Grant | None] = queue.SimpleQueue()
        """None says that the host is gone."""
        self.stepped_at = time.monotonic()
        self.worker: Worker | None = None
        self._opened = ExitStack()
        self._closing = threading.Lock()
        self._abandoned: m.Died | None = None

    def run(self) -> m.Status | m.Died:
        """Gives its last report, once the rig is closed and its lock is free."""
        try:
            try:
                self._open_and_serve()
            finally:
                self._close()
        except Exception as error:
            log.exception("Rig %s failed", self._start.rig)
            return m.Died(cause=f"The rig's worker failed ({error!r}). The lab's log has the details.")
        return self._abandoned or m.Status(state="idle")

    def abandon(self, death: m.Died) -> None:
        """From another thread, while the rig's own is stuck: close its sessions and free its lock."""
        self._abandoned = death
        if self.worker is not None:
            self._close()

    def _open_and_serve(self) -> None:
        try:
            worker = self._open()
        except Exception as error:
            self._report(m.refusal(self._order.id, problem_in(error)))
        else:
            self.worker, self.stepped_at = worker, time.monotonic()
            self._serve(worker)

    def _close(self) -> None:
        with self._closing:
            self._opened.close()

    def _open(self) -> Worker:
        start, locks_dir = self._start, self._locks_dir
        if locks_dir is not None:
            try:
                # A worker whose server was killed may still be letting go of the device.
                self._opened.enter_context(rig_lock(locks_dir, start.rig).acquire(timeout=LOCK_WAIT_S))
            except Timeout:
                raise Conflict("An earlier process still holds this rig. End it, then start again.") from None
        with _opening.take():
            driver = load_driver(start.driver, start.options)
            worker = Worker(
                self._order,
                driver,
                files=lambda file: upload_signals(start.files_dir, file),
                clock=time.perf_counter,
                send=self._send,
                report=self._pass_on,
            )
        self._opened.callback(self._close_rig, worker)
        if locks_dir is not None and worker.rig.has_outputs:
            with suppress(OSError):
                open_marker(locks_dir, start.rig).touch()
        if driver.simulated:
            # A fast run takes a whole core, and rigs that run in real time come first.
            give_way(steps=2 if worker.runner is not None and worker.runner.fast else 1)
        return worker

    def _pass_on(self, report: m.Report | m.Fired) -> None:
        """Once the host has a status, it would take the time that opening took for a driver that blocks."""
        if self.worker is None:
            self.stepped_at = time.monotonic()
        self._report(report)

    def _close_rig(self, worker: Worker) -> None:
        in_order = worker.done
        worker.rig.close()
        if self._locks_dir is not None and in_order and not worker.rig.unsafe:
            with suppress(OSError):
                open_marker(self._locks_dir, self._start.rig).unlink()

    def _serve(self, worker: Worker) -> None:
        block_s = self._start.block_s
        pace = Pace(block_s, time.perf_counter())
        while not (worker.done or self._abandoned):
            if worker.runner is not None and worker.runner.hurried:
                pace = Pace(block_s, time.perf_counter() - block_s)
            try:
                message = self.orders.get(timeout=max(0.0, pace.due - time.perf_counter()))
            except queue.Empty:
                self._step(worker)
                elastic = self._start.simulated and worker.runner is None and not worker.rig.rules.armed
                pace.stepped(time.perf_counter(), elastic=elastic, crowd=self._crowd())
            else:
                self._take(worker, message)

    def _take(self, worker: Worker, message: m.Order | m.Grant | None) -> None:
        if message is None:
            worker.stop("interrupted", m.SERVER_DIED.reason, m.SERVER_DIED.cause)
        elif isinstance(message, m.Grant):
            worker.confirm(message)
        else:
            # An order acts on the present, so the rig catches up first. Making safe does not wait for that.
            if not isinstance(message.command, m.MakeSafe | m.Stop):
                self._step(worker)
            if not self._abandoned:
                worker.obey(message)

    def _step(self, worker: Worker) -> None:
        with _stepping.take():
            worker.step()
        self.stepped_at = time.monotonic()
