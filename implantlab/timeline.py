"""Where a device puts what it produces, so that every index is either a sample or part of a gap."""

from collections.abc import Mapping

import numpy as np

from implantlab.signals import Block, Counts, Event, Gap, Item, Segment, Stream


class Timeline:
    """Numbers the samples of one acquisition and holds them until they are drained.

    It outlives the device: after a reconnection the new device writes to the same timeline.
    Streams are addressed by name. One thread uses it.
    """

    def __init__(self, first_indices: Mapping[str, int] | None = None) -> None:
        self._segments: dict[str, Segment] = {}
        self._next: dict[str, int] = dict(first_indices or {})
        self._opened = 0
        self._items: list[Item] = []

    @property
    def segments(self) -> tuple[Segment, ...]:
        """The open segment of each stream, in the order that the streams first appeared."""
        return tuple(self._segments.values())

    def segment(self, name: str) -> Segment:
        return self._segments[name]

    def next_index(self, name: str) -> int:
        return self._next[name]

    def next_time_s(self, name: str) -> float:
        """The time of the stream's next sample: everything before it is written or a gap."""
        return self._segments[name].time_of(self._next[name])

    def open(self, stream: Stream, *, start_s: float = 0.0, cause: str = "start") -> Segment:
        """Begin a segment whose first sample falls at `start_s`.

        Samples that the stream's last segment still owed before then become a gap with the same
        cause. A `start_s` in the stream's past is moved up to its next sample.
        """
        last = self._segments.get(stream.name)
        if last is not None:
            start_s = max(start_s, self.next_time_s(stream.name))
            # A sample that had begun but not ended was never due.
            self.skip_to(stream.name, start_s - 0.99 / last.stream.rate_hz, cause)
        segment = Segment(self._opened, stream, self._next.setdefault(stream.name, 0), start_s, cause)
        self._segments[stream.name] = segment
        self._opened += 1
        return segment

    def write(self, name: str, counts: Counts) -> None:
        """Append `(samples, channels)` counts of the stream's dtype. The caller gives the array away."""
        segment = self._segments[name]
        stream = segment.stream
        if counts.ndim != 2 or counts.shape[1] != len(stream.channels) or counts.dtype != stream.dtype:
            raise ValueError(
                f"Stream {name!r} takes {stream.dtype} arrays of shape (samples, {len(stream.channels)}), "
                f"not {counts.dtype} {counts.shape}. Open a new segment to change its form."
            )
        if len(counts):
            self._items.append(Block(segment, self._next[name], np.ascontiguousarray(counts)))
            self._next[name] += len(counts)

    def skip(self, name: str, length: int, cause: str) -> None:
        """Declare the next `length` samples lost. A long outage may be declared piece by piece."""
        if length > 0:
            self._items.append(Gap(self._segments[name], self._next[name], int(length), cause))
            self._next[name] += int(length)

    def skip_to(self, name: str, time_s: float, cause: str) -> None:
        """Declare lost every sample still due before `time_s`."""
        self.skip(name, self._segments[name].index_at(time_s) - self._next[name], cause)

    def mark(self, event: Event) -> None:
        self._items.append(event)

    def drain(self) -> list[Item]:
        """Hand over everything since the last call, each stream in index order."""
        items, self._items = self._items, []
        return items
