"""Sessions and runs that resume, with a real controller and real workers on a clock that the test owns."""

import shutil
from itertools import count
from types import SimpleNamespace

import pytest

from implantlab import open_recording
from implantlab.protocol.models import Rule
from implantlab.recording import compress
from implantlab.recording.resuming import ResumingWriter
from implantlab.signals import Block
from server.rigs.state import Admit, Ask, EndSession, Happened, Holder, Tick
from server.worker import messages as m
from tests.server.rigs.world import RATE_HZ, World, sawtooth

WHEN = {"kind": "level", "above": 0}


class Bench(World):
    def __init__(self, folder):
        self.stimuli, self.happened, self.progress, self.ended = [], [], [], []
        super().__init__(folder, lambda: self.stimuli.append(round(self.now - 1000, 2)))
        self.controllers.subscribe(Happened, lambda _, event: self.happened.append(event.kind))
        self.controllers.subscribe(m.RunProgress, lambda _, news: self.progress.append(news))
        self.controllers.subscribe(m.Recorded, lambda _, ending: self.ended.append(ending))
        self._tickets, self._sessions = count(), count()

    @property
    def state(self):
        return self.controller.state

    def ask(self, command):
        self.controller.tell(Ask(next(self._tickets), self.controller.hold("lease"), command))
        self.deliver_orders()
        self.deliver_reports()

    def record(self, duration_s=None, rules=(), **options):
        self.controller.tell(Admit(Holder("lease", None, 1e9)))
        self.ask(m.SetRules(rules=rules))
        self.ask(self.start_command(record=self.record_command("s", duration_s, resume=True, **options)))

    def run(self, steps, rules=()):
        protocol = {"resume": True, "rules": list(rules), "steps": steps}
        self.controller.tell(Admit(Holder("lease", "run", 1e9)))
        self.ask(self.start_command(run=m.RunOrder(id="run", protocol=protocol, resume=True)))

    def wait(self, seconds):
        for _ in range(round(seconds * 20)):
            self.now += 0.05
            self.controller.tell(Tick(idle_stop_s=60))
            self.deliver_orders()
            self.step()
            self.deliver_reports()
            if (wanted := self.state.observed.session_wanted) and not self.state.wanted.session:
                how = {"resume": True, "moves": wanted.moves}
                self.ask(self.record_command(f"r{next(self._sessions)}", wanted.duration_s, **how))

    def outage(self, seconds):
        self.kill()
        self.unplugged = True
        self.wait(seconds)
        self.unplugged = False

    def until_back(self):
        for _ in range(100):
            if self.state.wanted.outage is None:
                return
            self.wait(0.05)
        raise AssertionError(f"It has not resumed after 5 s: {self.state.shown}")

    def stop(self):
        self.controller.tell(EndSession("s", m.EndRecording()))
        self.wait(0.3)
        return open_recording(self.folder / "s")

    def missed(self):
        return [(each.what, round(each.at_s)) for news in self.progress for each in news.missed]


@pytest.fixture
def bench(tmp_path):
    yield (bench := Bench(tmp_path))
    if bench.worker is not None:
        bench.worker.rig.close()


def gaps(recording):
    found = recording.gaps("potential")
    return [(gap.cause, gap.segment.time_of(gap.start), gap.length / RATE_HZ) for gap in found]


def test_the_gap_has_its_true_length_though_the_device_is_slow_to_open(bench):
    bench.record()
    bench.wait(2)
    bench.outage(30)
    bench.opening_s = 3
    bench.until_back()
    back_s = bench.worker.rig.opened_at - 1000
    bench.wait(1)
    recording = bench.stop()

    assert gaps(recording) == [
        ("rig crashed", pytest.approx(2, abs=0.02), pytest.approx(back_s - 2, abs=0.02))
    ]
    assert back_s > 35
    assert (recording.state, recording.verify()) == ("complete", [])
    items = list(recording.read("potential"))
    assert [item.start for item in items[1:]] == [item.stop for item in items[:-1]]
    assert isinstance(items[-1], Block)
    assert [kind for kind in bench.happened if kind in ("interrupted", "resumed")] == [
        "interrupted",
        "resumed",
    ]


