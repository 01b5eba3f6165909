import threading

import numpy as np
import pytest

from implantlab.recording import RecordingWriter
from server.worker import messages as m
from server.worker import recorder, runner
from tests.server.worker.by_hand import Card
from tests.server.worker.protocol_run import ProtocolRun

LOOPED = """
pace: PACE
rules:
  - {name: alpha, when: {kind: band_level, low_hz: 8, high_hz: 13, above: 15e-6}, action: open_eyes}
steps:
  - wait_s: 0.333
  - repeat:
      times: 2
      steps:
        - record:
            steps:
              - action: close_eyes
              - measure: {duration_s: 1.7}
              - set: {potential: {gain: 2}}
              - wait_s: 0.3
        - rules: []
"""


def test_a_seed_gives_the_same_run_at_any_pace_and_step(tmp_path):
    def played(name, pace, **options):
        return ProtocolRun(tmp_path / name, LOOPED.replace("PACE", pace), **options).play()

    first = played("first", "fast")
    assert first.events("rule")
    assert first.rows == played("again", "fast").rows
    for other in (played("live", "real_time"), played("jerky", "real_time", step_s=0.237)):
        assert other.now_s >= 4.333
        assert other.column("rms") == pytest.approx(first.column("rms"), rel=1e-9)
        for number in (0, 1):
            assert other.recording(number).events() == first.recording(number).events()
            for stream in ("potential", "chemical"):
                assert np.array_equal(other.counts(stream, number), first.counts(stream, number))
    assert first.now_s < 0.5
    assert not np.array_equal(played("other", "fast", seed=2).counts()[:900], first.counts()[:900])


TIMED = """
steps:
  - wait_s: 0.25
  - record:
      steps:
        - repeat: {times: 100, steps: [mark: tick, wait_s: 0.013]}
        - measure: {duration_s: 0.7, values: {span: {kind: peak_to_peak}, lost: {kind: missing}}}
        - mark: end
"""


@pytest.mark.parametrize("real", [False, True])
def test_steps_are_timed_in_samples_and_do_not_drift(tmp_path, real):
    rng = np.random.default_rng(0)
    card = Card(speed=1.01, delay_s=lambda: rng.uniform(0, 0.03))
    protocol = TIMED if real else TIMED.replace("steps:\n", "steps:\n  - set: {potential.rate_hz: 1000}\n", 1)
    run = ProtocolRun(tmp_path, protocol, card if real else "pattern").play()
    assert run.ending == ("complete", None)
    assert np.diff(run.counts()[:, 0]).tolist() == [1] * 1999
    assert [mark.time_s for mark in run.events("marker")] == pytest.approx([*np.arange(100) * 0.013, 1.999])
    (row,) = run.rows
    assert (row["time_s"], row["span"], row["lost"]) == pytest.approx((1.3, 699e-6, 0))


def test_a_real_rigs_outage_is_a_gap_and_the_schedule_holds(tmp_path):
    card = Card()
    run = ProtocolRun(tmp_path, "steps: [measure: {duration_s: 10, values: {lost: {kind: missing}}}]", card)
    run.play(until=lambda: run.now_s > 1)
    card.while_silent = "lose"
    run.play(until=lambda: run.now_s > 4)
    card.while_silent = None
    assert run.play().ending == ("complete", None)
    assert (run.now_s, run.rows[0]["lost"]) == pytest.approx((10, 0.3), abs=0.02)


def test_a_fast_run_waits_for_a_slow_disk_and_loses_nothing(tmp_path, monkeypatch):
    for module in (recorder, runner):
        monkeypatch.setattr(module, "MAX_QUEUED_BYTES", 400_000)
    monkeypatch.setattr(recorder, "SYNC_S", 0.001)
    disk, write = threading.Event(), RecordingWriter.write
    monkeypatch.setattr(RecordingWriter, "write", lambda *args: disk.wait(30) and write(*args))
    steps = "[set: {potential: {channels: 4, rate_hz: 10000}}, record: {duration_s: 20}]"
    run = ProtocolRun(tmp_path, f"{{pace: fast, steps: {steps}}}", "pattern")
    for _ in range(200):
        run.step()
    held_at_s = run.acquisition.time_s
    disk.set()
    assert run.play().ending == ("complete", None)
    assert 1 < held_at_s < 5
    assert np.array_equal(run.counts()[:, 0], np.arange(200_000) % 30_000)


