"""Each host reports that it is alive and which rigs it offers, and hears how long their leases last."""

import itertools
import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from server.bus import NoAnswer
from server.bus.nats import NatsBus
from server.drivers import DeclaredRig
from server.hosts.nats.endpoint import Endpoint
from server.hosts.nats.messages import BEAT_S, MAX_SPOOLED, VERSION, Heartbeat, HeartbeatReply

log = logging.getLogger(__name__)


class HeartbeatSender:
    """`watchers` gives a server's viewers by rig, and `heard` takes each reply."""

    def __init__(
        self,
        bus: NatsBus,
        host: str,
        endpoint: Endpoint,
        *,
        rigs: Sequence[DeclaredRig],
        simulators: int,
        watchers: Callable[[], dict[str, list[str]]] = dict,
        heard: Callable[[HeartbeatReply], None] = lambda _: None,
    ) -> None:
        self._bus = bus
        self._subject = f"from.{host}.beat"
        self._endpoint = endpoint
        self._beat = Heartbeat(
            version=VERSION, life=endpoint.life, number=0, rigs=list(rigs), simulators=simulators
        )
        self._watchers = watchers
        self._heard = heard
        self._told: list[str] = []
        self.accepted = threading.Event()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="heartbeat", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Say goodbye, so that the lab need not wait to notice."""
        self._closed.set()
        self._thread.join()
        with suppress(NoAnswer):
            self._ask(self._beat.model_copy(update={"last": True}))

    def _run(self) -> None:
        for number in itertools.count(1):
            due = time.monotonic() + (BEAT_S if self.accepted.is_set() else BEAT_S / 5)
            try:
                self._once(number)
            except Exception:
                log.exception("The heartbeat failed")
            if self._closed.wait(due - time.monotonic()):
                return

    def _once(self, number: int) -> None:
        self._endpoint.beating(number)
        try:
            reply = self._ask(
                self._beat.model_copy(
                    update={
                        "number": number,
                        "unsafe": self._endpoint.unsafe(),
                        "watchers": self._watchers(),
                        "spooled": self._endpoint.spooled()[:MAX_SPOOLED],
                    }
                )
            )
        except NoAnswer:
            return
        notices = [reply.refusal] if reply.refusal else reply.notices
        for notice in notices:
            if notice not in self._told:
                log.warning("The lab says: %s", notice)
        self._told = notices
        if not reply.refusal:
            self._endpoint.answered(number, reply)
            self._heard(reply)
            self.accepted.set()

    def _ask(self, beat: Heartbeat) -> HeartbeatReply:
        payload = beat.model_dump_json().encode()
        return HeartbeatReply.model_validate_json(
            self._bus.request(self._subject, payload, timeout_s=1.5 * BEAT_S)
        )
