"""The bus of a lab on one machine: handlers run in the caller's thread, so nothing queues."""

import logging
from collections.abc import Callable
from functools import lru_cache

log = logging.getLogger(__name__)


@lru_cache(maxsize=8192)  # Every batch of frames is matched against every subscriber.
def _matches(pattern: str, subject: str) -> bool:
    wanted, parts = pattern.split("."), subject.split(".")
    return len(wanted) == len(parts) and all(w in ("*", part) for w, part in zip(wanted, parts, strict=True))


class LocalBus:
    def __init__(self) -> None:
        self._subscribers: list[tuple[str, Callable[[str, bytes], None]]] = []

    def publish(self, subject: str, payload: bytes) -> None:
        for pattern, handler in self._subscribers:
            if _matches(pattern, subject):
                try:
                    handler(subject, payload)
                except Exception:
                    log.exception("A subscriber to %s failed", subject)

    def subscribe(self, subject: str, handler: Callable[[str, bytes], None]) -> None:
        self._subscribers.append((subject, handler))
