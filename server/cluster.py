"""A server's part in a cluster, put together. Most of it works only while the server leads."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

from sqlalchemy import select
from sqlalchemy.exc import SQLAlchemyError

from server.bus.nats import NatsBus
from server.db.models import Rig
from server.drivers import MODELS, LabFile
from server.hosts.nats.collector import Collector
from server.hosts.nats.endpoint import Node
from server.hosts.nats.frames import FramesIn
from server.hosts.nats.heartbeat import Pulse
from server.hosts.nats.host import Dispatcher
from server.hosts.nats.leadership import Leadership
from server.hosts.nats.messages import Answer, Shown, host_of
from server.hosts.nats.registry import Roster
from server.worker.messages import rig_of

if TYPE_CHECKING:
    from server.lab import Lab

_SIMULATORS_ON_A_SERVER = 1_000_000


class Member:
    def __init__(
        self, lab: "Lab", lab_file: LabFile, bus: NatsBus, leadership: Leadership, host: str
    ) -> None:
        self.host = host
        self.bus = bus
        self.leadership = leadership
        self._lab = lab
        self._shown: dict[str, Shown] = {}
        self.roster = Roster(lab.context, lab.rigs, lab.control, leadership, bus)
        self._collector = Collector(
            lab.context,
            bus=bus,
            roster=self.roster,
            recordings=lab.recordings,
            storage=lab.storage,
            jobs=lab.jobs,
        )
        self._dispatcher = Dispatcher(
            lab.context,
            local=lab.bus,
            bus=bus,
            leadership=leadership,
            roster=self.roster,
            collector=self._collector,
            recordings=lab.recordings,
        )
        self.chores: list[Callable[[], None]] = [self._dispatcher.bury_dead_servers, self.roster.review]
        self._node = Node(bus, host, lab.config.locks_dir, None)
        self._pulse: Pulse | None = None
        self._offers = [rig for rig in lab_file.rigs if rig.id not in MODELS]

    def start(self) -> None:
        """Once the server can take frames and requests."""
        FramesIn(self.bus, self._lab.bus, self._placed)
        self._lab.bus.subscribe("rig.*.notice", self._pass_on)
        self.bus.subscribe("from.server.*.notice.*", self._take_notice)
        self.leadership.start(able=lambda: self.bus.link.connected, take_charge=self._take_charge)
        self._pulse = Pulse(
            self.bus,
            self.host,
            self._node,
            rigs=self._offers,
            simulators=_SIMULATORS_ON_A_SERVER,
            watchers=self._watchers,
            heard=self._show,
        )
        self._pulse.accepted.wait(2)

    def stop_rigs(self) -> None:
        """Those on this server. Other hosts' go on."""
        self._node.close("Its server was shut down.")
        self.roster.wait_until_read(self.host, self._node.letter)
        if self._pulse is not None:
            self._pulse.close()

    def close(self) -> None:
        self._dispatcher.receiver.close()
        self._collector.close()
        self.leadership.close()
        self.bus.close()

    @property
    def trouble(self) -> str | None:
        return self._dispatcher.receiver.trouble

    def _take_charge(self, fresh: bool) -> None:
        self.roster.take_charge(fresh)
        self._lab.leases.extend_all()
        if fresh:
            self._lab.conductor.take_charge()

    def _placed(self, rig_id: str) -> str | None:
        with suppress(SQLAlchemyError), self._lab.context.db.read() as tx:
            return tx.scalar(select(Rig.host).where(Rig.id == rig_id))
        return None

    def _watchers(self) -> dict[str, list[str]]:
        return {
            rig_id: list(live.watchers) for rig_id, live in self._lab.control.known().items() if live.watchers
        }

    def _pass_on(self, subject: str, payload: bytes) -> None:
        if self.leadership.leading():
            self.bus.publish(f"from.{self.host}.notice.{rig_of(subject)}", payload)

    def _take_notice(self, subject: str, payload: bytes) -> None:
        if host_of(subject) != self.host and not self.leadership.leading():
            self._lab.bus.publish(f"rig.{subject.split('.')[-1]}.notice", payload)

    def _show(self, answer: Answer) -> None:
        """Notices can be lost, so each answer repeats what they said."""
        for rig_id, shown in answer.shown.items():
            if shown != self._shown.get(rig_id):
                state = {"type": "state", "state": shown.state, "problem": shown.problem}
                for notice in (state, {"type": "changed"}):
                    self._lab.bus.publish(f"rig.{rig_id}.notice", json.dumps(notice).encode())
        self._shown = answer.shown
