"""Each shipped protocol, with the result that its description promises."""

import numpy as np
import pytest

from implantlab.protocol import examples, parse
from tests.server.worker.protocol_run import ProtocolRun


@pytest.fixture
def experiment(request, tmp_path):
    """The finished run of the example that the test is named after."""
    source = examples()[request.node.name.removeprefix("test_").replace("_", "-")]
    protocol = parse(source).protocol
    run = ProtocolRun(tmp_path, source, protocol.rig, seed=protocol.seed).play()
    assert run.ending == ("complete", None)
    assert run.recording().state == "complete"
    return run


def test_every_example_has_its_test():
    assert len(examples()) == 9
    assert {f"test_{name.replace('-', '_')}" for name in examples()} <= set(globals())


def test_eyes_open_and_closed(experiment):
    closed, opened = (experiment.column("alpha", name=f"eyes {eyes}") for eyes in ("closed", "open"))
    assert len(closed) == len(opened) == 5
    assert closed.min() > 5 * opened.max()
    assert experiment.column("peak", name="eyes closed") == pytest.approx(11, abs=0.5)


def test_dopamine_calibration(experiment):
    row, boluses = experiment.rows[-1], experiment.events("truth")
    assert [bolus.time_s for bolus in boluses] == pytest.approx([15, 30, 45, 60, 75])
    assert row["electrode.slope"] == pytest.approx(boluses[0].data["sensitivity_a_per_um"], rel=0.05)
    assert row["electrode.r_squared"] > 0.999
    assert 0 < row["electrode.detection_limit_um"] < 0.2
    assert abs(row["interference.r"]) < 0.3
    assert experiment.column("eeg", name="plateau") == pytest.approx(experiment.rows[0]["eeg"], rel=0.2)


def test_coil_separation(experiment):
    assert experiment.column("link.separation_mm").tolist() == list(range(10, 50, 5))
    assert experiment.column("missing").tolist() == [0] * 6 + [1] * 2
    assert experiment.column("supply")[:6] == pytest.approx(3.27, rel=0.01)
    assert experiment.column("bit_error_rate")[:6].max() < 1e-5
    assert experiment.column("noise")[0] > experiment.column("noise")[5]
    assert (experiment.rows[-1]["noise"], experiment.rows[-1]["note"]) == (None, "noise: No sample arrived.")


def test_crosstalk(experiment):
    (row,) = experiment.rows
    assert (row["tone_on_7"], row["tone_on_8"]) == pytest.approx((1e-3, 1e-3), rel=0.15)
    assert row["from_7_to_0"] < -65 < row["from_7_to_8"] < -55
    assert row["from_8_to_7"] < -55


def test_stimulus_artifact(experiment):
    without, with_rejection = (
        experiment.column("recovery", **{"potential.artifact_rejection": on}) for on in ("false", "true")
    )
    assert without.tolist() == pytest.approx([2.2e-3] * 3, rel=0.1)
    assert with_rejection.max() < 0.6e-3


def test_home_cage_lfp(experiment):
    walking = experiment.column("moved") > 0
    assert 0 < walking.sum() < 12
    for site in ("ca1", "ca3"):
        theta = experiment.column(f"{site}_theta")
        assert np.median(theta[walking]) > 10 * np.median(theta[~walking])
    assert experiment.column("supply") == pytest.approx(4.5, rel=0.03)
    assert experiment.counts().shape == (60 * 21_480, 8)


def test_fm_hippocampal_eeg(experiment):
    baseline, seizure = experiment.rows
    assert 7 <= baseline["peak"] <= 9
    assert (baseline["seizures.count"], seizure["seizures.count"]) == (0, 1)
    assert seizure["seizures.duration_s"] == pytest.approx(10, abs=1)


def test_closed_loop_seizure_control(experiment):
    ends = [event.data for event in experiment.events("truth") if event.label == "seizure end"]
    assert [end["ended_by"] for end in ends] == ["itself", "stimulation"]
    assert ends[1]["lasted_s"] < 2
    assert experiment.column("seizures.duration_s") == pytest.approx([10, 1.5], abs=0.6)
    assert experiment.column("stimuli.count").tolist() == [0, 1]
    (firing,) = experiment.events("rule")
    assert firing.data["latency_s"] == experiment.rows[1]["stimuli.latency_s"] < 0.011


def test_cardiac_arrest_glutamate(experiment):
    baseline, silent, depolarised, recovered, whole = experiment.rows
    assert silent["eeg"] < baseline["eeg"] / 5
    assert silent["glutamate"] == pytest.approx(baseline["glutamate"], rel=0.1)
    assert depolarised["glutamate"] > 10 * baseline["glutamate"]
    assert recovered["eeg"] > 0.7 * baseline["eeg"]
    assert recovered["glutamate"] < 1.2 * baseline["glutamate"]
    assert whole["eeg_and_glutamate.r"] < -0.4
    assert abs(whole["eeg_and_glutamate.lag_s"]) < 30
