"""On the leader: orders go out to each rig's machine, and its reports come in, as if the worker were here."""

import logging
import secrets
import threading
import time
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from filelock import Timeout
from sqlalchemy import select, update
from sqlalchemy.exc import OperationalError

from server.background import Background
from server.bus import NoAnswer, NobodyThere
from server.bus.durable import Receiver
from server.bus.nats import NatsBus
from server.context import Context
from server.db.models import Rig, Session
from server.errors import Conflict, Problem, Unavailable
from server.hosts import Listener, Reach, Unsafe, with_no_worker
from server.hosts.nats.collector import Collector
from server.hosts.nats.leadership import Leadership
from server.hosts.nats.messages import Batch, Dispatch, host_of, is_agent, named
from server.hosts.nats.registry import Peer, Registry, out_of_reach
from server.hosts.nats.reports import read_batch
from server.worker import messages as m
from server.worker.loop import rig_lock

log = logging.getLogger(__name__)

_ARRIVAL_S = 3.0
_ANSWER_S = 900.0
"""Long enough for an agent to fetch a file to replay. A host that goes silent is given up on much sooner."""
_LIVES_KEPT = 10_000


@dataclass(frozen=True)
class _Pending:
    rig: str
    order: m.Order
    host: str
    peer: Peer
    sent_at: float


