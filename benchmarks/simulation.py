"""How much faster than real time `implantlab simulate` runs on one core, and a live twin."""

import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness.lab import IMPLANTLAB, environment
from benchmarks.harness.ramp import BLOCK_S
from benchmarks.harness.report import Failed, Plan, Row, at_least, median_row
from implantlab.device import DeviceContext
from implantlab.timeline import Timeline
from server.drivers import load_driver

# The seconds to simulate, and the least speed.
MODELS = {"multimodal": (1200, 300), "array16": (400, 100), "winer7": (120, 30), "fm": (60, None)}
_BRIEF_S = 1


def _elapsed_s(model: str, seconds: float, folder: Path) -> float:
    command = [*IMPLANTLAB, "simulate", model, "--seconds", str(seconds), "--out", str(folder / "out.edf")]
    started = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, env=environment(), check=False)
    if done.returncode:
        raise Failed(done.stderr)
    return time.perf_counter() - started


def _stepped_speed(model: str, seconds: float) -> float:
    """The twin and its receiver alone, in the steps of a live rig but with no pause between them."""
    driver, timeline = load_driver(model, {}), Timeline()
    device = driver.open(driver.settings_model(), DeviceContext(timeline, lambda _: ()))
    started = time.perf_counter()
    for step in range(1, round(seconds / BLOCK_S) + 1):
        device.advance(step * BLOCK_S)
        timeline.drain()
    return seconds / (time.perf_counter() - started)


def run(plan: Plan) -> Iterator[Row]:
    for model, (full_s, target) in MODELS.items():
        seconds = plan.size(full_s, full_s // 3)
        # Taking off a run of one second takes off the start-up.
        start_up_s = min(_elapsed_s(model, _BRIEF_S, plan.folder) for _ in range(plan.runs))
        speeds = [
            (seconds - _BRIEF_S) / (_elapsed_s(model, seconds, plan.folder) - start_up_s)
            for _ in range(plan.runs)
        ]
        what = f"`{model}`, {seconds:,} s to EDF"
        yield at_least(what, speeds, target, "×") if target else median_row(what, speeds, "×")
    for model in MODELS:
        speeds = [_stepped_speed(model, plan.size(10, 2)) for _ in range(plan.runs)]
        yield median_row(f"`{model}`, in steps of {1000 * BLOCK_S:g} ms", speeds, "×")
