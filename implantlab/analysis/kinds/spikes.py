"""Spike detection by threshold, with the noise taken from the median so that spikes do not raise it."""

import math
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import ConfigDict, Field

from implantlab.analysis.counting import Counted, Counting
from implantlab.analysis.definition import (
    MAX_VALUES,
    QUICK_WINDOWS,
    Analysis,
    DetectorKind,
    Record,
    Row,
    Span,
)
from implantlab.analysis.detectors import Detector, detected
from implantlab.analysis.options import Band, hertz_option, points_option
from implantlab.analysis.resolution import Resolution
from implantlab.analysis.spike_noise import FRAME_S, JUMP, MEDIAN_TO_SIGMA, Noise
from implantlab.analysis.stimuli import Stimuli, blank_label_option, blank_option
from implantlab.analysis.traces import (
    AnalysisError,
    Continuity,
    Piece,
    Trace,
    check_window,
    joined,
    same_channels,
)
from implantlab.settings import setting
from implantlab.signals import Channel, Event, Floats, Stream

BEFORE_S, AFTER_S = 0.6e-3, 1.4e-3
"""A waveform's extent around its peak."""

_PERIODS = 1.5  # of the lower edge, to each side: a shorter filter lets hippocampal ripples through
_LATELY_S = 0.01
_ROUNDING = 1e-12  # of the signal's size: what the filter leaves of a constant
# The filter makes a large spike ring. A peak within its reach of one so much larger is that ringing.
_RINGING_SHARE = 0.3
_WAVEFORMS = 100


class Spikes(Band):
    """Peaks of the band-passed signal that stand out of its noise."""

    model_config = ConfigDict(title="Spikes")

    kind: Literal["spikes"] = "spikes"
    low_hz: float = setting(500, title="From", description="The lower edge.", unit="Hz", ge=50, le=5000)
    high_hz: float = hertz_option(6000, "To", "The band's upper edge. Unused above 0.45 of the sample rate.")
    threshold: float = setting(
        5, title="Threshold", description="In standard deviations of the noise.", unit="σ", ge=2, le=100
    )
    polarity: Literal["both", "negative", "positive"] = setting(
        "both", title="Polarity", description="Which peaks count."
    )
    dead_time_ms: float = setting(
        1.5, title="Dead time", description="A spike is the largest peak this near.", unit="ms", ge=0.2, le=20
    )
    blank_ms: float = blank_option(1)
    blank_label: str | None = blank_label_option()


def check_spike_rate(options: Spikes, stream: Stream) -> None:
    if stream.rate_hz < 6 * options.low_hz:
        raise AnalysisError(
            f"Stream {stream.name!r} has {stream.rate_hz:g} S/s, and spikes above {options.low_hz:g} Hz need "
            f"at least {6 * options.low_hz:g}. Sample faster, or lower low_hz."
        )


class _BandPass:
    """A symmetric filter, which keeps a spike's time and the order of its phases.

    A recursive filter's overshoot is as large as the trough, so spikes would align on either by chance.
    """

    def __init__(self, options: Spikes, rate_hz: float) -> None:
        self.reach = round(_PERIODS * rate_hz / options.low_hz)
        steps = np.arange(-self.reach, self.reach + 1)

        def lowpass(corner_hz: float) -> Floats:
            taps = np.sinc(2 * corner_hz / rate_hz * steps) * np.hamming(len(steps))
            return np.asarray(taps / taps.sum())

        upper = lowpass(options.high_hz) if options.high_hz < 0.45 * rate_hz else 1.0 * (steps == 0)
        self._taps = upper - lowpass(options.low_hz)
        self._held: Trace | None = None

    def apply(self, trace: Trace) -> Trace:
        """The result lags `reach` samples behind, and lacks as many at each end of a stretch."""
        whole = joined([self._held, trace]) if self._held else trace
        count, reach = len(whole.values), self.reach
        self._held = whole.part(max(0, count - 2 * reach), count)
        if count < len(self._taps):
            return trace.part(0, 0)
        rows = np.ascontiguousarray(whole.values.T)
        values = np.array([np.convolve(row, self._taps, "valid") for row in rows]).T
        return replace(whole.part(reach, count - reach), values=values)


