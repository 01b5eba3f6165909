"""Live frames between machines, where any batch may be lost and a server may join at any moment.

A batch goes on `from.HOST.frames.RIG.ACQUISITION.EDITION.KIND`. The edition counts the segments announced so
far. A batch of the kind "whole" repeats the open segments, and so needs none before it; there is one each
second, and whenever a segment opens.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from implantlab import wire
from server.bus import Bus
from server.hosts.nats.messages import BEAT_S, host_of
from server.worker.messages import pack, rig_of, unpack


@dataclass
class _Sent:
    acquisition: str
    segments: dict[str, bytes] = field(default_factory=dict)
    edition: int = 0
    whole_at: float = 0.0


class FramesOut:
    """Passes on what a host's workers publish on `local`."""

    def __init__(self, local: Bus, cluster: Bus, host: str) -> None:
        self._cluster = cluster
        self._host = host
        self._rigs: dict[str, _Sent] = {}
        local.subscribe("rig.*.frames", self._send)

    def _send(self, subject: str, payload: bytes) -> None:
        rig, now = rig_of(subject), time.monotonic()
        sent = self._rigs.get(rig) or _Sent("none")
        before, edition = list(sent.segments.values()), sent.edition
        for frame in unpack(payload):
            if frame[1] == wire.Kind.MESSAGE:
                message = wire.decode_message(frame)
                if message["type"] == "acquisition":
                    self._rigs[rig] = _Sent(message["id"])
                    return
                if message["type"] == "segment":
                    sent.segments[message["stream"]["name"]] = bytes(frame)
                    sent.edition += 1
        kind = "more"
        if sent.edition != edition or now - sent.whole_at >= BEAT_S:
            kind, sent.whole_at, payload = "whole", now, pack(before) + payload
        self._cluster.publish(
            f"from.{self._host}.frames.{rig}.{sent.acquisition}.{sent.edition}.{kind}", payload
        )


class FramesIn:
    """Publishes on `local` what comes from the host that `placed(rig)` names, as if its worker were here."""

    def __init__(self, cluster: Bus, local: Bus, placed: Callable[[str], str | None]) -> None:
        self._local = local
        self._placed = placed
        self._following: dict[str, tuple[str, str, str]] = {}
        cluster.subscribe("from.*.*.frames.*.*.*.*", self._receive)

    def _receive(self, subject: str, payload: bytes) -> None:
        rig, acquisition, edition, kind = subject.split(".")[4:]
        source, following = (host_of(subject), acquisition, edition), self._following.get(rig)
        if source != following:
            if kind != "whole":
                return
            if following is None or source[:2] != following[:2]:
                if self._placed(rig) != source[0]:
                    return
                payload = pack([wire.encode_message(1, {"type": "acquisition", "id": acquisition})]) + payload
            self._following[rig] = source
        self._local.publish(f"rig.{rig}.frames", payload)
