"""A whole session at the width of a plot, over HTTP, beside MNE loading the same session as EDF."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from pydantic_core import from_json

from benchmarks.harness.lab import Account, serve
from benchmarks.harness.processes import cpu_s
from benchmarks.harness.ramp import PERIOD, Load, ramp
from benchmarks.harness.report import Failed, Plan, Row, at_least, at_most, median_row, ratios
from implantlab import envelope_reply
from implantlab.recording import Envelope

LOAD = Load(8, 21_500, 0)
POINTS = 2000
_REQUESTS = 25
_FOR_CPU = 300


def _ms(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return 1000 * (time.perf_counter() - started)


def _typical_ms(work: Callable[[], object]) -> float:
    return statistics.median(_ms(work) for _ in range(_REQUESTS))


def _fetch(admin: Account, session: str, accept: str, **span: float) -> bytes:
    query, headers = {"points": POINTS, **span}, {"Accept": accept}
    return (
        admin.get(f"/sessions/{session}/envelope", params=query, headers=headers).raise_for_status().content
    )


def _binary(admin: Account, session: str, **span: float) -> Envelope:
    return envelope_reply.decode(_fetch(admin, session, envelope_reply.MEDIA_TYPE, **span))[0]


def _json(admin: Account, session: str) -> dict[str, object]:
    return dict(from_json(_fetch(admin, session, "application/json")))


def _check(admin: Account, session: str, seconds: float) -> None:
    envelope, plain = _binary(admin, session), _json(admin, session)
    values = np.array([envelope.minimum.T, envelope.maximum.T])
    if [plain["times_s"], plain["minimum"], plain["maximum"]] != [
        envelope.times_s.tolist(),
        *values.tolist(),
    ]:
        raise Failed("The two forms of the overview differ.")
    edges = np.rint(np.append(envelope.times_s, seconds) * LOAD.rate_hz).astype(int)
    bins = (ramp(start, min(PERIOD, rows), LOAD.channels) for start, rows in zip(edges, np.diff(edges)))  # noqa: B905
    expected = np.array([(counts.min(0), counts.max(0)) for counts in bins]).transpose(1, 2, 0)
    if len(edges) != POINTS + 1 or not np.array_equal(np.rint(1e6 * values), expected):
        raise Failed("The overview is not that of the pattern.")


def _load_with_mne(path: Path, seconds: float) -> None:
    import mne

    if mne.io.read_raw_edf(path, preload=True, verbose="error").n_times < seconds * LOAD.rate_hz:
        raise Failed("MNE read less than the session.")


def run(plan: Plan) -> Iterator[Row]:
    seconds, edf = plan.size(1200, 30), plan.folder / "session.edf"
    with serve(plan.folder, requests_per_s=10_000) as lab:
        admin = lab.set_up()
        short, long = (admin.record_fast(length, **LOAD.settings) for length in (seconds / 10, seconds))
        _check(admin, short, seconds / 10)
        _check(admin, long, seconds)
        edf.write_bytes(admin.get(f"/sessions/{long}/export?format=edf").raise_for_status().content)
        _load_with_mne(edf, seconds)  # so that its imports are not timed

        zooms = [partial(_binary, admin, long, start_s=7, stop_s=7 + 10.0**power) for power in range(-2, 4)]
        runs = [
            (
                _ms(partial(_load_with_mne, edf, seconds)),
                _typical_ms(partial(_binary, admin, short)),
                _typical_ms(partial(_json, admin, long)),
                _typical_ms(partial(_binary, admin, long)),
                max(map(_typical_ms, zooms)),
            )
            for _ in range(plan.runs)
        ]
        before_s = cpu_s([lab.process]) + time.process_time()
        for _ in range(_FOR_CPU):
            _binary(admin, long)
        cpu_ms = 1000 * (cpu_s([lab.process]) + time.process_time() - before_s) / _FOR_CPU
    mne_ms, short_ms, json_ms, long_ms, zoom_ms = zip(*runs, strict=True)
    session = f"{seconds / 60:g} min of {LOAD.channels} ch × {LOAD.rate_hz / 1000:g} kS/s"
    yield median_row(f"{session}: MNE loads the EDF", mne_ms, "ms")
    yield median_row(f"{session}: {POINTS:,} points over HTTP in binary, decoded", long_ms, "ms")
    yield median_row("its CPU time, in server and client together", [cpu_ms], "ms")
    yield median_row("in JSON, parsed", json_ms, "ms")
    yield at_least("faster than MNE's best run", [min(mne_ms) / each for each in long_ms], 300, "×")
    yield at_most("its time against that of a tenth of the length", ratios(long_ms, short_ms), 1.5, "×")
    yield median_row("the slowest zoom into it, from 10 ms up in decades", zoom_ms, "ms")