class SpikeDetector(Detector):
    """Detects "spike" events, with the filtered peak's `amplitude` and the `noise` in the channel's unit.

    `clipped` in their data says that the converter was at its limit, so that the amplitude is too small.
    The noise is that of the last 3 s, so nothing is decided before the first 0.1 s has been seen.
    With `waveforms`, each event's data has a `waveform` too: a list of filtered samples around the peak.
    """

    stimuli: Stimuli

    def __init__(self, options: Spikes | None = None, *, waveforms: bool = False) -> None:
        self._options = options or Spikes()
        self._waveforms = waveforms
        self.stimuli = Stimuli(self._options.blank_ms, self._options.blank_label)
        self._continuity, self._resolution = Continuity(), Resolution()
        self._channels: tuple[Channel, ...] | None = None
        self._held: Trace | None = None

    def feed(self, piece: Piece) -> list[Event]:
        events = []
        for trace in self._traces(piece):
            if self._continuity.broken_by(trace):
                self._restart(trace)
            self.stimuli.forget_before(trace.segment.time_of(trace.start))
            steps, filtered = self._resolution.steps(trace), self._filter.apply(trace)
            # Cut where the noise estimate changes, which is after a fixed count of samples.
            first, count = 0, len(filtered.values)
            while first < count:
                stop = min(count, first + self._frame - self._framed)
                newest = stop - count - 1
                events += self._take(filtered.part(first, stop), trace.values[newest], steps[newest])
                first = stop
        return events

    @property
    def noise(self) -> Floats | None:
        """`(channels,)` standard deviations in the channels' units, or None until they are known."""
        return None if self._held is None else self._noise.sigma

    def searched(self, trace: Trace) -> NDArray[np.bool_]:
        """`(samples,)`: false where a stimulus hides any spike."""
        reach = round(_PERIODS * trace.stream.rate_hz / self._options.low_hz)
        spoiled = self.stimuli.spoiled(trace.segment, trace.start, trace.stop, reach)
        return np.ones(len(trace.values), dtype=bool) if spoiled is None else ~spoiled

    def _restart(self, trace: Trace) -> None:
        stream = trace.stream
        check_spike_rate(self._options, stream)
        self._channels = same_channels(self._channels, trace.segment)
        if self._held is None or self._held.stream != stream:
            self._frame = round(FRAME_S * stream.rate_hz)
            self._noise = Noise(len(stream.channels))
            self._sizes: list[tuple[Floats, NDArray[np.bool_]]] = []
            self._framed = 0
            self._dead = max(1, round(self._options.dead_time_ms * 1e-3 * stream.rate_hz))
            self._before, self._after, self._lately = (
                round(s * stream.rate_hz) for s in (BEFORE_S, AFTER_S, _LATELY_S)
            )
        self._filter = _BandPass(self._options, stream.rate_hz)
        self._edge = max(self._dead, self._filter.reach, self._before, self._after)
        self._held = Trace(trace.segment, trace.start + self._filter.reach, trace.values[:0])
        self._next = self._held.start + self._edge
        """The first index that has not been searched."""

    def _take(self, trace: Trace, raw: Floats, steps: Floats) -> list[Event]:
        """`raw` and `steps` are `(channels,)`, of the newest sample that the filter needed."""
        assert self._held is not None
        self._held = joined([self._held, trace])
        spoiled = np.zeros(trace.values.shape, dtype=bool) if trace.clipped is None else trace.clipped
        if (
            blanked := self.stimuli.spoiled(trace.segment, trace.start, trace.stop, self._filter.reach)
        ) is not None:
            spoiled = spoiled | blanked[:, None]
            self.stimuli.count(trace.segment, trace.start, blanked)
        self._sizes.append((np.abs(trace.values), spoiled))
        self._framed += len(trace.values)
        first = self._noise.sigma is None
        events = [] if first else self._search(earliest=0)
        if self._framed == self._frame:
            sizes, spoiled = map(np.concatenate, zip(*self._sizes, strict=True))
            self._sizes, self._framed = [], 0
            self._noise.learn(sizes, spoiled, steps=steps, rounding=_ROUNDING * np.abs(raw))
            events += self._search(earliest=trace.stop - 1) if first else []
        return events

    def _search(self, earliest: int) -> list[Event]:
        held, noise, edge, reach = self._held, self._noise.sigma, self._edge, self._filter.reach
        assert held is not None
        assert noise is not None
        values, segment, first = held.values, held.segment, self._next - held.start
        if len(values) - edge <= first:
            return []
        self._next = held.stop - edge
        self._held = held.part(max(0, len(values) - 2 * edge - self._lately), len(values))
        polarity = self._options.polarity
        sizes = np.abs(values) if polarity == "both" else values if polarity == "positive" else -values
        rows, columns = np.nonzero(sizes[first:-edge] > self._options.threshold * noise)
        rows += first
        peaks = sizes[rows, columns]
        tops = (peaks > sizes[rows - 1, columns]) & (peaks >= sizes[rows + 1, columns])
        blanked = self.stimuli.spoiled(segment, held.start, held.stop, reach)
        if blanked is not None:
            tops &= ~blanked[rows]
        events = []
        for row, column in zip(rows[tops].tolist(), columns[tops].tolist(), strict=True):
            if not self._stands_out(values[:, column], sizes[:, column], row, column, blanked):
                continue
            index, shape = held.start + row, slice(row - self._before, row + self._after + 1)
            event = detected(
                "spike",
                segment.time_of(index),
                channel=held.stream.channels[column].name,
                decided_s=segment.time_of(max(index + edge, earliest) + reach),
                amplitude=float(values[row, column]),
                noise=float(noise[column]),
                clipped=held.clipped is not None and bool(held.clipped[shape, column].any()),
            )
            if self._waveforms:
                event.data["waveform"] = values[shape, column].tolist()
            events.append(event)
        return events

    def _stands_out(
        self, values: Floats, sizes: Floats, row: int, column: int, blanked: NDArray[np.bool_] | None
    ) -> bool:
        assert self._noise.sigma is not None
        peak, dead, reach = sizes[row], self._dead, self._filter.reach
        if sizes[row - dead : row + dead + 1].argmax() != dead:
            return False
        if peak < _RINGING_SHARE * np.abs(values[row - reach : row + reach + 1]).max():
            return False
        # Until a frame has told of it, noise that has just risen would be a burst of spikes.
        around = slice(max(0, row - self._lately), row + self._edge + 1)
        nearby = [values[around] if blanked is None else values[around][~blanked[around]]]
        nearby += [] if self._noise.known[column] else [values[row + dead : row + self._edge + 1]]
        sigma = max(np.sort(np.abs(each))[len(each) // 2] for each in nearby) * MEDIAN_TO_SIGMA
        return bool(
            sigma < JUMP * self._noise.sigma[column] or peak > min(self._options.threshold, 5) * sigma
        )


def _check(options: Spikes, stream: Stream) -> None:
    check_spike_rate(options, stream)
    check_window(FRAME_S, stream.rate_hz, len(stream.channels))


class SpikeTrainOptions(Spikes):
    points: int = points_option(200)


class ChannelSpikes(Record):
    channel: str
    count: int
    rate_hz: float | None = Field(description="Over the time that has samples and is not blanked.")
    noise: float | None = Field(description="Its standard deviation at the last spike.")
    rates_hz: Row = Field(description="At the reply's `times_s`.")
    times_s: list[float] = Field(description="Of the first spikes: 100,000 among all channels.")
    amplitudes: list[float]
    waveforms: list[list[float]] = Field(description="Of the first spikes, at most 100.")


class SpikeTrains(Counted):
    spikes: list[ChannelSpikes]
    times_s: list[float]
    waveform_times_s: list[float] = Field(description="From the peak.")


class _SpikeTrains(Counting):
    detector: SpikeDetector

    def __init__(self, options: SpikeTrainOptions, span: Span) -> None:
        super().__init__(options, span)
        span.check_size(options.points)
        self.quick = span.duration_s <= QUICK_WINDOWS
        self.detector = SpikeDetector(options, waveforms=not span.live)
        self._step_s = max(span.duration_s / options.points, 0.1)
        self._bins = max(1, math.ceil(span.duration_s / self._step_s - 1e-9))
        self._trains: dict[str, dict[str, Any]] = {
            channel.name: {"count": 0, "noise": None, "times_s": [], "amplitudes": [], "waveforms": []}
            for channel in span.stream.channels
        }
        self._counts = {name: np.zeros(self._bins) for name in self._trains}
        self._present_s = np.zeros((self._bins, len(span.stream.channels)))
        self._most_times = MAX_VALUES // 10 // len(self._trains)
        self._most_waveforms = max(1, min(_WAVEFORMS, 2000 // len(self._trains)))
        self._rate_hz = span.stream.rate_hz

    def feed(self, trace: Trace) -> None:
        self._rate_hz = trace.stream.rate_hz
        bins = ((trace.times_s - self.span.start_s) / self._step_s).astype(np.int64).clip(0, self._bins - 1)
        seconds = np.bincount(bins, self.detector.searched(trace), minlength=self._bins) / self._rate_hz
        self._present_s += np.outer(seconds, ~np.isnan(trace.values[0]))
        super().feed(trace)

    def take(self, detection: Event) -> None:
        super().take(detection)
        data, train = detection.data, self._trains[detection.data["channel"]]
        train["count"], train["noise"] = train["count"] + 1, data["noise"]
        at = min(int((detection.time_s - self.span.start_s) / self._step_s), self._bins - 1)
        self._counts[data["channel"]][at] += 1
        if train["count"] <= self._most_times:
            train["times_s"].append(detection.time_s)
            train["amplitudes"].append(data["amplitude"])
        # Waveforms share one axis of time, so only those at the span's highest rate are kept.
        wanted = len(train["waveforms"]) < self._most_waveforms and self._rate_hz == self.span.stream.rate_hz
        if wanted and "waveform" in data:
            train["waveforms"].append(data["waveform"])

    def result(self) -> dict[str, Any]:
        counted, rate_hz, spikes = super().result(), self.span.stream.rate_hz, []
        with np.errstate(invalid="ignore", divide="ignore"):
            for (name, train), seconds in zip(self._trains.items(), self._present_s.T, strict=False):
                counts = self._counts[name]
                rates = {"rate_hz": counts.sum() / seconds.sum(), "rates_hz": counts / seconds}
                spikes.append({"channel": name, **train, **rates})
        return counted | {
            "rate_hz": self.count / searched_s
            if (searched_s := self._present_s.max(axis=1).sum())
            else np.nan,
            "spikes": spikes,
            "times_s": self.span.start_s + self._step_s * (np.arange(self._bins) + 0.5),
            "waveform_times_s": np.arange(-round(BEFORE_S * rate_hz), round(AFTER_S * rate_hz) + 1) / rate_hz,
        }


SPIKES = Analysis(
    name="spikes",
    description="Each channel's spikes: their times, amplitudes, waveforms and rates.",
    options=SpikeTrainOptions,
    result=SpikeTrains,
    computation=_SpikeTrains,
    detector=DetectorKind(Spikes, SpikeDetector, _check),
)
