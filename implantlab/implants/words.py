"""Converter counts as shift-register words. Bits are uint8 arrays of 0 and 1, in the order sent."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from implantlab.signals import Counts, Stream

BitArray: TypeAlias = NDArray[np.uint8]

_WEIGHTS = (1 << np.arange(15, -1, -1)).astype(np.float32)


def word_bits(stream: Stream) -> int:
    """The length of the words of a converter's stream."""
    if stream.limits is None:
        raise ValueError(f"Stream {stream.name!r} has no limits, so its word length is unknown.")
    return int(stream.limits[1] - stream.limits[0]).bit_length()


def to_bits(counts: Counts, bits: int) -> BitArray:
    """Signed counts of any shape to `(*shape, bits)`: offset binary, most significant bit first."""
    codes = np.ascontiguousarray(counts.astype(np.int32) + (1 << bits - 1), dtype=">u2")
    return np.unpackbits(codes.view(np.uint8)).reshape(*counts.shape, 16)[..., 16 - bits :]


def from_bits(words: BitArray) -> NDArray[np.int16]:
    """The inverse of `to_bits`."""
    bits = words.shape[-1]
    # float32 holds these sums exactly, and its matrix product is many times faster than an integer one.
    codes = words.reshape(-1, bits).astype(np.float32) @ _WEIGHTS[16 - bits :]
    return np.asarray(codes - (1 << bits - 1), dtype=np.int16).reshape(words.shape[:-1])


def bits_of(data: bytes) -> BitArray:
    """The bits of bytes that are packed most significant first, as a serial port gives them."""
    return np.unpackbits(np.frombuffer(data, dtype=np.uint8))
