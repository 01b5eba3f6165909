"""Bench tests that need nothing but a chip's output, so that a real rig and a twin take them alike."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from implantlab.analysis import bench
from implantlab.protocol.meters import Span, meter
from implantlab.protocol.models import Measure
from implantlab.settings import validate
from implantlab.signals import Block, Stream, clip
from sim_backend.characterization.probe import GROUNDED, Probe, sine
from sim_backend.characterization.results import Curve, Findings, Plot, Table

Readings = Sequence[Mapping[str, Any]]
"""The values of each set-up's `measure` step."""

LEAST_RATE_HZ = 50
_TONE_UV = 500.0  # the 1 mVpp of the 2009 paper
_SETTLE_S = 3.0
_MOST_SAMPLES = 400_000
# These are of the amplifier, where a paper gives no figure for the whole channel.
_PAPERS = ("Mollazadeh 2009", "Mollazadeh 2008", "Lee 2016", "Irazoqui-Pastor")
_PUBLISHED = {
    ("Gain error", "%"): ("", "", "", ""),
    ("Lower corner", "Hz"): ("0.24", "0.2 to 94", "1 to 800", ""),
    ("Upper corner", "Hz"): ("140 to 8200", "140 to 8200", "3000 to 8000", "10000"),
    ("Noise", "µVrms"): ("2.5", "1.94", "5.38", "8"),
    ("Noise density", "nV/√Hz"): ("100", "18", "", ""),
    ("NEF", ""): ("3.2", "2.9", "", ""),
    ("THD", "%"): ("under 0.3", "0.5", "", ""),
    ("SNDR", "dB"): ("", "", "50.05", ""),
    ("ENOB", "bit"): ("", "", "8.02", ""),
}


class SetUp(NamedTuple):
    """What the input is given, and what is then measured for `duration_s`."""

    source: dict[str, Any]
    duration_s: float
    values: dict[str, dict[str, Any]]

    @property
    def instruction(self) -> str:
        if self.source == GROUNDED:
            return "Connect the input to the reference"
        peak_uv, hz = self.source["amplitude_uv"], self.source["frequency_hz"]
        return f"Give the input a sine of {hz:g} Hz and {peak_uv:g} µV peak ({2 * peak_uv:g} µVpp)"

    def steps(self, *, set_source: bool) -> list[dict[str, Any]]:
        measure = {"name": self.instruction, "duration_s": self.duration_s, "values": self.values}
        return [*[{"set": {"source": self.source}}] * set_source, {"wait_s": _SETTLE_S}, {"measure": measure}]


