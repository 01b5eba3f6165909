"""A protocol carried out in this process, with the lab's part played by the test and on the test's clock."""

from datetime import UTC, datetime

import numpy as np

from implantlab import open_recording
from implantlab.signals import Block
from server.drivers import load_driver
from server.worker import messages as m
from server.worker.worker import Worker


class ProtocolRun:
    """`rig` is a model's name or a driver. A real driver's `now_s` is kept at the clock."""

    def __init__(self, folder, protocol, rig="multimodal", *, seed=1, step_s=0.01):
        self.folder, self.step_s, self.now_s = folder, step_s, 0.0
        self.reports, self.sessions = [], []
        self.driver = load_driver(rig, {}) if isinstance(rig, str) else rig
        order = m.Start(
            rig="rig",
            driver="driver",
            options={},
            settings={},
            seed=seed,
            block_s=step_s,
            files_dir=folder,
            run=m.RunOrder(id="run", protocol=protocol),
        )
        worker = Worker(
            m.Order(id=1, epoch=0, grant=m.Grant(hold_s=1e9, keep_s=None), command=order),
            self.driver,
            files=None,
            clock=lambda: self.now_s,
            send=lambda *_: None,
            report=self.reports.append,
        )
        self.acquisition, self.runner = worker.rig, worker.runner

    def of_kind(self, kind):
        return [report for report in self.reports if isinstance(report, kind)]

    def step(self):
        if not self.runner.hurried:
            self.now_s = self.driver.now_s = self.now_s + self.step_s
        self.runner.step()
        for wanted in self.of_kind(m.SessionWanted)[len(self.sessions) :]:
            self.sessions.append(name := f"s{len(self.sessions)}")
            details = {"folder": self.folder / name, "duration_s": wanted.duration_s}
            self.acquisition.sessions.record(m.Record(session=name, started_at=datetime.now(UTC), **details))
        if (recorder := self.acquisition.sessions.recorder) is not None and recorder.finishing:
            recorder.join()

    def play(self, until=lambda: False):
        """Step to the run's end, or to an earlier moment."""
        for _ in range(100_000):
            if until():
                return self
            if self.runner.over and not self.acquisition.sessions.recording:
                self.acquisition.close()
                return self
            self.step()
        self.acquisition.close()
        raise AssertionError("The run does not end.")

    @property
    def ending(self):
        (ending,) = self.of_kind(m.RunEnded)
        return ending.state, ending.reason

    @property
    def rows(self):
        return [row for news in self.of_kind(m.RunProgress) for row in news.rows]

    def column(self, column, **where):
        return np.array([row[column] for row in self.rows if where.items() <= row.items()], dtype=float)

    def recording(self, number=0):
        return open_recording(self.folder / self.sessions[number])

    def counts(self, stream="potential", number=0):
        return np.concatenate([b.counts for b in self.recording(number).read(stream) if isinstance(b, Block)])

    def events(self, kind, number=0):
        return [event for event in self.recording(number).events().values() if event.kind == kind]
