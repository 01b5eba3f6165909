"""Loads a MATLAB file through pymatreader, once its size is known to be within the limits."""

import struct
import zlib
from typing import IO, Any

import numpy as np
from pymatreader import read_mat

from implantlab.formats import limits
from implantlab.formats.errors import cut_short
from implantlab.formats.tracks import Source

_HEADER_BYTES, _COMPRESSED = 128, 15


def load(source: Source) -> dict[str, Any]:
    """The variables, with structures as dicts, cells as lists, and arrays without their axes of length 1."""
    limits.at_most(source.size, limits.MAX_LOADED_BYTES, "bytes of MATLAB data")
    with source.path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        if header.startswith(b"MATLAB 7.3"):
            import h5py

            from implantlab.formats.nwb.hdf5 import checked_groups

            with h5py.File(source.path, "r", locking=False) as stored:
                checked_groups(stored, source.size, most_bytes=limits.MAX_LOADED_BYTES)
        else:
            _check_unpacked(file, "<" if header[-2:] == b"IM" else ">", source.size)
    return {key: value for key, value in read_mat(str(source.path)).items() if not key.startswith("__")}


def _check_unpacked(file: IO[bytes], order: str, size: int) -> None:
    total = 0
    while len(tag := file.read(8)) == 8:
        kind, length = struct.unpack(f"{order}II", tag)
        end = file.tell() + length
        if end > size:
            raise cut_short(f"its last variable lacks {end - size:,} bytes")
        # A packed variable begins with its own unpacked length.
        inner = (
            zlib.decompressobj().decompress(file.read(min(length, 4096)), 8) if kind == _COMPRESSED else tag
        )
        total += struct.unpack(f"{order}II", inner)[1]
        limits.check_expansion(total, size)
        limits.at_most(total, limits.MAX_LOADED_BYTES, "bytes of MATLAB data")
        file.seek(end)


def as_list(value: Any) -> list[Any]:
    """A cell's or a structure array's entries. One of a single entry loads as that entry."""
    return list(value) if isinstance(value, list) or np.ndim(value) else [value]


def scalar(value: Any) -> float | None:
    """The number in a value that is one finite number."""
    is_number = isinstance(value, int | float | np.number | np.ndarray) and np.size(value) == 1
    if is_number and np.asarray(value).dtype.kind in "biuf" and np.isfinite(value):
        return float(np.asarray(value).item())
    return None
