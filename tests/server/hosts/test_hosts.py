"""What a controller relies on, of either host. The workers are real processes."""

import itertools
import queue
import time
from contextlib import ExitStack, closing
from datetime import UTC, datetime

import psutil
import pytest

from implantlab import open_recording
from server.background import Background
from server.bus.local import LocalBus
from server.config import Config
from server.context import Context
from server.db import Database
from server.db.models import Rig
from server.hosts import Reach, Unsafe
from server.hosts.local import LocalHost
from server.hosts.nats.connecting import connect
from server.hosts.nats.endpoint import Endpoint
from server.hosts.nats.frames import FramesIn
from server.hosts.nats.heartbeat import HeartbeatSender
from server.hosts.nats.host import NatsHost
from server.hosts.nats.leadership import Leadership
from server.worker import messages as m
from tests.labs import until
from tests.services import Nats

FOR_LONG = m.Grant(hold_s=1000, keep_s=None)
DRIVE = m.Act(name="drive", parameters={})
RULE = {"name": "r", "when": {"kind": "level", "above": 0}, "action": "drive", "refractory_s": 1000}


def _over_nats(stack, config, frames):
    config = config.model_copy(update={"nats_url": stack.enter_context(Nats(config.data_dir.parent)).url()})
    database = stack.enter_context(closing(Database(config)))
    with database.write() as tx:
        tx.add(
            Rig(id="bench", name="bench", driver="faulty", settings={}, created_at=0, offered_by="server.a")
        )
    bus = stack.enter_context(closing(connect(config, "server.a")))
    bus.link.wait(30)
    leadership = stack.enter_context(closing(Leadership(database, "server.a")))
    context = Context(config, database, time.time, leadership.leading)
    host = stack.enter_context(closing(NatsHost(context, bus, leadership)))
    source = stack.enter_context(closing(FramesIn(bus, frames, lambda rig: host.registry.placed.get(rig))))
    stack.enter_context(source.following("bench", 30))()
    leadership.start(able=lambda: True, take_charge=host.take_charge)
    endpoint = Endpoint(bus, "server.a", config.locks_dir, [], None, most_shared=1)
    heartbeat = stack.enter_context(
        closing(HeartbeatSender(bus, "server.a", endpoint, rigs=[], simulators=9))
    )
    stack.callback(endpoint.close, "The test is over.")
    assert heartbeat.accepted.wait(30)
    stack.enter_context(closing(Background())).every(0.1, host.review)
    return host


class Caller:
    """In place of the controller."""

    def __init__(self, host, frames, switches, folder):
        self.host, self.switches, self.folder = host, switches, folder
        self.reports, self.seen, self.frames = queue.Queue(), [], []
        self._ids = itertools.count(1)
        host.listen(lambda rig, report: isinstance(report, Reach) or self.reports.put(report))
        frames.subscribe("rig.bench.frames", lambda _, payload: self.frames.append(payload))

    def send(self, command, epoch=0, grant=FOR_LONG):
        self.host.send(
            "bench", order := m.Order(id=next(self._ids), epoch=epoch, grant=grant, command=command)
        )
        return order.id

    def next(self, kind, **fields):
        while True:
            self.seen.append(report := self.reports.get(timeout=60))
            if isinstance(report, kind) and all(
                getattr(report, key) == value for key, value in fields.items()
            ):
                return report

    def ask(self, command, **options):
        return self.next(m.Answer, order=self.send(command, **options))

    def start(self, **fields):
        driver = {
            "driver": "tests.server.faulty:FaultyDriver",
            "options": {"folder": str(self.switches.folder)},
        }
        return m.Start(
            rig="bench", **driver, settings={}, seed=0, block_s=0.01, files_dir=self.folder, **fields
        )

    def record(self):
        return m.Record(session="s", folder=self.folder / "s", started_at=datetime.now(UTC))

    @property
    def status(self):
        return [report for report in self.seen if isinstance(report, m.Status)][-1]

    @property
    def worker(self):
        return psutil.Process(self.switches.pid)


@pytest.fixture(params=["local", "nats"])
def caller(request, tmp_path, switches, monkeypatch):
    monkeypatch.setattr("server.hosts.local._SAFE_AGAIN_S", 0.3)
    config, frames = Config(data_dir=tmp_path / "lab"), LocalBus()
    config.locks_dir.mkdir(parents=True)
    with ExitStack() as stack:
        if request.param == "local":
            stack.callback(
                (host := LocalHost(frames, config.locks_dir, most_shared=1)).close, "The test is over."
            )
        else:
            host = _over_nats(stack, config, frames)
        stack.callback(switches.clear, "disk stalled")
        yield Caller(host, frames, switches, tmp_path)


