"""Delivery that outlasts restarts: one JetStream work queue, written by many and read by one."""

import asyncio
import json
import logging
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from nats.aio.client import Client
from nats.js import api
from nats.js.errors import APIError, NotFoundError, ServiceUnavailableError
from nats.js.errors import Error as JetStreamError

from server.bus import NoAnswer
from server.bus.link import FAILURES, Link
from server.bus.nats import NatsBus

log = logging.getLogger(__name__)

STREAM = "IMPLANTLAB"
MAX_WAITING_BYTES = 256_000_000
_RETRY_S = 0.3


class Sender:
    """Sends in order, each payload until JetStream has stored it. One must fit in a message."""

    def __init__(self, bus: NatsBus, subject: str) -> None:
        self._bus = bus
        self._subject = subject
        self._waiting: deque[tuple[str, bytes]] = deque()
        self._bytes = 0
        self._changed = threading.Condition()
        self._closed = False
        threading.Thread(target=self._run, name="reports out", daemon=True).start()

    def put(self, name: str, payload: bytes) -> None:
        """`name` is unique, so that a payload sent twice is stored once."""
        with self._changed:
            if self._bytes > MAX_WAITING_BYTES:
                log.error("The lab has been out of reach for so long that a report was dropped.")
                return
            self._waiting.append((name, payload))
            self._bytes += len(payload)
            self._changed.notify_all()

    def close(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting, timeout_s)
            self._closed = True
            self._changed.notify_all()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if self._closed:
                    return
                name, payload = self._waiting[0]
            stored = False
            with suppress(NoAnswer):
                answer = self._bus.request(self._subject, payload, timeout_s=3, headers={"Nats-Msg-Id": name})
                stored = "error" not in json.loads(answer)
            with self._changed:
                if stored:
                    self._bytes -= len(self._waiting.popleft()[1])
                    self._changed.notify_all()
                else:
                    self._changed.wait_for(lambda: self._closed, _RETRY_S)


class Receiver:
    """While `active()`, hands over each payload in turn. One whose handler raises comes again."""

    def __init__(
        self, link: Link, subjects: str, handler: Callable[[str, bytes], None], *, active: Callable[[], bool]
    ) -> None:
        self._link = link
        self._subjects = subjects
        self._handler = handler
        self._active = active
        self.trouble: str | None = None
        self._task = link.run(self._run())

    def close(self) -> None:
        self._task.cancel()

    async def _run(self) -> None:
        while True:
            if (client := self._link.client) is not None and self._active():
                try:
                    await self._receive(client)
                except (*FAILURES, JetStreamError) as error:
                    if client.is_connected and self.trouble is None:
                        self.trouble = _advice(error)
                        log.warning("%s", self.trouble)
            await asyncio.sleep(0.05 if self.trouble is None else _RETRY_S)

    async def _receive(self, client: Client) -> None:
        jetstream = client.jetstream(timeout=3)
        try:
            await jetstream.stream_info(STREAM)  # An operator may have given it replicas or limits.
        except NotFoundError:
            await jetstream.add_stream(
                name=STREAM, subjects=[self._subjects], retention=api.RetentionPolicy.WORK_QUEUE
            )
        # One at a time, so that the order holds when another server takes over halfway.
        in_turn = api.ConsumerConfig(max_ack_pending=1, ack_wait=2)
        pull = await jetstream.pull_subscribe(self._subjects, "lab", STREAM, in_turn)
        self.trouble = None
        try:
            while self._active() and client.is_connected:
                with suppress(TimeoutError):
                    (message,) = await pull.fetch(1, timeout=1)
                    if self._active() and await asyncio.to_thread(
                        self._handle, message.subject, message.data
                    ):
                        await message.ack()
        finally:
            with suppress(*FAILURES):
                await pull.unsubscribe()

    def _handle(self, subject: str, payload: bytes) -> bool:
        try:
            self._handler(subject, payload)
        except Exception:
            log.exception("A report on %s must wait", subject)
            return False
        return True


def _advice(error: BaseException) -> str:
    if isinstance(error, APIError) and not isinstance(error, ServiceUnavailableError):
        return f"JetStream refuses the stream {STREAM} ({error.description}). Correct or delete that stream."
    return f"JetStream does not answer ({error}). Start nats-server with it enabled."
