"""A slow signal's running baseline, and its excursions from it."""

import math
from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from implantlab.analysis.counting import Counted, Counting
from implantlab.analysis.definition import (
    MAX_EVENTS,
    QUICK_WINDOWS,
    Analysis,
    ByChannel,
    DetectorKind,
    Record,
    Span,
)
from implantlab.analysis.detectors import Detector, detected
from implantlab.analysis.options import points_option
from implantlab.analysis.traces import Piece, Smoother, Trace, check_window, traces_of
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Event, Floats, Stream

_LEAST_POINTS = 10
_LOWEST_TENTH_TO_SIGMA = 1 / 1.2816
_BRIDGED_POINTS = 3  # a gap that hides more points than this ends a transient unreported


class Transients(Settings):
    """Excursions of a slow signal from its running baseline."""

    model_config = ConfigDict(title="Transients")

    kind: Literal["transients"] = "transients"
    threshold: float = setting(
        5, title="Threshold", description="In standard deviations of the noise.", unit="σ", ge=2, le=1000
    )
    polarity: Literal["positive", "negative"] = setting(
        "positive", title="Polarity", description="Oxidation currents are positive."
    )
    baseline_s: float = setting(
        20,
        title="Baseline",
        description="The baseline is the median of this much quiet signal. A longer rise is a step.",
        unit="s",
        ge=0.1,
        le=3600,
    )
    smoothing_s: float = setting(
        0.1, title="Smoothing", description="Samples are averaged over this.", unit="s", ge=0.001, le=60
    )

    @model_validator(mode="after")
    def _baseline_has_points(self) -> Self:
        if not 20 <= self.baseline_s / self.smoothing_s <= 10_000:
            raise SettingError(
                f"baseline_s is {self.baseline_s:g}, but must be 20 to 10,000 times smoothing_s, "
                f"which is {self.smoothing_s:g}.",
                field="baseline_s",
                value=self.baseline_s,
            )
        return self


