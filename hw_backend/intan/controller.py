"""A controller as RHX presents it: its outputs, its runs and its waveform port."""

import socket
import time
from collections.abc import Callable
from contextlib import suppress

from hw_backend.intan.commands import ANSWER_S, Commands, Refused
from hw_backend.intan.options import IntanOptions
from implantlab.device import DeviceError

_STATUS = "TCPWaveformDataOutputConnectionStatus"
_READ_BYTES = 8 << 20  # A backlog is worked off over several steps, so that commands still get through.
_POLL_S = 0.02


def wait_until(condition: Callable[[], bool], what: str, timeout_s: float = ANSWER_S) -> None:
    deadline = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline:
            raise DeviceError(f"RHX has not {what} in {timeout_s:g} s. Close any dialog that it shows.")
        time.sleep(_POLL_S)


class Controller:
    def __init__(self, options: IntanOptions) -> None:
        self._options = options
        self.commands = Commands(options.host, options.command_port)
        self._waveforms: socket.socket | None = None
        self._started = False
        self.channels: list[str] = []
        self.digital: str | None = None
        """The digital input whose output brings the word of all sixteen."""

    def identify(self) -> None:
        self.kind, rate = self.commands.get("Type", "SampleRateHertz")
        self.rate_hz = 10_000 / 3 if rate == "3333" else float(rate)  # The one rate that RHX rounds.
        first = 0 if self.kind == "ControllerRecordUSB2" else 1
        self.lines = range(first, first + 16)

    def amplifier_channels(self) -> list[str]:
        counts = {port: self.commands.find(f"{port}.NumberAmplifierChannels") for port in "abcdefgh"}
        return [f"{port.upper()}-{n:03}" for port, count in counts.items() for n in range(int(count or 0))]

    def choose_outputs(self) -> None:
        """RHX sends channels in their native order, however they are asked for."""
        present, wanted = self.amplifier_channels(), self._options.channels
        if not present:
            raise DeviceError("RHX finds no headstage. Plug one in, and press Rescan Ports.")
        if missing := sorted({*(wanted or ())} - {*present}):
            raise DeviceError(
                f"channels has {missing[0]}, but RHX has {len(present)} channels, {present[0]} to "
                f"{present[-1]}. "
                "Plug its headstage in, or correct lab.toml."
            )
        self.channels = [name for name in present if wanted is None or name in wanted]
        names = (f"DIGITAL-IN-{self.lines[0]:02}", f"DIGITAL-IN-{self.lines[0]}", "DIGITAL-IN-01")
        known = (name for name in names if self.commands.find(f"{name}.TCPDataOutputEnabled"))
        self.digital = None if self._options.ttl == () else next(known, None)
        if self._options.ttl and self.digital is None:
            raise DeviceError("ttl is given, but RHX has no digital inputs. Leave it out of lab.toml.")
        self.commands.do("execute ClearAllDataOutputs", *(f"set {name} true" for name in self._switches))

    @property
    def _switches(self) -> list[str]:
        return [f"{name}.TCPDataOutputEnabled" for name in (*self.channels, self.digital) if name]

    def outputs_are_as_chosen(self) -> bool:
        try:
            return all(value.lower() == "true" for value in self.commands.get(*self._switches))
        except Refused:
            return False

    def connect(self) -> socket.socket:
        commands, host, port = self.commands, self._options.host, self._options.waveform_port
        if commands.find(_STATUS) == "Connected":
            commands.do("execute DisconnectTCPWaveformDataOutput")
            wait_until(lambda: commands.find(_STATUS) != "Connected", "let go of its waveform port")
        if commands.find(_STATUS) != "Pending":
            with suppress(Refused):  # It takes no port over 9999, and none while it runs.
                commands.do(f"set TCPWaveformDataOutputPort {port}")
            commands.do("execute ConnectTCPWaveformDataOutput")
            wait_until(lambda: commands.find(_STATUS) != "Disconnected", "opened its waveform port")
        try:
            self._waveforms = socket.create_connection((host, port), ANSWER_S)
        except OSError as error:
            raise DeviceError(
                f"RHX sends no waveforms at {host}:{port} ({error}). In its Remote TCP Control window, "
                "give Waveform Output that host and port, or correct waveform_port in lab.toml."
            ) from error
        self._waveforms.setblocking(False)
        wait_until(lambda: commands.find(_STATUS) != "Pending", "taken the waveform connection")
        return self._waveforms

    def start(self) -> None:
        """Join a run that somebody has begun, or else begin one."""
        if self.commands.run_mode() == "stop":
            waveforms = self._waveforms or self.connect()
            with suppress(Refused):  # By default it gathers ten blocks, which a closed loop would wait for.
                self.commands.do("set TCPNumberDataBlocksPerWrite 1")
            self._started = True
            self.commands.start(waveforms)

    def stop(self) -> None:
        if self.commands.run_mode() != "stop":
            self.commands.do("set RunMode stop")
            wait_until(lambda: self.commands.run_mode() == "stop", "stopped")
            time.sleep(2 * _POLL_S)  # It says so a moment before its last block is out.

    def receive(self) -> bytes | None:
        """What has arrived. None once RHX has closed the waveform port."""
        chunks: list[bytes] = []
        size = 0
        try:
            while self._waveforms is not None and size < _READ_BYTES:
                if not (chunk := self._waveforms.recv(1 << 18)):
                    raise ConnectionError
                chunks.append(chunk)
                size += len(chunk)
        except BlockingIOError:
            pass
        except OSError:
            self._disconnect()
        return b"".join(chunks) if chunks or self._waveforms is not None else None

    def close(self, *, politely: bool = True) -> None:
        """A run that the lab began is stopped, unless somebody has since made it a recording."""
        with suppress(DeviceError):
            if politely and self._started and self.commands.run_mode() == "run":
                self.commands.do("set RunMode stop")
        self._disconnect()
        self.commands.close()

    def _disconnect(self) -> None:
        if self._waveforms is not None:
            self._waveforms.close()
            self._waveforms = None
