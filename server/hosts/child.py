"""One worker process as its host sees it: orders in, reports and frames out, and whether it is alive."""

import multiprocessing
import pickle
import socket
import threading
from collections.abc import Callable
from pathlib import Path

from server.latency import give_way
from server.worker import messages as m
from server.worker import process
from server.worker.connection import STALL_S
from server.worker.outbox import Outbox, batches

START_TIMEOUT_S = 60.0
FROZEN_S = 10.0
"""A process that sends no heartbeat for this long is killed."""
BLOCKED_S = 60.0
"""So is one whose driver blocks for this long,"""
COMMAND_TIMEOUT_S = 15.0
"""or for this long while an order waits,"""
SAFE_TIMEOUT_S = 2.0
"""or for this long while a real rig's outputs wait to go safe."""


class Child:
    """Takes orders from when it is made. `run` starts the process, and returns when it has ended."""

    def __init__(
        self, order: m.Order, *, report: Callable[[m.Report | m.Fired], None], frames: Callable[[bytes], None]
    ) -> None:
        assert isinstance(order.command, m.Start)
        self.order, self.start = order, order.command
        self._report, self._frames = report, frames
        self._ours, self._theirs = zip(*(socket.socketpair() for _ in range(3)), strict=True)
        self._orders = Outbox(self._ours[0])
        self.unanswered = {order.id: order}
        self.refusal: m.Answer | None = None
        """Why it did not start. It is passed on once the process is gone."""
        self.status: m.Status | None = None
        self._process: multiprocessing.process.BaseProcess | None = None
        self._reporting = threading.Lock()
        self._silent_s = self._blocked_s = self._unsafe_s = 0.0
        self._stalled = False
        self._killed_after_s: float | None = None

    def send(self, message: m.Order | m.Grant) -> None:
        if isinstance(message, m.Order):
            self.unanswered[message.id] = message
        self._orders.put(pickle.dumps(message), isinstance(message, m.Order))

    def run(self, locks_dir: Path | None) -> str | None:
        """Gives the cause if the process ended without being told to."""
        # Spawn, not fork: it works on Windows, and the server has threads.
        child = multiprocessing.get_context("spawn").Process(
            target=process.run, args=(self.order, self._theirs, locks_dir), name=f"rig {self.start.rig}"
        )
        frames = threading.Thread(target=self._pass_frames, name="frames", daemon=True)
        frames.start()
        cause = None
        try:
            child.start()
            self._process = child
            # A start takes a second of CPU, and a whole class at once must not starve the server.
            if self.start.simulated and self.start.outage is None:
                give_way(child.pid)
        except OSError as error:
            cause = f"could not be started ({error})"
        for each in self._theirs:
            each.close()
        stopped = self._listen()
        with self._reporting:
            self._process = None
        self._orders.close(0)
        if cause is None:
            child.join(2)
            child.kill()
            child.join()
            cause = f"ended unexpectedly (exit code {child.exitcode})"
            child.close()
        frames.join(2)
        if self._killed_after_s is not None:
            cause = f"did not answer for {self._killed_after_s:g} s and was ended"
        return None if stopped else f"The rig's process {cause}."

    def check(self, elapsed_s: float) -> None:
        """Time is counted in calls, so that a machine that was suspended takes no worker for frozen."""
        with self._reporting:
            if self._process is None:
                return
            self._silent_s += elapsed_s
            waiting = [order.command for order in list(self.unanswered.values())]
            unsafe = any(isinstance(command, m.MakeSafe) for command in waiting)
            self._unsafe_s = self._unsafe_s + elapsed_s if unsafe else 0.0
            if (limit_s := self._limit_passed(bool(waiting))) is not None:
                self._killed_after_s = limit_s
                self._process.kill()
            self._show_stall()

    def _limit_passed(self, waiting: bool) -> float | None:
        stuck_s = self._silent_s + self._blocked_s
        if self.status is None:
            return START_TIMEOUT_S if stuck_s > START_TIMEOUT_S else None
        # A device that is offline is being reopened, which is all that a new process could do.
        live = self.status.has_outputs and self.status.state != "offline"
        limits = (
            (min(stuck_s, self._unsafe_s) * live, SAFE_TIMEOUT_S),
            (self._silent_s, FROZEN_S),
            (stuck_s * waiting, COMMAND_TIMEOUT_S),
            (stuck_s, BLOCKED_S),
        )
        return next((limit_s for waited_s, limit_s in limits if waited_s > limit_s), None)

    def _show_stall(self) -> None:
        stalled = self._silent_s + self._blocked_s > STALL_S
        if self.status is not None and self.status.state != "offline" and stalled != self._stalled:
            self._stalled = stalled
            culprit = "driver" if self._blocked_s > self._silent_s else "rig's process"
            stall = {"state": "stalled", "problem": f"The {culprit} does not answer."}
            self._report(self.status.model_copy(update=stall) if stalled else self.status)

    def _listen(self) -> bool:
        """Pass on reports until the process ends. Says whether it ended in good order."""
        for payload in batches(self._ours[1]):
            message = pickle.loads(payload)
            if isinstance(message, m.Status) and message.state == "idle":
                return True
            with self._reporting:
                self._hear(message)
        return False

    def _hear(self, message: m.Report | m.Heartbeat | m.Fired) -> None:
        self._silent_s = 0.0
        if isinstance(message, m.Heartbeat):
            self._blocked_s = message.blocked_s
            self._show_stall()
            return
        if isinstance(message, m.Status | m.Answer):
            self._blocked_s = 0.0
        if isinstance(message, m.Status):
            self.status, self._stalled = message, False
        elif isinstance(message, m.Answer):
            self.unanswered.pop(message.order, None)
            if message.order == self.order.id and message.error is not None:
                self.refusal = message
                return
        self._report(message)

    def _pass_frames(self) -> None:
        for payload in batches(self._ours[2]):
            self._frames(payload)
