"""Holds what was recorded against the pattern, and its gaps against the faults that were done."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from benchmarks.faults.ordeal import MARK_EVERY_S, Fault, Ordeal
from benchmarks.harness.report import Row, figure, median_row, nothing_lost
from implantlab.recording import Recording
from implantlab.signals import Block

_PATTERN_LENGTH = 30_000


def judge(ordeal: Ordeal) -> list[Row]:
    recording, faults = ordeal.lab.recording(ordeal.session), ordeal.faults
    run = ordeal.owner.call("GET", f"/runs/{ordeal.run_id}")
    of_run = [ordeal.lab.recording(each) for each in run["sessions"]]
    right, wrong = (sum(each) for each in zip(*map(_samples, [recording, *of_run]), strict=True))
    gaps = _gaps(recording, ordeal.zero)
    kinds = ", ".join(f"{kind}: {count}" for kind, count in Counter(fault.kind for fault in faults).items())
    states = (ordeal.ended["state"], ordeal.run_state, len(of_run))
    unkept = _unkept(of_run[0], run)
    rows = [
        Row("Recorded", f"{figure(recording.duration_s / 60)} minutes, {right:,} right samples"),
        Row("Faults", kinds),
        Row(
            "Session, run and its sessions",
            str(states),
            "complete, running, 1",
            states == ("complete", "running", 1),
        ),
        nothing_lost("Samples that are wrong, or neither stored nor in a gap", wrong),
        nothing_lost(
            "Damage that the checksums show", sum(len(each.verify()) for each in [recording, *of_run])
        ),
        Row("Gaps", str(len(gaps)), f"{len(faults)}, one for each fault", len(gaps) == len(faults)),
        Row(
            "The run's markers that were neither made on time nor missed",
            "; ".join(unkept) or "0",
            "0",
            not unkept,
        ),
    ]
    if len(gaps) != len(faults):
        return rows
    pairs = list(zip(faults, gaps, strict=True))
    beyond_s = [(stop - start) - (fault.recording - fault.began) for fault, (start, stop) in pairs]
    return [
        *rows,
        _worst("Lost from before a fault", [max(0.0, fault.began - start) for fault, (start, _) in pairs], 1),
        _worst("A gap beyond the time that the rig was down", beyond_s, 1),
        _worst(
            "From the lab's return to the first sample", [stop - fault.back for fault, (_, stop) in pairs], 10
        ),
        _worst("The session's clock against the wall's", [abs(fault.clock_error_s) for fault in faults], 1),
        *(_gap_row(kind, pairs) for kind in ("workers", "everything")),
    ]


def _samples(recording: Recording) -> tuple[int, int]:
    """How many are right, and how many are not."""
    right = wrong = 0
    first = reached = recording.segments("potential")[0].segment.start
    for item in recording.read("potential"):
        drift = item.segment.time_of(item.start) * item.stream.rate_hz - (item.start - first)
        wrong += abs(item.start - reached) + abs(round(drift))
        reached = item.stop
        if isinstance(item, Block):
            due = (
                np.arange(item.start, item.stop)[:, None] + np.arange(item.counts.shape[1])
            ) % _PATTERN_LENGTH
            count = int(np.count_nonzero(item.counts == due))
            right, wrong = right + count, wrong + due.size - count
    return right, wrong


def _gaps(recording: Recording, zero: float) -> list[tuple[float, float]]:
    """Each one's start and stop on the wall clock."""
    found = recording.gaps("potential")
    return [(zero + gap.segment.time_of(gap.start), zero + gap.segment.time_of(gap.stop)) for gap in found]


def _unkept(recording: Recording, run: dict[str, list[dict[str, float]]]) -> list[str]:
    """A marker that was made in the last moment before a kill is lost with that moment's samples."""
    made = [event.time_s for event in recording.events().values() if event.label == "due"]
    missed = [each["at_s"] for each in run["missed"]]
    gaps = _gaps(recording, 0.0)
    unkept = [f"one made at {at_s:.3f} s" for at_s in made if abs(math.remainder(at_s, MARK_EVERY_S)) > 0.001]
    for due_s in range(MARK_EVERY_S, int(recording.duration_s) - 1, MARK_EVERY_S):
        times = [sum(abs(at_s - due_s) < 0.5 for at_s in each) for each in (made, missed)]
        nearest = min(gaps, key=lambda gap: abs(gap[0] - due_s))
        if max(times) > 1 or (sum(times) != 1 and abs(nearest[0] - due_s) >= 1):
            unkept.append(f"at {due_s} s, made {times[0]} and missed {times[1]} times, by the gap {nearest}")
    return unkept


def _worst(what: str, values_s: Sequence[float], limit_s: float) -> Row:
    return Row(
        what, median_row(what, values_s, "s").measured, f"each ≤ {limit_s:g} s", max(values_s) <= limit_s
    )


def _gap_row(kind: str, pairs: Sequence[tuple[Fault, tuple[float, float]]]) -> Row:
    lengths_s = [stop - start for fault, (start, stop) in pairs if fault.kind == kind]
    return median_row(f"The gap after a kill of {kind}", lengths_s or [0.0], "s")
