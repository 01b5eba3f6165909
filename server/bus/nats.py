"""The bus of a cluster. Like NATS itself, it drops what is published while it is not connected."""

import asyncio
import logging
import queue
import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from nats.aio.msg import Msg

from server.bus import NoAnswer, NobodyThere
from server.bus.link import FAILURES, Link
from server.bus.parts import Joiner, split

log = logging.getLogger(__name__)

MAX_WAITING_BYTES = 64_000_000
"""In each direction. Past this, published payloads are dropped; requests and answers are not."""
_NO_RESPONDERS = "503"


class _Outgoing(NamedTuple):
    subject: str
    payload: bytes
    reply: str = ""
    headers: dict[str, str] | None = None


class NatsBus:
    """Answers come to subjects under `inbox`.

    A request is answered only if `may_reply(subject, reply_subject)`, so that a peer cannot have an answer
    sent where it may not publish itself.
    """

    def __init__(self, link: Link, *, inbox: str, may_reply: Callable[[str, str], bool]) -> None:
        self.link = link
        self._inbox = inbox
        self._may_reply = may_reply
        self._asked: dict[str, Future[bytes]] = {}
        self._outgoing: asyncio.Queue[_Outgoing] = asyncio.Queue()
        self._incoming: queue.SimpleQueue[tuple[Callable[[str, bytes], None], str, bytes] | None] = (
            queue.SimpleQueue()
        )
        # Each is added to by one thread and read by another, so a difference needs no lock.
        self._queued_out = self._sent = self._queued_in = self._handled = 0
        self._pool = ThreadPoolExecutor(200, thread_name_prefix="answers")
        self._delivery = threading.Thread(target=self._deliver, name="bus", daemon=True)
        self._delivery.start()
        link.run(self._send_all())
        self._listen(f"{inbox}.*", self._answered)

    def publish(self, subject: str, payload: bytes) -> None:
        if self.link.connected and self._queued_out - self._sent < MAX_WAITING_BYTES:
            self._send(_Outgoing(subject, payload))

    def subscribe(self, subject: str, handler: Callable[[str, bytes], None]) -> Callable[[], None]:
        """Gives what ends the subscription."""

        def enqueue(message: Msg, payload: bytes) -> None:
            if self._queued_in - self._handled < MAX_WAITING_BYTES:
                self._queued_in += len(payload)
                self._incoming.put((handler, message.subject, payload))

        return self._listen(subject, enqueue)

    def request(
        self,
        subject: str,
        payload: bytes,
        *,
        timeout_s: float = 30.0,
        hopeless: Callable[[], bool] = lambda: False,
        headers: dict[str, str] | None = None,
    ) -> bytes:
        """Wait for the answer of whoever serves the subject. Raises `NoAnswer`.

        It gives up early once `hopeless()`, or the connection is lost.
        """
        if (client := self.link.client) is None:
            raise NobodyThere(subject)
        reply, deadline = f"{self._inbox}.{secrets.token_hex(16)}", time.monotonic() + timeout_s
        answer: Future[bytes] = Future()
        self._asked[reply] = answer
        try:
            self._send(_Outgoing(subject, payload, reply, headers))
            while (
                (left_s := deadline - time.monotonic()) > 0 and self.link.client is client and not hopeless()
            ):
                with suppress(TimeoutError):
                    return answer.result(min(left_s, 0.2))
            raise NoAnswer(subject)
        finally:
            del self._asked[reply]

    def serve(self, subject: str, handler: Callable[[str, bytes], bytes]) -> None:
        def answer(message: Msg, payload: bytes) -> None:
            try:
                self._send(_Outgoing(message.reply, handler(message.subject, payload)))
            except NoAnswer:
                pass
            except Exception:
                log.exception("A request on %s failed", message.subject)

        def submit(message: Msg, payload: bytes) -> None:
            if message.reply and self._may_reply(message.subject, message.reply):
                self._pool.submit(answer, message, payload)

        self._listen(subject, submit)

    def close(self) -> None:
        self.link.close()
        self._incoming.put(None)
        self._delivery.join()
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _listen(self, subject: str, take: Callable[[Msg, bytes], None]) -> Callable[[], None]:
        joiner = Joiner()

        async def listener(message: Msg) -> None:
            if (payload := joiner.add(message.subject, message.data, message.headers)) is not None:
                take(message, payload)

        return self.link.listen(subject, listener)

    def _answered(self, message: Msg, payload: bytes) -> None:
        if (answer := self._asked.get(message.subject)) is not None and not answer.done():
            if message.headers and message.headers.get("Status") == _NO_RESPONDERS:
                answer.set_exception(NobodyThere(message.subject))
            else:
                answer.set_result(payload)

    def _send(self, outgoing: _Outgoing) -> None:
        def enqueue() -> None:
            self._queued_out += len(outgoing.payload)
            self._outgoing.put_nowait(outgoing)

        self.link.loop.call_soon_threadsafe(enqueue)

    async def _send_all(self) -> None:
        while True:
            outgoing = await self._outgoing.get()
            if (client := self.link.client) is not None:
                with suppress(*FAILURES):
                    for data, headers in split(outgoing.payload, client.max_payload):
                        await client.publish(
                            outgoing.subject, data, outgoing.reply, headers or outgoing.headers
                        )
            self._sent += len(outgoing.payload)

    def _deliver(self) -> None:
        while (item := self._incoming.get()) is not None:
            handler, subject, payload = item
            try:
                handler(subject, payload)
            except Exception:
                log.exception("A subscriber to %s failed", subject)
            self._handled += len(payload)
