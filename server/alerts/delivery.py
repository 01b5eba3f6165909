"""Sending to addresses outside the lab. Each has a queue and a thread, so a dead one delays no other."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from server.background import Background

log = logging.getLogger(__name__)

MAX_WAITING = 1000
"""For one address. Past this its oldest message is dropped, and stays in the dashboard."""
RETRY_S = (1.0, 2.0, 4.0, 8.0, 15.0)
_IN_ONE_MESSAGE = 20


@dataclass(frozen=True)
class Message:
    alert: str
    title: str
    body: str


@dataclass
class _Queue:
    waiting: list[Message] = field(default_factory=list)
    failures: int = 0
    retry_at: float = 0.0


def send(url: str, title: str, body: str) -> bool:
    """Whether the receiver took it. It can wait for seconds."""
    from apprise import Apprise, NotifyFormat, OverflowMode

    services = Apprise(url)
    for service in services:
        # By default a message that is too long is passed on whole, and its refusal would block the queue.
        if service.overflow_mode == OverflowMode.UPSTREAM:
            service.overflow_mode = OverflowMode.SPLIT
    # Said to be plain text, so that a name in it is escaped for a service that reads HTML.
    return bool(services.notify(body, title, body_format=NotifyFormat.TEXT))


class Outbox:
    """`url_of` gives an address's URL, or None once it is gone. `settled` hears of each message's end."""

    def __init__(
        self, background: Background, url_of: Callable[[str], str | None], settled: Callable[[str, str], None]
    ) -> None:
        self._background, self._url_of, self._settled = background, url_of, settled
        self._queues: dict[str, _Queue] = {}
        self._lock = threading.Lock()

    def put(self, address: str, message: Message) -> None:
        with self._lock:
            queue = self._queues.setdefault(address, _Queue())
            queue.waiting += [message] * (message not in queue.waiting)
            dropped, queue.waiting = queue.waiting[:-MAX_WAITING], queue.waiting[-MAX_WAITING:]
        for each in dropped:
            self._settled(address, each.alert)
        self._background.soon(("deliver", address), partial(self._deliver, address))

    def retry(self) -> None:
        for address, queue in list(self._queues.items()):
            if queue.waiting and time.monotonic() >= queue.retry_at:
                self._background.soon(("deliver", address), partial(self._deliver, address))

    def clear(self) -> None:
        with self._lock:
            self._queues = {}

    def failing(self) -> dict[str, int]:
        """The addresses that took no message at the last try, and how many wait for each."""
        return {
            address: len(queue.waiting) for address, queue in list(self._queues.items()) if queue.failures
        }

    def _deliver(self, address: str) -> None:
        while (queue := self._queues.get(address)) and queue.waiting and time.monotonic() >= queue.retry_at:
            batch, url = queue.waiting[:_IN_ONE_MESSAGE], self._url_of(address)
            if url is not None and not send(url, *_together(batch)):
                if not queue.failures:
                    log.warning("Alerts do not reach %s. They are kept, and sent when they do.", address)
                queue.retry_at = time.monotonic() + RETRY_S[min(queue.failures, len(RETRY_S) - 1)]
                queue.failures += 1
                return
            with self._lock:
                queue.failures, queue.waiting = 0, [each for each in queue.waiting if each not in batch]
            for message in batch:
                self._settled(address, message.alert)


def _together(batch: Sequence[Message]) -> tuple[str, str]:
    if len(batch) == 1:
        return batch[0].title, batch[0].body
    return f"implantlab: {len(batch)} alerts", "\n\n".join(f"{each.title}\n{each.body}" for each in batch)
