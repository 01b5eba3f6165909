"""One rig's live frames, and each viewer's way through them."""

import asyncio
import math
import time
from collections.abc import AsyncGenerator, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

from implantlab import wire
from server.stream.envelope import EnvelopeFeed
from server.stream.feed import KEPT_S, RESUME_S, TURN_S, Entry, Feed
from server.stream.sockets import SendNow
from server.stream.tally import Tally, Totals


@dataclass(frozen=True)
class View:
    """What a viewer asked for. `docs/stream.md` explains each."""

    streams: Collection[str] | None = None
    row_s: float | None = None
    history_s: float = 0
    acquisition: str | None = None
    after: int | None = None


class Backlog(NamedTuple):
    """The frames that a viewer is still to be sent, and the age of the oldest that is kept."""

    frames: int
    age_s: float


class _Acquisition:
    """The frames from one start of the rig until the next."""

    def __init__(self, name: str | None, totals: Totals) -> None:
        self.name = name
        self.segments: dict[int, dict[str, Any]] = {}
        self.raw = Feed()
        self.envelopes: dict[float, EnvelopeFeed] = {}
        self.tally = Tally(totals)
        self.newest = 0
        self.repeated = 0
        """A cluster's server that follows a rig anew is sent frames that it had, up to this number."""

    def add(self, entry: Entry) -> None:
        self.newest = max(self.newest, entry.number)
        self.raw.add(entry)
        for feed in self.envelopes.values():
            if feed.behind == 1:
                feed.catch_up()

    async def feed(self, view: View) -> Feed:
        if view.row_s is None:
            return self.raw
        # Powers of two, so that viewers with like screens share the work.
        row_s = 2.0 ** math.floor(math.log2(view.row_s))
        while True:
            if row_s not in self.envelopes:
                position = self.raw.position_since(time.monotonic() - KEPT_S)
                if view.after is not None and view.acquisition == self.name:
                    position = min(position, self.raw.position_after(view.after))
                self.envelopes[row_s] = EnvelopeFeed(self.raw, position, row_s, self.segments)
            # A new zoom has all the kept frames to reduce, which must not hold up other viewers.
            (feed := self.envelopes[row_s]).catch_up(TURN_S)
            if not feed.behind:
                return feed
            await asyncio.sleep(0)


class _Cursor:
    """A viewer's place in one acquisition. `restarted` is for one who was watching before that began."""

    def __init__(
        self, acquisition: _Acquisition, feed: Feed, view: View, send_now: SendNow, *, restarted: bool
    ) -> None:
        self._segments, self._streams, self._send_now = acquisition.segments, view.streams, send_now
        self.feed = feed
        # In a cluster, what the viewer had from another server may still be on its way to this one.
        self._had = (view.after or 0) if view.acquisition == acquisition.name else 0
        if restarted or view.after is not None:
            self.position = feed.position_after(self._had)
        elif view.history_s:
            self.position = feed.position_since(time.monotonic() - view.history_s)
        else:
            self.position = feed.stop
        self._least_lag_s = self.backlog.age_s
        # Notices from before now are already in the description.
        self._notices_from = feed.stop
        latest = {segment["stream"]["name"]: number for number, segment in sorted(self._segments.items())}
        self.described = [self._segments[number] for number in latest.values() if self._wants(number)]
        self._told = {segment["number"] for segment in self.described}

    @property
    def backlog(self) -> Backlog:
        feed = self.feed
        if self.position == feed.stop or not feed.entries:
            return Backlog(0, 0.0)
        oldest = feed.entries[max(0, self.position - feed.start)]
        return Backlog(feed.stop - self.position, time.monotonic() - oldest.at)

    def left_behind(self) -> bool:
        """Its next frame is gone, or it has fallen `KEPT_S` further behind than it has been."""
        if self.position < self.feed.start:
            return True
        lag_s = self.backlog.age_s
        self._least_lag_s = min(self._least_lag_s, lag_s)
        return lag_s > self._least_lag_s + KEPT_S

    def advance(self) -> list[bytes]:
        """Move past the next entry, and give the frames that it means for this viewer."""
        entry = self.feed.entries[self.position - self.feed.start]
        self.position += 1
        if 0 < entry.number <= self._had:
            return []
        frames = [entry.data] if entry.number or self.position > self._notices_from else []
        if entry.segment is None or entry.segment in self._told:
            return frames
        if not self._wants(entry.segment):
            return []
        self._told.add(entry.segment)
        return [wire.encode_message(0, self._segments[entry.segment]), *frames]

    def take(self, entry: Entry) -> bool:
        """Deal with the feed's newest entry on the spot, if nothing has to come before it."""
        if 0 < entry.number <= self._had:
            taken = True
        elif entry.segment is None or entry.segment in self._told:
            taken = self._send_now(entry.data)
        else:
            taken = not self._wants(entry.segment)
        self.position += taken
        return taken

    def _wants(self, segment: int) -> bool:
        return self._streams is None or self._segments[segment]["stream"]["name"] in self._streams


