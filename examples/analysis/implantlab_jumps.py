"""Sudden jumps from one sample to the next, such as a loose electrode makes."""

from typing import Any, Literal

import numpy as np
from pydantic import Field

from implantlab.analysis import Detector, Trace
from implantlab.analysis.extension import (
    Analysis,
    Continuity,
    DetectionList,
    DetectorKind,
    Figure,
    Listing,
    Measure,
    Span,
    detected,
    traces_of,
)
from implantlab.settings import Settings, setting
from implantlab.signals import Event, Item


class Jumps(Settings):
    """The signal changes by more than a given size between two samples."""

    kind: Literal["jumps"] = "jumps"
    size_uv: float = setting(500, title="Size", description="The least that counts.", unit="µV", gt=0)


class JumpDetector(Detector):
    def __init__(self, options: Jumps) -> None:
        self._size_v = options.size_uv * 1e-6
        self._continuity = Continuity()

    def feed(self, piece: Item | Trace) -> list[Event]:
        events = []
        for trace in traces_of(piece):
            if self._continuity.broken_by(trace):  # A gap is no jump.
                self._last = trace.values[:1]
            sizes = np.abs(np.diff(trace.values, axis=0, prepend=self._last))
            self._last = trace.values[-1:]
            for row, column in np.argwhere(sizes > self._size_v).tolist():
                time_s, name = trace.segment.time_of(trace.start + row), trace.stream.channels[column].name
                size = float(sizes[row, column])
                events.append(detected("jump", time_s, channel=name, decided_s=time_s, size=size))
        return events


class JumpList(DetectionList):
    largest: float = Field(description="In the channel's unit, or 0 if there was no jump.")


class JumpListing(Listing):
    def __init__(self, options: Jumps, span: Span) -> None:
        super().__init__(options, span)
        self._largest = 0.0

    def take(self, detection: Event) -> None:
        super().take(detection)
        self._largest = max(self._largest, detection.data["size"])

    def result(self) -> dict[str, Any]:
        return super().result() | {"largest": self._largest}


JUMPS = Analysis(
    name="jumps",
    description="Sudden jumps from one sample to the next.",
    options=Jumps,
    result=JumpList,
    computation=JumpListing,
    detector=DetectorKind(Jumps, JumpDetector),
    measures=[Measure("largest_jump", "The size of the largest jump.", {"": Figure("largest")})],
)
