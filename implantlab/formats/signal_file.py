"""An open file of any format, as signals and events."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Self

import numpy as np

from implantlab.formats.file_recording import FileRecording
from implantlab.formats.preview import Preview, preview_of
from implantlab.formats.tracks import Track
from implantlab.recording.channels import narrow
from implantlab.recording.selection import ChannelSignal, Part, Selection
from implantlab.signals import Event, Floats


@dataclass(frozen=True, slots=True)
class SignalSummary:
    """`n_samples` are present and `n_missing` lie in gaps. `rms` is in `unit`, with the mean left in."""

    name: str
    unit: str
    rate_hz: float
    n_samples: int
    n_missing: int
    rms: float | None


class SignalFile:
    """What `open_file` gives. Its signals can be read until it is closed.

    `format` is a title such as "EDF+C". `notices` tell what was left out, moved or assumed.
    """

    def __init__(self, name: str, contents: FileRecording, resources: ExitStack) -> None:
        self._contents, self._resources = contents, resources
        self._order = contents.places()
        self.name = name
        self.format = contents.format
        tracks = [_alone(track) for track in contents.tracks]
        self.signals = [
            ChannelSignal(signal_name, _channel(tracks[at], column))
            for signal_name, (at, column) in zip(contents.signal_names(), self._order, strict=True)
        ]
        self.events: list[Event] = contents.event_list
        self.notices: list[str] = contents.notices
        self.started_at: datetime | None = contents.started_at
        self.simulated = contents.simulated

    def preview(self) -> Preview:
        """The start, the gaps, the assumptions and the rows left out."""
        return preview_of(self._contents)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._resources.close()

    def summarize(self) -> list[SignalSummary]:
        """Measure every signal, reading the samples once and in bounded memory."""
        sums = [_sums(track) for track in self._contents.tracks]
        summaries = []
        for signal, (at, column) in zip(self.signals, self._order, strict=True):
            count, squares = int(sums[at][0][column]), float(sums[at][1][column])
            rms = (squares / count) ** 0.5 if count and np.isfinite(squares) else None
            summaries.append(
                SignalSummary(signal.name, signal.unit, signal.rate_hz, count, signal.n_samples - count, rms)
            )
        return summaries


def _alone(track: Track) -> Track:
    """A track as the file has it: not joined to others of its stream, and not rounded."""
    track = replace(track, exact=True)
    track.set_segment(0, 0, track.start_s)
    return track


def _channel(track: Track, column: int) -> Selection:
    stream = narrow(track.segment.stream, [column])
    parts = [Part(track, 0, track.stop, [0], [column], stream)] if track.n_samples else []
    return Selection(stream, stream.channels, parts, start_s=track.start_s)


def _sums(track: Track) -> tuple[Floats, Floats]:
    counts, squares = np.zeros((2, len(track.channels)))
    with np.errstate(all="ignore"):
        for _, stored in track.pieces():
            values = track.segment.stream.to_values(stored)
            missing = ~np.isfinite(values)
            counts += len(values)
            if missing.any():
                values[missing] = 0.0
                counts -= missing.sum(axis=0)
            squares += np.einsum("ij,ij->j", values, values)
    return counts, squares
