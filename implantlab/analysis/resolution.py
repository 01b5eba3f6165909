"""The converter's step, which is the least noise that a detector may assume."""

import numpy as np

from implantlab.analysis.traces import Continuity, Trace
from implantlab.signals import Floats

_LEAST_SHARE = 0.002


class Resolution:
    """Whole counts state their step in `scale`. For floats that is only a unit, so the step is observed.

    Quantised values flicker: they change for one sample and come back to exactly where they were.
    """

    def __init__(self) -> None:
        self._continuity = Continuity()
        self._seen = 0

    def steps(self, trace: Trace) -> Floats:
        """`(samples, channels)`: the step as far as it is known at each sample, and else 0."""
        values, broken = trace.values, self._continuity.broken_by(trace)
        if trace.stream.dtype != "float32":
            return np.broadcast_to([abs(channel.scale) for channel in trace.stream.channels], values.shape)
        if not self._seen:
            self._least, self._flickers = np.full(values.shape[1], np.inf), np.zeros(values.shape[1])
        if broken:
            self._tail = np.full((2, values.shape[1]), np.nan)
        rows = np.concatenate((self._tail, values))
        self._tail, self._seen = rows[-2:].copy(), self._seen + len(values)
        flickers = (rows[2:] == rows[:-2]) & (rows[2:] != rows[1:-1])
        if not (self._flickers.any() or flickers.any()):
            return np.broadcast_to(0.0, values.shape)
        sizes = np.where(flickers, np.abs(rows[2:] - rows[1:-1]), np.inf)
        least = np.fmin(np.fmin.accumulate(sizes), self._least)
        counts = self._flickers + flickers.cumsum(axis=0)
        self._least, self._flickers = least[-1].copy(), counts[-1].copy()
        # Rare ones are more likely to be brief events on a line without noise.
        needed = _LEAST_SHARE * (1 + np.arange(self._seen - len(values), self._seen))
        return np.where(counts >= needed[:, None], least, 0.0)
