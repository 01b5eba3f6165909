"""Carries the bus's frames and notices into the event loop, to each rig's channel."""

import asyncio
import json
from collections.abc import Callable

from server.bus import Bus
from server.stream.channel import Channel
from server.worker.messages import rig_of, unpack

_BEAT_S = 2.0


class Hub:
    """Made and used in the event loop."""

    def __init__(self, bus: Bus) -> None:
        self._loop = asyncio.get_running_loop()
        self._channels: dict[str, Channel] = {}
        bus.subscribe("rig.*.frames", lambda *message: self._enter(self._frames, *message))
        bus.subscribe("rig.*.notice", lambda *message: self._enter(self._notice, *message))
        self._beat()

    def channel(self, rig: str) -> Channel:
        if rig not in self._channels:
            self._channels[rig] = Channel(rig)
        return self._channels[rig]

    def _enter(self, handler: Callable[[Channel, bytes], None], subject: str, payload: bytes) -> None:
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(lambda: handler(self.channel(rig_of(subject)), payload))

    @staticmethod
    def _frames(channel: Channel, payload: bytes) -> None:
        for frame in unpack(payload):
            channel.receive(frame)

    @staticmethod
    def _notice(channel: Channel, payload: bytes) -> None:
        channel.notify(json.loads(payload))

    def _beat(self) -> None:
        """Drop old frames, and let viewers tell an idle rig from a dead connection."""
        for channel in self._channels.values():
            channel.expire()
            channel.notify({"type": "heartbeat"})
        self._loop.call_later(_BEAT_S, self._beat)
