"""The connection to NI-DAQmx, local or remote: its tasks, and its errors in a user's words."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from hw_backend.vendor import library
from implantlab.device import DeviceError

_OVERFLOW = (-200279, -200361, -200010, -200019)
RESERVED = (-50103, -200022, -89137)
_REMEDIES = {
    (-200045, -88709, -88705, -88708, -88710, -200324, -89130, -201003, -50405): (
        "The card is gone. Check its cable and its power."
    ),
    RESERVED: "Another program or rig is using it. Close that one.",
    (-200220, -200170, -89120): "No such name. implantlab doctor lists the right ones for lab.toml.",
    (-200077, -200081, -200332, -200561): "The card cannot do this rate or range. Change it in lab.toml.",
    (-89136, -200303): "The card cannot route this signal. Choose another terminal in lab.toml.",
    (-201062,): "This line cannot be sampled on a clock. On most cards only port 0 can.",
    _OVERFLOW: "The card overruns at once. Lower the rate, or raise buffer_s in lab.toml.",
}
_QUOTED_CHARACTERS = 300


class Card:
    """Over gRPC, tasks are named after `owner`, so that those left by a lost connection can be cleared."""

    def __init__(self, server: str | None, *, timeout_s: float, owner: str = "") -> None:
        self.daq = library("nidaqmx", extra="ni")
        self.constants = self.daq.constants
        self._server, self._owner = server, owner
        self._tasks: list[Any] = []
        self._channel: Any = None
        self._remote: dict[str, Any] = {}
        if server is not None:
            library("nidaqmx._grpc_interpreter", extra="ni")
            from hw_backend.nidaq.deadline import open_channel

            self._channel = open_channel(server, timeout_s)
            self._remote = {"grpc_options": self.daq.GrpcSessionOptions(self._channel, "")}

    def system(self) -> Any:
        system = library("nidaqmx.system", extra="ni").System
        return system.remote(self._remote["grpc_options"]) if self._remote else system.local()

    def task(self, role: str) -> Any:
        name = f"implantlab-{self._owner}-{role}" if self._remote else ""
        if self._remote:
            # The server keeps a task, and its hold on the card, after its client has gone.
            self.daq.Task(name, **self._remote).close()
        self._tasks.append(task := self.daq.Task(name, **self._remote))
        return task

    def watchdog_task(self, device: str, timeout_s: float) -> Any:
        kind = library("nidaqmx.system.watchdog", extra="ni").WatchdogTask
        name = f"implantlab-{self._owner}-watchdog-{device}" if self._remote else ""
        # An expiry outlasts the process that caused it, and the card takes no output until it is cleared.
        earlier = kind(device, name, timeout_s, **self._remote)
        with suppress(self.daq.DaqError):
            earlier.clear_expiration()
        earlier.close()
        self._tasks.append(task := kind(device, name, timeout_s, **self._remote))
        return task

    def unimplemented(self, error: Exception) -> bool:
        """An older gRPC server lacks some calls."""
        return isinstance(error, self.daq.errors.RpcError) and error.rpc_code.name == "UNIMPLEMENTED"

    def overflowed(self, error: Exception) -> bool:
        return isinstance(error, self.daq.DaqError) and error.error_code in _OVERFLOW

    @contextmanager
    def using(self, what: str) -> Iterator[None]:
        """Turn the library's errors into a `DeviceError` about `what`, which names a key of `lab.toml`."""
        errors = self.daq.errors
        try:
            yield
        except (errors.DaqNotFoundError, errors.DaqNotSupportedError) as error:
            raise DeviceError(
                "The NI-DAQmx driver is not installed on this machine. Install it (python -m nidaqmx "
                "installdriver, on Windows or Linux), or set server in lab.toml to an NI gRPC device server."
            ) from error
        except errors.RpcError as error:
            raise DeviceError(
                f"The NI gRPC device server at {self._server} does not answer ({error.rpc_code.name}). "
                "Check that it is running, and that the network lets this machine reach it."
            ) from error
        except errors.DaqError as error:
            code = error.error_code
            remedy = next((words for codes, words in _REMEDIES.items() if code in codes), "Check the wiring.")
            said = " ".join(str(error).split("\n\n")[0].split())[:_QUOTED_CHARACTERS]
            raise DeviceError(f"{what}: {remedy} NI-DAQmx error {code}: {said}") from error
        except errors.Error as error:
            raise DeviceError(f"{what}: {error} Update the NI-DAQmx driver.") from error

    def discard(self, task: Any) -> None:
        self._tasks = [other for other in self._tasks if other is not task]
        with suppress(self.daq.errors.Error):  # a card that is gone holds nothing
            task.close()

    def close(self) -> None:
        while self._tasks:
            self.discard(self._tasks[-1])
        if self._channel is not None:
            self._channel.close()
