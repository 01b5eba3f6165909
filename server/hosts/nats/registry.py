"""The leader's knowledge of hosts: which are alive, what they offer, and where each rig runs."""

import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from sqlalchemy import select, update

from server.bus import NoAnswer
from server.bus.nats import NatsBus
from server.context import Context
from server.db.models import Rig, Session
from server.drivers import DeclaredRig
from server.errors import Conflict, Unavailable
from server.hosts.nats.leadership import Leadership
from server.hosts.nats.messages import (
    SILENT_S,
    VERSION,
    Heartbeat,
    HeartbeatReply,
    Shown,
    host_of,
    is_agent,
    named,
)
from server.worker import messages as m


@dataclass
class Peer:
    beat: Heartbeat
    heard_at: float
    notices: list[str]
    read: int = 0
    """The number of its last batch of reports that has been read."""
    greeted: bool = False
    """Its greeting has been read, so the leader knows what it is running."""
    strays: list[str] = field(default_factory=list)
    """Recordings on its disk that the lab is not collecting."""
    missing: set[str] = field(default_factory=set)
    """Sessions that it should have, and has said that it does not."""
    uploads: set[str] = field(default_factory=set)
    """Those that it has been told to replay, and so may fetch."""
    told: dict[str, int] = field(default_factory=dict)
    """Of a server: the revision of each rig's state that it was last sent."""

    @property
    def alive(self) -> bool:
        return not self.beat.last and time.monotonic() - self.heard_at < SILENT_S


class Registry:
    """Its owner sets `offer`, which enters a host's rigs and says why any was refused, and `shown`."""

    def __init__(self, context: Context, leadership: Leadership, bus: NatsBus) -> None:
        self._context = context
        self.offer: Callable[[str, Sequence[DeclaredRig]], list[str]] = lambda host, rigs: []
        self.shown: Callable[[Collection[str], dict[str, int]], dict[str, Shown]] = lambda *_: {}
        self._leadership = leadership
        self.peers: dict[str, Peer] = {}
        self.placed: dict[str, str] = {}
        """The host of each rig that runs, as `Rig.host` has it."""
        self.grants: dict[str, tuple[m.Grant, float]] = {}
        """Each rig's latest, and when that was."""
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
            self.grants = {}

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

    def wait_until_read(self, host: str, number: int) -> None:
        if self._leadership.leading() and (peer := self.peers.get(host)) is not None:
            with self.changed:
                self.changed.wait_for(lambda: peer.read >= number, 2 * SILENT_S)

    def place(self, rig_id: str, order: m.Order) -> None:
        """Choose where a rig starts, and store that for the next leader."""
        assert isinstance(order.command, m.Start)
        with self._context.db.write() as tx:
            if (rig := tx.get(Rig, rig_id)) is None:
                raise Conflict(f"The rig {rig_id} has just been deleted.")
            # A session on an agent's disk can go on only there.
            resumed = order.command.record if order.command.outage else None
            its_agent = select(Session.host).where(Session.on_an_agent())
            home = rig.offered_by or (resumed and tx.scalar(its_agent.where(Session.id == resumed.session)))
            rig.host = home or self._least_busy(order.command, servers_only=resumed is not None)
            rig.epoch = order.epoch
            self.placed[rig_id] = rig.host

    def remove(self, rig_id: str) -> None:
        self.placed.pop(rig_id, None)
        self.grants.pop(rig_id, None)
        self._context.db.later(lambda tx: tx.execute(update(Rig).where(Rig.id == rig_id).values(host=None)))

    def watchers_elsewhere(self) -> dict[str, set[str]]:
        """By rig, the viewers of the other servers."""
        watchers: dict[str, set[str]] = {}
        for host, peer in list(self.peers.items()):
            if peer.alive and not is_agent(host) and host != self._leadership.leader:
                for rig_id, names in peer.beat.watchers.items():
                    watchers.setdefault(rig_id, set()).update(names)
        return watchers

    def _least_busy(self, start: m.Start, *, servers_only: bool) -> str:
        """For a simulator: an agent with room, or else a server."""
        assert self._leadership.leader is not None
        load = Counter(list(self.placed.values()))
        free = [
            host
            for host, peer in list(self.peers.items())
            if peer.alive and load[host] < peer.beat.simulators
        ]
        # Agents open only the outlets that their own lab.toml asks for.
        if start.lsl_outlet or servers_only:
            free = [host for host in free if not is_agent(host)]
        return min(
            free, key=lambda host: (not is_agent(host), load[host], host), default=self._leadership.leader
        )

    def _grant(self, rig_id: str) -> m.Grant | None:
        grant, at = self.grants.get(rig_id, (None, 0.0))
        return grant and grant.after(time.monotonic() - at)

    def _answer(self, subject: str, payload: bytes) -> bytes:
        if not self._leadership.leading():
            raise NoAnswer("Another server leads.")
        return (
            self._welcome(host_of(subject), Heartbeat.model_validate_json(payload)).model_dump_json().encode()
        )

    def _welcome(self, host: str, beat: Heartbeat) -> HeartbeatReply:
        term, peer = self._leadership.term, self.peers.get(host)
        if beat.version != VERSION:
            return HeartbeatReply(
                term=term, refusal="This is another version of implantlab. Install the lab's."
            )
        if peer is None or peer.beat.life != beat.life:
            # A server's name is its own for as long as it holds a lock in the data folder.
            if peer is not None and peer.alive and is_agent(host):
                return HeartbeatReply(
                    term=term, refusal=f"The {named(host)} was heard a moment ago. Waiting for it to go."
                )
            peer = Peer(beat, time.monotonic(), self.offer(host, beat.rigs))
        elif not peer.alive:
            peer.notices = self.offer(host, beat.rigs)
        peer.beat, peer.heard_at = beat, time.monotonic()
        self.peers[host] = peer
        grants = {rig_id: self._grant(rig_id) for rig_id, place in list(self.placed.items()) if place == host}
        follower = not is_agent(host) and host != self._leadership.leader
        shown = self.shown(beat.watchers, peer.told) if follower else {}
        return HeartbeatReply(term=term, notices=peer.notices, grants=grants, shown=shown)


def out_of_reach(host: str) -> Unavailable:
    return Unavailable(f"The {named(host)}, which runs this rig, is out of reach. Check it and its network.")
