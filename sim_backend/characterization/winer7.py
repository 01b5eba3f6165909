"""The bench tests of Lee et al. 2016."""

import math
from dataclasses import replace

import numpy as np

from implantlab.analysis import bench
from implantlab.implants.pulses import PulseReceiver
from implantlab.implants.winer7 import (
    BIN_TICKS,
    FULL_SCALE_V,
    INPUTS,
    LNA_GAIN,
    RATE_HZ,
    TICK_S,
    WinerPotential,
)
from implantlab.settings import merge
from implantlab.signals import Floats
from implantlab.timeline import Timeline
from sim_backend.characterization.analyser import Analyser, decibels, noise_plot, response_plot
from sim_backend.characterization.probe import GROUNDED, Probe, Trace, sine
from sim_backend.characterization.results import (
    Curve,
    Findings,
    Plot,
    Result,
    Suite,
    at_least,
    at_most,
    near,
    near_db,
)
from sim_backend.characterization.winer7_blocks import (
    BATTERY,
    band_noise_uv,
    downlink,
    noise_by_block,
    power_scheduling,
)
from sim_backend.circuits.charge_sampling import lna_design
from sim_backend.links import cage
from sim_backend.links.radios import WINER_HOUSEKEEPING, WinerLink
from sim_backend.settings import Winer7Settings
from sim_backend.winer7 import Winer7Twin

_LEAST_GAIN = {"gm_us": 7.43, "charge_us": 2.7}


def _amplifier(seed: int) -> Findings:
    widest, high, low = (
        Analyser.of(lna_design(WinerPotential(highpass_hz=highpass_hz, lowpass_hz=lowpass_hz)), seed)
        for highpass_hz, lowpass_hz in ((1, 8000), (800, 8000), (1, 3000))
    )
    sweeps = {
        "1 Hz to 8 kHz": widest.response(0.1, 5e4),
        "800 Hz to 8 kHz": high.response(50, 5e4),
        "1 Hz to 3 kHz": low.response(0.1, 5e4),
    }
    wide, raised, lowered = (bench.fit_band(*sweep) for sweep in sweeps.values())
    yield Result(
        "Amplifier gain", near_db(40), decibels(wide.gain), "dB", "entered", "II-A", "the amplifier alone"
    )
    yield Result(
        "Lowest high-pass corner", near(1), wide.highpass_hz, "Hz", "entered", "IV-A", "the amplifier alone"
    )
    yield Result(
        "Highest high-pass corner",
        near(800),
        raised.highpass_hz,
        "Hz",
        "entered",
        "IV-A",
        "the amplifier alone",
    )
    yield Result(
        "Lowest low-pass corner",
        near(3),
        lowered.lowpass_hz / 1e3,
        "kHz",
        "entered",
        "IV-A",
        "the amplifier alone",
    )
    yield Result(
        "Highest low-pass corner",
        near(8),
        wide.lowpass_hz / 1e3,
        "kHz",
        "entered",
        "IV-A",
        "the amplifier alone",
    )
    density = widest.noise(wide.gain, 4e4)
    noise_uv = bench.integrated_noise(*density, 1, 1e4) * 1e6
    yield Result(
        "Amplifier noise, 1 Hz to 10 kHz",
        near(2.9),
        noise_uv,
        "µVrms",
        "entered",
        "IV-A",
        "the amplifier alone",
    )
    yield Result(
        "CMRR",
        near_db(56.4),
        widest.worst_rejection_db("common_mode"),
        "dB",
        "entered",
        "IV-A",
        "the amplifier alone",
    )
    yield Result(
        "PSRR",
        near_db(65.5),
        widest.worst_rejection_db("supply"),
        "dB",
        "entered",
        "IV-A",
        "the amplifier alone",
    )
    yield response_plot(sweeps)
    yield noise_plot({"": density})


