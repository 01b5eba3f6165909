"""What a recording needs from the place where a segment's samples lie."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

from implantlab.recording.pyramid import Indices
from implantlab.signals import Block, Counts, Gap, Segment


class SegmentSamples(ABC):
    """The indices from `segment.start` up to `stop`, each of which is a sample or lies in a gap.

    `SegmentStore` finds them in a recording folder, and `Track` in a file of any other format.
    """

    segment: Segment
    stop: int
    measured_rate_hz: float | None = None

    @property
    def start(self) -> int:
        return self.segment.start

    @property
    def stop_s(self) -> float:
        return self.segment.time_of(self.stop)

    def span(self, start_s: float, stop_s: float | None) -> tuple[int, int]:
        """The indices held from `start_s` up to `stop_s`."""
        start = self.stop if start_s >= self.stop_s else max(self.segment.index_at(start_s), self.start)
        stop = self.stop if stop_s is None or stop_s >= self.stop_s else self.segment.index_at(stop_s)
        return start, max(start, stop)

    def check(self, start: int, stop: int) -> None:  # noqa: B027
        """Hold the samples against their checksums, if they have any, so that `gaps` has all the damage."""

    def items_of(self, start: int, stop: int, segment: Segment, columns: list[int]) -> Iterator[Block | Gap]:
        """As `items`, with only some columns, which `segment` describes."""
        for item in self.items(start, stop):
            if isinstance(item, Gap):
                yield replace(item, segment=segment)
            else:
                yield Block(segment, item.start, item.counts[:, columns])

    @abstractmethod
    def gaps(self, start: int, stop: int) -> Iterator[Gap]:
        """The gaps, or their parts, from index `start` up to `stop`."""

    @abstractmethod
    def items(self, start: int, stop: int) -> Iterator[Block | Gap]:
        """Blocks of bounded size and gaps that together cover `start` up to `stop`."""

    @abstractmethod
    def stored_between(
        self, start: int, stop: int, columns: slice | list[int]
    ) -> tuple[slice | Indices, Counts]:
        """Where the samples from `start` up to `stop` fall, counted from `start`, and their counts."""
