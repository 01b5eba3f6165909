"""Turns a rig's blocks and gaps into those that a session stores, with fewer channels or a lower rate."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from implantlab.protocol.storing import Stored
from implantlab.recording.selection import CHANNEL_OFF
from implantlab.signals import Block, Counts, Floats, Gap, Segment, Stream

# A Kaiser-windowed sinc, in stored samples: flat to 0.4 of the stored rate, and 80 dB down from 0.5.
_REACH = 26
_CUTOFF = 0.45
_OFFSETS = np.linspace(-_REACH, _REACH, 2 * _REACH * 512 + 1)
_KERNEL = np.sinc(2 * _CUTOFF * _OFFSETS) * np.kaiser(len(_OFFSETS), 8.1)
_VALUES_AT_ONCE = 1 << 20

Piece = Block | Gap


class Reducer:
    """Takes each stream's pieces in order."""

    def __init__(self, store: Mapping[str, Stored]) -> None:
        self._store = store
        self._open: dict[str, _Narrowed] = {}

    def segment(self, source: Segment) -> Segment:
        """How a segment that is open at the start will be stored."""
        stored = self._store.get(source.stream.name)
        return source if stored is None else _stage(source, source.start, stored, None).segment

    def feed(self, piece: Piece) -> Iterator[Piece]:
        name = piece.stream.name
        if (stored := self._store.get(name)) is None:
            yield piece
            return
        stage = self._open.get(name)
        if stage is None or stage.source.number != piece.segment.number:
            yield from stage.finish() if stage else ()
            stage = self._open[name] = _stage(piece.segment, piece.start, stored, stage)
        yield from stage.feed(piece)

    def finish(self) -> Iterator[Piece]:
        """What the filters still hold."""
        while self._open:
            yield from self._open.popitem()[1].finish()


def _stage(source: Segment, first: int, stored: Stored, last: "_Narrowed | None") -> "_Narrowed":
    columns, stream = stored.columns(source.stream), stored.of(source.stream)
    if not columns:  # All of it is a gap, which needs some form.
        stream = last.segment.stream if last else _standing_in(source.stream, stored)
    start = last.stop if last else math.ceil(first * stream.rate_hz / source.stream.rate_hz - 1e-6)
    segment = Segment(source.number, stream, start, source.time_of(first), source.cause)
    kind = _Resampled if stream.rate_hz < source.stream.rate_hz else _Narrowed
    return (kind if columns else _Off)(source, segment, columns)


def _standing_in(source: Stream, stored: Stored) -> Stream:
    """A stream of the first chosen channel, which the source lacks."""
    form = stored.model_copy(update={"channels": (0,)}).of(source)
    names = (name for name in stored.channels or () if isinstance(name, str))
    return replace(form, channels=(replace(form.channels[0], name=next(names, form.channels[0].name)),))


class _Narrowed:
    """One segment, with only some of its columns."""

    def __init__(self, source: Segment, segment: Segment, columns: list[int]) -> None:
        self.source, self.segment, self.stop = source, segment, segment.start
        self._columns = columns

    def feed(self, piece: Piece) -> Iterator[Piece]:
        start, self.stop = self.stop, self.stop + piece.stop - piece.start
        if isinstance(piece, Block):
            yield Block(self.segment, start, piece.counts[:, self._columns])
        else:
            yield Gap(self.segment, start, self.stop - start, piece.cause)

    def finish(self) -> Iterator[Piece]:
        return iter(())


class _Off(_Narrowed):
    """One segment that has none of the chosen channels."""

    _given = 0

    def feed(self, piece: Piece) -> Iterator[Piece]:
        self._given += piece.stop - piece.start
        length = math.ceil(self._given * self.segment.stream.rate_hz / self.source.stream.rate_hz - 1e-6)
        start, self.stop = self.stop, self.segment.start + length
        if self.stop > start:
            cause = piece.cause if isinstance(piece, Gap) else CHANNEL_OFF
            yield Gap(self.segment, start, self.stop - start, cause)


