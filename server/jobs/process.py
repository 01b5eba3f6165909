"""The inside of a job's process."""

import multiprocessing
import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from implantlab.recording import RecordingError
from server.errors import Invalid, NoSpace, Problem
from server.shutdown import leave_shutdown_to_parent

Progress = Callable[[float], None]

_PROGRESS_S = 0.02


def carry_out(work: Callable[[Progress], Any], pipe: Connection, scratch: Path) -> None:
    """Send the fractions that are done, and last either the result in a tuple or a `Problem`."""
    leave_shutdown_to_parent()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # It is how an exiting parent ends its daemons.
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(OSError):  # On a full disk, work that writes nothing can still be done.
        scratch.mkdir()
    tempfile.tempdir = str(scratch)
    if hasattr(os, "nice"):
        os.nice(10)  # The rigs and their viewers come first.
    due = 0.0

    def progress(fraction: float) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _PROGRESS_S
            pipe.send(min(1.0, max(0.0, float(fraction))))

    outcome: tuple[Any] | Problem
    try:
        outcome = (work(progress),)
    except Problem as problem:
        outcome = problem
    except (ValueError, RecordingError) as error:
        outcome = Invalid(str(error), missing=list(getattr(error, "missing", ())))
    except OSError as error:
        outcome = NoSpace(
            f"The lab's disk failed: {error.strerror or error}. Free some space, then try again."
        )
    with suppress(OSError):
        pipe.send(outcome)


def _end_with_parent() -> None:
    """A server that is killed cannot end its jobs, and they would go on writing to the disk."""
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)
