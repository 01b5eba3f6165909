"""What the analyses of all detectors share: running one over a span, and counting its detections."""

from typing import Any

import numpy as np
from pydantic import Field

from implantlab.analysis.definition import MAX_EVENTS, Computation, Record, Result, Span
from implantlab.analysis.detection import check_detection, detector
from implantlab.analysis.traces import AnalysisError, Trace
from implantlab.signals import Event, Stream


class Counted(Result):
    count: int = Field(description="Over all channels.")
    rate_hz: float | None = Field(description="Over the time in which any channel has samples.")


class Counting(Computation):
    """Runs the registered detector of its options. A subclass keeps what it wants of each detection."""

    def __init__(self, options: Any, span: Span) -> None:
        super().__init__(options, span)
        self.check(span.stream)
        self.detector = detector(options, artifacts=not span.live)
        self.count, self._seen_s = 0, 0.0

    def check(self, stream: Stream) -> None:
        check_detection(self.options, stream)

    def feed(self, trace: Trace) -> None:
        if not np.isnan(trace.values[0]).all():
            self._seen_s += len(trace.values) / trace.stream.rate_hz
        for detection in self.detector.feed(trace):
            self.take(detection)

    def note(self, event: Event) -> None:
        self.detector.note(event)

    def take(self, detection: Event) -> None:
        self.count += 1

    def notices(self) -> list[str]:
        notices, stimuli = super().notices() + self.detector.notices(), self.detector.stimuli
        if stimuli and stimuli.blanked_s and not self.span.live:
            notices.append(f"{stimuli.blanked_s:.3g} s around stimuli were blanked.")
        if stimuli and stimuli.unblanked and not stimuli.blanked_s and not self.span.live:
            notices.append(
                f"The markers {stimuli.unblanked!r} were not blanked. If they leave an artifact, "
                "give their label as blank_label."
            )
        return notices

    def result(self) -> dict[str, Any]:
        if self.span.live and not self._seen_s:
            raise AnalysisError("No sample arrived.")
        for detection in self.detector.finish():
            self.take(detection)
        return {"count": self.count, "rate_hz": self.count / self._seen_s if self._seen_s else np.nan}


class Detection(Record):
    time_s: float
    duration_s: float
    channel: str
    label: str


class DetectionList(Counted):
    detections: list[Detection] = Field(description="The first 10,000.")


class Listing(Counting):
    """Gives a `DetectionList`, which suits any detector."""

    def __init__(self, options: Any, span: Span) -> None:
        super().__init__(options, span)
        self._listed: list[dict[str, Any]] = []

    def take(self, detection: Event) -> None:
        super().take(detection)
        if self.count <= MAX_EVENTS:
            times = {"time_s": detection.time_s, "duration_s": detection.duration_s}
            self._listed.append({**times, "channel": detection.data["channel"], "label": detection.label})

    def result(self) -> dict[str, Any]:
        return super().result() | {"detections": self._listed}
