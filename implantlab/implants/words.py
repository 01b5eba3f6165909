"""Converter counts as shift-register words. Bits are uint8 arrays of 0 and 1, in the order sent."""

from functools import cache
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from implantlab.signals import Counts, Stream

BitArray: TypeAlias = NDArray[np.uint8]

_WEIGHTS = (1 << np.arange(15, -1, -1)).astype(np.uint16)


def word_bits(stream: Stream) -> int:
    """The length of the words of a converter's stream."""
    if stream.limits is None:
        raise ValueError(f"Stream {stream.name!r} has no limits, so its word length is unknown.")
    return int(stream.limits[1] - stream.limits[0]).bit_length()


@cache
def _words(bits: int) -> BitArray:
    """The word of each count, modulo 2**bits."""
    codes = (np.arange(1 << bits) ^ 1 << bits - 1).astype(">u2")
    return np.unpackbits(codes.view(np.uint8)).reshape(-1, 16)[:, 16 - bits :].copy()


def to_bits(counts: Counts, bits: int) -> BitArray:
    """Signed counts of any shape to `(*shape, bits)`: offset binary, most significant bit first."""
    return _words(bits).take(counts.astype(np.intp), axis=0, mode="wrap")


def from_bits(words: BitArray) -> NDArray[np.int16]:
    """The inverse of `to_bits`."""
    weights = _WEIGHTS[16 - words.shape[-1] :]
    return np.asarray(words @ weights - weights[0]).astype(np.int16)


def bits_of(data: bytes) -> BitArray:
    """The bits of bytes that are packed most significant first, as a serial port gives them."""
    return np.unpackbits(np.frombuffer(data, np.uint8))
