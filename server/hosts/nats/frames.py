"""Live frames between machines. A server gets only those of the rigs that its viewers watch.

A host numbers each rig's batches and keeps the recent ones. While some server wants them, they go on
`from.HOST.frames.RIG.ACQUISITION.NUMBER`; otherwise an empty payload goes there once a second. A server asks
on `to.HOST.frames` for what it lacks, so that it can join at any moment and a lost batch is made up for.
Asking also says that it wants more.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import NamedTuple

from pydantic import BaseModel, Field

from implantlab import wire
from server.background import Background
from server.bus import Bus, NoAnswer
from server.bus.nats import NatsBus
from server.hosts.nats.messages import BEAT_S, RigId, host_of
from server.stream.feed import RESUME_S
from server.stream.hub import dated
from server.worker.messages import pack, rig_of, unpack

KEPT_BYTES = 16_000_000
"""Of each rig, on its host."""
WANTED_S = 10.0
"""How long a host sends after it was last asked."""
LINGER_S = 10.0
"""How long a server follows a rig after its last viewer, since a browser that zooms leaves and returns."""
_ASK_AGAIN_S = 4.0
_ANSWER_S = 2.0
_PAGE_BYTES, _PAGE_BATCHES = 900_000, 500
"""An answer is kept short, since commands and heartbeats share its connection."""
_MOST_EARLY = 100


class _Wanted(BaseModel):
    """The batches from number `start` of that acquisition on, or of another those of the last `since_s`."""

    rig: RigId
    acquisition: str | None
    start: int
    since_s: float


class _Page(BaseModel, allow_inf_nan=False):
    """Packed after this come the segments that were open before the first batch, and then the batches."""

    acquisition: str = Field(pattern=r"^[0-9a-f]{16}$")
    start: int
    ages_s: list[float]
    more: bool


class _Batch(NamedTuple):
    at: float
    segments: dict[str, bytes]
    """Those open before it, by stream."""
    payload: bytes


@dataclass
class _Kept:
    acquisition: str
    wanted_until: float = 0.0
    told_at: float = 0.0
    segments: dict[str, bytes] = field(default_factory=dict)
    batches: deque[_Batch] = field(default_factory=deque)
    stop: int = 0
    size_bytes: int = 0

    def expire(self, now: float) -> None:
        while self.batches and (self.size_bytes > KEPT_BYTES or self.batches[0].at < now - RESUME_S):
            self.size_bytes -= len(self.batches.popleft().payload)


class FramesOut:
    """Keeps what a host's workers publish on `local`, and passes on what is wanted."""

    def __init__(self, local: Bus, cluster: NatsBus, host: str, background: Background) -> None:
        self._cluster, self._host = cluster, host
        self._rigs: dict[str, _Kept] = {}
        self._lock = threading.Lock()
        local.subscribe("rig.*.frames", self._take)
        cluster.serve(f"to.{host}.frames", self._answer)
        background.every(WANTED_S, self._expire)

    def _take(self, subject: str, payload: bytes) -> None:
        rig, now = rig_of(subject), time.monotonic()
        messages = [(wire.decode_message(f), f) for f in unpack(payload) if f[1] == wire.Kind.MESSAGE]
        opened = {each["stream"]["name"]: frame for each, frame in messages if each["type"] == "segment"}
        with self._lock:
            if messages and messages[0][0]["type"] == "acquisition":
                self._rigs[rig] = _Kept(messages[0][0]["id"])
                return
            kept = self._rigs[rig]
            kept.batches.append(_Batch(now, kept.segments, payload))
            kept.stop, kept.size_bytes = kept.stop + 1, kept.size_bytes + len(payload)
            if opened:
                kept.segments = kept.segments | opened
            kept.expire(now)
            if (wanted := now < kept.wanted_until) or now >= kept.told_at + BEAT_S:
                kept.told_at = now
                where = f"from.{self._host}.frames.{rig}.{kept.acquisition}.{kept.stop - 1}"
                self._cluster.publish(where, payload if wanted else b"")

    def _answer(self, _: str, request: bytes) -> bytes:
        wanted, now = _Wanted.model_validate_json(request), time.monotonic()
        with self._lock:
            if (kept := self._rigs.get(wanted.rig)) is None:
                return b""
            kept.wanted_until = now + WANTED_S
            if wanted.acquisition == kept.acquisition:
                count = min(len(kept.batches), max(0, kept.stop - wanted.start))
            else:
                count = sum(batch.at >= now - wanted.since_s for batch in kept.batches)
            batches: list[_Batch] = []
            size = 0
            for batch in islice(kept.batches, len(kept.batches) - count, None):
                size += len(batch.payload)
                if batches and (size > _PAGE_BYTES or len(batches) == _PAGE_BATCHES):
                    break
                batches.append(batch)
            page = _Page(
                acquisition=kept.acquisition,
                start=kept.stop - count,
                ages_s=[now - batch.at for batch in batches],
                more=len(batches) < count,
            )
            segments = batches[0].segments if batches else kept.segments
        return pack([page.model_dump_json().encode(), pack(segments.values()), *(b.payload for b in batches)])

    def _expire(self) -> None:
        with self._lock:
            for kept in self._rigs.values():
                kept.expire(time.monotonic())


