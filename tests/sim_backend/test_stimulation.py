"""What a train passes, what limits it, and what it does to a seizure."""

import numpy as np
import pytest

from implantlab.device import ActionError, DeviceContext
from implantlab.implants.electrodes import Electrode
from implantlab.implants.stimulation import ChargeLimits, Stimulate, dose
from implantlab.settings import merge
from implantlab.timeline import Timeline
from server.drivers import load_driver
from sim_backend.characterization.probe import GROUNDED, Probe
from sim_backend.sources.subject import Subject


def stimulus(probe, **train):
    probe.act("stimulate", **train)
    trace = probe.record(0.01)
    return trace, next(event.data for event in probe.events if event.label == "stimulus")


def test_a_microelectrode_passes_shannons_line_and_far_exceeds_platinums_limit():
    electrode = Electrode(area_um2=2000)
    found = dose(Stimulate(current_ua=100, phase_us=200), electrode)
    assert (found["charge_nc"], found["charge_density_uc_per_cm2"]) == pytest.approx((20, 1000))
    assert found["shannon_k"] == pytest.approx(1.30, abs=0.005)
    assert found["charge_density_uc_per_cm2"] > 10 * electrode.reversible_uc_per_cm2


def test_a_stimulator_at_its_compliance_gives_less_current_and_says_so():
    probe = Probe("winer7", 0, source=GROUNDED, electrodes={"area_um2": 2000, "compliance_v": 10})
    _, data = stimulus(probe, current_ua=500)
    # 30 kΩ of tissue in series with 400 pF, for 100 µs.
    assert (data["current_ua"], data["electrode_v"]) == pytest.approx((10e6 / 280e3, 10), rel=0.01)
    assert [event.data["asked_ua"] for event in probe.events if event.kind == "device"] == [500]


@pytest.mark.parametrize("electrode", [0, 5])
def test_the_artifact_is_largest_at_the_chosen_electrode(electrode):
    trace, _ = stimulus(Probe("winer7", 0, source=GROUNDED), current_ua=10, electrode=electrode)
    assert np.abs(trace.values).max(axis=0).argmax() == electrode


@pytest.mark.parametrize(
    ("limits", "train", "words"),
    [
        ({"max_charge_nc": 50}, {}, "charge_nc is 84, .* stimulator.max_charge_nc"),
        ({"max_charge_density_uc_per_cm2": 10}, {}, "charge_density_uc_per_cm2 is 16.8"),
        ({"max_shannon_k": 0}, {}, "shannon_k is 0.1"),
        ({}, {"electrode": 8}, "electrodes 0 to 7"),
    ],
)
def test_a_twin_refuses_what_its_rig_forbids(limits, train, words):
    driver = load_driver("winer7", {"stimulator": limits})
    device = driver.open(driver.settings_model(), DeviceContext(Timeline(), lambda _: ()))
    with pytest.raises(ActionError, match=words):
        device.act("stimulate", merge(Stimulate(), train))
    device.act("stimulate", Stimulate(current_ua=100))


def share_ended(after_s=1.0, **changes):
    train, ended = Stimulate(**{"current_ua": 500, "pulses": 13} | changes), []
    for seed in range(200):
        subject = Subject(seed, 0)
        subject.induce_seizure(120)
        subject.advance(after_s)
        chance = subject.stimulate(train, (after_s + np.arange(train.pulses) / 130).tolist())
        ended.append(any(event.label == "seizure end" for event in subject.advance(after_s + 1)))
    assert np.mean(ended) == pytest.approx(chance, abs=0.1)
    return np.mean(ended)


def test_the_chance_of_ending_a_seizure_depends_on_dose_timing_and_electrode():
    assert 0.85 < share_ended() < 1
    assert 0.15 < share_ended(pulses=1) < 0.45
    assert share_ended(current_ua=100) < 0.15
    assert 0.2 < share_ended(after_s=90) < 0.5
    assert share_ended(electrode=7) < 0.05


def test_a_train_exactly_at_the_limit_passes_whatever_the_rounding():
    electrode = Electrode(area_um2=5e5)
    for current_ua in range(10, 2000, 10):
        limits = ChargeLimits(max_charge_density_uc_per_cm2=current_ua / 50)
        limits.check_dose(Stimulate(current_ua=current_ua), electrode)
        with pytest.raises(ActionError):
            limits.check_dose(Stimulate(current_ua=current_ua + 0.001), electrode)
