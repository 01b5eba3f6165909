"""WINeR-7's receiver: pulse edges in, samples out. docs/telemetry.md describes the signal."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from implantlab.implants.gaps import write_around_gaps
from implantlab.implants.winer7 import BIN_TICKS, FRAME_BINS, FRAME_TICKS, INPUTS, PREAMBLE_BINS
from implantlab.timeline import Timeline

Ticks: TypeAlias = NDArray[np.int64]

NO_SIGNAL = "no valid pulses from the radio"

_SHIFT = BIN_TICKS.bit_length() - 1
_TOLERANCE = BIN_TICKS // 8  # how far an edge may stray from its place
_MERGE_MARGIN = BIN_TICKS // 64  # a pulse this much longer than a bin has joined its neighbour
_DRIFT = 200e-6  # how far the two crystals may disagree
_PLACES = np.arange(PREAMBLE_BINS, FRAME_BINS)[:, None] * BIN_TICKS  # of the channels in a frame
_MOST_KEPT = 64  # pulses held for a frame that is not yet complete; a sound one has at most 12


class PulseReceiver:
    """Finds preambles, however the pulses are cut up, and reads the time bins between them.

    A vanished pulse looks like a lost signal, so a frame counts only if the next preamble follows on time.
    The stream needs an open segment. `origin` is the tick at which the frame of its next sample begins;
    without it, the first frame found is that sample.
    """

    def __init__(self, timeline: Timeline, stream: str = "potential", *, origin: int | None = None) -> None:
        self._timeline, self._name = timeline, stream
        self._rises = self._falls = np.zeros(0, dtype=np.int64)
        self._judged = 0  # the kept pulses before this one have been tried as a preamble
        self._open: int | None = None  # which of them is the last preamble, if its frame is incomplete
        self._last_origin = origin
        self._last_index = timeline.next_index(stream)

    def feed(self, rises: Ticks, falls: Ticks) -> None:
        """Take the `(n,)` edges of whole pulses, in ticks of the receiver's clock and in order."""
        if len(rises) != len(falls):
            raise ValueError(f"Got {len(rises)} rising and {len(falls)} falling edges. Pass whole pulses.")
        rises, falls = np.concatenate((self._rises, rises)), np.concatenate((self._falls, falls))
        widths = falls - rises
        marks = self._in_step(rises, self._candidates(rises, falls, widths))
        if self._open is not None:
            marks = np.concatenate(([self._open], marks))
        if len(marks):
            self._decode(rises, widths, marks)

        waiting = len(marks) > 0 and len(rises) - marks[-1] <= _MOST_KEPT
        first = max((int(marks[-1]) if waiting else len(rises) - 1) - 1, 0)
        self._rises, self._falls = rises[first:], falls[first:]
        self._open = int(marks[-1]) - first if waiting else None
        self._judged = max(len(self._rises) - 1, 0)

    def _candidates(self, rises: Ticks, falls: Ticks, widths: Ticks) -> NDArray[np.intp]:
        """Pulses that could be the maximum in: zero, maximum, zero, half."""
        full = np.flatnonzero(np.abs(widths[self._judged : -1] - BIN_TICKS) < _TOLERANCE) + self._judged
        start = rises[full]
        fits = np.abs(rises[full + 1] - start - 2 * BIN_TICKS) < _TOLERANCE
        fits &= np.abs(widths[full + 1] - BIN_TICKS // 2) < _TOLERANCE
        fits &= (start - falls[full - 1] > BIN_TICKS - _TOLERANCE) | (full == 0)
        return full[fits]

    def _in_step(self, rises: Ticks, candidates: NDArray[np.intp]) -> NDArray[np.intp]:
        """Those a whole number of frames after the last preamble: saturated channels can mimic one."""
        if not len(candidates):
            return candidates
        origins = rises[candidates] - BIN_TICKS
        last = int(origins[0]) if self._last_origin is None else self._last_origin
        elapsed = _steps(last, origins)
        if (np.abs(elapsed[1:] - FRAME_TICKS) < _TOLERANCE).all() and _whole_frames(int(elapsed[0])):
            return candidates
        kept = []
        for candidate, origin in zip(candidates.tolist(), origins.tolist(), strict=True):
            if _whole_frames(origin - last):
                kept.append(candidate)
                last = origin
        return np.array(kept, dtype=np.intp)

    def _decode(self, rises: Ticks, widths: Ticks, marks: NDArray[np.intp]) -> None:
        origins = rises[marks] - BIN_TICKS
        elapsed = _steps(origins[0] if self._last_origin is None else self._last_origin, origins)
        frames = (elapsed + FRAME_TICKS // 2) // FRAME_TICKS
        indices = self._last_index + np.cumsum(frames)
        self._last_origin, self._last_index = int(origins[-1]), int(indices[-1])
        if len(marks) < 2:
            return
        ticks, sound = _read_bins(rises, widths, marks, origins)
        expected = self._timeline.next_index(self._name)
        sound &= (frames[1:] == 1) & (marks[1:] - marks[:-1] <= _MOST_KEPT) & (indices[:-1] >= expected)
        ticks -= BIN_TICKS // 2
        counts = np.minimum(ticks, BIN_TICKS // 2 - 1, out=ticks).astype(np.int16)
        lost = _steps(expected - 1, indices[:-1][sound]) - 1
        write_around_gaps(
            self._timeline, self._name, counts if sound.all() else counts[sound], lost, NO_SIGNAL
        )


def _steps(before: int, values: Ticks) -> Ticks:
    """As `np.diff` with `prepend`, at a fifth of its cost for a small block."""
    return values - np.concatenate(([before], values))[:-1]


def _whole_frames(elapsed: int) -> bool:
    """The longer the silence, the more the clocks may have drifted, until any preamble is believed."""
    error = (elapsed + FRAME_TICKS // 2) % FRAME_TICKS - FRAME_TICKS // 2
    return elapsed > -_TOLERANCE and abs(error) < 2 * _TOLERANCE + _DRIFT * elapsed


def _read_bins(
    rises: Ticks, widths: Ticks, marks: NDArray[np.intp], origins: Ticks
) -> tuple[Ticks, NDArray[np.bool_]]:
    """Pulse widths, `(frames, channels)`, of the frames between preambles, and whether each is sound."""
    frames, pulses = len(marks) - 1, marks[1:] - marks[:-1]
    span = slice(marks[0], marks[-1])
    widths = widths[span]
    if (pulses == INPUTS + 2).all():
        # The usual case: each channel has a pulse of its own. NumPy is quickest along the frames.
        places = np.subtract(rises[span].reshape(frames, -1).T[2:], origins[:-1], order="C")
        places -= _PLACES
        ticks = widths.reshape(frames, -1)[:, 2:].copy()
        in_place = places.min() > -2 * _TOLERANCE and places.max() < 2 * _TOLERANCE
        if in_place and ticks.min() > 0 and ticks.max() <= BIN_TICKS:
            return ticks, np.ones(frames, dtype=np.bool_)

    frame = np.repeat(np.arange(frames), pulses)
    offset = rises[span] - origins[frame]
    first_bin = offset + BIN_TICKS // 2 >> _SHIFT
    bins = np.maximum(widths - _MERGE_MARGIN - 1 >> _SHIFT, 0) + 1
    faulty = np.abs(offset - (first_bin << _SHIFT)) >= 2 * _TOLERANCE
    faulty |= (first_bin < 0) | (first_bin + bins > FRAME_BINS) | (widths <= 0)
    faulty[1:] |= (frame[1:] == frame[:-1]) & (first_bin[1:] < (first_bin + bins)[:-1])
    sound = np.ones(frames, dtype=np.bool_)
    sound[frame[faulty]] = False

    # An empty bin is a vanished pulse. A merged pulse fills each bin but its last.
    table = np.zeros(frames * FRAME_BINS, dtype=np.int64)
    keep = sound[frame]
    cell, left = (frame * FRAME_BINS + first_bin)[keep], widths[keep]
    while len(cell):
        table[cell] = np.minimum(left, BIN_TICKS)
        goes_on = left > BIN_TICKS + _MERGE_MARGIN
        cell, left = cell[goes_on] + 1, left[goes_on] - BIN_TICKS
    return table.reshape(frames, FRAME_BINS)[:, PREAMBLE_BINS:].copy(), sound
