"""Threads that work one at a time, without one that is stuck holding up the rest."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Turns:
    """While a turn has lasted longer than `longest_s`, the others go ahead without one."""

    def __init__(self, longest_s: float) -> None:
        self._longest_s = longest_s
        self._lock = threading.Lock()
        self._began_at = math.inf

    @contextmanager
    def take(self) -> Iterator[None]:
        mine = False
        while not mine and time.monotonic() < self._began_at + self._longest_s:
            mine = self._lock.acquire(timeout=self._longest_s)
        if not mine:
            yield
            return
        self._began_at = time.monotonic()
        try:
            yield
        finally:
            self._began_at = math.inf
            self._lock.release()
