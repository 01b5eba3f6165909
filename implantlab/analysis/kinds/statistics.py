"""Each channel's mean, rms and range, and the share of its samples that is missing."""

from typing import Any

import numpy as np
from pydantic import Field

from implantlab.analysis.definition import Analysis, Computation, Figure, Measure, Result, Row, Span
from implantlab.analysis.traces import Trace
from implantlab.settings import Settings
from implantlab.signals import Segment


class StatisticsOptions(Settings):
    """There are none besides the input."""


class Statistics(Result):
    mean: Row
    rms: Row = Field(description="About the mean.")
    peak_to_peak: Row
    missing: Row = Field(description="The share of the span that has no samples.")


class _Statistics(Computation):
    quick = True

    def __init__(self, options: StatisticsOptions, span: Span) -> None:
        super().__init__(options, span)
        width = len(span.stream.channels)
        self._count, self._sum, self._squares, self._present_s, self._slack_s = np.zeros((5, width))
        self._first, self._least, self._most = np.full((3, width), np.nan)
        self._segment: Segment | None = None

    def feed(self, trace: Trace) -> None:
        # A channel is NaN for a whole segment or not at all, so the first row tells.
        present = ~np.isnan(trace.values[0])
        # Sums about the first value, so that an offset costs no precision.
        self._first = np.where(np.isnan(self._first), trace.values[0], self._first)
        centred = trace.values - self._first
        self._count += present * len(centred)
        self._sum += np.where(present, centred.sum(axis=0), 0.0)
        self._squares += np.where(present, (centred**2).sum(axis=0), 0.0)
        self._least = np.fmin(self._least, trace.values.min(axis=0))
        self._most = np.fmax(self._most, trace.values.max(axis=0))
        self._present_s += present * len(centred) / trace.stream.rate_hz
        if trace.segment != self._segment:
            # The ends of the span and of its segments fall between samples.
            self._segment = trace.segment
            self._slack_s += present * 0.999 / trace.stream.rate_hz

    def result(self) -> dict[str, Any]:
        count = np.where(self._count > 0, self._count, np.nan)
        mean, missing_s = self._sum / count, self.span.duration_s - self._present_s
        return {
            "mean": self._first + mean,
            "rms": np.sqrt(np.maximum(0.0, self._squares / count - mean**2)),
            "peak_to_peak": self._most - self._least,
            "missing": np.where(missing_s > self._slack_s, missing_s / self.span.duration_s, 0.0),
        }


STATISTICS = Analysis(
    name="statistics",
    description="Each channel's mean, rms and range, and the share of its samples that is missing.",
    options=StatisticsOptions,
    result=Statistics,
    computation=_Statistics,
    measures=(
        Measure("mean", "The mean.", {"": Figure("mean")}),
        Measure("rms", "The rms about the mean.", {"": Figure("rms")}),
        Measure("peak_to_peak", "The greatest value less the least.", {"": Figure("peak_to_peak")}),
        Measure("missing", "The share of samples that never came.", {"": Figure("missing", "1")}),
    ),
)
