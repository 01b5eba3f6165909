"""Butterworth and notch filters: causal ones for a live stream, and zero-phase ones for stored samples."""

import math
from dataclasses import replace

import numpy as np

from implantlab.analysis.options import Conditioning
from implantlab.analysis.traces import AnalysisError, Continuity, Trace, joined
from implantlab.signals import Floats, Stream

_NOTCH_WIDTH_HZ = 2.0
_HARMONICS = 5
_TIME_CONSTANTS = 14
"""After so many, a millionth is left of how a filter began."""
_LEAST_CHUNK = 4096


def check_frequency(name: str, frequency_hz: float | None, stream: Stream) -> None:
    if frequency_hz is not None and frequency_hz >= stream.rate_hz / 2:
        raise AnalysisError(
            f"{name} is {frequency_hz:g}, but stream {stream.name!r} at {stream.rate_hz:g} S/s holds nothing "
            f"from {stream.rate_hz / 2:g} Hz up. Lower it, or sample faster."
        )


def _notch_width_hz(notch_hz: float) -> float:
    return min(_NOTCH_WIDTH_HZ, notch_hz / 10)


def settling_s(options: Conditioning, rate_hz: float) -> float:
    """How far the filters reach, from the decay of their slowest pole."""
    corners_hz = [hz for hz in (options.highpass_hz, options.lowpass_hz) if hz and hz < rate_hz / 2]
    # A corner near half the rate rings as long as one that is as near to 0.
    decays_hz = [min(hz, rate_hz / 2 - hz) / math.sqrt(2) for hz in corners_hz]
    decays_hz += [_notch_width_hz(options.notch_hz) / 2] if options.notch_hz else []
    return _TIME_CONSTANTS / (2 * math.pi * min(decays_hz, default=math.inf))


def _sections(options: Conditioning, stream: Stream) -> Floats:
    from scipy import signal

    rate_hz = stream.rate_hz
    check_frequency("highpass_hz", options.highpass_hz, stream)
    sections = [np.zeros((0, 6))]
    if options.highpass_hz:
        sections.append(signal.butter(2, options.highpass_hz, "highpass", fs=rate_hz, output="sos"))
    if options.lowpass_hz and options.lowpass_hz < 0.45 * rate_hz:
        sections.append(signal.butter(2, options.lowpass_hz, "lowpass", fs=rate_hz, output="sos"))
    for notch_hz in np.arange(1, _HARMONICS + 1) * options.notch_hz if options.notch_hz else ():
        if notch_hz < rate_hz / 2:
            quality = notch_hz / _notch_width_hz(notch_hz)
            sections.append(np.hstack(signal.iirnotch(notch_hz, quality, fs=rate_hz))[None])
    return np.concatenate(sections)


class Filter:
    """Carries its state from trace to trace, and starts afresh, settled on the first value, after a gap."""

    def __init__(self, options: Conditioning) -> None:
        self._options = options
        self._continuity = Continuity()
        self._rate_hz = 0.0

    def feed(self, trace: Trace) -> list[Trace]:
        from scipy import signal

        if trace.stream.rate_hz != self._rate_hz:
            self._rate_hz, self._sections = trace.stream.rate_hz, _sections(self._options, trace.stream)
            if len(self._sections):
                self._settled = signal.sosfilt_zi(self._sections)[:, :, None]
        if not len(self._sections):
            return [trace]
        if self._continuity.broken_by(trace):
            self._state = self._settled * trace.values[0]
        values, self._state = signal.sosfilt(self._sections, trace.values, axis=0, zi=self._state)
        return [replace(trace, values=np.asarray(values, dtype=np.float64))]

    def finish(self) -> list[Trace]:
        return []


class ZeroPhaseFilter(Filter):
    """Filters forwards and then backwards. It holds samples back until those after them no longer matter.

    Chunks are counted from the start of each stretch, so the result does not depend on the blocks.
    """

    def __init__(self, options: Conditioning) -> None:
        super().__init__(options)
        self._held: list[Trace] = []

    def feed(self, trace: Trace) -> list[Trace]:
        last = self._held[-1] if self._held else None
        done = self.finish() if last and (last.segment, last.stop) != (trace.segment, trace.start) else []
        self._held += super().feed(trace)
        reach = math.ceil(settling_s(self._options, self._rate_hz) * self._rate_hz) + 1
        chunk = max(2 * reach, _LEAST_CHUNK)
        if trace.stop - self._held[0].start >= chunk + reach:
            rest = joined(self._held)
            while len(rest.values) >= chunk + reach:
                done.append(self._backwards(rest.part(0, chunk + reach)).part(0, chunk))
                rest = rest.part(chunk, len(rest.values))
            self._held = [rest]
        return done

    def finish(self) -> list[Trace]:
        held, self._held = self._held, []
        return [self._backwards(joined(held))] if held else []

    def _backwards(self, trace: Trace) -> Trace:
        from scipy import signal

        if not len(self._sections):
            return trace
        state = self._settled * trace.values[-1]
        values, _ = signal.sosfilt(self._sections, trace.values[::-1], axis=0, zi=state)
        return replace(trace, values=np.asarray(values[::-1], dtype=np.float64))
