"""The bench tests of `multimodal`'s inductive link."""

import numpy as np

from implantlab.analysis import bench
from sim_backend.characterization.delta_sigma import TEN_BITS, error_rate, reach_mm
from sim_backend.characterization.probe import GROUNDED, Probe
from sim_backend.characterization.results import (
    Conflict,
    Curve,
    Findings,
    Plot,
    Result,
    at_least,
    at_most,
    near,
)
from sim_backend.links import load_shift
from sim_backend.links.inductive import MULTIMODAL_READER, Coils, LinkState, link_state
from sim_backend.multimodal import MultimodalTwin
from sim_backend.seeds import generator
from sim_backend.settings import MultimodalSettings

_PLACE = "III-C"


def _state(separation_mm: float) -> LinkState:
    return link_state(Coils(separation_mm=separation_mm), MULTIMODAL_READER, MultimodalSettings().power_w)


def _in_resistor_w(load_ohm: float, separation_mm: float, offset_mm: float) -> float:
    link = Coils(separation_mm=separation_mm, offset_mm=offset_mm)
    peak_v = MULTIMODAL_READER.tank(link).across_resistor_v(MULTIMODAL_READER.emf_v(link), load_ohm)
    return peak_v**2 / 2 / load_ohm


def coupling(seed: int) -> Findings:
    """The coils alone, with a resistor in place of the chip."""
    apart_mm, aside_mm, curves = range(10, 31, 2), range(0, 31, 2), []
    for kohm in (10, 100):
        apart = [1e3 * _in_resistor_w(1e3 * kohm, mm, 0) for mm in apart_mm]
        aside = [1e3 * _in_resistor_w(1e3 * kohm, 10, mm) for mm in aside_mm]
        curves += [
            Curve(f"Apart, {kohm} kΩ", apart_mm, apart),
            Curve(f"Off axis, {kohm} kΩ", aside_mm, aside),
        ]
    share = 100 * _in_resistor_w(10e3, 30, 0) / _in_resistor_w(10e3, 10, 0)
    note = "Against Neumann's double integral. The paper has only a plot, whose points lie below its theory."
    yield Result(
        "Power retained from 10 to 30 mm",
        near(9.49, percent=1),
        share,
        "%",
        "check",
        _PLACE,
        "a load of 10 kΩ",
        note=note,
    )
    yield Plot("Power in a resistor", "Displacement (mm)", "Power (mW)", curves, log="y")

    states = {mm: _state(mm) for mm in range(4, 38)}
    budget = {
        "Coil": "coil_loss_w",
        "Clamp": "clamp_heat_w",
        "Rectifier and regulator": "regulation_loss_w",
        "Chip": "drawn_w",
    }
    curves = [
        Curve(label, list(states), [1e3 * getattr(state, field) or np.nan for state in states.values()])
        for label, field in budget.items()
    ]
    yield Plot("Where the power goes", "Separation (mm)", "Power (mW)", curves, log="y")


def supply(seed: int) -> Findings:
    probe = Probe("multimodal", seed, source=GROUNDED)
    supply_v = {
        mm: float(probe.set(link={"separation_mm": mm}).record(0.2, "link").channel("supply").mean())
        for mm in range(10, 36, 5)
    }
    yield Result(
        "Regulated supply", near(3.27, percent=1), supply_v[25], "V", "entered", _PLACE, "25 mm apart"
    )
    change = 100 * np.ptp(list(supply_v.values())) / 3.27
    note = "It is the criterion of the next figure."
    yield Result(
        "Change in the supply",
        at_most(1),
        change,
        "%",
        "calibrated",
        _PLACE,
        "up to 35 mm apart",
        note=note,
        repeats=True,
    )
    condition = "the supply within 1%"
    yield Result(
        "Greatest separation",
        near(35),
        reach_mm(probe, "separation_mm", 25),
        "mm",
        "calibrated",
        _PLACE,
        condition,
    )
    probe = Probe(
        "multimodal", seed, source=GROUNDED, link={"separation_mm": MultimodalTwin.reach.separation_mm}
    )
    note = "Taken to hold at 35 mm apart. One current is fitted to it and to the last figure."
    yield Result(
        "Greatest offset",
        at_least(11),
        reach_mm(probe, "offset_mm", 0),
        "mm",
        "calibrated",
        "Table I",
        condition,
        note=note,
        repeats=True,
    )


