"""One rig's worker as its host sees it: orders in, reports and frames out, and whether it is alive."""

import threading
from collections.abc import Callable
from pathlib import Path

from server.hosts.processes import Processes, WorkerProcess
from server.worker import messages as m
from server.worker.connection import STALL_S

START_TIMEOUT_S = 60.0
FROZEN_S = 10.0
"""A process that sends no heartbeat for this long is killed."""
BLOCKED_S = 60.0
"""A rig is ended if its driver blocks for this long,"""
COMMAND_TIMEOUT_S = 15.0
"""or for this long while an order waits,"""
SAFE_TIMEOUT_S = 2.0
"""or for this long while a real rig's outputs wait to go safe."""
_GIVING_UP_S = 5.0
"""How long a shared process has to close the sessions of a rig that is stuck."""


class Child:
    """Takes orders from when it is made. `run` starts the rig, and returns when it has ended."""

    def __init__(
        self,
        order: m.Order,
        processes: Processes,
        *,
        report: Callable[[m.Report | m.Fired], None],
        frames: Callable[[bytes], None],
    ) -> None:
        assert isinstance(order.command, m.Start)
        self.order, self.start = order, order.command
        self._processes, self._report, self._frames = processes, report, frames
        self.unanswered = {order.id: order}
        self.refusal: m.Answer | None = None
        """Why it did not start. It is passed on once the worker is gone."""
        self.status: m.Status | None = None
        self._place: tuple[WorkerProcess, int] | None = None
        self._early: list[m.Order | m.Grant] = []
        self._sending, self._reporting = threading.Lock(), threading.Lock()
        self._ended, self._frames_ended = threading.Event(), threading.Event()
        self._cause: str | None = None
        self._silent_s = self._blocked_s = self._unsafe_s = self._given_up_s = 0.0
        self._stalled = self._killed = False
        self._verdict: str | None = None
        """Why the host is ending it."""

    def send(self, message: m.Order | m.Grant) -> None:
        with self._sending:
            if isinstance(message, m.Order):
                self.unanswered[message.id] = message
            if self._place is None:
                self._early.append(message)
            else:
                self._place[0].send(self._place[1], message)

    def run(self, locks_dir: Path | None) -> str | None:
        """Gives the cause if the worker ended without being told to."""
        try:
            process, number = self._processes.place(self, self.order, locks_dir)
        except OSError as error:
            return f"The rig's process could not be started ({error})."
        with self._sending:
            self._place = process, number
            for message in self._early:
                process.send(number, message)
        self._ended.wait()
        self._frames_ended.wait(2)
        self._processes.remove(process, number, self.start.rig)
        return self._cause and (self._verdict or self._cause)

    def check(self, elapsed_s: float) -> None:
        """Time is counted in calls, so that a machine that was suspended takes no worker for frozen."""
        with self._reporting:
            if self._place is None or self._ended.is_set():
                return
            self._silent_s += elapsed_s
            waiting = [order.command for order in list(self.unanswered.values())]
            unsafe = any(isinstance(command, m.MakeSafe) for command in waiting)
            self._unsafe_s = self._unsafe_s + elapsed_s if unsafe else 0.0
            if self._verdict is not None:
                self._given_up_s += elapsed_s
                if self._given_up_s > _GIVING_UP_S and not self._killed:
                    self._end(self._verdict)
            elif (limit_s := self._limit_passed(bool(waiting))) is not None:
                self._give_up(*self._place, f"did not answer for {limit_s:g} s and was ended.")
            self._show_stall()

    def _give_up(self, process: WorkerProcess, number: int, why: str) -> None:
        """A thread cannot be killed. One that is stuck is left behind, for the sake of the other rigs."""
        if self._processes.retire(process) or self._silent_s > FROZEN_S:
            self._verdict, self._killed = f"The rig's process {why}", True
            process.kill()
        else:
            self._verdict = f"The rig's simulator {why}"
            process.send(number, m.Died(cause=self._verdict))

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

    def beat(self, blocked_s: float) -> None:
        with self._reporting:
            if not self._ended.is_set():
                self._silent_s, self._blocked_s = 0.0, blocked_s
                self._show_stall()

    def hear(self, message: m.Report | m.Fired) -> None:
        with self._reporting:
            if isinstance(message, m.Died):
                self._end(message.cause)
            elif isinstance(message, m.Status) and message.state == "idle":
                self._end(None)
            elif not self._ended.is_set():
                self._pass_on(message)

    def take_frames(self, payload: bytes) -> None:
        if payload:
            self._frames(payload)
        else:
            self._frames_ended.set()

    def lose(self, cause: str) -> None:
        with self._reporting:
            self._frames_ended.set()
            self._end(f"The rig's process {cause}.")

    def _end(self, cause: str | None) -> None:
        if not self._ended.is_set():
            self._cause = cause
            self._ended.set()

    def _pass_on(self, message: m.Report | m.Fired) -> None:
        self._silent_s = 0.0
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
