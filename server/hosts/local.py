"""Workers on this machine: one for each active rig, and safe outputs whenever one dies."""

import threading
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path

from implantlab.settings import SettingError
from server.background import Background
from server.bus import Bus
from server.drivers import DeclaredRig, load_driver
from server.errors import Conflict, Problem, Unavailable
from server.hosts import Listener, Unsafe, with_no_worker
from server.hosts.child import Child
from server.hosts.firings import FiringLog
from server.hosts.processes import Processes
from server.worker import messages as m
from server.worker.loop import open_marker

CLOSE_WAIT_S = 300.0
"""How long a shutdown waits for a disk that has yet to take the ends of sessions."""
_CHECK_S = 0.25
_SAFE_AGAIN_S = 5.0
_NO_LEASE = m.Grant(hold_s=0, keep_s=0)


class LocalHost:
    """A `Host`. Of the `declared` rigs, it first makes safe those that its last run left open."""

    def __init__(
        self, bus: Bus, locks_dir: Path, declared: Iterable[DeclaredRig] = (), *, most_shared: int
    ) -> None:
        self._bus = bus
        self._processes = Processes(most_shared)
        self._locks_dir = locks_dir
        self._listener: Listener = lambda rig, report: None
        self._children: dict[str, Child] = {}
        self._helpers: set[Child] = set()
        """Processes that only open a rig to make it safe."""
        self._devices: defaultdict[str, threading.Lock] = defaultdict(threading.Lock)
        self._unsafe: dict[str, tuple[m.Start, Path | None]] = {}
        self.problems: dict[str, str] = {}
        """Why each rig that may have live outputs and no worker is still so."""
        self._changed = threading.Condition()
        self._closed = False
        self._background = Background()
        self._firings = FiringLog(locks_dir, self._background)
        for rig in declared:
            if open_marker(locks_dir, rig.id).exists():
                with suppress(LookupError, SettingError):
                    self._unsafe[rig.id] = (_default_start(rig, locks_dir), locks_dir)
                    self.problems[rig.id] = (
                        "It was left open when the lab last stopped, and is being made safe."
                    )
        self._retry_unsafe()
        self._background.every(_CHECK_S, self._check)
        self._background.every(_SAFE_AGAIN_S, self._retry_unsafe)

    def listen(self, listener: Listener) -> None:
        self._listener = listener
        for rig, problem in list(self.problems.items()):
            listener(rig, Unsafe(problem))

    def running(self) -> list[str]:
        return list(self._children)

    def send(self, rig: str, order: m.Order) -> None:
        try:
            with self._changed:
                if isinstance(order.command, m.Start):
                    return self._start(rig, order)
                if (child := self._children.get(rig)) is not None:
                    return child.send(order)
        except Problem as problem:
            return self._listener(rig, m.refusal(order.id, problem))
        return self._listener(rig, with_no_worker(order))

    def confirm(self, rig: str, grant: m.Grant) -> None:
        if (child := self._children.get(rig)) is not None:
            child.send(grant)

    def stop(self, rig: str, reason: str, cause: str = "rig out of reach") -> None:
        """Stop a rig that the lab has not ordered to, or cannot. What can resume gets a gap with `cause`."""
        if (child := self._children.get(rig)) is not None:
            stop = m.Stop(reason=reason, pause=cause)
            self.send(rig, m.Order(id=-1, epoch=child.order.epoch, grant=_NO_LEASE, command=stop))

    def close(self, reason: str) -> None:
        """Stop every rig, which completes its session or leaves it to resume, and start no more."""
        with self._changed:
            self._closed = True
        for rig in self.running():
            self.stop(rig, reason, "shut down")
        with self._changed:
            self._changed.wait_for(lambda: not self._children, CLOSE_WAIT_S)
        self._background.close()

    def _start(self, rig: str, order: m.Order) -> None:
        if self._closed:
            raise Unavailable("The lab is shutting down. Try again once it is back.")
        if rig in self._children:
            raise Conflict("The rig is still stopping. Try again in a moment.")
        frames = partial(self._bus.publish, f"rig.{rig}.frames")
        child = Child(order, self._processes, report=partial(self._hear, rig), frames=frames)
        self._children[rig] = child
        self._background.soon(child, partial(self._supervise, rig, child))

    def _supervise(self, rig: str, child: Child) -> None:
        cause: str | None = "The rig's process could not be started. The server's log has the details."
        try:
            with self._devices[rig]:
                cause = self._run(rig, child)
                status, start = child.status, child.start
                if status is not None and status.has_outputs and (cause is not None or status.unsafe):
                    start = start.model_copy(update={"settings": status.settings or start.settings})
                    self._unsafe[rig] = (start, None)
                    if cause is not None:
                        self._listener(rig, status.model_copy(update={"state": "offline", "problem": cause}))
                    self._make_safe(rig)
        finally:
            self._report_end(rig, child, cause)

    def _run(self, rig: str, child: Child) -> str | None:
        start, fired_ago_s = child.start, self._firings.ago_s(rig)
        # A simulated run follows from its seed alone, up to its first outage.
        if not (start.simulated and start.run) or start.outage:
            start.fired_ago_s = fired_ago_s
        return child.run(self._locks_dir)

    def _report_end(self, rig: str, child: Child, cause: str | None) -> None:
        with self._changed:
            del self._children[rig]
            unanswered = list(child.unanswered.values())
        self._listener(rig, m.Status(state="idle") if cause is None else m.Died(cause=cause))
        if child.refusal is not None:
            self._listener(rig, child.refusal)
        for order in unanswered:
            answer = with_no_worker(order)
            self._listener(rig, m.refusal(order.id, Unavailable(cause)) if cause and answer.error else answer)
        with self._changed:
            self._changed.notify_all()

    def _hear(self, rig: str, report: m.Report | m.Fired) -> None:
        if isinstance(report, m.Status) and rig in self._unsafe:
            self._note_unsafe(rig, None)  # A device opens with its outputs safe.
        if not isinstance(report, m.Fired):
            self._listener(rig, report)
        elif not ((start := self._children[rig].start).simulated and start.run and not start.run.resume):
            self._firings.add(rig, report.rule)

    def _make_safe(self, rig: str) -> None:
        """Open and close a real rig, whose last worker left its outputs as they were."""
        start, locks_dir = self._unsafe[rig]
        bare = {"safe": True, "record": None, "rules": (), "run": None, "outage": None, "lsl_outlet": False}
        order = m.Order(id=0, epoch=0, grant=_NO_LEASE, command=start.model_copy(update=bare))
        helper = Child(order, self._processes, report=lambda _: None, frames=lambda _: None)
        helper.send(order.model_copy(update={"id": 1, "command": m.Stop()}))
        self._helpers.add(helper)
        cause = helper.run(locks_dir)
        self._helpers.remove(helper)
        if helper.status is not None and 1 not in helper.unanswered:
            return self._note_unsafe(rig, helper.status.problem if helper.status.unsafe else None)
        return self._note_unsafe(rig, helper.refusal.error if helper.refusal else cause)

    def _note_unsafe(self, rig: str, problem: str | None) -> None:
        before = self.problems.get(rig)
        if problem is None:
            del self._unsafe[rig]
            self.problems.pop(rig, None)
        else:
            self.problems[rig] = f"Its outputs could not be made safe, and the lab keeps trying. {problem}"
        if self.problems.get(rig) != before:
            self._listener(rig, Unsafe(self.problems.get(rig)))

    def _retry_unsafe(self) -> None:
        def retry(rig: str) -> None:
            with self._devices[rig]:
                if rig not in self._unsafe or rig in self._children or self._closed:
                    return
                if self._unsafe[rig][1] is not None and not open_marker(self._locks_dir, rig).exists():
                    self._note_unsafe(rig, None)  # The worker that outlived the last lab has closed it.
                else:
                    self._make_safe(rig)

        for rig in list(self._unsafe):
            self._background.soon(("make safe", rig), partial(retry, rig))

    def _check(self) -> None:
        for child in [*self._children.values(), *self._helpers]:
            child.check(_CHECK_S)


def _default_start(rig: DeclaredRig, folder: Path) -> m.Start:
    settings = load_driver(rig.driver, rig.options).settings_model().model_dump(mode="json")
    fixed = {"seed": 0, "block_s": 0.01, "files_dir": folder}
    return m.Start(rig=rig.id, driver=rig.driver, options=rig.options, settings=settings, **fixed)
