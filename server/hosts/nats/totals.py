"""Each host counts its rigs' samples and gaps, since no server gets every frame. The leader adds them up."""

import secrets
import threading
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

from pydantic import BaseModel, ValidationError

from implantlab import wire
from server.bus import Bus, NoAnswer
from server.bus.nats import NatsBus
from server.stream.tally import Tally, Totals
from server.worker.messages import rig_of, unpack

_ANSWER_S = 2.0


class _Counted(BaseModel):
    """`life` is new each time that the host's counts begin at 0."""

    life: str
    rigs: dict[str, Totals]


class TotalsOut:
    """Counts what a host's workers publish on `local`, and answers on `to.HOST.totals`."""

    def __init__(self, local: Bus, cluster: NatsBus, host: str) -> None:
        self._counted = _Counted(life=secrets.token_hex(8), rigs={})
        self._tallies: dict[str, Tally] = {}
        self._lock = threading.Lock()
        local.subscribe("rig.*.frames", self._take)
        cluster.serve(f"to.{host}.totals", self._answer)

    def _take(self, subject: str, payload: bytes) -> None:
        rig = rig_of(subject)
        with self._lock:
            for data in unpack(payload):
                frame = wire.decode_header(data)
                message = wire.decode_message(data) if frame.kind == wire.Kind.MESSAGE else None
                if message is not None and message["type"] == "acquisition":
                    self._tallies[rig] = Tally(self._counted.rigs.setdefault(rig, Totals()))
                self._tallies[rig].count(frame, message)

    def _answer(self, _subject: str, _request: bytes) -> bytes:
        with self._lock:
            return self._counted.model_dump_json().encode()


class TotalsIn:
    """A host that is away or has started again keeps what it last said, so that no counter goes back."""

    def __init__(self, cluster: NatsBus) -> None:
        self._cluster = cluster
        self._said: dict[tuple[str, str], dict[str, Totals]] = {}
        self._lock = threading.Lock()

    def gather(self, hosts: Iterable[str]) -> dict[str, Totals]:
        """By rig."""
        totals: defaultdict[str, Totals] = defaultdict(Totals)
        with self._lock:
            for host in hosts:
                with suppress(NoAnswer, ValidationError):
                    answer = self._cluster.request(f"to.{host}.totals", b"", timeout_s=_ANSWER_S)
                    counted = _Counted.model_validate_json(answer)
                    self._said[host, counted.life] = counted.rigs
            for rigs in self._said.values():
                for rig, each in rigs.items():
                    totals[rig].add(each)
        return dict(totals)
