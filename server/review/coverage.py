"""The time that a detection has searched, which is the denominator of every rate."""

from collections import defaultdict
from typing import Any

import numpy as np

from implantlab.analysis.inputs import listed
from implantlab.analysis.traces import Trace
from implantlab.signals import Block

_STRETCH_S = 60.0
"""Gaps within so long are not listed one by one."""
_FLAT_S = 1.0
"""No tissue holds every channel at one value for so long."""


class Coverage:
    """Each of `stretches` is a start, a stop and the seconds of signal between them.

    With `tissue`, an input that has gone flat counts no further. Give `see` each raw block, and then `add`
    its conditioned traces, since a filter would hide that it is flat.
    """

    def __init__(self, *, tissue: bool) -> None:
        self.stretches: list[list[float]] = []
        self._tissue = tissue
        self._flat: list[tuple[int, int]] = []
        """The latest block's ranges of indices that do not count."""
        self._last: tuple[int, Any, int] = (-1, None, 0)
        """The index that follows that block, its last row, and how often that row had been repeated."""
        self._flat_s = self._unread_s = 0.0
        self._off_s: dict[str, float] = defaultdict(float)

    def see(self, block: Block) -> None:
        self._unread_s += len(block.counts) / block.stream.rate_hz
        if not self._tissue:
            return
        counts = block.counts
        # One channel rules out nearly every sample, at a fraction of the cost of all.
        same = np.flatnonzero(counts[1:, 0] == counts[:-1, 0]) + 1
        same = same[(counts[same] == counts[same - 1]).all(axis=1)]
        index, row, before = self._last
        if index == block.start and np.array_equal(row, counts[0]):
            same = np.concatenate([[0], same])
        starts, stops = same[np.diff(same, prepend=-2) > 1], same[np.diff(same, append=-2) != 1] + 1
        starts[starts == 0] = -before
        grace = round(_FLAT_S * block.stream.rate_hz)
        long = stops - starts > grace
        self._flat = [
            (block.start + start + grace, block.start + stop)
            for start, stop in zip(starts[long].tolist(), stops[long].tolist(), strict=True)
        ]
        repeats = int(stops[-1] - starts[-1]) if len(same) and stops[-1] == len(counts) else 0
        self._last = (block.stop, counts[-1].copy(), repeats)

    def add(self, trace: Trace) -> None:
        off, rate_hz, at = np.isnan(trace.values[0]), trace.stream.rate_hz, trace.start
        self._unread_s -= len(trace.values) / rate_hz
        for column in np.flatnonzero(off).tolist():
            self._off_s[trace.stream.channels[column].name] += len(trace.values) / rate_hz
        if off.all():
            return
        for flat in (*self._flat, (trace.stop, trace.stop)):
            start, stop = (min(max(index, at), trace.stop) for index in flat)
            if start > at:
                self._cover(trace.segment.time_of(at), trace.segment.time_of(start))
            self._flat_s, at = self._flat_s + (stop - start) / rate_hz, stop

    def notices(self) -> list[str]:
        notices = []
        if self._flat_s:
            notices.append(
                f"Every channel was flat for {self._flat_s:,.0f} s, which do not count as recorded."
            )
        if self._unread_s >= 1:
            notices.append(
                f"{self._unread_s:,.0f} s were not searched on any channel, since one has no numbers there. "
                "Leave that one out to search the others."
            )
        if self._off_s:
            names, most_s = listed(list(self._off_s)), max(self._off_s.values())
            notices.append(
                f"{names} could not be searched for up to {most_s:,.0f} s, while it or its reference was off."
            )
        return notices

    def _cover(self, start_s: float, stop_s: float) -> None:
        """The total stays exact, and the list has at most two stretches a minute."""
        if self.stretches:
            first_s, last_s, recorded_s = self.stretches[-1]
            unbroken = abs(start_s - last_s) < 1e-6 and abs(last_s - first_s - recorded_s) < 1e-6
            if unbroken or stop_s - first_s <= _STRETCH_S:
                total_s = (stop_s - first_s) if unbroken else recorded_s + stop_s - start_s
                self.stretches[-1] = [first_s, stop_s, total_s]
                return
        self.stretches.append([start_s, stop_s, stop_s - start_s])
