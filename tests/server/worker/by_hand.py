"""An acquisition stepped by hand, on a scripted device and a clock that the test owns."""

from datetime import UTC, datetime

import numpy as np

from implantlab import open_recording
from implantlab.device import Device, DeviceError, Driver
from implantlab.settings import Settings
from implantlab.signals import Channel, Stream
from server.worker import messages as m
from server.worker.acquisition import Acquisition


class Card(Driver, Device):
    """Samples by its own crystal, which runs at `speed`, and delivers them `delay_s()` later.

    A sample's count is its own number, modulo 30000. `while_silent` is "lose" or "keep".
    """

    title = description = "A scripted card"
    settings_model = Settings

    def __init__(self, *, rate_hz=1000.0, speed=1.0, delay_s=lambda: 0.0):
        super().__init__()
        self.stream = Stream("potential", rate_hz, (Channel("a", "V", 1e-6),))
        self.speed, self.delay_s = speed, delay_s
        self.now_s = 0.0
        self.plugged_in, self.while_silent = True, None

    def streams(self, settings):
        return (self.stream,)

    def open(self, settings, context):
        if not self.plugged_in:
            raise DeviceError("The card is unplugged.")
        self._timeline = context.timeline
        self._timeline.open(self.stream, start_s=context.start_s, cause=context.cause)
        self._opened_s, self._sent, self._lost = self.now_s, 0, False
        return self

    def sample_at(self, host_s):
        return int((host_s - self._opened_s) * self.speed * self.stream.rate_hz + 1e-6)

    def advance(self, until_s):
        if not self.plugged_in:
            raise DeviceError("The card is unplugged.")
        if self.while_silent:
            self._lost = self.while_silent == "lose"
            return
        ready = max(self._sent, self.sample_at(self.now_s - self.delay_s()))
        if self._lost:
            self._timeline.skip("potential", ready - self._sent, "device silent")
        else:
            self._timeline.write(
                "potential", (np.arange(self._sent, ready) % 30000).astype(np.int16)[:, None]
            )
        self._sent, self._lost = ready, False

    def configure(self, settings):
        pass


class SteppedRig:
    def __init__(self, folder, card):
        self.card, self.folder, self.reports = card, folder / "session", []
        order = m.Start(
            rig="rig", driver="card", options={}, settings={}, seed=0, block_s=0.01, files_dir=folder
        )
        self.acquisition = Acquisition(
            order,
            card,
            files=None,
            clock=lambda: card.now_s,
            send=lambda *_: None,
            report=self.reports.append,
        )

    @property
    def state(self):
        return [report.state for report in self.reports if isinstance(report, m.Status)][-1]

    def run(self, seconds, step_s=0.01):
        for _ in range(round(seconds / step_s)):
            self.card.now_s += step_s
            self.acquisition.step()

    def record(self, **options):
        self.acquisition.sessions.record(
            m.Record(session="s", folder=self.folder, started_at=datetime.now(UTC), **options)
        ).opened.wait()

    def mark(self):
        return self.acquisition.mark(m.Mark(session="s", label="now"))

    def stop(self):
        """End the session, let the longest wait for late samples pass, and open the recording."""
        self.acquisition.sessions.end_recording("complete", None)
        self.run(2)
        self.acquisition.close()
        return open_recording(self.folder)
