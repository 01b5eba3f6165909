"""RHX's command port.

A reply has no terminator, a good `set` or `execute` has no reply, and an error is bare text. So every write
ends with `get RunMode`, whose reply can be recognised, and whatever is not a `Return:` is an error.
"""

import re
import socket
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

from implantlab.device import DeviceError

ANSWER_S = 3.0
_WRITE_BYTES = 1000  # RHX parses each read alone, so a write must fit in one TCP segment.
_MOST_REPLY_BYTES = 1 << 20
_LAST = re.compile(r"Return: RunMode (Run|Stop|Record|Trigger)\s*$", re.IGNORECASE)
_VALUE = re.compile(r"\S+ ([\w.:+-]+?)\s*")
_ERROR_WORDS = re.compile("Unrecognized|Invalid|Error")
REOPEN = "In RHX, choose Network > Remote TCP Control, and press Connect on the Commands tab."


class Refused(DeviceError):
    """RHX has answered with an error."""


class Commands:
    """Any thread may use it."""

    def __init__(self, host: str, port: int) -> None:
        self._where, self._lock = f"{host}:{port}", threading.Lock()
        try:
            self._socket = socket.create_connection((host, port), ANSWER_S)
        except OSError as error:
            raise DeviceError(
                f"RHX takes no commands at {self._where} ({error}). "
                f"{REOPEN} It shuts the port after each client."
            ) from error
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def run_mode(self) -> str:
        """ "run", "stop", "record" or "trigger"."""
        return self._exchange([], ANSWER_S)[1]

    def get(self, *names: str) -> list[str]:
        values: list[str] = []
        for batch in _batches([f"get {name}" for name in names]):
            said, *replies = self._exchange(batch, ANSWER_S)[0].split("Return: ")
            found = [_VALUE.fullmatch(reply) for reply in replies]
            if said.strip() or len(found) != len(batch) or not all(found):
                raise Refused(f"RHX refuses {batch[0]!r} or what follows it: {(said or str(replies))[:200]}")
            values += [match[1] for match in found if match]
        return values

    def find(self, name: str) -> str | None:
        """None if RHX has no such parameter."""
        try:
            return self.get(name)[0]
        except Refused:
            return None

    def do(self, *commands: str, timeout_s: float = ANSWER_S) -> None:
        for batch in _batches(commands):
            said = self._exchange(batch, timeout_s)[0].strip()
            # RHX warns of stimulus timings that disagree while they are being set one by one.
            if said and (not said.startswith("Warning") or _ERROR_WORDS.search(said)):
                raise Refused(f"RHX refuses {batch[0]!r} or what follows it: {said[:200]}")

    def start(self, began: socket.socket) -> None:
        """Start a run. Whatever RHX read along with this command would wait until the run had ended."""
        with self._lock:
            try:
                self._socket.sendall(b"set RunMode run")
                began.settimeout(1)
                with suppress(TimeoutError):
                    began.recv(1, socket.MSG_PEEK)
                began.setblocking(False)
            except OSError as error:
                raise self._gone(error) from error

    def close(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _exchange(self, batch: Sequence[str], timeout_s: float) -> tuple[str, str]:
        with self._lock:
            reply, deadline = "", time.monotonic() + timeout_s
            try:
                self._socket.settimeout(timeout_s)
                self._socket.sendall(";".join([*batch, "get RunMode"]).encode())
                while not (last := _LAST.search(reply)):
                    if time.monotonic() > deadline or len(reply) > _MOST_REPLY_BYTES:
                        raise TimeoutError("what answers is not RHX")
                    if not (received := self._socket.recv(65536)):
                        raise ConnectionError("it has closed the connection")
                    reply += received.decode(errors="replace")
            except OSError as error:
                self.close()  # A late reply would be taken for the next one.
                raise self._gone(error) from error
        return reply[: last.start()], last[1].lower()

    def _gone(self, error: OSError) -> DeviceError:
        return DeviceError(f"RHX at {self._where} does not answer ({error}). {REOPEN}")


def _batches(commands: Sequence[str]) -> Iterator[list[str]]:
    batch: list[str] = []
    size = 0
    for command in commands:
        if batch and size + len(command) > _WRITE_BYTES:
            yield batch
            batch, size = [], 0
        batch.append(command)
        size += len(command) + 1
    if batch:
        yield batch
