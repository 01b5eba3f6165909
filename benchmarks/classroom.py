"""A class: each student has a private `multimodal` rig, which they watch and record."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness.lab import Account, Lab, serve
from benchmarks.harness.processes import cpu_ms_per_s, family, resident_mb
from benchmarks.harness.report import Failed, Plan, Row, at_most, figure, median_row, nothing_lost
from benchmarks.harness.viewers import Tally, seat_at, watching

REAL_TIME_S = 0.5
"""A rig keeps real time if no block reaches its viewer later than this."""


def _begin(student: Account) -> tuple[str, str]:
    rig = student.call("POST", "/rigs", {"model": "multimodal"})["id"]
    student.take(rig)
    return rig, student.call("POST", "/sessions", {"rig": rig})["id"]


def _lateness_s(tally: Tally, rate_hz: float, started: float, ended: float) -> float:
    """The most that a block's arrival fell behind the rig's clock, set by the promptest block."""
    stops, came_at = np.array(tally.arrivals).T
    behind_s = came_at - stops / rate_hz
    within = (started <= came_at) & (came_at < ended)
    silent_s = ended - came_at[within].max(initial=started)
    return float(max(silent_s, (behind_s[within] - behind_s.min()).max(initial=0)))


def _lost(lab: Lab, session: str, seconds: float) -> int:
    recording = lab.recording(session)
    if recording.state != "complete" or recording.duration_s < seconds or recording.verify():
        raise Failed(f"A session is {recording.state} after {recording.duration_s:g} s, or is damaged.")
    return sum(gap.length for stream in recording.streams for gap in recording.gaps(stream))


class _Class(NamedTuple):
    start_up_s: float
    cores: list[float]
    late_s: float
    memory_mb: float
    lost: int


def _teach(folder: Path, size: int, windows: int, window_s: float, **options: Any) -> _Class:
    with serve(folder, **options) as lab, ThreadPoolExecutor(size) as pool:
        admin = lab.set_up()
        students = [lab.invite(admin, f"student{number}") for number in range(size)]
        asked_at = time.perf_counter()
        rigs, sessions = zip(*pool.map(_begin, students), strict=True)
        start_up_s = time.perf_counter() - asked_at
        rate_hz = admin.call("GET", f"/rigs/{rigs[0]}")["streams"][0]["rate_hz"]

        seats = [seat_at(each, rig, pattern=False) for each, rig in zip(students, rigs, strict=True)]
        with watching(seats, timed=True) as viewers:
            started = time.perf_counter()
            cores = [cpu_ms_per_s(lab.process, window_s) / 1000 for _ in range(windows)]
            ended = time.perf_counter()
            memory_mb = resident_mb(family(lab.process))
            tallies: list[Tally] = viewers.finish()
        list(
            pool.map(lambda each, session: each.call("POST", f"/sessions/{session}/stop"), students, sessions)
        )
        lost = sum(_lost(lab, session, ended - started) for session in sessions)
    late_s = max(_lateness_s(tally, rate_hz, started, ended) for tally in tallies)
    return _Class(start_up_s, cores, late_s, memory_mb, lost + sum(tally.lost for tally in tallies))


def run(plan: Plan) -> Iterator[Row]:
    size, few, window_s = plan.size(100, 6), plan.size(20, 2), plan.size(6, 1)
    shared = _teach(plan.folder / "shared", size, plan.runs, window_s)
    yield at_most(f"{size} rigs started at once, until all record", [shared.start_up_s], 15, "s")
    yield at_most("CPU of the server and its workers", shared.cores, 2, "cores")
    yield at_most(f"the latest block in {plan.runs * window_s} s", [shared.late_s], REAL_TIME_S, "s")
    yield at_most("resident memory, summed", [shared.memory_mb / 1000], 3, "GB")

    apart = _teach(plan.folder / "apart", few, 1, window_s, simulator_processes=few)
    figures = (
        f"{figure(apart.start_up_s)} s, {figure(apart.cores[0])} cores, {figure(apart.memory_mb / 1000)} GB"
    )
    yield Row(f"{few} rigs with a process each", figures)
    yield median_row(
        "a rig's CPU, against that", [each / size / (apart.cores[0] / few) for each in shared.cores], "×"
    )
    yield median_row("a rig's memory, against that", [shared.memory_mb / size / (apart.memory_mb / few)], "×")
    yield nothing_lost("samples lost, by viewers or recordings", shared.lost + apart.lost)
