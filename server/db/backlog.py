"""Writes that nothing may wait for. They are stored in order, however long the database is away."""

import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import islice

from sqlalchemy import exc
from sqlalchemy.orm import Session

log = logging.getLogger(__name__)

MAX_WAITING = 200_000
"""Past this, further writes are dropped, and the log says so."""
STUCK_S = 2.0
_AT_ONCE = 50
"""So many share a transaction, since each waits for the disk."""
OUTAGES = (exc.OperationalError, exc.InterfaceError, exc.InternalError, exc.TimeoutError)
"""Failures of the database or of the way to it, rather than of what is written."""


@dataclass(frozen=True)
class _Write:
    number: int
    queued_at: float
    write: Callable[[Session], object]
    then: Callable[[], object] | None


_Batch = list[tuple[Hashable, _Write]]


class Backlog:
    def __init__(self) -> None:
        self._waiting: OrderedDict[Hashable, _Write] = OrderedDict()
        self._changed = threading.Condition()
        self._added = 0
        self._moved_at = 0.0
        self._closed = False

    def add(
        self, write: Callable[[Session], object], key: Hashable, then: Callable[[], object] | None
    ) -> None:
        with self._changed:
            if len(self._waiting) >= MAX_WAITING:
                log.error("The database has been out of reach for so long that a write was dropped.")
                return
            self._added += 1
            replaced = self._waiting.pop(key, None)
            queued_at = replaced.queued_at if replaced else time.monotonic()
            self._waiting[self._added if key is None else key] = _Write(self._added, queued_at, write, then)
            self._changed.notify_all()

    def store(self, transaction: Callable[[], AbstractContextManager[Session]]) -> None:
        """Store what waits now. One thread at a time calls this. Raises if the database is out of reach."""
        last = self._added
        while batch := self._oldest(last):
            self._store(batch, transaction)

    def _store(self, batch: _Batch, transaction: Callable[[], AbstractContextManager[Session]]) -> None:
        try:
            with transaction() as tx:
                for _, each in batch:
                    each.write(tx)
                    tx.flush()
                    tx.expunge_all()
        except OUTAGES:
            raise
        except Exception:
            if len(batch) == 1:
                log.exception("A write was refused by the database, and dropped")
                self._remove(batch)
            else:
                for one in batch:  # One of them was refused, which must not take the others with it.
                    self._store([one], transaction)
            return
        for _, each in batch:
            try:
                if each.then is not None:
                    each.then()
            except Exception:
                log.exception("What was to follow a write failed")
        self._remove(batch)

    def _oldest(self, last: int) -> _Batch:
        with self._changed:
            return [item for item in islice(self._waiting.items(), _AT_ONCE) if item[1].number <= last]

    def _remove(self, batch: _Batch) -> None:
        with self._changed:
            for key, each in batch:
                if self._waiting.get(key) is each:
                    del self._waiting[key]
            self._moved_at = time.monotonic()
            self._changed.notify_all()

    def wait_until_stored(self) -> bool:
        """False once what waits now has not moved for `STUCK_S`."""
        with self._changed:
            last = self._added
            while (first := self._first()) is not None and first[1].number <= last:
                if (left_s := max(first[1].queued_at, self._moved_at) + STUCK_S - time.monotonic()) <= 0:
                    return False
                self._changed.wait(left_s)
            return True

    def wait_for_work(self, rest_s: float) -> bool:
        """False once it is closed."""
        with self._changed:
            self._changed.wait_for(lambda: self._closed, rest_s)
            self._changed.wait_for(lambda: self._waiting or self._closed)
            return not self._closed

    def close(self) -> None:
        with self._changed:
            if self._waiting:
                log.error("The database is out of reach, and %d writes were not stored.", len(self._waiting))
            self._closed = True
            self._changed.notify_all()

    def _first(self) -> tuple[Hashable, _Write] | None:
        with self._changed:
            return next(iter(self._waiting.items()), None)
