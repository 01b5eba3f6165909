"""The line protocol of a MethodSCRIPT instrument."""

import time
from collections import deque
from collections.abc import Callable, Sequence

from hw_backend.palmsens.script import CELL_OFF, error_in
from hw_backend.port import Port
from implantlab.device import DeviceError

_ANSWER_S = 1.5
_AFTER_ERROR_S = 0.06  # It ignores what comes within 50 ms of an error.
_LONGEST_LINE = 4096
_XON_XOFF = b"\x11\x13"


class Instrument:
    def __init__(self, name: str, baud: int) -> None:
        self._name = name
        self._port = Port(name, "potentiostat", baudrate=baud, xonxoff=True)
        self._rest = b""
        self._lines: deque[str] = deque()

    def lines(self) -> list[str]:
        self._receive()
        lines, self._lines = list(self._lines), deque()
        return lines

    def run(self, script: Sequence[str]) -> None:
        """Start a script. The cell may be on as soon as this is called."""
        self._send("\n".join(("e", *script, "", "")))
        if problem := error_in(self._until(lambda line: line.startswith(("e", "!")))[-1]):
            time.sleep(_AFTER_ERROR_S)
            raise DeviceError(problem)

    def switch_off(self) -> list[str]:
        """End whatever runs, and give its last lines. An error skips a script's own `cell_off`."""
        self._send(
            "\nZ\n"
        )  # The empty line ends a script that a killed process was half way through sending.
        last = self._until(lambda line: line.startswith("Z"))
        if last[-1] == "Z":
            last += self._until(lambda line: not line or line.startswith("!"))
        if last[-1]:
            time.sleep(_AFTER_ERROR_S)
        self.run(CELL_OFF)
        if problem := error_in(self._until(lambda line: not line or line.startswith("!"))[-1]):
            raise DeviceError(problem)
        return last

    def close(self) -> None:
        self._port.close()

    def _send(self, text: str) -> None:
        self._port.write(text.encode())

    def _receive(self) -> None:
        data, dropped = self._port.take()
        *whole, rest = ((b"?" if dropped else self._rest) + data.translate(None, _XON_XOFF + b"\r")).split(
            b"\n"
        )
        self._rest = rest[:_LONGEST_LINE]
        self._lines += (line.decode("ascii", "replace") for line in whole)

    def _until(self, is_last: Callable[[str], bool]) -> list[str]:
        taken, deadline = [], time.monotonic() + _ANSWER_S
        while time.monotonic() < deadline:
            if not self._lines:
                time.sleep(0.002)
                self._receive()
                continue
            taken.append(self._lines.popleft())
            if is_last(taken[-1]):
                return taken
        raise DeviceError(
            f"No MethodSCRIPT instrument answers on {self._name}. "
            "Check its power, and port and baud in lab.toml: "
            "an EmStat Pico has 230400 baud and an EmStat4 921600."
        )
