"""Places the rows of a device's own file by its counter and by the times at which they arrived."""

from dataclasses import dataclass

import numpy as np

from implantlab.formats import limits
from implantlab.formats.errors import FormatError
from implantlab.formats.tracks import Track, runs_after
from implantlab.losses import LOST, SampleCounter, stamped_losses
from implantlab.signals import Counts, Floats

MAX_ROWS = 50_000_000


@dataclass(frozen=True, slots=True)
class Placement:
    """The straight line that fits the stamps best, once the losses are allowed for."""

    start_s: float
    measured_rate_hz: float


def place_stamped(
    track: Track, stamps_s: Floats | None, counts: Floats | None, notices: list[str], subject: str
) -> Placement | None:
    """Set the runs of a track that has a nominal rate. `subject` names it in notices."""
    rate_hz, rows = track.rate_hz, track.n_samples
    if not rate_hz or not limits.MIN_RATE_HZ <= rate_hz <= limits.MAX_RATE_HZ or rows < 2:
        return None
    if stamps_s is not None and not (np.isfinite(stamps_s).all() and stamps_s[-1] != stamps_s[0]):
        notices.append(f"{subject} has time stamps that are missing or stand still. They were not used.")
        stamps_s = None
    if stamps_s is not None and not np.ptp(stamps_s) <= 100 * limits.MAX_DURATION_S:
        raise FormatError(f"{subject} has a time stamp that is no possible time. Copy or export it again.")
    lost, wrap, repeats = np.zeros(rows, np.int64), 1, np.zeros(rows, bool)
    if counts is not None and (found := _counted(counts)):
        counter, steps = found
        waits_s = None if stamps_s is None else np.diff(stamps_s)
        lost[1:], resets = counter.losses(steps, waits_s, rate_hz)
        repeats[1:] = steps == 0
        lost[repeats] = 0  # A packet that came twice is likelier than the loss of nearly a wrap.
        wrap = counter.wrap
        if stamps_s is None:
            notices.append(
                f"{subject} has no time stamps, so a loss of {wrap} samples or more looks shorter."
            )
        elif len(resets):
            notices.append(f"{subject} has a counter that repeats or starts again {len(resets)} time(s).")
    elif counts is not None:
        notices.append(f"{subject} has a counter that follows no known pattern. It was not used.")
    if stamps_s is not None:
        if back := np.count_nonzero(np.diff(stamps_s) < -1.0):
            notices.append(
                f"{subject} has a clock that goes back {back} time(s). The rows were kept in order."
            )
            stamps_s = _without_setbacks(stamps_s, rate_hz)
        lost = stamped_losses(stamps_s, rate_hz, lost, wrap=wrap)
        lost[repeats & (lost > 0)] -= 1  # The stamps show that it was such a loss after all.
    if lost.any():
        limits.at_most(int(np.count_nonzero(lost)), limits.MAX_GAPS, "gaps")
        track.set_runs(runs_after(lost), LOST)
        notices.append(
            f"{subject} lost {lost.sum():,} sample(s) in {np.count_nonzero(lost)} place(s), "
            "which are kept as gaps."
        )
    return None if stamps_s is None else _fit(stamps_s, np.cumsum(lost + 1) - 1, rate_hz)


def _without_setbacks(stamps_s: Floats, rate_hz: float) -> Floats:
    steps_s = np.diff(stamps_s, prepend=stamps_s[0])
    return np.asarray(stamps_s + np.cumsum(np.where(steps_s < -1.0, 1 / rate_hz - steps_s, 0)))


def _fit(stamps_s: Floats, indices: Counts, rate_hz: float) -> Placement:
    slope_s, first_s = np.polyfit(indices, stamps_s - stamps_s[0], 1)
    return Placement(float(stamps_s[0] + first_s), float(1 / slope_s) if slope_s > 0 else rate_hz)


def _counted(counts: Floats) -> tuple[SampleCounter, Floats] | None:
    """The kind of counter, and its steps. The kinds are those of OpenBCI's boards and of BrainFlow."""
    if not np.isfinite(counts).all() or counts.min() < 0:
        return None
    steps = np.diff(counts)
    share = {step: np.count_nonzero(steps == step) / len(steps) for step in (0, 1, 2)}
    if min(share[0], share[1]) > 0.35 and counts.max() <= 200:
        return _ganglion(counts)
    step = 1 if share[1] > 0.5 else 2 if share[2] > 0.5 else 0
    if not step:
        return None
    # The Ganglion's older software numbers its samples from 0 to 200.
    wraps = counts[:-1][steps < 0]
    short = len(wraps) > 0 and counts.max() in (199, 200) and np.median(wraps) == counts.max()
    modulus = int(counts.max()) + 1 if short else 1 << max(8, int(counts.max()).bit_length())
    return SampleCounter(step, modulus), steps


def _ganglion(counts: Floats) -> tuple[SampleCounter, Floats]:
    """A packet has two samples and the number 1 to 100, or 101 to 200. Packet 0 has a single sample.

    Newer firmware has no single packet, and counts 0 to 99 or 100 to 199.
    """
    is_second = np.append(False, np.diff(counts) == 0)
    is_newer = not np.isin(counts, (100, 200)).any() and bool((is_second & (counts == 0)).any())
    is_newer |= counts.min() >= 100 and counts.max() < 200 and bool((is_second & (counts == 100)).any())
    if is_newer:
        numbers, modulus = 2 * (counts % 100) + is_second, 200
    else:
        numbers, modulus = np.where(counts == 0, 0, 2 * ((counts - 1) % 100) + 1 + is_second), 201
    steps = np.diff(numbers)
    # Some software writes the single sample of packet 0 under the number of the packet after it.
    thrice = is_second[1:] & is_second[:-1]
    steps[thrice] = 1
    before = np.flatnonzero(thrice) - 2
    before = before[before >= 0]
    steps[before] -= steps[before] % modulus > 1
    return SampleCounter(1, modulus), steps
