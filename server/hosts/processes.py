"""A machine's worker processes, and which of them a rig is given to."""

import itertools
import logging
import math
import multiprocessing
import pickle
import socket
import threading
import time
from collections import defaultdict, deque
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from server.drivers import driver_class
from server.latency import give_way
from server.worker import messages as m
from server.worker import process
from server.worker.connection import STALL_S
from server.worker.outbox import Outbox, batches

log = logging.getLogger(__name__)

_SUSPECT_S = 600.0
"""A rig whose process has died twice within this time may be the cause, and gets one of its own."""


class Tenant(Protocol):
    def hear(self, message: m.Report | m.Fired) -> None: ...

    def beat(self, blocked_s: float) -> None: ...

    def take_frames(self, payload: bytes) -> None:
        """An empty payload is the last."""

    def lose(self, cause: str) -> None:
        """The process has ended. `cause` completes "The rig's process"."""


class WorkerProcess:
    """Starts in the background, and takes orders meanwhile. Raises `OSError`."""

    def __init__(self, start: m.Start, locks_dir: Path | None, *, shared: bool) -> None:
        self._name = None if shared else f"rig {start.rig}"
        self._ours, self._theirs = zip(*(socket.socketpair() for _ in range(3)), strict=True)
        self._orders = Outbox(self._ours[0])
        self._numbers = itertools.count()
        self.tenants: dict[int, Tenant] = {}
        self.heard_at = math.inf
        self.ended: str | None = None
        self._process: multiprocessing.process.BaseProcess | None = None
        self._lock = threading.Lock()
        self._thread = threading.Thread(
            target=self._run, args=(start, locks_dir), name="reports", daemon=True
        )
        self._thread.start()

    def add(self, tenant: Tenant, order: m.Order) -> int:
        """Start a rig, and give its number."""
        with self._lock:
            self.tenants[number := next(self._numbers)] = tenant
            self.send(number, order)
            ended = self.ended
        if ended is not None:
            tenant.lose(ended)
        return number

    def send(self, number: int, message: m.Order | m.Grant | m.Died) -> None:
        """`Died` has it give up a rig that is stuck."""
        self._orders.put(number, [pickle.dumps(message)], not isinstance(message, m.Grant))

    def kill(self) -> None:
        with self._lock:
            if self._process is not None:
                self._process.kill()

    def close(self) -> None:
        """Returns once the process has ended."""
        self._orders.close(0)
        self._thread.join(2)
        self.kill()
        self._thread.join()

    def _run(self, start: m.Start, locks_dir: Path | None) -> None:
        """Whatever fails here, the tenants must hear of the end: a real rig is then made safe."""
        cause = "was lost (the server's log has the details)"
        try:
            cause = self._attend(start, locks_dir)
        except Exception:
            log.exception("A worker process was lost")
        finally:
            with self._lock:
                self.ended, tenants = cause, list(self.tenants.values())
            for tenant in tenants:
                tenant.lose(cause)

    def _attend(self, start: m.Start, locks_dir: Path | None) -> str:
        """Gives how the process ended."""
        # Spawn, not fork: it works on Windows, and the server has threads.
        child = multiprocessing.get_context("spawn").Process(
            target=process.run, args=(self._theirs, locks_dir, self._name), name=self._name or "simulators"
        )
        frames = threading.Thread(target=self._pass_frames, name="frames", daemon=True)
        try:
            frames.start()
            child.start()
        except Exception as error:
            self._orders.close(0)
            self._ours[1].close()
            return f"could not be started ({error})"
        finally:
            for each in self._theirs:
                each.close()
        self._process = child
        try:
            # A start takes a second of CPU, which must not starve the server. One that ends an outage may.
            if start.simulated and start.outage is None:
                give_way(child.pid)
            self._pass_reports()
        finally:
            with self._lock:
                self._process = None
            self._orders.close(0)
            child.join(2)
            child.kill()
            child.join()
            frames.join(2)
        exit_code = child.exitcode
        with suppress(ValueError):  # A thread that starts another process may be just collecting this one.
            child.close()
        return f"ended unexpectedly (exit code {exit_code})"

    def _pass_reports(self) -> None:
        for number, payload in batches(self._ours[1]):
            if isinstance(message := pickle.loads(payload), m.Heartbeat):
                self.heard_at = time.monotonic()
                for each, tenant in self.tenants.copy().items():
                    tenant.beat(message.blocked_s.get(each, 0.0))
            elif (owner := self.tenants.get(number)) is not None:
                owner.hear(message)

    def _pass_frames(self) -> None:
        for number, payload in batches(self._ours[2]):
            if (tenant := self.tenants.get(number)) is not None:
                tenant.take_frames(payload)


class Processes:
    """The lab's own twins get a process each until there are `most_shared`, and from then on share those."""

    def __init__(self, most_shared: int) -> None:
        self._most_shared = most_shared
        self._shared: list[WorkerProcess] = []
        self._deaths: defaultdict[str, deque[float]] = defaultdict(lambda: deque([-math.inf] * 2, maxlen=2))
        self._lock = threading.RLock()

    def place(self, tenant: Tenant, order: m.Order, locks_dir: Path | None) -> tuple[WorkerProcess, int]:
        """Start a rig, and give its process and its number there. Raises `OSError`."""
        start = order.command
        assert isinstance(start, m.Start)
        suspect = start.rig in self._deaths and time.monotonic() - self._deaths[start.rig][0] < _SUSPECT_S
        shares = locks_dir is not None and not suspect and _may_share(start)
        with self._lock:
            self._shared = [each for each in self._shared if each.ended is None]
            if shares and len(self._shared) >= self._most_shared:
                now = time.monotonic()
                chosen = min(
                    self._shared, key=lambda each: (now - each.heard_at > STALL_S, len(each.tenants))
                )
            else:
                chosen = WorkerProcess(start, locks_dir, shared=shares)
                self._shared += [chosen] * shares
            return chosen, chosen.add(tenant, order)

    def retire(self, worker: WorkerProcess) -> bool:
        """Give it no more rigs, so that it ends with its last. Says whether it has only one."""
        with self._lock:
            self._shared = [each for each in self._shared if each is not worker]
            return len(worker.tenants) == 1

    def remove(self, worker: WorkerProcess, number: int, rig: str) -> None:
        """A process ends with its last rig, and this then waits for that."""
        with self._lock:
            if worker.ended is not None:
                self._deaths[rig].append(time.monotonic())
            last = len(worker.tenants) == 1 and self.retire(worker)
            del worker.tenants[number]
        if last:
            worker.close()


def _may_share(start: m.Start) -> bool:
    """Other people's code and native libraries can end a process, and a fast run takes a whole core."""
    if start.simulated and not start.lsl_outlet and (start.run is None or start.run.real_time):
        with suppress(LookupError):
            return driver_class(start.driver).__module__.startswith("sim_backend.")
    return False