def telemetry(seed: int) -> Findings:
    yield error_rate(
        Probe("multimodal", seed, link={"separation_mm": 35}), 60, _PLACE, "32 kb/s, 35 mm apart"
    )

    # Errors common enough to count at carrier level come only past the brown-out, as if powered by wire.
    rng, links = generator(seed, "load-shift keying"), {mm: _state(mm) for mm in (44, 46, 48, 50)}
    sent = rng.permutation(np.arange(2000) % 2).astype(np.uint8)
    counted = [
        bench.bit_error_rate(sent, load_shift.demodulate(load_shift.modulate(sent, link.eye, rng)))
        for link in links.values()
    ]
    curves = [
        Curve("Counted, squaring the 4 MHz carrier", list(links), counted),
        Curve("The twin's error rate", list(links), [link.bit_error_rate for link in links.values()]),
    ]
    yield Plot(
        "Bit errors, were the implant still powered", "Separation (mm)", "Bit error rate", curves, log="y"
    )
    yield _oscilloscope(seed, rng)


def _oscilloscope(seed: int, rng: np.random.Generator) -> Plot:
    """The view of the paper's figure 10, with the first 64 bits of samples that the twin sends."""
    link, sent = _state(35), MultimodalTwin(MultimodalSettings(), seed=seed).transmit(0.1)
    bits = sent[0].telemetry[64:128]
    envelope = load_shift.envelope(load_shift.modulate(bits, link.eye, rng))
    times_ms = np.arange(len(envelope)) * (len(bits) / 32 / len(envelope))
    halves = (times_ms * 64).astype(int)
    traces = {
        "Supply": np.full(len(envelope), link.supply_v / 3.3),
        "Data clock": 1 - halves % 2,
        "Sent": bits[halves // 2],
        "Demodulated": (envelope - envelope.min()) / np.ptp(envelope),
    }
    curves = [
        Curve(label, times_ms, level + 1.5 * (3 - row)) for row, (label, level) in enumerate(traces.items())
    ]
    return Plot("On an oscilloscope, 35 mm apart", "Time (ms)", "Level, offset for each trace", curves)


def wireless_noise(seed: int) -> Findings:
    probe = Probe("multimodal", seed, source=GROUNDED)
    apart = {mm: probe.set(link={"separation_mm": mm}).record(15).noise_lsb for mm in (10, 20, 30, 35)}
    yield Result(
        "Wireless noise, closest",
        near(2.3),
        apart[10],
        "LSB",
        "calibrated",
        _PLACE,
        "10 mm apart",
        note=TEN_BITS,
    )
    yield Result("Wireless noise, furthest", near(2.0), apart[35], "LSB", "calibrated", _PLACE, "35 mm apart")
    yield Plot(
        "Noise against distance",
        "Separation (mm)",
        "Noise (LSB)",
        [Curve("", list(apart), list(apart.values()))],
    )

    conflict = Conflict("At the full scale of the 10-bit figures, the wired noise alone exceeds it.", near(6))
    noise_lsb = probe.set(potential={"bits": 12}, link={"separation_mm": 25}).record(30).noise_lsb
    yield Result(
        "Wireless noise, 12 bits",
        at_most(2.5),
        noise_lsb,
        "LSB",
        "predicted",
        "Table I",
        "12 bits",
        conflict=conflict,
    )

    # Slow enough to fit the slowest link.
    probe.set(potential={"gain": 2}, chemical={"gain": 64}, link={"frame_ms": 1000})
    rates = {kbps: probe.set(link={"bit_rate_kbps": kbps}).record(10).noise_lsb for kbps in (32, 8, 5, 3, 2)}
    note = "The paper says only that the noise rises fast below 5 kb/s."
    yield Result(
        "Noise at 2 kb/s over that at 8 kb/s",
        at_least(1.5),
        rates[2] / rates[8],
        "×",
        "check",
        _PLACE,
        "25 mm apart",
        note=note,
    )
    yield Plot(
        "Noise against data rate",
        "Data rate (kb/s)",
        "Noise (LSB)",
        [Curve("", list(rates), list(rates.values()))],
    )
