"""From a block, and from the sample in it that crosses a level, to the action of a rule."""

import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness.instrumented import EDGE_EVERY, HIGH_V, SquareDriver, lab_file, read_stamps
from benchmarks.harness.lab import Account, serve
from benchmarks.harness.ramp import Load
from benchmarks.harness.report import Failed, Plan, Row, at_most, median_row
from benchmarks.harness.viewers import seat_at, watching
from implantlab.signals import Floats

LOAD = Load(8, 21_500, 1)
RULE = {
    "name": "edge",
    "channels": [0],
    "when": {"kind": "level", "above": HIGH_V / 2},
    "action": "pulse",
    "refractory_s": 0,
    "max_per_minute": 6000,
}


def delays_ms(folder: Path, admin: Account, seconds: float) -> tuple[Floats, Floats]:
    """For each firing, from its block and from its sample. The rig records, and has a viewer."""
    admin.take("instrumented", potential=LOAD.settings)
    admin.call("PUT", "/rigs/instrumented/rules", {"rules": [RULE]})
    admin.call("POST", "/sessions", {"rig": "instrumented"})
    with watching([seat_at(admin, "instrumented", pattern=False)]):
        started = time.perf_counter()
        time.sleep(seconds)
        ended = time.perf_counter()
    admin.call("POST", "/rigs/instrumented/stop")

    stamps = read_stamps(folder)
    stops, acted_at = np.array(stamps["acted"]).reshape(-1, 2).T
    edges = EDGE_EVERY * np.arange(len(stops))
    ready = dict(stamps["ready"])
    if not len(stops) or np.any(edges >= stops) or acted_at[-1] < ended - 1:
        raise Failed("The rule did not fire once for each edge.")
    # The block that holds each edge, so that a firing that comes a block late is charged for it.
    all_stops = np.array(list(ready))
    ready_at = np.array([ready[stop] for stop in all_stops[np.searchsorted(all_stops, edges, "right")]])
    sampled_at = stamps["zero"] + edges / LOAD.rate_hz
    kept = (started <= ready_at) & (ready_at < ended)
    return 1000 * (acted_at - ready_at)[kept], 1000 * (acted_at - sampled_at)[kept]


def run(plan: Plan) -> Iterator[Row]:
    config = lab_file(plan.folder, SquareDriver)
    for block_ms in (10, 2):
        with serve(plan.folder / str(block_ms), config=config, block_ms=block_ms) as lab:
            admin = lab.set_up()
            runs = [delays_ms(plan.folder, admin, plan.size(4, 0.5)) for _ in range(plan.runs)]
        block, sample = np.array([np.percentile(each, [50, 99], axis=1) for each in runs]).T
        yield median_row(f"{block_ms} ms blocks: block to action, median", block[0], "ms")
        yield at_most(f"{block_ms} ms blocks: block to action, p99", block[1], 2, "ms")
        yield median_row(f"{block_ms} ms blocks: sample to action, median", sample[0], "ms")
        yield median_row(f"{block_ms} ms blocks: sample to action, p99", sample[1], "ms")
