"""Work that no request waits for: periodic checks, and the tasks that they start."""

import logging
import threading
from collections.abc import Callable, Hashable

from server.errors import Problem

log = logging.getLogger(__name__)


class Background:
    """Each check and each task has a thread of its own, so that one that blocks holds up no other."""

    def __init__(self) -> None:
        self._closed = threading.Event()
        self._changed = threading.Condition()
        self._running: dict[Hashable, Callable[[], object] | None] = {}
        """For each key whose task is under way, the one to follow it."""

    def every(self, period_s: float, check: Callable[[], object]) -> None:
        def repeat() -> None:
            while not self._closed.wait(period_s):
                _attempt(check)

        self.soon(object(), repeat)

    def soon(self, key: Hashable, task: Callable[[], object]) -> None:
        """Start a task. If one of that key is under way, it follows that, in place of any that waits."""
        with self._changed:
            if key in self._running:
                self._running[key] = task
            elif not self._closed.is_set():
                self._running[key] = None
                threading.Thread(target=self._run, args=(key, task), name="task", daemon=True).start()

    def rest(self, seconds: float) -> None:
        """For a task that should not be followed too soon. Closing cuts it short."""
        self._closed.wait(seconds)

    def close(self, timeout_s: float = 5) -> None:
        """Start nothing more, and give what is under way that long to finish."""
        self._closed.set()
        with self._changed:
            self._changed.wait_for(lambda: not self._running, timeout_s)

    def _run(self, key: Hashable, task: Callable[[], object] | None) -> None:
        while task is not None:
            _attempt(task)
            with self._changed:
                if (task := self._running.pop(key)) is not None:
                    self._running[key] = None
                self._changed.notify_all()


def _attempt(task: Callable[[], object]) -> None:
    try:
        task()
    except Problem as problem:
        log.warning("%s", problem)
    except Exception:
        log.exception("The lab's upkeep failed")
