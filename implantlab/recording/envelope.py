"""Any span of a stream at the width of a plot."""

from dataclasses import dataclass

import numpy as np

from implantlab.recording.pyramid import LEVELS, Indices, cell_rows, extremes
from implantlab.recording.selection import Part, Selection
from implantlab.recording.store import SegmentStore
from implantlab.signals import Block, Channel, Floats

_CHECKED_BYTES = 4 << 20
"""A longer span is drawn from the pyramid with its samples unread, and shows the damage that is known."""


@dataclass(frozen=True, slots=True, eq=False)
class Envelope:
    """The extremes of each channel in consecutive bins.

    Bin `i` holds exactly the samples from `times_s[i]` up to `times_s[i + 1]`. Bins are near-equal:
    an edge moves by up to a quarter of a bin to meet the pyramid. `minimum` and `maximum` are
    `(bins, channels)` float64 in each channel's unit, NaN where a bin has no sample.
    """

    channels: tuple[Channel, ...]
    times_s: Floats
    minimum: Floats
    maximum: Floats


def envelope_of(selection: Selection, points: int, *, pyramid: bool = True) -> Envelope:
    """The pyramid has no checksums, so whatever decides the contents of a file has to do without it."""
    parts = selection.parts
    if sum(part.stop - part.start for part in parts) <= points:
        return _samples(selection)
    edges_s = np.linspace(parts[0].start_s, parts[-1].stop_s, points + 1)
    bin_s = float(edges_s[1] - edges_s[0])
    if bin_s * selection.rate_hz >= 2 * cell_rows(1):  # Narrower bins read every sample anyway.
        selection.check(_CHECKED_BYTES)
    times_s = edges_s.copy()
    minimum, maximum = np.full((2, len(selection.channels), points), np.nan).swapaxes(1, 2)
    for part in parts:
        first = min(max(0, int(np.searchsorted(edges_s, part.start_s, "right")) - 1), points - 1)
        last = max(min(points, int(np.searchsorted(edges_s, part.stop_s))), first + 1)
        if not part.columns:
            continue
        inner_s = edges_s[first + 1 : last]
        if pyramid and isinstance(part.store, SegmentStore):
            times_s[first + 1 : last], counts = _from_pyramid(part, part.store, inner_s, bin_s)
        else:
            counts = _from_samples(part, inner_s)
        low, high = map(part.stream.to_values, counts)
        # A negative scale swaps the two.
        every = part.positions == list(range(len(selection.channels)))
        where = (slice(first, last), slice(None) if every else part.positions)
        minimum[where] = np.fmin(minimum[where], np.fmin(low, high))
        maximum[where] = np.fmax(maximum[where], np.fmax(low, high))
    return Envelope(selection.channels, times_s[:-1], minimum, maximum)


def _edge_indices(part: Part, inner_s: Floats) -> Indices:
    """The indices at which the part's bins meet, its two ends included."""
    segment = part.store.segment
    steps = np.ceil((inner_s - segment.start_s) * segment.stream.rate_hz - 1e-3).astype(np.int64)
    return np.concatenate([[part.start], np.clip(segment.start + steps, part.start, part.stop), [part.stop]])


def _from_samples(part: Part, inner_s: Floats) -> tuple[Floats, Floats]:
    """The lowest and highest counts in each bin. With no pyramid, every sample has to be read."""
    edges = _edge_indices(part, inner_s)
    low, high = np.full((2, len(edges) - 1, len(part.columns)), np.nan)
    for block in part.items():
        if isinstance(block, Block):
            rows = np.clip(edges, block.start, block.stop) - block.start
            for at in np.flatnonzero(np.diff(rows)):
                counts = block.counts[rows[at] : rows[at + 1]]
                # NumPy is slow to reduce many short rows.
                counts = np.asfortranarray(counts) if len(part.columns) < 32 else counts
                low[at] = np.fmin(low[at], np.fmin.reduce(counts))
                high[at] = np.fmax(high[at], np.fmax.reduce(counts))
    return low, high


def _from_pyramid(
    part: Part, store: SegmentStore, inner_s: Floats, bin_s: float
) -> tuple[Floats, tuple[Floats, Floats]]:
    """The times to which the inner edges moved, and the lowest and highest counts in each bin."""
    fitting = [level for level in range(LEVELS + 1) if 2 * cell_rows(level) <= bin_s * part.stream.rate_hz]
    level = max(fitting, default=0)
    rows, moved_s = _edge_rows(part, store, inner_s, cell_rows(level))
    span = int(rows[0]), int(rows[-1])
    while True:
        damaged = store.rows.damaged.within(*span)
        found = _intact_extremes(store, rows, level, part.columns, damaged)
        if damaged == store.rows.damaged.within(*span):  # Else this reading came upon more.
            return moved_s, found


def _intact_extremes(
    store: SegmentStore, edges: Indices, level: int, columns: list[int], damaged: list[tuple[int, int]]
) -> tuple[Floats, Floats]:
    """Bins are cut where damage begins and ends, and joined again without the damaged parts."""
    if not damaged:
        return extremes(store.levels, edges, level, columns)
    bounds = np.ravel(damaged)
    cuts = np.union1d(edges, bounds)
    lows, highs = extremes(store.levels, cuts, level, columns)
    intact = np.searchsorted(bounds, cuts[:-1], "right") % 2 == 0
    bins = np.searchsorted(edges, cuts[:-1][intact], "right") - 1
    low, high = np.full((2, len(edges) - 1, len(columns)), np.nan)
    np.fmin.at(low, bins, lows[intact])
    np.fmax.at(high, bins, highs[intact])
    return low, high


def _edge_rows(part: Part, store: SegmentStore, inner_s: Floats, cell: int) -> tuple[Indices, Floats]:
    """The rows at which the part's bins meet, its two ends included, and the times of the inner ones."""
    segment, rate_hz = store.segment, part.stream.rate_hz
    indices = _edge_indices(part, inner_s)
    rows = store.rows_before(indices)
    if cell == 1:
        return rows, inner_s
    snapped = (rows[1:-1] + cell // 2) // cell * cell
    moved = store.index_of(snapped)
    # An edge that would have to cross a gap or leave the part stays put, and costs a few more reads.
    near = (np.abs(moved - indices[1:-1]) <= cell // 2) & (rows[0] <= snapped) & (snapped < rows[-1])
    rows[1:-1] = np.where(near, snapped, rows[1:-1])
    return rows, np.where(near, segment.start_s + (moved - segment.start) / rate_hz, inner_s)


def _samples(selection: Selection) -> Envelope:
    values = np.empty((sum(part.stop - part.start for part in selection.parts), len(selection.channels)))
    times_s = np.empty(len(values))
    at = 0
    for part in selection.parts:
        count = part.stop - part.start
        part.fill(values[at : at + count], part.start)
        times_s[at : at + count] = part.start_s + np.arange(count) / part.stream.rate_hz
        at += count
    return Envelope(selection.channels, times_s, values, values.copy())
