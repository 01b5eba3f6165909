"""A real controller and real workers in one process, with a clock and a disk that the test owns."""

import threading
from collections import deque
from datetime import UTC, datetime

import numpy as np

from implantlab.device import ActionError, Device, DeviceError, Driver
from implantlab.recording import RecordingWriter, recover
from implantlab.settings import Settings
from implantlab.signals import Channel, Stream
from server.errors import Problem
from server.hosts import with_no_worker
from server.rigs.controller import Controllers
from server.worker import messages as m
from server.worker.firings import Firings
from server.worker.recorder import stored_ending
from server.worker.worker import Worker, problem_in

RATE_HZ = 100
STREAM = Stream("potential", float(RATE_HZ), (Channel("a", "V", 1.0),))


class Level(Settings):
    level: int = 0


def sawtooth(start, stop):
    """It rises through zero ten times a second."""
    return (np.arange(start, stop) % 10 - 5).astype(np.int16)


class Stimulator(Driver, Device):
    """As real drivers do, it opens safe and drives at its first step, unless it was made safe before."""

    title = description = "A scripted stimulator"
    settings_model = Level
    actions = {"stimulate": Settings, "refused": Settings}  # noqa: RUF012

    def __init__(self, world):
        super().__init__()
        self._world = world

    def streams(self, settings):
        return (STREAM,)

    def open(self, settings, context):
        if self._world.unplugged:
            raise DeviceError("It is unplugged.")
        self._world.now += self._world.opening_s
        self._timeline, self._opened_at = context.timeline, self._world.now
        self._timeline.open(STREAM, start_s=0, cause=context.cause)
        self._starting, self._world.driven = True, False
        return self

    def advance(self, until_s):
        if self._starting:
            self.configure(None)
        start, stop = (
            self._timeline.next_index("potential"),
            int((self._world.now - self._opened_at) * RATE_HZ + 1e-6),
        )
        if stop > start and self._world.link_down:
            self._timeline.skip("potential", stop - start, "link down")
        elif stop > start:
            self._timeline.write("potential", sawtooth(start, stop)[:, None])

    def configure(self, settings):
        self._starting, self._world.driven = False, True

    def act(self, name, parameters):
        if name == "refused":
            raise ActionError("It never does that.")
        self._world.stimulated()

    def make_safe(self):
        self._starting = self._world.driven = False

    close = make_safe


class World:
    """It is the controller's host. Orders and reports wait in `to_worker` and `to_lab` until delivered."""

    def __init__(self, folder, stimulated):
        self.folder, self.stimulated = folder, stimulated
        self.now = 1000.0
        self.driven = self.link_down = self.unplugged = False
        self.opening_s = 0.0
        self.worker = None
        self.to_worker, self.to_lab = deque(), deque()
        self.disk = threading.Event()
        self.disk.set()
        self._firings = Firings({}, 0)
        self._unanswered = {}
        self.controllers = Controllers(self, lambda: self.now)
        self.controller = self.controllers["rig"]

    def listen(self, listener):
        self._listener = listener

    def send(self, rig, order):
        self.to_worker.append(order)

    def confirm(self, rig, grant):
        self.to_worker.append(grant)

    def writer(self, *arguments, **options):
        """In place of `RecordingWriter`: one that waits for this disk."""
        world = self

        class Writer(RecordingWriter):
            killed = False

            def sync(self):
                if b'"pause"' in self._journal.pending:
                    super().sync()

            def close(self, *ending):
                world.disk.wait()
                super().close(*(("interrupted", "killed") if self.killed else ending))

        self.disk.wait()
        self._writer = Writer(*arguments, **options)
        return self._writer

    def start_command(self, **fields):
        fixed = {"rig": "rig", "driver": "scripted", "options": {}, "seed": 0, "block_s": 0.01}
        settings = self.controller.state.wanted.settings or {"level": 0}
        return m.Start(**fixed, settings=settings, files_dir=self.folder, **fields)

    def record_command(self, session, duration_s, **options):
        started_at = datetime.fromtimestamp(self.now, UTC)
        return m.Record(
            session=session,
            folder=self.folder / session,
            started_at=started_at,
            duration_s=duration_s,
            **options,
        )

    def deliver_orders(self):
        while self.to_worker:
            message = self.to_worker[0]
            if isinstance(message, m.Grant):
                if self.worker is not None:
                    self.worker.confirm(message)
            elif isinstance(message.command, m.Start):
                if message.command.record is not None and not self.disk.is_set():
                    return  # A start that records waits for the disk, with its outputs still safe.
                self._start(message)
            elif self.worker is None:
                self._report(with_no_worker(message))
            else:
                self._unanswered[message.id] = message
                self.worker.obey(message)
            self.to_worker.popleft()

    def deliver_reports(self):
        while self.to_lab:
            self._listener("rig", self.to_lab.popleft())
        session = self.controller.state.wanted.session
        if session is not None and session.lost and self.disk.is_set():
            ending = m.Recorded(session=session.id, state="failed")
            if (folder := self.folder / session.id).exists():
                recover(folder, session.lost)
                ending = stored_ending(session.id, folder)
            self.controller.tell(ending)

    def step(self):
        if self.worker is None:
            return
        if (recorder := self.worker.rig.sessions.recorder) is not None and self.disk.is_set():
            recorder.opened.wait()
            if recorder.finishing:
                recorder.join()
        self.worker.step()
        if self.worker.done:
            self.worker.rig.close()
            self._ended(m.Status(state="idle"))

    def kill(self):
        """The host has made the outputs safe by the time that it reports the death."""
        self.disk.set()
        if (recorder := self.worker.rig.sessions.recorder) is not None:
            recorder.opened.wait()
            if recorder.resumable and recorder.outcome is None:
                recorder.pause(m.Outage(cause=m.CRASHED, reason="It was killed."))
            else:
                self._writer.killed = recorder.outcome is None
            recorder.finish()
            recorder.join()
        self.driven = False
        self._ended(m.Died(cause="It was killed."))

    def _start(self, order):
        assert self.worker is None, "A second worker was started."
        order.command.fired_ago_s = self._firings.ago_s(self.now)
        options = {"files": None, "clock": lambda: self.now, "send": lambda *_: None, "report": self._report}
        try:
            self.worker = Worker(order, Stimulator(self), wall=lambda: self.now, **options)
        except (Problem, DeviceError) as error:
            self._report(m.Status(state="idle"))
            self._report(m.refusal(order.id, problem_in(error)))

    def _ended(self, report):
        self.worker = None
        self._report(report)
        for order in list(self._unanswered.values()):
            self._report(with_no_worker(order))

    def _report(self, report):
        if isinstance(report, m.Fired):
            self._firings.add(report.rule, self.now)
            return
        if isinstance(report, m.Answer):
            self._unanswered.pop(report.order, None)
        if not isinstance(report, m.Progress):
            self.to_lab.append(report)