@dataclass
class _Follower:
    """One channel. Values are signed so that a transient is positive."""

    options: Transients
    name: str
    sign: float
    quiet: deque[float] = field(default_factory=deque)
    ordered: list[float] = field(default_factory=list)
    rise: list[tuple[float, float]] = field(default_factory=list)
    peak: tuple[float, float] = (0.0, 0.0)
    trough: float | None = None
    """While a reported transient decays, the lowest value since."""
    left_s: float = 0.0
    last_s: float = -math.inf

    @property
    def baseline(self) -> float:
        return self.ordered[len(self.ordered) // 2] if len(self.ordered) >= _LEAST_POINTS else math.nan

    def take(self, time_s: float, value: float, step_s: float, least_noise: float) -> Event | None:
        if time_s - self.last_s > (_BRIDGED_POINTS + 1.5) * step_s and self.rise:
            self.rise, self.trough = [], math.inf
        self.last_s = time_s
        # From the lower half alone, which small transients do not reach.
        spread = self.baseline - self.ordered[len(self.ordered) // 10] if self.ordered else 0.0
        # Few points give a poor estimate, so the threshold starts higher.
        caution = 1 + 2 * _LEAST_POINTS / max(len(self.ordered), 1)
        margin = self.options.threshold * max(spread * _LOWEST_TENTH_TO_SIGMA * caution, least_noise)
        excess = value - self.baseline
        if self.rise:
            return self._follow(time_s, excess, step_s)
        if not excess > margin:
            self.trough = None
            self._rest(value, step_s)
        elif self.trough is None or excess - self.trough > margin:
            self.rise, self.peak, self.left_s = [(time_s, excess)], (time_s, excess), time_s
        elif time_s - self.left_s > self.options.baseline_s:
            self._forget()
        else:
            self.trough = min(self.trough, excess)
        return None

    def _follow(self, time_s: float, excess: float, step_s: float) -> Event | None:
        self.rise.append((time_s, excess))
        if excess > self.peak[1]:
            self.peak = (time_s, excess)
        if excess <= self.peak[1] / 2:
            event = self._event("transient", step_s)
            self.rise, self.trough = [], excess
            return event
        if time_s - self.left_s > self.options.baseline_s:
            event = self._event("step", step_s)
            self._forget()
            return event
        return None

    def _event(self, label: str, step_s: float) -> Event:
        peak_s, amplitude = self.peak
        if label == "step":
            amplitude = float(np.median([excess for _, excess in self.rise[len(self.rise) // 2 :]]))
        return detected(
            label,
            peak_s if label == "transient" else self.left_s,
            channel=self.name,
            decided_s=self.last_s + step_s / 2,
            onset_s=self.left_s,
            amplitude=self.sign * amplitude,
            baseline=self.sign * self.baseline,
            half_width_s=step_s * sum(excess > amplitude / 2 for _, excess in self.rise),
        )

    def _rest(self, value: float, step_s: float) -> None:
        self.quiet.append(value)
        insort(self.ordered, value)
        while len(self.quiet) > max(2 * _LEAST_POINTS, self.options.baseline_s / step_s):
            del self.ordered[bisect_left(self.ordered, self.quiet.popleft())]

    def _forget(self) -> None:
        self.quiet, self.ordered, self.rise, self.trough = deque(), [], [], None


class TransientDetector(Detector):
    """Detects a "transient" at its peak once it has halved, and a "step" at its onset if it never does.

    Their data has `onset_s`, `half_width_s`, and `amplitude` and `baseline` in the channel's unit.
    After each `feed`, `baselines` holds the baseline under that piece.
    """

    def __init__(self, options: Transients | None = None) -> None:
        self._options = options or Transients()
        self._sign = 1.0 if self._options.polarity == "positive" else -1.0
        self._smoother = Smoother(self._options.smoothing_s)
        self._followers: dict[int, _Follower] = {}
        self.baselines: list[Trace] = []

    def feed(self, piece: Piece) -> list[Event]:
        events, self.baselines = [], []
        for source in traces_of(piece):
            for trace in self._smoother.feed(source):
                baselines = np.full_like(trace.values, np.nan)
                for column in range(baselines.shape[1]):
                    events += self._follow(trace, column, baselines)
                self.baselines.append(replace(trace, values=baselines))
        return sorted(events, key=lambda event: event.data["decided_s"])

    def _follow(self, trace: Trace, column: int, baselines: Floats) -> list[Event]:
        channel, step_s = trace.stream.channels[column], 1 / trace.stream.rate_hz
        follower = self._followers.setdefault(column, _Follower(self._options, channel.name, self._sign))
        least_noise = abs(channel.scale) / 2
        events = []
        values = (self._sign * trace.values[:, column]).tolist()
        for row, (time_s, value) in enumerate(zip(trace.times_s.tolist(), values, strict=True)):
            if not math.isnan(value):
                if event := follower.take(time_s, value, step_s, least_noise):
                    events.append(event)
                baselines[row, column] = self._sign * follower.baseline
        return events


def baseline(pieces: Iterable[Piece], options: Transients | None = None) -> Iterator[Trace]:
    """The running baseline that transients are measured from. It is NaN until there is enough signal."""
    transients = TransientDetector(options)
    for piece in pieces:
        transients.feed(piece)
        yield from transients.baselines


def _check(options: Transients, stream: Stream) -> None:
    check_window(options.smoothing_s, stream.rate_hz, len(stream.channels))


class TransientListOptions(Transients):
    points: int = points_option(2000)


class Transient(Record):
    kind: Literal["transient", "step"]
    channel: str
    time_s: float = Field(description="A transient's peak, or a step's onset.")
    onset_s: float
    amplitude: float
    baseline: float
    half_width_s: float


class TransientList(Counted):
    transients: list[Transient] = Field(description="The first 10,000.")
    times_s: list[float]
    values: ByChannel
    baseline: ByChannel


class _TransientList(Counting):
    detector: TransientDetector

    def __init__(self, options: TransientListOptions, span: Span) -> None:
        super().__init__(options, span)
        smoothed = span.duration_s / options.smoothing_s
        self.quick = len(span.stream.channels) * smoothed <= 5 * QUICK_WINDOWS
        points = max(1, min(options.points, math.floor(smoothed / 1.5)))
        span.check_size(points)
        step_s = max(span.duration_s / points, 1 / span.stream.rate_hz)
        self._signal, self._baseline = span.binner(step_s), span.binner(step_s)
        self._transients: list[dict[str, Any]] = []

    def feed(self, trace: Trace) -> None:
        super().feed(trace)
        self._signal.feed(trace)
        for under in self.detector.baselines:
            self._baseline.feed(under)

    def take(self, detection: Event) -> None:
        super().take(detection)
        if self.count <= MAX_EVENTS:
            data = {key: value for key, value in detection.data.items() if key != "decided_s"}
            self._transients.append({"kind": detection.label, "time_s": detection.time_s, **data})

    def result(self) -> dict[str, Any]:
        counted = super().result()
        if self.span.live:
            return counted
        signal, under = self._signal.series(), self._baseline.series()
        series = {"times_s": signal.times_s, "values": signal.values.T, "baseline": under.values.T}
        return counted | {"transients": self._transients, **series}


TRANSIENTS = Analysis(
    name="transients",
    description="A slow signal's transients and steps, with the signal and its baseline.",
    options=TransientListOptions,
    result=TransientList,
    computation=_TransientList,
    detector=DetectorKind(Transients, TransientDetector, _check),
    stream="chemical",
)
