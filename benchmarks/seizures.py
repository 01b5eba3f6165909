"""Seizure detection over a stored day: CPU time, memory, and SciPy's spectrogram of the same windows."""

import time
import tracemalloc
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np
from scipy import signal

from benchmarks.accuracy import simulate
from benchmarks.harness.report import Failed, Plan, Row, at_most, median_row, ratios
from implantlab import analysis
from implantlab.recording import Recording, RecordingInfo, RecordingWriter, open_recording
from implantlab.signals import Block, Channel, Segment, Stream

RATE_HZ, _STEP_V = 500, 2e-6
STREAM = Stream("potential", RATE_HZ, tuple(Channel(f"ch{n}", "V", _STEP_V) for n in range(4)))
_PIECE_S = 600


def _store(plan: Plan, pieces: int) -> Recording:
    """Ten simulated minutes with one seizure and the usual artifacts, over and over."""
    source = {"site": "cortex", "chewing_per_min": 1, "movements_per_min": 2, "interictal_spikes_per_min": 2}
    settings = {"source": source, "potential": {"channels": [0, 1, 2, 3]}, "link": {"mode": "wired"}}
    blocks = simulate("array16", settings, _PIECE_S, 1, [(300, "induce_seizure")])[0]["potential"]
    volts = signal.resample(np.concatenate([block.values for block in blocks]), _PIECE_S * RATE_HZ)
    counts, segment = np.rint(volts / _STEP_V).astype(np.int16), Segment(0, STREAM)
    info = RecordingInfo("rig", "array16", True, datetime.now(UTC))
    writer = RecordingWriter(plan.folder / "day", info, segments=[segment])
    for piece in range(pieces):
        writer.write(Block(segment, piece * len(counts), counts))
    writer.close("complete")
    return open_recording(plan.folder / "day")


def _ours(recording: Recording, stop_s: float) -> float:
    started, detector, found = time.process_time(), analysis.detector(analysis.Seizures(), artifacts=True), 0
    for item in recording.read("potential", stop_s=stop_s):
        found += sum(event.label == "seizure" for event in detector.feed(item))
    if found != round(stop_s / _PIECE_S):
        raise Failed(f"{found} seizures were found, and there are {round(stop_s / _PIECE_S)}.")
    return time.process_time() - started


def _theirs(recording: Recording) -> float:
    started = time.process_time()
    for item in recording.read("potential"):
        if isinstance(item, Block) and len(item.counts) >= RATE_HZ:
            signal.spectrogram(item.values.T.copy(), RATE_HZ, "hann", RATE_HZ, 3 * RATE_HZ // 4)
    return time.process_time() - started


def _peak_mb(recording: Recording, stop_s: float) -> float:
    tracemalloc.start()
    try:
        _ours(recording, stop_s)
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def run(plan: Plan) -> Iterator[Row]:
    hours = plan.size(24, 1)
    recording = _store(plan, hours * 3600 // _PIECE_S)
    runs = [(_ours(recording, hours * 3600), _theirs(recording)) for _ in range(plan.runs)]
    ours, theirs = zip(*runs, strict=True)
    what = f"Seizures in {hours} h of 4 channels at {RATE_HZ} S/s, read from disk: CPU time"
    yield at_most(what, ours, 20 * hours / 24, "s")
    yield median_row("That over SciPy's spectrogram of the same windows", ratios(ours, theirs), "×")
    for length_h in sorted({1, hours}):
        yield median_row(
            f"The most memory held over {length_h} h", [_peak_mb(recording, length_h * 3600)], "MB"
        )
