"""From a detector's options to the detector."""

from collections.abc import Iterable

from implantlab.analysis.crossings import CrossingDetector
from implantlab.analysis.detectors import Detector
from implantlab.analysis.options import BandLevel, Detection, Seizures, Spikes, Transients
from implantlab.analysis.seizures import SeizureDetector, check_seizure_rate
from implantlab.analysis.spectra import check_band
from implantlab.analysis.spikes import SpikeDetector, check_spike_rate
from implantlab.analysis.traces import Piece, check_window
from implantlab.analysis.transients import TransientDetector
from implantlab.signals import Event, Stream


def detector(options: Detection) -> Detector:
    """A detector to feed block by block."""
    match options:
        case Spikes():
            return SpikeDetector(options)
        case Seizures():
            return SeizureDetector(options)
        case Transients():
            return TransientDetector(options)
    return CrossingDetector(options)


def detect(pieces: Iterable[Piece], options: Detection | Detector) -> list[Event]:
    """Everything that a detector detects in one stream's blocks or traces, in order of time."""
    running = options if isinstance(options, Detector) else detector(options)
    events = [event for piece in pieces for event in running.feed(piece)] + running.finish()
    return sorted(events, key=lambda event: event.time_s)


def check_detection(options: Detection, stream: Stream) -> None:
    """Raise `AnalysisError` if the stream is too slow for the detector, or too wide."""
    window_s = 1.0
    match options:
        case Spikes():
            check_spike_rate(options, stream)
            window_s = 0.1
        case Seizures():
            check_seizure_rate(stream)
        case BandLevel():
            check_band(options, options.window_s, stream)
            window_s = options.window_s
        case _:
            window_s = options.smoothing_s
    check_window(window_s, stream.rate_hz, len(stream.channels))
