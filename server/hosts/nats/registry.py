"""The leader's knowledge of hosts: which are alive, what they offer, and where each rig runs."""

import threading
import time
from collections import Counter
from dataclasses import dataclass, field

from sqlalchemy import select, update

from server.bus import NoAnswer
from server.bus.nats import NatsBus
from server.context import Context
from server.db.models import Lease, Rig
from server.errors import Unavailable
from server.hosts.nats.leadership import Leadership
from server.hosts.nats.messages import SILENT_S, VERSION, Answer, Beat, Grant, Shown, host_of, is_agent, named
from server.rigs.catalogue import Rigs
from server.rigs.controller import Control


@dataclass
class Peer:
    beat: Beat
    heard_at: float
    notices: list[str]
    letter: int = 0
    """The number of the last one read."""
    greeted: bool = False
    """Its greeting has been read, so the leader knows what it is running."""
    strays: list[str] = field(default_factory=list)
    """Recordings on its disk that the lab is not collecting."""
    missing: set[str] = field(default_factory=set)
    """Sessions that it should have, and has said that it does not."""
    uploads: set[str] = field(default_factory=set)
    """Those that it has been told to replay, and so may fetch."""

    @property
    def alive(self) -> bool:
        return not self.beat.last and time.monotonic() - self.heard_at < SILENT_S


class Roster:
    def __init__(
        self, context: Context, rigs: Rigs, control: Control, leadership: Leadership, bus: NatsBus
    ) -> None:
        self._context = context
        self._rigs = rigs
        self._control = control
        self._leadership = leadership
        self.peers: dict[str, Peer] = {}
        self.placed: dict[str, str] = {}
        """The host of each rig that runs, as `Rig.host` has it."""
        self.changed = threading.Condition()
        self._since = time.monotonic()
        bus.serve("from.*.*.beat", self._answer)

    def take_charge(self, fresh: bool) -> None:
        """No host is taken for silent over time in which nobody listened."""
        self._since = time.monotonic()
        for peer in self.peers.values():
            peer.heard_at = self._since
        if fresh:
            with self._context.db.read() as tx:
                rows = tx.execute(select(Rig.id, Rig.host).where(Rig.host.is_not(None)))
                self.placed, self.peers = {row.id: str(row.host) for row in rows}, {}
            self._control.reset(running=self.placed)

    def is_silent(self, host: str) -> bool:
        peer = self.peers.get(host)
        return time.monotonic() - self._since > SILENT_S if peer is None else not peer.alive

    def ready(self, host: str) -> Peer | None:
        """The host, unless it is silent. One that has just come is waited for."""
        with self.changed:
            for _ in range(int(SILENT_S * 10)):
                if self.is_silent(host):
                    break
                if (peer := self.peers.get(host)) and peer.greeted:
                    return peer
                self.changed.wait(0.1)
        return None

    def wait_until_read(self, host: str, letter: int) -> None:
        if self._leadership.leading() and (peer := self.peers.get(host)) is not None:
            with self.changed:
                self.changed.wait_for(lambda: peer.letter >= letter, 2 * SILENT_S)

    def choose(self, rig_id: str) -> str:
        """A declared rig's own host. For a simulator, the least busy agent with room, or else server."""
        with self._context.db.read() as tx:
            rig = tx.get_one(Rig, rig_id)
        if rig.offered_by is not None:
            return rig.offered_by
        assert self._leadership.leader is not None
        load = Counter(self.placed.values())
        free = [
            host
            for host, peer in list(self.peers.items())
            if peer.alive and load[host] < peer.beat.simulators
        ]
        if self._rigs.has_outlet(rig):  # Agents open only the outlets that their own lab.toml asks for.
            free = [host for host in free if not is_agent(host)]
        return min(
            free, key=lambda host: (not is_agent(host), load[host], host), default=self._leadership.leader
        )

    def place(self, rig_id: str, host: str | None) -> None:
        with self._context.db.write() as tx:
            tx.execute(update(Rig).where(Rig.id == rig_id).values(host=host))
        if host is None:
            self.placed.pop(rig_id, None)
        else:
            self.placed[rig_id] = host

    def grants(self, rig_ids: list[str]) -> dict[str, Grant]:
        held = (Lease.rig_id == Rig.id) & Lease.granted_at.is_not(None) & Lease.ended_at.is_(None)
        query = select(Rig.id, Rig.epoch, Lease.expires_at).outerjoin(Lease, held).where(Rig.id.in_(rig_ids))
        now, grants = self._context.clock(), {}
        with self._context.db.read() as tx:
            for row in tx.execute(query):
                ends_at = self._control.live(row.id).hold_ends_at
                keep_s = None if ends_at is None else ends_at - now
                grants[row.id] = Grant(epoch=row.epoch, hold_s=(row.expires_at or 0) - now, keep_s=keep_s)
        return grants

    def review(self) -> None:
        """Show the rigs of silent hosts as offline, and count in the viewers of the other servers."""
        with self._context.db.read() as tx:
            homes = {row.id: row.offered_by for row in tx.execute(select(Rig.id, Rig.offered_by))}
        watchers: dict[str, set[str]] = {}
        for host, peer in list(self.peers.items()):
            if peer.alive and not is_agent(host) and host != self._leadership.leader:
                for rig_id, names in peer.beat.watchers.items():
                    watchers.setdefault(rig_id, set()).update(names)
        for rig_id, home in homes.items():
            host = self.placed.get(rig_id, home)
            self._control.set_cut_off(
                rig_id, str(out_of_reach(host)) if host and self.is_silent(host) else None
            )
            self._control.set_watchers_elsewhere(rig_id, watchers.get(rig_id, set()))

    def _answer(self, subject: str, payload: bytes) -> bytes:
        if not self._leadership.leading():
            raise NoAnswer("Another server leads.")
        return self._welcome(host_of(subject), Beat.model_validate_json(payload)).model_dump_json().encode()

    def _welcome(self, host: str, beat: Beat) -> Answer:
        term, peer = self._leadership.term, self.peers.get(host)
        if beat.version != VERSION:
            return Answer(term=term, refusal="This is another version of implantlab. Install the lab's.")
        if peer is None or peer.beat.life != beat.life:
            # A server's name is its own for as long as it holds a lock in the data folder.
            if peer is not None and peer.alive and is_agent(host):
                return Answer(
                    term=term, refusal=f"The {named(host)} was heard a moment ago. Waiting for it to go."
                )
            peer = Peer(beat, time.monotonic(), self._rigs.offer(host, beat.rigs, trusted=not is_agent(host)))
        elif not peer.alive:
            peer.notices = self._rigs.offer(host, beat.rigs, trusted=not is_agent(host))
        peer.beat, peer.heard_at = beat, time.monotonic()
        self.peers[host] = peer
        here = [rig_id for rig_id, place in list(self.placed.items()) if place == host]
        answer = Answer(term=term, notices=peer.notices, grants=self.grants(here) if here else {})
        if not is_agent(host) and host != self._leadership.leader:
            answer.shown = {
                rig_id: Shown(state=live.state, problem=live.problem, revision=live.revision)
                for rig_id, live in self._control.known().items()
            }
        return answer


def out_of_reach(host: str) -> Unavailable:
    return Unavailable(f"The {named(host)}, which runs this rig, is out of reach. Check it and its network.")
