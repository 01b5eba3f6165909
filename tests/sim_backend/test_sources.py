"""The sources, as they look through an implant, against the ground truth that they log."""

import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt

from implantlab.analysis.bench import band_noise, tone_amplitude
from sim_backend.characterization.probe import GROUNDED, WIRED, Probe
from tests.sim_backend import realism
from tests.sim_backend.rigs import times_of


def power(trace, low_hz, high_hz, start_s=0.0, stop_s=np.inf):
    span = (trace.times_s >= start_s) & (trace.times_s < stop_s)
    return band_noise(trace.first[span], trace.rate_hz, low_hz, high_hz) ** 2


def current_pa(probe, seconds, settle_s=0.0):
    return 1e12 * probe.record(seconds, "chemical", settle_s=settle_s).first


def test_the_scalps_background_falls_with_frequency():
    trace = Probe("multimodal", 0, link=WIRED).record(60)
    assert 10e-6 < trace.first.std() < 25e-6
    assert power(trace, 2, 4) / 2 > 10 * power(trace, 30, 50) / 20


def test_closed_eyes_stay_closed_through_a_change_of_settings():
    probe = Probe("multimodal", 0)
    opened = power(probe.record(10), 8, 13)
    probe.act("close_eyes")
    assert power(probe.set(potential={"gain": 2}, source={"mains_uv": 1}).record(10), 8, 13) > 8 * opened
    assert [(event.time_s, event.label, event.kind) for event in probe.events] == [
        (10, "eyes closed", "truth")
    ]


def test_theta_and_ripples_are_where_the_truth_says():
    wide = {"channels": [0], "bias_ua": 8, "bits": 9, "full_scale_mv": 4}
    probe = Probe("array16", 1, source={"site": "hippocampus", "log_ripples": True}, potential=wide)
    trace = probe.record(120)
    walk, next_walk = (event for event in probe.events if event.label == "theta")
    stop_s = walk.time_s + walk.duration_s
    assert power(trace, 6, 10, walk.time_s, stop_s) > 10 * power(trace, 6, 10, stop_s, next_walk.time_s)
    fast = np.abs(sosfiltfilt(butter(3, (130, 220), "bandpass", fs=trace.rate_hz, output="sos"), trace.first))
    ripples = [event for event in probe.events if event.label == "ripple"]
    assert len(ripples) > 8
    for ripple in ripples:
        inside = (trace.times_s > ripple.time_s) & (trace.times_s < ripple.time_s + ripple.duration_s)
        assert fast[inside].max() > 8 * np.median(fast)


def test_every_logged_spike_is_a_trough_on_its_channel():
    source = {"units": 8, "log_spikes": True}
    probe = Probe("winer7", 0, source=source, potential={"highpass_hz": 200})
    trace = probe.record(2)
    spikes = [event for event in probe.events if event.label == "spike" and event.time_s < 1.99]
    assert {spike.data["channel"] for spike in spikes} == set(range(8))
    for spike in spikes:
        assert trace.values[round(spike.time_s * trace.rate_hz) + 1, spike.data["channel"]] < -70e-6


def test_ground_truth_is_sparse_unless_asked_for():
    probe = Probe("multimodal", 0, source={"site": "hippocampus", "units": 8})
    probe.run(60)
    assert [event.label for event in probe.events if event.kind == "truth"] == ["theta"]


def test_spontaneous_seizures_are_logged_and_large():
    probe = Probe("multimodal", 0, source={"seizures_per_hour": 60}, link=WIRED)
    trace = probe.record(180)
    spans = list(zip(times_of(probe, "seizure onset"), times_of(probe, "seizure end"), strict=True))
    assert len(spans) == 3
    for onset_s, end_s in spans:
        assert power(trace, 2, 30, onset_s, end_s) > 20 * power(trace, 2, 30, onset_s - 4, onset_s)


