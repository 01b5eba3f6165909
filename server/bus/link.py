"""One connection to NATS, kept up from a thread of its own."""

import asyncio
import itertools
import logging
import ssl
import threading
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote, urlsplit

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription
from nats.errors import Error as NatsError
from nats.errors import SecureConnWantedError

from implantlab.system import tls_context
from server.errors import Invalid, Unavailable

log = logging.getLogger(__name__)

Result = TypeVar("Result")
Listener = Callable[[Msg], Awaitable[None]]
FAILURES = (NatsError, OSError, TimeoutError)

_RETRY_S = 0.3
_PENDING_BYTES = 128_000_000


def _parse(url: str) -> tuple[str, dict[str, Any]]:
    """The address, which is safe to show, and the credential."""
    try:
        parts = urlsplit(url.strip())
        host, port = parts.hostname, parts.port or 4222
    except ValueError:
        host = None
    if not host or parts.scheme not in ("nats", "tls"):
        raise Invalid(
            "IMPLANTLAB_NATS_URL has the form nats://USER:PASSWORD@HOST:4222, or tls://... for TLS."
        )
    address = f"{parts.scheme}://{f'[{host}]' if ':' in host else host}:{port}"
    if parts.password is None:
        return address, {"token": unquote(parts.username)} if parts.username else {}
    return address, {"user": unquote(parts.username or ""), "password": unquote(parts.password)}


class Link:
    """`urls` are one or more, between commas, and are tried in turn. `inbox` begins its reply subjects."""

    def __init__(self, urls: str, *, name: str, inbox: str, ca_file: Path | None) -> None:
        self._servers = [_parse(url) for url in urls.split(",")]
        self._options: dict[str, Any] = {"name": name, "inbox_prefix": inbox}
        try:
            secure = ca_file is not None or any(address.startswith("tls") for address, _ in self._servers)
            self._tls = tls_context(ca_file) if secure else None
        except OSError as error:
            raise Invalid(f"IMPLANTLAB_NATS_CA_FILE is no readable certificate: {error}.") from None
        self.client: Client | None = None
        """Set while connected. Used from the link's own loop only."""
        self._listeners: dict[object, tuple[str, Listener]] = {}
        self._subscribed: dict[object, Subscription] = {}
        self._subscribing = asyncio.Lock()
        self._up = threading.Event()
        self._trouble: str | None = None
        self._refused = False
        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, name="nats", daemon=True)
        self._thread.start()
        self.run(self._stay_connected())

    @property
    def connected(self) -> bool:
        return self._up.is_set()

    def wait(self, timeout_s: float) -> None:
        """For the first connection. Raises `Unavailable` if it is late, `Invalid` if refused."""
        for _ in range(int(timeout_s / 0.1)):
            if self._up.wait(0.1):
                return
            if self._refused:
                raise Invalid(f"{self._trouble} Check IMPLANTLAB_NATS_URL and IMPLANTLAB_NATS_CA_FILE.")
        raise Unavailable(
            f"{self._trouble or 'NATS does not answer.'} Check that it runs, and IMPLANTLAB_NATS_URL."
        )

    def run(self, work: Coroutine[Any, Any, Result]) -> Future[Result]:
        return asyncio.run_coroutine_threadsafe(work, self.loop)

    def listen(self, subject: str, listener: Listener) -> Callable[[], None]:
        """Subscribe, now and after each reconnection. Gives what ends that, without waiting."""
        key = object()

        async def change(*, wanted: bool) -> None:
            if wanted:
                self._listeners[key] = (subject, listener)
            else:
                del self._listeners[key]
            if (client := self.client) is not None:
                with suppress(*FAILURES):
                    await self._match_subscriptions(client)
                    await client.flush(2)

        def cancel() -> None:
            self.run(change(wanted=False))

        self.run(change(wanted=True)).result()
        return cancel

    async def _match_subscriptions(self, client: Client) -> None:
        async with self._subscribing:
            subscribed = self._subscribed
            while differing := self._listeners.keys() ^ subscribed.keys():
                for key in differing:
                    if key in subscribed:
                        await subscribed.pop(key).unsubscribe()
                    elif (wanted := self._listeners.get(key)) is not None:
                        subject, listener = wanted
                        subscribed[key] = await client.subscribe(
                            subject, cb=listener, pending_bytes_limit=_PENDING_BYTES
                        )

    def close(self) -> None:
        async def end() -> None:
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            for task in tasks:
                task.cancel()
            if tasks:
                await asyncio.wait(tasks, timeout=2)

        self.run(end()).result()
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()

    async def _stay_connected(self) -> None:
        # The client's own reconnection gives up after some errors, and replays stale messages after others.
        for address, credential in itertools.cycle(self._servers):
            client = Client()
            try:
                await self._use(client, address, credential)
                self._note(f"The connection to NATS at {address} was lost.")
            except FAILURES as error:
                self._note(f"NATS at {address} cannot be joined: {str(error) or type(error).__name__}.")
                self._refused = (
                    isinstance(error, ssl.SSLError | SecureConnWantedError)
                    or "authorization" in str(error).lower()
                )
            finally:
                self.client = None
                self._up.clear()
                with suppress(Exception):
                    await asyncio.wait_for(client.close(), 1)
            await asyncio.sleep(_RETRY_S)

    async def _use(self, client: Client, address: str, credential: dict[str, Any]) -> None:
        ended = asyncio.Event()

        async def on_end() -> None:
            ended.set()

        async def on_error(error: Exception) -> None:
            if client.is_connected and not isinstance(error, OSError | EOFError):
                self._note(f"NATS at {address}: {error}.")

        await client.connect(
            address,
            allow_reconnect=False,
            ping_interval=2,
            max_outstanding_pings=3,
            closed_cb=on_end,
            error_cb=on_error,
            tls=self._tls if address.startswith("tls") else None,
            **self._options,
            **credential,
        )
        async with self._subscribing:
            self._subscribed = {}
        await self._match_subscriptions(client)
        self.client = client
        await client.flush(5)
        self._up.set()
        if self._trouble is not None:
            log.warning("Connected to NATS at %s.", address)
        self._trouble, self._refused = None, False
        while not (ended.is_set() or client.is_closed):
            with suppress(TimeoutError):
                await asyncio.wait_for(ended.wait(), 1)

    def _note(self, trouble: str) -> None:
        if trouble != self._trouble and self._up.is_set():
            log.warning("%s", trouble)
        self._trouble = trouble
