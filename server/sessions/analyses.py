"""Analyses of a stored recording. Each takes plain options and gives plain values, to run in any process."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from implantlab import analysis
from implantlab.analysis import AnalysisError, Band, Conditioner, Conditioning, Trace
from implantlab.analysis.binning import Binner
from implantlab.analysis.options import Detection
from implantlab.analysis.spectra import BandPower
from implantlab.analysis.spikes import AFTER_S, BEFORE_S
from implantlab.analysis.traces import check_window
from implantlab.analysis.transients import TransientDetector
from implantlab.recording import Recording, open_recording
from implantlab.signals import Channel, Event

MAX_VALUES = 1_000_000
"""In a reply."""
MAX_EVENTS = 10_000
MAX_BOLUSES = 1000
MAX_BINS = 100_000
MAX_LAGS = 1000
_WAVEFORMS = 100

Answer = dict[str, Any]


@dataclass(frozen=True)
class Source:
    """Some channels of a stream over a span. `conditioning.channels` are positions."""

    folder: Path
    stream: str
    start_s: float
    stop_s: float
    conditioning: Conditioning
    channels: tuple[Channel, ...]
    rate_hz: float
    """The highest in the span."""
    values: int
    """How many have to be read."""

    @property
    def length_s(self) -> float:
        return self.stop_s - self.start_s

    def traces(self) -> Iterator[Trace]:
        recording, options = open_recording(self.folder), self.conditioning
        if options.reference is None:
            read = [int(position) for position in options.channels or ()]
            conditioner = Conditioner(options.model_copy(update={"channels": None}), self.channels)
        else:
            read, conditioner = None, Conditioner(options, recording.channels(self.stream))
        for item in recording.read(self.stream, start_s=self.start_s, stop_s=self.stop_s, channels=read):
            yield from conditioner.feed(item)

    def answer(self, **values: Any) -> Answer:
        plain = {
            key: value.tolist() if isinstance(value, np.ndarray) else value for key, value in values.items()
        }
        span = {"stream": self.stream, "start_s": self.start_s, "stop_s": self.stop_s}
        return {**span, "channels": self.channels, **plain}

    def binner(self, points: int) -> Binner:
        _limit(points * len(self.channels), "Ask for fewer points or channels.")
        step_s = max(self.length_s / points, 1 / self.rate_hz)
        return Binner(start_s=self.start_s, stop_s=self.stop_s, step_s=step_s)

    def check_window(self, window_s: float) -> None:
        check_window(window_s, self.rate_hz, len(self.channels))

    def frequencies(self, window_s: float, max_hz: float | None) -> int:
        self.check_window(window_s)
        return math.floor(min(max_hz or math.inf, self.rate_hz / 2) * window_s) + 2


def _limit(values: float, way_out: str) -> None:
    if values > MAX_VALUES:
        raise AnalysisError(f"That is {values:,.0f} values, and a reply holds {MAX_VALUES:,}. {way_out}")


def filtered(source: Source, *, points: int) -> Answer:
    _limit(2 * points * len(source.channels), "Ask for fewer points or channels.")
    step_s = max(source.length_s / points, 1 / source.rate_hz)
    count = math.ceil(source.length_s / step_s - 1e-9)
    least, most = np.full((2, count, len(source.channels)), np.nan)
    for trace in source.traces():
        bins = np.clip(((trace.times_s - source.start_s) / step_s + 1e-9).astype(np.int64), 0, count - 1)
        edges = np.flatnonzero(np.diff(bins, prepend=-1))
        for kept, pick in ((least, np.fmin), (most, np.fmax)):
            kept[bins[edges]] = pick(kept[bins[edges]], pick.reduceat(trace.values, edges))
    return source.answer(times_s=source.start_s + step_s * np.arange(count), minimum=least.T, maximum=most.T)


def spectrum(source: Source, *, window_s: float, max_hz: float | None) -> Answer:
    _limit(source.frequencies(window_s, max_hz) * len(source.channels), "Lower max_hz, or shorten window_s.")
    found = analysis.spectrum(source.traces(), window_s=window_s, max_hz=max_hz)
    bands = [
        {"name": name, **band.model_dump(), "power": found.power(band.low_hz, band.high_hz).tolist()}
        for name, band in analysis.BANDS.items()
        if found.frequencies_hz[1] <= band.high_hz - band.low_hz and band.high_hz <= found.frequencies_hz[-1]
    ]
    return source.answer(
        frequencies_hz=found.frequencies_hz, density=found.density, windows=found.windows, bands=bands
    )


def spectrogram(source: Source, *, window_s: float, max_hz: float | None, columns: int) -> Answer:
    size = source.frequencies(window_s, max_hz) * len(source.channels)
    _limit(size * min(columns, 2 * source.length_s / window_s), "Lower max_hz, or ask for fewer columns.")
    span = {"start_s": source.start_s, "stop_s": source.stop_s}
    found = analysis.spectrogram(source.traces(), **span, columns=columns, window_s=window_s, max_hz=max_hz)
    density = found.density.transpose(1, 0, 2)
    return source.answer(times_s=found.times_s, frequencies_hz=found.frequencies_hz, density=density)


def _powers(source: Source, band: Band, window_s: float, step_s: float) -> Iterator[Trace]:
    source.check_window(window_s)
    # A little closer than the bins, so that each gets one; never so close that the work explodes.
    stage = BandPower(band, window_s=window_s, step_s=min(window_s / 2, max(0.9 * step_s, window_s / 20)))
    return (power for trace in source.traces() for power in stage.feed(trace))


def band_power(source: Source, *, band: Band, window_s: float, points: int) -> Answer:
    _limit(points * len(source.channels), "Ask for fewer points or channels.")
    step_s = max(source.length_s / points, window_s / 4)
    powers = _powers(source, band, window_s, step_s)
    found = analysis.series(powers, start_s=source.start_s, stop_s=source.stop_s, step_s=step_s)
    return source.answer(times_s=found.times_s, power=found.values.T)


def _finds(source: Source, finder: analysis.Detector) -> Iterator[Event]:
    for trace in source.traces():
        yield from finder.feed(trace)
    yield from finder.finish()


def spikes(source: Source, *, options: analysis.Spikes, points: int) -> Answer:
    _limit(points * len(source.channels), "Ask for fewer points or channels.")
    finder, step_s = analysis.SpikeDetector(options, waveforms=True), max(source.length_s / points, 0.1)
    count = math.ceil(source.length_s / step_s - 1e-9)
    units: dict[str, Answer] = {
        channel.name: {"count": 0, "noise": None, "times_s": [], "amplitudes": [], "waveforms": []}
        for channel in source.channels
    }
    counts = {name: np.zeros(count) for name in units}
    seen_s = np.zeros((count, len(units)))
    listed, shown = MAX_VALUES // 10 // len(units), max(1, min(_WAVEFORMS, 2000 // len(units)))
    for trace in source.traces():
        bins = np.minimum(((trace.times_s - source.start_s) / step_s).astype(np.int64), count - 1).clip(0)
        seen_s += np.outer(
            np.bincount(bins, minlength=count) / trace.stream.rate_hz, ~np.isnan(trace.values[0])
        )
        for find in finder.feed(trace):
            unit = units[find.data["channel"]]
            unit["count"], unit["noise"] = unit["count"] + 1, find.data["noise"]
            counts[find.data["channel"]][min(int((find.time_s - source.start_s) / step_s), count - 1)] += 1
            if unit["count"] <= listed:
                unit["times_s"].append(find.time_s)
                unit["amplitudes"].append(find.data["amplitude"])
            if len(unit["waveforms"]) < shown and trace.stream.rate_hz == source.rate_hz:
                unit["waveforms"].append(find.data["waveform"])
    with np.errstate(invalid="ignore", divide="ignore"):
        for (name, unit), seen in zip(units.items(), seen_s.T, strict=True):
            unit |= {
                "rate_hz": float(counts[name].sum() / seen.sum()),
                "rates_hz": (counts[name] / seen).tolist(),
            }
    before = round(BEFORE_S * source.rate_hz)
    return source.answer(
        spikes=[{"channel": name, **unit} for name, unit in units.items()],
        times_s=source.start_s + step_s * (np.arange(count) + 0.5),
        waveform_times_s=np.arange(-before, round(AFTER_S * source.rate_hz) + 1) / source.rate_hz,
    )


def seizures(source: Source, *, options: Detection) -> Answer:
    source.check_window(1.0)
    ends = (find for find in _finds(source, analysis.detector(options)) if find.label == "seizure end")
    found = [
        {
            "start_s": end.data["onset_s"],
            "stop_s": end.time_s,
            **{k: end.data[k] for k in ("channel", "level_uv")},
        }
        for end in ends
    ]
    return source.answer(seizures=found[:MAX_EVENTS], count=len(found))


def transients(source: Source, *, options: analysis.Transients, points: int) -> Answer:
    source.check_window(options.smoothing_s)
    points = max(1, min(points, math.floor(source.length_s / options.smoothing_s / 1.5)))
    finder, signal, baseline = TransientDetector(options), source.binner(points), source.binner(points)
    found, count = [], 0
    for trace in source.traces():
        signal.feed(trace)
        for find in finder.feed(trace):
            if (count := count + 1) <= MAX_EVENTS:
                found.append({"kind": find.label, "time_s": find.time_s, **find.data})
                del found[-1]["decided_s"]
        for under in finder.baselines:
            baseline.feed(under)
    means = signal.series()
    return source.answer(
        transients=found,
        count=count,
        times_s=means.times_s,
        values=means.values.T,
        baseline=baseline.series().values.T,
    )


def calibration(source: Source, *, label: str | None, concentration_um: float) -> Answer:
    recording = open_recording(source.folder)
    if label is None:
        boluses = analysis.additions(recording.events().values())
    else:
        times_s = event_times_s(recording, source, label)
        boluses = [analysis.Addition(at_s, n * concentration_um) for n, at_s in enumerate(times_s, 1)]
    step_s = max(0.1, source.length_s / MAX_BINS)
    current = analysis.series(source.traces(), start_s=source.start_s, stop_s=source.stop_s, step_s=step_s)
    if len(boluses) > MAX_BOLUSES:
        raise AnalysisError(f"A calibration takes at most {MAX_BOLUSES:,} boluses. Choose a shorter span.")
    line = analysis.calibrate(current, boluses)
    return source.answer(**{name: getattr(line, name) for name in line.__slots__})


def event_times_s(recording: Recording, source: Source, label: str) -> list[float]:
    events = [e for e in recording.events().values() if source.start_s <= e.time_s < source.stop_s]
    times_s = [event.time_s for event in events if event.label == label]
    if not times_s:
        known = ", ".join(name for name, _ in Counter(event.label for event in events).most_common(20))
        raise AnalysisError(
            f"No event in this span is labelled {label!r}. The labels are: {known or 'none'}."
        )
    if len(times_s) > MAX_EVENTS:
        raise AnalysisError(f"An average takes at most {MAX_EVENTS:,} events. Choose a shorter span.")
    return times_s


def average(
    source: Source,
    *,
    label: str,
    before_s: float,
    after_s: float,
    points: int,
    subtract_baseline: bool,
    band: Band | None,
    window_s: float,
) -> Answer:
    _limit(3 * points * len(source.channels), "Ask for fewer points or channels.")
    times_s = event_times_s(open_recording(source.folder), source, label)
    step_s = max((before_s + after_s) / points, window_s / 8 if band else 1 / source.rate_hz)
    found = analysis.event_average(
        _powers(source, band, window_s, step_s) if band else source.traces(),
        times_s,
        before_s=before_s,
        after_s=after_s,
        step_s=step_s,
        subtract_baseline=subtract_baseline,
    )
    arrays = {"mean": found.mean.T, "sem": found.sem.T, "counts": found.counts.T}
    return source.answer(events=len(times_s), lags_s=found.lags_s, **arrays) | {"channels": found.channels}


def correlation(
    source: Source, *, other: Source, band: Band, window_s: float, step_s: float, max_lag_s: float
) -> Answer:
    if source.length_s > MAX_BINS * step_s or max_lag_s > MAX_LAGS * step_s:
        raise AnalysisError(
            f"A correlation takes at most {MAX_BINS:,} steps, and lags of {MAX_LAGS:,}. Lengthen step_s."
        )
    bins = {"start_s": source.start_s, "stop_s": source.stop_s, "step_s": step_s}
    power = analysis.series(_powers(source, band, window_s, step_s), **bins)
    level = analysis.series(other.traces(), **bins)
    found = analysis.lagged_correlation(power, level, max_lag_s=max_lag_s)
    return source.answer(
        with_channel=other.channels[0],
        lags_s=found.lags_s,
        r=found.r,
        peak_lag_s=found.peak[0],
        peak_r=found.peak[1],
        times_s=power.times_s,
        power=power.values[:, 0],
        level=level.values[:, 0],
    )
