"""Where a stored envelope reaches its converter's limits."""

import numpy as np

from implantlab.analysis.traces import limits_of
from implantlab.recording import Envelope
from implantlab.recording.selection import Selection


def clipped_bins(envelope: Envelope, selection: Selection) -> list[list[int]]:
    """By channel. Each segment has its own range, so a bin that two share is held to the wider."""
    if not any(limits_of(part.stream) for part in selection.parts):
        return [[] for _ in envelope.channels]
    floor, ceiling = np.full((2, *envelope.minimum.T.shape), np.nan).swapaxes(1, 2)
    for part in selection.parts:
        stream = part.stream
        if (limits := limits_of(stream)) is None or not part.columns:
            continue
        last_s = part.stop_s - 1 / stream.rate_hz
        first, stop = np.searchsorted(envelope.times_s, (part.start_s + 1e-9, last_s + 1e-9))
        bins = slice(max(first - 1, 0), stop)
        # A little inside, since the envelope's values have been rounded.
        slack = min(0.25, 1e-6 * (limits[1] - limits[0])) if stream.dtype == "float32" else 0.25
        ends = stream.to_values(np.array([[limits[0] + slack], [limits[1] - slack]]))
        every = part.positions == list(range(len(envelope.channels)))
        where = (bins, slice(None) if every else part.positions)
        floor[where] = np.fmin(floor[where], ends.min(axis=0))
        ceiling[where] = np.fmax(ceiling[where], ends.max(axis=0))
    reached = (envelope.minimum <= floor) | (envelope.maximum >= ceiling)
    return [np.flatnonzero(column).tolist() for column in reached.T]
