"""A host's beat: it shows that the host is alive, offers its rigs, and brings back their leases."""

import itertools
import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from server.bus import NoAnswer
from server.bus.nats import NatsBus
from server.drivers import DeclaredRig
from server.hosts.nats.endpoint import Node
from server.hosts.nats.messages import BEAT_S, MAX_SPOOLED, VERSION, Answer, Beat

log = logging.getLogger(__name__)


class Pulse:
    """`watchers` gives a server's viewers by rig, and `heard` takes each answer."""

    def __init__(
        self,
        bus: NatsBus,
        host: str,
        node: Node,
        *,
        rigs: Sequence[DeclaredRig],
        simulators: int,
        watchers: Callable[[], dict[str, list[str]]] = dict,
        heard: Callable[[Answer], None] = lambda _: None,
    ) -> None:
        self._bus = bus
        self._subject = f"from.{host}.beat"
        self._node = node
        self._beat = Beat(version=VERSION, life=node.life, number=0, rigs=list(rigs), simulators=simulators)
        self._watchers = watchers
        self._heard = heard
        self._told: list[str] = []
        self.accepted = threading.Event()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._run, name="pulse", daemon=True)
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
                log.exception("The beat failed")
            if self._closed.wait(due - time.monotonic()):
                return

    def _once(self, number: int) -> None:
        self._node.beating(number)
        try:
            answer = self._ask(
                self._beat.model_copy(
                    update={
                        "number": number,
                        "watchers": self._watchers(),
                        "spooled": self._node.spooled()[:MAX_SPOOLED],
                    }
                )
            )
        except NoAnswer:
            self._node.unanswered()
            return
        notices = [answer.refusal] if answer.refusal else answer.notices
        for notice in notices:
            if notice not in self._told:
                log.warning("The lab says: %s", notice)
        self._told = notices
        if answer.refusal:
            self._node.unanswered()
        else:
            self._node.answered(number, answer)
            self._heard(answer)
            self.accepted.set()

    def _ask(self, beat: Beat) -> Answer:
        payload = beat.model_dump_json().encode()
        return Answer.model_validate_json(self._bus.request(self._subject, payload, timeout_s=1.5 * BEAT_S))
