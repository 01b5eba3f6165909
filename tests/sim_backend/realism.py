"""The twins' signals beside real recordings, by one measuring code.

`python -m tests.sim_backend.realism FOLDER` writes the table in docs/sources.md.
"""

import re
import sys
from pathlib import Path
from typing import NamedTuple

import edfio
import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import butter, find_peaks, hilbert, sosfiltfilt

from sim_backend.sources.brain import BrainSource
from sim_backend.sources.settings import Brain
from sim_backend.sources.subject import Subject

PAGE = Path(__file__).parents[2] / "docs" / "sources.md"


class Row(NamedTuple):
    name: str
    ours: list[float]
    real: list[float]
    files: str


def band(signal, low_hz, high_hz):
    values, rate_hz = signal
    return sosfiltfilt(butter(4, (low_hz, high_hz), "bandpass", fs=rate_hz, output="sos"), values)


def variation(values):
    return np.std(values) / np.mean(values)


def envelope_variation(signal, low_hz, high_hz):
    second = round(signal[1])
    return variation(np.abs(hilbert(band(signal, low_hz, high_hz)))[second:-second])


def troughs_s(signal):
    values = band(signal, 1, 40)
    values /= np.sqrt(uniform_filter1d(values**2, round(2 * signal[1])))
    return find_peaks(-values, height=1.2, distance=round(0.07 * signal[1]))[0] / signal[1]


def at_the_electrode(seed, seconds, rate_hz, prepare=lambda subject: None, **settings):
    """Microvolts with their rate, and the ground truth."""
    subject = Subject(seed, 0)
    prepare(subject)
    source = BrainSource(Brain(**settings), 1, subject)
    microvolts = 1e6 * source.at(np.arange(0, seconds, 1 / rate_hz)).differential[0]
    return (microvolts, rate_hz), source.events(0, seconds)


def _walking(seed):
    (values, rate_hz), (walk,) = at_the_electrode(seed, 59, 1250, site="hippocampus")
    return values[
        round((walk.time_s + 1) * rate_hz) : round((walk.time_s + walk.duration_s - 1) * rate_hz)
    ], rate_hz


def _intervals_s(seed):
    source = BrainSource(Brain(units=1, log_spikes=True), 1, Subject(seed, 0))
    return np.diff([event.time_s for event in source.events(0, 120)])


def _o1(path):
    signal = next(signal for signal in edfio.read_edf(path).signals if signal.label.startswith("O1"))
    return signal.data[:-160], 160  # The last second is padding.


def compare(data, seeds=range(5)):
    def pair(files, ours, real):
        return lambda name, measure: Row(name, list(map(measure, ours)), list(map(measure, real)), files)

    closed = pair(
        "`eeg/S002R02`, `S003R02` at O1",
        [at_the_electrode(seed, 60, 160, lambda s: s.set_eyes(closed=True))[0] for seed in seeds],
        [_o1(data / "eeg" / f"{person}R02.edf") for person in ("S002", "S003")],
    )
    opened = pair(
        "`eeg/S002R01`, `S003R01` at O1",
        [at_the_electrode(seed, 60, 160)[0] for seed in seeds],
        [_o1(data / "eeg" / f"{person}R01.edf") for person in ("S002", "S003")],
    )
    theta = pair(
        "`lfp/ca1`", [_walking(seed) for seed in seeds], [(1e3 * np.load(data / "lfp" / "ca1.npy"), 1250)]
    )
    spikes = pair(
        "`spikes/starling_trial1`, `5`",
        [_intervals_s(seed) for seed in seeds],
        [
            np.diff(np.loadtxt(data / "spikes" / f"starling_trial{n}_spike_times.csv", skiprows=1))
            for n in (1, 5)
        ],
    )
    seizure = pair(
        "`seizure/bonn_S001`, `S002`",
        [
            at_the_electrode(seed, 23.6, 173.61, lambda s: s.induce_seizure(24), site="cortex")[0]
            for seed in seeds
        ],
        [(np.loadtxt(data / "seizure" / f"bonn_{name}.txt"), 173.61) for name in ("S001", "S002")],
    )
    return [
        closed("Alpha envelope, coefficient of variation", lambda x: envelope_variation(x, 8, 13)),
        closed("Alpha with the eyes closed, µV rms", lambda x: band(x, 8, 13).std()),
        opened("Alpha with the eyes open, µV rms", lambda x: band(x, 8, 13).std()),
        theta("Hippocampus during theta, µV rms", lambda x: x[0].std()),
        theta("Theta envelope, coefficient of variation", lambda x: envelope_variation(x, 6, 10)),
        theta("Hippocampus from 30 to 100 Hz, µV rms", lambda x: band(x, 30, 100).std()),
        spikes("Spike intervals, coefficient of variation", variation),
        spikes("Spike intervals under 20 ms, share", lambda intervals_s: np.mean(intervals_s < 0.02)),
        seizure("Seizure on the cortex, µV rms", lambda x: x[0].std()),
        seizure("Seizure's discharges a second", lambda x: 1 / np.diff(troughs_s(x)).mean()),
        seizure(
            "Intervals of its discharges, coefficient of variation",
            lambda x: variation(np.diff(troughs_s(x))),
        ),
    ]


def _span(values):
    ends = dict.fromkeys(
        f"{value:.0f}" if value >= 10 else f"{value:.2g}" for value in (min(values), max(values))
    )
    return " to ".join(ends)


def table(rows):
    lines = [f"| {row.name} | {_span(row.ours)} | {_span(row.real)} | {row.files} |\n" for row in rows]
    return "| Measure | Simulated | Real | Files |\n|---|---|---|---|\n" + "".join(lines)


if __name__ == "__main__":
    text = table(compare(Path(sys.argv[1])))
    page = re.sub(r"\| Measure \| Simulated.*\n(\|.*\n)+", text, PAGE.read_text(encoding="utf-8"))
    PAGE.write_text(page, encoding="utf-8")
    print(text)
