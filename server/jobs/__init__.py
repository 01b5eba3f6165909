"""Heavy work in a process of its own, so that it neither slows the live streams nor can crash the server."""

import multiprocessing
import os
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from implantlab.recording import RecordingError
from server.errors import Invalid, NoSpace, Problem, TooMany, Unavailable
from server.shutdown import leave_shutdown_to_parent

MAX_WAITING = 100

Result = TypeVar("Result")
Progress = Callable[[float], None]


class Jobs:
    """Runs at most `width` jobs at a time; others wait their turn."""

    def __init__(self, width: int, scratch_dir: str) -> None:
        self._turns = threading.Semaphore(width)
        self._places = threading.Semaphore(MAX_WAITING)
        self._scratch_dir = scratch_dir
        self._running: set[BaseProcess] = set()
        self._closed = False

    def run(self, work: Callable[[Progress], Result], progress: Progress = lambda _: None) -> Result:
        """Call the picklable `work(progress)`. Ours is called each second; if it raises, the job ends.

        A `ValueError` in the job becomes `Invalid`, and an `OSError` becomes `NoSpace`.
        """
        context = multiprocessing.get_context("spawn")
        with self._turn(progress):
            if self._closed:
                raise Unavailable("The lab is shutting down. Try again once it is back.")
            ours, theirs = context.Pipe(duplex=False)
            process = context.Process(target=_work, args=(work, theirs, self._scratch_dir), daemon=True)
            process.start()
            theirs.close()
            self._running.add(process)
            try:
                message: Any = 0.0
                while isinstance(message, float):
                    progress(message)
                    message = ours.recv() if ours.poll(1) else message
            except (EOFError, BrokenPipeError):
                raise Invalid("Working on this file crashed its process. It may be damaged.") from None
            finally:
                ours.close()
                process.kill()
                process.join()
                self._running.discard(process)
        if isinstance(message, Exception):
            raise message
        result: Result = message[0]
        return result

    @contextmanager
    def _turn(self, progress: Progress) -> Iterator[None]:
        # Each that waits holds one of the server's threads, which leases need too.
        if not self._places.acquire(blocking=False):
            raise TooMany(
                f"{MAX_WAITING} exports, imports and analyses are waiting. Try again later.", retry_after_s=5
            )
        try:
            while not self._turns.acquire(timeout=1):
                progress(0.0)
        finally:
            self._places.release()
        try:
            yield
        finally:
            self._turns.release()

    def close(self) -> None:
        self._closed = True
        for process in list(self._running):
            process.kill()


def _work(work: Callable[[Progress], Any], pipe: Connection, scratch_dir: str) -> None:
    leave_shutdown_to_parent()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # It is how an exiting parent ends its daemons.
    tempfile.tempdir = scratch_dir
    if hasattr(os, "nice"):
        os.nice(10)  # The rigs and their viewers come first.
    outcome: tuple[Any] | Problem
    try:
        outcome = (work(lambda fraction: pipe.send(float(fraction))),)
    except (ValueError, RecordingError) as error:
        outcome = Invalid(str(error), missing=list(getattr(error, "missing", ())))
    except OSError as error:
        outcome = NoSpace(
            f"The lab's disk failed: {error.strerror or error}. Free some space, then try again."
        )
    with suppress(OSError):
        pipe.send(outcome)
