"""Seconds simulated for each second of CPU time, by `implantlab simulate` and by a live twin."""

import time
from collections.abc import Iterator
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path

from benchmarks.harness.report import Plan, Row, at_least, median_row
from implantlab.device import DeviceContext
from implantlab.timeline import Timeline
from server.cli.simulate import simulate
from server.drivers import load_driver

# The seconds to simulate, and the least speed.
MODELS = {"multimodal": (1200, 400), "array16": (400, 150), "winer7": (100, 100), "fm": (60, 60)}
STEPS_S = (0.01, 0.1)


def _speed(model: str, seconds: float, folder: Path) -> float:
    started = time.process_time()
    with redirect_stderr(StringIO()):  # its notices of what EDF cannot hold
        simulate(model, seconds, folder / "out.edf")
    return seconds / (time.process_time() - started)


def _stepped_speed(model: str, seconds: float, step_s: float) -> float:
    """The twin and its receiver alone, in the steps of a live rig but with no pause between them."""
    driver, timeline = load_driver(model, {}), Timeline()
    device = driver.open(driver.settings_model(), DeviceContext(timeline, lambda _: ()))
    started = time.process_time()
    for step in range(1, round(seconds / step_s) + 1):
        device.advance(step * step_s)
        timeline.drain()
    return seconds / (time.process_time() - started)


def run(plan: Plan) -> Iterator[Row]:
    for model, (full_s, target) in MODELS.items():
        seconds = plan.size(full_s, full_s // 3)
        _speed(model, 1, plan.folder)  # so that imports are not timed
        speeds = [_speed(model, seconds, plan.folder) for _ in range(plan.runs)]
        yield at_least(f"`{model}`, {seconds:,} s to EDF", speeds, target, "×")
    for step_s in STEPS_S:
        for model, (full_s, _) in MODELS.items():
            seconds = plan.size(full_s / 20, full_s / 60)
            speeds = [_stepped_speed(model, seconds, step_s) for _ in range(plan.runs)]
            yield median_row(f"`{model}`, in steps of {1000 * step_s:g} ms", speeds, "×")
