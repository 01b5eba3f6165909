import json
from dataclasses import replace
from itertools import pairwise

import edfio
import numpy as np
import pytest
from scipy import signal

from implantlab.analysis import BANDS, AnalysisError, band_power, from_array, spectrogram, spectrum
from tests.implantlab.analysis.signals import joined, noise, recut, sine


@pytest.mark.parametrize("rate_hz", [500, 250.5])
def test_the_spectrum_is_scipys(rate_hz):
    values = noise(5000, 2) + 7
    ours = spectrum(from_array(values, rate_hz))
    length = round(2 * rate_hz)
    frequencies_hz, density = signal.welch(
        values, rate_hz, nperseg=length, noverlap=length - round(rate_hz), axis=0
    )
    assert np.allclose(ours.frequencies_hz, frequencies_hz)
    assert np.allclose(ours.density, density.T)


@pytest.mark.parametrize("name", ["S002R01", "S002R02", "S003R01", "S003R02"])
def test_alpha_power_of_real_eeg_matches_the_reference(test_data, name):
    facts = json.loads((test_data / "expected.json").read_text())
    expected = next(fact for fact in facts if fact["file"] == f"eeg/{name}.edf")
    result = spectrum(from_array(edfio.read_edf(test_data / expected["file"]).signals[60].data, 160))
    assert result.power(8, 13)[0] == pytest.approx(expected["alpha_power_uv2"], rel=1e-6)
    assert result.peak_hz(8, 13)[0] == expected["alpha_peak_hz"]


@pytest.mark.parametrize(("name", "rate_hz"), [("ca1", 1250), ("hc2_rat_hippocampus", 1000)])
def test_real_hippocampal_potentials_peak_at_theta(test_data, name, rate_hz):
    result = spectrum(from_array(np.load(test_data / "lfp" / f"{name}.npy"), rate_hz))
    assert 6 <= result.peak_hz(1, 100)[0] <= 9


def test_a_tones_amplitude_is_right_between_bins():
    assert spectrum(from_array(sine(50.25, 10, 976.5625, 3), 976.5625)).amplitude(50.25) == pytest.approx(
        3, 1e-3
    )


def test_results_do_not_depend_on_block_size():
    values = noise(6000, 2)
    values[2345:2400] = np.nan
    traces = from_array(values, 250)
    assert np.array_equal(spectrum(traces).density, spectrum(recut(traces, 90)).density)
    for step_s in (0.25, 3):
        whole = list(band_power(traces, BANDS["alpha"], step_s=step_s))
        cut = list(band_power(recut(traces, 90), BANDS["alpha"], step_s=step_s))
        assert np.array_equal(joined(whole), joined(cut))
        assert np.array_equal(*(np.concatenate([t.times_s for t in each]) for each in (whole, cut)))


def test_no_window_spans_a_gap():
    values = np.r_[sine(10, 4, 200), np.full(3, np.nan), sine(10, 4, 200) + 1000]
    result = spectrum(from_array(values, 200))
    assert result.windows == 6
    assert result.power(0, 100)[0] == pytest.approx(0.5)


def test_a_change_of_rate_keeps_the_spectrum():
    first, later = from_array(sine(10, 6, 400), 400)[0], from_array(sine(10, 6, 100), 100)[0]
    result = spectrum([first, replace(later, segment=replace(later.segment, number=1, start_s=6))])
    assert (result.windows, result.frequencies_hz[-1]) == (10, 200)
    assert result.amplitude(10) == pytest.approx(1)


def test_the_spectrogram_follows_a_change_of_tone_and_is_empty_only_in_gaps():
    values = np.r_[sine(10, 20, 200), np.full(2000, np.nan), sine(40, 20, 200)]
    result = spectrogram(from_array(values, 200), stop_s=50, window_s=1, max_hz=60)
    empty = np.isnan(result.density[:, 0, 0])
    assert np.all(np.abs(result.times_s[empty] - 25) < 5.6)
    assert empty[np.abs(result.times_s - 25) < 5].all()
    peaks_hz = result.frequencies_hz[result.density[~empty, 0].argmax(axis=1)]
    assert np.array_equal(peaks_hz, np.where(result.times_s[~empty] < 25, 10, 40))
    assert result.frequencies_hz[-1] == 60


def test_too_little_signal_and_a_band_out_of_reach_are_refused():
    with pytest.raises(AnalysisError, match="as long as the window of 2 s"):
        spectrum(from_array(np.zeros(150), 100))
    with pytest.raises(AnalysisError, match="runs to 50 Hz"):
        spectrum(from_array(np.zeros(500), 100)).power(60, 70)


@pytest.mark.parametrize(("rate_hz", "window_s"), [(250, 2), (976.5625, 1), (200, 0.7)])
def test_adjacent_bands_share_no_bin_and_lose_none(rate_hz, window_s):
    found = spectrum(from_array(noise(5000), rate_hz), window_s=window_s)
    for edges_hz in ((1, 4, 8, 13, 30, 80), (0, 6, 10, 12, 20, rate_hz / 2)):
        parts = [found.power(*band) for band in pairwise(edges_hz)]
        assert sum(parts) == pytest.approx(found.power(edges_hz[0], edges_hz[-1]), rel=1e-12)
