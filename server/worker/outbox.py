"""Payloads between a worker process and its host, over a socket that is written without waiting."""

import selectors
import socket
import struct
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress

MAX_WAITING_BYTES = 32_000_000

_HEAD = struct.Struct("<II")
"""The rig's number and the payload's length."""
_BUFFER_BYTES = 1 << 20
_WORTH_COPYING_BYTES = 32_768
"""Shorter parts are joined, which saves calls and wakings of the host."""


def batches(incoming: socket.socket) -> Iterator[tuple[int, bytes]]:
    """What the `Outbox` at the other end sends, until its process ends."""
    with incoming, incoming.makefile("rb") as file, suppress(OSError):
        while len(head := file.read(_HEAD.size)) == _HEAD.size:
            number, length = _HEAD.unpack(head)
            if len(payload := file.read(length)) == length:
                yield number, payload


class Outbox:
    """Never waits: what the socket does not take at once is left to a thread.

    When it is full, only essential payloads are taken. Viewers see dropped frames as missing samples.
    """

    def __init__(self, outgoing: socket.socket) -> None:
        outgoing.setblocking(False)
        with suppress(OSError):
            outgoing.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
        if outgoing.family in (socket.AF_INET, socket.AF_INET6):  # as a pair is on Windows
            outgoing.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket = outgoing
        self._waiting: deque[memoryview] = deque()
        self.backlog_bytes = 0
        self._closed = False
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._writable = selectors.DefaultSelector()
        self._writable.register(outgoing, selectors.EVENT_WRITE)
        threading.Thread(target=self._run, name="outbox", daemon=True).start()

    def put(self, number: int, parts: Sequence[bytes], essential: bool) -> None:
        """The payload is the parts, end to end."""
        length = sum(map(len, parts))
        pieces = [_HEAD.pack(number, length), *parts]
        if length < _WORTH_COPYING_BYTES * len(parts):
            pieces = [b"".join(pieces)]
        with self._lock:
            if not self._closed and (essential or self.backlog_bytes < MAX_WAITING_BYTES):
                self._waiting += map(memoryview, pieces)
                self.backlog_bytes += _HEAD.size + length
                self._send()
                if self._waiting:
                    self._changed.notify_all()

    def close(self, timeout_s: float) -> None:
        """Give what is waiting that long to go, and then close the socket."""
        with self._changed:
            self._changed.wait_for(lambda: not self._waiting, timeout_s)
            self._closed = True
            self._changed.notify_all()

    def _send(self) -> None:
        try:
            while self._waiting:
                sent = self._socket.send(piece := self._waiting[0])
                self.backlog_bytes -= sent
                if sent < len(piece):
                    self._waiting[0] = piece[sent:]
                    return
                self._waiting.popleft()
        except BlockingIOError:
            return
        except OSError:  # The other end is gone, which its reader learns too.
            self._waiting.clear()
            self.backlog_bytes = 0

    def _run(self) -> None:
        with self._socket, self._writable:
            while True:
                with self._changed:
                    self._send()
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: self._waiting or self._closed)
                    if self._closed:
                        return
                self._writable.select()