def test_a_workers_life_from_before_its_start_to_its_end(caller, switches):
    assert [caller.ask(command).status for command in (DRIVE, m.MakeSafe(), m.Stop())] == [409, 200, 200]
    switches.set("unplugged")
    assert (caller.ask(caller.start()).error, caller.status.state) == (
        "The cable is out. Plug it in.",
        "idle",
    )
    switches.clear("unplugged")
    assert (caller.ask(caller.start()).error, caller.status.state) == (None, "acquiring")
    assert (caller.ask(caller.record()).error, caller.status.session) == (None, "s")
    assert (caller.ask(DRIVE).error, switches.output) == (None, "live")
    until(lambda: len(caller.frames) > 10)
    assert (caller.ask(m.MakeSafe(), epoch=1).error, switches.output) == (None, "safe")
    assert (caller.status.epoch, caller.status.driven) == (1, False)

    caller.send(m.Stop(reason="Enough."), epoch=1)
    ending = caller.next(m.Recorded)
    caller.next(m.Status, state="idle")
    assert (ending.state, ending.reason, "open" in switches) == ("complete", "Enough.", False)
    assert ending.duration_s == open_recording(caller.folder / "s").duration_s > 0
    answers = [report.order for report in caller.seen if isinstance(report, m.Answer)]
    assert answers == list(range(1, 10))


def test_making_safe_passes_a_session_that_waits_for_its_disk(caller, switches):
    switches.set("slow disk")
    caller.ask(caller.start(record=caller.record()))
    caller.ask(DRIVE)
    switches.set("disk stalled")
    until(lambda: "disk is waited for" in switches)
    caller.ask(m.EndRecording())
    assert (caller.ask(m.MakeSafe(), epoch=1).error, switches.output) == (None, "safe")
    assert not any(isinstance(report, m.Recorded) for report in caller.seen)
    switches.clear("disk stalled")
    assert caller.next(m.Recorded).state == "complete"


def test_a_killed_workers_outputs_are_safe_when_it_is_reported_and_its_rules_keep_their_limits(
    caller, switches
):
    caller.ask(caller.start(rules=[RULE]))
    until(lambda: switches.output == "live")
    caller.worker.kill()
    assert ("ended unexpectedly" in caller.next(m.Died).cause, switches.output) == (True, "safe")

    caller.ask(caller.start(rules=[RULE, RULE | {"name": "new", "action": None}], record=caller.record()))

    def firings():
        return [
            each.label
            for each in open_recording(caller.folder / "s").events().values()
            if each.kind == "rule"
        ]

    assert until(firings) == ["new"]
    assert switches.output == "safe"


def test_a_frozen_worker_is_stalled_and_then_ended_and_its_order_is_answered(caller, switches, monkeypatch):
    monkeypatch.setattr("server.hosts.child.FROZEN_S", 2)
    caller.ask(caller.start())
    caller.ask(DRIVE)
    caller.worker.suspend()
    assert "process does not answer" in caller.next(m.Status, state="stalled").problem
    order = caller.send(DRIVE)
    assert "did not answer for 2 s" in caller.next(m.Died).cause
    assert (caller.next(m.Answer, order=order).error is not None, switches.output) == (True, "safe")


def test_outputs_that_cannot_be_reached_after_a_death_are_said_to_be_unsafe_and_tried_again(caller, switches):
    caller.ask(caller.start())
    caller.ask(DRIVE)
    (worker := caller.worker).suspend()
    switches.set("unplugged")
    worker.kill()
    assert ("The cable is out" in caller.next(Unsafe).problem, switches.output) == (True, "live")
    switches.clear("unplugged")
    assert (caller.next(Unsafe).problem, switches.output) == (None, "safe")


def test_a_worker_whose_lab_falls_silent_goes_safe_as_its_lease_runs_out(caller, switches):
    caller.ask(caller.start(), grant=m.Grant(hold_s=0, keep_s=None))
    caller.ask(DRIVE, grant=m.Grant(hold_s=0, keep_s=None))
    if isinstance(caller.host, NatsHost):
        caller.host.registry.grants.clear()
    caller.next(m.Status, driven=False)
    assert (switches.output, "open" in switches) == ("safe", True)
