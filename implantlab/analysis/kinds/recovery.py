"""How long a test tone takes to come back after an action, such as a stimulus."""

import math
from typing import Any

import numpy as np

from implantlab.analysis.conditioning import check_frequency
from implantlab.analysis.definition import Analysis, Computation, Figure, Measure, Result, Span
from implantlab.analysis.traces import AnalysisError, Trace
from implantlab.settings import Settings, setting
from implantlab.signals import Event

MAX_SAMPLES = 1_000_000


class RecoveryOptions(Settings):
    frequency_hz: float = setting(title="Frequency", description="Of the tone.", unit="Hz", gt=0, le=1e6)


class Recovery(Result):
    recovery_s: float


class _Recovery(Computation):
    def __init__(self, options: RecoveryOptions, span: Span) -> None:
        super().__init__(options, span)
        check_frequency("frequency_hz", options.frequency_hz, span.stream)
        if span.duration_s * span.stream.rate_hz > MAX_SAMPLES:
            raise AnalysisError(f"Recovery is measured on at most {MAX_SAMPLES:,} samples. Take less time.")
        self._traces: list[Trace] = []
        self._action_s = math.inf

    def feed(self, trace: Trace) -> None:
        if not self._traces or trace.segment == self._traces[0].segment:
            self._traces.append(trace)

    def note(self, event: Event) -> None:
        # An action at the very start has no tone before it, and only sets the scene.
        if event.kind == "action" and event.time_s > self.span.start_s + 1e-6:
            self._action_s = min(self._action_s, event.time_s)

    def result(self) -> dict[str, Any]:
        from implantlab.analysis.bench.tones import recovery_time_s

        traces = self._traces
        if math.isinf(self._action_s):
            raise AnalysisError("There was no action to recover from, with some of the tone before it.")
        if not traces or sum(len(trace.values) for trace in traces) != traces[-1].stop - traces[0].start:
            raise AnalysisError("Samples are missing, so the time of recovery cannot be told.")
        values, rate_hz = np.concatenate([trace.values[:, 0] for trace in traces]), traces[0].stream.rate_hz
        # An action is logged on a sample, and rounding must not move it to the one before.
        onset_s = self._action_s - traces[0].segment.time_of(traces[0].start) + 1e-6 / rate_hz
        try:
            time_s = recovery_time_s(values, rate_hz, self.options.frequency_hz, onset_s=onset_s)
        except ValueError:
            raise AnalysisError("Some cycles of the tone are needed before the action and after.") from None
        if math.isinf(time_s):
            raise AnalysisError("The tone had not come back by the end.")
        return {"recovery_s": time_s}


RECOVERY = Analysis(
    name="recovery",
    description="The time from the first action until a test tone is back within a quarter of its amplitude.",
    options=RecoveryOptions,
    result=Recovery,
    computation=_Recovery,
    measures=(
        Measure(
            "recovery",
            "The time from the step's first action until a test tone is back within a quarter of its size.",
            {"": Figure("recovery_s", "s")},
            own_events=True,
        ),
    ),
    one_channel=True,
    needs_scipy=True,
)