def _charge_sampling(seed: int) -> Findings:
    for name, paper, potential in (
        ("Least", 200, _LEAST_GAIN),
        ("Greatest", 7800, {"gm_us": 50, "charge_us": 15}),
    ):
        peak_v = FULL_SCALE_V / 3 / paper
        trace = Probe(
            "winer7", seed, source=sine(peak_v * 1e6, 217), potential=potential, link=BATTERY
        ).record(0.5)
        ticks = bench.tone_amplitude(trace.values.mean(axis=1) / trace.step, trace.rate_hz, 217)
        note = (
            "By arithmetic, from the published parts, and read from the pulses' widths."
            if paper == 200
            else ""
        )
        yield Result(
            f"{name} total gain",
            near(paper),
            ticks / (BIN_TICKS / 2) * FULL_SCALE_V / peak_v,
            "V/V",
            "predicted",
            "IV-A",
            "{gm_us:g} µS for {charge_us:g} µs".format(**potential),
            note=note,
            repeats=paper != 200,
        )
    twin = Winer7Twin(merge(Winer7Settings(), {"source": GROUNDED, "link": BATTERY}), seed=seed)
    rises, falls = twin.transmit(0.05)[0].telemetry
    preambles = rises[falls - rises > 0.9 * BIN_TICKS]
    yield Result(
        "Frames a second",
        near(21_480, percent=0.1),
        1 / (np.diff(preambles).mean() * TICK_S),
        "S/s",
        "entered",
        "Table I",
        "each channel",
    )
    edges_us = np.column_stack((rises[:12], falls[:12])).repeat(2) * TICK_S * 1e6
    yield Plot(
        "A frame and the next preamble",
        "Time (µs)",
        "Level",
        [Curve("", edges_us, np.tile([0, 1, 1, 0], 12))],
    )


def _past_the_amplifier(seed: int, volts: Floats, mode: str) -> Trace:
    """Force a voltage on every amplifier's output, and read it at the receiver."""
    settings = merge(Winer7Settings(), {"potential": _LEAST_GAIN, "link": BATTERY | {"mode": mode}})
    timeline, forced = Timeline(), np.broadcast_to(volts, (INPUTS, len(volts)))
    timeline.open(settings.potential.stream())
    receiver = PulseReceiver(timeline, origin=0)
    for sent in Winer7Twin(settings, seed=seed).send_bypassing_amplifiers(forced):
        if sent.telemetry is not None:
            receiver.feed(*sent.telemetry)
    return Trace.of(timeline.drain(), "potential")


def _static_linearity(seed: int) -> Findings:
    levels_v, held = np.arange(-128, 128, dtype=np.float64) * 3.9e-3, 2000
    readings = _past_the_amplifier(seed, levels_v.repeat(held), "wireless").values.reshape(256, held, INPUTS)
    found = bench.linearity(levels_v, readings[:, 4:].mean(axis=(1, 2)))
    condition = "past the amplifier, in steps of 3.9 mV, on battery at 1.5 m"
    for name, errors, highest, lowest in (
        ("DNL", found.dnl, 0.391, -0.254),
        ("INL", found.inl, 0.353, -0.415),
    ):
        yield Result(
            f"Highest {name}, 8 bits", near(highest), errors.max(), "LSB", "entered", "IV-C", condition
        )
        yield Result(
            f"Lowest {name}, 8 bits", near(lowest), errors.min(), "LSB", "entered", "IV-C", condition
        )
        yield Plot(f"{name} at 1.5 m", "Code", f"{name} (LSB)", [Curve("", np.arange(len(errors)), errors)])


