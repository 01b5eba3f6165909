"""Going on with a recording whose writer has stopped. Nothing that it holds is rewritten."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from implantlab.recording import journal
from implantlab.recording.files import GrowingFile, encode_line, size_of
from implantlab.recording.journal import RecordingError, RecordingInfo
from implantlab.recording.reader import open_stores
from implantlab.recording.recovery import end_segments
from implantlab.recording.writer import RecordingWriter
from implantlab.signals import Event, Gap, Item, Segment


@dataclass(frozen=True)
class Unfinished:
    """A recording that is not closed, and has no writer."""

    folder: Path
    contents: journal.Journal
    ends: dict[str, Segment]
    """For each stream, a segment of its last form that starts where its samples stop."""
    reached_s: float = 0.0
    """How far its writer is known to have got, whatever the disk has and the wall clock says."""

    @classmethod
    def open(cls, folder: Path) -> "Unfinished":
        """Call it only once the last writer is known to be gone. Raises `RecordingError` or `OSError`."""
        contents = journal.read_journal(folder)
        if contents.closing is not None or contents.resumable is None or contents.clock is None:
            raise RecordingError(f"Recording {folder.name!r} is closed, or was not made to be resumed.")
        end_segments(folder, contents)
        ends = {}
        for name, stores in open_stores(folder, contents := journal.read_journal(folder)).items():
            last, stop = stores[-1].segment, stores[-1].claimed.stop
            ends[name] = replace(last, start=stop, start_s=last.time_of(stop))
        if not ends:
            raise RecordingError(f"Recording {folder.name!r} describes no stream.")
        return cls(folder, contents, ends)

    @property
    def trigger_s(self) -> float:
        """When the session was asked for. Its set length counts from there."""
        return float((self.contents.resumable or {})["trigger_s"])

    @property
    def stop_s(self) -> float:
        return next(iter(self.ends.values())).start_s

    def resumes_s(self, wall_s: float) -> float:
        """That time on the main stream's grid, and at least one sample after all that is stored."""
        main = next(iter(self.ends.values()))
        earliest_s = max(end.start_s for end in self.ends.values()) + 1 / main.stream.rate_hz
        return main.time_of(main.index_at(max(earliest_s, self.reached_s, self.contents.time_at(wall_s))))

    def indices_at(self, time_s: float) -> dict[str, int]:
        """Where each stream's numbering would have got to."""
        return {name: end.start + _samples_until(end, time_s) for name, end in self.ends.items()}


class ResumingWriter(RecordingWriter):
    """Adds new segments, after a gap with `cause` in each stream. `origin_s` lies before the rig's start."""

    def __init__(
        self, unfinished: Unfinished, *, segments: Sequence[Segment], origin_s: float, cause: str
    ) -> None:
        self._unfinished, self._cause = unfinished, cause
        self._first_number = max(unfinished.contents.segments) + 1 + len(unfinished.ends)
        self._shifts: dict[str, int] = {}
        self._moved: dict[int, Segment] = {}
        super().__init__(unfinished.folder, unfinished.contents.info, segments=segments, origin_s=origin_s)

    def write(self, item: Item) -> None:
        if not isinstance(item, Event):
            segment = self._move(item.segment)
            item = replace(item, segment=segment, start=item.start + self._shifts[item.stream.name])
        super().write(item)

    def _open(self, info: RecordingInfo, segments: Sequence[Segment]) -> None:
        contents = self._unfinished.contents
        self._header = encode_line(contents.header)
        self._journal, self._events, self._settings = (
            GrowingFile.of_lines(self.folder / name)
            for name in (journal.JOURNAL, journal.EVENTS, journal.SETTINGS)
        )
        self._causes = {text: number for number, text in contents.causes.items()}
        self._n_events = size_of(self._events.path)  # Higher than any id in it, and found at once.
        for segment in map(self._move, segments):
            self._begin(segment, segment.start, provisional=True)

    def _move(self, segment: Segment) -> Segment:
        """The segment with a number and indices that follow those already stored."""
        if segment.number not in self._moved:
            name, cause = segment.stream.name, segment.cause
            if name not in self._shifts:
                self._shifts[name], cause = max(0, self._write_gap(segment) - segment.start), "resumed"
            self._moved[segment.number] = replace(
                segment,
                number=self._first_number + segment.number,
                start=segment.start + self._shifts[name],
                cause=cause,
            )
        return self._moved[segment.number]

    def _write_gap(self, following: Segment) -> int:
        """The outage, as a segment with no samples. Gives the index at which it stops."""
        ends, name = self._unfinished.ends, following.stream.name
        if (end := ends.get(name)) is None:
            return 0
        number = self._first_number - len(ends) + list(ends).index(name)
        length = _samples_until(end, following.start_s - self._origin_s)
        outage = Segment(number, end.stream, end.start, end.start_s + self._origin_s, self._cause)
        super().write(Gap(outage, outage.start, length, self._cause))
        return outage.start + length


def _samples_until(end: Segment, time_s: float) -> int:
    return max(0, math.floor((time_s - end.start_s) * end.stream.rate_hz + 1e-3))


def note_resumable(writer: RecordingWriter, trigger_s: float) -> None:
    """Say that the recording is left open after a fault. `trigger_s` is in session time."""
    writer._add_line(writer._journal, {"type": "resumable", "trigger_s": trigger_s})


def note_clock(writer: RecordingWriter, time_s: float, wall_s: float) -> None:
    """Tie a session time to the wall clock, by which an outage will be measured."""
    writer._add_line(writer._journal, {"type": "clock", "time_s": time_s, "at": wall_s})


def pause(writer: RecordingWriter, cause: str, reason: str) -> None:
    """Stop writing without closing, and keep why."""
    writer._add_line(writer._journal, {"type": "pause", "cause": cause, "reason": reason})
    writer.sync()
