"""Time and memory of exporting a large session and importing it again, at two sizes ten times apart.

    python benchmarks/large_session.py [--gigabytes 4] [--folder DIR] [--formats edf nwb]

Each step runs in a process of its own. Extra memory is its peak resident size above what it had once its
libraries were loaded. At 4 GB, the folder needs 30 GB free.
"""

import argparse
import multiprocessing
import shutil
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import psutil

from implantlab.formats import EXPORT_FORMATS, export, import_file
from implantlab.recording import RecordingInfo, RecordingWriter, open_recording
from implantlab.signals import Block, Channel, Event, Gap, Segment, Stream

RATE_HZ = 30_000
STREAM = Stream("potential", RATE_HZ, tuple(Channel(f"E{at}", "V", 0.195e-6) for at in range(64)))
BYTES_PER_S = 2 * RATE_HZ * len(STREAM.channels)
# Text takes several times the room and over ten times as long.
CSV_SHARE = 0.1


def make_session(folder: Path, seconds: int) -> None:
    """Noise, with a marker every second and a gap every minute."""
    segment = Segment(0, STREAM)
    info = RecordingInfo("benchmark", "pattern", True, datetime.now(UTC))
    writer = RecordingWriter(folder, info, segments=[segment])
    counts = np.random.default_rng(0).normal(0, 500, (RATE_HZ, len(STREAM.channels))).astype(np.int16)
    for second in range(seconds):
        lost = 300 if second % 60 == 5 else 0
        writer.write(Gap(segment, second * RATE_HZ, lost, "link down"))
        writer.write(Block(segment, second * RATE_HZ + lost, counts[lost:]))
        writer.write(Event(second + 0.5, "tick"))
    writer.close("complete")


def export_step(session: Path, path: Path, format: str) -> None:
    export(session, path, format)


def import_step(session: Path, path: Path, format: str) -> None:
    again = path.with_name("again")
    import_file(path, again)
    stored = [
        (each.segments("potential")[-1].stop, [(gap.start, gap.length) for gap in each.gaps("potential")])
        for each in (open_recording(session), open_recording(again))
    ]
    if stored[0] != stored[1]:
        raise RuntimeError(f"The {format} file came back with another length or other gaps.")
    shutil.rmtree(again)


def pyedflib_step(session: Path, path: Path, format: str) -> None:
    """The peer: the same counts through pyedflib's own incremental writer, with no annotations."""
    import pyedflib

    with closing(pyedflib.EdfWriter(str(path), len(STREAM.channels))) as writer:
        for at in range(len(STREAM.channels)):
            writer.setSamplefrequency(at, RATE_HZ)
        for volume in session.glob("*.samples"):
            samples = np.memmap(volume, "<i2", "r").reshape(-1, len(STREAM.channels))
            for start in range(0, len(samples) - RATE_HZ + 1, RATE_HZ):
                if writer.blockWriteDigitalShortSamples(samples[start : start + RATE_HZ].T.ravel()):
                    raise RuntimeError("pyedflib refused a record.")


def pandas_step(session: Path, path: Path, format: str) -> None:
    """The peer: the same file parsed into memory, with nothing checked or stored."""
    import pandas as pd

    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        pd.read_csv(path)


Step = Callable[[Path, Path, str], None]


def _measure(step: Step, session: Path, path: Path, format: str) -> tuple[float, float]:
    if format == "nwb":
        import pynwb  # noqa: F401
    if format == "csv":
        import pandas  # noqa: F401
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    started_s = time.thread_time()
    try:
        step(session, path, format)
    finally:
        done.set()
        watcher.join()
    return time.thread_time() - started_s, (max(sizes) - sizes[0]) / 1e6


def measure(step: Step, session: Path, path: Path, format: str) -> tuple[float, float]:
    """CPU seconds and extra megabytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, step, session, path, format).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--gigabytes", type=float, default=4.0)
    parser.add_argument("--folder", type=Path)
    single = [name for name in EXPORT_FORMATS if name != "bids"]  # BIDS holds EDF.
    parser.add_argument("--formats", nargs="+", choices=single, default=single)
    options = parser.parse_args()
    print("| format | step | session, GB | CPU, s | times the CPU of a tenth | extra MB | times the peer |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory(dir=options.folder) as name:
        scratch = Path(name)
        for format in options.formats:
            share = CSV_SHARE if format == "csv" else 1
            tenth_s = max(1, round(options.gigabytes * share * 1e8 / BYTES_PER_S))
            path = scratch / f"export{EXPORT_FORMATS[format].extension}"
            steps: dict[str, Step] = {"export": export_step, "import": import_step}
            if format == "edf":
                steps["export by pyedflib"] = pyedflib_step
            if format == "csv":
                steps["import by pandas.read_csv"] = pandas_step
            results = {}
            for seconds in (tenth_s, 10 * tenth_s):
                session = scratch / str(seconds)
                if not session.exists():
                    make_session(session, seconds)
                for title, step in steps.items():
                    results[title, seconds] = measure(step, session, path, format)
                path.unlink()
            for title, step in steps.items():
                cpu_s, extra_mb = results[title, 10 * tenth_s]
                # The peer's input is mapped into memory, which says nothing about the peer.
                memory = "" if step is pyedflib_step else f"{extra_mb:.0f}"
                peer = next((other for other in steps if other.startswith(f"{title} by")), None)
                ratio = f"{cpu_s / results[peer, 10 * tenth_s][0]:.2f}" if peer else ""
                print(
                    f"| {EXPORT_FORMATS[format].title} | {title} | {10 * tenth_s * BYTES_PER_S / 1e9:.2f} "
                    f"| {cpu_s:.1f} | {cpu_s / results[title, tenth_s][0]:.1f} | {memory} | {ratio} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
