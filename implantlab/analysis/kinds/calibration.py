"""An electrode's sensitivity, from the plateaus between boluses."""

from dataclasses import asdict
from typing import Any

from pydantic import Field

from implantlab.analysis.binning import without_empty_end
from implantlab.analysis.calibration import Addition, additions, calibrate
from implantlab.analysis.definition import MAX_BINS, Analysis, Computation, Figure, Measure, Result, Span
from implantlab.analysis.inputs import listed
from implantlab.analysis.labelled import LabelledEvents
from implantlab.analysis.traces import AnalysisError, Trace
from implantlab.settings import Settings, setting
from implantlab.signals import Event

MAX_BOLUSES = 1000


class CalibrationOptions(Settings):
    label: str | None = setting(
        None,
        title="Boluses",
        description="Their events' label. By default, all events with a concentration_um.",
        max_length=200,
    )
    concentration_um: float = setting(
        1, title="Each adds", description="With `label`: what each one adds.", unit="µM", gt=0, le=1e9
    )


class Calibration(Result):
    unit: str
    slope_per_um: float
    intercept: float
    r_squared: float
    detection_limit_um: float
    concentrations_um: list[float]
    currents: list[float] = Field(description="The plateau at each concentration.")
    clipped_um: list[float] = Field(description="Concentrations left out, because their plateaus clip.")


class _Calibration(Computation):
    def __init__(self, options: CalibrationOptions, span: Span) -> None:
        super().__init__(options, span)
        self.quick = span.duration_s <= 2000
        self._binner = span.binner(max(0.1, span.duration_s / MAX_BINS), resolve=True)
        self._labelled = None if options.label is None else LabelledEvents(options.label, span)
        self._boluses: list[Event] = []
        self._clipped_um: list[str] = []

    def feed(self, trace: Trace) -> None:
        self._binner.feed(trace)

    def note(self, event: Event) -> None:
        if self._labelled:
            self._labelled.note(event)
        elif len(self._boluses) <= MAX_BOLUSES and additions([event]):
            self._boluses.append(event)

    def result(self) -> dict[str, Any]:
        if self._labelled:
            each_um = self.options.concentration_um
            boluses = [Addition(at_s, n * each_um) for n, at_s in enumerate(self._labelled.times_s(), 1)]
        else:
            boluses = additions(self._boluses)
        if len(boluses) > MAX_BOLUSES:
            raise AnalysisError(
                f"A calibration takes at most {MAX_BOLUSES:,} boluses. Choose a shorter span."
            )
        (current,) = without_empty_end(self._binner.series())
        # A bolus that directly follows a step is logged on the step's last sample, and is no part of it.
        last_s = self.span.stop_s - current.step_s
        line = calibrate(current, [bolus for bolus in boluses if bolus.time_s < last_s])
        self._clipped_um = [f"{each:g}" for each in line.clipped_um]
        return asdict(line)

    def notices(self) -> list[str]:
        if not self._clipped_um:
            return super().notices()
        return [f"The plateaus at {listed(self._clipped_um)} µM are clipped, and were left out of the line."]


CALIBRATION = Analysis(
    name="calibration",
    description="The line through the plateaus between boluses, and the detection limit.",
    options=CalibrationOptions,
    result=Calibration,
    computation=_Calibration,
    measures=(
        Measure(
            "calibration",
            "The line through the plateaus between the step's boluses.",
            {
                "slope": Figure("slope_per_um", "{unit}/µM"),
                "intercept": Figure("intercept"),
                "r_squared": Figure("r_squared", "1"),
                "detection_limit_um": Figure("detection_limit_um", "µM"),
            },
        ),
    ),
    stream="chemical",
    one_channel=True,
)
