"""The characterization report of each simulated implant, measured when first asked for."""

import threading
from functools import partial

from implantlab.implants.registry import implant_names, names_with_bench_tests
from server.db.models import Rig
from server.errors import NotFound
from server.jobs import Jobs
from server.jobs.tasks import measure_report


class Reports:
    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs
        self._pages: dict[str, str] = {}
        self._measuring = {model: threading.Lock() for model in implant_names()}

    def page(self, rig: Rig) -> str:
        if rig.driver not in (models := names_with_bench_tests()):
            raise NotFound(f"Only the twins of implants with bench tests have a report: {', '.join(models)}.")
        with self._measuring[rig.driver]:
            if rig.driver not in self._pages:
                self._pages[rig.driver] = self._jobs.run(partial(measure_report, rig.driver))
        return self._pages[rig.driver]
