"""Chooses each signal's range, so that counts and trigger codes are kept exactly wherever they fit."""

from collections.abc import Iterator

import numpy as np

from implantlab.formats import limits
from implantlab.formats.edf.layout import Range, choose_range
from implantlab.formats.units import COUNTS
from implantlab.recording.channels import channel_type
from implantlab.recording.envelope import envelope_of
from implantlab.recording.selection import Selection
from implantlab.signals import Channel, Floats


def ranges_of(grid: Selection, bits: int) -> Iterator[Range]:
    envelope = envelope_of(grid, 1, pyramid=False)
    lows, highs = envelope.minimum[0], envelope.maximum[0]
    if np.isinf([lows, highs]).any():
        lows, highs = _finite_extremes(grid)
    counted = _counted(grid)
    is_trigger = [channel_type(grid.name, channel) == "trigger" for channel in grid.channels]
    plain = [
        at
        for at, each in enumerate(grid.channels)
        if is_trigger[at] or (each.unit == COUNTS and not counted[at])
    ]
    mask = 2**bits - 1
    codes = _whole_numbers(grid, plain, mask)
    for at, channel in enumerate(grid.channels):
        low, high = float(np.nan_to_num(lows[at])), float(np.nan_to_num(highs[at]))
        own = Channel(channel.name, channel.unit, 1.0) if at in codes else counted[at]
        chosen = choose_range(channel.unit, low, high, own, bits)
        # A code is a pattern of bits, which neither rounding nor an offset may change.
        fits = chosen.lossless and chosen.shift in (0, 2 ** (bits - 1))
        if is_trigger[at] and at in codes and not fits:
            chosen = choose_range(channel.unit, 0, codes[at], own, bits)._replace(mask=mask)
        yield chosen


def _counted(grid: Selection) -> list[Channel | None]:
    """Each channel's scale, if its samples are whole counts of just one."""
    forms = {(part.stream, tuple(part.positions)) for part in grid.parts}
    scales: list[set[Channel | None]] = [set() for _ in grid.channels]
    for stream, positions in forms:
        counted = stream.dtype != "float32" and stream.rate_hz == grid.rate_hz
        for at, channel in zip(positions, stream.channels, strict=True):
            scales[at].add(channel if counted else None)
    return [own.pop() if len(own) == 1 else None for own in scales]


def _whole_numbers(grid: Selection, columns: list[int], mask: int) -> dict[int, float]:
    """Those of the columns that hold whole numbers alone, each with the highest that `mask` leaves."""
    highest = dict.fromkeys(columns, 0.0)
    for values in _pieces(grid) if columns else ():
        for at in list(highest):
            codes = np.nan_to_num(values[:, at])
            highest[at] = max(highest[at], float((codes % (mask + 1)).max()))
            if (codes % 1).any():
                del highest[at]
        if not highest:
            break
    return highest


def _finite_extremes(grid: Selection) -> tuple[Floats, Floats]:
    lows = highs = np.full(len(grid.channels), np.nan)
    for values in _pieces(grid):
        lows, highs = np.fmin(lows, np.fmin.reduce(values)), np.fmax(highs, np.fmax.reduce(values))
    return lows, highs


def _pieces(grid: Selection) -> Iterator[Floats]:
    step = limits.step_rows(len(grid.channels))
    for start in range(0, grid.n_samples, step):
        values = grid.read(start, min(start + step, grid.n_samples))
        values[np.isinf(values)] = np.nan
        yield values
