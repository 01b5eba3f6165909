"""The rig's own process: paces the worker, and passes it its host's orders between steps."""

import logging
import os
import pickle
import queue
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from implantlab.device import DeviceError, Signal
from implantlab.recording import RecordingError, open_recording
from server.drivers import load_driver
from server.errors import Conflict
from server.latency import give_way, keep_freed_memory, tune_for_latency
from server.logs import start_logging
from server.shutdown import leave_shutdown_to_parent
from server.worker import messages as m
from server.worker.outbox import Outbox, batches
from server.worker.pace import Pace
from server.worker.worker import Worker, problem_in

LOCK_WAIT_S = 10.0
HEARTBEAT_S = 0.5
_ORPHAN_S = 8.0


def upload_signals(files_dir: Path, file: str) -> Sequence[Signal]:
    """The signals of an uploaded file, by its id."""
    try:
        return open_recording(files_dir / file / "recording").signals()
    except RecordingError:
        raise DeviceError(f"The uploaded file {file} is gone or damaged. Choose another source.") from None


def rig_lock(locks_dir: Path, rig: str) -> FileLock:
    """Held by the rig's worker for as long as it lives."""
    return FileLock(locks_dir / f"{rig}.rig")


def open_marker(locks_dir: Path, rig: str) -> Path:
    """A file that is there from the opening of a real rig until it has been closed, and so made safe."""
    return locks_dir / f"{rig}.open"


def run(order: m.Order, sockets: Sequence[socket.socket], locks_dir: Path | None) -> None:
    """The process's entry. With no `locks_dir`, it touches no file of the lab's."""
    assert isinstance(order.command, m.Start)
    leave_shutdown_to_parent()
    start_logging(f"rig {order.command.rig}:")
    tune_for_latency()
    keep_freed_memory()
    try:
        _Process(order, order.command, *sockets).run(locks_dir)
    finally:
        logging.shutdown()


class _Process:
    def __init__(
        self,
        order: m.Order,
        start: m.Start,
        orders: socket.socket,
        reports: socket.socket,
        frames: socket.socket,
    ) -> None:
        self._order, self._start = order, start
        self._reports, self._frames = Outbox(reports), Outbox(frames)
        self._orders: queue.SimpleQueue[m.Order | m.Grant | None] = queue.SimpleQueue()
        self._stepped_at = time.monotonic()
        self._orphaned = False
        threading.Thread(target=self._listen, args=(orders,), name="orders", daemon=True).start()

    def run(self, locks_dir: Path | None) -> None:
        with ExitStack() as opened:
            opened.callback(self._reports.close, timeout_s=1)
            opened.callback(self._frames.close, timeout_s=1)
            try:
                worker = self._open(locks_dir, opened)
            except Exception as error:
                self._report(m.refusal(self._order.id, problem_in(error)))
            else:
                self._stepped_at = time.monotonic()
                threading.Thread(target=self._beat, name="heartbeat", daemon=True).start()
                try:
                    self._serve(worker)
                finally:
                    worker.rig.close()
                if locks_dir is not None and not worker.rig.unsafe:
                    with suppress(OSError):
                        open_marker(locks_dir, self._start.rig).unlink()
            self._report(m.Status(state="idle"))

    def _open(self, locks_dir: Path | None, opened: ExitStack) -> Worker:
        start, driver = self._start, load_driver(self._start.driver, self._start.options)
        if locks_dir is not None:
            try:
                # A worker whose server was killed may still be letting go of the device.
                opened.enter_context(rig_lock(locks_dir, start.rig).acquire(timeout=LOCK_WAIT_S))
            except Timeout:
                raise Conflict("An earlier process still holds this rig. End it, then start again.") from None
        worker = Worker(
            self._order,
            driver,
            files=lambda file: upload_signals(start.files_dir, file),
            clock=time.perf_counter,
            send=self._frames.put,
            report=self._report,
        )
        if locks_dir is not None and worker.rig.has_outputs:
            with suppress(OSError):
                open_marker(locks_dir, start.rig).touch()
        if driver.simulated and start.outage is not None:
            give_way()  # Its host left it at full priority, to end the outage sooner.
        if worker.runner is not None and worker.runner.fast:
            give_way()  # It takes a whole core, and rigs that run in real time come first.
        return worker

    def _serve(self, worker: Worker) -> None:
        block_s = self._start.block_s
        pace = Pace(block_s, time.perf_counter())
        while not worker.done:
            if worker.runner is not None and worker.runner.hurried:
                pace = Pace(block_s, time.perf_counter() - block_s)
            try:
                message = self._orders.get(timeout=max(0.0, pace.due - time.perf_counter()))
            except queue.Empty:
                self._step(worker)
                elastic = self._start.simulated and worker.runner is None and not worker.rig.rules.armed
                pace.stepped(time.perf_counter(), elastic=elastic)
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
            worker.obey(message)

    def _step(self, worker: Worker) -> None:
        worker.step()
        self._stepped_at = time.monotonic()

    def _listen(self, orders: socket.socket) -> None:
        """Waiting on a queue is cheaper than polling the socket, and is not rounded up to a millisecond."""
        for payload in batches(orders):
            self._orders.put(pickle.loads(payload))
        self._orphaned = True
        self._orders.put(None)

    def _beat(self) -> None:
        while True:
            time.sleep(HEARTBEAT_S)
            blocked_s = time.monotonic() - self._stepped_at
            if self._orphaned and blocked_s > _ORPHAN_S:
                os._exit(1)
            self._report(m.Heartbeat(blocked_s=blocked_s))

    def _report(self, message: m.Report | m.Heartbeat | m.Fired) -> None:
        self._reports.put(pickle.dumps(message), not isinstance(message, m.Heartbeat | m.Progress))
