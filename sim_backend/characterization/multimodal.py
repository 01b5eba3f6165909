"""The bench tests of Mollazadeh et al. 2009."""

from functools import partial

import numpy as np

from implantlab.analysis import bench
from implantlab.implants.delta_sigma import Potential
from implantlab.implants.multimodal import HIGHPASS_HZ
from sim_backend.characterization import coil_link, delta_sigma
from sim_backend.characterization.analyser import noise_plot
from sim_backend.characterization.delta_sigma import BUDGET, counted_rate_hz, drawn_w
from sim_backend.characterization.probe import GROUNDED, WIRED, Probe, Trace, sine
from sim_backend.characterization.results import (
    Conflict,
    Curve,
    Findings,
    Plot,
    Result,
    Suite,
    at_least,
    at_most,
    near,
)
from sim_backend.circuits.amplifier import AmplifierDesign
from sim_backend.circuits.channels import amplifier_design

_BIAS_FOR_250_HZ_UA = 0.18


def _design(bias_ua: float) -> AmplifierDesign:
    return amplifier_design(Potential(bias_ua=bias_ua), highpass_hz=HIGHPASS_HZ)


def _wired(seed: int, **settings: object) -> Probe:
    return Probe("multimodal", seed, source=GROUNDED, link=WIRED).set(**settings)


def _amplifier_noise(seed: int) -> Findings:
    found = delta_sigma.amplifier_noise(_design, _BIAS_FOR_250_HZ_UA, seed, top_hz=5e3)
    place, condition = "III-B", "a bandwidth of 250 Hz, summed from 0.1 Hz to 5 kHz"
    note = "The 2008 paper gives the same figure at the lowest bias, and it is counted there."
    yield Result(
        "Amplifier noise",
        near(1.65),
        found.rms_uv,
        "µVrms",
        "calibrated",
        place,
        condition,
        note=note,
        repeats=True,
    )
    yield Result("NEF", near(3.2), found.nef, "", "calibrated", place, condition, note=note, repeats=True)
    conflict = Conflict(
        "Without any flicker noise it would sum to 2.0 µV, and the paper's total is 1.65 µV.", near(67)
    )
    yield Result(
        "Thermal noise density",
        near(100),
        found.thermal_nv,
        "nV/√Hz",
        "predicted",
        place,
        "a bandwidth of 250 Hz",
        conflict=conflict,
    )
    yield noise_plot({"": found.spectrum})


def _rates(seed: int) -> Findings:
    for paper, place, stream, gain, bits in (
        (1000, "III-B", "potential", 1, 10),
        (250, "III-A", "chemical", 1, 12),
        (64, "III-A", "chemical", 4, 12),
        (16, "III-D", "chemical", 16, 12),
    ):
        rate_hz = counted_rate_hz(_wired(seed, **{stream: {"gain": gain, "bits": bits}}), stream, 10)
        note = (
            "By arithmetic. All four rates follow from one law, which is counted once."
            if paper == 1000
            else ""
        )
        name, condition = f"Sample rate, gain {gain}, {bits} bits", f"the {stream} channel on a 1 MHz clock"
        yield Result(
            name, near(paper), rate_hz, "S/s", "predicted", place, condition, note=note, repeats=paper != 1000
        )


def _potential_channel(seed: int) -> Findings:
    condition = "a bandwidth of 150 Hz, gain 1, 10 bits"
    quiet = _wired(seed).record(30)
    yield Result(
        "Channel noise, 10 bits", near(1.2), quiet.noise_lsb, "LSB", "calibrated", "III-B", condition
    )
    note = "The full scale is set from this figure and the last."
    yield Result(
        "Channel noise at the input",
        near(2.5),
        float(quiet.first.std()) * 1e6,
        "µVrms",
        "calibrated",
        "III-B",
        condition,
        note=note,
        repeats=True,
    )
    conflict = Conflict(
        "At the full scale of the 10-bit figures, the amplifier's own noise is over 2 LSB.", near(2.6)
    )
    noise_lsb = _wired(seed, potential={"bits": 12}).record(30).noise_lsb
    yield Result(
        "Channel noise, 12 bits",
        at_most(1.1),
        noise_lsb,
        "LSB",
        "predicted",
        "Table I",
        "wired, 12 bits",
        conflict=conflict,
    )
    tone = _wired(seed, source=sine(500, 50)).record(15, settle_s=3)
    thd = 100 * bench.dynamic_performance(tone.first, tone.rate_hz).thd
    yield Result(
        "Channel THD", at_most(0.3), thd, "%", "calibrated", "III-B", f"1 mVpp at 50 Hz, {condition}"
    )
    yield Plot("1 mVpp at 50 Hz", "Frequency (Hz)", "Power (dB)", [tone.spectrum("", resolution_hz=0.5)])


def _mean_na(probe: Probe, current_na: float, seconds: float) -> float:
    probe.set(chemistry={"kind": "constant", "current_na": current_na})
    return float(probe.record(seconds, "chemical", settle_s=0.15).first.mean()) * 1e9


