"""Bench tests that need nothing but a chip's output, so that a real rig and a twin take them alike."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from implantlab.analysis import bench
from implantlab.device import Figure
from implantlab.protocol.meters import Span, meter
from implantlab.protocol.models import Measure
from implantlab.settings import validate
from implantlab.signals import Block, Stream, clip
from sim_backend.characterization.probe import GROUNDED, Probe, sine
from sim_backend.characterization.results import Curve, Findings, Plot, Table

Readings = Sequence[Mapping[str, Any]]
"""The values of each set-up's `measure` step."""

LEAST_RATE_HZ = 50
_USUAL_UV = 500.0  # the 1 mVpp of the 2009 paper
_LARGEST_UV = 10_000.0
_FASTEST_HZ = 20_000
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
    settle_s: float

    @property
    def instruction(self) -> str:
        if self.source == GROUNDED:
            return "Connect the input to the reference"
        peak_uv, hz = self.source["amplitude_uv"], self.source["frequency_hz"]
        return f"Give the input a sine of {hz:g} Hz and {peak_uv:g} µV peak ({2 * peak_uv:g} µVpp)"

    def steps(self, *, set_source: bool) -> list[dict[str, Any]]:
        measure = {"name": self.instruction, "duration_s": self.duration_s, "values": self.values}
        return [
            *[{"set": {"source": self.source}}] * set_source,
            {"wait_s": self.settle_s},
            {"measure": measure},
        ]


class Tone(NamedTuple):
    """The tone for distortion. What is None is chosen to suit the chip."""

    frequency_hz: float | None = None
    peak_uv: float | None = None


def stated_band(figures: Iterable[Figure]) -> tuple[float | None, float]:
    """The narrowest corners in a rig's signal chain. With a low-pass alone the chip is DC-coupled: 0."""
    corners: dict[str, list[float]] = {"High-pass": [], "Low-pass": []}
    for figure in figures:
        corners.get(figure.name, []).append(figure.value)
    lows, highs = corners.values()
    return max(lows, default=0.0 if highs else None), min(highs, default=math.inf)


def _prime_below(hz: float) -> int:
    """A prime shares no harmonic with the mains or with a round sample rate."""
    primes = (n for n in range(int(hz), 2, -1) if all(n % d for d in range(2, math.isqrt(n) + 1)))
    return next(primes, 3)


def set_ups(stream: Stream, figures: Iterable[Figure] = (), tone: Tone = Tone()) -> list[SetUp]:  # noqa: B008
    """Noise, distortion and then a sweep, for the first channel of a stream, within its `figures`' band."""
    channel, rate_hz = stream.channels[0], stream.rate_hz
    if channel.unit != "V" or rate_hz < LEAST_RATE_HZ:
        raise ValueError(
            f"The bench tests need volts at {LEAST_RATE_HZ} S/s or more, and {stream.name} has "
            f"{channel.unit} at {rate_hz:g} S/s. Choose another rig, or sample faster."
        )
    stated_hz, lowpass_hz = stated_band(figures)
    highpass_hz, top_hz = stated_hz or 0.0, min(0.4 * rate_hz, _FASTEST_HZ)
    range_uv = math.inf if stream.limits is None else 1e6 * abs(stream.limits[1] * channel.scale)
    if not 1 <= (tone.frequency_hz or 1) <= top_hz or (tone.peak_uv or 0) > range_uv:
        raise ValueError(
            f"The tone must lie from 1 to {top_hz:.5g} Hz, and within the rig's range of {range_uv:.5g} µV. "
            "Change it, or leave it out."
        )
    half_uv = _USUAL_UV if range_uv == math.inf else min(range_uv / 2, _LARGEST_UV)
    # The sweep stays small, so that compression does not bend it, unless the steps are coarse.
    sweep_uv = float(f"{min(half_uv, max(_USUAL_UV, half_uv / 5)):.2g}")
    middle_hz = min(math.sqrt(max(highpass_hz, 10) * min(lowpass_hz, top_hz)), lowpass_hz, rate_hz / 14)
    tone_hz = tone.frequency_hz or _prime_below(min(max(middle_hz, highpass_hz), top_hz))
    # A coupling capacitor takes some time constants to forget the last set-up.
    settle_s = _SETTLE_S if stated_hz is None else min(_SETTLE_S, max(1.5 / (stated_hz or math.inf), 0.5))

    long_s, flat_hz = min(16.0, _MOST_SAMPLES / rate_hz), min(max(100, 10 * highpass_hz), rate_hz / 5)
    noise: dict[str, dict[str, Any]] = {
        "rms": {"kind": "rms"},
        "density": {
            "kind": "noise_density",
            "low_hz": max(5, min(2 * highpass_hz, flat_hz / 2)),
            "high_hz": flat_hz,
        },
    }
    purity = {kind: {"kind": kind} for kind in ("thd", "sndr", "enob")}
    large = sine(tone.peak_uv or float(f"{half_uv:.2g}"), tone_hz)
    found = [
        SetUp(GROUNDED, long_s, noise, settle_s),
        SetUp(large, min(long_s / 2, max(2, 100 / tone_hz)), purity, settle_s),
    ]
    sweep = np.geomspace(max(0.5, highpass_hz / 4), min(top_hz, max(3 * lowpass_hz, 10)), 7).tolist()
    # A steep filter falls between two tones of the sweep, so two more stand about its stated corner.
    for hz in sorted(sweep + [hz for hz in (0.7 * lowpass_hz, 1.4 * lowpass_hz) if sweep[0] < hz < top_hz]):
        window_s, hz = (4.0, round(2 * hz) / 2) if hz < 5 else (1.0, round(hz))
        amplitude = {"kind": "tone", "frequency_hz": hz, "window_s": window_s}
        if found[-1].values != {"amplitude": amplitude}:
            found.append(SetUp(sine(sweep_uv, hz), 1.25 * window_s, {"amplitude": amplitude}, settle_s))
    return found


def read_twin(
    probe: Probe, plan: Sequence[SetUp], begins: Callable[[SetUp], None] = lambda _: None
) -> Readings:
    """By the meters of a run's `measure` step."""
    readings = []
    for set_up in plan:
        begins(set_up)
        probe.set(source=set_up.source).run(set_up.settle_s)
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


def _upper_corner_hz(band: bench.Band, hz: Sequence[float], gains: Sequence[float]) -> float:
    """The fitted pole or, for a filter that is not one pole, where the sweep falls by 3 dB."""
    fitted = [
        band.gain / math.hypot(1, band.highpass_hz / f) / math.hypot(1, f / band.lowpass_hz) for f in hz
    ]
    level = max(gains) / math.sqrt(2)
    if np.allclose(fitted, gains, rtol=0, atol=0.1 * max(gains)) or gains[-1] >= level:
        return band.lowpass_hz
    return bench.falls_to_hz(hz, np.maximum(gains, 1e-9), level)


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
    # A ripple in the passband also fits as a high-pass, but does not go on falling.
    if band.highpass_hz > hz[0] / 5 and gains[0] < 0.99 * gains[1]:
        found["Lower corner"] = band.highpass_hz
    if band.lowpass_hz < 3 * hz[-1]:
        found["Upper corner"] = upper_hz = _upper_corner_hz(band, hz, gains)
        if current_ua:
            found["NEF"] = bench.noise_efficiency_factor(quiet["rms"], current_ua * 1e-6, upper_hz)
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
