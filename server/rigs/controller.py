"""The lab's side of the workers: commands out, and the live state that their reports add up to."""

import json
import secrets
import threading
from collections import Counter
from collections.abc import Collection, Set
from dataclasses import dataclass, field

from implantlab.protocol.models import Rule
from implantlab.signals import Stream
from implantlab.wire import read_stream
from server.bus import Bus
from server.context import Context
from server.db.models import Rig
from server.errors import Unavailable, problem_of
from server.rigs.catalogue import Rigs
from server.worker import messages as m

RESTART_AFTER_S = 0.5
RESTART_ONCE_IN_S = 30.0


@dataclass
class Live:
    """What is known of a rig while this server runs. `lock` puts its commands and hand-overs in order."""

    lock: threading.RLock = field(default_factory=threading.RLock)
    running: bool = False
    state: m.DeviceState = "idle"
    problem: str | None = None
    streams: tuple[Stream, ...] = ()
    rules: tuple[Rule, ...] = ()
    """The holder's."""
    watchers: Counter[str] = field(default_factory=Counter)
    watchers_elsewhere: Set[str] = frozenset()
    """Those on a cluster's other servers."""
    cut_off: str | None = None
    """Set while its host is out of reach, which `state` and `problem` then show in place of `reported`."""
    reported: tuple[m.DeviceState, str | None] = ("idle", None)
    hold_ends_at: float | None = None
    revision: int = 0
    """Rises with each change that viewers are told of."""
    used_at: float = 0.0
    died_at: float | None = None
    restarted_at: float = 0.0
    seed: int | None = None
    stopped: bool = False
    parked: bool = False
    """Its outputs were made safe, and no holder has used it since."""

    @property
    def watching(self) -> list[str]:
        return sorted({*self.watchers, *self.watchers_elsewhere})


