"""Putting a lab on a port."""

import asyncio
import errno
import os
import socket
import threading
from types import FrameType
from typing import Literal

import uvicorn

from server.api.app import create_app
from server.config import Config
from server.errors import Unavailable
from server.lab import Lab

_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_TESTED_UVICORN = ("0.58.",)


def listen(config: Config) -> socket.socket:
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(
            config.host, config.port, type=socket.SOCK_STREAM
        )[0]
        listener = socket.socket(family, kind, protocol)
    except (OSError, UnicodeError):
        raise Unavailable(f"{config.host!r} is no address of this machine. Check --host.") from None
    try:
        if os.name == "posix":  # On Windows this option would let two servers share a port.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen(2048)
    except OSError as error:
        listener.close()
        if error.errno == errno.EADDRINUSE:
            message = f"Port {config.port} is in use. Stop what is using it, or choose another with --port."
        else:
            message = (
                f"Cannot listen on {config.host}:{config.port}: {error.strerror}. Check --host and --port."
            )
        raise Unavailable(message) from None
    return listener


def url_of(listener: socket.socket) -> str:
    """Where this machine reaches the lab."""
    host, port = listener.getsockname()[:2]
    host = _WILDCARDS.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, lab: Lab) -> None:
        super().__init__(config)
        self._lab = lab

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # The rigs go safe at once, while open requests are still given their time.
        threading.Thread(target=self._lab.stop_rigs, name="stop rigs").start()
        await super().shutdown(sockets)

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        # At a second Ctrl-C uvicorn would skip its shutdown, which is brief, and print a traceback.
        if not self.should_exit:
            super().handle_exit(sig, frame)


def _socket_protocol() -> type[asyncio.Protocol] | Literal["websockets-sansio"]:
    """The short way uses private parts of uvicorn, so a version that it has not met gets the public one."""
    if not uvicorn.__version__.startswith(_TESTED_UVICORN):
        return "websockets-sansio"
    from server.stream.direct import StreamProtocol

    return StreamProtocol


def web_server(lab: Lab) -> uvicorn.Server:
    options = uvicorn.Config(
        create_app(lab),
        ws=_socket_protocol(),
        # Deflating samples costs five to eighty times the CPU of sending them.
        ws_per_message_deflate=False,
        ws_max_size=65536,
        forwarded_allow_ips=lab.config.trusted_proxies,
        timeout_graceful_shutdown=2,
        timeout_keep_alive=65,
        server_header=False,
        access_log=False,
        log_config=None,
        log_level="warning",
    )
    return _Server(options, lab)
