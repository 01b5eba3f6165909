"""One session's writing, in a thread of its own, so that a slow disk never holds up the device."""

import logging
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from implantlab.recording import RecordingError, RecordingInfo, RecordingWriter, open_recording
from implantlab.recording.files import size_of
from implantlab.signals import Block, Event, Gap, Item, Segment, clip
from server.errors import size_text
from server.worker.messages import EndState, Progress, Record, Recorded, Report

log = logging.getLogger(__name__)

SYNC_S = 0.5
PROGRESS_S = 5.0
MAX_QUEUED_BYTES = 256_000_000
"""Past this, blocks are stored as gaps until the disk catches up."""
_WORTH_JOINING_BYTES = 64_000

Note = Callable[[RecordingWriter], None]


class _DiskNearlyFull(Exception):
    pass


@dataclass(frozen=True)
class _Ending:
    state: EndState
    reason: str | None


class Recorder:
    """Takes items on the rig's clock, and stores those from `origin_s` up to `stop_s`."""

    def __init__(
        self,
        order: Record,
        info: RecordingInfo,
        *,
        segments: Sequence[Segment],
        origin_s: float,
        report: Callable[[Report], None],
    ) -> None:
        self.session = order.session
        self.origin_s = origin_s
        self.stop_s = None if order.duration_s is None else origin_s + order.duration_s
        self.outcome: Recorded | None = None
        """How it ended, once the recording is closed."""
        self.opened = threading.Event()
        self.failure: str | None = None
        """Why the recording could not even be made. It is known once `opened` is set."""
        self._order = order
        self._report = report
        self._lock = threading.Lock()
        self._queue: list[Item | Note] = []
        self._queued_bytes = self._most_queued_bytes = 0
        self._duration_s = 0.0
        self._ending = _Ending("complete", None)
        self._finish = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(info, list(segments)), name="recorder")
        self._thread.start()

    @property
    def finishing(self) -> bool:
        return self._finish.is_set()

    @property
    def reason(self) -> str | None:
        """Why it is being stopped early."""
        return self._ending.reason

    @property
    def backlog_bytes(self) -> int:
        return self._queued_bytes

    def write(self, item: Item) -> None:
        part = clip(item, self.origin_s, self.stop_s)
        if part is None and isinstance(item, Event) and item.kind in ("action", "settings"):
            # The origin waits for the slowest stream's next sample; what is done meanwhile belongs here.
            part = clip(Event(self.origin_s, item.label, item.kind, data=item.data), item.time_s, self.stop_s)
        if part is None or self.finishing:
            return
        with self._lock:
            if isinstance(part, Block):
                if self._queued_bytes + part.counts.nbytes > MAX_QUEUED_BYTES:
                    part = Gap(part.segment, part.start, len(part.counts), "disk too slow")
                else:
                    self._queued_bytes += part.counts.nbytes
            self._queue.append(part)

    def note_settings(self, time_s: float, settings: dict[str, Any]) -> None:
        self._note(lambda writer: writer.note_settings(max(time_s, self.origin_s), settings))

    def note_rate(self, stream: str, measured_rate_hz: float) -> None:
        self._note(lambda writer: writer.note_rate(stream, measured_rate_hz))

    def stop_at(self, time_s: float, state: EndState, reason: str | None) -> None:
        """Take nothing later than `time_s`, unless an earlier end is already set."""
        if self.stop_s is None or time_s < self.stop_s:
            self.stop_s = max(time_s, self.origin_s)
            self._ending = _Ending(state, reason)

    def finish(self) -> None:
        """Write what is queued and close, without waiting for it."""
        self._finish.set()

    def join(self) -> None:
        self._thread.join()

    def _note(self, note: Note) -> None:
        with self._lock:
            self._queue.append(note)

    def _run(self, info: RecordingInfo, segments: Sequence[Segment]) -> None:
        try:
            self._writer = RecordingWriter(
                self._order.folder, info, segments=segments, origin_s=self.origin_s
            )
        except Exception as error:
            self._finish.set()
            self.failure = f"The recording cannot be written: {_cause(error)}. Check the data disk."
            self.outcome = Recorded(session=self.session, state="failed", reason=self.failure)
            return
        finally:
            self.opened.set()
        try:
            self._write_until_finished()
            ending = self._ending
            self._writer.close(ending.state, ending.reason)
        except Exception as error:
            reason = f"Writing stopped: {_cause(error)}. What was written is kept."
            ending = self._ending = _Ending("failed", f"{reason} Check the data disk, then record again.")
            self._finish.set()
            log.error("Session %s: %s", self._order.session, ending.reason)
            try:
                self._writer.close(ending.state, ending.reason)
            except (OSError, ValueError) as second:
                log.error("Session %s could not be closed: %s", self._order.session, second)
        self.outcome = measured(
            Recorded(session=self.session, state=ending.state, reason=ending.reason), self._order.folder
        )

    def _write_until_finished(self) -> None:
        sync_at = report_at = time.monotonic()
        while True:
            finished = self._finish.wait(max(0.0, sync_at - time.monotonic()))
            sync_at = time.monotonic() + SYNC_S
            self._write_queue()
            if finished:
                return
            self._writer.sync()
            self._check_disk()
            if sync_at >= report_at:
                report_at = sync_at + PROGRESS_S
                self._report_progress()

    def _report_progress(self) -> None:
        size = sum(size_of(path) for path in self._order.folder.iterdir())
        queued, self._most_queued_bytes = self._most_queued_bytes, 0
        self._report(
            Progress(session=self.session, duration_s=self._duration_s, size_bytes=size, queued_bytes=queued)
        )

    def _write_queue(self) -> None:
        with self._lock:
            self._most_queued_bytes = max(self._most_queued_bytes, self._queued_bytes)
            queue, self._queue, self._queued_bytes = self._queue, [], 0
        for note in queue:
            if callable(note):
                note(self._writer)
            elif isinstance(note, Event):
                self._writer.write(note)
        for piece in _joined([item for item in queue if isinstance(item, Block | Gap)]):
            self._writer.write(piece)
            self._duration_s = max(self._duration_s, piece.segment.time_of(piece.stop) - self.origin_s)

    def _check_disk(self) -> None:
        # This also fails once the folder is gone, which writes to files already open would not notice.
        free = shutil.disk_usage(self._order.folder).free
        if free < self._order.reserve_bytes / 2:
            raise _DiskNearlyFull(f"only {size_text(free)} of the disk is free")


