"""Walks an HDF5 file that may come from anyone, without letting it reach beyond itself."""

from typing import Any

import h5py
import numpy as np

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, quoted

_MOST_OBJECTS = 50_000
_FILTERS = (h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32, h5py.h5z.FILTER_LZF)


def checked_groups(file: Any, file_bytes: int, *, most_bytes: int | None = None) -> list[Any]:
    """Every group, once the whole file is known to be self-contained and of a sane size unpacked."""
    links: list[tuple[str, int]] = []

    def note(name: bytes, info: Any) -> bool | None:
        links.append((name.decode(errors="replace"), info.type))
        return len(links) > _MOST_OBJECTS or None

    file.id.links.visit(note, info=True)
    limits.at_most(len(links), _MOST_OBJECTS, "objects")
    for name, kind in links:
        if kind not in (h5py.h5l.TYPE_HARD, h5py.h5l.TYPE_SOFT):
            raise _outside(name)
    groups, unpacked_bytes = [], 0
    for name in (name for name, kind in links if kind == h5py.h5l.TYPE_HARD):
        node = file[name]
        if isinstance(node, h5py.Group):
            groups.append(node)
        elif isinstance(node, h5py.Dataset):
            _check_dataset(name, node)
            unpacked_bytes += (node.size or 0) * node.dtype.itemsize
    limits.check_expansion(unpacked_bytes, file_bytes)
    limits.at_most(unpacked_bytes, most_bytes or unpacked_bytes, "bytes of data")
    return groups


def _check_dataset(name: str, dataset: Any) -> None:
    properties = dataset.id.get_create_plist()
    if properties.get_external_count() or properties.get_layout() == h5py.h5d.VIRTUAL:
        raise _outside(name)
    filters = [properties.get_filter(at)[0] for at in range(properties.get_nfilters())]
    # Deflating twice over would get round the bound on a chunk's size.
    if not set(filters) <= set(_FILTERS) or sum(code in (_FILTERS[0], _FILTERS[-1]) for code in filters) > 1:
        raise FormatError(
            f"{quoted(name)} is compressed in an unusual way. Repack it: h5repack -f GZIP=4 IN OUT"
        )
    if dataset.chunks:
        chunk_bytes = int(np.prod(dataset.chunks, dtype=float)) * dataset.dtype.itemsize
        limits.at_most(chunk_bytes, limits.MAX_PIECE_BYTES, "bytes in a chunk")


def _outside(name: str) -> FormatError:
    return FormatError(
        f"{quoted(name)} refers to another file, which an import does not follow. "
        "Export a copy that holds its own data."
    )


def whole(dataset: Any) -> list[Any]:
    """A small dataset's entries, with text decoded; none if it is absent."""
    if not isinstance(dataset, h5py.Dataset) or not dataset.size:
        return []
    limits.at_most(dataset.size, limits.MAX_EVENTS, "entries in a table")
    limits.at_most(dataset.size * dataset.dtype.itemsize, limits.MAX_PIECE_BYTES, "bytes in a table")
    if dataset.dtype.kind != "O" or dataset.ndim != 1:
        return [plain(entry) for entry in np.ravel(dataset[()]).tolist()] if dataset.ndim < 2 else []
    # Entries of varying length may all point at one long text.
    entries, size = [], 0
    for start in range(0, dataset.size, 64):
        piece = [plain(entry) for entry in dataset[start : start + 64]]
        size += sum(len(str(entry)) for entry in piece)
        limits.at_most(size, limits.MAX_PIECE_BYTES, "bytes in a table")
        entries += piece
    return entries


def plain(value: Any) -> Any:
    """Text as `str`. Early writers of NWB 2 made an array of one entry of every attribute."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value
