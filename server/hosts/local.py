"""Starts a worker process for each active rig, and joins its pipes to the bus."""

import multiprocessing
import queue
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from server.bus import Bus
from server.worker import messages as m
from server.worker import process as worker
from server.worker.outbox import batches

START_TIMEOUT_S = 60.0
COMMAND_TIMEOUT_S = 15.0
"""A worker that takes longer is taken for hung, and killed."""
DISK_TIMEOUT_S = 300.0
"""Unless it is waiting for its disk, with samples in memory."""


class Host:
    def __init__(self, bus: Bus, locks_dir: Path) -> None:
        self._bus = bus
        self._locks_dir = locks_dir
        self._workers: dict[str, _Process] = {}
        self._changing = threading.Lock()
        self._closed = False
        bus.serve("rig.*.command", self._serve)

    def close(self) -> None:
        """Start no more workers. Those that run are left to be stopped."""
        self._closed = True

    def _serve(self, subject: str, payload: bytes) -> bytes:
        return self._command(m.rig_of(subject), m.COMMAND.validate_json(payload)).model_dump_json().encode()

    def _command(self, rig: str, command: m.Command) -> m.Reply:
        process = self._workers.get(rig)
        if process is not None and process.running:
            return process.ask(command)
        if isinstance(command, m.Start):
            if self._closed:
                return m.Reply(error="The lab is shutting down. Try again once it is back.", status=503)
            with self._changing:
                process = _Process(rig, self._bus, self._locks_dir / f"{rig}.rig", partial(self._forget, rig))
                self._workers[rig] = process
            return process.ask(command)
        if isinstance(command, m.Stop | m.MakeSafe | m.EndRecording):
            return m.Reply()
        return m.Reply(error="The rig is not running. Start it first.", status=409)

    def _forget(self, rig: str, process: "_Process") -> None:
        """A process that has ended holds file descriptors for as long as it is remembered."""
        with self._changing:
            if self._workers.get(rig) is process:
                del self._workers[rig]


class _Process:
    def __init__(self, rig: str, bus: Bus, lock_file: Path, gone: Callable[["_Process"], None]) -> None:
        self._rig = rig
        self._gone = gone
        self._bus = bus
        # Spawn, not fork: it works on Windows, and the server has threads.
        context = multiprocessing.get_context("spawn")
        self._control, their_control = context.Pipe()
        self._frames, their_frames = socket.socketpair()
        self._process = context.Process(
            target=worker.run, args=(their_control, their_frames, lock_file), name=f"rig {rig}"
        )
        self._process.start()
        their_control.close()
        their_frames.close()

        self._asking = threading.Lock()
        self._replies: queue.SimpleQueue[m.Reply] = queue.SimpleQueue()
        self._last: m.Reply | None = None
        self._command: m.Command | None = None
        self._cause: str | None = None
        self._writing_at = 0.0
        self._relay = threading.Thread(target=self._relay_frames, name=f"{rig} frames", daemon=True)
        self._listener = threading.Thread(target=self._listen, name=f"{rig} control", daemon=True)
        self._relay.start()
        self._listener.start()

    @property
    def running(self) -> bool:
        return self._last is None

    def ask(self, command: m.Command) -> m.Reply:
        timeout_s = START_TIMEOUT_S if isinstance(command, m.Start) else COMMAND_TIMEOUT_S
        with self._asking:
            if self._last is None:
                self._command = command
                with suppress(OSError):
                    self._control.send(command)
                if (reply := self._wait(timeout_s)) is not None and reply is not self._last:
                    return reply
                if self._last is None:
                    self._cause = f"did not answer for {timeout_s:g} s and was ended"
                    self._process.kill()
            self._listener.join(COMMAND_TIMEOUT_S)
            return self._last or m.Reply(error="The rig's process does not end.", status=503)

    def _wait(self, timeout_s: float) -> m.Reply | None:
        asked_at = time.monotonic()
        while (
            left_s := min(max(asked_at, self._writing_at) + timeout_s, asked_at + DISK_TIMEOUT_S)
            - time.monotonic()
        ) > 0:
            with suppress(queue.Empty):
                return self._replies.get(timeout=left_s)
        return None

    def _relay_frames(self) -> None:
        subject = f"rig.{self._rig}.frames"
        for payload in batches(self._frames):
            self._bus.publish(subject, payload)

    def _listen(self) -> None:
        """Pass on reports and replies. The reply that ends the worker waits until it is really gone."""
        farewell = None
        with suppress(EOFError, OSError):
            while farewell is None:
                message = self._control.recv()
                if isinstance(message, m.StillWriting):
                    self._writing_at = time.monotonic()
                elif not isinstance(message, m.Reply):
                    self._publish(message)
                elif isinstance(self._command, m.Stop) or (
                    isinstance(self._command, m.Start) and message.error
                ):
                    farewell = message
                else:
                    self._replies.put(message)
        self._process.join(2)
        self._process.kill()
        self._process.join()
        self._relay.join(2)
        if farewell is None:
            cause = self._cause or f"ended unexpectedly (exit code {self._process.exitcode})"
            farewell = m.Reply(error=f"The rig's process {cause}.", status=503)
            self._publish(m.Died(cause=f"The rig's process {cause}."))
        else:
            self._publish(m.Status(state="idle"))
        self._last = farewell
        self._replies.put(farewell)
        self._control.close()
        self._gone(self)

    def _publish(self, report: m.Report) -> None:
        self._bus.publish(f"rig.{self._rig}.report", report.model_dump_json().encode())
