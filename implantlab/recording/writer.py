"""Writes a recording so that, whenever it is stopped, what is on disk can be read."""

import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from implantlab.recording import journal, volumes
from implantlab.recording.files import GrowingFile, Record, encode_line, size_of, sync_folder
from implantlab.recording.gap_table import GAP
from implantlab.recording.journal import Commit, RecordingError, RecordingInfo, segment_path
from implantlab.recording.pyramid import PIECE_BYTES, Levels, PyramidWriter
from implantlab.recording.volumes import raw_name
from implantlab.signals import Block, Event, Gap, Item, Segment

CLOSED_STATES = ("complete", "interrupted", "failed")
# The pyramid can be rebuilt, so it is synced only once in this many commits.
PYRAMID_SYNC_COMMITS = 120
# A checksum covers at most this much, since that is what one damaged bit costs.
_CHECKED_S, _CHECKED_BYTES, _LEAST_CHECKED_ROWS = 5.0, 1 << 20, 1024


class _SegmentWriter:
    """The files of one segment. `segment` is in session time and starts at the first stored index."""

    def __init__(self, folder: Path, segment: Segment) -> None:
        self.segment = segment
        self.stop = segment.start
        self.measured_rate_hz = 0.0
        self.commit = Commit(segment.start)
        self._levels = Levels(folder, segment)
        self._dtype = self._levels.dtype
        self._samples = GrowingFile(folder / raw_name(segment.number, 0))
        self._gaps = GrowingFile(segment_path(folder, segment.number, "gaps"))
        self._commits = GrowingFile(segment_path(folder, segment.number, "commits"))
        self._pyramid = PyramidWriter(self._levels)
        self._open_gap: tuple[int, int] | None = None
        self._n_gaps = self._gaps_crc = self._unsynced_commits = self._volume_first = 0
        self._row_bytes = self._levels.cell_bytes(0)
        rows = max(_LEAST_CHECKED_ROWS, int(_CHECKED_S * segment.stream.rate_hz))
        self._piece_rows = max(1, min(rows, _CHECKED_BYTES // self._row_bytes))
        self._waiting: list[Commit] = []
        """Commits for rows that are not on the disk yet."""

    def add_block(self, block: Block) -> None:
        stream, counts = self.segment.stream, block.counts
        if counts.shape[1:] != (len(stream.channels),) or counts.dtype.newbyteorder("<") != self._dtype:
            raise ValueError(
                f"Stream {stream.name!r} takes {stream.dtype} blocks of {len(stream.channels)} channels, "
                f"not {counts.dtype} {counts.shape}."
            )
        self._finish_gap()
        while len(counts):
            room = self._piece_rows - self._loose_rows
            piece, counts = np.ascontiguousarray(counts[:room], self._dtype), counts[room:]
            self._samples.pending += piece.data.cast("B")
            self.stop += len(piece)
            if len(piece) == room:
                self._end_piece()
            if len(self._samples.pending) >= PIECE_BYTES:
                self.flush(durable=False)

    def add_gap(self, length: int, cause: int) -> None:
        if self._open_gap is None or self._open_gap[1] != cause:
            self._finish_gap()
            self._open_gap = (self.stop, cause)
        self.stop += length

    def flush(self, *, durable: bool) -> None:
        """Write the gaps and samples, and only then the commits that vouch for them."""
        self._end_piece()
        data = self._samples.pending
        full = (self._latest.rows - self._volume_first) * self._row_bytes >= volumes.VOLUME_BYTES
        self._gaps.flush(durable=durable or full)
        self._samples.flush(durable=durable or full)
        if self._waiting:
            self._commits.pending += b"".join(commit.pack() for commit in self._waiting)
            self._unsynced_commits += len(self._waiting)
            self.commit, self._waiting = self._waiting[-1], []
            self._pyramid.add(np.frombuffer(data, self._dtype).reshape(-1, len(self.segment.stream.channels)))
        if self._unsynced_commits >= PYRAMID_SYNC_COMMITS:
            self._pyramid.flush(durable=True)
            self._unsynced_commits = 0
        self._commits.flush(durable=durable or full)
        self._pyramid.flush()
        if full:
            self._volume_first = self.commit.rows
            self._samples = GrowingFile(self._levels.folder / raw_name(self.segment.number, self.commit.rows))

    def finish(self) -> None:
        self.flush(durable=True)
        self._pyramid.flush(durable=True)

    @property
    def _latest(self) -> Commit:
        return self._waiting[-1] if self._waiting else self.commit

    @property
    def _loose_rows(self) -> int:
        """Pending rows that no commit covers yet."""
        return len(self._samples.pending) // self._row_bytes - (self._latest.rows - self.commit.rows)

    def _end_piece(self) -> None:
        last, rows, pending = self._latest, self._loose_rows, self._samples.pending
        if (self.stop, self.measured_rate_hz) != (last.stop, last.measured_rate_hz):
            with memoryview(pending) as view:
                crc = zlib.crc32(view[len(pending) - rows * self._row_bytes :])
            cause = self._open_gap[1] if self._open_gap else 0
            self._waiting.append(
                Commit(
                    self.stop,
                    last.rows + rows,
                    self.measured_rate_hz,
                    self._n_gaps,
                    cause,
                    crc,
                    self._gaps_crc,
                )
            )

    def _finish_gap(self) -> None:
        if self._open_gap is not None:
            start, cause = self._open_gap
            entry = np.array((start, self.stop - start, cause), GAP).tobytes()
            self._gaps.pending += entry
            self._gaps_crc = zlib.crc32(entry, self._gaps_crc)
            self._n_gaps += 1
            self._open_gap = None


class RecordingWriter:
    """Creates a recording folder and fills it. One thread uses it; a failed write raises `OSError`.

    `segments` are those open at the start, the main stream first. They and all that is written are on
    the rig's clock, where the session begins at `origin_s`.
    """

    def __init__(
        self,
        folder: str | PathLike[str],
        info: RecordingInfo,
        *,
        segments: Sequence[Segment],
        origin_s: float = 0.0,
    ) -> None:
        self.folder = Path(folder)
        self._origin_s = origin_s
        self._journal = GrowingFile(self.folder / journal.JOURNAL)
        self._events = GrowingFile(self.folder / journal.EVENTS)
        self._settings = GrowingFile(self.folder / journal.SETTINGS)
        self._writers: dict[str, _SegmentWriter] = {}
        self._descriptions: dict[str, GrowingFile] = {}
        self._causes: dict[str, int] = {}
        self._n_events = 0
        self._closed = False
        self._open(info, segments)
        self.sync()

    def _open(self, info: RecordingInfo, segments: Sequence[Segment]) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        if any(self.folder.iterdir()):
            raise RecordingError(f"The folder {self.folder.name!r} is not empty. A recording needs its own.")
        sync_folder(self.folder.parent)
        streams = [segment.stream.name for segment in segments]
        self._header = encode_line(journal.header_record(info, streams, software_version()))
        self._journal.pending += self._header
        for segment in segments:
            self._begin(segment, max(segment.start, segment.index_at(self._origin_s)), provisional=True)

    def write(self, item: Item) -> None:
        """Add an item. Each stream's blocks and gaps must follow one another with no index left out."""
        if self._closed:
            raise RecordingError(f"Recording {self.folder.name!r} is closed.")
        if isinstance(item, Event):
            self._n_events += 1
            event = replace(item, time_s=item.time_s - self._origin_s)
            self._add_line(self._events, journal.event_record(f"r{self._n_events}", event))
        elif item.stop > item.start:
            writer = self._writer_for(item)
            if isinstance(item, Gap):
                writer.add_gap(item.length, self._cause_number(item.cause))
            else:
                writer.add_block(item)

    def note_settings(self, time_s: float, settings: dict[str, Any]) -> None:
        """Keep the settings that hold from `time_s` on."""
        self._add_line(self._settings, {"time_s": max(0.0, time_s - self._origin_s), "settings": settings})

    def note_rate(self, stream: str, measured_rate_hz: float) -> None:
        """Keep the rate measured for the stream's open segment. It may be refined as often as you like."""
        if stream in self._writers:
            self._writers[stream].measured_rate_hz = float(measured_rate_hz)

    def note_signal_order(self, names: Sequence[str]) -> None:
        """Have `Recording.signals` list these names in this order, rather than stream by stream."""
        self._add_line(self._journal, {"type": "order", "signals": list(names)})

    def sync(self) -> None:
        """Put all that was written on the disk, where other processes can read it."""
        if self._closed:
            return
        for file in (self._journal, *self._descriptions.values(), self._events, self._settings):
            file.flush(durable=True)
        for writer in self._writers.values():
            writer.flush(durable=True)

    def close(self, state: str, reason: str | None = None) -> None:
        """End the recording as "complete", "interrupted" or "failed". Closing again does nothing.

        As much as the disk takes is kept. If that is not everything, a recording that was to be
        "complete" becomes "failed" and the `OSError` is raised.
        """
        if state not in CLOSED_STATES:
            raise ValueError(f"A recording closes as one of {', '.join(CLOSED_STATES)}, not {state!r}.")
        if self._closed:
            return
        self._closed = True
        steps: list[Callable[[], None]] = [writer.finish for writer in self._writers.values()]
        files = (*self._descriptions.values(), self._events, self._settings)
        steps += [partial(file.flush, durable=True) for file in files]
        failures = [error for step in steps if (error := _failure_of(step))]
        closing = {"type": "close", "state": state, "reason": reason}
        if failures and state == "complete":
            closing |= {"state": "failed", "reason": f"The last write failed: {failures[0].strerror}."}
        for writer in self._writers.values():
            self._journal.pending += encode_line(journal.end_record(writer.segment.number, writer.commit))
        sizes = {file.path.name: size_of(file.path) for file in (self._events, self._settings)}
        self._journal.pending += encode_line(closing | {"sizes": sizes})
        if error := _failure_of(partial(self._journal.flush, durable=True)):
            failures.append(error)
        if failures and state == "complete":
            raise failures[0]

    def _writer_for(self, item: Block | Gap) -> _SegmentWriter:
        name = item.stream.name
        writer = self._writers.get(name)
        if (
            writer is None
            or writer.segment.number != item.segment.number
            or writer.stop == writer.segment.start
        ):
            return self._begin(item.segment, item.start, provisional=False)
        if item.start != writer.stop:
            raise ValueError(
                f"Stream {name!r} goes on at index {writer.stop}, not {item.start}. "
                "Write a Gap for the samples that are missing."
            )
        return writer

    def _begin(self, segment: Segment, start: int, *, provisional: bool) -> _SegmentWriter:
        """Describe a segment, twice over, so that no one cut file makes its samples unreadable.

        The description of a segment that is open at the start is provisional until its first item.
        """
        name = segment.stream.name
        if not segment.stream.channels:
            raise ValueError(f"Stream {name!r} has no channel, so it cannot be recorded.")
        stored = replace(segment, start=int(start), start_s=segment.time_of(start) - self._origin_s)
        writer = _SegmentWriter(self.folder, stored)
        last = self._writers.get(name)
        if last is not None and last.segment.number == segment.number:
            writer.measured_rate_hz = last.measured_rate_hz
        else:
            if last is not None:
                self._descriptions[name].flush(durable=True)
                last.finish()
                self._journal.pending += encode_line(journal.end_record(last.segment.number, last.commit))
            self._descriptions[name] = GrowingFile(segment_path(self.folder, segment.number, "segment"))
            self._descriptions[name].pending += self._header
        line = encode_line({"type": "segment", "provisional": provisional, **asdict(stored)})
        self._journal.pending += line
        self._descriptions[name].pending += line
        self._writers[name] = writer
        self._descriptions[name].flush()
        return writer

    def _cause_number(self, cause: str) -> int:
        if cause not in self._causes:
            self._causes[cause] = max(self._causes.values(), default=-1) + 1
            self._add_line(self._journal, {"type": "cause", "number": self._causes[cause], "text": cause})
        return self._causes[cause]

    @staticmethod
    def _add_line(file: GrowingFile, record: Record) -> None:
        file.pending += encode_line(record)
        if len(file.pending) >= PIECE_BYTES:
            file.flush()


def _failure_of(step: Callable[[], None]) -> OSError | None:
    try:
        step()
    except OSError as error:
        return error
    return None


@cache
def software_version() -> str:
    from importlib import metadata

    with suppress(metadata.PackageNotFoundError):
        return metadata.version("implantlab")
    return "unknown"
