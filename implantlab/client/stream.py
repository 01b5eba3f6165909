"""Following a rig's live stream across lost connections."""

import json
import math
import time
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any
from urllib.parse import urlencode

from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.sync.client import ClientConnection, connect

from implantlab import wire
from implantlab.client.connection import PATIENCE_S, Connection, LabError, refusal, route
from implantlab.signals import Block, Event, Gap, Item, Segment

_SILENCE_S = 15.0
_WAKE_AFTER_S = 1.5
"""Time for a script that opens a stream first to take the rig and start it in its own way."""


class _Reader:
    """Turns frames into items, and remembers where to resume."""

    def __init__(self) -> None:
        self.resume: dict[str, Any] = {}
        self._segments: dict[int, Segment] = {}
        self._next: dict[str, int] = {}

    def read(self, data: str | bytes) -> Item | None:
        if isinstance(data, str):
            return self._message(json.loads(data))
        frame = wire.decode_header(data)
        if frame.number:
            self.resume["after"] = frame.number
        if frame.kind == wire.Kind.MESSAGE:
            return self._message(wire.decode_message(data))
        block = Block(self._segments[frame.segment], frame.start, wire.decode_counts(frame, data))
        expected = self._next.get(block.stream.name, block.start)
        self._next[block.stream.name] = block.stop
        return block if expected == block.start else replace(block, missing_before=block.start - expected)

    def _message(self, message: dict[str, Any]) -> Item | None:
        match message["type"]:
            case "description":
                if not self.resume or message["acquisition"] != self.resume["acquisition"]:
                    self.resume, self._next = {"acquisition": message["acquisition"]}, {}
                self._segments = {each["number"]: wire.read_segment(each) for each in message["segments"]}
            case "segment":
                self._segments[message["number"]] = wire.read_segment(message)
            case "gap":
                gap = Gap(
                    self._segments[message["segment"]], message["start"], message["length"], message["cause"]
                )
                self._next.setdefault(gap.stream.name, gap.start)
                return gap
            case "event":
                return Event(*(message[key] for key in ("time_s", "label", "kind", "duration_s", "data")))
        return None


class _Waker:
    """Asks the lab to start an idle rig, until anything has come: a rig that stops later was meant to."""

    def __init__(self, lab: Connection, rig_id: str) -> None:
        self._lab = lab
        self._route = route("rigs", rig_id, "wake")
        self._due_at = time.monotonic() + _WAKE_AFTER_S

    def woke(self, item: Item | None) -> bool:
        """Take note of what has just come. True if the rig has now been started."""
        if item is not None:
            self._due_at = math.inf
        elif time.monotonic() >= self._due_at:
            try:
                woken = self._lab.request("POST", self._route)["state"] == "acquiring"
            except LabError:  # A viewer may only wait.
                self._due_at = math.inf
                return False
            self._due_at = math.inf if woken else time.monotonic() + _WAKE_AFTER_S
            return bool(woken)
        return False


def follow(lab: Connection, rig_id: str, streams: str | None, timeout_s: float | None) -> Generator[Item]:
    reader, waker = _Reader(), _Waker(lab, rig_id)
    give_up_at = 0.0
    while True:
        query = {name: value for name, value in {"streams": streams, **reader.resume}.items() if value}
        url = f"ws{lab.url.removeprefix('http')}{route('rigs', rig_id, 'stream')}?{urlencode(query)}"
        try:
            # The queue is short, so that a slow script costs its own computer no memory, and no pings are
            # sent, since their answers would wait behind the frames that it has not read yet.
            with connect(
                url,
                additional_headers=lab.headers,
                ssl=lab.tls,
                compression=None,
                max_size=None,
                ping_interval=None,
                close_timeout=0.5,
            ) as socket:
                give_up_at = 0.0
                yield from _items(socket, reader, waker, timeout_s)
        except InvalidStatus as refused:
            error = refusal(refused.response.status_code, bytes(refused.response.body))
        except ConnectionClosed as closed:
            told = closed.rcvd
            lost = told is not None and told.code == wire.ACCESS_LOST
            error = LabError(told.reason, 401) if told and lost else LabError("The lab closed the stream.")
        except (OSError, WebSocketException) as failure:
            error = LabError(f"The lab does not answer ({failure}). Check that it runs.")
        give_up_at = give_up_at or time.monotonic() + min(PATIENCE_S, timeout_s or PATIENCE_S)
        if not error._passing or time.monotonic() > give_up_at:
            raise error
        time.sleep(0.25)


def _items(
    socket: ClientConnection, reader: _Reader, waker: _Waker, timeout_s: float | None
) -> Iterator[Item]:
    waiting_since = time.monotonic()
    while True:
        # Even an idle rig's viewers hear from the lab, so a timeout here means a dead connection.
        item = reader.read(socket.recv(_SILENCE_S))
        if item is None and timeout_s is not None and time.monotonic() - waiting_since > timeout_s:
            raise LabError(f"Nothing came for {timeout_s:g} s. Check that the rig is started.", 408)
        if waker.woke(item):
            waiting_since = time.monotonic()
        if item is not None:
            yield item
            waiting_since = time.monotonic()
