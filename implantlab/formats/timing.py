"""Finds a rate, and gaps, in a column of times; resamples where there is no steady rate to find."""

import math
from collections.abc import Iterator

import numpy as np

from implantlab.formats import limits
from implantlab.formats.errors import FormatError
from implantlab.formats.tracks import Reader, Run, Source, Spill, Track
from implantlab.signals import Floats

# How far a sample may lie from its place, in steps, in a file that still counts as evenly sampled.
_JITTER = 0.25
# A step this many times the usual one has lost a sample; this many, and nothing is interpolated across it.
_GAP_STEPS = 1.5
_HOLE_STEPS = 5.0
_PIECE = 1 << 18


class _Times:
    """Seconds since the first row."""

    def __init__(self, read: Reader, count: int) -> None:
        self._read, self.count = read, count
        self.first_s = float(read(0, 1).ravel()[0])

    def between(self, start: int, stop: int) -> Floats:
        return np.asarray(self._read(start, min(stop, self.count)).ravel(), np.float64) - self.first_s

    def pieces(self, size: int = _PIECE) -> Iterator[tuple[int, Floats]]:
        """Each piece ends with the first row of the next, so that no step is missed."""
        for start in range(0, self.count - 1, size):
            yield start, self.between(start, start + size + 1)


def place(track: Track, read_times_s: Reader, source: Source, notices: list[str], column: str) -> None:
    """Set the start, rate and runs of a track that has a time for each row. `column` names those times."""
    times = _Times(read_times_s, track.n_samples)
    track.start_s = times.first_s
    if times.count < 2:
        return
    _check_rising(times, column)
    span_s = float(times.between(times.count - 1, times.count)[0])
    if span_s <= 0:
        raise FormatError(
            f"The times in {column} never advance. Write them with more digits, or leave them out."
        )
    head = times.between(0, _PIECE)
    steps = np.diff(head)
    usual_s = float(np.median(steps[steps > 0])) if steps.any() else span_s / (times.count - 1)
    mean_s = span_s / (times.count - 1)
    off_s = _farthest(times, [0], mean_s)
    tick_s = _last_digit(head + times.first_s)
    # Times rounded to about a step show a regular beat of odd steps; one or two odd steps are lost samples.
    rounded = off_s <= tick_s * 1.001 and (
        tick_s < 0.5 * usual_s or np.count_nonzero(np.abs(steps - usual_s) > tick_s / 2) > 2
    )
    if rounded or (off_s <= _JITTER * mean_s and steps.max() < _GAP_STEPS * usual_s):
        track.rate_hz = _plainest_rate(mean_s, 2 * off_s / span_s)
        if off_s > 0.05 * mean_s:
            notices.append(
                f"The times in {column} lie up to {off_s:.3g} s from even steps, and were evened out."
            )
    elif not _place_runs(track, times, usual_s, notices, column):
        _resample(track, times, usual_s, source, notices, column)


def _check_rising(times: _Times, column: str) -> None:
    for start, piece in times.pieces():
        if (wrong := np.flatnonzero(~(np.diff(piece) >= 0) | np.isinf(piece[1:]))).size:
            before, after = piece[wrong[0] : wrong[0] + 2] + times.first_s
            raise FormatError(
                f"The times in {column} go from {before:.10g} s to {after:.10g} s at data row "
                f"{start + wrong[0] + 2}. Time has to rise: sort the rows, or split the file there."
            )


def _farthest(times: _Times, firsts: list[int], step_s: float, starts_s: Floats | None = None) -> float:
    """The furthest that a time lies from even steps, which begin anew at each of the rows `firsts`."""
    anchors, starts_s = np.array(firsts), np.zeros(1) if starts_s is None else starts_s
    farthest_s = 0.0
    for start, piece in times.pieces():
        rows = np.arange(start, start + len(piece))
        run = np.searchsorted(anchors, rows, "right") - 1 if len(anchors) > 1 else 0
        farthest_s = max(
            farthest_s, float(np.abs(piece - starts_s[run] - (rows - anchors[run]) * step_s).max())
        )
    return farthest_s


def _last_digit(times_s: Floats) -> float:
    """The power of ten to which the times were rounded; 0 if to none."""
    for places in range(10):
        if np.abs(np.round(times_s, places) - times_s).max() <= max(
            1e-13, 4 * np.spacing(np.abs(times_s).max())
        ):
            return float(10.0**-places)
    return 0.0


