"""What the module of a new analysis imports. `docs/analysis.md` says how to write and register one."""

from implantlab.analysis.counting import DetectionList, Listing
from implantlab.analysis.definition import (
    Analysis,
    Computation,
    DetectorKind,
    Figure,
    Measure,
    Record,
    Result,
    Span,
)
from implantlab.analysis.detectors import detected
from implantlab.analysis.traces import Continuity, traces_of

__all__ = [
    "Analysis",
    "Computation",
    "Continuity",
    "DetectionList",
    "DetectorKind",
    "Figure",
    "Listing",
    "Measure",
    "Record",
    "Result",
    "Span",
    "detected",
    "traces_of",
]