def _tone(seed: int) -> Findings:
    # The paper's 3.2 Vpp can only be that across the capacitors: after any gain it would clip.
    peak_v = 1.6 * LNA_GAIN / WinerPotential.model_validate(_LEAST_GAIN).gain
    volts = peak_v * np.sin(2 * math.pi * 217 * np.arange(10 * RATE_HZ) / RATE_HZ)
    traces = {mode: _past_the_amplifier(seed, volts, mode) for mode in ("wireless", "wired")}
    wireless, wired = (bench.dynamic_performance(trace.first[2:], RATE_HZ) for trace in traces.values())
    note = "The paper's text swaps SNDR and SFDR: only 50.05 dB gives its 8.02 bits."
    condition = "3.2 Vpp at 217 Hz past the amplifier, on battery"
    yield Result(
        "SNDR at 1.5 m", near_db(50.05), wireless.sndr_db, "dB", "calibrated", "IV-C", condition, note=note
    )
    yield Result(
        "ENOB at 1.5 m",
        near(8.02, percent=2),
        wireless.enob,
        "bit",
        "calibrated",
        "IV-C",
        condition,
        repeats=True,
    )
    yield Result("SFDR at 1.5 m", near_db(66.54), wireless.sfdr_db, "dB", "calibrated", "IV-C", condition)
    yield Result("SFDR, wired", near_db(64.95), wired.sfdr_db, "dB", "calibrated", "IV-C", condition)
    curves = [trace.spectrum(mode.capitalize(), resolution_hz=5) for mode, trace in traces.items()]
    yield Plot("3.2 Vpp at 217 Hz", "Frequency (Hz)", "Power (dB)", curves)


def _noise(seed: int) -> Findings:
    distances_cm, noise_uv = [30, 60, 90, 120, 150, 210, 360], {}
    for power in ("battery", "inductive"):
        link = BATTERY | {"power": power}
        probe = Probe("winer7", seed, source=GROUNDED, potential={"highpass_hz": 10}, link=link)
        traces = [probe.set(link={"distance_cm": cm}).record(0.5, settle_s=0.06) for cm in distances_cm]
        noise_uv[power] = np.array([band_noise_uv(trace) for trace in traces])
    battery, inductive = noise_uv.values()
    condition = "grounded inputs, a band of 10 Hz to 8 kHz, summed from 1 Hz to 10 kHz"
    best_cm, at_120_uv = distances_cm[inductive.argmin()], inductive[distances_cm.index(120)]
    yield Result("Quietest distance, inductive power", near(120), best_cm, "cm", "entered", "IV-D", condition)
    note = "The paper gives no gain. The default gain is chosen for this figure."
    yield Result(
        "Noise at 120 cm, inductive power",
        near(5.38),
        at_120_uv,
        "µVrms",
        "calibrated",
        "IV-D",
        condition,
        note=note,
    )
    growth = float((battery[1:] / battery[:-1]).min())
    yield Result(
        "Least growth of noise with distance, on battery",
        at_least(1),
        growth,
        "×",
        "check",
        "IV-D",
        condition,
    )
    curves = [Curve(power.capitalize(), distances_cm, values) for power, values in noise_uv.items()]
    yield Plot("Noise against distance", "Distance (cm)", "Noise, 1 Hz to 10 kHz (µVrms)", curves)


def _stimulated(seed: int, after_s: float, *, rejection: bool) -> Trace:
    """A test tone with one pulse in it, on a clock that starts at the pulse."""
    potential = {"highpass_hz": 400, "artifact_rejection": rejection}
    probe = Probe("winer7", seed, source=sine(1000, 1000), potential=potential, link=BATTERY)
    probe.run(0.02)
    items = probe.run(after_s)
    probe.act("stimulate", current_ua=840)
    trace = Trace.of(items + probe.run(0.02), "potential")
    onset_s = next(event.time_s for event in probe.events if event.label == "stimulus")
    return replace(trace, start_s=trace.start_s - onset_s)