@pytest.mark.parametrize(
    ("hum", "peak_v"), [({"mains_uv": 100}, 100e-6), ({"mains_common_mode_mv": 1000}, 133e-6)]
)
def test_mains_hum_comes_in_directly_or_through_the_common_mode(hum, peak_v):
    trace = Probe("multimodal", 0, source={"mains_hz": 50, **hum}, potential={"bias_ua": 8}).record(5)
    assert tone_amplitude(trace.first, trace.rate_hz, 50) == pytest.approx(peak_v, rel=0.03)


def test_boluses_mix_in_add_up_and_outlast_a_change_of_gain():
    probe = Probe("multimodal", 0, source=GROUNDED)
    baseline = current_pa(probe, 3).mean()
    probe.act("add_bolus")
    rising = current_pa(probe, 8) - baseline
    assert rising[15] == pytest.approx(63, abs=8)
    probe.act("add_bolus", concentration_um=2)
    probe.set(chemical={"gain": 8})
    assert current_pa(probe, 2, 8).mean() - baseline == pytest.approx(300, rel=0.02)
    probe.act("flush_beaker")
    assert current_pa(probe, 2, 8).mean() == pytest.approx(baseline, abs=2)
    assert [event.data["total_um"] for event in probe.events if event.label == "bolus"] == [1, 3]


@pytest.mark.parametrize(
    ("analyte", "holding_mv", "step_pa"),
    [
        ("dopamine", 0, 0.7),
        ("dopamine", 200, 50),
        ("glutamate", 700, 9.8),
        ("nitric_oxide", 400, 0),
        ("nitric_oxide", 900, 476),
    ],
)
def test_the_holding_potential_decides_what_is_oxidised(analyte, holding_mv, step_pa):
    probe = Probe("multimodal", 0, chemistry={"analyte": analyte}, chemical={"holding_mv": holding_mv})
    baseline = current_pa(probe, 4).mean()
    probe.act("add_bolus")
    assert current_pa(probe, 4, 7).mean() - baseline == pytest.approx(step_pa, rel=0.02, abs=1)


def test_the_background_current_drifts_as_set():
    def wander_pa(drift):
        probe = Probe("multimodal", 0, source=GROUNDED, chemistry={"drift_pa_per_min": drift})
        return np.diff(current_pa(probe, 40)[::15]).std()

    assert wander_pa(0) < 5
    assert wander_pa(600) == pytest.approx(600 / 60**0.5, rel=0.3)


def test_evoked_release_shows_in_both_signals_and_an_uptake_blocker_prolongs_it():
    left_pa = {}
    for uptake in (100, 20):
        probe = Probe("multimodal", 0, chemistry={"kind": "tissue", "uptake_percent": uptake})
        baseline = current_pa(probe, 2, 2).mean()
        probe.act("evoke_release")
        response = current_pa(probe, 2) - baseline
        assert response.max() > 60
        left_pa[uptake] = response[20:].mean()
    assert left_pa[100] < 5 < 80 < left_pa[20]
    probe.act("evoke_release", pulses=40, frequency_hz=20)
    trace = probe.record(2)
    assert tone_amplitude(trace.first, trace.rate_hz, 20) > 12e-6


def test_in_cardiac_arrest_the_eeg_falls_silent_and_glutamate_rises_until_resuscitation():
    probe = Probe("multimodal", 0, chemistry={"kind": "tissue", "analyte": "glutamate"}, link=WIRED)
    alive, baseline = probe.record(5).first.std(), current_pa(probe, 5).mean()
    probe.act("cardiac_arrest")
    assert probe.record(5, settle_s=15).first.std() < 0.25 * alive
    assert current_pa(probe, 5, 30).mean() == pytest.approx(baseline, abs=5)
    assert current_pa(probe, 5, 60).mean() > baseline + 500
    assert (times_of(probe, "EEG silent"), times_of(probe, "anoxic depolarisation")) == ([22], [70])
    probe.act("resuscitate")
    assert current_pa(probe, 5, 120).mean() == pytest.approx(baseline, abs=10)
    assert probe.record(10).first.std() > 0.6 * alive