class NatsHost:
    """A `Host`. Its owner calls `review` about twice a second while this server leads."""

    def __init__(self, context: Context, bus: NatsBus, leadership: Leadership) -> None:
        self._context = context
        self._bus = bus
        self._leadership = leadership
        self._listener: Listener = lambda rig, report: None
        self._background = Background()
        self.registry = Registry(context, leadership, bus)
        self.collector = Collector(context, bus, self.registry, lambda *news: self._listener(*news))
        self._pending: dict[int, _Pending] = {}
        self._epochs: dict[str, int] = {}
        self._starting: set[str] = set()
        self._reach: dict[str, str | None] = {}
        self._unsafe: dict[str, str | None] = {}
        self._reaching = threading.Lock()
        self._read: OrderedDict[tuple[str, str], int] = OrderedDict()
        self.receiver = Receiver(bus.link, "from.*.*.report", self._receive, active=leadership.leading)

    def listen(self, listener: Listener) -> None:
        self._listener = listener

    def send(self, rig: str, order: m.Order) -> None:
        self._epochs[rig] = order.epoch
        self.confirm(rig, order.grant)
        self._background.soon(object(), partial(self._deliver, rig, order))

    def confirm(self, rig: str, grant: m.Grant) -> None:
        self.registry.grants[rig] = (grant, time.monotonic())

    def take_charge(self, fresh: bool) -> None:
        self.registry.take_charge(fresh)
        if fresh:
            self._pending, self._starting, self._reach = {}, set(), {}

    def review(self) -> None:
        """Notice the hosts that have gone silent or come back."""
        registry = self.registry
        homes = self._context.db.rows(select(Rig.id, Rig.offered_by).where(Rig.offered_by.is_not(None)))
        hosts = dict.fromkeys(self._reach) | {row.id: row.offered_by for row in homes} | registry.placed
        for rig, host in hosts.items():
            self._show_reach(rig, host if host and registry.is_silent(host) else None)
            if (
                host
                and (peer := registry.peers.get(host))
                and peer.beat.unsafe.get(rig) != self._unsafe.get(rig)
            ):
                self._unsafe[rig] = peer.beat.unsafe.get(rig)
                self._listener(rig, Unsafe(self._unsafe[rig]))
        for key, each in list(self._pending.items()):
            gone = not each.peer.alive or registry.peers.get(each.host) is not each.peer
            if gone or time.monotonic() - each.sent_at > _ANSWER_S:
                self._give_up(key)
        # A server's worker holds its rig's lock in the shared folder, so a free lock proves it gone.
        for rig, host in list(registry.placed.items()):
            if not is_agent(host) and registry.is_silent(host) and rig not in self._starting:
                with suppress(Timeout):
                    with rig_lock(self._context.config.locks_dir, rig).acquire(timeout=0):
                        pass
                    self._hear(host, rig, m.Died(cause=f"The {named(host)} stopped unexpectedly."))

    def close(self) -> None:
        self.receiver.close()
        self.collector.close()
        self._background.close(0)

    def _deliver(self, rig: str, order: m.Order) -> None:
        try:
            # Whoever last led may always make a rig safe. Its host refuses that once it knows a newer leader.
            if not (self._leadership.leading() or isinstance(order.command, m.MakeSafe)):
                raise Unavailable(
                    "The lab's servers are handing over to each other. Try again in a few seconds."
                )
            if isinstance(order.command, m.Start):
                self._starting.add(rig)
                self.registry.place(rig, order)
            if (host := self.registry.placed.get(rig)) is None:
                self._listener(rig, m.Status(state="idle"))
                self._listener(rig, with_no_worker(order))
            else:
                self._dispatch(host, rig, order)
        except Problem as problem:
            self._answer(rig, order, m.refusal(order.id, problem))
        except OperationalError:
            away = Unavailable("The lab's storage failed: its database is out of reach. Try again later.")
            self._answer(rig, order, m.refusal(order.id, away))

    def _dispatch(self, host: str, rig: str, order: m.Order) -> None:
        peer = self.registry.ready(host) if self._leadership.leading() else self.registry.peers.get(host)
        if peer is None:
            self._show_reach(rig, host if self.registry.is_silent(host) else None)
            if not isinstance(order.command, m.Stop):
                raise out_of_reach(host)
            # It may now start elsewhere. When its host is back, that finds it is not wanted and stops it.
            self._hear(host, rig, m.Status(state="idle"))
            self._answer(rig, order, m.Answer(order=order.id))
            return
        if (record := m.record_of(order.command)) is not None:
            self.collector.expected.add(record.session)
            with self._context.db.write() as tx:
                tx.execute(update(Session).where(Session.id == record.session).values(host=host))
        if self._epochs[rig] != order.epoch:
            raise Conflict("The rig was made safe before it got to this command.")
        files = m.files_of(order.command) if is_agent(host) else []
        peer.uploads.update(files)
        # Answers to an earlier leader's orders may still come, so ids on the wire are never used twice.
        self._pending[key := secrets.randbits(62)] = _Pending(rig, order, host, peer, time.monotonic())
        whence = {"term": self._leadership.term, "life": peer.beat.life, "beat": peer.beat.number}
        dispatch = Dispatch(**whence, rig=rig, order=order.model_copy(update={"id": key}), files=files)
        try:
            self._bus.request(f"to.{host}.command", dispatch.model_dump_json().encode(), timeout_s=_ARRIVAL_S)
        except NobodyThere:
            if self._pending.pop(key, None) is not None:
                raise out_of_reach(host) from None
        except NoAnswer:
            self._give_up(key)

    def _give_up(self, key: int) -> None:
        if (pending := self._pending.pop(key, None)) is not None:
            error = (
                f"The {named(pending.host)}, which runs this rig, did not answer. Look at the rig before you "
                "try again: the command may have been carried out."
            )
            self._answer(
                pending.rig, pending.order, m.Answer(order=0, error=error, status=503, uncertain=True)
            )

    def _answer(self, rig: str, order: m.Order, answer: m.Answer) -> None:
        if isinstance(order.command, m.Start):
            if answer.error is not None:
                self.registry.remove(rig)
            self._starting.discard(rig)
        if (record := m.record_of(order.command)) is not None:
            resuming = isinstance(order.command, m.Start) and order.command.outage is not None
            if answer.error is not None and not answer.uncertain and not resuming:
                nowhere = update(Session).where(Session.id == record.session).values(host=None)
                self._context.db.later(lambda tx: tx.execute(nowhere))
                self._context.db.catch_up()
            self.collector.expected.discard(record.session)
            if answer.error is None and is_agent(self.registry.placed.get(rig, "")):
                self.collector.wait_for_start(rig, record.session)
        self._listener(rig, answer.model_copy(update={"order": order.id}))

    def _show_reach(self, rig: str, silent_host: str | None) -> None:
        problem = None if silent_host is None else str(out_of_reach(silent_host))
        with self._reaching:
            if self._reach.get(rig) != problem:
                self._reach[rig] = problem
                self._listener(rig, Reach(problem))

    def _receive(self, subject: str, payload: bytes) -> None:
        host = host_of(subject)
        try:
            batch = read_batch(payload)
        except ValueError:
            log.warning("The %s sent a report that cannot be read.", named(host))
            return
        peer = self.registry.peers.get(host)
        peer = peer if peer and peer.beat.life == batch.life else None
        if batch.number > self._read.get((host, batch.life), 0):
            if batch.term is None:
                self._read_reports(host, batch, greeted=peer is not None and peer.greeted)
            elif batch.term == self._leadership.term and peer is not None:
                self._read_greeting(host, batch)
                peer.greeted = True
            self._read[host, batch.life] = batch.number
            if len(self._read) > _LIVES_KEPT:
                self._read.popitem(last=False)
        # What must be stored stays in JetStream until it is, so that the next leader can still have it.
        reports = [report for each in batch.reports.values() for report in each]
        if any(isinstance(each, m.Recorded) or getattr(each, "rows", None) for each in reports):
            self._context.db.store_backlog()
        with self.registry.changed:
            if peer is not None:
                peer.read = batch.number
            self.registry.changed.notify_all()

    def _read_reports(self, host: str, batch: Batch, *, greeted: bool) -> None:
        for rig, reports in batch.reports.items():
            for report in reports:
                # The greeting repeats a wish that still stands, which must be granted only once.
                if greeted or not isinstance(report, m.SessionWanted):
                    self._hear(host, rig, report)

    def _read_greeting(self, host: str, batch: Batch) -> None:
        for rig, place in list(self.registry.placed.items()):
            if place == host and rig not in batch.reports and rig not in self._starting:
                self._hear(host, rig, m.Died(cause=f"The {named(host)} stopped unexpectedly."))
        self._read_reports(host, batch, greeted=True)

    def _hear(self, host: str, rig: str, report: m.Report) -> None:
        if isinstance(report, m.Answer):
            if (pending := self._pending.get(report.order)) and pending.host == host:
                self._take_answer(report)
        elif isinstance(report, m.ExcerptBegun) and self.registry.placed.get(rig) == host:
            self._listener(rig, report)
            here = (Session.id == report.session, Session.rig_id == rig, Session.state == "recording")
            self._context.db.later(lambda tx: tx.execute(update(Session).where(*here).values(host=host)))
        elif isinstance(report, m.Recorded) and is_agent(host):
            self.collector.hurry(rig)  # It ends the session, once all of it is here.
        elif isinstance(report, m.Recorded):
            self._listener(rig, report)
        elif self.registry.placed.get(rig) == host:
            if not self.registry.is_silent(host):
                self._show_reach(rig, None)  # What it says now is the truth, so nothing is guessed.
            over = isinstance(report, m.Died) or (isinstance(report, m.Status) and report.state == "idle")
            if over and rig not in self._starting:
                self.registry.remove(rig)
            self._listener(rig, report)

    def _take_answer(self, answer: m.Answer) -> None:
        if (pending := self._pending.pop(answer.order, None)) is None:
            return
        finish = partial(self._answer, pending.rig, pending.order, answer)
        if m.record_of(pending.order.command) is None:
            finish()
        else:
            self._starting.discard(pending.rig)
            self._background.soon(object(), finish)  # It waits for the lab's copy of the session.
