"""Turning a rig's items into numbered frames, once for all its viewers."""

import secrets
from collections.abc import Callable, Iterable

from implantlab import wire
from implantlab.signals import Block, Event, Item
from server.worker.messages import packed_parts

Send = Callable[[list[bytes], bool], None]
"""Takes the parts of a batch, and whether later frames make no sense without it."""


class Publisher:
    def __init__(self, send: Send) -> None:
        self._send = send
        self._number = 1
        self._announced: dict[str, int] = {}
        send(
            packed_parts([wire.encode_message(1, {"type": "acquisition", "id": secrets.token_hex(8)})]), True
        )

    def publish(self, items: Iterable[Item]) -> None:
        frames = []
        essential = False
        for item in items:
            if isinstance(item, Event):
                frames.append(wire.encode_message(self._next(), wire.event_message(item)))
                continue
            if self._announced.get(item.stream.name) != item.segment.number:
                self._announced[item.stream.name] = item.segment.number
                frames.append(wire.encode_message(0, wire.segment_message(item.segment)))
                essential = True
            if isinstance(item, Block):
                frames.append(wire.encode_samples(self._next(), item))
            else:
                frames.append(wire.encode_message(self._next(), wire.gap_message(item)))
        if frames:
            self._send(packed_parts(frames), essential)

    def _next(self) -> int:
        self._number += 1
        return self._number