class _Resampled(_Narrowed):
    """One segment at a lower rate, with no delay: a stored sample is centred on its own time.

    It is lost if any sample nearest to it was lost, and at the converter's limit if any of them clipped.
    The filter sees a straight line across a gap, and the first and last values held beyond the ends.
    """

    def __init__(self, source: Segment, segment: Segment, columns: list[int]) -> None:
        super().__init__(source, segment, columns)
        self._ratio = source.stream.rate_hz / segment.stream.rate_hz
        self._reach = math.ceil(_REACH * self._ratio) + 1
        self._gain = source.stream.channels[columns[0]].scale / segment.stream.channels[0].scale
        self._causes: list[str] = []
        # Samples are counted from the segment's first. Before it lies room for the filter's reach.
        self._first = -self._reach
        self._counts: Floats = np.full((self._reach, len(columns)), np.nan)
        self._lost = np.zeros(self._reach, np.int16)
        """For each sample, 0 or the number of its gap's cause."""

    def feed(self, piece: Piece) -> Iterator[Piece]:
        step = max(self._reach, _VALUES_AT_ONCE // len(self._columns))
        for start in range(0, piece.stop - piece.start, step):
            if isinstance(piece, Block):
                self._append(piece.counts[start : start + step, self._columns], 0)
            else:
                self._causes += [piece.cause] * (piece.cause not in self._causes)
                self._append(
                    self._nothing(min(step, piece.length - start)), self._causes.index(piece.cause) + 1
                )
            yield from self._emit(self._first + len(self._lost) - self._reach)

    def finish(self) -> Iterator[Piece]:
        end = self._first + len(self._lost)
        self._append(self._nothing(self._reach), self._lost[-1])
        return self._emit(end)

    def _nothing(self, length: int) -> Floats:
        return np.full((length, len(self._columns)), np.nan)

    def _append(self, counts: Counts, cause: int) -> None:
        self._counts = np.concatenate([self._counts, counts])
        self._lost = np.concatenate([self._lost, np.full(len(counts), cause, np.int16)])

    def _emit(self, until: int) -> Iterator[Piece]:
        """The stored samples that fall before the rig's sample `until`."""
        done, due = self.stop - self.segment.start, math.ceil(until / self._ratio - 1e-6)
        if due <= done:
            return
        centres = np.arange(done, due) * self._ratio - self._first
        edges = np.ceil(np.append(centres, centres[-1] + self._ratio) - self._ratio / 2).astype(np.int64)
        lost = np.maximum.reduceat(self._lost[: edges[-1]], edges[:-1])
        counts = self._nothing(0) if lost.all() else self._stored(self._filtered(centres), edges)
        starts = [0, *(np.flatnonzero(np.diff(lost)) + 1).tolist()]
        for start, stop in zip(starts, [*starts[1:], len(lost)], strict=True):
            if lost[start]:
                yield Gap(self.segment, self.stop + start, stop - start, self._causes[lost[start] - 1])
            else:
                yield Block(self.segment, self.stop + start, counts[start:stop])
        self.stop += len(lost)
        spent = math.floor(due * self._ratio) - self._reach - self._first
        self._counts, self._lost, self._first = self._counts[spent:], self._lost[spent:], self._first + spent

    def _filtered(self, centres: Floats) -> Floats:
        """`(centres, channels)`, at positions within the samples held."""
        counts, at = self._counts.T.copy(), np.arange(len(self._lost))
        for channel in counts:
            if (known := np.isfinite(channel)).any() and not known.all():
                channel[~known] = np.interp(at[~known], at[known], channel[known])
        taps = np.arange(1 - self._reach, self._reach)
        windows = sliding_window_view(counts, len(taps), axis=1)
        step, parts = max(1, _VALUES_AT_ONCE // (len(taps) * len(counts))), []
        for first in range(0, len(centres), step):
            whole, fraction = np.divmod(centres[first : first + step], 1)
            fractions, which = np.unique(fraction.round(9), return_inverse=True)
            weights = np.interp((taps - fractions[:, None]) / self._ratio, _OFFSETS, _KERNEL, 0, 0)
            weights /= weights.sum(axis=1, keepdims=True)
            parts.append(
                np.einsum("cnt,nt->nc", windows[:, whole.astype(np.int64) + taps[0]], weights[which])
            )
        return np.concatenate(parts)

    def _stored(self, filtered: Floats, edges: Counts) -> Counts:
        stream: Stream = self.segment.stream
        counts, given = filtered * self._gain, self._counts[: edges[-1]]
        if stream.limits is not None and (limits := self.source.stream.limits) is not None:
            counts = counts.clip(*stream.limits)
            counts[np.logical_or.reduceat(given <= limits[0], edges[:-1])] = stream.limits[0]
            counts[np.logical_or.reduceat(given >= limits[1], edges[:-1])] = stream.limits[1]
        if stream.dtype != "float32":
            reach = np.iinfo(stream.dtype)
            counts = np.rint(np.nan_to_num(counts)).clip(reach.min, reach.max)
        return counts.astype(stream.dtype)
