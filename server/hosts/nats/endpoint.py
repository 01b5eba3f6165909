"""A host's rigs as the leader commands them, and what the host does by itself when it is cut off."""

import logging
import math
import secrets
import threading
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from server.bus import NoAnswer
from server.bus.local import LocalBus
from server.bus.nats import NatsBus
from server.errors import Conflict, Problem, Unavailable
from server.hosts.local import Host
from server.hosts.nats.frames import FramesOut
from server.hosts.nats.messages import BEAT_S, SILENT_S, Answer, Grant, Order, Outcome
from server.hosts.nats.reports import Letters
from server.hosts.nats.spool import Spool
from server.worker import messages as m

log = logging.getLogger(__name__)

_CUT_OFF_S = 2.5 * BEAT_S
_DATED_BEATS = round(2 * SILENT_S / BEAT_S)


@dataclass
class _Lease:
    """Times are this machine's monotonic ones."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    term: int = 0
    epoch: int = -1
    holds_until: float = math.inf
    kept_until: float = math.inf
    ordered_at: float = 0.0
    lapsed: bool = False


class Node:
    """With a `spool`, an agent's. A server's workers write straight to the lab's data folder."""

    def __init__(self, bus: NatsBus, host: str, locks_dir: Path, spool: Spool | None) -> None:
        self.life = secrets.token_hex(8)
        self._spool = spool
        self._workers = LocalBus()
        self._host = Host(self._workers, locks_dir)
        self._letters = Letters(self._workers, bus, host, self.life, spool)
        FramesOut(self._workers, bus, host)
        self._leases: defaultdict[str, _Lease] = defaultdict(_Lease)
        self._pool = ThreadPoolExecutor(16, thread_name_prefix="leases")
        self._term = self._greeted = 0
        self._beats: dict[int, float] = {}
        self._heard_at = 0.0
        bus.serve(f"to.{host}.command", self._serve)

    @property
    def letter(self) -> int:
        return self._letters.number

    def spooled(self) -> list[str]:
        return self._spool.sessions() if self._spool else []

    def beating(self, number: int) -> None:
        """A beat is about to be sent."""
        self._beats[number] = time.monotonic()
        self._beats.pop(number - _DATED_BEATS, None)

    def answered(self, number: int, answer: Answer) -> None:
        if answer.term < self._term:
            self.unanswered()
            return
        self._term, self._heard_at = answer.term, time.monotonic()
        if answer.term != self._greeted:
            self._greeted = answer.term
            self._letters.greet(answer.term)
        for rig in self._letters.running():
            self._pool.submit(self._follow, rig, answer.grants.get(rig), self._beats[number])

    def unanswered(self) -> None:
        """While the lab can be heard, it ends leases itself, and at the right moment."""
        if time.monotonic() - self._heard_at > _CUT_OFF_S:
            for rig in self._letters.running():
                self._pool.submit(self._watch, rig)

    def close(self, reason: str) -> None:
        """Stop every rig, which completes its session."""
        self._host.close()
        with ThreadPoolExecutor(32) as pool:
            list(pool.map(lambda rig: self._stop(rig, reason), self._letters.running()))
        self._pool.shutdown(cancel_futures=True)
        self._letters.close()

    def _serve(self, _: str, payload: bytes) -> bytes:
        order = Order.model_validate_json(payload)
        if order.life != self.life:
            raise NoAnswer("It is meant for another process of this name.")
        try:
            reply = self._obey(order)
        except Problem as problem:
            reply = m.Reply(error=str(problem), status=problem.status, extra=problem.extra)
        return Outcome(reply=reply, letter=self.letter).model_dump_json().encode()

    def _obey(self, order: Order) -> m.Reply:
        lease, dated = self._leases[order.rig], self._beats.get(order.beat)
        if dated is None or time.monotonic() - dated > 2 * SILENT_S:
            raise Unavailable("The command reached the rig too late, and was not carried out. Try again.")
        with lease.lock:
            if order.term < self._term or (order.term, order.grant.epoch) < (lease.term, lease.epoch):
                raise Conflict("The rig has changed hands since this command was given, and refused it.")
            self._term, lease.ordered_at = order.term, time.monotonic()
            self._accept(order.rig, lease, order.grant, dated)
            if isinstance(order.command, m.Start):
                self._stop(order.rig, "The rig was started again.")
            command = self._spool.prepare(order) if self._spool else order.command
            return self._tell(order.rig, command)

    @contextmanager
    def _unless_busy(self, rig: str) -> Iterator[_Lease | None]:
        """A command under way may take many seconds. The next beat comes back to the rig."""
        lease = self._leases[rig]
        if not lease.lock.acquire(blocking=False):
            yield None
            return
        try:
            yield lease
        finally:
            lease.lock.release()

    def _follow(self, rig: str, grant: Grant | None, asked_at: float) -> None:
        with self._unless_busy(rig) as lease:
            if lease is None or lease.ordered_at >= asked_at:
                return
            if grant is None:
                self._stop(rig, "The lab stopped the rig while it was out of reach.")
            elif (self._term, grant.epoch) >= (lease.term, lease.epoch):
                self._accept(rig, lease, grant, asked_at)

    def _accept(self, rig: str, lease: _Lease, grant: Grant, asked_at: float) -> None:
        if grant.epoch != lease.epoch:
            self._end_lease(rig, "The lab closed the session while the rig was out of reach.")
        lease.term, lease.epoch, lease.lapsed = self._term, grant.epoch, False
        lease.kept_until = math.inf if grant.keep_s is None else asked_at + grant.keep_s
        lease.holds_until = min(asked_at + grant.hold_s, lease.kept_until)

    def _watch(self, rig: str) -> None:
        with self._unless_busy(rig) as lease:
            if lease is None or lease.lapsed:
                return
            if time.monotonic() >= (lease.kept_until if self._letters.is_kept(rig) else lease.holds_until):
                lease.lapsed = True
                log.warning("Rig %s: its lease ran out with the lab out of reach. Its outputs go safe.", rig)
                self._end_lease(rig, "Its lease ran out while the lab was out of reach.")

    def _end_lease(self, rig: str, reason: str) -> None:
        if self._letters.run_on(rig) is not None:
            self._stop(rig, reason)
        elif rig in self._letters.running():
            self._tell(rig, m.MakeSafe())
            self._tell(rig, m.EndRecording(reason=reason))

    def _stop(self, rig: str, reason: str) -> None:
        if (run := self._letters.run_on(rig)) is not None:
            self._letters.send(rig, m.RunEnded(run=run, state="failed", reason=reason))
        self._tell(rig, m.Stop(reason=reason))

    def _tell(self, rig: str, command: m.Command) -> m.Reply:
        self._letters.before(rig, command)
        answer = self._workers.request(f"rig.{rig}.command", command.model_dump_json().encode())
        reply = m.Reply.model_validate_json(answer)
        self._letters.after(rig, command, reply)
        return reply
