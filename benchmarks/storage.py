"""Compression beside FLAC, what it costs a plot, and a million events beside reading them all.

The real recordings come from the folder that IMPLANTLAB_TEST_DATA names, and are left out without it.
"""

import io
import os
import shutil
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.harness.lab import Account, Lab, serve
from benchmarks.harness.report import Failed, Plan, Row, at_least, at_most, figure, median_row, ratios
from implantlab.recording import RecordingInfo, RecordingWriter, compress, open_recording
from implantlab.recording.files import folder_bytes
from implantlab.signals import Block, Channel, Counts, Event, Segment, Stream

_INFO = RecordingInfo("benchmark", "file", False, None)
_REQUESTS = 15


def _ms(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return 1000 * (time.perf_counter() - started)


def _counts(folder: Path) -> Counts:
    recording = open_recording(folder)
    return np.concatenate([b.counts for b in recording.read(recording.streams[0]) if isinstance(b, Block)])


def _flac_bytes(counts: Counts) -> int:
    """Each channel alone, at libsndfile's default level."""
    total = 0
    for column in counts.T:
        soundfile.write(file := io.BytesIO(), column, 20_000, format="FLAC", subtype="PCM_16")
        total += len(file.getvalue())
    return total


def _real_files() -> Iterator[tuple[str, Counts, float]]:
    if data := os.environ.get("IMPLANTLAB_TEST_DATA"):
        for path in sorted(Path(data).glob("spikes/*.wav")):
            yield path.name, *soundfile.read(path, dtype="int16", always_2d=True)
        yield "ca1.npy", np.rint(1000 * np.load(Path(data, "lfp/ca1.npy"))).astype("i2")[:, None], 1250
        yield "hc2_rat_hippocampus.npy", np.load(Path(data, "lfp/hc2_rat_hippocampus.npy"))[:, None], 1000


def _beside_flac(plan: Plan) -> Iterator[Row]:
    for name, counts, rate_hz in _real_files():
        channels = tuple(Channel(f"E{at}", "V", 1e-6) for at in range(counts.shape[1]))
        segment = Segment(0, Stream("potential", rate_hz, channels))
        writer = RecordingWriter(folder := plan.folder / name, _INFO, segments=[segment])
        writer.write(Block(segment, 0, counts))
        writer.close("complete")
        compress(folder)
        if not np.array_equal(_counts(folder), counts):
            raise Failed(f"{name} did not come back as it was.")
        packed, flac = sum(path.stat().st_size for path in folder.glob("*.packed")), _flac_bytes(counts)
        what = f"{name}, {counts.nbytes / packed:.2f} × smaller: against FLAC"
        yield at_most(what, [packed / flac], 1.1, "×")
        yield Row("the same with the pyramid, checksums and journal", f"{folder_bytes(folder) / flac:.2f} ×")


def _winer7(plan: Plan, lab: Lab, admin: Account) -> Iterator[Row]:
    seconds = plan.size(300, 20)
    raw, packed = admin.record_twin("winer7", seconds), admin.record_twin("winer7", 0.1)
    shutil.rmtree(folder := lab.recording(packed).folder)
    shutil.copytree(lab.recording(raw).folder, folder)
    before, started_s = folder_bytes(folder), time.process_time()
    compress(folder)
    took_s = time.process_time() - started_s
    if not np.array_equal(counts := _counts(lab.recording(raw).folder), _counts(folder)):
        raise Failed("The session did not come back as it was.")
    yield at_least(
        f"{seconds} s of winer7: the whole folder is smaller by", [before / folder_bytes(folder)], 1.5, "×"
    )
    yield Row("its samples as FLAC are smaller by", f"{counts.nbytes / _flac_bytes(counts):.2f} ×")
    yield Row("compressing takes, of one core", f"{100 * took_s / seconds:.2g}% of the session's length")

    def fetch(session: str, span: dict[str, float]) -> bytes:
        return admin.get(f"/sessions/{session}/envelope", params=span).raise_for_status().content

    def slowdown(span: dict[str, float]) -> float:
        """The two take turns, so that they meet the same machine."""
        if fetch(raw, span) != fetch(packed, span):
            raise Failed("The plot of the compressed session differs.")
        pairs = [[_ms(partial(fetch, each, span)) for each in (packed, raw)] for _ in range(_REQUESTS)]
        return statistics.median(ratios(*zip(*pairs, strict=True)))

    yield at_most("overview, compressed against raw", [slowdown({}) for _ in range(plan.runs)], 1.5, "×")
    # Just under 12 s is the longest span that is drawn from the samples and not from the pyramid.
    for span_s in (0.01, 0.1, 1, 5, 11.5, 100):
        runs = [slowdown({"start_s": 7, "stop_s": 7 + span_s}) for _ in range(plan.runs)]
        yield at_most(f"zoom to {span_s:g} s", runs, 1.5, "×")


def _events(plan: Plan, lab: Lab, admin: Account) -> Iterator[Row]:
    count, session = plan.size(1_000_000, 50_000), admin.record_twin("pattern", 0.1)
    shutil.rmtree(folder := lab.recording(session).folder)
    segment = Segment(0, Stream("potential", 1, (Channel("E", "V", 1e-6),)))
    writer = RecordingWriter(folder, _INFO, segments=[segment])
    writer.write(Block(segment, 0, np.zeros((count // 2, 1), np.int16)))
    for at in range(count):
        writer.write(Event(at / 2, "spike", "rule" if at % 1000 else "marker", data={"channel": "E"}))
    writer.close("complete")

    def ask(total: int, **query: object) -> None:
        if admin.call("GET", f"/sessions/{session}/events", **query)["total"] != total:
            raise Failed(f"The wrong number of events matched {query}.")

    yield Row(f"{count:,} events: reading them all", f"{figure(_ms(open_recording(folder).events))} ms")
    yield Row(
        "storing their index, as the lab does beside compressing",
        f"{figure(_ms(partial(compress, folder)))} ms",
    )
    yield Row("the first page of 1,000", f"{figure(_ms(partial(ask, count)))} ms")
    pages = [_ms(partial(ask, count, offset=count - 1000 * at)) for at in range(1, _REQUESTS)]
    yield median_row("each of the last pages", pages, "ms")
    filters = [
        _ms(partial(ask, count // 1000 - at, kind="marker", start_s=500 * at)) for at in range(_REQUESTS)
    ]
    yield median_row("a new filter by kind and time", filters, "ms")
    plots = [
        _ms(partial(ask, count - 2 * at, spread=True, limit=5000, start_s=at)) for at in range(_REQUESTS)
    ]
    yield median_row("5,000 from all over, for a plot", plots, "ms")


def run(plan: Plan) -> Iterator[Row]:
    yield from _beside_flac(plan)
    with serve(plan.folder, requests_per_s=10_000) as lab:
        admin = lab.set_up()
        yield from _winer7(plan, lab, admin)
        yield from _events(plan, lab, admin)