def test_a_set_length_counts_the_gap_and_not_what_came_before_the_trigger(bench):
    bench.controller.tell(Admit(Holder("lease", None, 1e9)))
    bench.ask(bench.start_command(pre_trigger_s=10))
    bench.wait(5)
    bench.record(10, pre_s=3)
    bench.wait(1)
    bench.outage(2)
    bench.wait(9)
    assert [(each.state, each.duration_s) for each in bench.ended] == [("complete", pytest.approx(13))]


def test_a_session_whose_length_runs_out_in_the_outage_ends_as_interrupted(bench):
    bench.record(5)
    bench.wait(1)
    bench.outage(6)
    assert [(each.state, each.reason) for each in bench.ended] == [("interrupted", "It was killed.")]
    assert bench.state.wanted.outage is None


def test_its_owner_can_stop_a_session_that_waits_to_resume(bench):
    bench.record()
    bench.wait(1)
    bench.outage(1)
    bench.unplugged = True
    assert bench.stop().state == "interrupted"
    assert bench.state.wanted.session is None


def test_a_recording_that_is_gone_is_given_up_and_the_rig_comes_back(bench):
    bench.record(rules=(Rule(name="zap", when=WHEN, action="stimulate", resume=True),))
    bench.wait(1)
    bench.kill()
    shutil.rmtree(bench.folder / "s")
    before = len(bench.stimuli)
    bench.wait(5)
    assert [each.state for each in bench.ended] == ["failed"]
    assert (bench.state.shown.state, bench.state.wanted.session) == ("acquiring", None)
    assert len(bench.stimuli) == before, "It stimulated with no session."


def test_a_full_disk_pauses_the_session_with_safe_outputs_until_there_is_room(bench, monkeypatch):
    disk = SimpleNamespace(free=1000)
    monkeypatch.setattr("shutil.disk_usage", lambda _: disk)
    monkeypatch.setattr("server.worker.recorder.SYNC_S", 0.01)
    bench.record(reserve_bytes=100)
    bench.wait(1)
    assert bench.driven
    disk.free = 10
    bench.worker.rig.sessions.recorder.join()
    bench.wait(20)
    assert (bench.driven, bench.ended, bench.state.shown.state) == (False, [], "offline")
    disk.free = 1000
    bench.until_back()
    bench.wait(1)
    assert bench.driven
    assert [cause for cause, _, _ in gaps(bench.stop())] == ["disk full"]


def test_only_rules_that_say_so_act_again_and_their_limits_are_remembered(bench):
    rules = (
        Rule(name="stays off", when=WHEN, action="refused"),
        Rule(name="acts", when=WHEN, action="stimulate", resume=True, refractory_s=0.5, max_per_minute=3),
        Rule(name="marks", when=WHEN, mark="up"),
    )
    bench.record(rules=rules)
    bench.wait(3)
    bench.outage(1)
    bench.wait(20)
    assert [rule.name for rule in bench.state.observed.status.armed] == ["acts", "marks"]
    assert [rule.name for rule in bench.state.disarmed] == ["stays off"]
    assert len(bench.stimuli) == 3
    bench.wait(40)
    assert len(bench.stimuli) == 6
    kept = [event.data["rules"] for event in bench.stop().events().values() if event.kind == "rules"]
    assert [Rule.model_validate(each) for each in kept[0]] == list(rules)
    assert [each["name"] for each in kept[-1]] == ["acts", "marks"]


def test_a_wall_clock_that_was_put_back_is_told_of(bench):
    bench.record()
    bench.wait(2)
    bench.kill()
    bench.now -= 500
    bench.wait(5)
    (resumed,) = (event for event in bench.stop().events().values() if event.label == "resumed")
    assert "clock was put back" in resumed.data["notice"]
    assert resumed.time_s == pytest.approx(2.01, abs=0.02)


