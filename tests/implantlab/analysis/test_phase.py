import numpy as np
import pytest
from scipy import signal

from implantlab.analysis import AnalysisError, detect, from_array
from implantlab.analysis.kinds.phase import Phase
from implantlab.settings import SettingError, validate

FILES = {"ca1": 1250, "hc2_rat_hippocampus": 1000}


def judged(values, rate_hz, times_s, options):
    """The bias and the circular standard deviation in degrees, by a zero-phase filter."""
    band = signal.butter(2, [options.low_hz, options.high_hz], "bandpass", fs=rate_hz, output="sos")
    phase = np.unwrap(np.angle(signal.hilbert(signal.sosfiltfilt(band, values))))
    reached = np.interp(np.asarray(times_s) * rate_hz, np.arange(len(values)), phase)
    mean = np.exp(1j * (reached - np.radians(options.phase_deg))).mean()
    return np.degrees(np.angle(mean)), np.degrees(np.sqrt(-2 * np.log(abs(mean))))


def aims_s(values, rate_hz, options):
    return [event.time_s for event in detect(from_array(values, rate_hz), options)]


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize(("low_hz", "high_hz", "phase_deg"), [(6, 10, 0), (4, 12, 180), (5, 9, 90)])
def test_it_meets_the_phase_of_real_theta(test_data, name, low_hz, high_hz, phase_deg):
    values = np.load(test_data / "lfp" / f"{name}.npy").astype(float)[: 60 * FILES[name]]
    options = Phase(low_hz=low_hz, high_hz=high_hz, phase_deg=phase_deg)
    times_s = aims_s(values, FILES[name], options)
    bias, spread = judged(values, FILES[name], times_s, options)
    assert (abs(bias) < 15, spread < 30, len(times_s) > 60) == (True, True, True), (
        bias,
        spread,
        len(times_s),
    )


@pytest.mark.parametrize(
    ("frequency_hz", "phase_deg"), [(6.5, -90), (7.3, 180), (7.3, 90), (8, 0), (9.5, 270)]
)
def test_a_sine_anywhere_in_the_band_is_met_ahead_of_time_whatever_the_blocks(frequency_hz, phase_deg):
    (trace,) = from_array(5 + np.cos(2 * np.pi * frequency_hz * np.arange(4000) / 1000), 1000)
    options = Phase(low_hz=6, high_hz=10, phase_deg=phase_deg)
    events = detect([trace], options)
    assert detect([trace.part(at, min(at + 37, 4000)) for at in range(0, 4000, 37)], options) == events
    assert len(events) > 2.5 * frequency_hz
    assert (
        max(abs((event.time_s * frequency_hz - phase_deg / 360 + 0.5) % 1 - 0.5) for event in events)
        < 8 / 360
    )
    assert min(event.time_s - event.data["decided_s"] for event in events) > 0.015


def test_noise_silence_and_a_rhythm_outside_the_band_give_nothing():
    options, times_s = Phase(low_hz=6, high_hz=10), np.arange(10_000) / 1000
    for values in (
        np.random.default_rng(0).normal(size=10_000),
        0 * times_s + 3,
        np.sin(2 * np.pi * 13 * times_s),
    ):
        assert aims_s(values, 1000, options) == []


@pytest.mark.parametrize(("hum_hz", "low_hz", "high_hz"), [(50, 1, 4), (192, 6, 10)])
def test_hum_that_would_alias_into_the_band_is_no_rhythm(hum_hz, low_hz, high_hz):
    options, times_s = Phase(low_hz=low_hz, high_hz=high_hz), np.arange(round(30_000 / high_hz)) / 1000
    assert aims_s(np.cos(2 * np.pi * hum_hz * times_s), 1000, options) == []
    rhythm = np.cos(np.pi * (low_hz + high_hz) * times_s)
    assert aims_s(rhythm + np.cos(2 * np.pi * hum_hz * times_s), 1000, options)


def test_a_band_that_is_too_wide_or_too_fast_is_refused():
    with pytest.raises(SettingError, match="Raise it to 10"):
        validate(Phase, {"low_hz": 0, "high_hz": 40})
    with pytest.raises(AnalysisError, match="only up to 25"):
        aims_s(np.zeros(100), 100, Phase(low_hz=20, high_hz=30))