class Control:
    """Reports arrive in the host's threads, which a command may be waiting on: they take no rig's lock."""

    def __init__(self, context: Context, rigs: Rigs, bus: Bus) -> None:
        self._context = context
        self._rigs = rigs
        self._bus = bus
        self._live: dict[str, Live] = {}
        bus.subscribe("rig.*.report", self._hear)

    def live(self, rig_id: str) -> Live:
        return self._live.get(rig_id) or self._live.setdefault(rig_id, Live())

    def known(self) -> dict[str, Live]:
        return dict(self._live)

    def streams(self, rig: Rig) -> tuple[Stream, ...]:
        """What the rig gives now, or would if started. Some devices can only tell once they have run."""
        live = self.live(rig.id)
        if live.running or self._rigs.missing_driver(rig):
            return live.streams
        return self._rigs.driver(rig).streams(self._rigs.settings(rig)) or live.streams

    def send(self, rig_id: str, command: m.Command) -> m.Reply:
        """Raises the worker's refusal as a `Problem`."""
        if isinstance(command, m.MakeSafe | m.Configure | m.Record | m.Act):
            self.live(rig_id).parked = isinstance(command, m.MakeSafe)
        answer = self._bus.request(f"rig.{rig_id}.command", command.model_dump_json().encode())
        reply = m.Reply.model_validate_json(answer)
        if reply.error is not None:
            raise problem_of(reply.status)(reply.error, **reply.extra)
        return reply

    def start(
        self,
        rig: Rig,
        *,
        seed: int | None = None,
        record: m.Record | None = None,
        safe: bool = False,
        run: m.RunOrder | None = None,
    ) -> None:
        """Start the rig unless it is running, and then record if asked to."""
        live = self.live(rig.id)
        with live.lock:
            live.used_at = self._context.clock()
            if live.running:
                if record is not None:
                    self.send(rig.id, record)
                return
            order = m.Start(
                rig=rig.id,
                driver=rig.driver,
                options=self._rigs.options(rig),
                settings=self._rigs.settings(rig).model_dump(mode="json"),
                seed=secrets.randbits(32) if seed is None else seed,
                block_s=self._context.config.block_ms / 1000,
                files_dir=self._context.config.files_dir,
                record=record,
                rules=live.rules,
                run=run,
                safe=safe,
                lsl_outlet=self._rigs.has_outlet(rig),
            )
            live.stopped, live.parked, live.seed = False, safe, order.seed
            try:
                self.send(rig.id, order)
            except Unavailable as error:
                # While its host is out of reach it shows as offline for that, and no longer.
                fault = None if live.cut_off else str(error)
                self._set(rig.id, "offline" if fault else "idle", fault, running=False)
                raise

    def stop(self, rig_id: str, reason: str | None = None) -> None:
        """Stop the rig, and complete its session if it has one."""
        live = self.live(rig_id)
        with live.lock:
            live.stopped = True
            if live.running:
                self.send(rig_id, m.Stop(reason=reason))

    def revive(self, rig: Rig, *, wanted: bool) -> None:
        """Start a rig whose worker died, unless it has just died again.

        A real rig's outputs stay as the dead worker left them, so it is started, if only to be stopped.
        """
        live, now = self.live(rig.id), self._context.clock()
        with live.lock:
            if live.died_at is None or now < live.died_at + RESTART_AFTER_S:
                return
            real, wanted = not self._rigs.driver(rig).simulated, wanted and not live.stopped
            too_soon = abs(now - live.restarted_at) < RESTART_ONCE_IN_S or live.cut_off is not None
            if real and too_soon and not live.running:
                return
            live.died_at = None
            if (real or wanted) and not (live.running or too_soon):
                live.restarted_at = now
                self.start(rig, safe=live.parked or not wanted)
                if not wanted:
                    self.stop(rig.id)

    def watch(self, rig_id: str, user: str, change: int) -> None:
        """Count a viewer in (1) or out (-1)."""
        live = self.live(rig_id)
        before = live.watchers
        live.watchers = before + Counter({user: change})
        live.used_at = self._context.clock()
        if before.keys() != live.watchers.keys():
            self.changed(rig_id)

    def reset(self, *, running: Collection[str]) -> None:
        """Forget what was known before another server led. The hosts will tell it again."""
        for rig_id in {*self._live, *running}:
            live = self.live(rig_id)
            live.rules, live.died_at, live.cut_off, live.used_at = (), None, None, self._context.clock()
            live.parked = True
            self._set(rig_id, "acquiring" if rig_id in running else "idle", None, running=rig_id in running)

    def set_cut_off(self, rig_id: str, problem: str | None) -> None:
        if (live := self.live(rig_id)).cut_off != problem:
            live.cut_off = problem
            self._show(rig_id)

    def set_watchers_elsewhere(self, rig_id: str, names: Set[str]) -> None:
        if (live := self.live(rig_id)).watchers_elsewhere != names:
            live.watchers_elsewhere, live.used_at = names, self._context.clock()
            self.changed(rig_id)

    def changed(self, rig_id: str) -> None:
        """Tell the rig's viewers that `GET /rigs/{id}` has news."""
        self.live(rig_id).revision += 1
        self._notify(rig_id, type="changed")

    def _hear(self, subject: str, payload: bytes) -> None:
        rig_id, report = m.rig_of(subject), m.REPORT.validate_json(payload)
        live = self.live(rig_id)
        if isinstance(report, m.Status):
            live.streams = tuple(map(read_stream, report.streams)) or live.streams
            self._set(rig_id, report.state, report.problem, running=report.state != "idle")
        elif isinstance(report, m.RulesHeld):
            live.rules = report.rules
        elif isinstance(report, m.Died):
            live.died_at = self._context.clock() if live.running else None
            self._set(rig_id, "offline", f"{report.cause} Start the rig again.", running=False)

    def _set(self, rig_id: str, state: m.DeviceState, problem: str | None, *, running: bool) -> None:
        live = self.live(rig_id)
        live.reported, live.running = (state, problem), running
        self._show(rig_id)

    def _show(self, rig_id: str) -> None:
        live = self.live(rig_id)
        live.state, live.problem = ("offline", live.cut_off) if live.cut_off else live.reported
        self._notify(rig_id, type="state", state=live.state, problem=live.problem)

    def _notify(self, rig_id: str, **message: str | None) -> None:
        self._bus.publish(f"rig.{rig_id}.notice", json.dumps(message).encode())
