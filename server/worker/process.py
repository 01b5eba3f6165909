"""A worker process: one real rig, or several simulated ones, each in a thread of its own.

Its host numbers the rigs that it gives it. Orders, reports and frames each have one socket, on which every
payload carries its rig's number. An empty payload of frames says that the rig has ended.
"""

import logging
import os
import pickle
import queue
import socket
import threading
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from server.latency import keep_freed_memory, tune_for_latency
from server.logs import start_logging
from server.shutdown import leave_shutdown_to_parent
from server.worker import messages as m
from server.worker.loop import RigLoop
from server.worker.outbox import Outbox, batches

HEARTBEAT_S = 0.5
_ORPHAN_S = 8.0
"""With its host gone, a process ends itself once each of its rigs has been stuck for this long,"""
_ORPHAN_OPENING_S = 60.0
"""or for this long in opening."""


def run(sockets: Sequence[socket.socket], locks_dir: Path | None, name: str | None) -> None:
    """The process's entry. One that is shared has no `name`, and its threads sign their own log lines."""
    leave_shutdown_to_parent()
    start_logging(f"{name or '%(threadName)s'}:")
    tune_for_latency()
    keep_freed_memory()
    try:
        _Process(locks_dir, *sockets).run()
    finally:
        logging.shutdown()


class _Process:
    def __init__(
        self, locks_dir: Path | None, orders: socket.socket, reports: socket.socket, frames: socket.socket
    ) -> None:
        self._locks_dir = locks_dir
        self._reports, self._frames = Outbox(reports), Outbox(frames)
        self._rigs: dict[int, RigLoop] = {}
        self._first: queue.SimpleQueue[tuple[int, str] | None] = queue.SimpleQueue()
        self._orphaned = False
        self._changed = threading.Condition()
        threading.Thread(target=self._listen, args=(orders,), name="orders", daemon=True).start()
        threading.Thread(target=self._beat, name="heartbeat", daemon=True).start()

    def run(self) -> None:
        """The first rig has the main thread, which some vendors' libraries need."""
        if (first := self._first.get()) is not None:
            self._live(*first)
        with self._changed:
            self._changed.wait_for(lambda: self._orphaned and not self._rigs)
        self._frames.close(timeout_s=1)
        self._reports.close(timeout_s=1)

    def _listen(self, orders: socket.socket) -> None:
        """Waiting on a queue is cheaper than polling the socket, and is not rounded up to a millisecond."""
        for number, payload in batches(orders):
            message = pickle.loads(payload)
            if isinstance(message, m.Order) and isinstance(message.command, m.Start):
                self._begin(number, message, message.command.rig)
            elif (rig := self._rigs.get(number)) is None:
                continue
            elif isinstance(message, m.Died):
                threading.Thread(target=self._abandon, args=(number, rig, message), daemon=True).start()
            else:
                rig.orders.put(message)
        with self._changed:
            self._orphaned = True
            self._first.put(None)
            for rig in self._rigs.values():
                rig.orders.put(None)
            self._changed.notify_all()

    def _begin(self, number: int, order: m.Order, name: str) -> None:
        self._rigs[number] = RigLoop(
            order,
            self._locks_dir,
            send=partial(self._frames.put, number),
            report=partial(self._report, number),
            crowd=self._rigs.__len__,
        )
        if number == 0:
            self._first.put((number, name))
        else:
            threading.Thread(target=self._live, args=(number, name), daemon=True).start()

    def _live(self, number: int, name: str) -> None:
        threading.current_thread().name = f"rig {name}"
        self._end(number, self._rigs[number].run())

    def _abandon(self, number: int, rig: RigLoop, death: m.Died) -> None:
        try:
            rig.abandon(death)
        finally:
            self._end(number, death)

    def _end(self, number: int, last: m.Status | m.Died) -> None:
        with self._changed:
            if self._rigs.pop(number, None) is not None:
                self._frames.put(number, [], True)
                self._report(number, last)
            self._changed.notify_all()

    def _beat(self) -> None:
        while True:
            time.sleep(HEARTBEAT_S)
            now, rigs = time.monotonic(), self._rigs.copy()
            blocked_s = {number: now - rig.stepped_at for number, rig in rigs.items()}
            if self._orphaned and all(
                blocked_s[number] > (_ORPHAN_S if rig.worker else _ORPHAN_OPENING_S)
                for number, rig in rigs.items()
            ):
                time.sleep(0 if rigs else 3)  # With none left, the main thread ends it, unless it is stuck.
                os._exit(1)
            self._report(0, m.Heartbeat(blocked_s=blocked_s))

    def _report(self, number: int, message: m.Report | m.Heartbeat | m.Fired) -> None:
        self._reports.put(number, [pickle.dumps(message)], not isinstance(message, m.Heartbeat | m.Progress))
