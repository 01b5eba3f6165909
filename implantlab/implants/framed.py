"""Framed telemetry, for the wireless link and serial base stations. docs/telemetry.md gives the format."""

import struct
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from implantlab.implants.words import BitArray, from_bits, to_bits, word_bits
from implantlab.signals import Counts, Stream
from implantlab.timeline import Timeline

DAMAGED = "link errors"
RESTARTED = "implant restarted"

_SYNC = 0xEB90
_HEADER = struct.Struct(">HBBI")  # sync word, stream number, samples, counter
_CRC = struct.Struct(">I")
_HEADER_BITS = 8 * _HEADER.size
_SYNC_BITS = bytes(int(bit) for bit in f"{_SYNC:016b}")
_COUNTER_RANGE = 1 << 32
_MAX_SAMPLES = 255

# Frames that stay this far behind what was declared lost come from a counter that started again.
_LATE_S = 5.0


@dataclass(frozen=True, slots=True)
class FrameLayout:
    """One stream's frames: up to `samples` rows of `channels` words, each of `bits` bits."""

    stream: str
    channels: int
    bits: int
    samples: int = _MAX_SAMPLES

    @classmethod
    def of(cls, stream: Stream, *, frame_s: float) -> Self:
        """The layout whose frames last about `frame_s`."""
        samples = min(max(round(frame_s * stream.rate_hz), 1), _MAX_SAMPLES)
        return cls(stream.name, len(stream.channels), word_bits(stream), samples)

    def frame_bits(self, samples: int) -> int:
        """The length of a frame of so many samples: always whole bytes."""
        return 8 * (_HEADER.size + -(-samples * self.channels * self.bits // 8) + _CRC.size)


def framed_bps(streams: Sequence[Stream], layouts: Sequence[FrameLayout]) -> float:
    """The bit rate of these streams in full frames."""
    pairs = zip(streams, layouts, strict=True)
    return sum(s.rate_hz * layout.frame_bits(layout.samples) / layout.samples for s, layout in pairs)


def encode_frames(counts: Counts, layout: FrameLayout, *, number: int, counter: int) -> list[bytes]:
    """Frame `(samples, channels)` counts of stream `number`, the first of them conversion `counter`."""
    words = to_bits(counts, layout.bits).reshape(len(counts), layout.channels * layout.bits)
    frames = []
    for first in range(0, len(counts), layout.samples):
        rows = words[first : first + layout.samples]
        header = _HEADER.pack(_SYNC, number, len(rows), (counter + first) % _COUNTER_RANGE)
        body = header + np.packbits(rows).tobytes()
        frames.append(body + _CRC.pack(zlib.crc32(body)))
    return frames


class _Frame(NamedTuple):
    number: int
    counter: int
    samples: int
    payload: bytes  # one byte a bit


class FramedReceiver:
    """Finds frames in a bit stream, however it is cut, and writes their samples and the gaps between.

    A frame's stream number is its layout's place in `layouts`. Each stream needs an open segment.
    `counters` gives the counter of each stream's next sample; without it the first frame sets the count.
    """

    def __init__(
        self, timeline: Timeline, layouts: Sequence[FrameLayout], *, counters: Mapping[str, int] | None = None
    ) -> None:
        self._timeline = timeline
        self._layouts = tuple(layouts)
        self._pending = b""
        # A sample's index less its counter, and the index that followed the last good frame.
        self._offset = {name: timeline.next_index(name) - count for name, count in (counters or {}).items()}
        self._heard = {layout.stream: timeline.next_index(layout.stream) for layout in layouts}

    def feed(self, bits: BitArray) -> None:
        """Take `(n,)` bits, each 0 or 1."""
        self._pending += np.asarray(bits, dtype=np.uint8).tobytes()
        runs: dict[int, list[_Frame]] = {}
        for frame in self._frames():
            run = runs.setdefault(frame.number, [])
            if run and frame.counter != run[-1].counter + run[-1].samples:
                self._write(run)
                run.clear()
            if run or self._in_order(frame):
                run.append(frame)
            else:
                self._write([frame])
        for run in runs.values():
            self._write(run)

    def _frames(self) -> Iterator[_Frame]:
        data = self._pending
        position, unfinished = 0, None
        by_phase: dict[int, bytes] = {}  # the bits as bytes, for each place within a byte that a sync has
        while (start := data.find(_SYNC_BITS, position)) >= 0:
            position, stop = start + 1, start + _HEADER_BITS
            if stop <= len(data):
                first, phase = divmod(start, 8)
                if (packed := by_phase.get(phase)) is None:
                    packed = by_phase[phase] = np.packbits(np.frombuffer(data, np.uint8, -1, phase)).tobytes()
                _, number, samples, counter = _HEADER.unpack_from(packed, first)
                if number >= len(self._layouts) or not samples:
                    continue
                layout = self._layouts[number]
                stop = start + layout.frame_bits(samples)
            if stop > len(data):
                # Look on: a damaged header must not hold up the good frames behind it.
                unfinished = start if unfinished is None else unfinished
            elif _is_sound(by_phase[phase][first : stop // 8]):
                position, unfinished = stop, None
                start += _HEADER_BITS
                yield _Frame(
                    number, counter, samples, data[start : start + samples * layout.channels * layout.bits]
                )
        tail = max(position, len(data) - len(_SYNC_BITS) + 1)
        self._pending = data[tail if unfinished is None else unfinished :]

    def _in_order(self, frame: _Frame) -> bool:
        name = self._layouts[frame.number].stream
        return self._index(name, frame.counter) >= self._timeline.next_index(name)

    def _index(self, name: str, counter: int) -> int:
        """The index nearest to the stream's next one that has this counter."""
        expected = self._timeline.next_index(name)
        offset = self._offset.setdefault(name, expected - counter)
        half = _COUNTER_RANGE // 2
        return expected + (counter + offset - expected + half) % _COUNTER_RANGE - half

    def _write(self, run: Sequence[_Frame]) -> None:
        """Write frames of one stream that follow one another."""
        if not run:
            return
        timeline, layout = self._timeline, self._layouts[run[0].number]
        name = layout.stream
        words = np.frombuffer(b"".join([frame.payload for frame in run]), np.uint8)
        counts = from_bits(words.reshape(-1, layout.channels, layout.bits))
        index, expected = self._index(name, run[0].counter), timeline.next_index(name)
        if index + len(counts) == self._heard[name] and run[0].counter:
            return  # the last frame again
        if index != expected or index < self._heard[name]:
            stream = timeline.segment(name).stream
            if index < self._heard[name] or expected - index > _LATE_S * stream.rate_hz + len(counts):
                timeline.open(stream, start_s=timeline.next_time_s(name), cause=RESTARTED)
                self._offset[name], index = expected - run[0].counter, expected
            timeline.skip(name, index - expected, DAMAGED)
        timeline.write(name, counts[expected - index :] if index < expected else counts)
        self._heard[name] = index + len(counts)


def _is_sound(frame: bytes) -> bool:
    return _CRC.pack(zlib.crc32(frame[: -_CRC.size])) == frame[-_CRC.size :]
