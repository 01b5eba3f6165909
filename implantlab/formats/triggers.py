"""Turns the steps of a trigger channel into events."""

import numpy as np

from implantlab.formats import limits
from implantlab.formats.tracks import Track
from implantlab.signals import Event

# BioSemi keeps the amplifier's flags above the 16 trigger inputs.
_BIOSEMI_INPUTS = 0xFFFF


def trigger_events(track: Track, column: int, name: str) -> list[Event]:
    """An event for each stretch in which the channel holds one code other than 0."""
    channel, rate_hz = track.channels[column], track.rate_hz or 1.0
    changes: list[tuple[int, int]] = []
    last = 0
    for index, stored in track.pieces():
        codes = np.rint(np.nan_to_num(stored[:, column] * channel.scale + channel.offset)).astype(np.int64)
        codes &= _BIOSEMI_INPUTS if channel.name == "Status" else -1
        rows = np.flatnonzero(np.diff(codes, prepend=last))
        changes += zip((index + rows).tolist(), codes[rows].tolist(), strict=True)
        last = int(codes[-1])
        limits.at_most(len(changes) // 2, limits.MAX_EVENTS, "events")
    stops = [index for index, _ in changes[1:]] + [track.n_samples]
    return [
        Event(track.start_s + start / rate_hz, str(code), "marker", (stop - start) / rate_hz, {name: code})
        for (start, code), stop in zip(changes, stops, strict=False)
        if code
    ]
