"""From a block being ready to its arrival at each viewer, in a quiet lab and in a busy one."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.harness.instrumented import RampDriver, lab_file, read_stamps
from benchmarks.harness.lab import PASSWORD, Account, Lab, serve
from benchmarks.harness.peers import Stamps, fastapi_peer
from benchmarks.harness.ramp import Load
from benchmarks.harness.report import Plan, Row, at_most, median_row, nothing_lost, ratios
from benchmarks.harness.viewers import Seat, Tally, seat_at, watching

LOAD = Load(8, 21_500, 10)
SIGN_INS = 10
_EXPORTED = Load(64, 30_000, 0)


def _watch(seat: Seat, meanwhile: Callable[[], None]) -> tuple[list[Tally], float, float]:
    with watching([seat] * LOAD.viewers, timed=True) as viewers:
        started = time.perf_counter()
        meanwhile()
        ended = time.perf_counter()
        time.sleep(0.5)  # so that a block that is late still counts
        return viewers.finish(), started, ended


def _summary(ready: Stamps, tallies: list[Tally], started: float, ended: float) -> tuple[float, float, int]:
    """The median and the 99th percentile in ms, and the samples lost."""
    delays_s = [
        came_at - ready[stop]
        for tally in tallies
        for stop, came_at in tally.arrivals
        if started <= ready[stop] < ended
    ]
    median, p99 = 1000 * np.percentile(delays_s, [50, 99])
    return median, p99, sum(tally.lost for tally in tallies)


def ours(folder: Path, admin: Account, meanwhile: Callable[[], None]) -> tuple[float, float, int]:
    admin.take("instrumented", potential=LOAD.settings)
    admin.call("POST", "/sessions", {"rig": "instrumented"})
    seen = _watch(seat_at(admin, "instrumented"), meanwhile)
    admin.call("POST", "/rigs/instrumented/stop")
    return _summary(dict(read_stamps(folder)["ready"]), *seen)


def bare(meanwhile: Callable[[], None]) -> tuple[float, float, int]:
    with fastapi_peer(LOAD) as (peer, seat):
        seen = _watch(seat, meanwhile)
        return _summary(peer.finish(), *seen)


def export_and_sign_in(admin: Account, session: str, strangers: list[Account]) -> None:
    """Export and download a session, while everyone signs in at once."""

    def sign_in(number: int) -> None:
        strangers[number].call("POST", "/auth/login", {"name": f"user{number}", "password": PASSWORD})

    with ThreadPoolExecutor(len(strangers)) as pool:
        signing = pool.map(sign_in, range(len(strangers)))
        with admin.stream("GET", f"/sessions/{session}/export", params={"format": "edf"}) as response:
            for _ in response.raise_for_status().iter_raw():
                pass
        list(signing)


def _rush(lab: Lab, admin: Account, seconds: float) -> Callable[[], None]:
    session = admin.record_fast(seconds, **_EXPORTED.settings)
    for number in range(SIGN_INS):
        admin.call("POST", "/users", {"name": f"user{number}", "password": PASSWORD})
    return partial(export_and_sign_in, admin, session, [lab.stranger() for _ in range(SIGN_INS)])


def run(plan: Plan) -> Iterator[Row]:
    wait, exported_s = partial(time.sleep, plan.size(4, 1)), plan.size(260, 10)
    with serve(plan.folder, config=lab_file(plan.folder, RampDriver)) as lab:
        admin = lab.set_up()
        rush = _rush(lab, admin, exported_s)
        runs = [
            (bare(wait), ours(plan.folder, admin, wait), ours(plan.folder, admin, rush))
            for _ in range(plan.runs)
        ]
    peer, quiet, busy = np.array(runs).transpose(1, 2, 0)
    for name, (median, p99, _) in (("bare FastAPI", peer), ("implantlab, recording", quiet)):
        yield median_row(f"{LOAD}: {name}, median", median, "ms")
        yield median_row(f"{LOAD}: {name}, p99", p99, "ms")
    yield at_most("median, against bare FastAPI", ratios(quiet[0], peer[0]), 2, "×")
    size_gb = 2e-9 * exported_s * _EXPORTED.channels * _EXPORTED.rate_hz
    yield at_most(f"p99 during a {size_gb:.1f} GB export and {SIGN_INS} sign-ins", busy[1], 20, "ms")
    yield nothing_lost("samples lost", int(quiet[2].sum() + busy[2].sum()))
