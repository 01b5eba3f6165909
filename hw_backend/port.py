"""A serial port that is always being read, since the system's own buffer holds only milliseconds."""

import errno
import threading
from collections import deque
from contextlib import suppress
from typing import Any

from hw_backend.vendor import library
from implantlab.device import DeviceError

_READ_S = 0.004
_WRITE_S = 0.25
_READ_BYTES = 1 << 16
_TAKE_BYTES = 1 << 20  # a backlog is worked off over several steps, so that commands still get through
_WINDOWS_BUFFER_BYTES = 1 << 20
_REMEDIES = {
    errno.ENOENT: "Plug the {device} in, or correct port in lab.toml: implantlab doctor lists the ports.",
    errno.EACCES: "Give the lab's user access to it: on Linux, usually by the dialout group.",
    errno.EBUSY: "Another program or rig is using it. Close that one.",
    errno.EAGAIN: "Another program or rig is using it. Close that one.",
}


class Port:
    """When more waits than `buffer_mb`, the oldest bytes are dropped. `line` goes to pyserial."""

    def __init__(self, name: str, device: str, *, buffer_mb: float = 8, **line: Any) -> None:
        serial = library("serial", extra="serial")
        self._name, self._device, self._room = name, device, int(buffer_mb * 1e6)
        try:
            self._port = serial.serial_for_url(
                name, timeout=_READ_S, write_timeout=_WRITE_S, exclusive=True, **line
            )
        except Exception as error:  # Among them termios.error, which is no OSError and is not on Windows.
            usual = "Check port and baud in lab.toml, and that nothing else is using the port."
            remedy = _REMEDIES.get(getattr(error, "errno", None) or 0, usual).format(device=device)
            raise DeviceError(f"The port {name} does not open. {remedy} ({error})") from error
        if hasattr(self._port, "set_buffer_size"):
            self._port.set_buffer_size(rx_size=_WINDOWS_BUFFER_BYTES)
        self._lock = threading.Lock()
        self._chunks: deque[bytes] = deque()
        self._waiting, self._dropped = 0, False
        self._failure: Exception | None = None
        self._closing = False
        self._reader = threading.Thread(target=self._read, name=f"read {name}", daemon=True)
        self._reader.start()

    def take(self) -> tuple[bytes, bool]:
        """What has arrived, and whether bytes were dropped before it. A failure comes last."""
        with self._lock:
            if self._failure is not None and not self._chunks:
                raise self._gone(self._failure)
            chunks, size = [], 0
            while self._chunks and size < _TAKE_BYTES:
                chunks.append(self._chunks.popleft())
                size += len(chunks[-1])
            self._waiting -= size
            dropped, self._dropped = self._dropped, False
        return b"".join(chunks), dropped

    def write(self, data: bytes) -> None:
        try:
            self._port.write(data)
        except Exception as error:
            raise self._gone(error) from error

    def close(self) -> None:
        self._closing = True
        self._reader.join(1)
        with suppress(Exception):  # a port that has been unplugged
            self._port.close()

    def _read(self) -> None:
        try:
            while not self._closing:
                if chunk := self._port.read(_READ_BYTES):
                    self._keep(chunk)
        except Exception as error:
            self._failure = error

    def _keep(self, chunk: bytes) -> None:
        with self._lock:
            self._chunks.append(chunk)
            self._waiting += len(chunk)
            while self._waiting > self._room and len(self._chunks) > 1:
                self._waiting -= len(self._chunks.popleft())
                self._dropped = True

    def _gone(self, error: Exception) -> DeviceError:
        return DeviceError(
            f"The {self._device} on {self._name} is gone. Check its cable and its power. ({error})"
        )
