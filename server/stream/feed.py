"""A bounded run of recent frames. Viewers hold a position in it, so a slow one costs no memory."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from itertools import takewhile
from typing import NamedTuple

KEPT_S = 30.0
"""How far back a viewer may begin, and how far it may fall behind."""
RESUME_S = 120.0
"""How long frames are kept for a viewer who may come back."""
KEPT_BYTES = 64_000_000
TURN_S = 0.001
"""Work on kept frames lets the event loop go on after this long."""


class Entry(NamedTuple):
    """`number` is 0 for a notice, and `segment` None for a frame that belongs to no stream."""

    number: int
    segment: int | None
    data: bytes
    at: float


class Feed:
    """Used from the event loop only. A position counts every entry ever added."""

    def __init__(self) -> None:
        self.start = 0
        self.entries: deque[Entry] = deque()
        self._bytes = 0
        self._waiters: dict[asyncio.Future[None], Callable[[Entry], bool]] = {}

    @property
    def stop(self) -> int:
        return self.start + len(self.entries)

    def add(self, entry: Entry) -> None:
        self.entries.append(entry)
        self._bytes += len(entry.data)
        while self._bytes > KEPT_BYTES:
            self._drop_oldest()
        for waiter in [each for each, take in self._waiters.items() if each.done() or not take(entry)]:
            self._release(waiter)

    @property
    def size_bytes(self) -> int:
        return self._bytes

    def expire(self, kept_s: float) -> None:
        oldest = time.monotonic() - kept_s
        while self.entries and self.entries[0].at < oldest:
            self._drop_oldest()

    def position_since(self, at: float) -> int:
        return self.stop - sum(1 for _ in takewhile(lambda entry: entry.at >= at, reversed(self.entries)))

    def position_after(self, number: int) -> int:
        """Just past the last frame kept that is numbered `number` or lower; the start if there is none."""
        for back, entry in enumerate(reversed(self.entries)):
            if 0 < entry.number <= number:
                return self.stop - back
        return self.start

    def wait(self, take: Callable[[Entry], bool]) -> asyncio.Future[None]:
        """Offer each new entry to `take`, and be done at the first one that it leaves."""
        waiter = asyncio.get_running_loop().create_future()
        self._waiters[waiter] = take
        return waiter

    def wake(self) -> None:
        for waiter in list(self._waiters):
            self._release(waiter)

    def _release(self, waiter: asyncio.Future[None]) -> None:
        del self._waiters[waiter]
        if not waiter.done():
            waiter.set_result(None)

    def _drop_oldest(self) -> None:
        self._bytes -= len(self.entries.popleft().data)
        self.start += 1
