"""Spikes around events: the peri-stimulus time histogram, and the raster that it sums."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import Field

from implantlab.analysis.counting import Counting
from implantlab.analysis.definition import MAX_VALUES, Analysis, ByChannel, Result, Span
from implantlab.analysis.kinds.spikes import SpikeDetector, Spikes
from implantlab.analysis.labelled import LabelledEvents
from implantlab.analysis.traces import AnalysisError, Trace, runs_of
from implantlab.settings import setting
from implantlab.signals import Event, Floats

MAX_BINS = 2000
_RASTER_SPIKES = MAX_VALUES // 10


class PsthOptions(Spikes):
    label: str = setting(title="Event", description="The label of the events to align on.", max_length=200)
    before_s: float = setting(0.5, title="Before", description="Each event.", unit="s", ge=0, le=600)
    after_s: float = setting(1, title="After", description="Each event.", unit="s", gt=0, le=600)
    bin_ms: float = setting(20, title="Bin", description="Of the histogram.", unit="ms", ge=0.1, le=60_000)


class Psth(Result):
    events: int
    events_s: list[float] = Field(description="Their times, which are the raster's rows.")
    edges_s: list[float] = Field(description="Of the bins, from the event. One of them is 0.")
    lags_s: list[float] = Field(description="The middle of each bin.")
    counts: list[list[int]] = Field(description="By channel, then bin: the spikes of all events together.")
    searched_s: list[list[float]] = Field(description="The time behind each count, less gaps and blanking.")
    rates_hz: ByChannel = Field(description="Counts over that time. Null where there is next to none.")
    raster_events: list[list[int]] = Field(description="By channel, then spike: its event's position.")
    raster_lags_s: list[list[float]] = Field(description="The same spikes' times from their events.")


class _Psth(Counting):
    detector: SpikeDetector

    def __init__(self, options: PsthOptions, span: Span) -> None:
        super().__init__(options, span)
        self._bin_s = options.bin_ms / 1000
        before, after = (math.ceil(s / self._bin_s - 1e-9) for s in (options.before_s, options.after_s))
        if before + after > MAX_BINS:
            raise AnalysisError(
                f"That is {before + after:,} bins, and a histogram has at most {MAX_BINS:,}. Widen bin_ms."
            )
        span.check_size(3 * (before + after), "Widen bin_ms, or choose fewer channels.")
        self._edges_s = np.arange(-before, max(after, 1) + 1) * self._bin_s
        self._events = LabelledEvents(options.label, span)
        self._columns = {channel.name: at for at, channel in enumerate(span.stream.channels)}
        self._counts = np.zeros((len(self._columns), len(self._edges_s) - 1), dtype=np.int64)
        self._searched_s = np.zeros(self._counts.shape)
        self._rows: list[list[int]] = [[] for _ in self._columns]
        self._lags_s: list[list[float]] = [[] for _ in self._columns]

    @cached_property
    def _events_s(self) -> Floats:
        """Known by the first sample."""
        return np.array(self._events.times_s())

    def _near(self, start_s: float, stop_s: float) -> slice:
        """The events whose histograms reach into a span."""
        return slice(
            *np.searchsorted(self._events_s, (start_s - self._edges_s[-1], stop_s - self._edges_s[0] + 1e-9))
        )

    def note(self, event: Event) -> None:
        super().note(event)
        self._events.note(event)

    def feed(self, trace: Trace) -> None:
        present = ~np.isnan(trace.values[0])
        for run in runs_of(self.detector.searched(trace)):
            start_s, stop_s = (trace.segment.time_of(trace.start + row) for row in run)
            edges_s = self._events_s[self._near(start_s, stop_s), None] + self._edges_s
            self._searched_s[present] += np.diff(edges_s.clip(start_s, stop_s)).sum(axis=0)
        super().feed(trace)

    def take(self, detection: Event) -> None:
        column, near = (
            self._columns[detection.data["channel"]],
            self._near(detection.time_s, detection.time_s),
        )
        lags_s = detection.time_s - self._events_s[near]
        bins = np.floor((lags_s - self._edges_s[0]) / self._bin_s + 1e-6).astype(np.intp)
        inside = (bins >= 0) & (bins < self._counts.shape[1])
        np.add.at(self._counts[column], bins[inside], 1)
        room = _RASTER_SPIKES // len(self._columns) - len(self._rows[column])
        self._rows[column] += (near.start + np.flatnonzero(inside))[:room].tolist()
        self._lags_s[column] += lags_s[inside][:room].tolist()

    def result(self) -> dict[str, Any]:
        super().result()
        searched_s = np.where(self._searched_s > 0.1 * self._bin_s, self._searched_s, np.nan)
        return {
            "events": len(self._events_s),
            "events_s": self._events_s,
            "edges_s": self._edges_s,
            "lags_s": self._edges_s[:-1] + self._bin_s / 2,
            "counts": self._counts,
            "searched_s": self._searched_s,
            "rates_hz": self._counts / searched_s,
            "raster_events": self._rows,
            "raster_lags_s": self._lags_s,
        }

    def notices(self) -> list[str]:
        cut = sum(map(len, self._rows)) < self._counts.sum()
        return super().notices() + [
            "The raster has only the first spikes. The histogram has them all."
        ] * int(cut)


PSTH = Analysis(
    name="psth",
    description="The rate of spikes around the events with a label, and their raster.",
    options=PsthOptions,
    result=Psth,
    computation=_Psth,
)
