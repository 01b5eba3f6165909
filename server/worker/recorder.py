"""One session's writing, in a thread of its own, so that a slow disk never holds up the device."""

import errno
import logging
import math
import shutil
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from implantlab.protocol.storing import stored_streams
from implantlab.recording import RecordingError, RecordingInfo, RecordingWriter, open_recording, resuming
from implantlab.recording.files import size_of
from implantlab.signals import Block, Event, Gap, Item, Segment, Stream, clip
from server.errors import size_text
from server.worker.messages import EndState, Outage, Progress, Record, Recorded, Report
from server.worker.quality import Quality
from server.worker.reducing import Reducer

log = logging.getLogger(__name__)

SYNC_S = 0.5
PROGRESS_S = 5.0
MAX_QUEUED_BYTES = 256_000_000
"""Past this, blocks are stored as gaps until the disk catches up."""
_WORTH_JOINING_BYTES = 64_000
_DRIFT_S = 0.05

Note = Callable[[RecordingWriter], None]


class _DiskNearlyFull(Exception):
    pass


@dataclass(frozen=True)
class _Ending:
    state: EndState
    reason: str | None


@dataclass(frozen=True)
class Resumed:
    """The recording to go on with, and the cause of its gap."""

    unfinished: resuming.Unfinished
    cause: str


class Recorder:
    """Takes items on the rig's clock, and stores those from `origin_s` up to `stop_s`.

    The session was asked for at `trigger_s`. `target` describes a new recording, or is one to go on with.
    """

    def __init__(
        self,
        order: Record,
        target: RecordingInfo | Resumed,
        *,
        segments: Sequence[Segment],
        origin_s: float,
        trigger_s: float,
        wall_s: float,
        report: Callable[[Report], None],
    ) -> None:
        """`wall_s` is what the wall clock showed, or would have, at the rig's time 0."""
        self.session, self.resumable = order.session, order.resume
        self.origin_s, self.trigger_s = origin_s, trigger_s
        self.planned_s = order.duration_s or math.inf
        self.stop_s = None if order.duration_s is None else trigger_s + order.duration_s
        self.outcome: Recorded | None = None
        """How it ended, once the recording is closed."""
        self.paused: Outage | None = None
        """Why it is being left open for another worker, in which case there will be no `outcome`."""
        self.opened = threading.Event()
        self.failure: str | None = None
        """Why the recording could not even be made. It is known once `opened` is set."""
        self._order = order
        self._report = report
        self._reducer, self._quality = Reducer(order.store), Quality()
        self._wall_s = wall_s
        self._noted_wall_s = math.inf
        self._lock = threading.Lock()
        self._queue: list[Item | Note] = []
        self._queued_bytes = self._most_queued_bytes = 0
        self._duration_s = 0.0
        self._ending = _Ending("complete", None)
        self._finish = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(target, list(segments)), name="recorder")
        self._thread.start()

    @property
    def alive(self) -> bool:
        return self._thread.is_alive()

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
        if part is None and isinstance(item, Event) and item.kind in ("action", "settings", "rules"):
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

    def note_speed(self, speed: float, streams: Sequence[Stream]) -> None:
        """`speed` is the device's rate over its nominal one."""

        def note(writer: RecordingWriter) -> None:
            for stream in stored_streams(self._order.store, streams):
                writer.note_rate(stream.name, stream.rate_hz * speed)

        self._note(note)

    def note_clock(self, wall_s: float) -> None:
        self._wall_s = wall_s

    def extend(self, now_s: float, stop_s: float) -> bool:
        """Put the end off, unless it has been reached."""
        if self.stop_s is None or now_s >= self.stop_s or self.finishing or self.reason:
            return False
        self.stop_s = max(self.stop_s, stop_s)
        return True

    def pause(self, outage: Outage) -> None:
        """Write what is queued and leave the recording open, without waiting for it."""
        self.paused = self.paused or outage
        self._finish.set()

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

    def _run(self, target: RecordingInfo | Resumed, segments: Sequence[Segment]) -> None:
        try:
            self._open(target, [self._reducer.segment(segment) for segment in segments])
        except Exception as error:
            self._finish.set()
            self.failure = f"The recording cannot be written: {_cause(error)}. Check the data disk."
            self.outcome = Recorded(session=self.session, state="failed", reason=self.failure)
            return
        finally:
            self.opened.set()
        try:
            self._write_until_finished()
            if self.paused is None:
                self._writer.close(self._ending.state, self._ending.reason)
        except Exception as error:
            self._fail(error)
        if self.paused is not None:
            with suppress(OSError):  # The next worker is told the cause too.
                resuming.pause(self._writer, self.paused.cause, self.paused.reason)
            return
        ending = Recorded(session=self.session, state=self._ending.state, reason=self._ending.reason)
        self.outcome = measured(ending, self._order.folder)

    def _open(self, target: RecordingInfo | Resumed, segments: Sequence[Segment]) -> None:
        if isinstance(target, Resumed):
            self._writer: RecordingWriter = resuming.ResumingWriter(
                target.unfinished, segments=segments, origin_s=self.origin_s, cause=target.cause
            )
        else:
            self._writer = RecordingWriter(
                self._order.folder, target, segments=segments, origin_s=self.origin_s
            )
        if self.resumable:
            resuming.note_resumable(self._writer, self.trigger_s - self.origin_s)
            self._note_clock()
            self._writer.sync()

    def _fail(self, error: Exception) -> None:
        reason = f"Writing stopped: {_cause(error)}."
        log.error("Session %s: %s", self.session, reason)
        if self.resumable and not self.finishing and isinstance(error, OSError | _DiskNearlyFull):
            full = isinstance(error, _DiskNearlyFull) or error.errno in (errno.ENOSPC, errno.EDQUOT)
            self.pause(Outage(cause="disk full" if full else "disk failed", reason=reason))
        if self.paused is None:
            advice = "What was written is kept. Check the data disk, then record again."
            self._ending = _Ending("failed", f"{reason} {advice}")
            self._finish.set()
            try:
                self._writer.close(self._ending.state, self._ending.reason)
            except (OSError, ValueError) as second:
                log.error("Session %s could not be closed: %s", self.session, second)

    def _note_clock(self) -> None:
        """The rig's clock drifts from the wall's, and the wall clock may be set."""
        if self.resumable and abs((wall_s := self._wall_s) - self._noted_wall_s) > _DRIFT_S:
            self._noted_wall_s = wall_s
            resuming.note_clock(self._writer, self._duration_s, wall_s + self.origin_s + self._duration_s)

    def _write_until_finished(self) -> None:
        sync_at = report_at = time.monotonic()
        while True:
            finished = self._finish.wait(max(0.0, sync_at - time.monotonic()))
            sync_at = time.monotonic() + SYNC_S
            self._write_queue()
            if finished:
                self._store(self._reducer.finish())
                return
            self._note_clock()
            self._writer.sync()
            self._check_disk()
            if sync_at >= report_at:
                report_at = sync_at + PROGRESS_S
                self._report_progress()

    def _report_progress(self) -> None:
        size = sum(size_of(path) for path in self._order.folder.iterdir())
        queued, self._most_queued_bytes = self._most_queued_bytes, 0
        quality, self._quality = self._quality, Quality()
        self._report(
            Progress(
                session=self.session,
                duration_s=self._duration_s,
                size_bytes=size,
                queued_bytes=queued,
                lost=quality.worst_loss(),
                clipped=quality.worst_clipping(),
            )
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
            self._quality.add(piece)
            self._store(self._reducer.feed(piece))

    def _store(self, pieces: Iterable[Block | Gap]) -> None:
        for piece in pieces:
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
