"""A montage as a stream of its own, computed from the recorded one as it is read."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from implantlab.recording.channel_setup import AVERAGE, Montage
from implantlab.recording.channels import ChannelMap
from implantlab.recording.pyramid import Indices
from implantlab.recording.samples import SegmentSamples
from implantlab.signals import Block, Counts, Gap


def derive(
    montage: Montage, stores: Sequence[SegmentSamples], bad: Collection[str]
) -> list["MontageSamples"]:
    """The montage's segments, or none if the recording has none of its pairs."""
    known = ChannelMap(store.segment.stream for store in stores)
    derived = []
    for store in stores:
        positions, columns = known.locate(store.segment.stream, range(len(known.channels)))
        names = {known.channels[at].name: column for at, column in zip(positions, columns, strict=True)}
        derived.append(MontageSamples(montage, store, names, bad))
    return derived if any(each.segment.stream.channels for each in derived) else []


class MontageSamples(SegmentSamples):
    """The pairs whose channels one segment has. Their counts are in steps of each pair's first channel."""

    def __init__(
        self, montage: Montage, store: SegmentSamples, columns: dict[str, int], bad: Collection[str]
    ) -> None:
        self._store, self._recorded = store, store.segment.stream
        recorded = self._recorded.channels
        self._averages: dict[str, list[int]] = {}
        for name, column in columns.items():
            if name not in bad:
                self._averages.setdefault(recorded[column].unit, []).append(column)
        units = list(self._averages)
        channels, self._firsts, self._seconds = [], [], []
        for pair in montage.pairs:
            if (first := columns.get(pair.channel)) is None:
                continue
            channel, second = recorded[first], columns.get(pair.reference)
            if pair.reference == AVERAGE and len(self._averages.get(channel.unit, ())) > 1:
                second = len(recorded) + units.index(channel.unit)
            if second is not None:
                channels.append(replace(channel, name=pair.name, scale=channel.scale or 1.0, offset=0.0))
                self._firsts.append(first)
                self._seconds.append(second)
        stream = replace(
            self._recorded, name=montage.name, channels=tuple(channels), dtype="float32", limits=None
        )
        self.segment = replace(store.segment, stream=stream)
        self.stop, self.measured_rate_hz = store.stop, store.measured_rate_hz

    def gaps(self, start: int, stop: int) -> Iterator[Gap]:
        return (replace(gap, segment=self.segment) for gap in self._store.gaps(start, stop))

    def items(self, start: int, stop: int) -> Iterator[Block | Gap]:
        for item in self._store.items(start, stop):
            if isinstance(item, Gap):
                yield replace(item, segment=self.segment)
            else:
                yield Block(self.segment, item.start, self._derived(item.counts))

    def stored_between(
        self, start: int, stop: int, columns: slice | list[int]
    ) -> tuple[slice | Indices, Counts]:
        where, counts = self._store.stored_between(start, stop, slice(None))
        return where, self._derived(counts)[:, columns]

    def _derived(self, counts: Counts) -> Counts:
        values = self._recorded.to_values(counts)
        if max(self._seconds, default=0) >= values.shape[1]:
            values = np.column_stack(
                [values, *(values[:, own].mean(axis=1) for own in self._averages.values())]
            )
        scales = np.array([channel.scale for channel in self.segment.stream.channels])
        return np.asarray((values[:, self._firsts] - values[:, self._seconds]) / scales, dtype=np.float32)
