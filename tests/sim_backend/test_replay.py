import numpy as np
import pytest
from scipy.signal import welch

from implantlab.analysis.bench import dynamic_performance, tone_amplitude
from implantlab.formats import open_file
from implantlab.settings import SettingError
from sim_backend.characterization.probe import WIRED, Probe
from tests.sim_backend.rigs import DRIVERS, ArraySignal, replay, times_of

TIMES_S = np.arange(80) / 160
SIGNALS = [
    ArraySignal("slow", "V", 160, 200e-6 * np.sin(2 * np.pi * 10 * TIMES_S)),
    ArraySignal("fast", "V", 160, 200e-6 * np.sin(2 * np.pi * 50 * TIMES_S) + 0.03),
    ArraySignal("holed", "V", 160, np.where(TIMES_S < 0.25, 1e-5, np.nan)),
    ArraySignal("fibre", "A", 160, np.full(80, 1e-9)),
]


def files(_):
    return SIGNALS


def test_real_eeg_keeps_its_alpha_ratio_through_the_wireless_implant(test_data):
    def alpha_power(name):
        with open_file(test_data / "eeg" / name) as file:
            trace = Probe("multimodal", 0, files=lambda _: file.signals, source=replay("O1..")).record(61)
        hz, density = welch(trace.first, trace.rate_hz, nperseg=round(2 * trace.rate_hz))
        return density[(hz >= 7.99) & (hz <= 13.01)].sum()

    assert alpha_power("S002R02.edf") / alpha_power("S002R01.edf") == pytest.approx(11.2, rel=0.1)


@pytest.mark.parametrize("model", DRIVERS)
def test_a_file_loops_at_its_true_amplitude(model):
    probe = Probe(model, 0, files=files, source=replay("slow"))
    trace = probe.record(1.2)
    assert tone_amplitude(trace.first, trace.rate_hz, 10) == pytest.approx(200e-6, rel=0.04)
    assert times_of(probe, "replay wraps") == [0.5, 1.0]


def test_a_replay_has_no_images_of_the_files_rate_even_on_a_large_offset():
    probe = Probe("multimodal", 0, files=files, source=replay("fast"), potential={"bias_ua": 8}, link=WIRED)
    trace = probe.record(10, settle_s=1)
    assert dynamic_performance(trace.first, trace.rate_hz).sfdr_db > 50


def test_a_files_channels_go_to_the_inputs_that_are_read_out():
    probe = Probe("array16", 0, files=files, source=replay("fast", "slow"), potential={"channels": [9, 2]})
    trace = probe.record(1)
    found_hz = [
        dynamic_performance(trace.channel(name), trace.rate_hz).frequency_hz for name in ("ch9", "ch2")
    ]
    assert found_hz == pytest.approx([50, 10], rel=0.01)


def test_a_current_replays_into_the_potentiostat():
    probe = Probe("multimodal", 0, files=files, chemistry=replay())
    assert probe.record(2, "chemical").first.mean() == pytest.approx(1e-9, rel=0.01)


def test_a_gap_in_the_file_is_logged():
    probe = Probe("multimodal", 0, files=files, source=replay("holed"))
    assert np.abs(probe.record(0.6).first).max() < 30e-6
    assert (times_of(probe, "replayed file has a gap"), times_of(probe, "replayed file resumes")) == (
        [0.25],
        [0.5],
    )


@pytest.mark.parametrize(
    ("group", "channels", "words"),
    [
        ("source", ["O1"], 'no channel "O1". Its channels in V are "slow", "fast", "holed"'),
        ("source", ["fibre"], "is in A, but this input takes V"),
        ("source", ["slow", "fast"], "Name at most 1"),
        ("chemistry", ["slow"], "is in V, but this input takes A"),
    ],
)
def test_a_channel_that_does_not_fit_is_refused(group, channels, words):
    with pytest.raises(SettingError, match=words) as caught:
        Probe("multimodal", 0, files=files, **{group: replay(*channels)})
    assert caught.value.field == f"{group}.channels"
