"""Files that only grow: rows of numbers, and lines of JSON that carry their own checksum.

No file stays open between calls. That costs microseconds, and in return a folder that has gone away is
noticed at the next write, and a reader needs no closing.
"""

import json
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from implantlab.signals import Counts
from implantlab.system import sync_file

Record = dict[str, Any]

_CHECKED_FROM = len(b'{"crc":"00000000",')
_TORN = b" torn\n"


class GrowingFile:
    """A file with one writer. What fails to reach it stays pending, so a flush can be tried again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.pending = bytearray()
        self._size = 0
        self._unsynced = False

    @classmethod
    def of_lines(cls, path: Path) -> "GrowingFile":
        """To go on after the lines that an earlier writer left, the last of which may be torn."""
        file = cls(path)
        file._size = size_of(path)
        if file._size and read_bytes(path, file._size - 1, 1) != b"\n":
            file.pending += _TORN
        return file

    def flush(self, *, durable: bool = False) -> None:
        if not self.pending and not (durable and self._unsynced):
            self.pending = bytearray()  # An array that still views the old one would keep it from growing.
            return
        with self.path.open("r+b" if self._size else "wb") as file:
            file.seek(self._size)
            file.write(self.pending)
            file.flush()
            if durable:
                sync_file(file.fileno())
        if not self._size:
            sync_folder(self.path.parent)
        self._size += len(self.pending)
        self._unsynced = not durable
        self.pending = bytearray()


def sync_folder(folder: Path) -> None:
    """Make a new file's name survive a power cut, where the system lets a folder be synced."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync_file(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        pass


def size_of(path: Path) -> int:
    """Bytes in a file; one that does not exist yet is empty."""
    try:
        return path.stat().st_size
    except FileNotFoundError:
        return 0


def folder_bytes(folder: Path) -> int:
    """Bytes in all the files within a folder, which may come and go meanwhile."""
    return sum(size_of(Path(parent, name)) for parent, _, names in os.walk(folder) for name in names)


def read_bytes(path: Path, start: int, count: int) -> bytes:
    """Up to `count` bytes from `start`."""
    try:
        with path.open("rb") as file:
            file.seek(start)
            return file.read(count)
    except FileNotFoundError:
        return b""


def read_rows(
    path: Path, dtype: np.dtype[Any], shape: tuple[int, ...], start: int, stop: int, *, offset: int = 0
) -> Counts:
    """Rows `start` to `stop` as `(rows, *shape)`. Raises `OSError` if the file no longer has them."""
    rows = np.empty((stop - start, *shape), dtype)
    if rows.size:
        with path.open("rb") as file:
            file.seek(offset + start * rows[0].nbytes)
            if file.readinto(rows.view(np.uint8).data) != rows.nbytes:
                raise OSError(f"{path.name} has become shorter since the recording was opened.")
    return rows


def encode_line(record: Mapping[str, Any]) -> bytes:
    rest = json.dumps(record, separators=(",", ":"), default=_plain).encode()[1:]
    return b'{"crc":"%08x",%s\n' % (zlib.crc32(rest), rest)


def read_lines(path: Path, size: int | None = None) -> Iterator[Record]:
    """The intact records among a file's first `size` bytes."""
    for line in _whole_lines(path, size):
        if is_intact(line):
            record: Record = json.loads(line)
            del record["crc"]
            yield record


def damaged_lines(path: Path) -> list[int]:
    """The numbers, from 1, of the lines that were written whole and have changed since."""
    lines = enumerate(_whole_lines(path, None), 1)
    return [number for number, line in lines if is_damaged(line)]


def append_line(path: Path, record: Mapping[str, Any]) -> None:
    """Add a record durably. It takes one appending write, so several processes may do this at once."""
    line = encode_line(record)
    size = size_of(path)
    if size and read_bytes(path, size - 1, 1) != b"\n":
        line = _TORN + line
    with path.open("ab") as file:
        file.write(line)
        file.flush()
        sync_file(file.fileno())
    if not size:
        sync_folder(path.parent)


def _whole_lines(path: Path, size: int | None) -> Iterator[bytes]:
    left = size_of(path) if size is None else size
    if not left:
        return
    with path.open("rb") as file:
        for line in file:
            left -= len(line)
            if left < 0 or not line.endswith(b"\n"):
                return
            yield line


def is_damaged(line: bytes) -> bool:
    return not is_intact(line) and not line.endswith(_TORN)


def is_intact(line: bytes) -> bool:
    return line.startswith(b'{"crc":"%08x",' % zlib.crc32(line[_CHECKED_FROM:-1]))


def _plain(value: object) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"A recording stores JSON values only, and {value!r} is not one.")
