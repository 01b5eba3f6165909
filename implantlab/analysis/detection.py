"""From a detector's options to the detector, and to the analysis that declares it."""

from collections.abc import Iterable, Sequence

from implantlab.analysis.definition import Analysis, DetectorKind
from implantlab.analysis.detectors import Detector
from implantlab.analysis.registry import analyses
from implantlab.analysis.traces import AnalysisError, Piece
from implantlab.settings import Settings
from implantlab.signals import Event, Stream


def declaration_of(options: Settings) -> tuple[Analysis, DetectorKind]:
    for analysis in analyses().values():
        if analysis.detector and analysis.detector.kind == getattr(options, "kind", None):
            return analysis, analysis.detector
    raise AnalysisError(f"{type(options).__name__} are not the options of a registered detector.")


def detector(options: Settings, *, artifacts: bool = False) -> Detector:
    """A detector to feed block by block. With `artifacts`, it also gives events labelled "artifact"."""
    made = declaration_of(options)[1].detector(options)
    if artifacts:
        made.artifacts = True
    return made


def detect(
    pieces: Iterable[Piece], options: Settings | Detector, *, events: Iterable[Event] = ()
) -> list[Event]:
    """All the detections in one stream's blocks or traces, in order of time.

    The stimuli among `events`, such as a session's, are blanked.
    """
    running = options if isinstance(options, Detector) else detector(options)
    # A rig logs a stimulus just after the samples that it falls in, so a list's events are taken first.
    listed = [piece for piece in pieces if isinstance(piece, Event)] if isinstance(pieces, Sequence) else []
    for event in [*events, *listed]:
        running.note(event)
    found = [event for piece in pieces for event in running.feed(piece)] + running.finish()
    return sorted(found, key=lambda event: event.time_s)


def check_detection(options: Settings, stream: Stream) -> None:
    """Raise `AnalysisError` if the stream is too slow for the detector, or too wide."""
    declaration_of(options)[1].check(options, stream)
