"""Spike detection by threshold, with the noise taken from the median so that spikes do not raise it."""

import math
from collections import deque
from typing import Any, Literal

import numpy as np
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
from implantlab.analysis.traces import (
    AnalysisError,
    Continuity,
    Piece,
    Trace,
    check_window,
    same_channels,
    traces_of,
)
from implantlab.settings import setting
from implantlab.signals import Channel, Event, Floats, Stream

MEDIAN_TO_SIGMA = 1 / 0.6745
BEFORE_S, AFTER_S = 0.6e-3, 1.4e-3
"""A waveform's extent around its peak."""

_PERIODS = 1.5  # of the lower edge, to each side: a shorter filter lets hippocampal ripples through
_NOISE_FRAME_S = 0.1
_NOISE_FRAMES = 30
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
        self._held: Floats | None = None

    def apply(self, trace: Trace) -> Trace:
        """The result lags `reach` samples behind, and lacks as many at each end of a stretch."""
        rows = trace.values.T if self._held is None else np.concatenate((self._held, trace.values.T), axis=1)
        self._held = rows[:, -2 * self.reach :]
        if rows.shape[1] < len(self._taps):
            return Trace(trace.segment, trace.start, trace.values[:0])
        values = np.array([np.convolve(row, self._taps, "valid") for row in rows]).T
        return Trace(trace.segment, trace.stop - self.reach - len(values), values)


class SpikeDetector(Detector):
    """Detects "spike" events, with the filtered peak's `amplitude` and the `noise` in the channel's unit.

    The noise is that of the last 3 s, so nothing is decided before the first 0.1 s has been seen.
    With `waveforms`, each event's data has a `waveform` too: a list of filtered samples around the peak.
    """

    def __init__(self, options: Spikes | None = None, *, waveforms: bool = False) -> None:
        self._options = options or Spikes()
        self._waveforms = waveforms
        self._continuity = Continuity()
        self._channels: tuple[Channel, ...] | None = None
        self._held: Trace | None = None

    def feed(self, piece: Piece) -> list[Event]:
        events = []
        for trace in traces_of(piece):
            if self._continuity.broken_by(trace):
                self._restart(trace)
            filtered = self._filter.apply(trace)
            values = filtered.values
            # Cut where the noise estimate changes, which is after a fixed count of samples.
            first = 0
            while first < len(values):
                stop = min(len(values), first + self._frame - self._framed)
                events += self._take(Trace(trace.segment, filtered.start + first, values[first:stop]))
                first = stop
        return events

    def _restart(self, trace: Trace) -> None:
        stream = trace.stream
        check_spike_rate(self._options, stream)
        self._channels = same_channels(self._channels, trace.segment)
        if self._held is None or self._held.stream != stream:
            self._frame = round(_NOISE_FRAME_S * stream.rate_hz)
            self._medians: deque[Floats] = deque(maxlen=_NOISE_FRAMES)
            self._sizes: list[Floats] = []
            self._framed = 0
            self._noise: Floats | None = None
            self._dead = max(1, round(self._options.dead_time_ms * 1e-3 * stream.rate_hz))
            self._before, self._after = (round(s * stream.rate_hz) for s in (BEFORE_S, AFTER_S))
        self._filter = _BandPass(self._options, stream.rate_hz)
        self._held = Trace(trace.segment, trace.start + self._filter.reach, trace.values[:0])

    def _take(self, trace: Trace) -> list[Event]:
        assert self._held is not None
        self._held = Trace(trace.segment, self._held.start, np.concatenate((self._held.values, trace.values)))
        self._sizes.append(np.abs(trace.values))
        self._framed += len(trace.values)
        events = self._search(earliest=0) if self._noise is not None else []
        if self._framed == self._frame:
            first = self._noise is None
            self._medians.append(np.median(np.concatenate(self._sizes), axis=0))
            self._sizes, self._framed = [], 0
            # A signal quieter than its converter's step would otherwise have no noise at all.
            floor = np.array([abs(channel.scale) for channel in trace.stream.channels]) / math.sqrt(12)
            self._noise = np.maximum(np.median(self._medians, axis=0) * MEDIAN_TO_SIGMA, floor)
            events += self._search(earliest=trace.stop - 1) if first else []
        return events

    def _search(self, earliest: int) -> list[Event]:
        held, noise, dead = self._held, self._noise, self._dead
        assert held is not None
        assert noise is not None
        reach = self._filter.reach
        edge = max(dead, reach, self._before, self._after)
        values, segment = held.values, held.segment
        if len(values) <= 2 * edge:
            return []
        self._held = Trace(segment, held.stop - 2 * edge, values[-2 * edge :])
        polarity = self._options.polarity
        sizes = np.abs(values) if polarity == "both" else values if polarity == "positive" else -values
        middle = sizes[edge:-edge]
        rows, columns = np.nonzero(middle > self._options.threshold * noise)
        rows += edge
        peaks = sizes[rows, columns]
        tops = (peaks > sizes[rows - 1, columns]) & (peaks >= sizes[rows + 1, columns])
        events = []
        for row, column in zip(rows[tops].tolist(), columns[tops].tolist(), strict=True):
            index = held.start + row
            ringing = _RINGING_SHARE * np.abs(values[row - reach : row + reach + 1, column]).max()
            if sizes[row - dead : row + dead + 1, column].argmax() != dead or sizes[row, column] < ringing:
                continue
            event = detected(
                "spike",
                segment.time_of(index),
                channel=held.stream.channels[column].name,
                decided_s=segment.time_of(max(index + edge, earliest) + reach),
                amplitude=float(values[row, column]),
                noise=float(noise[column]),
            )
            if self._waveforms:
                event.data["waveform"] = values[row - self._before : row + self._after + 1, column].tolist()
            events.append(event)
        return events


def _check(options: Spikes, stream: Stream) -> None:
    check_spike_rate(options, stream)
    check_window(_NOISE_FRAME_S, stream.rate_hz, len(stream.channels))


class SpikeTrainOptions(Spikes):
    points: int = points_option(200)


class ChannelSpikes(Record):
    channel: str
    count: int
    rate_hz: float | None = Field(description="Over the time that has samples.")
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
        seconds = np.bincount(bins, minlength=self._bins) / self._rate_hz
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
