"""Spike detection by threshold, with the noise taken from the median so that spikes do not raise it."""

import math
from collections import deque

import numpy as np

from implantlab.analysis.detectors import Detector, detected
from implantlab.analysis.options import Spikes
from implantlab.analysis.traces import AnalysisError, Continuity, Piece, Trace, same_channels, traces_of
from implantlab.signals import Channel, Event, Floats, Stream

MEDIAN_TO_SIGMA = 1 / 0.6745
BEFORE_S, AFTER_S = 0.6e-3, 1.4e-3
"""A waveform's extent around its peak."""

_PERIODS = 1.5  # of the lower edge, to each side: a shorter filter lets hippocampal ripples through
_NOISE_FRAME_S = 0.1
_NOISE_FRAMES = 30
# The filter makes a large spike ring. A peak within its reach of one so much larger is that ringing.
_RINGING_SHARE = 0.3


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
    """Detects "spike" events, with the filtered peak's `amplitude` and the `noise`, both in the channel's unit.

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
