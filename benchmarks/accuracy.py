"""How well the detectors do on signals that set none of their parameters.

The seeds and files here are kept out of development. If a parameter is ever chosen with one of them in view,
replace it. The real recordings are read from the folder that IMPLANTLAB_TEST_DATA names.
"""

import os
import statistics
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness.report import Plan, Row
from implantlab import analysis, formats
from implantlab.device import DeviceContext
from implantlab.recording import Recording, open_recording
from implantlab.settings import merge, validate
from implantlab.signals import Block, Event
from implantlab.timeline import Timeline
from server.drivers import load_driver

FIRST_SEED = 7001
Interval = tuple[float, float]

_RESTLESS = {"blinks_per_min": 12, "chewing_per_min": 2, "movements_per_min": 4}
_SUBJECTS = ({}, _RESTLESS, {"asleep": True}, {"interictal_spikes_per_min": 6, "mains_uv": 100})
_IMPLANTS: tuple[tuple[str, dict[str, Any]], ...] = (
    ("multimodal", {}),
    ("multimodal", {"gain": 2, "bits": 11}),
    ("array16", {"channels": [0, 5, 10, 15]}),
)
_WITHOUT_SEIZURES: dict[str, dict[str, Any]] = {
    "lfp/hc2_rat_hippocampus.npy": {"rate_hz": 1000, "unit": "counts"},
    "eeg/S002R01.edf": {},
    "eeg/S002R02.edf": {},
    "formats/bci2000_eeg1_1.dat": {},
    "vendor/muse_lsl.csv": {"unit": "uV"},
    "vendor/openbci_2014_sd.txt": {"rate_hz": 250, "unit": "uV"},
    "vendor/openbci_2017_cyton.txt": {},
    "vendor/brainflow_ganglion.csv": {"rate_hz": 200, "unit": "uV"},
}


def simulate(
    model: str,
    settings: Mapping[str, Any],
    seconds: float,
    seed: int,
    actions: Sequence[tuple[float, str]] = (),
) -> tuple[dict[str, list[Block]], list[Event]]:
    driver, timeline = load_driver(model, {}), Timeline()
    device = driver.open(merge(driver.settings_model(), settings), DeviceContext(timeline, None, seed))
    for time_s, name in actions:
        device.advance(time_s)
        device.act(name, validate(driver.actions[name], {}))
    device.advance(seconds)
    items, blocks = timeline.drain(), dict[str, list[Block]]()
    for item in items:
        if isinstance(item, Block):
            blocks.setdefault(item.stream.name, []).append(item)
    return blocks, [item for item in items if isinstance(item, Event)]


def _seizures(events: Sequence[Event]) -> list[Interval]:
    return [(each.data["onset_s"], each.time_s) for each in events if each.label == "seizure end"]


def _overlapping(one: Interval, others: Sequence[Interval]) -> list[Interval]:
    return [other for other in others if other[0] <= one[1] and one[0] <= other[1]]


def _simulated_seizures(site: str, seconds: float, first_seed: int) -> Iterator[Row]:
    true = false = split = artifacts = marked = 0
    errors_s, cases = [], [(subject, implant) for subject in _SUBJECTS for implant in _IMPLANTS]
    for seed, (subject, (model, potential)) in enumerate(cases, first_seed):
        source = {"site": site, "seizures_per_hour": 15, **subject}
        settings = {"source": source, "potential": potential, "link": {"mode": "wired"}}
        blocks, events = simulate(model, settings, seconds, seed)
        detections = analysis.detect(
            blocks["potential"], analysis.detector(analysis.Seizures(), artifacts=True)
        )
        found = _seizures(detections)
        onsets_s, ends_s = ([e.time_s for e in events if e.label == f"seizure {x}"] for x in ("onset", "end"))
        seizures = list(zip(onsets_s, [*ends_s, seconds], strict=False))
        for seizure in seizures[: len(ends_s)]:
            true, matches = true + 1, _overlapping(seizure, found)
            errors_s += [abs(matches[0][0] - seizure[0])] if matches else []
            split += len(matches) > 1
        false += sum(not _overlapping(each, seizures) for each in found)
        flagged = [(e.time_s, e.time_s + e.duration_s) for e in detections if e.label == "artifact"]
        for event in events:
            span = (event.time_s, event.time_s + event.duration_s)
            if event.label in ("blink", "chewing", "movement") and not _overlapping(span, seizures):
                artifacts, marked = artifacts + 1, marked + bool(_overlapping(span, flagged))
    yield Row(
        f"Simulated seizures at the site `{site}`, in {len(cases) * seconds / 3600:.2g} h",
        f"{len(errors_s)} of {true} found, {split} split, {false} false; median error of the onset "
        f"{statistics.median(errors_s or [np.nan]):.1f} s; {marked} of {artifacts} artifacts marked",
    )