def pulses(times):
    return {"repeat": {"times": times, "steps": [{"wait_s": 2}, {"action": "stimulate"}]}}


@pytest.mark.parametrize("recorded", [True, False])
def test_a_run_keeps_its_schedule_and_what_fell_in_the_gap_is_missed_and_never_done(bench, recorded):
    steps = [pulses(3), {"set": {"level": 2}}, pulses(7), {"wait_s": 1}]
    bench.run([{"record": {"steps": steps}}] if recorded else steps)
    bench.wait(5)
    bench.outage(4)
    bench.until_back()
    back_s = bench.now - 1000
    assert bench.state.observed.run_settings == {"level": 2}
    bench.wait(22 - back_s)

    due = range(2, 21, 2)
    assert bench.stimuli == pytest.approx([at for at in due if not 5 < at < back_s], abs=0.25)
    assert bench.missed() == [("stimulate", at) for at in due if 5 < at < back_s]
    assert bench.state.left.run_outcome == ("complete", None)
    if recorded:
        recording = open_recording(bench.folder / "r0")
        missed = [event.time_s for event in recording.events().values() if event.kind == "missed"]
        assert missed == pytest.approx([at for _, at in bench.missed()])
        assert (recording.state, recording.duration_s) == ("complete", pytest.approx(21))


def test_a_run_skips_whole_sessions_and_records_the_rest_of_the_one_under_way(bench):
    session = {"record": {"steps": [{"measure": {"duration_s": 10}}]}}
    bench.run([{"repeat": {"times": 4, "steps": [session]}}])
    bench.wait(3)
    bench.outage(19)
    bench.until_back()
    left_s = 1030 - bench.now
    bench.wait(1)
    bench.outage(0)
    bench.wait(left_s + 11)

    assert [each.state for each in bench.ended] == ["interrupted", "complete", "complete"]
    assert [each.duration_s for each in bench.ended] == pytest.approx([3, left_s, 10], abs=0.3)
    assert bench.missed() == [("session", 10)]
    rows = [row for news in bench.progress for row in news.rows]
    assert [row["rms"] is None for row in rows] == [True, True, True, False]
    assert "outage" in rows[0]["note"]
    assert bench.state.left.run_outcome == ("complete", None)


def test_a_run_whose_rest_falls_in_the_gap_fails_and_lists_what_it_missed(bench):
    bench.run([pulses(2)])
    bench.wait(3)
    bench.outage(5)
    bench.wait(5)
    assert (bench.stimuli, bench.missed()) == (pytest.approx([2], abs=0.1), [("stimulate", 4)])
    assert bench.state.left.run_outcome[0] == "failed"
    assert not bench.driven


def test_a_runs_stimulating_rule_comes_back_only_where_the_protocol_says_so(bench):
    rules = [
        {"name": name, "when": WHEN, "action": "stimulate", "resume": name == "on"} for name in ("on", "off")
    ]
    bench.run([{"wait_s": 60}], rules)
    bench.wait(1)
    bench.outage(0)
    bench.wait(2)
    assert [rule.name for rule in bench.state.observed.status.armed] == ["on"]
    assert [what for what, _ in bench.missed()] == ["rule off"]


@pytest.mark.parametrize("ending", ["runs out", "is stopped", "is gone"])
def test_the_outputs_stay_safe_when_the_session_does_not_come_back(bench, ending):
    bench.record(3 if ending == "runs out" else None)
    bench.wait(1)
    bench.outage(3)
    if ending == "is stopped":
        bench.stop()
    elif ending == "is gone":
        shutil.rmtree(bench.folder / "s")
    bench.wait(10)
    assert (bench.state.shown.state, bench.state.wanted.session, bench.driven) == ("acquiring", None, False)


