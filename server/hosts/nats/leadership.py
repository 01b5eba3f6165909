"""Which server leads. The database decides, by one row that the leader keeps touching.

A leader acts only for `TERM_S` after its last touch began; another takes the row
only after watching it stay untouched for longer than that, and only if it still is.
"""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from sqlalchemy import select, update
from sqlalchemy.exc import SQLAlchemyError

from server.db import Database
from server.db.models import Leader

log = logging.getLogger(__name__)

TOUCH_S = 0.5
TERM_S = 3.0
_TAKE_OVER_S = 4.0


class Leadership:
    """`take_charge(fresh)` comes before each stretch of leading; `fresh` if another may have led since."""

    def __init__(self, database: Database, host: str) -> None:
        self._database = database
        self._host = host
        self.leader: str | None = None
        self.term = 0
        """The latest in which this server led."""
        self._until = 0.0
        self._seen: tuple[int, int] | None = None
        self._seen_since = 0.0
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="leadership", daemon=True)
        with database.write() as tx:
            if tx.get(Leader, 1) is None:
                tx.add(Leader(id=1, host=None, term=0, touches=0))

    def leading(self) -> bool:
        return time.monotonic() < self._until

    def start(self, *, able: Callable[[], bool], take_charge: Callable[[bool], None]) -> None:
        self._able, self._take_charge = able, take_charge
        self._round()
        self._thread.start()

    def close(self) -> None:
        """Step down, so that another server takes over at once."""
        self._closed.set()
        if self._thread.is_alive():
            self._thread.join()
        self._until = 0.0
        with suppress(SQLAlchemyError), self._database.engine.begin() as connection:
            connection.execute(update(Leader).where(Leader.host == self._host).values(host=None))

    def _run(self) -> None:
        while not self._closed.wait(TOUCH_S):
            try:
                self._round()
            except Exception:
                log.exception("The leader's row could not be touched")
                # A leader that could not reach it either gets its full time to come back.
                self._seen = None

    def _round(self) -> None:
        began = time.monotonic()
        with self._database.engine.connect() as connection:
            row = connection.execute(select(Leader.host, Leader.term, Leader.touches)).one()
        self.leader = row.host
        if self._seen != (row.term, row.touches) or not self._able():
            self._seen, self._seen_since = (row.term, row.touches), time.monotonic()
        vacant = row.host in (None, self._host) or began - self._seen_since > _TAKE_OVER_S
        if not (vacant and self._able()):
            return
        # By the clock, so that terms rise even across a restore, which agents may have run through.
        following = max(row.term + 1, int(time.time() * 1000))
        term = row.term if (row.host, row.term) == (self._host, self.term) else following
        unchanged = (Leader.term == row.term, Leader.touches == row.touches)
        with self._database.engine.begin() as connection:
            touch = (
                update(Leader).where(*unchanged).values(host=self._host, term=term, touches=row.touches + 1)
            )
            if not connection.execute(touch).rowcount:
                return
        if term != self.term or not self.leading():
            self._until = 0.0
            self._take_charge(term != self.term)
        self.leader, self.term, self._until = self._host, term, began + TERM_S
