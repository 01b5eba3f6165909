"""Keeping the rest of a process's work from holding up its live samples."""

import gc
import os
import sys
import threading
from contextlib import suppress

_SWITCH_S = 0.001
"""No shorter, since every thread that waits for the interpreter wakes this often."""
_NICENESS = 15
_LARGEST_BLOCK_BYTES = 16 << 20


def tune_for_latency() -> None:
    """Call this once the imports are done."""
    # After each write to a socket, a thread waits this long for a busy one: by default 5 ms for each viewer.
    sys.setswitchinterval(_SWITCH_S)
    # A full collection would walk every imported object, for tens of milliseconds.
    gc.freeze()
    gc.enable()


def keep_freed_memory() -> None:
    """Have glibc reuse the memory of large blocks, where it would take fresh pages for each.

    It keeps freed blocks up to the size of the largest that it has seen freed, if that is below 32 MiB.
    """
    bytes(_LARGEST_BLOCK_BYTES)


def lower_thread_priority() -> None:
    """Lower the priority of this thread and of those that it starts. Only Linux has that for one thread."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), _NICENESS)


def give_way(pid: int | None = None, *, steps: int = 1) -> None:
    """Put a child's priority below ours, or by default ours below the parent's.

    A simulator loses nothing by being late. On Linux this is about one thread and those that it starts.
    """
    if sys.platform != "win32":
        with suppress(OSError):
            above = os.getpriority(os.PRIO_PROCESS, 0 if pid else os.getppid())
            os.setpriority(os.PRIO_PROCESS, pid or 0, above + 5 * steps)
