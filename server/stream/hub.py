"""Carries the bus's frames and notices into the event loop, to each rig's channel."""

import asyncio
import json
import struct
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import AbstractContextManager, asynccontextmanager
from typing import Protocol

from anyio import to_thread

from server.bus import Bus
from server.stream.channel import Channel, View
from server.stream.feed import KEPT_S, RESUME_S
from server.worker.messages import pack, rig_of, unpack

_BEAT_S = 2.0
_AGE = struct.Struct("<d")


class Source(Protocol):
    """In a cluster, what brings a rig's frames to this server while it has viewers."""

    def following(self, rig: str, since_s: float) -> AbstractContextManager[Callable[[], None]]: ...


def dated(batches: Iterable[tuple[float, bytes]]) -> bytes:
    """A payload for `rig.ID.earlier`: batches of frames, each with its age in seconds."""
    return pack(_AGE.pack(age_s) + payload for age_s, payload in batches)


class Hub:
    """Made and used in the event loop."""

    def __init__(self, bus: Bus, source: Source | None = None) -> None:
        self._loop = asyncio.get_running_loop()
        self._source = source
        self._channels: dict[str, Channel] = {}
        bus.subscribe("rig.*.frames", lambda *message: self._enter(self._frames, *message))
        bus.subscribe("rig.*.earlier", lambda *message: self._enter(self._earlier, *message))
        bus.subscribe("rig.*.notice", lambda *message: self._enter(self._notice, *message))
        self._beat()

    def channel(self, rig: str) -> Channel:
        if rig not in self._channels:
            self._channels[rig] = Channel(rig)
        return self._channels[rig]

    @asynccontextmanager
    async def open(self, rig: str, view: View) -> AsyncIterator[Channel]:
        """The rig's channel, with the recent frames that a viewer may ask for."""
        if self._source is None:
            yield self.channel(rig)
            return
        with self._source.following(rig, KEPT_S if view.after is None else RESUME_S) as wait:
            await to_thread.run_sync(wait)
            yield self.channel(rig)

    def _enter(self, handler: Callable[[Channel, bytes], None], subject: str, payload: bytes) -> None:
        if not self._loop.is_closed():
            self._loop.call_soon_threadsafe(lambda: handler(self.channel(rig_of(subject)), payload))

    @staticmethod
    def _frames(channel: Channel, payload: bytes) -> None:
        for frame in unpack(payload):
            channel.receive(frame)

    @staticmethod
    def _earlier(channel: Channel, payload: bytes) -> None:
        for batch in unpack(payload):
            for frame in unpack(batch[_AGE.size :]):
                channel.receive(frame, _AGE.unpack_from(batch)[0])

    @staticmethod
    def _notice(channel: Channel, payload: bytes) -> None:
        channel.notify(json.loads(payload))

    def _beat(self) -> None:
        """Drop old frames, and let viewers tell an idle rig from a dead connection."""
        for channel in self._channels.values():
            if channel.viewers or channel.kept_bytes:
                channel.expire()
            if channel.viewers:
                channel.notify({"type": "heartbeat"})
        self._loop.call_later(_BEAT_S, self._beat)
