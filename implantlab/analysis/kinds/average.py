"""The mean around events, of the signal or of its power in a band."""

from functools import cached_property
from typing import Any

from pydantic import Field

from implantlab.analysis.aligned import Aligner
from implantlab.analysis.definition import Analysis, ByChannel, Computation, Result, Span
from implantlab.analysis.labelled import LabelledEvents
from implantlab.analysis.options import Band, hertz_option, points_option, window_option
from implantlab.analysis.spectra import power_for_bins
from implantlab.analysis.traces import Trace
from implantlab.settings import Settings, setting, validate
from implantlab.signals import Event


class AverageOptions(Settings):
    label: str = setting(title="Event", description="The label of the events to align on.", max_length=200)
    before_s: float = setting(1, title="Before", description="Each event.", unit="s", ge=0, le=86_400)
    after_s: float = setting(4, title="After", description="Each event.", unit="s", ge=0, le=86_400)
    subtract_baseline: bool = setting(
        False, title="Subtract baseline", description="Each epoch first loses its mean before the event."
    )
    low_hz: float | None = setting(
        None, title="From", description="With `high_hz`, average this band's power.", unit="Hz", ge=0, le=1e6
    )
    high_hz: float | None = hertz_option(None, "To", "The band's upper edge.")
    window_s: float = window_option(1)
    points: int = points_option(1000)


class Average(Result):
    events: int
    lags_s: list[float]
    mean: ByChannel
    sem: ByChannel
    counts: list[list[int]] = Field(description="How many events have samples at each lag.")


class _Average(Computation):
    def __init__(self, options: AverageOptions, span: Span) -> None:
        super().__init__(options, span)
        span.check_size(3 * options.points)
        edges = options.model_dump(include={"low_hz", "high_hz"}, exclude_none=True)
        finest_s = options.window_s / 8 if edges else 1 / span.stream.rate_hz
        self._step_s = max((options.before_s + options.after_s) / options.points, finest_s)
        self._power = power_for_bins(validate(Band, edges), options.window_s, self._step_s) if edges else None
        if edges:
            span.check_window(options.window_s)
        self._events = LabelledEvents(options.label, span)

    @cached_property
    def _aligner(self) -> Aligner:
        """Made at the first sample, when the events are known."""
        epoch = self.options.model_dump(include={"before_s", "after_s", "subtract_baseline"})
        aligner = Aligner(step_s=self._step_s, **epoch)
        aligner.expect(self._events.times_s())
        return aligner

    def note(self, event: Event) -> None:
        self._events.note(event)

    def feed(self, trace: Trace) -> None:
        for each in self._power.feed(trace) if self._power else [trace]:
            self._aligner.feed(each)

    def result(self) -> dict[str, Any]:
        average = self._aligner.average()
        return {
            "channels": average.channels,
            "events": len(self._events.times_s()),
            "lags_s": average.lags_s,
            "mean": average.mean.T,
            "sem": average.sem.T,
            "counts": average.counts.T,
        }


AVERAGE = Analysis(
    name="average",
    description="The mean around the events with a label, of the signal or of its power in a band.",
    options=AverageOptions,
    result=Average,
    computation=_Average,
)
