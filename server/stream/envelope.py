"""Live samples reduced to minima and maxima at screen resolution."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from implantlab import wire
from implantlab.signals import Counts
from server.stream.feed import Entry, Feed

_BATCH_S = 0.03
_MIN_SHIFT = 2
"""Rows of fewer samples than this would be no smaller than the samples themselves."""
_MANY_CHANNELS = 32


@dataclass
class _Run:
    """Consecutive samples not sent yet."""

    segment: int
    start: int
    shift: int
    length: int = 0
    pieces: list[Counts] = field(default_factory=list)


def _extremes(counts: Counts, span: int) -> Counts:
    """`(rows, 2, channels)`, of which the last row may span fewer samples."""
    samples, channels = counts.shape
    rows = np.empty((-(-samples // span), 2, channels), counts.dtype)
    for side, extreme in enumerate((np.fmin, np.fmax)):
        if channels >= _MANY_CHANNELS and not samples % span:  # reduceat would take one channel at a time
            extreme.reduce(counts.reshape(-1, span, channels), axis=1, out=rows[:, side])
        else:
            extreme.reduceat(counts, np.arange(0, samples, span), out=rows[:, side])
    return rows


class EnvelopeFeed(Feed):
    """Follows a rig's `raw` frames from `position` on, with rows at most `row_s` long."""

    def __init__(
        self, raw: Feed, position: int, row_s: float, segments: Mapping[int, dict[str, Any]]
    ) -> None:
        super().__init__()
        self._raw, self._position = raw, position
        self._row_s = row_s
        self._segments = segments
        self._runs: dict[str, _Run] = {}

    @property
    def behind(self) -> int:
        """How many of the raw frames it has yet to follow."""
        return self._raw.stop - self._position

    def catch_up(self, turn_s: float = math.inf) -> None:
        raw, turn_ends = self._raw, time.perf_counter() + turn_s
        if self._position < raw.start:
            self._position, self._runs = raw.start, {}
        while self._position < raw.stop:
            self._position += 1
            self._follow(raw.entries[self._position - 1 - raw.start])
            if time.perf_counter() > turn_ends:
                return

    def _follow(self, entry: Entry) -> None:
        if entry.segment is None:
            self.add(entry)
            return
        stream = self._segments[entry.segment]["stream"]
        frame = wire.decode_header(entry.data)
        run = self._runs.get(stream["name"])
        if run and (
            frame.kind != wire.Kind.SAMPLES
            or (frame.segment, frame.start) != (run.segment, run.start + run.length)
        ):
            self._send(self._runs.pop(stream["name"]), run.length, entry)
        if frame.kind != wire.Kind.SAMPLES:
            self.add(entry)
            return

        shift = math.floor(math.log2(self._row_s * stream["rate_hz"]))
        run = self._runs.setdefault(
            stream["name"], _Run(frame.segment, frame.start, shift if shift >= _MIN_SHIFT else 0)
        )
        run.pieces.append(wire.decode_counts(frame, entry.data))
        run.length += frame.rows
        if run.length >= _BATCH_S * stream["rate_hz"]:
            self._send(run, run.length >> run.shift << run.shift, entry)

    def _send(self, run: _Run, length: int, cause: Entry) -> None:
        if not length:
            return
        counts = np.concatenate(run.pieces)
        sent = _extremes(counts[:length], 1 << run.shift) if run.shift else counts[:length]
        data = wire.encode_rows(cause.number, run.segment, run.start, run.shift, sent)
        self.add(Entry(cause.number, run.segment, data, cause.at))
        run.start += length
        run.length -= length
        run.pieces = [counts[length:]]
