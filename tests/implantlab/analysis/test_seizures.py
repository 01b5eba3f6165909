import pickle
from dataclasses import replace

import numpy as np
import pytest

from implantlab.analysis import Seizures, detect, detector, from_array
from implantlab.signals import Block, Channel, Event, Segment, Stream
from tests.implantlab.analysis.signals import noise, recut, simulate

RATE_HZ = 250


def spans(events):
    return [(e.data["onset_s"], e.time_s) for e in events if e.label == "seizure end"]


def resting(seconds, uv=50, seed=0):
    spectrum = np.fft.rfft(noise(round(seconds * RATE_HZ), seed=seed)[:, 0])
    values = np.fft.irfft(spectrum / np.maximum(np.arange(len(spectrum)) / seconds, 3))
    return values / values.std() * uv * 1e-6


def spike_and_wave(seconds, uv=1000, rate_hz=RATE_HZ):
    phase = 2 * np.pi * 5 * np.arange(round(seconds * rate_hz)) / rate_hz
    return uv * 1e-6 * (0.4 * np.sin(phase) - np.exp(20 * (np.cos(phase) - 1)))


def test_a_seizure_is_found_after_a_cardiac_arrest_and_nothing_else_is():
    steps = [(20, "cardiac_arrest", {}), (80, "resuscitate", {}), (200, "induce_seizure", {"duration_s": 15})]
    run = simulate("multimodal", {"source": {"site": "hippocampus"}}, 225, steps, seed=4)
    assert spans(detect(run["potential"], Seizures())) == [pytest.approx((200, 215), abs=1)]


@pytest.mark.parametrize("first", ["zeros", "rail", "shorted", "noisy", "missing"])
def test_real_theta_after_a_dead_input_is_no_seizure_and_hides_none(test_data, first):
    theta = np.load(test_data / "lfp" / "ca1.npy") * 1e-3
    levels = {"zeros": 0.0, "rail": 5e-3, "missing": np.nan}
    dead = levels.get(first, 0.0) + noise(12_500)[:, 0] * {"shorted": 2e-6, "noisy": 60e-6}.get(first, 0)
    values = np.r_[dead, theta, dead, theta]
    values[125_000:137_500] += spike_and_wave(10, 9000, 1250)
    assert spans(detect(from_array(values, 1250), Seizures())) == [pytest.approx((100, 110), abs=1)]


def test_theta_that_clips_is_no_seizure():
    values = resting(60, 80)
    values[20 * RATE_HZ :] += 3e-3 * np.sin(2 * np.pi * 8 * np.arange(40 * RATE_HZ) / RATE_HZ)
    counts = np.clip(values * 1e6, -1000, 1000).astype(np.int16)[:, None]
    stream = Stream("potential", RATE_HZ, (Channel("ch0", "V", 1e-6),))
    assert detect([Block(Segment(0, stream), 0, counts)], Seizures())
    assert not detect([Block(Segment(0, replace(stream, limits=(-1000, 1000))), 0, counts)], Seizures())


def test_a_level_that_stays_up_becomes_the_resting_one_and_says_so():
    values = np.r_[resting(80), resting(200, 400, seed=1)]
    values[250 * RATE_HZ : 260 * RATE_HZ] += spike_and_wave(10, 8000)
    running = detector(Seizures())
    assert spans(detect(from_array(values, RATE_HZ), running))[1:] == [pytest.approx((250, 260), abs=1)]
    assert "taken for the new resting level" in running.notices()[0]


def test_real_blinks_and_chewing_are_artifacts_for_whoever_asks(test_data):
    file = test_data / "formats" / "openbci_v6_blinks_alpha.txt"
    traces = from_array(np.loadtxt(file, delimiter=",", skiprows=5, usecols=range(1, 9)) * 1e-6, 250)
    found = detect(traces, detector(Seizures(), artifacts=True))
    assert {event.label for event in found} == {"artifact"}
    for time_s, kind in ((10, "muscle"), (16, "slow"), (80, "slow"), (87, "muscle")):
        assert [e.data["kind"] for e in found if 0 <= time_s - e.time_s <= e.duration_s] == [kind]
    assert not detect(traces, Seizures())


@pytest.mark.parametrize("gain", [0.5, 1, 5])
def test_a_real_scalp_seizure_is_one_event_traced_back_to_where_its_rhythm_begins(test_data, gain):
    values = np.loadtxt(test_data / "seizure" / "michigan_8ch.csv", delimiter=",", skiprows=1)[:, 1:]
    ((onset_s, end_s),) = spans(detect(from_array(values * gain, 100, unit="µV"), Seizures()))
    assert 176.8 < onset_s < 183
    assert 250 < end_s < 305


def test_a_lossy_link_hides_no_seizure_and_what_cannot_be_searched_is_told():
    values = resting(60)
    values[40 * RATE_HZ : 50 * RATE_HZ] += spike_and_wave(10)
    values[::100] = np.nan
    assert spans(detect(from_array(values, RATE_HZ), Seizures())) == [pytest.approx((40, 50), abs=1)]
    values[np.arange(len(values)) % 200 < 50] = np.nan
    running = detector(Seizures())
    assert not detect(from_array(values, RATE_HZ), running)
    assert "Only 0 s of" in running.notices()[-1]


def test_a_span_that_lies_within_a_small_seizure_says_that_it_saw_no_rest():
    running = detector(Seizures())
    assert not detect(from_array(resting(20, 10) + spike_and_wave(20, 200), RATE_HZ), running)
    assert "No 5 s of resting tissue" in running.notices()[0]


def test_a_long_gap_ends_a_seizure():
    values = np.r_[resting(30), spike_and_wave(10), np.full(100 * RATE_HZ, np.nan), spike_and_wave(5)]
    found = spans(detect(from_array(values, RATE_HZ), Seizures()))
    assert found == [pytest.approx(each, abs=1) for each in ((30, 40), (140, 145))]


def test_a_train_of_stimuli_is_no_seizure():
    values = resting(50)
    values[30 * RATE_HZ : 40 * RATE_HZ : 25] += 3e-3
    values[30 * RATE_HZ + 1 : 40 * RATE_HZ : 25] += 3e-3
    train = Event(30, "stimulus", "device", 9.9, {"pulses": 100, "frequency_hz": 10, "phase_us": 500})
    traces = from_array(np.convolve(values, [0.25, 0.5, 0.25], "same"), RATE_HZ)
    assert detect(traces, Seizures())
    assert not detect(traces, Seizures(blank_ms=8), events=[train])


def test_the_events_are_the_same_in_any_blocks_and_across_a_checkpoint():
    values = np.c_[resting(90), resting(90, seed=1)]
    values[20 * RATE_HZ : 22 * RATE_HZ, 1] += noise(2 * RATE_HZ)[:, 0] * 300e-6
    values[60 * RATE_HZ : 70 * RATE_HZ, 0] += spike_and_wave(10)
    values[5000:5003] = np.nan
    traces = from_array(values, RATE_HZ)
    whole = detect(traces, detector(Seizures(), artifacts=True))
    running, cut = detector(Seizures(), artifacts=True), []
    for trace in recut(traces, 700):
        running = pickle.loads(pickle.dumps(running))
        cut += running.feed(trace)
    assert [event.label for event in whole] == ["artifact", "seizure", "seizure end"]
    assert cut + running.finish() == whole