def _score(found_s: Sequence[float], true_s: Sequence[float], early_s: float, late_s: float) -> np.ndarray:
    """Hits, true events and false detections. Each detection matches at most one event."""
    left = sorted(found_s)
    for time_s in true_s:
        if near := [each for each in left if -early_s <= each - time_s <= late_s]:
            left.remove(near[0])
    return np.array([len(found_s) - len(left), len(true_s), len(left)])


def _simulated_spikes(seconds: float, first_seed: int) -> Iterator[Row]:
    stimuli = [(float(time_s), "stimulate") for time_s in np.arange(0.25, seconds, 0.25)]
    for seed, unit_uv in enumerate((40, 80, 300), first_seed):
        source = {"units": 8, "unit_uv": unit_uv, "log_spikes": True}
        blocks, events = simulate("winer7", {"source": source}, seconds, seed, stimuli)
        found = analysis.detect(blocks["potential"], analysis.Spikes(), events=events)
        hits, true, false = sum(
            _score(
                [e.time_s for e in found if e.data["channel"] == f"ch{channel}"],
                [e.time_s for e in events if e.label == "spike" and e.data["channel"] == channel],
                3e-4,
                3e-4,
            )
            for channel in range(8)
        ) + np.zeros(3, dtype=int)
        what = f"Simulated units of {unit_uv} µV on `winer7`, among {len(stimuli)} stimuli"
        yield Row(what, f"{hits} of {true} found, {false} false")


def _simulated_transients(seconds: float, first_seed: int) -> Iterator[Row]:
    for seed, chemical in enumerate(({}, {"bits": 10, "gain": 8}), first_seed):
        settings = {"chemistry": {"kind": "tissue", "transients_per_min": 4}, "chemical": chemical}
        blocks, events = simulate("multimodal", settings, seconds, seed)
        found_s = [each.time_s for each in analysis.detect(blocks["chemical"], analysis.Transients())]
        hits, true, false = _score(found_s, [e.time_s for e in events if e.label == "transient"], 0.1, 1.0)
        what = f"Simulated dopamine transients at {blocks['chemical'][0].stream.rate_hz:.0f} S/s"
        yield Row(what, f"{hits} of {true} found, {false} false")


def _real(data: Path, folder: Path) -> Iterator[Row]:
    def imported(name: str, **stated: Any) -> Recording:
        formats.import_file(data / name, folder / Path(name).name, **stated)
        return open_recording(folder / Path(name).name)

    rats = imported("seizure/osi_rat_telemetry.ndf", unit="counts")
    for stream, truth in zip(
        rats.streams, ("no known seizure", "a seizure model-labelled from 12.7 to 68.5 s"), strict=True
    ):
        found = _seizures(analysis.detect(rats.read(stream), analysis.Seizures()))
        spans = "; ".join(f"{onset_s:.1f} to {end_s:.1f} s" for onset_s, end_s in found)
        yield Row(f"A rat's telemetry, {stream}, with {truth}", spans or "none")
    false, total_s = 0, 0.0
    for name, stated in _WITHOUT_SEIZURES.items():
        recording = imported(name, **stated)
        false += len(_seizures(analysis.detect(recording.read(recording.streams[0]), analysis.Seizures())))
        total_s += recording.duration_s
    yield Row(
        f"{len(_WITHOUT_SEIZURES)} real recordings with no known seizure, {total_s:.0f} s", f"{false} false"
    )


def run(plan: Plan, first_seed: int = FIRST_SEED) -> Iterator[Row]:
    for at, site in enumerate(("scalp", "cortex", "hippocampus")):
        yield from _simulated_seizures(site, plan.size(1200, 40), first_seed + 100 * at)
    yield from _simulated_spikes(plan.size(10, 1), first_seed)
    yield from _simulated_transients(plan.size(1800, 60), first_seed)
    if folder := os.environ.get("IMPLANTLAB_TEST_DATA"):
        yield from _real(Path(folder), plan.folder)