def set_ups(stream: Stream) -> list[SetUp]:
    """Noise, distortion and then a sweep, for the first channel of a stream."""
    channel, rate_hz = stream.channels[0], stream.rate_hz
    if channel.unit != "V" or rate_hz < LEAST_RATE_HZ:
        raise ValueError(
            f"The bench tests need volts at {LEAST_RATE_HZ} S/s or more, and {stream.name} has "
            f"{channel.unit} at {rate_hz:g} S/s. Choose another rig, or sample faster."
        )
    range_uv = math.inf if stream.limits is None else 1e6 * abs(stream.limits[1] * channel.scale)
    peak_uv, long_s = float(f"{min(_TONE_UV, range_uv / 2):.2g}"), min(16.0, _MOST_SAMPLES / rate_hz)
    noise: dict[str, dict[str, Any]] = {
        "rms": {"kind": "rms"},
        "density": {"kind": "noise_density", "low_hz": 5, "high_hz": min(100, rate_hz / 5)},
    }
    purity = {kind: {"kind": kind} for kind in ("thd", "sndr", "enob")}
    found = [SetUp(GROUNDED, long_s, noise), SetUp(sine(peak_uv, min(37, rate_hz // 14)), long_s / 2, purity)]
    for hz in np.geomspace(0.5, min(0.4 * rate_hz, 20_000), 7).tolist():
        window_s, hz = (8.0, round(2 * hz) / 2) if hz < 5 else (1.0, round(hz))
        tone = {"kind": "tone", "frequency_hz": hz, "window_s": window_s}
        found.append(SetUp(sine(peak_uv, hz), 2 * window_s, {"amplitude": tone}))
    return found


def read_twin(probe: Probe, plan: Sequence[SetUp]) -> Readings:
    """By the meters of a run's `measure` step."""
    readings = []
    for set_up in plan:
        probe.set(source=set_up.source).run(_SETTLE_S)
        span = Span(probe.now_s, set_up.duration_s, probe.streams)
        step = validate(Measure, {"duration_s": set_up.duration_s, "values": set_up.values})
        meters = {name: meter(quantity, span) for name, quantity in step.values.items()}
        for item in probe.run(set_up.duration_s):
            if isinstance(block := clip(item, span.start_s, None), Block):
                for each in meters.values():
                    each.feed(block)
        readings.append({name: each.read()[0] for name, each in meters.items()})
    return readings


def _sweep(plan: Sequence[SetUp], readings: Readings) -> tuple[list[float], list[float]]:
    """Frequencies, and the recorded amplitude over the applied one."""
    tones = [(each.source, read["amplitude"]) for each, read in zip(plan[2:], readings[2:], strict=True)]
    return [s["frequency_hz"] for s, _ in tones], [1e6 * found / s["amplitude_uv"] for s, found in tones]


def figures(plan: Sequence[SetUp], readings: Readings, current_ua: float | None) -> dict[str, float]:
    """A corner far beyond the sweep is left out, and so is NEF without a current."""
    (quiet, tone, *_), (hz, gains) = readings, _sweep(plan, readings)
    found = {"Noise": 1e6 * quiet["rms"], "Noise density": 1e9 * quiet["density"]}
    found |= {"THD": tone["thd"], "SNDR": tone["sndr"], "ENOB": tone["enob"]}
    found["Gain error"] = 100 * (max(gains) - 1)
    # Far down a steep filter, two single poles describe nothing.
    near = [index for index, gain in enumerate(gains) if gain > max(gains) / 10]
    if len(near) < 3:
        return found
    band = bench.fit_band([hz[index] for index in near], [gains[index] for index in near])
    if band.highpass_hz > hz[0] / 5:
        found["Lower corner"] = band.highpass_hz
    if band.lowpass_hz < 3 * hz[-1]:
        found["Upper corner"] = band.lowpass_hz
        if current_ua:
            found["NEF"] = bench.noise_efficiency_factor(quiet["rms"], current_ua * 1e-6, band.lowpass_hz)
    return found


def comparison(plan: Sequence[SetUp], readings: Mapping[str, Readings], current_ua: float | None) -> Findings:
    """A column for each of `readings`, beside the four papers."""
    columns = [
        {name: f"{value:.4g}" for name, value in figures(plan, each, current_ua).items()}
        for each in readings.values()
    ]
    rows = [
        [name, unit, *(column.get(name, "") for column in columns), *published]
        for (name, unit), published in _PUBLISHED.items()
    ]
    tone = plan[1].source
    note = (
        "The measured columns are of the first channel as a whole, converter included, with distortion at "
        f"{tone['frequency_hz']:g} Hz and {tone['amplitude_uv']:g} µV peak. "
        "The gain is that of the best tone. Each paper's figures hold under its own conditions. "
        "An empty cell was not published, or lay beyond what was measured."
    )
    yield Table(["Figure", "Unit", *readings, *_PAPERS], rows, note)
    sweeps = {label: _sweep(plan, each) for label, each in readings.items()}
    curves = [
        Curve(label, hz, 20 * np.log10(np.maximum(gains, 1e-6))) for label, (hz, gains) in sweeps.items()
    ]
    yield Plot("Recorded over applied", "Frequency (Hz)", "Gain (dB)", curves, log="x")
