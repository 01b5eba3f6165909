"""The bench tests of Mollazadeh et al. 2008."""

from functools import partial

import numpy as np

from implantlab.analysis import bench
from implantlab.implants.array16 import INPUTS, ArrayPotential
from implantlab.implants.delta_sigma import SUPPLY_V
from sim_backend.array16 import Array16Twin, array_amplifier
from sim_backend.characterization import delta_sigma
from sim_backend.characterization.analyser import Analyser, noise_plot, response_plot
from sim_backend.characterization.delta_sigma import BUDGET, TEN_BITS, counted_rate_hz, drawn_w
from sim_backend.characterization.probe import GROUNDED, Probe, sine
from sim_backend.characterization.results import Conflict, Curve, Findings, Plot, Result, Suite, at_most, near
from sim_backend.circuits.amplifier import AmplifierDesign

_FULL_SPEED = {"bias_ua": 8, "bits": 8, "gain": 1, "clock_mhz": 4}


def _design(bias_ua: float, highpass_hz: float = 0.2) -> AmplifierDesign:
    return array_amplifier(ArrayPotential(bias_ua=bias_ua, highpass_hz=highpass_hz))


def _wireless(seed: int, **potential: object) -> Probe:
    return Probe("array16", seed, potential={"channels": [0, 1], **potential}, link={"mode": "wireless"})


def _highpass(seed: int) -> Findings:
    sweeps = {f"{hz:g} Hz": Analyser.of(_design(8, hz), seed).response(hz / 10, 3e4) for hz in (0.2, 4, 94)}
    corner_hz = bench.fit_band(*sweeps["94 Hz"]).highpass_hz
    yield Result(
        "Highest high-pass corner", near(94), corner_hz, "Hz", "entered", "III-A", "a gate bias of 1.25 V"
    )
    yield response_plot(sweeps)


def _amplifier_noise(seed: int) -> Findings:
    found = {bias: delta_sigma.amplifier_noise(_design, bias, seed) for bias in (0.1, 8)}
    for bias, paper_uv, paper_nef in ((0.1, 1.65, 3.2), (8, 1.94, 2.9)):
        at, condition = f"at {bias:g} µA", "the amplifier alone, over its whole spectrum"
        yield Result(
            f"Amplifier noise {at}",
            near(paper_uv),
            found[bias].rms_uv,
            "µVrms",
            "entered",
            "III-A",
            condition,
        )
        yield Result(f"NEF {at}", near(paper_nef), found[bias].nef, "", "calibrated", "III-A", condition)
    condition = "a bias of 8 µA"
    yield Result("Flicker corner", near(1000), found[8].corner_hz, "Hz", "calibrated", "III-A", condition)
    conflict = Conflict(
        "With the paper's flicker corner it would sum to 2.8 µV, and its total is 1.94 µV.", near(12.4)
    )
    yield Result(
        "Thermal noise density",
        near(18),
        found[8].thermal_nv,
        "nV/√Hz",
        "predicted",
        "III-A",
        condition,
        conflict=conflict,
    )
    yield noise_plot({f"{bias:g} µA": each.spectrum for bias, each in found.items()})


def _gains(seed: int) -> Findings:
    counts_per_uv = {}
    for gain, bits in ((1, 12), (2, 11), (4, 10), (8, 9)):
        probe = Probe("array16", seed, source=sine(400 / gain, 10), potential={"gain": gain, "bits": bits})
        trace = probe.record(4, settle_s=1)
        peaks = np.array([bench.tone_amplitude(column, trace.rate_hz, 10) for column in trace.values.T])
        counts_per_uv[gain] = peaks / trace.step / 2**bits / (400 / gain)
    unit = counts_per_uv[1].mean()
    spread, condition = 100 * np.ptp(counts_per_uv[1]) / unit, "gains of 1 to 8 with 12 to 9 bits"
    yield Result(
        "Gain mismatch", at_most(5), spread, "%", "entered", "Table I", "from the largest to the smallest"
    )
    yield Result(
        "Measured gain when set to 8",
        near(8),
        counts_per_uv[8].mean() / unit,
        "×",
        "check",
        "III-A",
        condition,
    )
    table = np.array(list(counts_per_uv.values())) / unit
    curves = [
        Curve(label, list(counts_per_uv), y)
        for label, y in (("Largest", table.max(axis=1)), ("Smallest", table.min(axis=1)))
    ]
    yield Plot("Gain of the sixteen channels", "Programmed gain", "Measured gain", curves)


