"""Seven days of `multimodal`: what it takes to compress, open, zoom and export them.

Simulating them all takes half an hour of one core. So a fast run makes ten minutes, which the recording's own
writer then repeats.
"""

import shutil
import statistics
import threading
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from benchmarks.harness.lab import PASSWORD, Account, Lab, serve, wait_until
from benchmarks.harness.report import Failed, Plan, Row, at_most, figure
from implantlab.recording import Recording, RecordingWriter
from implantlab.signals import Block, Event, Gap

_ROUND_S = 600
_REQUESTS = 9
_PATIENCE_S = 3 * 3600


@contextmanager
def _peaks(lab: Lab) -> Iterator[dict[str, float]]:
    """The most resident megabytes of the server, and of any one of its children, while this lasts."""
    peaks, done = {"server": 0.0, "child": 0.0}, threading.Event()

    def watch() -> None:
        while not done.wait(0.05):
            with suppress(psutil.Error):
                for process in (lab.process, *lab.process.children()):
                    key = "server" if process is lab.process else "child"
                    peaks[key] = max(peaks[key], process.memory_info().rss / 1e6)

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def _typical_ms(work: Callable[[], object]) -> float:
    times_ms = []
    for _ in range(_REQUESTS):
        started = time.perf_counter()
        work()
        times_ms.append(1000 * (time.perf_counter() - started))
    return statistics.median(times_ms)


def _repeat(source: Recording, folder: Path, seconds: float) -> None:
    """Each time round, a marker and a gap of one sample in each stream show where the joint is."""
    segments = [source.segments(name)[0].segment for name in source.streams]
    counts = [
        np.concatenate([item.counts for item in source.read(name) if isinstance(item, Block)])
        for name in source.streams
    ]
    writer = RecordingWriter(folder, source.info, segments=segments)
    writer.note_settings(*source.settings_history()[0])
    for start_s in np.arange(0, seconds, _ROUND_S).tolist():
        writer.write(Event(start_s, "again"))
        for segment, own in zip(segments, counts, strict=True):
            start, stop = (
                max(segment.start, segment.index_at(s)) for s in (start_s, min(seconds, start_s + _ROUND_S))
            )
            writer.write(Gap(segment, start, 1, "joint"))
            writer.write(Block(segment, start + 1, own[: stop - start - 1]))
    writer.close("complete")


def _sessions(folder: Path, lengths_s: list[float]) -> list[str]:
    """A lab with a session of each length, which has yet to be compressed."""
    with serve(folder) as lab:
        admin = lab.set_up()
        first, *sessions = (admin.record_twin("multimodal", each) for each in (_ROUND_S + 1, 1, 1))
    for session, seconds in zip(sessions, lengths_s, strict=True):
        shutil.rmtree(target := lab.recording(session).folder)
        _repeat(lab.recording(first), target, seconds)
    return sessions


def _export(lab: Lab, admin: Account, target: Path, session: str, **choice: object) -> float:
    """The job's peak of megabytes. The file is downloaded to `target`."""
    with _peaks(lab) as peaks:
        path = f"/exports/{admin.call('POST', '/exports', {'session': session, **choice})['id']}"
        wait_until(lambda: admin.call("GET", path)["state"] != "running", "An export", _PATIENCE_S)
    if (job := admin.call("GET", path))["state"] != "complete":
        raise Failed(f"The export failed: {job['error']}")
    with admin.stream("GET", f"{path}/file") as response, target.open("wb") as file:
        file.writelines(response.iter_bytes())
    admin.call("DELETE", path)
    return peaks["child"]


def _check_end(lab: Lab, session: str, edf: Path) -> None:
    import mne

    signal = lab.recording(session).signals()[0]
    raw = mne.io.read_raw_edf(edf, include=[signal.name], verbose="error")
    span = (signal.n_samples - 5000, signal.n_samples)
    found = raw.get_data(start=span[0], stop=span[1])[0]
    if len(found) != 5000 or not np.allclose(found, signal.read(*span), rtol=0, atol=1e-7):
        raise Failed("MNE finds other samples at the end of the EDF file than the session has.")


def measure(lab: Lab, admin: Account, short: str, long: str, file: Path) -> Iterator[Row]:
    def get(session: str, route: str = "", **query: float) -> object:
        return admin.get(f"/sessions/{session}{route}", params=query).raise_for_status()

    detail = admin.call("GET", f"/sessions/{long}")
    seconds = detail["duration_s"]
    yield Row(f"{seconds / 86400:.3g} days on the disk", f"{figure(detail['size_bytes'] / 1e6)} MB")
    with _peaks(lab) as peaks:
        for what, route in (("opening", ""), ("overview", "/envelope")):
            short_ms, long_ms = (_typical_ms(partial(get, each, route)) for each in (short, long))
            yield Row(what, f"{figure(long_ms)} ms, or {figure(long_ms / short_ms)} × that of a hundredth")
        starts = {"start_s": seconds / 2}
        zooms = [
            partial(get, long, "/envelope", **starts, stop_s=seconds / 2 + 10.0**n) for n in range(-1, 6)
        ]
        yield Row("the slowest zoom, from 0.1 s up in decades", f"{figure(max(map(_typical_ms, zooms)))} ms")
        for format in ("edf", "nwb"):
            short_mb, long_mb = (_export(lab, admin, file, each, format=format) for each in (short, long))
            if format == "edf":
                _check_end(lab, long, file)
            size = f"{figure(file.stat().st_size / 1e6)} MB"
            yield Row(f"export to {size} of {format.upper()}: the job's memory", f"{figure(long_mb)} MB")
            yield at_most("against that for a hundredth", [long_mb / short_mb], 1.5, "×")
        split_mb = _export(lab, admin, file, long, format="edf", split="hour")
        with zipfile.ZipFile(file) as archive:
            yield Row(f"export as {len(archive.namelist())} hourly EDF files", f"{figure(split_mb)} MB")
    yield Row("the server's memory through all of that", f"{figure(peaks['server'])} MB")


def run(plan: Plan) -> Iterator[Row]:
    seconds = plan.size(7 * 86400, 6 * 3600)
    short, long = _sessions(plan.folder, [seconds / 100, seconds])
    with serve(plan.folder, compress=True) as lab:
        admin, folder = lab.stranger(), lab.recording(long).folder
        admin.call("POST", "/auth/login", {"name": "admin", "password": PASSWORD})
        yield Row("before it is compressed", f"{figure(lab.recording(long).size_bytes / 1e6)} MB")
        with _peaks(lab) as peaks:
            wait_until(lambda: not any(folder.glob("*.samples")), "Compressing", _PATIENCE_S)
        yield Row("compressing: the job's memory", f"{figure(peaks['child'])} MB")
        yield from measure(lab, admin, short, long, plan.folder / "export.edf")
