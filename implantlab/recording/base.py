"""The one type for recorded samples, whether they lie in a recording folder or in a file."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any

from implantlab.recording.channel_setup import ChannelSetup
from implantlab.recording.channels import ChannelMap, narrow, unique_names
from implantlab.recording.envelope import Envelope, envelope_of
from implantlab.recording.journal import RecordingError, RecordingInfo
from implantlab.recording.montages import derive
from implantlab.recording.samples import SegmentSamples
from implantlab.recording.selection import LISTING_CHECKS_BYTES, ChannelSignal, Part, Selection
from implantlab.signals import Block, Channel, Event, Gap, Segment

if TYPE_CHECKING:
    from implantlab.device import Signal


@dataclass(frozen=True, slots=True)
class StoredSegment:
    """A segment in session time, holding the indices from `segment.start` up to `stop`."""

    segment: Segment
    stop: int
    measured_rate_hz: float | None = None


class BaseRecording(ABC):
    """Streams, events and settings. Times are seconds from the start of the session.

    Every reader gives one and every writer takes one. A subclass says where the samples lie, in `_stores`,
    and gives the facts about them. All the ways of reading the samples are here.
    """

    _stores: Mapping[str, Sequence[SegmentSamples]]
    """Each stream's segments in order, the main stream first."""
    _signal_order: Sequence[str]
    _accepted: Sequence[Event] = ()
    """For an export: the events that reviewers accepted, in time order. The lab's database keeps them."""

    @property
    @abstractmethod
    def info(self) -> RecordingInfo: ...

    @property
    @abstractmethod
    def software_version(self) -> str: ...

    @property
    @abstractmethod
    def details(self) -> dict[str, Any]: ...

    @property
    @abstractmethod
    def state(self) -> str: ...

    @property
    @abstractmethod
    def reason(self) -> str | None: ...

    @abstractmethod
    def events(self) -> dict[str, Event]: ...

    @abstractmethod
    def settings_history(self) -> list[tuple[float, dict[str, Any]]]: ...

    @property
    def duration_s(self) -> float:
        """Where the main stream ends, or the last sample of another if that is later."""
        ends_s = [0.0]
        for position, stores in enumerate(self._stores.values()):
            last = stores[-1]
            if last.stop > last.start:
                ends_s.append(last.segment.time_of(last.stop - 1) if position else last.stop_s)
        return max(ends_s)

    @property
    def streams(self) -> tuple[str, ...]:
        """The streams' names, the main one first."""
        return tuple(self._stores)

    @property
    def montages(self) -> tuple[str, ...]:
        """The montages' names. Each can be read as a stream is."""
        return tuple(self._montages)

    @cached_property
    def channel_setup(self) -> ChannelSetup:
        """The names that people gave to channels, the channels that they marked bad, and their montages."""
        return ChannelSetup.stored(self.details) or ChannelSetup()

    def channels(self, stream: str) -> tuple[Channel, ...]:
        """Every channel that the stream ever had. A `channels` option counts positions in this."""
        return self._map(stream).channels

    def segments(self, stream: str) -> list[StoredSegment]:
        return [
            StoredSegment(store.segment, store.stop, store.measured_rate_hz) for store in self._stream(stream)
        ]

    def gaps(self, stream: str, *, start_s: float = 0.0, stop_s: float | None = None) -> list[Gap]:
        """The stream's gaps in order, clipped to a span if one is given.

        A span of up to 64 MB is checked for damage first. A longer one has the damage that reading,
        exporting or `verify` has come upon.
        """
        self.select(stream, start_s, stop_s, [0]).check(LISTING_CHECKS_BYTES)
        return [gap for store in self._stream(stream) for gap in store.gaps(*store.span(start_s, stop_s))]

    def read(
        self,
        stream: str,
        *,
        start_s: float = 0.0,
        stop_s: float | None = None,
        channels: Sequence[int] | None = None,
    ) -> Iterator[Block | Gap]:
        """The span's blocks, of at most 4 MB each, and its gaps, in order.

        A block has those of the chosen channels that its segment has, as `block.stream` tells.
        """
        parts = self.select(stream, start_s, stop_s, channels).parts
        return chain.from_iterable(part.items() for part in parts)

    def envelope(
        self,
        stream: str,
        *,
        points: int,
        start_s: float = 0.0,
        stop_s: float | None = None,
        channels: Sequence[int] | None = None,
    ) -> Envelope:
        """The recorded part of a span in at most `points` bins; the samples themselves if they fit."""
        if points < 1:
            raise ValueError(f"An envelope needs at least 1 point, not {points}.")
        return envelope_of(self.select(stream, start_s, stop_s, channels), points)

    def signals(self) -> list["Signal"]:
        """Every channel of every stream, each at one rate and under a name of its own."""
        selections = [
            self.select(stream, 0.0, None, [channel])
            for stream in self.streams
            for channel in range(len(self.channels(stream)))
        ]
        names = unique_names(selection.channels[0].name for selection in selections)
        order = {name: position for position, name in enumerate(self._signal_order)}
        signals: list[Signal] = list(map(ChannelSignal, names, selections))
        return sorted(signals, key=lambda signal: order.get(signal.name, len(order)))

    def to_mne(
        self,
        stream: str | None = None,
        *,
        start_s: float = 0.0,
        stop_s: float | None = None,
        channels: Sequence[int] | None = None,
    ) -> Any:
        """A span of one stream, by default the main one, loaded as an `mne.io.RawArray`.

        Events become annotations. Gaps are NaN and annotated as bad, which MNE's analyses skip.
        Channels have the names that they were given, and the bad ones are in `info["bads"]`.
        """
        from implantlab.recording.to_mne import to_raw

        name = stream or next(iter(self.streams), "")
        raw = to_raw(self.select(name, start_s, stop_s, channels), self.info, self.events().values())
        raw.info["bads"] = [each for each in raw.ch_names if each in self.channel_setup.bad(name)]
        raw.rename_channels({each: self.channel_setup.label(name, each) for each in raw.ch_names})
        return raw

    def select(
        self, stream: str, start_s: float, stop_s: float | None, channels: Sequence[int] | None
    ) -> Selection:
        """Check a request and find its samples. This serves the exporters and is not a stable interface."""
        _check_span(start_s, stop_s)
        known = self._map(stream)
        chosen = list(range(len(known.channels)) if channels is None else channels)
        wrong = [channel for channel in chosen if not 0 <= channel < len(known.channels)]
        if wrong or not chosen:
            problem = f"There is no channel {wrong[0]}" if wrong else "No channel was chosen"
            raise RecordingError(f"{problem}: stream {stream!r} has channels 0 to {len(known.channels) - 1}.")
        parts = []
        for store in self._stream(stream):
            start, stop = store.span(start_s, stop_s)
            if start < stop:
                positions, columns = known.locate(store.segment.stream, chosen)
                parts.append(
                    Part(store, start, stop, positions, columns, narrow(store.segment.stream, columns))
                )
        described = self._stream(stream)[0].segment.stream
        return Selection(described, tuple(known.channels[channel] for channel in chosen), parts)

    def _stream(self, name: str) -> Sequence[SegmentSamples]:
        stores = self._stores.get(name) or self._montages.get(name)
        if stores is None:
            known = ", ".join([*self._stores, *self._montages]) or "none"
            raise RecordingError(f"This recording has no stream {name!r}. Its streams are: {known}.")
        return stores

    @cached_property
    def _montages(self) -> Mapping[str, Sequence[SegmentSamples]]:
        setup = self.channel_setup
        derived = {
            each.name: derive(each, self._stores[each.stream], setup.bad(each.stream))
            for each in setup.montages
            if each.stream and each.stream in self._stores and each.name not in self._stores
        }
        return {name: stores for name, stores in derived.items() if stores}

    @cached_property
    def _maps(self) -> dict[str, ChannelMap]:
        return {}

    def _map(self, name: str) -> ChannelMap:
        if name not in self._maps:
            self._maps[name] = ChannelMap(store.segment.stream for store in self._stream(name))
        return self._maps[name]


def _check_span(start_s: float, stop_s: float | None) -> None:
    if not (math.isfinite(start_s) and start_s >= 0):
        raise ValueError(f"start_s must be a time of 0 s or later, not {start_s}.")
    if stop_s is not None and not stop_s > start_s:
        raise ValueError(f"stop_s must be later than start_s, and {stop_s} is not later than {start_s}.")
