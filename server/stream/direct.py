"""A short way onto a viewer's socket, beside ASGI's.

Waking a task for each viewer, and framing the same bytes for each, costs more than the sending itself.
"""

import asyncio
import struct
from typing import Any, ClassVar

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.protocol import State

from server.stream.sockets import SEND_NOW, SendNow

_WORTH_GATHERING_BYTES = 32_768
_BINARY = 0x82  # RFC 6455, section 5.2: a final frame, of opcode 2


def framed(data: bytes) -> bytes:
    if (length := len(data)) < 126:
        return bytes((_BINARY, length)) + data
    if length < 1 << 16:
        return struct.pack("!BBH", _BINARY, 126, length) + data
    return struct.pack("!BBQ", _BINARY, 127, length) + data


class StreamProtocol(WebSocketsSansIOProtocol):
    """For a server with deflate off, where a message is the same bytes on every socket."""

    _latest: ClassVar[list[tuple[bytes, bytes]]] = [(b"", framed(b""))]
    _rounds: ClassVar[dict[tuple[object, float], list["StreamProtocol"]]] = {}
    """By event loop and time to gather, the sockets that have frames waiting."""

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self._gathered: list[bytes] = []
        self._gather_s = 0.0

    async def run_asgi(self) -> None:
        self.scope[SEND_NOW] = self._sender  # type: ignore[literal-required]
        await super().run_asgi()

    async def send(self, message: Any) -> None:
        self._write_gathered()
        if self.transport.is_closing():
            await asyncio.sleep(0)  # to hear of the loss, or asyncio logs a warning for each later frame
        await super().send(message)

    def _sender(self, gather_s: float) -> SendNow:
        self._gather_s = gather_s
        return self._send_now

    def _send_now(self, data: bytes) -> bool:
        """Even with no time to gather, the frames of one step of the rig go in one write."""
        if not self._gathered and (not self._open() or self.transport.get_write_buffer_size()):
            return False
        known, frame = self._latest[0]
        if known is not data:
            frame = framed(data)
            self._latest[0] = data, frame
        self._gathered.append(frame)
        if len(frame) >= _WORTH_GATHERING_BYTES:
            self._write_gathered()
        elif len(self._gathered) == 1:
            if (key := (self.loop, self._gather_s)) not in self._rounds:
                self._rounds[key] = []
                if self._gather_s:
                    self.loop.call_later(self._gather_s, self._write_round, key)
                else:
                    self.loop.call_soon(self._write_round, key)
            self._rounds[key].append(self)
        return True

    @classmethod
    def _write_round(cls, key: tuple[object, float]) -> None:
        for each in cls._rounds.pop(key):
            each._write_gathered()

    def _write_gathered(self) -> None:
        if self._gathered:
            frames, self._gathered = self._gathered, []
            if self._open():
                self.transport.write(b"".join(frames))

    def _open(self) -> bool:
        return self.conn.state is State.OPEN and not self.transport.is_closing()
