"""The GUI's HTTP API, and the sockets of its ZMQ Interface."""

import json
import uuid
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import httpx

from hw_backend.vendor import library
from implantlab.device import DeviceError

_ANSWER_S = 5.0
_WAITING_MESSAGES = 200_000
_MESSAGES_AT_ONCE = 20_000  # A backlog is worked off over several steps, so that commands still get through.
_HEARTBEAT_S = 2.0


def _address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Api:
    def __init__(self, host: str, port: int) -> None:
        self._url = f"http://{_address(host, port)}"

    def mode(self, wanted: str | None = None) -> str:
        """ "IDLE", "ACQUIRE" or "RECORD", after asking for `wanted`."""
        return str(self._request("status", "mode", {"mode": wanted} if wanted else None))

    def processors(self) -> list[dict[str, Any]]:
        return list(self._request("processors", "processors", None))

    def _request(self, path: str, key: str, body: Any) -> Any:
        try:
            # A bench is never behind the proxy that the machine uses for the web, and this is not TLS.
            with httpx.Client(trust_env=False, verify=False, timeout=_ANSWER_S) as client:
                response = client.request("PUT" if body else "GET", f"{self._url}/api/{path}", json=body)
                return response.raise_for_status().json()[key]
        except (httpx.HTTPError, ValueError, LookupError, TypeError) as error:
            raise DeviceError(
                f"The Open Ephys GUI does not answer at {self._url} ({str(error).partition(chr(10))[0]}). "
                "Start it, and tick Enable HTTP Server in its File menu."
            ) from error


class Subscription:
    def __init__(self, host: str, port: int) -> None:
        self._zmq = zmq = library("zmq", extra="openephys")
        self._context = zmq.Context()
        self._context.setsockopt(zmq.LINGER, 0)
        self._context.setsockopt(zmq.IPV6, ":" in host)
        self._data = self._context.socket(zmq.SUB)
        self._data.rcvhwm = _WAITING_MESSAGES
        self._data.subscribe(b"")
        self._changes = self._data.get_monitor_socket(zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED)
        self._data.connect(f"tcp://{_address(host, port)}")
        self._beats = self._context.socket(zmq.DEALER)
        self._beats.sndhwm = 1
        self._beat = json.dumps({"application": "implantlab", "uuid": str(uuid.uuid4()), "type": "heartbeat"})
        self._beat_s = 0.0
        self._where = host, port

    def wait_for_plugin(self, timeout_s: float) -> None:
        host, port = self._where
        if not self._changes.poll(timeout_s * 1000) or not self._changed(self._zmq.EVENT_HANDSHAKE_SUCCEEDED):
            raise DeviceError(
                f"No ZMQ Interface sends at {_address(host, port)}. "
                "Add that plugin to the GUI's signal chain, "
                "and set data_port in lab.toml to the port that it shows."
            )
        self._beats.connect(f"tcp://{_address(host, port + 1)}")

    def messages(self, wait_s: float = 0) -> Iterator[list[bytes]]:
        if self._data.poll(wait_s * 1000):
            with suppress(self._zmq.Again):
                for _ in range(_MESSAGES_AT_ONCE):
                    yield self._data.recv_multipart(self._zmq.NOBLOCK)

    def tend(self, now_s: float) -> None:
        """Keep the lab in the plugin's list of clients, and raise `DeviceError` if the plugin has gone."""
        if self._changes.poll(0) and not self._data.poll(0) and self._changed(self._zmq.EVENT_DISCONNECTED):
            raise DeviceError(
                "The Open Ephys GUI has closed, or its ZMQ Interface was removed. Start it again."
            )
        if now_s >= self._beat_s:
            self._beat_s = now_s + _HEARTBEAT_S
            with suppress(self._zmq.Again):
                while self._beats.poll(0):
                    self._beats.recv_multipart()
                self._beats.send_multipart([b"", self._beat.encode()], self._zmq.NOBLOCK)

    def _changed(self, event: int) -> bool:
        monitor = library("zmq.utils.monitor", extra="openephys")
        return bool(monitor.recv_monitor_message(self._changes)["event"] == event)

    def close(self) -> None:
        self._context.destroy(linger=0)