@dataclass
class _Followed:
    since_s: float
    viewers: int = 0
    left_at: float = 0.0
    unsubscribe: Callable[[], None] | None = None
    host: str | None = None
    acquisition: str | None = None
    stop: int = 0
    asked_at: float = 0.0
    early: dict[tuple[str, str, int], bytes] = field(default_factory=dict)
    """Batches that came before their turn."""
    asking: threading.Lock = field(default_factory=threading.Lock)


class FramesIn:
    """Publishes on `local` what comes from the host that `placed(rig)` names, as if its worker were here."""

    def __init__(self, cluster: NatsBus, local: Bus, placed: Callable[[str], str | None]) -> None:
        self._cluster, self._local, self._placed = cluster, local, placed
        self._rigs: dict[str, _Followed] = {}
        self._lock = threading.Lock()
        self._background = Background()
        self._background.every(BEAT_S, self._drop_unwatched)

    @contextmanager
    def following(self, rig: str, since_s: float) -> Iterator[Callable[[], None]]:
        """Count a viewer in. Gives what waits until the frames of the last `since_s` are here."""
        with self._lock:
            followed = self._rigs.setdefault(rig, _Followed(since_s))
            followed.viewers += 1
        try:
            yield partial(self._begin, rig, followed)
        finally:
            with self._lock:
                followed.viewers, followed.left_at = followed.viewers - 1, time.monotonic()

    def close(self) -> None:
        self._background.close(0)

    def _begin(self, rig: str, followed: _Followed) -> None:
        with followed.asking:
            if followed.unsubscribe is None:
                receive = partial(self._receive, rig, followed)
                followed.unsubscribe = self._cluster.subscribe(f"from.*.*.frames.{rig}.*.*", receive)
                if (host := self._placed(rig)) is not None:
                    self._fetch(rig, followed, host)

    def _receive(self, rig: str, followed: _Followed, subject: str, payload: bytes) -> None:
        host, (acquisition, number) = host_of(subject), subject.split(".")[5:]
        with self._lock:
            source = (host, acquisition) == (followed.host, followed.acquisition)
            if self._rigs.get(rig) is not followed or (source and int(number) < followed.stop):
                return
            if payload:
                followed.early[host, acquisition, int(number)] = payload
                self._pass_on_early(rig, followed)
            in_step = source and int(number) < followed.stop
            if in_step and time.monotonic() < followed.asked_at + _ASK_AGAIN_S:
                return
            if in_step:
                followed.asked_at = time.monotonic()
        self._background.soon((rig, host), partial(self._catch_up, rig, followed, host))

    def _catch_up(self, rig: str, followed: _Followed, host: str) -> None:
        with followed.asking:
            self._fetch(rig, followed, host)

    def _fetch(self, rig: str, followed: _Followed, host: str) -> None:
        if host != followed.host and host != self._placed(rig):
            return
        more = True
        with suppress(NoAnswer):  # The next batch that comes has it tried again.
            while more and self._rigs.get(rig) is followed:
                followed.asked_at = time.monotonic()
                known = followed.acquisition if host == followed.host else None
                wanted = _Wanted(rig=rig, acquisition=known, start=followed.stop, since_s=followed.since_s)
                request = wanted.model_dump_json().encode()
                if not (answer := self._cluster.request(f"to.{host}.frames", request, timeout_s=_ANSWER_S)):
                    return
                head, segments, *batches = unpack(answer)
                page = _Page.model_validate_json(head)
                if page.acquisition != known and host == followed.host and host != self._placed(rig):
                    return
                with self._lock:
                    if self._rigs.get(rig) is followed:
                        self._take_page(rig, followed, host, page, segments, batches)
                more = page.more

    def _take_page(
        self, rig: str, followed: _Followed, host: str, page: _Page, segments: bytes, batches: list[bytes]
    ) -> None:
        if (host, page.acquisition) != (followed.host, followed.acquisition):
            segments = (
                pack([wire.encode_message(1, {"type": "acquisition", "id": page.acquisition})]) + segments
            )
            followed.host, followed.acquisition, followed.stop = host, page.acquisition, 0
        had = max(0, followed.stop - page.start)
        fresh = list(zip(page.ages_s, batches, strict=True))[had:]
        if not had:
            self._local.publish(f"rig.{rig}.earlier", dated([(0.0, segments), *fresh]))
        elif fresh:
            self._local.publish(f"rig.{rig}.earlier", dated(fresh))
        followed.stop = max(followed.stop, page.start + len(batches))
        self._pass_on_early(rig, followed)

    def _pass_on_early(self, rig: str, followed: _Followed) -> None:
        early, source = followed.early, (followed.host or "", followed.acquisition or "")
        while (payload := early.pop((*source, followed.stop), None)) is not None:
            self._local.publish(f"rig.{rig}.frames", payload)
            followed.stop += 1
        for key in [key for key in early if key[:2] == source and key[2] < followed.stop]:
            del early[key]
        if len(early) > _MOST_EARLY:
            del early[next(iter(early))]

    def _drop_unwatched(self) -> None:
        with self._lock:
            since = time.monotonic() - LINGER_S
            over = [rig for rig, each in self._rigs.items() if not each.viewers and each.left_at < since]
            dropped = [self._rigs.pop(rig) for rig in over]
        for followed in dropped:
            if followed.unsubscribe is not None:
                followed.unsubscribe()