class Channel:
    """Used from the event loop only."""

    def __init__(self, rig: str) -> None:
        self._rig = rig
        self.totals = Totals()
        self._current = _Acquisition(None, self.totals)
        self._state: dict[str, Any] = {"state": "idle", "problem": None}
        self._cursors: set[_Cursor] = set()
        self._watched_at = -math.inf
        self.skips = 0

    def receive(self, data: bytes, age_s: float = 0.0) -> None:
        frame = wire.decode_header(data)
        number = frame.number
        segment: int | None = frame.segment
        message = wire.decode_message(data) if frame.kind == wire.Kind.MESSAGE else None
        if message is not None and message["type"] == "acquisition":
            self._begin(message["id"])
            return
        if 0 < frame.number <= self._current.repeated:
            return
        self._current.tally.count(frame, message)
        if message is not None:
            if message["type"] == "segment":
                self._current.segments[message["number"]] = message
                return
            segment = message.get("segment")
            if message["type"] == "clipped":
                number += 1  # It is kept with the frame that it precedes, so that resuming gives both.
        self._current.add(Entry(number, segment, data, time.monotonic() - age_s))

    def _begin(self, name: str | None) -> None:
        if name == self._current.name:
            self._current.repeated = self._current.newest
            return
        ended, self._current = self._current, _Acquisition(name, self.totals)
        for feed in (ended.raw, *ended.envelopes.values()):
            feed.wake()

    def notify(self, message: dict[str, Any]) -> None:
        if message["type"] == "state":
            self._state = {key: message[key] for key in self._state}
        self._current.add(Entry(0, None, wire.encode_message(0, message), time.monotonic()))

    def expire(self, *, for_resuming: bool = True) -> None:
        current = self._current
        watched = {cursor.feed for cursor in self._cursors}
        current.envelopes = {
            row_s: feed for row_s, feed in current.envelopes.items() if feed in watched or feed.behind
        }
        awaited = self._cursors or time.monotonic() < self._watched_at + RESUME_S
        for feed in (current.raw, *current.envelopes.values()):
            feed.expire(RESUME_S if awaited and for_resuming else KEPT_S)

    @property
    def viewers(self) -> int:
        return len(self._cursors)

    @property
    def backlogs(self) -> list[Backlog]:
        """One for each viewer."""
        return [cursor.backlog for cursor in self._cursors]

    @property
    def kept_bytes(self) -> int:
        return sum(feed.size_bytes for feed in (self._current.raw, *self._current.envelopes.values()))

    async def watch(
        self, view: View, send_now: SendNow = lambda _: False
    ) -> AsyncGenerator[dict[str, Any] | bytes]:
        """The description, then frames without end.

        While the viewer keeps up, each frame is offered to `send_now`, and comes here only if that refuses.
        """
        first = True
        while True:
            current = self._current
            cursor = _Cursor(current, await current.feed(view), view, send_now, restarted=not first)
            description = {
                "type": "description",
                "version": wire.VERSION,
                "rig": self._rig,
                "acquisition": current.name,
                **self._state,
                "segments": cursor.described,
            }
            self._cursors.add(cursor)
            try:
                yield description if first else wire.encode_message(0, description)
                first = False
                while cursor.position < cursor.feed.stop or current is self._current:
                    if cursor.position == cursor.feed.stop:
                        await cursor.feed.wait(cursor.take)
                    elif cursor.left_behind():
                        # Back to the present, not to the oldest frame kept, which is about to go too.
                        cursor.position = cursor.feed.stop
                        self.skips += 1
                        yield wire.encode_message(0, {"type": "skipped"})
                        yield wire.encode_message(0, {"type": "state", **self._state})
                    else:
                        for data in cursor.advance():
                            yield data
            finally:
                self._cursors.remove(cursor)
                self._watched_at = time.monotonic()
