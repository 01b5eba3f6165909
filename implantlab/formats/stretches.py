"""Collects samples that a file gives in stretches, each with its own start."""

import numpy as np

from implantlab.formats import limits
from implantlab.formats.tracks import Source, Spill, Track, runs_at
from implantlab.signals import Channel, Floats

PAUSED = "recording paused"


class Stretches:
    """The rows of some channels at one rate, kept on disk."""

    def __init__(self, source: Source, channels: tuple[Channel, ...], rate_hz: float) -> None:
        self._channels, self._rate_hz = channels, rate_hz
        self._spill = Spill(source, len(channels))
        self._waiting: list[list[float]] = []
        self._starts_s: list[float] = []
        self._firsts: list[int] = []

    def begin(self, start_s: float) -> None:
        """The next row was sampled at this time, or at `next_s` if that is later."""
        self._starts_s.append(max(start_s, self.next_s) if self._starts_s else start_s)
        self._firsts.append(self._spill.rows + len(self._waiting))
        limits.at_most(len(self._firsts), limits.MAX_GAPS, "gaps")

    @property
    def next_s(self) -> float:
        return self._starts_s[-1] + (self._spill.rows + len(self._waiting) - self._firsts[-1]) / self._rate_hz

    def add(self, row: list[float]) -> None:
        self._waiting.append(row)
        if len(self._waiting) * len(row) > limits.STEP_VALUES // 8:
            self._flush()

    def extend(self, rows: Floats) -> None:
        self._flush()
        self._spill.append(rows)

    def track(self, cause: str = PAUSED) -> Track:
        self._flush()
        rows = self._spill.rows
        track = Track(self._channels, self._rate_hz, np.dtype(float), self._spill.read, rows)
        lengths = np.diff([*self._firsts, rows]).tolist()
        track.set_runs(runs_at(self._starts_s, lengths, self._rate_hz), cause)
        track.start_s = self._starts_s[0]
        return track

    def _flush(self) -> None:
        self._spill.append(np.array(self._waiting, np.float64))
        self._waiting = []
