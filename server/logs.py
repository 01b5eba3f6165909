"""The log of a server, an agent or a worker: warnings and errors, on standard error."""

import logging
import queue
import sys
import threading
import time
from contextlib import suppress

_REPEAT_S = 30.0
_MAX_WAITING = 1000


class _NeverWaiting(logging.Handler):
    """Standard error may be a stalled disk or a paused terminal. Past a full queue, lines are dropped."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.Queue[str] = queue.Queue(_MAX_WAITING)
        threading.Thread(target=self._write, name="log", daemon=True).start()

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(queue.Full):
            self._lines.put_nowait(self.format(record))

    def flush(self) -> None:
        with self._lines.all_tasks_done:
            self._lines.all_tasks_done.wait_for(lambda: not self._lines.unfinished_tasks, 1)

    def _write(self) -> None:
        while True:
            line = self._lines.get()
            with suppress(OSError, ValueError):  # The terminal has been closed.
                print(line, file=sys.stderr, flush=True)
            self._lines.task_done()


class _DatabaseOutage(logging.Filter):
    """Every part of the lab meets an outage at once, many times a second. One line says it."""

    def __init__(self) -> None:
        super().__init__()
        self._said_at = -_REPEAT_S

    def filter(self, record: logging.LogRecord) -> bool:
        error = record.exc_info[1] if record.exc_info else None
        if type(error).__name__ != "OperationalError":
            return True
        record.exc_info, record.args = None, ()
        record.msg = f"The database is out of reach: {str(getattr(error, 'orig', error)).splitlines()[0]}"
        if time.monotonic() - self._said_at < _REPEAT_S:
            return False
        self._said_at = time.monotonic()
        return True


def start_logging(source: str = "%(levelname)s") -> None:
    handler = _NeverWaiting()
    handler.addFilter(_DatabaseOutage())
    # asyncio says this each time that NATS closes a TLS connection.
    handler.addFilter(lambda record: "eof_received()" not in str(record.msg))
    logging.basicConfig(level=logging.WARNING, format=f"%(asctime)s {source} %(message)s", handlers=[handler])
