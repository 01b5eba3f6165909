"""The characterization report of each simulated implant, measured when first asked for."""

import threading
from functools import partial

from server.db.models import Rig
from server.drivers import MODELS
from server.errors import NotFound
from server.jobs import Jobs
from server.jobs.tasks import measure_report


class Reports:
    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs
        self._pages: dict[str, str] = {}
        self._measuring = {model: threading.Lock() for model in MODELS if model != "pattern"}

    def page(self, rig: Rig) -> str:
        if rig.driver not in self._measuring:
            raise NotFound(
                f"Only the twins of published implants have a report: {', '.join(self._measuring)}."
            )
        with self._measuring[rig.driver]:
            if rig.driver not in self._pages:
                self._pages[rig.driver] = self._jobs.run(partial(measure_report, rig.driver))
        return self._pages[rig.driver]