def test_the_signals_lie_near_real_ones_and_the_docs_show_how_near(test_data):
    rows = realism.compare(test_data)
    far = [row.name for row in rows if not 0.85 * min(row.real) < np.mean(row.ours) < 1.15 * max(row.real)]
    assert far == ["Alpha with the eyes open, µV rms", "Hippocampus from 30 to 100 Hz, µV rms"]
    assert realism.table(rows) in realism.PAGE.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("setting", "labels"),
    [
        ({"blinks_per_min": 12}, {"blink"}),
        ({"chewing_per_min": 3}, {"chewing"}),
        ({"movements_per_min": 6}, {"movement"}),
        ({"interictal_spikes_per_min": 20}, {"interictal spike"}),
        ({"asleep": True}, {"spindle", "slow wave"}),
    ],
)
def test_a_setting_adds_its_events_where_the_truth_says_and_nowhere_else(setting, labels):
    (plain, rate_hz), _ = realism.at_the_electrode(3, 300, 256)
    (changed, _), events = realism.at_the_electrode(3, 300, 256, **setting)
    added, logged = np.abs(changed - plain), np.zeros(len(plain), dtype=bool)
    assert {event.label for event in events} == labels
    for event in events:
        span = slice(int(event.time_s * rate_hz) - 1, int((event.time_s + event.duration_s) * rate_hz) + 2)
        logged[span] = True
        assert added[span].max() > 20 or span.stop > len(plain)
    assert added[~logged].max() < 1e-6
    if "asleep" not in setting:
        assert len(events) / 5 == pytest.approx(*setting.values(), rel=0.5)


def test_a_sleeping_rat_lies_still_and_has_no_theta():
    probe = Probe("winer7", 0, source={"asleep": True})
    probe.run(15)
    assert not probe.record(1, "link").channel("x").any()
    assert "theta" not in {event.label for event in probe.events}
    (values, rate_hz), _ = realism.at_the_electrode(0, 59, 256, site="hippocampus", asleep=True)
    assert band_noise(values, rate_hz, 6, 10) < 100


def test_seizures_differ_slow_down_and_leave_a_depression():
    early_hz = []
    for seed in range(6):
        (values, rate_hz), _ = realism.at_the_electrode(seed, 50, 512, lambda s: s.induce_seizure(20))
        troughs_s = realism.troughs_s((values[: 20 * 512], rate_hz))
        early_hz.append(np.sum(troughs_s < 5) / 5)
        assert np.sum(troughs_s > 15) / 5 < 0.8 * early_hz[-1]
        after, later = (band_noise(values[at * 512 : (at + 4) * 512], rate_hz, 4, 100) for at in (21, 45))
        assert after < 0.6 * later
    assert np.ptp(early_hz) > 1


def test_spontaneous_release_is_where_the_truth_says():
    chemistry = {"kind": "tissue", "transients_per_min": 6, "drift_pa_per_min": 0}
    probe = Probe("multimodal", 0, source=GROUNDED, chemistry=chemistry, link=WIRED)
    trace = probe.record(90, "chemical")
    rise_pa, quiet = 1e12 * (trace.first - np.median(trace.first)), np.ones(len(trace.first), dtype=bool)
    starts_s = times_of(probe, "transient")
    assert len(starts_s) > 4
    for start_s in starts_s:
        quiet &= ~(span := (trace.times_s > start_s) & (trace.times_s < start_s + 1.5))
        assert rise_pa[span].max() > 8
    assert rise_pa[quiet].max() < 8


def test_the_fibres_sensitivity_is_a_setting():
    probe = Probe("multimodal", 0, source=GROUNDED, chemistry={"sensitivity_pa_per_um": 25})
    baseline = current_pa(probe, 4).mean()
    probe.act("add_bolus")
    assert current_pa(probe, 4, 7).mean() - baseline == pytest.approx(25, abs=1.5)
