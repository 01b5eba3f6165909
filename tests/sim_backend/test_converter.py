import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from implantlab.analysis.bench import tone_amplitude
from sim_backend.characterization.probe import WIRED, Probe, sine
from sim_backend.circuits.converter import Converter


def clock_by_clock(levels, gain, bits):
    """One conversion. The input integrates on every clock, and the reference on one clock in `gain`."""
    integral, count = 0.0, 0
    for clock, level in enumerate(levels):
        integral += level / gain
        if clock % gain == gain - 1:
            high = integral >= 0
            count += high
            integral -= 1 if high else -1
    return min(count, 2**bits - 1) - 2 ** (bits - 1)


@given(
    st.integers(0, 2**32 - 1),
    st.sampled_from([1, 2, 4]),
    st.integers(8, 10),
    st.sampled_from([1, 16, 64]),
    st.floats(-1, 1),
)
def test_the_closed_form_matches_a_clock_by_clock_modulator(seed, gain, bits, held, mean):
    rng, clocks = np.random.default_rng(seed), gain << bits
    levels = np.clip(mean + rng.uniform(-0.5, 0.5, 3 * clocks // held), -1, 1)
    levels = np.rint(levels * 2**16) / 2**16
    converter = Converter(1, clocks=clocks, bits=bits, rng=rng)
    parts = np.split(levels, [rng.integers(1, len(levels))])
    fast = np.concatenate([converter.process(part[None], held) for part in parts])
    slow = [clock_by_clock(row, gain, bits) for row in levels.repeat(held).reshape(3, clocks).tolist()]
    assert fast[:, 0].tolist() == slow


@pytest.mark.parametrize(("level", "count"), [(3.0, 127), (-3.0, -128)])
def test_an_overload_clips_as_the_modulator_does(level, count):
    converter = Converter(1, clocks=512, bits=8, rng=np.random.default_rng(0))
    assert (
        converter.process(np.full((1, 8), level), 64).item() == clock_by_clock([level] * 512, 2, 8) == count
    )


@pytest.mark.parametrize("frequency_hz", [400, 900, 1400])
def test_a_conversion_averages_its_input_and_aliases_what_is_left(frequency_hz):
    probe = Probe("multimodal", 0, source=sine(300, frequency_hz), potential={"bias_ua": 8}, link=WIRED)
    trace = probe.record(4)
    expected = 300e-6 * abs(np.sinc(frequency_hz / trace.rate_hz)) / np.hypot(1, frequency_hz / 8200)
    alias_hz = abs(frequency_hz - round(frequency_hz / trace.rate_hz) * trace.rate_hz)
    assert tone_amplitude(trace.first, trace.rate_hz, alias_hz) == pytest.approx(expected, rel=0.03)


def test_the_arrays_highest_gain_gives_a_sample_a_second():
    trace = Probe("array16", 0, potential={"gain": 4096, "bits": 8}).record(10)
    assert len(trace.values) == 10
    assert trace.step == pytest.approx(2.13e-3 / 4096 / 256)
