"""The characterization report of each simulated implant, measured when first asked for."""

import threading
from functools import partial
from typing import Any

from implantlab.device import Driver
from implantlab.implants.registry import implant_names, names_with_bench_tests
from server.db.models import Rig
from server.drivers import TWIN
from server.errors import NotFound
from server.jobs import Jobs
from server.jobs.tasks import measure_report

_KEPT_CHIPS = 16  # Members can bring any number of chip files.


class Reports:
    def __init__(self, jobs: Jobs) -> None:
        self._jobs = jobs
        self._pages: dict[tuple[str, str | None], str] = {}
        self._measuring = {model: threading.Lock() for model in (*implant_names(), TWIN)}

    def page(self, rig: Rig, driver: Driver[Any]) -> str:
        if rig.driver not in (models := (*names_with_bench_tests(), TWIN)):
            raise NotFound(f"Only the twins of implants with bench tests have a report: {', '.join(models)}.")
        options = dict(driver.options)
        key = (options["file"], options["text"]) if rig.driver == TWIN else (rig.driver, None)
        with self._measuring[rig.driver]:
            if (page := self._pages.get(key)) is None:
                page = self._pages[key] = self._jobs.run(partial(measure_report, *key))
            if rig.driver == TWIN:
                for old in [each for each in list(self._pages) if each[1] is not None][:-_KEPT_CHIPS]:
                    del self._pages[old]
        return page
