"""The CPU of streaming to many viewers while recording, beside peers that only send."""

import os
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path

import psutil

from benchmarks.harness.lab import Account, Lab, serve
from benchmarks.harness.lsl import lsl_cpu
from benchmarks.harness.namespaces import NoNamespace
from benchmarks.harness.peers import fastapi_peer, foxglove_peer
from benchmarks.harness.processes import child, cpu_ms_per_s
from benchmarks.harness.ramp import Load, lost_from
from benchmarks.harness.report import Failed, Plan, Row, at_most, median_row, nothing_lost, ratios
from benchmarks.harness.viewers import Seat, Tally, seat_at, watching
from server.stream.sockets import CROWD

LOADS = (Load(8, 21_500, 50), Load(384, 30_000, 10))
SHARE_OF_FOXGLOVE = 0.6
OURS, FOXGLOVE, LSL, BARE = "implantlab", "Foxglove", "Lab Streaming Layer", "bare FastAPI"
VARIANTS = {
    "with no writes gathered for a crowd": "import server.stream.sockets as s; s.GATHER_S = 0.0",
    "on uvicorn's public path": "import uvicorn; uvicorn.__version__ = 'unknown'",
}

Result = tuple[float, int]
"""The server's CPU ms a second, and the samples lost."""


def watched(server: psutil.Process, seat: Seat, load: Load, seconds: float) -> Result:
    with watching([seat] * load.viewers) as viewers:
        cpu = cpu_ms_per_s(server, seconds)
        tallies: list[Tally] = viewers.finish()
    if (least := min(tally.samples + tally.lost for tally in tallies)) < (seconds - 0.5) * load.rate_hz:
        raise Failed(f"A viewer got only {least / load.rate_hz:.1f} s of the stream in {seconds:g} s.")
    return cpu, sum(tally.lost for tally in tallies)


def _ours(lab: Lab, admin: Account, load: Load, seconds: float) -> Result:
    admin.take("pattern", potential=load.settings)
    session = admin.call("POST", "/sessions", {"rig": "pattern"})["id"]
    # Until the stores of recent samples are full, they take new memory, which a long run does not.
    time.sleep(min(3, seconds) if load.channels > 100 else 0)
    cpu, lost = watched(lab.process, seat_at(admin, "pattern"), load, seconds)
    admin.call("POST", "/rigs/pattern/stop")
    return cpu, lost + lost_from(lab.recording(session), at_least_s=seconds, rate_hz=load.rate_hz)


def _peer(name: str, load: Load, seconds: float) -> Result:
    if name == LSL:
        return lsl_cpu(load, seconds)
    with {FOXGLOVE: foxglove_peer, BARE: fastapi_peer}[name](load) as (peer, seat):
        return watched(peer.process, seat, load, seconds)


def _spin(_: Connection) -> None:
    while True:
        pass


def _compare(
    title: str, runs: int, contenders: dict[str, Callable[[], Result]], *, judged: bool
) -> Iterator[Row]:
    cpu: dict[str, list[float]] = defaultdict(list)
    lost: Counter[str] = Counter()
    for _ in range(runs):
        for name, measure in list(contenders.items()):
            try:
                used, missed = measure()
            except NoNamespace as error:
                del contenders[name]
                yield Row(f"{title}: {name}", f"not run, since {error}")
            else:
                cpu[name].append(used)
                lost[name] += missed
    for name, each in cpu.items():
        yield median_row(
            f"{title}: {name}" + f", which lost {lost[name]:,} samples" * bool(lost[name]), each, "ms/s"
        )
    for name in list(cpu)[1:]:
        what, against = f"against {name}", ratios(cpu[OURS], cpu[name])
        judge = judged and name == FOXGLOVE
        yield at_most(what, against, SHARE_OF_FOXGLOVE, "×") if judge else median_row(what, against, "×")
    yield nothing_lost("samples lost, by viewers or the recording", lost[OURS])


def _lab(stack: ExitStack, folder: Path, prelude: str, load: Load, seconds: float) -> Callable[[], Result]:
    lab = stack.enter_context(serve(folder, prelude=prelude))
    return partial(_ours, lab, lab.set_up(), load, seconds)


def run(plan: Plan) -> Iterator[Row]:
    seconds = plan.size(3, 1)
    for load in LOADS:
        with ExitStack() as stack:
            contenders = {OURS: _lab(stack, plan.folder / str(load.channels), "", load, seconds)}
            contenders |= {name: partial(_peer, name, load, seconds) for name in (FOXGLOVE, LSL, BARE)}
            variants = {
                f"{OURS} {name}": _lab(stack, plan.folder / f"variant{number}", prelude, load, seconds)
                for number, (name, prelude) in enumerate(VARIANTS.items() if load.viewers > CROWD else ())
            }
            yield from _compare(str(load), plan.runs, contenders | variants, judged=True)
            for _ in range(os.cpu_count() or 1):
                stack.enter_context(child(_spin))
            yield from _compare(f"{load}, every core busy", 1, contenders, judged=False)
