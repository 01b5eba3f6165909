"""The layout of a packed volume: an index, then chunks of rows in which each channel is a Pco stream."""

import struct
import zlib
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

import numpy as np
from pcodec import ChunkConfig, DeltaSpec, standalone

from implantlab.signals import Counts, Stream

_ENTRY = struct.Struct("<QII")
_PREDICTED_CHANNELS = 2
"""A linear predictor saves up to 6% more and unpacks at a third of the speed, which only a few can afford."""
_ORDER = 6


def chunk_rows(stream: Stream) -> int:
    """About ten seconds, which is what one damaged bit costs, but few enough to unpack in a moment."""
    return max(1024, min(int(10 * stream.rate_hz), 16384 if len(stream.channels) <= 16 else 4096))


def write_packed(file: BinaryIO, stream: Stream, n_rows: int, read: Callable[[int, int], Counts]) -> None:
    """Pack `read(start, stop)`, which gives `(rows, channels)`. Each chunk is unpacked again and compared."""
    step = chunk_rows(stream)
    starts = range(0, n_rows, step)
    configs = [ChunkConfig()]
    if len(stream.channels) <= _PREDICTED_CHANNELS and stream.dtype == "int16":
        configs.append(ChunkConfig(delta_spec=DeltaSpec.try_conv1(_ORDER)))
    index = bytearray()
    file.seek(len(starts) * _ENTRY.size)
    for number, start in enumerate(starts):
        columns = np.ascontiguousarray(read(start, min(start + step, n_rows)).T, stream.dtype)
        # Pcodec 1.1 predicts in batches of 512, and panics if the last is shorter than the order.
        tried = configs[:1] if 0 < columns.shape[1] % 512 <= _ORDER else configs
        packed = [min((standalone.simple_compress(c, each) for each in tried), key=len) for c in columns]
        chunk = b"".join([np.array([len(each) for each in packed], "<u4").tobytes(), *packed])
        if unpack(chunk, stream, columns.shape[1], range(len(columns))).tobytes() != columns.tobytes():
            raise RuntimeError(f"Rows from {start} of stream {stream.name!r} did not unpack as they were.")
        index += _ENTRY.pack(file.tell(), len(chunk), zlib.crc32(chunk, number))
        file.write(chunk)
    file.seek(0)
    file.write(index)


def read_chunk(file: BinaryIO, stream: Stream, number: int) -> bytes | None:
    """None if it fails its checksum."""
    file.seek(number * _ENTRY.size)
    if len(entry := file.read(_ENTRY.size)) < _ENTRY.size:
        return None
    offset, size, crc = _ENTRY.unpack(entry)
    if not 0 < size <= 16 * chunk_rows(stream) * len(stream.channels) or offset + size > file.seek(0, 2):
        return None
    file.seek(offset)
    chunk = file.read(size)
    return chunk if zlib.crc32(chunk, number) == crc else None


def unpack(chunk: bytes, stream: Stream, n_rows: int, columns: Sequence[int]) -> Counts:
    """`(columns, rows)` counts."""
    sizes = np.frombuffer(chunk, "<u4", len(stream.channels))
    edges: list[Any] = [sizes.nbytes, *(sizes.nbytes + sizes.cumsum()).tolist()]
    counts = np.empty((len(columns), n_rows), stream.dtype)
    for out, column in zip(counts, columns, strict=True):
        done = standalone.simple_decompress_into(chunk[edges[column] : edges[column + 1]], out)
        if done.n_processed != n_rows or not done.finished:
            raise OSError(f"A chunk of stream {stream.name!r} does not hold the rows that its name says.")
    return counts
