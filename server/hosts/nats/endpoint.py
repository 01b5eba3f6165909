"""A machine's `LocalHost`, offered to the leading server over NATS."""

import secrets
import threading
import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from server.background import Background
from server.bus import NoAnswer
from server.bus.local import LocalBus
from server.bus.nats import NatsBus
from server.drivers import DeclaredRig
from server.errors import Conflict, Problem, Unavailable
from server.hosts import News, Reach, Unsafe
from server.hosts.local import LocalHost
from server.hosts.nats.frames import FramesOut
from server.hosts.nats.messages import BEAT_S, SILENT_S, Dispatch, HeartbeatReply
from server.hosts.nats.reports import ReportSender
from server.hosts.nats.spool import Spool
from server.hosts.nats.totals import TotalsOut
from server.worker import messages as m

_DATED_BEATS = round(2 * SILENT_S / BEAT_S)


class Endpoint:
    """With a `spool`, an agent's. A server's workers write straight to the lab's data folder."""

    def __init__(
        self,
        bus: NatsBus,
        host: str,
        locks_dir: Path,
        declared: Iterable[DeclaredRig],
        spool: Spool | None,
        *,
        most_shared: int,
    ) -> None:
        self.life = secrets.token_hex(8)
        self.reports = ReportSender(bus, host, self.life)
        self._spool = spool
        self._background = Background()
        FramesOut(frames := LocalBus(), bus, host, self._background)
        TotalsOut(frames, bus, host)
        self._local = LocalHost(frames, locks_dir, declared, most_shared=most_shared)
        self._local.listen(self._hear)
        self._lock = threading.Lock()
        self._term = self._greeted = 0
        self._newest: dict[str, tuple[int, int]] = {}
        """For each rig, the latest term and epoch that it has been given an order in."""
        self._ordered_at: dict[str, float] = {}
        self._beats: dict[int, float] = {}
        bus.serve(f"to.{host}.command", self._serve)

    def spooled(self) -> list[str]:
        return self._spool.sessions() if self._spool else []

    def unsafe(self) -> dict[str, str]:
        return dict(self._local.problems)

    def beating(self, number: int) -> None:
        """A heartbeat is about to be sent."""
        self._beats[number] = time.monotonic()
        self._beats.pop(number - _DATED_BEATS, None)

    def answered(self, number: int, reply: HeartbeatReply) -> None:
        with self._lock:
            if reply.term < self._term:
                return
            self._term, asked_at = reply.term, self._beats[number]
            if reply.term != self._greeted:
                self._greeted = reply.term
                self.reports.greet(reply.term, self._local.running())
            for rig in self._local.running():
                if self._ordered_at.get(rig, 0.0) >= asked_at:
                    continue
                if rig not in reply.grants:
                    self._local.stop(rig, "The lab stopped the rig while it was out of reach.")
                elif (grant := reply.grants[rig]) is not None:
                    self._local.confirm(rig, grant.after(time.monotonic() - asked_at))

    def close(self, reason: str) -> None:
        """Stop every rig, which completes its session."""
        self._local.close(reason)
        self._background.close(0)
        self.reports.close()

    def _serve(self, _: str, payload: bytes) -> bytes:
        """The reply only says that the order has arrived. Its answer goes among the rig's reports."""
        dispatch = Dispatch.model_validate_json(payload)
        if dispatch.life != self.life:
            raise NoAnswer("It is meant for another process of this name.")
        self._background.soon(object(), partial(self._obey, dispatch, self._beats.get(dispatch.beat)))
        return b""

    def _obey(self, dispatch: Dispatch, dated: float | None) -> None:
        rig, order = dispatch.rig, dispatch.order
        try:
            late = dated is None or time.monotonic() - dated > 2 * SILENT_S
            if late and not isinstance(order.command, m.MakeSafe):
                raise Unavailable("The command reached the rig too late, and was not carried out. Try again.")
            if self._spool is not None:
                self._spool.prepare(dispatch)
            order.grant = order.grant.after(time.monotonic() - (dated or 0.0))
            with self._lock:
                if dispatch.term < self._term or (dispatch.term, order.epoch) < self._newest.get(rig, (0, 0)):
                    raise Conflict("The rig has changed hands since this command was given, and refused it.")
                self._term, self._newest[rig] = dispatch.term, (dispatch.term, order.epoch)
                self._ordered_at[rig] = time.monotonic()
                if isinstance(order.command, m.Record):
                    self.reports.session_granted(rig)
                self._local.send(rig, order)
        except Problem as problem:
            self._hear(rig, m.refusal(order.id, problem))
        except OSError as error:
            self._hear(rig, m.refusal(order.id, Unavailable(f"The disk of the rig's host failed: {error}.")))

    def _hear(self, rig: str, report: News) -> None:
        if isinstance(report, Reach | Unsafe):
            return  # Each heartbeat tells of it.
        if self._spool is not None:
            self._spool.note(rig, report)
        self.reports.send(rig, report)
