"""What most workers and jobs import, and the pace of the workers that are forked from here."""

import gc

import scipy.signal  # noqa: F401

import server.jobs.tasks
import server.review.classifier
import server.review.scanning
import server.worker.process
import sim_backend.drivers  # noqa: F401
import tests.server.faulty  # noqa: F401
from server.worker.pace import LONGEST_STEP_S, Pace


class _BusyPace(Pace):
    """A simulated rig with no run and no rule takes the longer steps that it would on a busy machine."""

    def stepped(self, now, *, elastic, crowd=1):
        super().stepped(now, elastic=elastic, crowd=crowd)
        if elastic:
            self.due = max(self.due, now + LONGEST_STEP_S / 2)


server.worker.loop.Pace = _BusyPace
gc.freeze()