def test_a_refused_action_fails_the_run_at_its_step_and_keeps_what_came_before(tmp_path):
    steps = "\n".join(
        f"        - {step}" for step in ("measure: {duration_s: 1}", "action: resuscitate", "wait_s: 9")
    )
    run = ProtocolRun(tmp_path, f"pace: fast\nsteps:\n  - record:\n      steps:\n{steps}").play()
    assert run.ending == (
        "failed",
        "Step 1.2, line 6: The heart is beating. There is nothing to resuscitate.",
    )
    assert (run.recording().state, round(run.recording().duration_s, 2)) == ("interrupted", 1)
    assert run.rows[0]["rms"] > 0


def test_a_session_that_cannot_be_written_fails_the_run(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(RecordingWriter, "write", full)
    state, reason = (
        ProtocolRun(tmp_path, "{pace: fast, steps: [record: {duration_s: 2}]}", "pattern").play().ending
    )
    assert (state, "No space left" in reason) == ("failed", True)


def test_a_sweeps_sessions_are_named_for_their_values(tmp_path):
    sweep = "{setting: potential.channels, values: [1, 3], steps: [record: {duration_s: 0.1}]}"
    run = ProtocolRun(tmp_path, f"{{name: Width, pace: fast, steps: [sweep: {sweep}]}}", "pattern").play()
    names = [wanted.details["name"] for wanted in run.of_kind(m.SessionWanted)]
    assert names == ["Width (potential.channels = 1)", "Width (potential.channels = 3)"]
    assert [run.counts(number=number).shape[1] for number in (0, 1)] == [1, 3]


def ruled(tmp_path, seconds, rule, model="multimodal", before=""):
    """A rule that sees a crossing ten times a second."""
    steps = f"[set: {{source.kind: sine}}, {before} record: {{duration_s: {seconds}}}]"
    rules = f"[{{name: r, channels: [0], when: {{kind: level, above: 0, smoothing_s: 0.01}}, {rule}}}]"
    return ProtocolRun(tmp_path, f"{{pace: fast, rules: {rules}, steps: {steps}}}", model).play()


def test_a_rule_rests_for_its_refractory_time_and_counts_what_it_held_back(tmp_path):
    run = ruled(tmp_path, 3, "refractory_s: 0.45, action: add_bolus, mark: seen", before="wait_s: 0.25,")
    firings = run.events("rule")
    assert np.diff([firing.time_s for firing in firings]) == pytest.approx([0.5] * 5, abs=0.03)
    assert {firing.data["held_back"] for firing in firings} == {4}
    for firing, marker, action in zip(firings, run.events("marker"), run.events("action"), strict=True):
        assert 0 <= firing.data["latency_s"] < 0.03  # a frame of 16 ms and a tick of 10
        assert firing.time_s - marker.time_s == pytest.approx(firing.data["delay_s"])
        assert action.time_s == pytest.approx(firing.time_s, abs=0.002)


def test_a_rule_fires_no_more_often_than_its_cap_in_any_minute(tmp_path):
    steps = "[set: {potential: {channels: 1, rate_hz: 30000}}, record: {duration_s: 70}]"
    rule = "{name: r, when: {kind: level, above: 0.015}, refractory_s: 0, max_per_minute: 3}"
    run = ProtocolRun(tmp_path, f"{{pace: fast, rules: [{rule}], steps: {steps}}}", "pattern").play()
    assert [int(firing.time_s) for firing in run.events("rule")] == [0, 1, 2, 60, 61, 62]


def test_an_action_that_the_rig_refuses_is_logged_and_the_run_goes_on(tmp_path):
    run = ruled(tmp_path, 0.5, "action: resuscitate")
    (firing,) = run.events("rule")
    assert (firing.data["outcome"], run.ending[0]) == ("refused", "complete")
    assert not run.events("action")


def test_a_rule_follows_its_position_when_the_channels_change(tmp_path):
    run = ruled(tmp_path, 0.5, "refractory_s: 0.2", "array16", "wait_s: 0.1, set: {potential.channels: [5]},")
    assert {firing.data["channel"] for firing in run.events("rule")} == {"ch5"}


def test_a_rule_does_not_act_on_samples_that_were_held_up(tmp_path):
    card, acted = Card(), []
    card.actions, card.act = {"pulse": card.settings_model}, lambda *_: acted.append(card.now_s)
    rule = "{name: r, when: {kind: level, above: 0.001}, action: pulse}"
    run = ProtocolRun(tmp_path, f"{{rules: [{rule}], steps: [record: {{duration_s: 32}}]}}", card)
    run.play(until=lambda: run.now_s > 0.5)
    card.while_silent = "keep"
    run.play(until=lambda: run.now_s > 3)
    card.while_silent = None
    late, prompt = run.play().events("rule")
    assert (late.data["outcome"], prompt.data["outcome"]) == ("late", "done")
    assert late.data["latency_s"] == pytest.approx(2, abs=0.03)
    assert acted == pytest.approx([31], abs=0.02)