def _plainest_rate(step_s: float, tolerance: float) -> float:
    """The rate, or step, with the fewest digits among those that the times allow."""
    for digits in range(1, 15):
        options = float(f"{1 / step_s:.{digits}g}"), 1 / float(f"{step_s:.{digits}g}")
        rate_hz = min(options, key=lambda option: abs(option * step_s - 1))
        if abs(rate_hz * step_s - 1) <= tolerance + 1e-12:
            return float(f"{rate_hz:.14g}")
    return 1 / step_s


def _place_runs(track: Track, times: _Times, usual_s: float, notices: list[str], column: str) -> bool:
    """Read the rows as evenly sampled stretches with gaps between them, if they are."""
    firsts, starts_s, within_s = [0], [0.0], 0.0
    for start, piece in times.pieces():
        steps = np.diff(piece)
        jumps = steps > _GAP_STEPS * usual_s
        firsts += (start + 1 + np.flatnonzero(jumps)).tolist()
        starts_s += piece[1:][jumps].tolist()
        within_s += float(steps[~jumps].sum())
        if len(firsts) > min(limits.MAX_GAPS, 2 + times.count // 4):
            return False
    if not within_s:
        return False
    step_s = within_s / (times.count - len(firsts))
    off_s = _farthest(times, firsts, step_s, np.array(starts_s))
    if off_s > _JITTER * step_s or len(firsts) == 1:
        return False
    track.rate_hz = rate_hz = _plainest_rate(step_s, 2 * off_s * len(firsts) / within_s)
    track.runs, end, moved_s = [], 0, 0.0
    for first, last, start_s in zip(firsts, [*firsts[1:], times.count], starts_s, strict=True):
        index = max(end, round(start_s * rate_hz))
        track.runs.append(Run(index, first, last - first))
        end, moved_s = index + last - first, max(moved_s, abs(index / rate_hz - start_s))
    track.n_samples = end
    moved = f" Samples were moved by up to {moved_s + off_s:.3g} s to fall on even steps."
    notices.append(
        f"The times in {column} jump in {len(firsts) - 1} place(s), which are kept as gaps."
        + (moved if moved_s + off_s > 0.01 * step_s else "")
    )
    return True


def _resample(
    track: Track, times: _Times, usual_s: float, source: Source, notices: list[str], column: str
) -> None:
    quick_s, slow_s = np.percentile(np.diff(times.between(0, _PIECE)), [10, 90])
    if source.rate_hz is None and not (quick_s > usual_s / 4 and slow_s < usual_s * 4):
        raise FormatError(
            f"The steps of time in {column} are too uneven to suggest a rate: most lie between "
            f"{quick_s:.3g} s and {slow_s:.3g} s. Give the rate in Hz to resample at.",
            missing=("rate_hz",),
        )
    rate_hz = source.rate_hz or _plainest_rate(usual_s, 0.01)
    hole_s = _HOLE_STEPS * max(usual_s, float(slow_s), 1 / rate_hz)
    width = len(track.channels)
    total = math.floor(times.between(times.count - 1, times.count)[0] * rate_hz + 1e-6) + 1
    if 8 * total * width > max(limits.FREE_EXPANSION_BYTES, limits.MAX_EXPANSION * source.size):
        raise FormatError(
            f"Resampling the uneven times in {column} at {rate_hz:g} Hz would make {total:,} samples of "
            f"{times.count:,}. Give a lower rate, or split the file at its pauses.",
            missing=("rate_hz",),
        )
    spill, step = Spill(source, width), limits.step_rows(width)
    for start, piece in times.pieces(step):
        values = track.read(start, start + len(piece)).astype(np.float64)
        stop = min(total, math.floor(piece[-1] * rate_hz + 1e-6) + 1)
        for first in range(spill.rows, stop, step):
            wanted_s = np.arange(first, min(first + step, stop)) / rate_hz
            left = np.clip(np.searchsorted(piece, wanted_s + 1e-6 / rate_hz, "right") - 1, 0, len(piece) - 1)
            right = np.minimum(left + 1, len(piece) - 1)
            late_s, length_s = wanted_s - piece[left], piece[right] - piece[left]
            on_sample = (late_s < 1e-6 / rate_hz) | (length_s == 0)
            weight = np.where(length_s > hole_s, np.nan, late_s / length_s)[:, np.newaxis]
            between = values[left] + weight * (values[right] - values[left])
            spill.append(np.where(on_sample[:, np.newaxis], values[left], between))
    track.rate_hz, track.n_samples = rate_hz, spill.rows
    track.read, track.dtype = spill.read, np.dtype(np.float64)
    notices.append(
        f"The steps of time in {column} are uneven. The {times.count:,} rows were resampled to "
        f"{rate_hz:g} Hz by linear interpolation, with no filter; pauses of over {hole_s:.3g} s are gaps."
    )