def _joined(pieces: list[Block | Gap]) -> Iterator[Block | Gap]:
    """Small adjoining blocks as one, since each write has a fixed cost."""
    by_stream = sorted(pieces, key=lambda piece: piece.segment.number)
    for _, group in groupby(by_stream, key=lambda piece: (piece.segment.number, type(piece))):
        run = list(group)
        blocks = [piece.counts for piece in run if isinstance(piece, Block)]
        if blocks and blocks[-1].nbytes < _WORTH_JOINING_BYTES:
            yield Block(run[0].segment, run[0].start, np.concatenate(blocks))
        else:
            yield from run


def measured(ending: Recorded, folder: Path) -> Recorded:
    """With the recording's length and size, if it opens."""
    try:
        recording = open_recording(folder)
        return ending.model_copy(
            update={"duration_s": recording.duration_s, "size_bytes": recording.size_bytes}
        )
    except (RecordingError, OSError):
        return ending


def stored_ending(session: str, folder: Path) -> Recorded | None:
    """None if the recording has not been closed. Raises `RecordingError`."""
    recording = open_recording(folder)
    ending = {"session": session, "state": recording.state, "reason": recording.reason}
    return None if recording.state == "recording" else measured(Recorded.model_validate(ending), folder)


def _cause(error: Exception) -> str:
    return error.strerror if isinstance(error, OSError) and error.strerror else str(error)
