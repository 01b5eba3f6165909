"""A seizure study from end to end: a day of two simulated subjects, detected and reviewed in Chromium."""

import statistics
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

from benchmarks.harness.report import Failed, Plan, Row, at_most, median_row
from tests.browser import seizure_study
from tests.browser.driving import Tab, chromium
from tests.labs import PASSWORD, ProcessLab

RATES_PER_HOUR = {"saline": 1, "kainate": 6}
DISTRACTIONS = {"interictal_spikes_per_min": 2, "chewing_per_min": 0.5, "movements_per_min": 0.5}
LOOK_MS = 250
"""How long the reviewer looks at a candidate, which is far less than a person does."""

# From a key to the first frame after both plots have drawn the next candidate, with nothing laid over them.
_TIME_KEYS = """
window.waitsMs = [];
let pressed = null;
const drawn = new Set();
addEventListener("keydown", (event) => { pressed = event.timeStamp; drawn.clear(); }, true);
const begin = CanvasRenderingContext2D.prototype.setTransform;
CanvasRenderingContext2D.prototype.setTransform = function (...given) {
  if (pressed !== null && !document.querySelector(".cover") && drawn.add(this.canvas).size === 2) {
    const from = pressed;
    pressed = null;
    requestAnimationFrame(() => window.waitsMs.push(performance.now() - from));
  }
  return begin.apply(this, given);
};
"""


@contextmanager
def _job_costs(lab: ProcessLab) -> Iterator[dict[str, float]]:
    """The CPU time of the jobs that begin and end meanwhile, and the most memory that one of them held."""
    server, costs, done = psutil.Process(lab.process.pid), {"peak_mb": 0.0}, threading.Event()
    earlier = set(lab.workers())

    def watch() -> None:
        while not done.wait(0.1):
            for job in set(lab.workers()) - earlier:
                with suppress(psutil.NoSuchProcess):
                    costs["peak_mb"] = max(costs["peak_mb"], job.memory_info().rss / 1e6)

    before_s = sum(server.cpu_times()[2:4])
    (watcher := threading.Thread(target=watch)).start()
    try:
        yield costs
    finally:
        done.set()
        watcher.join()
        costs["cpu_s"] = sum(server.cpu_times()[2:4]) - before_s


def run(plan: Plan) -> Iterator[Row]:
    hours = plan.size(24, 1)
    with ProcessLab(plan.folder, seizure_study.lab_file(plan.folder)) as lab:
        ada = lab.person("ada", password=PASSWORD)
        sessions = seizure_study.record(ada, RATES_PER_HOUR, hours * 3600, timeout_s=3600, **DISTRACTIONS)
    yield from study(plan, sessions, hours)


def study(plan: Plan, sessions: dict[str, str], hours: int) -> Iterator[Row]:
    # With no rig running and nothing more to compress, the server's only children are the detections.
    with ProcessLab(plan.folder, IMPLANTLAB_COMPRESS="false") as lab, chromium() as browser:
        ada = lab.person("ada")
        seizures = {session: seizure_study.truth(ada, session) for session in sessions.values()}
        with Tab(browser, lab.url, slow_frames=False, viewport={"width": 1440, "height": 900}) as tab:
            tab.context.add_init_script(_TIME_KEYS)
            tab.sign_in("ada")
            costs = []
            for session in sessions.values():
                with _job_costs(lab) as cost:
                    seizure_study.detect(tab, ada, session, timeout_s=600)
                costs.append(cost)
            candidates = seizure_study.review(tab, seizures, look_ms=LOOK_MS)
            waits_ms = sorted(tab.page.evaluate("window.waitsMs"))
            rows = seizure_study.table(tab)
    if len(waits_ms) < candidates - 1:
        raise Failed(f"Only {len(waits_ms)} of {candidates} candidates were timed.")

    what = f"Stored detection of {hours} h of 4 channels at 500 S/s"
    yield at_most(f"{what}: CPU time", (each["cpu_s"] for each in costs), plan.size(20, 3), "s")
    yield median_row("Its most memory", (each["peak_mb"] for each in costs), "MB")
    yield at_most(
        f"From a key to the next of {candidates} candidates: median", [statistics.median(waits_ms)], 100, "ms"
    )
    yield at_most("The same, p95", [waits_ms[len(waits_ms) * 95 // 100]], 100, "ms")
    for group, session in sessions.items():
        row, true = rows[group], seizures[session]
        true_s = statistics.fmean(stop_s - start_s for start_s, stop_s in true) if true else 0.0
        found_s = float(row["Mean duration (s)"] or 0)
        yield Row(
            f"{row['Subject']}: seizures, their mean duration",
            f"{row['Events']} in {float(row['Recorded (h)']):.2f} h, {found_s:.1f} s",
            f"the simulator's {len(true)}, {true_s:.1f} s",
            int(row["Events"]) == len(true),
        )