def test_stopping_a_runs_session_in_an_outage_ends_the_run_as_it_does_otherwise(bench):
    bench.run([{"record": {"steps": [pulses(10)]}}])
    bench.wait(1)
    bench.outage(0.5)
    bench.controller.tell(EndSession("r0", m.EndRecording()))
    bench.wait(6)
    assert (bench.stimuli, bench.state.left and bench.state.left.run_outcome[0]) == ([], "failed")


def test_a_run_whose_stored_place_is_behind_its_session_does_nothing_twice(bench):
    bench.run([{"record": {"steps": [pulses(2), {"wait_s": 1}]}}, {"record": {"duration_s": 20}}])
    bench.wait(1)
    stale = bench.state.observed.progress
    bench.wait(4.6)
    bench.outage(0.1)
    bench.controller.tell(stale)
    bench.wait(21)
    assert bench.stimuli == pytest.approx([2, 4], abs=0.2)
    assert (bench.state.left.run_outcome, bench.missed()) == (("complete", None), [])


def test_a_run_never_goes_on_before_the_place_that_it_had_reached(bench):
    """At a fast pace, or once the clock is put back, the wall clock tells too little of an outage."""
    bench.run([{"record": {"steps": [{"wait_s": 4}, {"set": {"level": 2}}, {"wait_s": 4}]}}])
    bench.wait(1)
    bench.worker.rig.sessions.recorder.write = lambda item: None  # The rest never reaches the disk.
    bench.wait(4)
    bench.kill()
    bench.now -= 4
    bench.wait(10)
    recording = open_recording(bench.folder / "r0")
    (resumed,) = (event for event in recording.events().values() if event.label == "resumed")
    assert (4 < resumed.time_s < 5.1, recording.duration_s) == (True, pytest.approx(8))


def test_an_excerpts_end_is_not_told_of_as_the_end_of_the_session_beside_it(bench):
    lines = []
    bench.controllers.subscribe(Happened, lambda _, event: lines.append(event))
    bench.controller.tell(Admit(Holder("lease", None, 1e9)))
    rule = Rule(name="up", when=WHEN, excerpt={"pre_s": 0, "post_s": 0.2}, refractory_s=60)
    bench.ask(m.SetRules(rules=(rule,)))
    bench.ask(bench.start_command(record=bench.record_command("s", None), recordings_dir=bench.folder))
    bench.wait(0.15)
    (excerpt,) = bench.worker.rig.sessions.excerpts.recorders
    bench.wait(0.5)
    excerpt.join()
    bench.wait(0.1)
    assert (lines[-1].message, lines[-1].session) == ("An excerpt was completed.", excerpt.session)


def test_what_falls_due_while_a_slow_disk_reopens_the_session_is_not_done_late(bench, monkeypatch):
    def slowly(writer, *arguments, reopen=ResumingWriter._open):
        bench.now += 4
        reopen(writer, *arguments)

    monkeypatch.setattr(ResumingWriter, "_open", slowly)
    bench.run([{"record": {"steps": [pulses(5), {"wait_s": 1}]}}])
    bench.wait(2.5)
    bench.outage(0)
    bench.wait(5)
    assert bench.stimuli == pytest.approx([2, 8, 10], abs=0.25)
    assert bench.missed() == [("stimulate", 4), ("stimulate", 6)]


def test_a_session_goes_on_though_what_it_had_was_compressed_meanwhile(bench, monkeypatch):
    monkeypatch.setattr("implantlab.recording.compression._LEAST_BYTES", 1)
    bench.record()
    bench.wait(20)
    bench.outage(1)
    compress(bench.folder / "s")
    assert not (bench.folder / "s" / "0000.samples").exists()
    bench.until_back()
    bench.wait(1)
    first, gap, *_ = (recording := bench.stop()).read("potential")
    assert (first.counts[:, 0] == sawtooth(0, first.stop)).all()
    assert (gap.start, gap.cause, recording.verify()) == (first.stop, "rig crashed", [])
