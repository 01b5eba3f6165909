"""A slow signal's running baseline, and its excursions from it."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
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
from implantlab.analysis.detectors import Detector
from implantlab.analysis.excursions import Follower
from implantlab.analysis.options import points_option
from implantlab.analysis.resolution import Resolution
from implantlab.analysis.stimuli import Holder, Stimuli, blank_label_option, blank_option
from implantlab.analysis.traces import Piece, Smoother, Trace, check_window
from implantlab.settings import SettingError, Settings, setting
from implantlab.signals import Event, Floats, Stream

_SLOW_STEP_S, _SLOW_POINTS = 0.1, 200
_FAST_STEP_S, _FAST_POINTS = 0.002, 500
_FAST_FROM_HZ = 100
_EXPLAINED = 0.2
"""A slow excursion is only brief events, blurred, if they have this share of its area."""


class Transients(Settings):
    """Excursions of a signal from its running baseline."""

    model_config = ConfigDict(title="Transients")

    kind: Literal["transients"] = "transients"
    threshold: float = setting(
        5, title="Threshold", description="In standard deviations of the noise.", unit="σ", ge=2, le=1000
    )
    polarity: Literal["positive", "negative"] = setting(
        "positive", title="Polarity", description="Oxidation currents are positive."
    )
    baseline_s: float | None = setting(
        None,
        title="Baseline",
        description="The baseline is the median of this much quiet signal. A longer rise is a step.",
        unit="s",
        ge=0.1,
        le=3600,
    )
    smoothing_s: float | None = setting(
        None,
        title="Smoothing",
        description="Samples are averaged over this. With no baseline either, both follow the signal.",
        unit="s",
        ge=0.001,
        le=60,
    )
    blank_ms: float = blank_option()
    blank_label: str | None = blank_label_option()

    @model_validator(mode="after")
    def _baseline_has_points(self) -> Self:
        if self.baseline_s and self.smoothing_s and not 20 <= self.baseline_s / self.smoothing_s <= 10_000:
            raise SettingError(
                f"baseline_s is {self.baseline_s:g}, but must be 20 to 10,000 times smoothing_s, "
                f"which is {self.smoothing_s:g}.",
                field="baseline_s",
                value=self.baseline_s,
            )
        return self


def _time_scales(options: Transients, rate_hz: float) -> list[tuple[float, float]]:
    """The smoothing and the baseline of each time scale that is searched, the slower first."""
    smoothing_s, baseline_s = options.smoothing_s, options.baseline_s
    if smoothing_s:
        usual_s = _SLOW_STEP_S * _SLOW_POINTS
        suits = 20 <= usual_s / smoothing_s <= 10_000
        return [(smoothing_s, baseline_s or (usual_s if suits else _SLOW_POINTS * smoothing_s))]
    if baseline_s:
        suits = 20 <= baseline_s / _SLOW_STEP_S <= 10_000
        return [(_SLOW_STEP_S if suits else baseline_s / _FAST_POINTS, baseline_s)]
    slow_s, fast_s = max(_SLOW_STEP_S, 1 / rate_hz), max(_FAST_STEP_S, 1 / rate_hz)
    scales = [(slow_s, _SLOW_POINTS * slow_s), (fast_s, _FAST_POINTS * fast_s)]
    return scales if rate_hz >= _FAST_FROM_HZ else scales[:1]


class _TimeScale:
    """A `brief` one gives only the events that the slower one would blur."""

    def __init__(
        self, options: Transients, stimuli: Stimuli, smoothing_s: float, baseline_s: float, *, brief: bool
    ) -> None:
        self._options, self._baseline_s, self._brief = options, baseline_s, brief
        self._sign = 1.0 if options.polarity == "positive" else -1.0
        self._holder, self._smoother = Holder(stimuli, smoothing_s), Smoother(smoothing_s)
        self._followers: dict[int, Follower] = {}

    def feed(self, source: Trace, steps: Floats) -> tuple[list[Event], list[Trace]]:
        """The events, and the baseline."""
        events, under = [], []
        for trace in self._smoother.feed(self._holder.feed(source)):
            ends = (trace.times_s + 0.5 / trace.stream.rate_hz - source.times_s[0]) * source.stream.rate_hz
            leasts = steps[np.clip(np.rint(ends - 0.5).astype(np.intp), 0, len(steps) - 1)] / 2
            samples = round(source.stream.rate_hz / trace.stream.rate_hz)
            baselines = np.full_like(trace.values, np.nan)
            for column in np.flatnonzero(~np.isnan(trace.values[0])).tolist():
                events += self._follow(trace, column, leasts[:, column], baselines, samples)
            under.append(replace(trace, values=baselines, clipped=None))
        return events, under

    def _follow(
        self, trace: Trace, column: int, leasts: Floats, baselines: Floats, samples: int
    ) -> list[Event]:
        if column not in self._followers:
            name, threshold = trace.stream.channels[column].name, self._options.threshold
            self._followers[column] = Follower(name, self._sign, threshold, self._baseline_s)
        follower, step_s = self._followers[column], 1 / trace.stream.rate_hz
        follower.samples = samples
        clipped = np.zeros(len(leasts), dtype=bool) if trace.clipped is None else trace.clipped[:, column]
        columns = (trace.times_s, self._sign * trace.values[:, column], leasts, clipped)
        events, levels = [], []
        for time_s, value, least, clips in zip(*(each.tolist() for each in columns), strict=True):
            event = follower.take(time_s, value, step_s, least, clips)
            if event and (not self._brief or _is_brief(event, follower)):
                events.append(event)
            levels.append(follower.baseline)
        baselines[:, column] = self._sign * np.array(levels)
        return events


def _is_brief(event: Event, follower: Follower) -> bool:
    """Noise that rides on a slow rise does not stand out from the level just before it."""
    data = event.data
    narrow = data["half_width_s"] < _SLOW_STEP_S and event.time_s - data["onset_s"] < 2 * _SLOW_STEP_S
    height = abs(data["amplitude"]) - max(follower.before, 0)
    # Coarse steps can make the quantiles that the follower goes by too close.
    spread = max(follower.noise, float(np.std(follower.ordered or [0.0])))
    return event.label == "transient" and narrow and height > follower.threshold * spread


class TransientDetector(Detector):
    """Detects a "transient" at its peak once it has halved, and a "step" at its onset if it never does.

    Their data has `onset_s`, `half_width_s`, and `amplitude` and `baseline` in the channel's unit. If it is
    `clipped`, the amplitude is too small. After each `feed`, `baselines` holds the baseline under that piece.
    """

    stimuli: Stimuli

    def __init__(self, options: Transients | None = None) -> None:
        self._options = options or Transients()
        self.stimuli = Stimuli(self._options.blank_ms, self._options.blank_label)
        self._resolution = Resolution()
        self._wanted: list[tuple[float, float]] = []
        self._scales: list[_TimeScale] = []
        self._brief: dict[str, deque[Event]] = {}
        self.baselines: list[Trace] = []

    def feed(self, piece: Piece) -> list[Event]:
        events, self.baselines = [], []
        for trace in self._traces(piece):
            wanted = _time_scales(self._options, trace.stream.rate_hz)
            # What a time scale has learned outlasts a change of rate that leaves it as it was.
            known = dict(zip(self._wanted, self._scales, strict=True))
            self._wanted, self._scales = (
                wanted,
                [
                    known.get(each) or _TimeScale(self._options, self.stimuli, *each, brief=bool(at))
                    for at, each in enumerate(wanted)
                ],
            )
            steps = self._resolution.steps(trace)
            (slow, under), *faster = (scale.feed(trace, steps) for scale in self._scales)
            self.baselines += under
            found = [(event, True) for brief, _ in faster for event in brief] + [(e, False) for e in slow]
            for event, is_brief in sorted(found, key=lambda pair: pair[0].data["decided_s"]):
                if is_brief:
                    self._brief.setdefault(event.data["channel"], deque(maxlen=1000)).append(event)
                if is_brief or not self._blurred(event):
                    events.append(event)
        return events

    def _blurred(self, slow: Event) -> bool:
        def area(event: Event) -> float:
            return float(abs(event.data["amplitude"]) * event.data["half_width_s"])

        since_s = slow.data["onset_s"] - 2 * _SLOW_STEP_S
        within = [each for each in self._brief.get(slow.data["channel"], ()) if each.time_s >= since_s]
        return bool(within) and sum(map(area, within)) >= _EXPLAINED * area(slow)


def baseline(pieces: Iterable[Piece], options: Transients | None = None) -> Iterator[Trace]:
    """The running baseline that transients are measured from. It is NaN until there is enough signal."""
    transients = TransientDetector(options)
    for piece in pieces:
        transients.feed(piece)
        yield from transients.baselines


def _check(options: Transients, stream: Stream) -> None:
    check_window(_time_scales(options, stream.rate_hz)[0][0], stream.rate_hz, len(stream.channels))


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
    clipped: bool = Field(description="The converter was at its limit, so the amplitude is too small.")


class TransientList(Counted):
    transients: list[Transient] = Field(description="The first 10,000.")
    times_s: list[float]
    values: ByChannel
    baseline: ByChannel


class _TransientList(Counting):
    detector: TransientDetector

    def __init__(self, options: TransientListOptions, span: Span) -> None:
        super().__init__(options, span)
        scales = _time_scales(options, span.stream.rate_hz)
        smoothed = span.duration_s / scales[0][0]
        self.quick = len(span.stream.channels) * span.duration_s / scales[-1][0] <= 5 * QUICK_WINDOWS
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
    description="A signal's transients and steps, with the signal and its baseline.",
    options=TransientListOptions,
    result=TransientList,
    computation=_TransientList,
    detector=DetectorKind(Transients, TransientDetector, _check),
    stream="chemical",
)
