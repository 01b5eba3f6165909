import math

import numpy as np
import pytest

from implantlab.analysis.bench import tone_amplitude
from implantlab.device import ActionError
from implantlab.implants.winer7 import RATE_HZ, WinerPotential
from implantlab.settings import merge
from sim_backend.characterization.probe import GROUNDED, Probe, sine
from sim_backend.drivers import Winer7Driver
from sim_backend.settings import Winer7Settings
from sim_backend.winer7 import UNSET, Winer7Twin
from tests.sim_backend import mutation
from tests.sim_backend.rigs import gaps, times_of


def test_an_overload_makes_pulses_vanish_and_merge_and_is_read_as_clipping():
    overload = {"source": sine(5000, 50)}
    sent = Winer7Twin(merge(Winer7Settings(), overload)).transmit(0.1)
    assert sum(len(part.telemetry[0]) for part in sent) < 0.6 * 10 * 2148
    trace = Probe("winer7", 0, **overload).record(0.1)
    counts, wave = trace.values / trace.step, np.sin(2 * np.pi * 50 * trace.times_s)
    assert trace.lost == 0
    assert counts[wave > 0.7].min() > 31_500
    assert counts[wave < -0.7].max() < -31_500


def test_a_longer_charging_time_filters_more():
    def amplitude(charge_us):
        potential = {"gm_us": 7.43, "charge_us": charge_us}
        trace = Probe("winer7", 0, source=sine(1000, 10_000), potential=potential).record(0.2)
        return tone_amplitude(trace.first, trace.rate_hz, 10_000)

    assert amplitude(15) / amplitude(2.7) == pytest.approx(np.sinc(0.15) / np.sinc(0.027), abs=0.005)


def test_rejection_needs_charge_balancing_to_avoid_saturation():
    def peak_v(balancing):
        potential = {"highpass_hz": 400, "artifact_rejection": True, "charge_balancing": balancing}
        probe = Probe("winer7", 0, source=GROUNDED, potential=potential)
        probe.act("stimulate")
        return np.abs(probe.record(0.01).values).max()

    assert peak_v(True) < 50e-6
    assert peak_v(False) > 1.7e-3


@pytest.mark.parametrize(("current_ua", "ended_by"), [(840, "stimulation"), (50, "itself")])
def test_a_strong_early_train_ends_a_seizure(current_ua, ended_by):
    probe = Probe("winer7", 0, potential={"artifact_rejection": True})
    probe.act("induce_seizure", duration_s=4)
    during = probe.record(1, settle_s=1).first.std()
    probe.act("stimulate", current_ua=current_ua, pulses=13)
    after = probe.record(1, settle_s=0.5).first.std()
    probe.run(1)
    assert [event.data["ended_by"] for event in probe.events if event.label == "seizure end"] == [ended_by]
    assert (after < 0.6 * during) == (ended_by == "stimulation")


def test_make_safe_stops_a_train_and_the_rig_goes_on_acquiring():
    probe = Probe("winer7", 0, source=GROUNDED, potential={"highpass_hz": 400})
    probe.act("stimulate", pulses=100, frequency_hz=10)
    assert np.abs(probe.record(0.15, settle_s=0.1).first).max() > 1.7e-3
    with pytest.raises(ActionError, match="still running"):
        probe.act("stimulate")
    probe.device.make_safe()
    assert np.abs(probe.record(0.3).first).max() < 50e-6
    assert times_of(probe, "stimulus stopped") == [0.25]


def test_the_published_noise_holds_while_the_rat_moves():
    probe = Probe("winer7", 0, source=GROUNDED, potential={"highpass_hz": 10})
    assert 1e6 * probe.record(2).values.std() == pytest.approx(5.38, rel=0.1)


def test_the_scheduled_corner_is_that_of_a_pole_switched_within_each_frame():
    step_s, points, volts = 1 / RATE_HZ / 240, np.arange(240 * 100), 0j
    for point, value in enumerate(np.exp(2j * np.pi * 8000 * (points + 0.5) * step_s).tolist()):
        volts += (value - volts) * -math.expm1(-2 * math.pi * (3000 if point % 240 < 140 else 8000) * step_s)
    corner_hz = WinerPotential(power_scheduling=True).corner_hz
    assert 1 / math.hypot(1, 8000 / corner_hz) == pytest.approx(abs(volts), rel=1e-3)
    assert WinerPotential(power_scheduling=True, lowpass_hz=3000).corner_hz == pytest.approx(3000)


def test_each_blocks_noise_in_the_signal_chain_adds_up_to_what_is_recorded():
    probe = Probe("winer7", 0, source=GROUNDED, link={"rat_moves": False, "distance_cm": 60})
    blocks = [f.value for f in Winer7Driver().figures(probe.settings) if f.name == "Noise" and f.unit == "V"]
    assert len(blocks) == 3
    assert math.hypot(*blocks) == pytest.approx(probe.record(0.3).values.std(), rel=0.1)


def test_settings_that_miss_the_implant_leave_a_gap_and_never_a_wrong_scale():
    probe = Probe("winer7", 0, source=sine(500, 1000), link={"rat_moves": False, "ask_depth_percent": 1})
    probe.run(0.11)
    assert probe.set(source=sine(400, 1000)).record(0.1).lost == 0  # The register is the same.
    assert {gap.cause for gap in gaps(probe.set(potential={"gm_us": 50}).run(0.1))} == {UNSET}
    trace = probe.set(link={"power": "battery"}).record(0.1, settle_s=0.06)
    assert tone_amplitude(trace.first, trace.rate_hz, 1000) == pytest.approx(400e-6, rel=0.03)
    assert times_of(probe, "settings delayed") == [pytest.approx(0.21)]
    assert times_of(probe, "settings received") == [pytest.approx(0.31, abs=0.05)]


@pytest.mark.parametrize(
    ("factors", "rows"),
    [
        ({"_WINER_SNR_AT_1_M": 9, "_WINER_BEST_CM": 1 / 3}, {"Noise by block": 3}),
        ({"CHANNEL_POWER_W": 3, "_AMPLIFIER_SHARE": 1 / 3, "_AWAKE_SHARE": 1 / 3}, {"Power scheduling": 3}),
        ({"_HYSTERESIS_V": 3}, {"Downlink": 2, "Home cage": 1}),
        ({"_HYSTERESIS_V": 1 / 3}, {"Downlink": 1}),
    ],
)
def test_every_row_on_blocks_scheduling_and_the_downlink_can_miss(factors, rows):
    values = {p: p.times(factors[p.constant]) for p in mutation.parameters() if p.constant in factors}
    with mutation.mutated(values) as find_suite:
        assert {title: len(mutation.missed(find_suite, "winer7", title)[0]) for title in rows} == rows
