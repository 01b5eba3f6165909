"""Carries out the stored detections, pass by pass. What it has to do is all in the database."""

import logging
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from sqlalchemy import delete, select, update

from server.context import Context
from server.db import Tx
from server.db.models import Candidate, Detection, Session, Verdict
from server.errors import NoSpace, TooMany, Unavailable
from server.jobs import Job, Jobs
from server.review.scanning import Order, Pass, scan
from server.review.verdicts import add_candidates
from server.storage import Storage

log = logging.getLogger(__name__)

UNFINISHED = ("queued", "running")
MAX_EVENTS = 2_000_000
PASS_S = 15.0
REST_S = (1.0, 30.0)
"""Between passes over a session that is recording: a tenth of its length, within these.

Each pass starts a process, which would otherwise cost more than the detection.
"""
_TRIES = 3
_BATCH = 2000
_EVENT_BYTES = 300
_VERSION = version("implantlab")
_UNFINISHED = (
    select(Detection.id, Detection.session_id, Detection.options, Detection.source, Detection.found)
    .add_columns(
        Detection.software_version, Session.duration_s, Session.planned_s, Session.state, Session.host
    )
    .join_from(Detection, Session)
    .where(Detection.state.in_(UNFINISHED))
    .order_by(Detection.created_at)
)


@dataclass
class _Turn:
    """What this server remembers of a detection between its passes."""

    job: Job[Pass] | None = None
    following: bool = False
    """It has caught up with a session that is recording."""
    seen_s: float = -1.0
    passed_at: float = 0.0
    reported_at: float = 0.0
    failures: int = 0


