"""What the lab does unasked: hand-overs that fall due, reviving dead workers, stopping idle rigs."""

import logging
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from server.context import Context
from server.errors import Problem
from server.rigs.controller import Control
from server.scheduling.leases import Leases
from server.sessions.recordings import Recordings

log = logging.getLogger(__name__)

ROUND_S = 0.4
_LONGEST_REST_S = 10.0


class Keeper:
    """Each rig is looked after in a thread of its own, since one with a hung driver takes many seconds."""

    def __init__(
        self,
        context: Context,
        control: Control,
        leases: Leases,
        recordings: Recordings,
        chores: Sequence[Callable[[], None]],
    ) -> None:
        self._context = context
        self._control = control
        self._leases = leases
        self._recordings = recordings
        self._chores = chores
        self._rest: dict[str, tuple[int, float, float]] = {}
        """For each rig: its revision when it was last looked after, and the span in which nothing is due."""
        self._busy: dict[str, Future[None]] = {}
        self._pool = ThreadPoolExecutor(16, thread_name_prefix="keeper")
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="keeper", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self._pool.shutdown(cancel_futures=True)

    def _run(self) -> None:
        while not self._closed.wait(ROUND_S):
            for chore in (self._visit_rigs, *self._chores) if self._context.leading() else ():
                try:
                    chore()
                except Exception:
                    log.exception("The lab's upkeep failed")

    def _visit_rigs(self) -> None:
        self._busy = {rig_id: visit for rig_id, visit in self._busy.items() if not visit.done()}
        active = {rig_id for rig_id, live in self._control.known().items() if live.running or live.died_at}
        for rig_id in active.union(self._leases.in_demand()):
            if rig_id not in self._busy and self._is_due(rig_id):
                self._busy[rig_id] = self._pool.submit(self._visit, rig_id)

    def _is_due(self, rig_id: str) -> bool:
        live = self._control.live(rig_id)
        revision, since, until = self._rest.get(rig_id, (-1, 0, 0))
        resting = revision == live.revision and since <= self._context.clock() < until
        return not resting or live.died_at is not None or self._recordings.needs_tending(rig_id)

    def _visit(self, rig_id: str) -> None:
        live = self._control.live(rig_id)
        try:
            with live.lock:
                revision = live.revision
                self._recordings.tend(rig_id)
                standing = self._leases.settle(rig_id)
                until = min(standing.next_change_at, standing.now + _LONGEST_REST_S)
                wanted = bool(standing.holder or standing.session or live.watching)
                self._control.revive(standing.rig, wanted=wanted)
                idle_at = math.inf if wanted else live.used_at + self._context.config.idle_stop_s
                if standing.now >= idle_at:
                    self._control.stop(rig_id)
                else:
                    until = min(until, idle_at)
                self._rest[rig_id] = (revision, standing.now, until)
        except Problem as problem:
            log.warning("Rig %s: %s", rig_id, problem)
        except Exception:
            log.exception("Looking after rig %s failed", rig_id)
