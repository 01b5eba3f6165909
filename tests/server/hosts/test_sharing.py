"""Simulated rigs that share worker processes."""

import itertools
import multiprocessing
from collections import defaultdict
from datetime import UTC, datetime

import numpy as np
import pytest

from implantlab import open_recording
from server.bus.local import LocalBus
from server.hosts.local import LocalHost
from server.worker import messages as m
from tests.labs import until
from tests.server.faulty import Switches

FOR_LONG = m.Grant(hold_s=1000, keep_s=None)
FAULTY = "tests.server.faulty:FaultyDriver"


class Rigs:
    def __init__(self, folder, most_shared):
        self.folder, self.reports, self._ids = folder, defaultdict(list), itertools.count(1)
        self._others = set(multiprocessing.active_children())
        self.host = LocalHost(LocalBus(), folder, most_shared=most_shared)
        self.host.listen(lambda rig, report: self.reports[rig].append(report))

    @property
    def processes(self):
        return set(multiprocessing.active_children()) - self._others

    def send(self, rig, command):
        self.host.send(rig, order := m.Order(id=next(self._ids), epoch=0, grant=FOR_LONG, command=command))
        return order.id

    def heard(self, rig, kind, **fields):
        def found():
            of_kind = (each for each in self.reports[rig] if isinstance(each, kind))
            return [each for each in of_kind if all(getattr(each, k) == v for k, v in fields.items())]

        return until(found)[-1]

    def ask(self, rig, command):
        return self.heard(rig, m.Answer, order=self.send(rig, command)).error

    def start(self, rig, driver="pattern", *, session=None, duration_s=None, **fields):
        record = session and m.Record(
            session=session, folder=self.folder / session, started_at=datetime.now(UTC), duration_s=duration_s
        )
        fields = {"options": {}, "settings": {}, "seed": 7, "simulated": True} | fields
        start = m.Start(rig=rig, driver=driver, block_s=0.01, files_dir=self.folder, record=record, **fields)
        return self.ask(rig, start)

    def samples(self, session):
        recording = open_recording(self.folder / session)
        return np.concatenate([each.read(0, each.n_samples) for each in recording.signals()])


@pytest.fixture
def make_rigs(tmp_path):
    made = []
    yield lambda most_shared: made.append(Rigs(tmp_path, most_shared)) or made[-1]
    for rigs in made:
        rigs.host.close("The test is over.")
        assert not rigs.processes


def test_twins_spread_over_the_shared_processes_and_all_else_has_its_own(make_rigs, switches, monkeypatch):
    monkeypatch.setattr("server.hosts.processes.STALL_S", 1000)  # or a late heartbeat sends a twin elsewhere
    rigs = make_rigs(2)
    counts = []
    for number in range(4):
        assert rigs.start(f"twin{number}") is None
        counts.append(len(rigs.processes))
    rigs.start("foreign", FAULTY, options={"folder": str(switches.folder)})
    protocol = {"rig": "pattern", "pace": "fast", "steps": [{"wait_s": 80_000}]}
    assert rigs.start("fast", run=m.RunOrder(id="r", protocol=protocol)) is None
    assert [*counts, len(rigs.processes)] == [1, 2, 2, 2, 4]

    for rig, left in (("fast", 3), ("twin0", 3), ("twin2", 2)):
        rigs.send(rig, m.Stop())
        rigs.heard(rig, m.Status, state="idle")
        assert len(rigs.processes) == left


def test_a_seed_gives_the_same_samples_in_a_crowd_as_alone(make_rigs):
    rigs = make_rigs(1)
    rigs.start("alone", "multimodal", session="alone", duration_s=0.5)
    rigs.heard("alone", m.Recorded, state="complete")
    for number in range(6):
        rigs.start(f"twin{number}", "multimodal", session=f"s{number}", duration_s=0.5, seed=7 + number % 2)
    for number in range(6):
        rigs.heard(f"twin{number}", m.Recorded, state="complete")
        assert np.array_equal(rigs.samples(f"s{number}"), rigs.samples("alone")) == (number % 2 == 0)
    assert len(rigs.processes) == 1


def test_a_rig_that_fails_or_hangs_spares_those_in_its_process(make_rigs, tmp_path, monkeypatch):
    monkeypatch.setattr("server.hosts.processes._may_share", lambda _: True)
    monkeypatch.setattr("server.hosts.child._GIVING_UP_S", 1000)
    rigs, switches = make_rigs(1), Switches(tmp_path / "switches")
    faulty = {"driver": FAULTY, "options": {"folder": str(switches.folder)}}
    rigs.start("good", session="good")
    assert "rate_hz" in rigs.start("refused", settings={"potential": {"rate_hz": -1}})
    rigs.start("bad", session="bad", **faulty)
    (shared,) = rigs.processes

    switches.set("unplugged")
    rigs.heard("bad", m.Status, state="offline")
    rigs.reports["bad"].clear()
    switches.set("hung")
    switches.clear("unplugged")
    rigs.heard("bad", m.Status, state="acquiring")
    with monkeypatch.context() as patch:
        patch.setattr("server.hosts.child.COMMAND_TIMEOUT_S", 2)
        assert "simulator did not answer for 2 s" in rigs.ask("bad", m.Act(name="drive", parameters={}))
    assert "does not answer" in rigs.heard("bad", m.Status, state="stalled").problem
    assert open_recording(tmp_path / "bad").state == "interrupted"

    # Its lock is free while its thread is still stuck, and that thread does nothing more once it wakes.
    assert rigs.start("bad", session="again") is None
    assert len(rigs.processes - {shared}) == 1
    switches.clear("hung")
    rigs.send("good", m.Stop())
    assert rigs.heard("good", m.Recorded).state == "complete"
    assert not any(isinstance(each, m.Died) for each in rigs.reports["good"])
    np.testing.assert_array_equal(np.isnan(rigs.samples("good")), False)
    until(lambda: shared not in rigs.processes)
    assert switches.output == "safe"


def test_each_rig_of_a_killed_process_is_reported_and_gets_its_own_after_the_second_time(make_rigs):
    rigs = make_rigs(1)
    for _ in range(2):
        rigs.reports.clear()
        assert [rigs.start(rig) for rig in "ab"] == [None, None]
        (shared,) = rigs.processes
        shared.kill()
        assert all("ended unexpectedly" in rigs.heard(rig, m.Died).cause for rig in "ab")
    assert [rigs.start(rig) for rig in "ab"] == [None, None]
    assert len(rigs.processes) == 2


def test_a_process_that_fails_to_start_in_any_way_is_reported(make_rigs, monkeypatch):
    def fail(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr("multiprocessing.process.BaseProcess.start", fail)
    assert "could not be started (can't start new thread)" in make_rigs(1).start("twin")