def _crosstalk(seed: int) -> Findings:
    # The paper counts its channels 7 and 8 from one.
    source = sine(1000, 50, channels=[6, 7], frequency_step_hz=20)
    trace = Probe("array16", seed, source=source, potential={"channels": [6, 7]}).record(10, settle_s=3)
    condition = "1 mV at 50 and 70 Hz on channels 7 and 8"
    seventh, eighth = trace.values.T
    leaks = (
        bench.crosstalk_db(seventh, eighth, trace.rate_hz, 50),
        bench.crosstalk_db(eighth, seventh, trace.rate_hz, 70),
    )
    yield Result("Crosstalk", at_most(-55), max(leaks), "dB", "entered", "III-A", condition)
    thd = bench.dynamic_performance(seventh, trace.rate_hz).thd
    yield Result("Channel THD", near(0.5), 100 * thd, "%", "calibrated", "III-A", condition)
    curves = [trace.spectrum(f"Channel {7 + index}", resolution_hz=0.5, channel=index) for index in (0, 1)]
    yield Plot("50 and 70 Hz on neighbours", "Frequency (Hz)", "Power (dB)", curves)


def _offsets(seed: int) -> Findings:
    probe = Probe("array16", seed, source=GROUNDED, potential={"offset_cancellation": False})
    before = probe.record(2)
    trace = probe.set(potential={"offset_cancellation": True}).record(30)
    seconds = np.array([part.mean(axis=0) for part in np.array_split(trace.values, 30)]) / trace.step
    worst = np.abs(np.vstack((before.values.mean(axis=0) / trace.step, seconds))).max(axis=1)
    yield Result(
        "Largest offset once cancelled",
        at_most(1),
        worst[-5:].mean(),
        "LSB",
        "check",
        "II",
        "grounded inputs",
    )
    yield Plot(
        "Offset cancellation",
        "Time since it was enabled (s)",
        "Largest offset (LSB)",
        [Curve("", np.arange(31), worst)],
    )


def _link(seed: int) -> Findings:
    wired = Probe("array16", seed, source=GROUNDED).record(5).noise_lsb
    note = f"{TEN_BITS} One converter noise is fitted to both papers' figures."
    yield Result(
        "Channel noise", near(1.1), wired, "LSB", "calibrated", "III-A", "wired", note=note, repeats=True
    )
    at_edge = {"separation_mm": Array16Twin.reach.separation_mm}
    probe = _wireless(seed).set(source=GROUNDED, link=at_edge)
    note = "The supply's noise is fitted to the 2009 paper, which also gives this figure."
    yield Result(
        "Wireless noise",
        near(2.1),
        probe.record(10).noise_lsb,
        "LSB",
        "calibrated",
        "III-B",
        "40 mm apart",
        note=note,
        repeats=True,
    )
    reach_mm = delta_sigma.reach_mm(probe, "separation_mm", 30)
    yield Result(
        "Greatest separation",
        near(40),
        reach_mm,
        "mm",
        "calibrated",
        "III-B",
        "a reader's coil of 2.5 cm",
        note="At the bias for EEG.",
    )
    yield delta_sigma.error_rate(_wireless(seed).set(link=at_edge), 40, "III-B", "32 kb/s, 40 mm apart")


def _full_speed(seed: int) -> Findings:
    rate_hz = counted_rate_hz(
        Probe("array16", seed, source=GROUNDED, potential={"bits": 8}), "potential", 0.5
    )
    conflict = Conflict(
        "A conversion of 8 bits takes 256 clocks, so the paper's 1 MHz gives 3.9 kS/s.", near(3.9)
    )
    yield Result(
        "Fastest rate",
        near(16),
        rate_hz / 1e3,
        "kS/s",
        "predicted",
        "III",
        "the 1 MHz clock of section II",
        conflict=conflict,
    )
    power_w, condition = drawn_w("array16", seed, potential=_FULL_SPEED), "8.2 kHz and 16 kS/s"
    yield Result(
        "Power",
        near(1.8),
        power_w * 1e3,
        "mW",
        "calibrated",
        "III",
        condition,
        note=f"{BUDGET} The clock is 4 MHz.",
    )
    current_ua = power_w / SUPPLY_V / INPUTS * 1e6
    yield Result(
        "Current a channel", at_most(34), current_ua, "µA", "calibrated", "Table I", condition, repeats=True
    )


SUITE = Suite(
    "16-channel array",
    "Mollazadeh, Murari, Schwerdt, Wang, Thakor and Cauwenberghs 2008",
    {
        "Frequency response": partial(delta_sigma.response, _design, 0.2, "III-A", repeats=True),
        "High-pass tuning": _highpass,
        "Amplifier noise": _amplifier_noise,
        "Rejection and distortion": partial(
            delta_sigma.rejection_and_distortion, _design, "III-A", repeats=True
        ),
        "Digital gain and mismatch": _gains,
        "Crosstalk": _crosstalk,
        "Offset cancellation": _offsets,
        "Wireless link": _link,
        "Full speed": _full_speed,
    },
    given=("the gate bias of 3.3 to 1.25 V", "the digital gain's range of 1 to 4096", "the link's 32 kb/s"),
)
