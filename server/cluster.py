"""A server's part in a cluster, put together. Most of it works only while the server leads."""

from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from typing import Protocol

from sqlalchemy import select
from sqlalchemy.exc import SQLAlchemyError

from server.bus.local import LocalBus
from server.bus.nats import NatsBus
from server.context import Context
from server.db.models import Rig
from server.drivers import MODELS, LabFile
from server.hosts.nats.endpoint import Endpoint
from server.hosts.nats.frames import FramesIn
from server.hosts.nats.heartbeat import HeartbeatSender
from server.hosts.nats.host import NatsHost
from server.hosts.nats.leadership import Leadership
from server.hosts.nats.messages import HeartbeatReply, Shown, host_of, is_agent
from server.hosts.nats.totals import TotalsIn
from server.jobs import Jobs
from server.jobs.tasks import verify
from server.rigs.catalogue import Rigs
from server.rigs.controller import Controllers
from server.rigs.state import Changed, StateShown, Watch
from server.scheduling.turns import Turns
from server.sessions.recordings import Recordings
from server.storage import Storage
from server.stream.tally import Totals
from server.worker.messages import rig_of

_SIMULATORS_ON_A_SERVER = 1_000_000
_REVIEW_S = 0.5
_RECOVER_S = 5.0


class _Lab(Protocol):
    """The parts of the lab that its cluster works with."""

    context: Context
    bus: LocalBus
    jobs: Jobs
    storage: Storage
    rigs: Rigs
    controllers: Controllers
    turns: Turns
    recordings: Recordings

    def take_charge(self, *, running: Collection[str]) -> None: ...

    def while_leading(self, period_s: float, check: Callable[[], object]) -> None: ...

    def notify(self, rig_id: str, event: Changed | StateShown) -> None: ...


class Member:
    def __init__(
        self, lab: _Lab, lab_file: LabFile, bus: NatsBus, leadership: Leadership, host: NatsHost
    ) -> None:
        self.name = f"server.{lab.context.config.member}"
        self.bus = bus
        self.leadership = leadership
        self.host = host
        self.database = lab.context.db
        self.frames = FramesIn(bus, lab.bus, self._placed)
        self._totals = TotalsIn(bus)
        self._lab = lab
        self._shown: dict[str, Shown] = {}
        self._offers = [rig for rig in lab_file.rigs if rig.id not in MODELS]
        config = lab.context.config
        self._endpoint = Endpoint(
            bus, self.name, config.locks_dir, self._offers, None, most_shared=config.simulator_processes
        )
        self._heartbeat: HeartbeatSender | None = None
        host.registry.offer = lambda name, rigs: lab.rigs.offer(name, rigs, trusted=not is_agent(name))
        host.registry.shown = self._states
        host.collector.require_space = partial(lab.storage.require_for_recording, what="It")
        host.collector.given_up = lab.recordings.given_up
        host.collector.verify = lambda folder: lab.jobs.run(partial(verify, folder))

    def start(self) -> None:
        """Once the server can take frames and requests."""
        self._lab.bus.subscribe("rig.*.notice", self._pass_on)
        self.bus.subscribe("from.server.*.notice.*", self._take_notice)
        self.leadership.start(able=lambda: self.bus.link.connected, take_charge=self._take_charge)
        self._lab.while_leading(_REVIEW_S, self._review)
        self._lab.while_leading(_RECOVER_S, self._lab.recordings.recover_cut_off)
        self._heartbeat = HeartbeatSender(
            self.bus,
            self.name,
            self._endpoint,
            rigs=self._offers,
            simulators=_SIMULATORS_ON_A_SERVER,
            watchers=self._watchers,
            heard=self._show,
        )
        self._heartbeat.accepted.wait(2)

    def totals(self) -> dict[str, Totals]:
        """By rig, as the hosts have counted them. Only the leader knows the hosts, and so has any."""
        if not self.leadership.leading():
            return {}
        return self._totals.gather(
            [host for host, peer in self.host.registry.peers.copy().items() if peer.alive]
        )

    def stop_rigs(self) -> None:
        """Those on this server. Other hosts' go on."""
        self._endpoint.close("Its server was shut down.")
        self.host.registry.wait_until_read(self.name, self._endpoint.reports.number)
        if self._heartbeat is not None:
            self._heartbeat.close()

    def close(self) -> None:
        self.frames.close()
        self.host.close()
        self.database.catch_up()
        self.leadership.close()
        self.bus.close()

    def _take_charge(self, fresh: bool) -> None:
        self.host.take_charge(fresh)
        if fresh:
            self._lab.take_charge(running=self.host.registry.placed)
        else:
            self._lab.turns.renewals.extend_all(afresh=False)

    def _review(self) -> None:
        self.host.review()
        watchers, controllers = self.host.registry.watchers_elsewhere(), self._lab.controllers
        for controller in {*controllers.all(), *(controllers[rig_id] for rig_id in watchers)}:
            if (names := frozenset(watchers.get(controller.rig, ()))) != controller.state.watchers_elsewhere:
                controller.tell(Watch(names, here=False))

    def _placed(self, rig_id: str) -> str | None:
        with suppress(SQLAlchemyError), self.database.read() as tx:
            return tx.scalar(select(Rig.host).where(Rig.id == rig_id))
        return None

    def _watchers(self) -> dict[str, list[str]]:
        watchers = {each.rig: each.state.watchers_here for each in self._lab.controllers.all()}
        return {rig_id: list(names) for rig_id, names in watchers.items() if names}

    def _states(self, watched: Collection[str], told: dict[str, int]) -> dict[str, Shown]:
        """Of the rigs that a server watches or has old news of. `told` has the revisions that it was sent."""
        shown = {}
        for controller in self._lab.controllers.all():
            rig_id, state = controller.rig, controller.state
            if rig_id in watched or told.get(rig_id) != state.revision:
                shown[rig_id], told[rig_id] = (
                    Shown(**vars(state.shown), revision=state.revision),
                    state.revision,
                )
        return shown

    def _pass_on(self, subject: str, payload: bytes) -> None:
        if self.leadership.leading():
            self.bus.publish(f"from.{self.name}.notice.{rig_of(subject)}", payload)

    def _take_notice(self, subject: str, payload: bytes) -> None:
        if host_of(subject) != self.name and not self.leadership.leading():
            self._lab.bus.publish(f"rig.{subject.split('.')[-1]}.notice", payload)

    def _show(self, reply: HeartbeatReply) -> None:
        """Notices can be lost, so each reply repeats what they said of the rigs that are watched here."""
        for rig_id, shown in reply.shown.items():
            if shown != self._shown.get(rig_id):
                for event in (StateShown(shown.state, shown.problem), Changed()):
                    self._lab.notify(rig_id, event)
        self._shown |= reply.shown
