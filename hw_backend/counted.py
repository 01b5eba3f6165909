"""Streams whose samples carry a long counter, which gives every loss exactly."""

from collections.abc import Sequence
from typing import NamedTuple

from hw_backend.jitter_buffer import COUNTER_RESET, PAUSE_S, SILENT
from implantlab.losses import LOST
from implantlab.signals import Counts, Stream
from implantlab.timeline import Timeline

_FUTURE_S = 10.0  # No loss ends this far ahead of the present.
_LATE_START_S = 0.5


class Run(NamedTuple):
    """`(samples, channels)` counts whose counter goes up by one from `counter`."""

    counter: int
    counts: Counts


class CountedStreams:
    """Streams of one rate, which take their columns from each run in turn.

    A counter that goes back has started again. Its samples then open a segment, placed by their arrival.
    """

    def __init__(
        self,
        timeline: Timeline,
        streams: Sequence[Stream],
        *,
        start_s: float,
        cause: str,
        modulus: int = 1 << 64,
    ) -> None:
        self.streams = tuple(streams)
        self.restart_cause = COUNTER_RESET
        """What the next new segment, and the gap before it, are put down to."""
        self._timeline, self._modulus = timeline, modulus
        self._name, self._rate_hz = streams[0].name, streams[0].rate_hz
        self._expected: int | None = None
        self._open(start_s, cause)

    def write(self, run: Run, now_s: float, *, newer: int = 0) -> float:
        """Give the time of its first sample. `newer` counts the samples that have arrived behind it."""
        timeline, next_s = self._timeline, self._timeline.next_time_s(self._name)
        arrived_s = now_s - (len(run.counts) + newer) / self._rate_hz
        lost = None if self._expected is None else (run.counter - self._expected) % self._modulus
        if lost is not None and (not lost or next_s + lost / self._rate_hz < now_s + _FUTURE_S):
            for stream in self.streams:
                timeline.skip(stream.name, lost, LOST)
        elif timeline.next_index(self._name) > timeline.segment(self._name).start:
            self._open(arrived_s, self.restart_cause)
            self.restart_cause = COUNTER_RESET
        elif arrived_s - next_s > _LATE_START_S:
            self._skip_to(arrived_s, SILENT)
        first_s, column = timeline.next_time_s(self._name), 0
        for stream in self.streams:
            timeline.write(stream.name, run.counts[:, column : column + len(stream.channels)])
            column += len(stream.channels)
        self._expected = (run.counter + len(run.counts)) % self._modulus
        return first_s

    def interrupt(self, cause: str) -> None:
        """The next run has a counter of its own."""
        self._expected, self.restart_cause = None, cause

    def pause(self, now_s: float, cause: str) -> None:
        """The device is known not to be sampling. Call it at each step for as long as that lasts."""
        # Short of the present, where the first sample after the pause may turn out to lie.
        until_s = now_s - PAUSE_S - 1 / self._rate_hz
        if until_s > self._timeline.next_time_s(self._name):
            self._skip_to(until_s, cause)
            self.interrupt(cause)

    def _skip_to(self, time_s: float, cause: str) -> None:
        for stream in self.streams:
            self._timeline.skip_to(stream.name, time_s, cause)

    def _open(self, start_s: float, cause: str) -> None:
        for stream in self.streams:
            start_s = self._timeline.open(stream, start_s=start_s, cause=cause).start_s
