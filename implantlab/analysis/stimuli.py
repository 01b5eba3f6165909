"""Which samples a known stimulus spoils, so that no detector takes its artifact for a signal."""

import math
from bisect import insort
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from implantlab.analysis.traces import Continuity, Trace, runs_of
from implantlab.settings import setting
from implantlab.signals import Event, Floats, Segment

_KEPT_S = 2.0
"""No detector looks further back than this."""


def blank_option(default: float = 3) -> Any:
    description = "Ignored after each pulse of a stimulus. 0 blanks nothing."
    return setting(default, title="Blanking", description=description, unit="ms", ge=0, le=10_000)


def blank_label_option() -> Any:
    description = "Events with this label are blanked as the rig's own stimuli are."
    return setting(None, title="Also blank", description=description, min_length=1, max_length=200)


def is_stimulus(event: Event) -> bool:
    """Whether a rig's stimulator logged it. A marker that only says "stimulus" may be a tone or a light."""
    if event.label == "stimulus stopped":
        return event.kind in ("truth", "device")
    if event.label == "stimulate":  # Its action reaches a live reader sooner than the stimulus does.
        return event.kind == "action"
    return event.label == "stimulus" and (event.kind in ("truth", "device") or "phase_us" in event.data)


@dataclass(order=True, slots=True)
class _Train:
    start_s: float
    end_s: float
    period_s: float
    pulse_s: float


def _train(event: Event) -> _Train:
    """An event that does not describe its pulses is one long pulse."""
    given = [event.data.get(key) for key in ("phase_us", "frequency_hz", "pulses")]
    numbers = [each for each in given if isinstance(each, int | float) and 0 < each < math.inf]
    if len(numbers) < len(given):
        return _Train(event.time_s, event.time_s + event.duration_s, math.inf, event.duration_s)
    pulse_s, period_s = 2e-6 * numbers[0], 1 / numbers[1]
    return _Train(event.time_s, event.time_s + (numbers[2] - 1) * period_s + pulse_s, period_s, pulse_s)


class Stimuli:
    """Is told of each event before the samples that it spoils, and is asked about samples in order."""

    def __init__(self, blank_ms: float, label: str | None) -> None:
        self._blank_s, self._label = blank_ms / 1000, label
        self._trains: list[_Train] = []
        self.unblanked: str | None = None
        """The label of a marker that may be a stimulus's, as in a file, and was not blanked."""
        self._counted_s = -1.0
        self.blanked_s = 0.0
        """How much a detector has ignored."""

    def note(self, event: Event) -> None:
        if not self._blank_s:
            return
        if not (event.label == self._label or is_stimulus(event)):
            if event.kind == "marker" and "stim" in event.label.lower() and not self._label:
                self.unblanked = event.label
            return
        if event.label != "stimulus stopped":
            insort(self._trains, _train(event))
            return
        for train in self._trains:
            if train.start_s <= event.time_s:
                train.end_s = min(train.end_s, event.time_s + train.pulse_s)

    def count(self, segment: Segment, start: int, spoiled: NDArray[np.bool_]) -> None:
        """Add to `blanked_s`. Samples that were counted before are not counted again."""
        first = max(0, segment.index_at(self._counted_s) - start)
        self.blanked_s += int(spoiled[first:].sum()) / segment.stream.rate_hz
        self._counted_s = segment.time_of(start + len(spoiled))

    def forget_before(self, time_s: float) -> None:
        while self._trains and self._trains[0].end_s + self._blank_s < time_s - _KEPT_S:
            del self._trains[0]

    def spoiled(self, segment: Segment, start: int, stop: int, reach: int = 0) -> NDArray[np.bool_] | None:
        """`(samples,)` for these indices, or None if there is none. A filter spreads each by `reach`."""
        rate_hz = segment.stream.rate_hz
        # A converter averages over the time between samples.
        margin_s = (reach + 1) / rate_hz
        after_s = self._blank_s + margin_s
        last_s = segment.time_of(stop)
        mask = None
        for train in self._trains:
            if train.start_s - margin_s > last_s:
                break
            first = max(start, segment.index_at(train.start_s - margin_s))
            last = min(stop, segment.index_at(train.end_s + after_s))
            if first < last:
                steps = np.arange(first, last) - segment.start
                since_s = np.maximum(segment.start_s + steps / rate_hz - (train.start_s - margin_s), 0)
                mask = np.zeros(stop - start, dtype=bool) if mask is None else mask
                in_period_s = (since_s + 1e-9) % train.period_s
                mask[first - start : last - start] |= in_period_s < margin_s + train.pulse_s + after_s
        return mask if mask is not None and mask.any() else None

    def mostly_spoiled(self, segment: Segment, middles_s: Floats, length_s: float) -> NDArray[np.bool_]:
        """`(windows,)`: whether more than half of each window is."""
        start = segment.index_at(float(middles_s[0]) - length_s / 2)
        mask = self.spoiled(segment, start, segment.index_at(float(middles_s[-1]) + length_s / 2) + 2)
        if mask is None:
            return np.zeros(len(middles_s), dtype=bool)
        firsts = np.array([segment.index_at(each - length_s / 2) - start for each in middles_s.tolist()])
        sums, length = np.append(0, mask.cumsum()), math.floor(length_s * segment.stream.rate_hz)
        return np.asarray(sums[firsts + length] - sums[firsts] > length / 2)


class Holder:
    """Replaces spoiled samples with the mean of the `mean_s` before them, or else of the last sample.

    A detector that smooths needs the mean, since one sample that is held keeps all of its noise.
    """

    def __init__(self, stimuli: Stimuli, mean_s: float = 0.0) -> None:
        self._stimuli, self._mean_s = stimuli, mean_s
        self._continuity = Continuity()
        self._level: Floats | None = None
        """While samples are being replaced."""

    def feed(self, trace: Trace) -> Trace:
        """Spoiled samples that have none before them are cut off, so the trace may be empty."""
        stimuli, rate_hz = self._stimuli, trace.stream.rate_hz
        stimuli.forget_before(trace.segment.time_of(trace.start))
        if self._continuity.broken_by(trace):
            self._before, self._level = trace.values[:0], None
        length, level, self._level = max(1, round(self._mean_s * rate_hz)), self._level, None
        if (mask := stimuli.spoiled(trace.segment, trace.start, trace.stop)) is not None:
            stimuli.count(trace.segment, trace.start, mask)
            clipped = None if trace.clipped is None else trace.clipped & ~mask[:, None]
            trace = replace(trace, values=trace.values.copy(), clipped=clipped)
            if mask[0] and not len(self._before):
                cut = runs_of(mask)[0][1]
                trace, mask = trace.part(cut, len(mask)), mask[cut:]
            for first, stop in runs_of(mask):
                if first or level is None:
                    before = np.concatenate((self._before, trace.values[max(0, first - length) : first]))
                    level = np.ascontiguousarray(before[-length:]).mean(axis=0)
                trace.values[first:stop] = level
                self._level = level if stop == len(mask) else None
        self._before = np.concatenate((self._before, trace.values[-length:]))[-length:]
        return trace
