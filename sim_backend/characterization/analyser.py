"""An amplifier alone between a generator and a spectrum analyser, as the papers measured theirs."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Literal, Protocol

import numpy as np

from implantlab.analysis import bench
from implantlab.signals import Floats
from sim_backend.characterization.results import Curve, Plot
from sim_backend.circuits.amplifier import Amplifier, AmplifierDesign
from sim_backend.seeds import generator
from sim_backend.sources.source import Drive

_SAMPLES_PER_CYCLE = 32
_CYCLES, _SETTLING_CYCLES = 40, 20
_ELECTRODE_OFFSET_V = 50e-3
_SPAN_POINTS = 20_000


class Stage(Protocol):
    def process(self, drive: Drive) -> Floats: ...


def decibels(ratio: float) -> float:
    return 20 * math.log10(ratio)


def decades(low: float, high: float, *, per_decade: int = 6) -> Floats:
    return np.geomspace(low, high, round(per_decade * math.log10(high / low)) + 1, dtype=np.float64)


class Analyser:
    """`build` makes the stage afresh for a sample rate, which is never below `slowest_hz`."""

    peak_v = 1e-3  # of the tone that measures the gain

    def __init__(
        self, build: Callable[[float], Stage], *, slowest_hz: float = 0.0, offset_v: float = 0.0
    ) -> None:
        self._build, self._slowest_hz, self._offset_v = build, slowest_hz, offset_v

    @classmethod
    def of(cls, design: AmplifierDesign, seed: int) -> "Analyser":
        """An AC-coupled amplifier of the design's mean gain, with an electrode's offset at its input."""
        one, rng = replace(design, gains=(float(np.mean(design.gains)),)), generator(seed, "analyser")
        return cls(
            lambda rate_hz: Amplifier(one, rate_hz, rng),
            slowest_hz=20 * (design.highpass_hz or 0),
            offset_v=_ELECTRODE_OFFSET_V,
        )

    def tone(
        self, frequency_hz: float, peak_v: float, into: Literal["differential", "common_mode", "supply"]
    ) -> tuple[Floats, float]:
        """The settled output, and its sample rate."""
        rate_hz = max(_SAMPLES_PER_CYCLE * frequency_hz, self._slowest_hz)
        cycles = np.arange(0, _SETTLING_CYCLES + _CYCLES, frequency_hz / rate_hz)
        wave = peak_v * np.sin(2 * math.pi * cycles)[None]
        drive = Drive(
            wave * (into == "differential") + self._offset_v,
            common_mode=wave if into == "common_mode" else None,
            supply=wave if into == "supply" else None,
        )
        return self._build(rate_hz).process(drive)[0, cycles >= _SETTLING_CYCLES], rate_hz

    def gain(self, frequency_hz: float) -> float:
        return (
            bench.tone_amplitude(*self.tone(frequency_hz, self.peak_v, "differential"), frequency_hz)
            / self.peak_v
        )

    def response(self, low_hz: float, high_hz: float) -> tuple[Floats, Floats]:
        frequencies_hz = decades(low_hz, high_hz)
        return frequencies_hz, np.array([self.gain(hz) for hz in frequencies_hz.tolist()])

    def thd(self, frequency_hz: float, peak_v: float) -> float:
        return bench.dynamic_performance(*self.tone(frequency_hz, peak_v, "differential")).thd

    def worst_rejection_db(self, into: Literal["common_mode", "supply"]) -> float:
        """From 1 Hz to 10 kHz."""
        leaks = {
            hz: bench.tone_amplitude(*self.tone(hz, 0.5, into), hz) / 0.5 for hz in (1, 10, 100, 1e3, 1e4)
        }
        return min(decibels(self.gain(hz) / leak) for hz, leak in leaks.items())

    def noise(self, gain: float, top_hz: float, *, bottom_hz: float = math.inf) -> tuple[Floats, Floats]:
        """Frequencies, and the output's power density over the midband gain.

        It takes two spans or, to reach down to `bottom_hz`, one for every two decades.
        """
        slow_hz = max(1e3, self._slowest_hz)
        rates_hz = [slow_hz, max(2.5 * top_hz, slow_hz)]
        if (lowest_hz := _SPAN_POINTS * bottom_hz) < math.inf:
            lowest_hz = min(lowest_hz, rates_hz[-1])
            count = 1 + math.ceil(math.log(rates_hz[-1] / lowest_hz, 100))
            rates_hz = np.geomspace(lowest_hz, rates_hz[-1], count).tolist()
        joins_hz, spans = [0, *(rate_hz / 20 for rate_hz in rates_hz[:-1]), math.inf], []
        for rate_hz, (low_hz, high_hz) in zip(rates_hz, pairwise(joins_hz), strict=True):
            volts = self._build(rate_hz).process(Drive(np.zeros((1, 400_000))))[0] / gain
            span = np.array(bench.noise_density(volts, rate_hz, resolution_hz=rate_hz / _SPAN_POINTS))
            spans.append(span[:, (span[0] >= low_hz) & (span[0] < high_hz) & (span[0] <= top_hz)])
        hz, density = np.hstack(spans)
        return hz, density


def response_plot(responses: dict[str, tuple[Floats, Floats]]) -> Plot:
    curves = [Curve(label, hz, 20 * np.log10(gains)) for label, (hz, gains) in responses.items()]
    return Plot("Frequency response", "Frequency (Hz)", "Gain (dB)", curves, log="x")


def noise_plot(densities: dict[str, tuple[Floats, Floats]]) -> Plot:
    curves = []
    for label, (hz, density) in densities.items():
        edges = decades(hz[0], hz[-1], per_decade=15)
        counts = np.histogram(hz, edges)[0]
        centres, means = (
            np.histogram(hz, edges, weights=w)[0][counts > 0] / counts[counts > 0] for w in (hz, density)
        )
        curves.append(Curve(label, centres, 1e9 * np.sqrt(means)))
    return Plot("Noise over the midband gain", "Frequency (Hz)", "Density (nV/√Hz)", curves, log="xy")