def _artifact(seed: int) -> Findings:
    recovery_ms, clipped, curves = {}, {}, []
    for rejection in (False, True):
        traces = [_stimulated(seed, 0.02 + eighth / 8000, rejection=rejection) for eighth in range(8)]
        times_s = [bench.recovery_time_s(t.first, t.rate_hz, 1000, onset_s=-t.start_s) for t in traces]
        recovery_ms[rejection] = 1e3 * max(times_s)
        clipped[rejection] = max(int(np.sum(np.abs(t.first / t.step) > 0.49 * BIN_TICKS)) for t in traces)
        trace = traces[0]
        shown = (trace.times_s > -2e-3) & (trace.times_s < 5e-3)
        curves.append(
            Curve(
                "With rejection" if rejection else "Without",
                1e3 * trace.times_s[shown],
                1e3 * trace.first[shown],
            )
        )
    note = "Until the error stays within a quarter of a 1 mV tone; the worst of eight phases."
    condition = "840 µA, a 1 kHz tone, a band of 0.4 to 8 kHz"
    yield Result(
        "Recovery without rejection",
        near(2.2),
        recovery_ms[False],
        "ms",
        "calibrated",
        "IV-B",
        condition,
        note=note,
    )
    yield Result(
        "Recovery with rejection and balancing",
        at_most(0.6),
        recovery_ms[True],
        "ms",
        "calibrated",
        "IV-B",
        condition,
    )
    yield Result(
        "Saturated samples without rejection", at_least(1), clipped[False], "", "check", "IV-B", condition
    )
    yield Result(
        "Saturated samples with rejection", at_most(0), clipped[True], "", "check", "IV-B", condition
    )
    yield Plot("A biphasic pulse of 840 µA", "Time (ms)", "Potential (mV)", curves)


def _home_cage(seed: int) -> Findings:
    """The cage alone, whose states are the `link` stream. The signal path takes nothing from its power."""
    home, settings = cage.Cage(seed), WinerLink()
    times_s = np.arange(0, 180, cage.TICK_S)
    states = [home.step(time_s, settings) for time_s in times_s.tolist()]
    link = Trace(WINER_HOUSEKEEPING, 0.0, np.array([state[:-1] for state in states]))
    supply_v, received_w, condition = link.channel("supply"), link.channel("received_power"), "a moving rat"
    yield Result(
        "Rectifier, median",
        near(4.5, percent=2),
        float(np.median(supply_v)),
        "V",
        "entered",
        "II-D",
        condition,
    )
    yield Result(
        "Power received, mean", near(51.4), 1e3 * received_w.mean(), "mW", "entered", "Abstract", condition
    )
    lost = round(100 * link.channel("dropout_rate").mean(), 6)
    yield Result("Samples lost in three minutes", at_most(0.1), lost, "%", "check", "V", condition)
    least = link.channel("downlink_margin").min()
    note = "The step in the coil's envelope over the least that is seen. It is lowest as the rat rears."
    yield Result("Least downlink margin", at_least(2), least, "×", "check", "II-B", condition, note=note)
    curves = [
        Curve("Rectifier", link.times_s, supply_v),
        Curve("Supercapacitors", link.times_s, link.channel("supercapacitors")),
    ]
    yield Plot("Supply in the home cage", "Time (s)", "Voltage (V)", curves)
    yield Plot(
        "The headstage's height",
        "Time (s)",
        "Height (cm)",
        [Curve("", link.times_s, 100 * link.channel("height"))],
    )


SUITE = Suite(
    "WINeR-7",
    "Lee, Lee, Kiani, Mahmoudi, Gross and Ghovanloo 2016",
    {
        "Amplifier": _amplifier,
        "Charge sampling": _charge_sampling,
        "Static linearity": _static_linearity,
        "Tone test": _tone,
        "Noise against distance": _noise,
        "Noise by block": noise_by_block,
        "Power scheduling": power_scheduling,
        "Downlink": downlink,
        "Stimulus artifact": _artifact,
        "Home cage": _home_cage,
    },
    given=(
        "the radio's 909 and 921 MHz and its 18 MHz receiver",
        "the cage's size",
        "the two 200 mF supercapacitors",
    ),
)
