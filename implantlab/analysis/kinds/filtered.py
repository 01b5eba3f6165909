"""An envelope of the conditioned signal."""

import math
from typing import Any

import numpy as np
from pydantic import Field

from implantlab.analysis.definition import Analysis, ByChannel, Computation, Result, Span
from implantlab.analysis.options import points_option
from implantlab.analysis.traces import Trace
from implantlab.settings import Settings


class FilteredOptions(Settings):
    points: int = points_option(2000)


class Filtered(Result):
    times_s: list[float] = Field(description="Where each bin begins.")
    minimum: ByChannel
    maximum: ByChannel


class _Envelope(Computation):
    quick = True

    def __init__(self, options: FilteredOptions, span: Span) -> None:
        super().__init__(options, span)
        span.check_size(2 * options.points)
        self._step_s = max(span.duration_s / options.points, 1 / span.stream.rate_hz)
        self._bins = math.ceil(span.duration_s / self._step_s - 1e-9)
        self._least, self._most = np.full((2, self._bins, len(span.stream.channels)), np.nan)

    def feed(self, trace: Trace) -> None:
        steps = (trace.times_s - self.span.start_s) / self._step_s
        bins = np.clip((steps + 1e-9).astype(np.int64), 0, self._bins - 1)
        edges = np.flatnonzero(np.diff(bins, prepend=-1))
        for kept, pick in ((self._least, np.fmin), (self._most, np.fmax)):
            kept[bins[edges]] = pick(kept[bins[edges]], pick.reduceat(trace.values, edges))

    def result(self) -> dict[str, Any]:
        times_s = self.span.start_s + self._step_s * np.arange(self._bins)
        return {"times_s": times_s, "minimum": self._least.T, "maximum": self._most.T}


FILTERED = Analysis(
    name="filtered",
    description="An envelope of the re-referenced and filtered signal.",
    options=FilteredOptions,
    result=Filtered,
    computation=_Envelope,
)
