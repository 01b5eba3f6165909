"""The recording folder: written once, readable at any moment. `docs/recording-format.md` has its layout."""

from implantlab.recording.base import StoredSegment
from implantlab.recording.compression import compress
from implantlab.recording.edits import add_event, change_event, describe, remove_event
from implantlab.recording.envelope import Envelope
from implantlab.recording.journal import FORMAT_VERSION, RecordingError, RecordingInfo
from implantlab.recording.reader import Recording, open_recording
from implantlab.recording.recovery import recover
from implantlab.recording.writer import RecordingWriter

__all__ = [
    "FORMAT_VERSION",
    "Envelope",
    "Recording",
    "RecordingError",
    "RecordingInfo",
    "RecordingWriter",
    "StoredSegment",
    "add_event",
    "change_event",
    "compress",
    "describe",
    "open_recording",
    "recover",
    "remove_event",
]
