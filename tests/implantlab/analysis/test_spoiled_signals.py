"""Units, storage types, stimuli, clipping and dead inputs, none of which may change an answer in silence."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from implantlab.analysis import (
    Addition,
    AnalysisError,
    BandLevel,
    Conditioning,
    Level,
    Spikes,
    Transients,
    additions,
    calibrate,
    condition,
    detect,
    detector,
    from_array,
    series,
)
from implantlab.signals import Block, Channel, Event, Segment, Stream
from tests.implantlab.analysis.signals import f1, noise, recut, simulate


def block(counts, rate_hz, *, dtype="int16", unit="V", scale=1e-6, limits=None):
    counts = np.asarray(counts).reshape(len(counts), -1).astype(dtype)
    channels = tuple(Channel(f"ch{n}", unit, scale) for n in range(counts.shape[1]))
    return [Block(Segment(0, Stream("signal", rate_hz, channels, dtype, limits)), 0, counts)]


def bumps(samples, at, width, height=40.0):
    return sum(height * np.exp(-0.5 * ((np.arange(samples) - each) / width) ** 2) for each in at)


def found(events):
    return [(event.label, round(event.time_s, 6)) for event in events]


@settings(max_examples=20, derandomize=True, deadline=None)
@given(
    seed=st.integers(0, 99),
    sigma=st.sampled_from([0.25, 1, 4]),
    step=st.sampled_from([1e-13, 3e-7, 1e-3, 1.0, 64.0]),
    unit=st.sampled_from([("V", 1.0), ("V", 1e-3), ("A", 1.0), ("A", 1e-12), ("counts", 1.0)]),
    case=st.sampled_from([(Spikes(), 20_000, 3), (Transients(), 20, 8), (Transients(), 1000, 4)]),
)
def test_the_same_events_are_found_in_any_unit_and_storage_type(seed, sigma, step, unit, case):
    options, rate_hz, width = case
    counts = np.rint(sigma * noise(8000, seed=seed)[:, 0] + bumps(8000, (3000, 5000, 7000), width, 60))
    whole = found(detect(block(counts, rate_hz), options))
    assert len(whole) == 3
    floats = block(counts * step, rate_hz, dtype="float32", unit=unit[0], scale=unit[1])
    assert [label for label, _ in found(detect(floats, options))] == [label for label, _ in whole]
    assert [e.time_s for e in detect(floats, options)] == pytest.approx(
        [t for _, t in whole], abs=2 / rate_hz
    )


def test_stimuli_are_no_spikes_or_crossings_and_the_units_between_them_are_found():
    steps = [(0.15 + 0.05 * n, "stimulate", {"pulses": 1 + n % 2, "frequency_hz": 50}) for n in range(20)]
    run = simulate("winer7", {"source": {"units": 1, "log_spikes": True, "unit_uv": 300}}, 1.3, steps)
    blocks, events = run["potential"], run["events"]
    one = list(condition(blocks, Conditioning(channels=(0,))))
    pulses_s = np.array(
        [time_s + later_s for time_s, _, train in steps for later_s in (0, 0.02)[: train["pulses"]]]
    )
    true_s = [e.time_s for e in events if e.label == "spike" and np.abs(pulses_s - e.time_s).min() > 5e-3]
    assert len(detect(one, Spikes(blank_ms=0), events=events)) >= len(true_s) + 30
    assert f1([e.time_s for e in detect(one, Spikes(), events=events)], true_s, 3e-4) > 0.9
    quiet = list(condition(blocks, Conditioning(channels=(3,))))
    for options in (
        Spikes(),
        Level(below=-7e-4),
        BandLevel(low_hz=1e3, high_hz=5e3, above=5e-5, window_s=0.02),
    ):
        assert detect(quiet, options)
        assert not detect(quiet, options, events=events)
        assert not detect([*recut(quiet, 3000), *events], options)


def test_a_marker_is_blanked_only_by_its_label_and_a_stopped_train_only_while_it_ran():
    traces = from_array(noise(20_000)[:, 0] + bumps(20_000, (6000, 10_000, 14_000), 3), 20_000)
    marker = Event(0.3, "stimulus")
    assert len(detect(traces, Spikes(), events=[marker])) == 3
    assert len(detect(traces, Spikes(blank_label="stimulus"), events=[marker])) == 2
    train = Event(0.3, "stimulus", "device", 1, {"pulses": 6, "frequency_hz": 5, "phase_us": 100})
    left = detect(traces, Spikes(), events=[train, Event(0.6, "stimulus stopped", "device")])
    assert found(left) == [("spike", 0.7)]


@pytest.mark.parametrize("level", [0, 900, -1000])
def test_spikes_and_transients_recover_from_a_flat_or_clipped_input(level):
    for options, rate_hz, width, dead in ((Spikes(), 20_000, 3, 70_000), (Transients(), 10, 3, 300)):
        live = 5 * noise(dead // 2)[:, 0] + 900
        counts = np.r_[live, np.full(dead, level), live + bumps(len(live), [len(live) // 2], width, 90)]
        events = detect(block(counts, rate_hz, limits=(-1000, 1000)), options)
        back_s, peak_s = (len(live) + dead + 2 * width) / rate_hz, (len(counts) - len(live) / 2) / rate_hz
        assert [e.time_s for e in events if e.time_s > back_s] == pytest.approx([peak_s], abs=2 / rate_hz)


@pytest.mark.parametrize(("options", "rate_hz"), [(Spikes(), 20_000), (Transients(), 10)])
def test_an_event_that_clips_says_so(options, rate_hz):
    counts = noise(8000)[:, 0] + bumps(8000, [4000], 3, 50) + bumps(8000, [6000], 3, 130)
    events = detect(block(counts.clip(max=100), rate_hz, limits=(-100, 100)), options)
    assert [event.data["clipped"] for event in events] == [False, True]


def test_a_clipped_reference_spoils_every_channel():
    counts = np.array([[0, 0, 0], [0, 9, 0], [9, 0, 0]])
    for reference, rows in (
        (None, [0, 0, 1]),
        ("ch1", [0, 1, 1]),
        ("average", [0, 1, 1]),
        ("median", [0, 0, 1]),
    ):
        (trace,) = condition(
            block(counts, 1, limits=(-9, 9)), Conditioning(reference=reference, channels=(0,))
        )
        assert trace.clipped[:, 0].tolist() == rows


def test_clipped_plateaus_are_never_fitted_even_in_a_file_that_states_no_limits():
    steps = [(10 * n, "add_bolus", {"concentration_um": 10}) for n in range(1, 5)]
    run = simulate("multimodal", {"chemistry": {"mixing_s": 0.3}}, 50, steps)
    plain = from_array(
        np.concatenate([each.values for each in run["chemical"]]), run["chemical"][0].stream.rate_hz
    )
    for pieces in (run["chemical"], plain):
        current = series(pieces, stop_s=50, step_s=0.2)
        line = calibrate(current, additions(run["events"]))
        assert line.slope_per_um == pytest.approx(100e-12, rel=0.03)
        assert line.clipped_um.tolist() == [30, 40]
    with pytest.raises(AnalysisError, match="clips the converter at 30 µM"):
        calibrate(series(run["chemical"], start_s=25, stop_s=50, step_s=0.2), additions(run["events"]))


def test_plateaus_without_noise_are_not_taken_for_clipped():
    current = series(from_array(np.repeat([0.0, 1, 2], 50), 10), stop_s=15, step_s=0.1)
    assert calibrate(current, [Addition(5, 1), Addition(10, 2)]).concentrations_um.tolist() == [0, 1, 2]


@pytest.mark.parametrize("slower", [1, 50, 2000])
def test_the_defaults_follow_the_time_scale_of_real_release_events(test_data, slower):
    stem = test_data / "chem" / "catecholamine_amperometry_first60s"
    current = np.loadtxt(f"{stem}.csv", delimiter=",", skiprows=1)[:, 1]
    times_s = [event.time_s / slower for event in detect(from_array(current, 2500 / slower), Transients())]
    assert f1(times_s, np.loadtxt(f"{stem}_peaks.csv", skiprows=1), 5e-3) >= 0.85


def test_brief_and_slow_transients_in_one_signal_are_each_found_once_in_any_blocks():
    values = noise(30_000)[:, 0] + bumps(30_000, (8000, 12_000), 4, 100) + bumps(30_000, [20_000], 400, 20)
    traces = from_array(values, 1000)
    whole, running, cut = detect(traces, Transients()), detector(Transients()), []
    assert [event.time_s for event in whole] == pytest.approx([8, 12, 20], abs=0.06)
    for trace in recut(traces, 900):
        running = pickle.loads(pickle.dumps(running))
        cut += running.feed(trace)
    assert cut == whole
