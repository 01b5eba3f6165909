"""Heavy work in a process of its own, so that it neither slows the live streams nor can crash the server.

Work is a picklable function of one argument, which it calls with the fraction that is done. A `ValueError`
in it becomes `Invalid`, and an `OSError` becomes `NoSpace`.
"""

import logging
import multiprocessing
import secrets
import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

from server.errors import Conflict, Invalid, Problem, TooMany, Unavailable
from server.jobs.process import Progress, carry_out

__all__ = ["Cancelled", "Job", "Jobs", "Progress", "client_gone"]

log = logging.getLogger(__name__)

MAX_WAITING = 100
_CHECK_S = 0.1
_REPORT_S = 1.0

Result = TypeVar("Result")

client_gone: ContextVar[Callable[[], bool]] = ContextVar("client_gone", default=lambda: False)
"""Within a request, tells whether nobody is left to take the answer."""


class Cancelled(Conflict):
    """The job was cancelled, or its client has gone."""


class Job(Generic[Result]):
    """Work that no request waits for. Once it has ended, it has a `result` or an `error`."""

    def __init__(self) -> None:
        self.state: Literal["queued", "running", "complete", "failed", "cancelled"] = "queued"
        self.progress = 0.0
        self.result: Result | None = None
        self.error: Problem | None = None
        self._cancelled, self._ended = threading.Event(), threading.Event()

    def cancel(self) -> None:
        """Returns at once, and the process is killed within 0.1 s. A job that has ended stays as it is."""
        self._cancelled.set()

    def wait(self, timeout_s: float | None = None) -> bool:
        """Whether the job has ended, its process is gone and its last change has been reported."""
        return self._ended.wait(timeout_s)


class _Queue:
    """Lets `width` jobs run at a time, in the order in which they came."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._tickets: list[object] = []
        self._changed = threading.Condition()

    def join(self) -> object:
        with self._changed:
            # Each that waits holds one of the server's threads, which leases need too.
            if len(self._tickets) >= self._width + MAX_WAITING:
                raise TooMany(
                    f"{MAX_WAITING} exports, imports and analyses are waiting. Try again later.",
                    retry_after_s=5,
                )
            self._tickets.append(ticket := object())
            return ticket

    @contextmanager
    def turn(self, ticket: object, waiting: Callable[[], None]) -> Iterator[None]:
        try:
            while not self._reached(ticket):
                waiting()
            yield
        finally:
            with self._changed:
                self._tickets.remove(ticket)
                self._changed.notify_all()

    def _reached(self, ticket: object) -> bool:
        with self._changed:
            return self._changed.wait_for(lambda: ticket in self._tickets[: self._width], _CHECK_S)


class Jobs:
    """`run` and `start` each have `width` processes, so that hours of stored work hold up no request."""

    def __init__(self, width: int, scratch_dir: str) -> None:
        self._awaited, self._unattended = _Queue(width), _Queue(width)
        self._scratch_dir = scratch_dir
        self._running: set[BaseProcess] = set()
        self._closed = False

    def run(self, work: Callable[[Progress], Result], progress: Progress = lambda _: None) -> Result:
        """Wait for `work`. `progress` is called at least each second, and if it raises, the job ends.

        Raises `Cancelled` if this serves a request whose client has gone.
        """
        return self._run(
            work, self._awaited, self._awaited.join(), lambda done: progress(done or 0.0), client_gone.get()
        )

    def start(
        self, work: Callable[[Progress], Result], changed: Callable[[Job[Result]], None] = lambda _: None
    ) -> Job[Result]:
        """Queue `work` and return at once. Raises `TooMany` if the queue is full.

        `changed` is called on the job's own thread: at least each second, at most 50 times a second, and a
        last time when the job has ended. If it raises before that, the job fails with that error.
        """
        job: Job[Result] = Job()
        ticket = self._unattended.join()

        def advance(done: float | None) -> None:
            if done is not None:
                job.state, job.progress = "running", done
            changed(job)

        def attend() -> None:
            try:
                job.result = self._run(work, self._unattended, ticket, advance, job._cancelled.is_set)
                job.progress, job.state = 1.0, "complete"
            except Problem as problem:
                job.error, job.state = problem, "cancelled" if isinstance(problem, Cancelled) else "failed"
            except Exception as error:
                log.exception("A job failed")
                job.error, job.state = Unavailable(f"The job failed: {error}."), "failed"
            try:
                changed(job)
            except Exception:
                log.exception("The end of a job could not be noted")
            job._ended.set()

        threading.Thread(target=attend, name="job", daemon=True).start()
        return job

    def close(self) -> None:
        self._closed = True
        for process in list(self._running):
            process.kill()

    def _run(
        self,
        work: Callable[[Progress], Result],
        queue: _Queue,
        ticket: object,
        report: Callable[[float | None], None],
        cancelled: Callable[[], bool],
    ) -> Result:
        """`report` is given None while the job waits for its turn."""
        reported: tuple[float | None, float] = (None, time.monotonic())

        def check(done: float | None = None) -> None:
            nonlocal reported
            self._require_open()
            if cancelled():
                raise Cancelled("The job was cancelled.")
            if done != reported[0] or time.monotonic() > reported[1] + _REPORT_S - _CHECK_S:
                reported = (done, time.monotonic())
                report(done)

        with queue.turn(ticket, check):
            check(0.0)
            scratch = Path(self._scratch_dir, f"job-{secrets.token_hex(6)}")
            context = multiprocessing.get_context("spawn")
            ours, theirs = context.Pipe(duplex=False)
            process = context.Process(target=carry_out, args=(work, theirs, scratch), daemon=True)
            with ours:
                with theirs:
                    process.start()
                self._running.add(process)
                try:
                    message: Any = 0.0
                    while isinstance(message, float):
                        check(message)
                        message = ours.recv() if ours.poll(_CHECK_S) else message
                except (EOFError, BrokenPipeError):
                    self._require_open()
                    raise Invalid("Working on this file crashed its process. It may be damaged.") from None
                finally:
                    process.kill()
                    process.join()
                    self._running.discard(process)
                    shutil.rmtree(scratch, ignore_errors=True)
        if isinstance(message, Exception):
            raise message
        result: Result = message[0]
        return result

    def _require_open(self) -> None:
        if self._closed:
            raise Unavailable("The lab is shutting down. Try again once it is back.")