def _potentiostat(seed: int) -> Findings:
    finest = _wired(seed, chemical={"iref_na": 40, "gain": 64, "bits": 12})
    widest = _wired(seed, chemical={"iref_na": 1000, "gain": 1, "bits": 12})
    least_pa = 1e3 * (_mean_na(finest, 1e-3, 60) - _mean_na(finest, -1e-3, 60)) / 2
    most_ua = (_mean_na(widest, 1e3, 1) - _mean_na(widest, -1e3, 1)) / 2e3
    note = "Half the difference between the two polarities. The settings' ranges were chosen to reach it."
    yield Result("Least current", near(1), least_pa, "pA", "entered", "Table I", "the input range", note=note)
    yield Result(
        "Greatest current", near(1), most_ua, "µA", "entered", "Table I", "the input range", note=note
    )

    currents_na, curves, noise_lsb = np.geomspace(0.01, 100, 13).tolist(), [], {}
    for gain, bits in ((1, 12), (2, 11), (4, 10), (8, 9), (16, 8)):
        probe = _wired(seed, chemical={"iref_na": 40, "gain": gain, "bits": bits})
        for sign in (1, -1) if gain in (1, 16) else ():
            readings = [abs(_mean_na(probe, sign * na, 1)) * gain / 40 for na in currents_na]
            curves.append(
                Curve(f"Gain {gain}, {'positive' if sign > 0 else 'negative'}", currents_na, readings)
            )
        probe.set(chemistry={"kind": "constant", "current_na": 0})
        noise_lsb[gain] = probe.record(20, "chemical", settle_s=0.01).noise_lsb
    yield Plot("Transfer, with a 40 nA reference", "Input (nA)", "Output over full scale", curves, log="xy")
    condition = "a reference of 40 nA, 250 S/s"
    yield Result(
        "Current noise, gain 1, 12 bits", near(1.5), noise_lsb[1], "LSB", "calibrated", "III-A", condition
    )
    yield Result(
        "Current noise, gain 16, 8 bits", near(1.1), noise_lsb[16], "LSB", "calibrated", "III-A", condition
    )
    yield Plot(
        "Noise at 244 S/s",
        "Digital gain",
        "Noise (LSB)",
        [Curve("", list(noise_lsb), list(noise_lsb.values()))],
    )

    wave = {"kind": "sine", "amplitude_na": 22.5, "frequency_hz": 1}
    tone = _wired(seed, chemistry=wave, chemical={"iref_na": 400, "gain": 4, "bits": 12}).record(
        40, "chemical"
    )
    swing_na = 2e9 * bench.tone_amplitude(tone.first, tone.rate_hz, 1)
    yield Result(
        "Reading of 45 nApp at 1 Hz",
        near(45),
        swing_na,
        "nApp",
        "check",
        "III-A",
        "a reference of 400 nA, gain 4, 12 bits",
        note="The paper gives the input, and no reading.",
    )
    yield Plot("45 nApp at 1 Hz", "Frequency (Hz)", "Power (dB)", [tone.spectrum("", resolution_hz=0.1)])


def _power(seed: int) -> Findings:
    both_w = drawn_w(
        "multimodal", seed, potential={"bias_ua": 8}, chemical={"gain": 1, "bits": 10}, link=WIRED
    )
    note = f"{BUDGET} The paper gives no bias; it is taken as the highest."
    yield Result(
        "Power", near(140), both_w * 1e6, "µW", "calibrated", "IV", "both channels at 1 kS/s", note=note
    )
    telemetry_w = drawn_w("multimodal", seed) - drawn_w("multimodal", seed, link=WIRED)
    yield Result(
        "Power for telemetry", near(35), telemetry_w * 1e6, "µW", "entered", "Table I", "wireless less wired"
    )


def _beaker(seed: int) -> Findings:
    dosed, control = Probe("multimodal", seed), Probe("multimodal", seed)
    items = dosed.run(10)
    for _ in range(3):
        dosed.act("add_bolus", concentration_um=1)
        items += dosed.run(10)
    eeg, current = Trace.of(items, "potential"), Trace.of(items, "chemical")
    place, condition = "III-D", "wireless, three boluses of 1 µM dopamine"
    change_lsb = float(np.nanmax(np.abs(eeg.first - control.record(40).first))) / eeg.step
    note = "The twin's channels share only the link, so this tests the interleaving."
    yield Result("Change in the EEG", at_most(1), change_lsb, "LSB", "check", place, condition, note=note)
    plateaus = [
        current.first[(current.times_s > end_s - 3) & (current.times_s < end_s)] for end_s in (10, 20, 30, 40)
    ]
    step = np.diff([np.nanmean(plateau) for plateau in plateaus]).min() / np.nanstd(plateaus[0])
    yield Result(
        "Least step in the current, over its noise", at_least(10), step, "×", "check", place, condition
    )
    yield Plot(
        "Boluses of 1 µM dopamine",
        "Time (s)",
        "Current (pA)",
        [Curve("", current.times_s, current.first * 1e12)],
    )
    yield Plot(
        "The EEG meanwhile", "Time (s)", "Potential (µV)", [Curve("", eeg.times_s[::8], eeg.first[::8] * 1e6)]
    )


SUITE = Suite(
    "Multimodal implant",
    "Mollazadeh, Murari, Cauwenberghs and Thakor 2009",
    {
        "Frequency response": partial(delta_sigma.response, _design, 0.24, "III-B"),
        "Amplifier noise": _amplifier_noise,
        "Rejection and distortion": partial(delta_sigma.rejection_and_distortion, _design, "III-B"),
        "Sample rates": _rates,
        "Potential channel": _potential_channel,
        "Potentiostat": _potentiostat,
        "Coils": coil_link.coupling,
        "Supply": coil_link.supply,
        "Telemetry": coil_link.telemetry,
        "Wireless noise": coil_link.wireless_noise,
        "Power": _power,
        "Dopamine and EEG together": _beaker,
        "Alpha rhythm": lambda seed: delta_sigma.alpha(Probe("multimodal", seed, potential={"gain": 2})),
    },
    given=(
        "42 µW for the potentiostat",
        "the bound of 16 kS/s on the rate",
        "the coils' sizes and the 4 MHz carrier",
    ),
)
