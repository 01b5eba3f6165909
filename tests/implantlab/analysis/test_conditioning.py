import subprocess
import sys

import numpy as np
import pytest
from scipy import signal

from implantlab.analysis import AnalysisError, Conditioning, condition, from_array, spectrum
from implantlab.settings import SettingError, validate
from implantlab.signals import Block, Channel, Segment, Stream
from tests.implantlab.analysis.signals import joined, noise, recut, sine

FILTERS = Conditioning(highpass_hz=1, lowpass_hz=100, notch_hz=50)


def gain(frequency_hz, options):
    out = joined(condition(from_array(sine(frequency_hz, 20, 1000), 1000), options))
    return out[10_000:].std() * np.sqrt(2)


def test_the_band_passes_and_its_corners_are_3_db_down():
    assert gain(10, FILTERS) == pytest.approx(1, abs=0.01)
    assert gain(1, FILTERS) == pytest.approx(0.707, abs=0.01)
    assert gain(100, Conditioning(lowpass_hz=100)) == pytest.approx(0.707, abs=0.01)


@pytest.mark.parametrize("frequency_hz", [60, 180])
def test_the_notch_removes_the_mains_and_its_harmonics_and_spares_their_neighbours(frequency_hz):
    assert gain(frequency_hz, Conditioning(notch_hz=60)) < 1e-3
    assert gain(frequency_hz - 10, Conditioning(notch_hz=60)) > 0.98


def test_filtering_does_not_depend_on_block_size():
    traces = from_array(noise(3000, 2), 1000)
    assert np.array_equal(joined(condition(traces, FILTERS)), joined(condition(recut(traces, 7), FILTERS)))


def test_a_jump_across_a_gap_does_not_ring_and_the_gap_stays():
    values = np.r_[np.full(500, 3.0), np.full(100, np.nan), np.full(500, -8.0)]
    traces = list(condition(from_array(values, 1000), FILTERS))
    assert [(trace.start, trace.stop) for trace in traces] == [(0, 500), (600, 1100)]
    assert np.abs(joined(traces)).max() < 1e-9


@pytest.mark.parametrize(
    ("reference", "expected"), [("average", [-3, 5]), ("median", [-1, 7]), ("ch2", [-8, 0]), (0, [0, 8])]
)
def test_the_reference_comes_from_all_channels_and_the_input_is_untouched(reference, expected):
    values = np.array([[1.0, 2.0, 9.0]])
    options = Conditioning(reference=reference, channels=(0, "ch2"))
    assert joined(condition(from_array(values, 10), options)).tolist() == [expected]
    assert values.tolist() == [[1, 2, 9]]


def test_channels_are_followed_by_name_when_some_are_switched_off():
    a, b = Channel("a", "V", 1.0), Channel("b", "V", 1.0)
    tone = np.round(sine(10, 4, 100, 1000)).astype(np.int16)[:, None]
    blocks = [
        Block(Segment(0, Stream("potential", 100, (a, b))), 0, np.hstack([tone, tone // 2])),
        Block(Segment(1, Stream("potential", 100, (b,)), 400, 4.0), 400, tone // 2),
    ]
    traces = list(condition(blocks))
    assert np.isnan(traces[1].values[:, 0]).all()
    assert spectrum(traces).amplitude(10) == pytest.approx([1000, 500], rel=0.01)


def test_channels_that_share_a_name_stay_apart():
    assert joined(condition(from_array([[1, 2]], 10, names=["a", "a"]), Conditioning(channels=(1,)))) == 2


def test_samples_that_are_not_numbers_count_as_a_gap_and_do_not_poison_the_filter():
    counts = np.ones((100, 1), dtype=np.float32)
    counts[40] = np.nan
    block = Block(Segment(0, Stream("potential", 1000, (Channel("a", "V", 1.0),), "float32")), 0, counts)
    assert np.isfinite(joined(condition([block], FILTERS))).sum() == 99


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (Conditioning(channels=("Cz",)), "no channel 'Cz'.*one of ch0"),
        (Conditioning(highpass_hz=60), "highpass_hz is 60.*nothing from 50 Hz up"),
        (Conditioning(reference="average"), "two or more channels"),
    ],
)
def test_options_that_do_not_fit_the_stream_are_refused(options, words):
    with pytest.raises(AnalysisError, match=words):
        list(condition(from_array(np.zeros(10), 100), options))


def test_an_empty_band_is_refused():
    with pytest.raises(SettingError, match="highpass_hz is 40, but must be less than lowpass_hz"):
        validate(Conditioning, {"highpass_hz": 40, "lowpass_hz": 4})


def test_only_filters_need_scipy():
    code = (
        "import sys, numpy; from implantlab.analysis import *; t = from_array(numpy.ones(30000), 1e4); "
        "spectrum(t); detect(t, Spikes()); detect(t, Seizures()); sys.exit('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_zero_phase_is_scipys_forward_and_backward_filter_in_any_blocks_and_stops_at_a_gap():
    values = noise(30_000, 2).cumsum(axis=0)
    values[20_000] = np.nan
    traces, options = from_array(values, 500), Conditioning(highpass_hz=2, lowpass_hz=40)
    sections = np.vstack(
        [signal.butter(2, *each, fs=500, output="sos") for each in ((2, "high"), (40, "low"))]
    )
    expected = np.vstack([signal.sosfiltfilt(sections, t.values, axis=0, padtype=None) for t in traces])
    whole = joined(condition(traces, options, zero_phase=True))
    np.testing.assert_allclose(whole, expected, atol=1e-4)
    np.testing.assert_array_equal(joined(condition(recut(traces, 3000), options, zero_phase=True)), whole)
