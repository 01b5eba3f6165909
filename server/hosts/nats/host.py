"""On the leader: commands go out to each rig's host, and its reports come in, as if the worker were here."""

import logging
import threading
from collections import OrderedDict
from contextlib import suppress

from filelock import FileLock, Timeout
from sqlalchemy import update

from server.bus import Bus, NoAnswer
from server.bus.durable import Receiver
from server.bus.nats import NatsBus
from server.context import Context
from server.db.models import Rig, Session
from server.errors import Conflict, Problem, Unavailable
from server.hosts.local import COMMAND_TIMEOUT_S, START_TIMEOUT_S
from server.hosts.nats.collector import Collector
from server.hosts.nats.leadership import Leadership
from server.hosts.nats.messages import Letter, Order, Outcome, host_of, is_agent, named
from server.hosts.nats.registry import Peer, Roster, out_of_reach
from server.hosts.nats.reports import read_letter
from server.sessions.recordings import Recordings
from server.worker import messages as m

log = logging.getLogger(__name__)

_COPYING_S = 600.0
"""More time for a command whose agent must first fetch a file to replay."""
_LIVES_KEPT = 10_000


class Dispatcher:
    def __init__(
        self,
        context: Context,
        *,
        local: Bus,
        bus: NatsBus,
        leadership: Leadership,
        roster: Roster,
        collector: Collector,
        recordings: Recordings,
    ) -> None:
        self._context = context
        self._local = local
        self._bus = bus
        self._leadership = leadership
        self._roster = roster
        self._collector = collector
        self._recordings = recordings
        self._starting: set[str] = set()
        self._placing = threading.Lock()
        self._read: OrderedDict[tuple[str, str], int] = OrderedDict()
        local.serve("rig.*.command", self._serve)
        self.receiver = Receiver(bus.link, "from.*.*.report", self._receive, active=leadership.leading)

    def bury_dead_servers(self) -> None:
        """A server's worker holds its rig's lock in the shared folder, so a free lock proves it gone."""
        for rig_id, host in list(self._roster.placed.items()):
            if not is_agent(host) and self._roster.is_silent(host) and rig_id not in self._starting:
                with suppress(Timeout):
                    with FileLock(self._context.config.locks_dir / f"{rig_id}.rig").acquire(timeout=0):
                        pass
                    self._hear(host, rig_id, m.Died(cause=f"The {named(host)} stopped unexpectedly."))

    def _serve(self, subject: str, payload: bytes) -> bytes:
        try:
            reply = self._command(m.rig_of(subject), m.COMMAND.validate_json(payload))
        except Problem as problem:
            reply = m.Reply(error=str(problem), status=problem.status)
        return reply.model_dump_json().encode()

    def _command(self, rig_id: str, command: m.Command) -> m.Reply:
        if not self._leadership.leading():
            raise Unavailable("The lab's servers are handing over to each other. Try again in a few seconds.")
        if isinstance(command, m.Start):
            return self._start(rig_id, command)
        ending = isinstance(command, m.Stop | m.EndRecording)
        reply = m.Reply()
        if (host := self._roster.placed.get(rig_id)) is not None:
            try:
                reply = self._order(host, rig_id, command)
            except Unavailable:
                # The host catches up from the rig's epoch, or at the latest as the lease runs out.
                if not (ending or isinstance(command, m.MakeSafe)):
                    raise
                self._supersede(rig_id)
                if isinstance(command, m.Stop):
                    self._hear(host, rig_id, m.Status(state="idle"))
        elif isinstance(command, m.Stop):
            self._local.publish(f"rig.{rig_id}.report", m.Status(state="idle").model_dump_json().encode())
        elif not (ending or isinstance(command, m.MakeSafe)):
            raise Conflict("The rig is not running. Start it first.")
        if ending and reply.error is None:
            self._collector.wait_for_rig(rig_id)
            self._recordings.cut_off(rig_id)
        return reply

    def _start(self, rig_id: str, command: m.Start) -> m.Reply:
        self._starting.add(rig_id)
        try:
            with self._placing:
                self._roster.place(rig_id, host := self._roster.choose(rig_id))
            reply = m.Reply(error="The rig did not start.", status=503)
            try:
                return (reply := self._order(host, rig_id, command))
            finally:
                if reply.error is not None:
                    self._roster.place(rig_id, None)
        finally:
            self._starting.discard(rig_id)

    def _order(self, host: str, rig_id: str, command: m.Command) -> m.Reply:
        """Raises `Unavailable` if the host gives no answer."""
        if (peer := self._roster.ready(host)) is None:
            raise out_of_reach(host)
        if (record := m.record_of(command)) is None:
            return self._ask(host, peer, rig_id, command)
        with self._collector.expecting(record.session):
            with self._context.db.write() as tx:
                tx.execute(update(Session).where(Session.id == record.session).values(host=host))
            try:
                reply = self._ask(host, peer, rig_id, command)
            except Unavailable:
                self._supersede(rig_id)
                raise
            if reply.error is not None:
                with self._context.db.write() as tx:
                    tx.execute(update(Session).where(Session.id == record.session).values(host=None))
        if reply.error is None and is_agent(host):
            self._collector.wait_for_start(rig_id, record.session)
        return reply

    def _ask(self, host: str, peer: Peer, rig_id: str, command: m.Command) -> m.Reply:
        files = m.files_of(command) if is_agent(host) else []
        peer.uploads.update(files)
        order = Order(
            term=self._leadership.term,
            life=peer.beat.life,
            beat=peer.beat.number,
            rig=rig_id,
            grant=self._roster.grants([rig_id])[rig_id],
            command=command,
            files=files,
        )
        timeout_s = 2 * COMMAND_TIMEOUT_S + (START_TIMEOUT_S if isinstance(command, m.Start) else 0)
        try:
            answer = self._bus.request(
                f"to.{host}.command",
                order.model_dump_json().encode(),
                timeout_s=timeout_s + (_COPYING_S if files else 0),
                hopeless=lambda: not peer.alive or self._roster.peers.get(host) is not peer,
            )
        except NoAnswer:
            raise Unavailable(
                f"The {named(host)}, which runs this rig, did not answer. Look at the rig before you try "
                "again: the command may have been carried out."
            ) from None
        outcome = Outcome.model_validate_json(answer)
        self._roster.wait_until_read(host, outcome.letter)
        return outcome.reply

    def _supersede(self, rig_id: str) -> None:
        with self._context.db.write() as tx:
            tx.execute(update(Rig).where(Rig.id == rig_id).values(epoch=Rig.epoch + 1))

    def _receive(self, subject: str, payload: bytes) -> None:
        host = host_of(subject)
        try:
            letter = read_letter(payload)
        except ValueError:
            log.warning("The %s sent a report that cannot be read.", named(host))
            return
        if letter.number <= self._read.get((host, letter.life), 0):
            return
        # The parts that hear a report cannot ask for it again, so it waits here while the database is away.
        self._context.db.check()
        peer = self._roster.peers.get(host)
        peer = peer if peer and peer.beat.life == letter.life else None
        if letter.term is None:
            self._read_reports(host, letter, greeted=peer is not None and peer.greeted)
        elif letter.term == self._leadership.term and peer is not None:
            self._read_greeting(host, letter)
            peer.greeted = True
        self._read[host, letter.life] = letter.number
        if len(self._read) > _LIVES_KEPT:
            self._read.popitem(last=False)
        if peer is not None:
            with self._roster.changed:
                peer.letter = letter.number
                self._roster.changed.notify_all()

    def _read_reports(self, host: str, letter: Letter, *, greeted: bool) -> None:
        for rig_id, reports in letter.reports.items():
            for report in reports:
                # The greeting repeats a wish that still stands, which must be granted only once.
                if greeted or not isinstance(report, m.SessionWanted):
                    self._hear(host, rig_id, report)

    def _read_greeting(self, host: str, letter: Letter) -> None:
        for rig_id, place in list(self._roster.placed.items()):
            if place == host and rig_id not in letter.reports and rig_id not in self._starting:
                self._hear(host, rig_id, m.Died(cause=f"The {named(host)} stopped unexpectedly."))
        self._read_reports(host, letter, greeted=True)

    def _hear(self, host: str, rig_id: str, report: m.Report) -> None:
        if isinstance(report, m.Recorded) and is_agent(host):
            self._collector.hurry(rig_id)  # It ends the session, once all of it is here.
        elif self._roster.placed.get(rig_id) == host:
            over = isinstance(report, m.Died) or (isinstance(report, m.Status) and report.state == "idle")
            if over and rig_id not in self._starting:
                self._roster.place(rig_id, None)
            self._local.publish(f"rig.{rig_id}.report", report.model_dump_json().encode())
