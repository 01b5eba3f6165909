import numpy as np

from tests.server.worker.protocol_run import ProtocolRun


def run(folder, rig, action, **when):
    rule = {"name": "trough", "action": action, "mark": "aim", "refractory_s": 0, "max_per_minute": 600}
    rule["when"] = {"kind": "phase", "low_hz": 6, "high_hz": 10, "phase_deg": 180} | when
    source = {"kind": "sine", "frequency_hz": 7.3, "amplitude_uv": 200}
    protocol = {"rules": [rule], "steps": [{"set": {"source": source}}, {"record": {"duration_s": 2}}]}
    return ProtocolRun(folder, protocol, rig).play()


def test_the_mark_is_on_the_phase_and_the_action_at_the_step_nearest_to_it(tmp_path):
    done = run(tmp_path, "winer7", {"name": "stimulate", "current_ua": 1})
    firings, marks = done.events("rule"), done.events("marker")
    assert {firing.data["outcome"] for firing in firings} == {"done"}
    assert len(marks) == len(firings) > 6
    assert max(abs(firing.time_s - mark.time_s) for firing, mark in zip(firings, marks, strict=True)) < 0.0051
    counts = done.counts()[:, 0].astype(float)
    rows = np.array([mark.time_s for mark in marks]) * len(counts) / 2
    level = (counts - counts.mean()) / (np.sqrt(2) * counts.std())
    assert max(np.median(level[row - 100 : row + 100]) for row in rows.astype(int)[:-1]) < -0.85


def test_an_action_that_would_miss_the_phase_is_left_out(tmp_path):
    rig = "multimodal"  # Its samples come in frames.
    outcomes = {event.data["outcome"] for event in run(tmp_path, rig, "add_bolus", lead_ms=0).events("rule")}
    assert "late" in outcomes