class Runner:
    """Those that follow a recording have one pass at a time, and the others have another."""

    def __init__(self, context: Context, jobs: Jobs, storage: Storage) -> None:
        self._context = context
        self._jobs = jobs
        self._storage = storage
        self._turns: dict[str, _Turn] = {}
        self._lock = threading.Lock()
        self._checkpoints = context.config.data_dir / "checkpoints"

    def check(self) -> None:
        """Start the passes that are due, and end those whose detection was cancelled or deleted."""
        if not self._context.leading():
            return
        with self._lock:
            rows = self._context.db.rows(_UNFINISHED)
            self._forget({row.id for row in rows})
            turns = [(row, self._turns.setdefault(row.id, _Turn())) for row in rows]
            busy = {turn.following for _, turn in turns if turn.job}
            for row, turn in sorted(turns, key=lambda pair: pair[1].passed_at):
                if turn.following not in busy and self._is_due(row, turn):
                    busy.add(turn.following)
                    with suppress(TooMany):
                        self._begin(row, turn)

    def _forget(self, wanted: set[str]) -> None:
        for detection_id in self._turns.keys() - wanted:
            if job := self._turns.pop(detection_id).job:
                job.cancel()
        for file in self._checkpoints.glob("*"):
            if file.stem not in wanted:
                file.unlink(missing_ok=True)

    def _is_due(self, row: Any, turn: _Turn) -> bool:
        if not turn.following or _has_ended(row):
            return True
        rest_s = min(max(row.duration_s / 10, REST_S[0]), REST_S[1])
        return row.duration_s != turn.seen_s and abs(self._context.clock() - turn.passed_at) >= rest_s

    def _begin(self, row: Any, turn: _Turn) -> None:
        checkpoint, found = self._checkpoints / row.id, row.found
        if row.software_version != _VERSION:
            found = self._start_over(row.id, checkpoint)
        folder = self._context.config.recordings_dir / row.session_id
        order = Order(folder, row.options, row.source, checkpoint, found, _has_ended(row), PASS_S)
        # A set length is the whole of the work, and until it is reached a pass reads only a share of it.
        share = 1.0 if order.ended or not row.planned_s else min(1.0, row.duration_s / row.planned_s)
        turn.job = self._jobs.start(partial(scan, order), partial(self._changed, row.id, order, share, turn))
        turn.seen_s = row.duration_s

    def _start_over(self, detection_id: str, checkpoint: Path) -> int:
        """After an upgrade. One version must find all of a detection's events; the verdicts are kept."""
        checkpoint.unlink(missing_ok=True)
        fresh = {"software_version": _VERSION, "found": 0, "done_s": 0.0, "progress": 0.0, "coverage": []}
        with self._context.db.write() as tx:
            tx.execute(delete(Candidate).where(Candidate.detection_id == detection_id))
            # The new candidates will take the old ones' ids.
            tx.execute(
                update(Verdict)
                .where(Verdict.detection_id == detection_id)
                .values(event_id=Verdict.id, detection_id="")
            )
            tx.execute(update(Detection).where(Detection.id == detection_id).values(fresh))
        return 0

    def _changed(self, detection_id: str, order: Order, share: float, turn: _Turn, job: Job[Pass]) -> None:
        progress = min(0.99, job.progress * share)
        if job.state == "running" and abs(self._context.clock() - turn.reported_at) >= 1:
            turn.reported_at = self._context.clock()
            this = (
                Detection.id == detection_id,
                Detection.state.in_(UNFINISHED),
                Detection.progress <= progress,
            )
            change = update(Detection).where(*this).values(state="running", progress=progress)
            self._context.db.later(lambda tx: tx.execute(change), key=("detection", detection_id))
        elif job.state not in UNFINISHED:
            try:
                self._end_pass(detection_id, order, share, turn, job)
            finally:
                with self._lock:
                    turn.job, turn.passed_at = None, self._context.clock()
            if job.result is not None:
                self.check()

    def _end_pass(self, detection_id: str, order: Order, share: float, turn: _Turn, job: Job[Pass]) -> None:
        if (found := job.result) is None:
            turn.seen_s = -1.0
            # A lab that is shutting down leaves the detection to the next.
            turn.failures += job.state == "failed" and not isinstance(job.error, Unavailable)
            if turn.failures >= _TRIES:
                self._write(detection_id, partial(self._fail, reason=str(job.error)))
        elif self._store_events(detection_id, order, found) and self._write(
            detection_id, lambda _, row: self._advance(row, order, share, found)
        ):
            turn.failures, turn.following = 0, found.caught_up
            if found.checkpoint is not None:
                self._keep(order.checkpoint, found.checkpoint)

    def _store_events(self, detection_id: str, order: Order, found: Pass) -> bool:
        """A few at a time, since leases and recordings wait for the same turn at the database."""
        try:
            if order.stored + len(found.candidates) > MAX_EVENTS:
                raise NoSpace(f"It would find over {MAX_EVENTS:,} events. Raise its threshold.")
            if len(found.candidates) > _BATCH:
                self._storage.require(
                    _EVENT_BYTES * len(found.candidates), "Storing its events", user_id=None
                )
        except NoSpace as error:
            return self._write(detection_id, partial(self._fail, reason=str(error)))

        def store(first: int, tx: Tx, row: Detection) -> None:
            add_candidates(tx, row, found.candidates[row.found - order.stored : first + _BATCH])

        firsts = range(0, len(found.candidates), _BATCH)
        return all(self._write(detection_id, partial(store, first)) for first in firsts)

    def _write(self, detection_id: str, write: Callable[[Tx, Detection], None]) -> bool:
        """Whether the detection goes on."""
        with self._context.db.write() as tx:
            row = tx.get(Detection, detection_id)
            if row is not None and row.state in UNFINISHED and self._context.leading():
                write(tx, row)
                return row.state in UNFINISHED
        return False

    def _advance(self, row: Detection, order: Order, share: float, found: Pass) -> None:
        if found.done_s >= row.done_s:
            row.done_s, row.coverage, row.notices = found.done_s, found.coverage, found.notices
        row.state = "running"
        row.progress = max(row.progress, min(0.99, share * row.done_s / (row.session.duration_s or 1.0)))
        if found.caught_up and order.ended:
            row.state, row.progress, row.ended_at = "complete", 1.0, self._context.clock()

    def _fail(self, _: Tx, row: Detection, reason: str) -> None:
        row.state, row.reason, row.ended_at = "failed", reason, self._context.clock()

    def _keep(self, path: Path, checkpoint: bytes) -> None:
        """Only after its events are stored, so that a crash in between loses none."""
        try:
            path.parent.mkdir(exist_ok=True)
            (draft := path.with_suffix(".new")).write_bytes(checkpoint)
            draft.replace(path)
        except OSError as error:
            log.warning("A detection's checkpoint could not be written, so it will read again: %s", error)


def _has_ended(session: Any) -> bool:
    """In a cluster, a session has a host until all of it is in the data folder."""
    return session.state != "recording" and session.host is None
