"""Finds a recording's events by time, kind or id, and reads only those that are asked for.

The index has a row for each line of the events and edits files. They only grow, so a process keeps the index
of a large one and adds to it. `save` stores it, which spares other processes the first reading.
"""

import hashlib
import json
import struct
import threading
import zlib
from collections.abc import Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic_core import from_json

from implantlab.recording.files import Record, is_damaged, is_intact, read_bytes, size_of
from implantlab.recording.journal import EDITS, EVENT_INDEX, EVENTS, read_event
from implantlab.signals import Event

_FILES = (EVENTS, EDITS)
_ROW = np.dtype(
    {
        "names": ["key", "offset", "time_s", "duration_s", "kind", "file", "state"],
        "formats": ["<i8", "<i8", "<f8", "<f8", "<u4", "<u2", "<u2"],
    }
)
_PRESENT, _REMOVED, _DAMAGED = range(3)
_HEADER = struct.Struct("<qII")
_WORTH_KEEPING_BYTES = 256 << 10
_WORTH_SAVING_BYTES = 1 << 20
_BATCH_BYTES = 1 << 20
_TAIL_BYTES = 4096

Rows = NDArray[Any]


@dataclass(frozen=True, eq=False)
class EventList:
    """Events in time order, each with its id. `n_damaged` counts the recording's unreadable ones."""

    folder: Path
    rows: Rows
    n_damaged: int

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[tuple[str, Event]]:
        with ExitStack() as stack:
            used = np.unique(self.rows["file"]).tolist()
            files = {at: stack.enter_context((self.folder / _FILES[at]).open("rb")) for at in used}
            for file, offset in zip(self.rows["file"], self.rows["offset"], strict=True):
                files[file].seek(offset)
                if is_intact(line := files[file].readline()):
                    record = _parsed(line)
                    yield record["id"], read_event(record)

    def page(self, offset: int, limit: int) -> "EventList":
        return replace(self, rows=self.rows[offset : offset + limit])

    def spread(self, limit: int) -> "EventList":
        """At most `limit`, to plot: the first of each kind in each of as many equal stretches as fit."""
        if len(self) <= limit:
            return self
        times_s, kinds = self.rows["time_s"].copy(), self.rows["kind"].copy()
        present = np.unique(kinds[np.append(True, kinds[1:] != kinds[:-1])])
        edges_s = np.linspace(times_s[0], times_s[-1], max(1, limit // len(present)), endpoint=False)
        firsts = np.searchsorted(times_s, edges_s)
        chosen = []
        for kind in present:
            own = np.flatnonzero(kinds == kind)
            chosen.append(own[np.minimum(np.searchsorted(own, firsts), len(own) - 1)])
        return self._only(np.unique(np.concatenate(chosen))[:limit])

    def get(self, event_id: str) -> Event | None:
        return dict(iter(self._only(np.flatnonzero(self.rows["key"] == _key(event_id))))).get(event_id)

    def _only(self, positions: NDArray[np.intp]) -> "EventList":
        return replace(self, rows=self.rows.take(positions))


def find_events(
    folder: Path, sizes: tuple[int, int], kinds: Collection[str], start_s: float, stop_s: float
) -> EventList:
    """Those that touch a span, within the first `sizes` bytes of the events file and of the edits file."""
    index = _kept(folder) if sum(sizes) > _WORTH_KEEPING_BYTES else _Index(folder)
    return index.find(sizes, frozenset(kinds), start_s, stop_s)


def is_due(folder: Path) -> bool:
    """Whether the stored index lacks enough events to be worth saving again."""
    size, header = size_of(folder / EVENTS), read_bytes(folder / EVENT_INDEX, 0, _HEADER.size)
    covered: int = _HEADER.unpack(header)[0] if len(header) == _HEADER.size else 0
    return size - covered > max(_WORTH_SAVING_BYTES, size // 20)


def save(folder: Path, partial: Path) -> None:
    if is_due(folder):
        lines = _Lines(folder, 0)
        rows = lines.up_to(size_of(folder / EVENTS))
        try:
            partial.write_bytes(
                _HEADER.pack(lines.covered, lines.tail_crc, zlib.crc32(rows.data)) + rows.tobytes()
            )
            partial.replace(folder / EVENT_INDEX)
        finally:
            partial.unlink(missing_ok=True)


class _Lines:
    """The rows of one file's first `covered` bytes. `tail_crc` shows if the file has since been replaced."""

    def __init__(self, folder: Path, file: int) -> None:
        self._path, self._file = folder / _FILES[file], file
        self._rows, self.covered, self.tail_crc = np.empty(0, _ROW), 0, 0
        stored = folder / EVENT_INDEX
        if not file and len(data := read_bytes(stored, 0, size_of(stored))) > _HEADER.size:
            covered, tail_crc, crc = _HEADER.unpack_from(data)
            if zlib.crc32(body := memoryview(data)[_HEADER.size :]) == crc:
                self._rows, self.covered, self.tail_crc = np.frombuffer(body, _ROW), covered, tail_crc

    @property
    def stale(self) -> bool:
        return not 0 <= self.covered <= size_of(self._path) or self._tail_crc() != self.tail_crc

    def up_to(self, size: int) -> Rows:
        if self.stale:
            self._rows, self.covered, self.tail_crc = np.empty(0, _ROW), 0, 0
        if size < self.covered:
            return self._rows[self._rows["offset"] < size]
        if size > self.covered:
            pieces, covered = [self._rows], self.covered
            with self._path.open("rb") as file:
                file.seek(covered)
                while covered < size and (batch := file.readlines(_BATCH_BYTES)):
                    rows = []
                    for line in batch:
                        if covered + len(line) > size or not line.endswith(b"\n"):
                            size = covered
                            break
                        if row := self._row(line, covered):
                            rows.append(row)
                        covered += len(line)
                    pieces.append(np.array(rows, _ROW))
            self._rows, self.covered = np.concatenate(pieces), covered
            self.tail_crc = self._tail_crc()
        return self._rows

    def _tail_crc(self) -> int:
        count = min(self.covered, _TAIL_BYTES)
        return zlib.crc32(read_bytes(self._path, self.covered - count, count))

    def _row(self, line: bytes, offset: int) -> tuple[float, ...] | None:
        if not is_intact(line):
            return (0, offset, 0, 0, 0, self._file, _DAMAGED) if is_damaged(line) else None
        record = _parsed(line)
        if record["type"] == "event":
            when = (record["time_s"], record["duration_s"])
            return (_key(record["id"]), offset, *when, _kind(record["kind"]), self._file, _PRESENT)
        return (
            (_key(record["id"]), offset, 0, 0, 0, self._file, _REMOVED)
            if record["type"] == "remove"
            else None
        )


class _Index:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._lines = [_Lines(folder, file) for file in range(len(_FILES))]
        self._sizes: tuple[int, int] | None = None
        self._last: tuple[object, EventList] | None = None

    def find(self, sizes: tuple[int, int], kinds: frozenset[str], start_s: float, stop_s: float) -> EventList:
        with self._lock:
            if sizes != self._sizes or any(lines.stale for lines in self._lines):
                self._all = self._merged(*(each.up_to(n) for each, n in zip(self._lines, sizes, strict=True)))
                self._sizes, self._last = sizes, None
            # The pages of one list come one after another, and each then costs only its own length.
            if self._last is None or self._last[0] != (kinds, start_s, stop_s):
                rows = self._all.rows
                wanted = (rows["time_s"] < stop_s) & (start_s - rows["duration_s"] <= rows["time_s"])
                if kinds:
                    wanted &= np.isin(rows["kind"], [_kind(kind) for kind in kinds])
                found = self._all if wanted.all() else self._all._only(np.flatnonzero(wanted))
                self._last = (kinds, start_s, stop_s), found
            return self._last[1]

    def _merged(self, recorded: Rows, edits: Rows) -> EventList:
        """A changed event keeps its place among those of the same time."""
        n_damaged = sum(int(np.count_nonzero(rows["state"] == _DAMAGED)) for rows in (recorded, edits))
        edits = edits[edits["state"] != _DAMAGED]
        rows = recorded
        if latest := {key: at for at, key in enumerate(edits["key"].tolist())}:
            changed = np.flatnonzero(np.isin(recorded["key"], list(latest)))
            sources = [latest[key] for key in recorded["key"][changed].tolist()]
            replacing = set(sources)
            rows = np.concatenate([recorded, edits[[at for at in latest.values() if at not in replacing]]])
            rows[changed] = edits[sources]
        present = np.flatnonzero(rows["state"] == _PRESENT)
        order = present[np.argsort(rows["time_s"][present], kind="stable")]
        return EventList(self._folder, rows.take(order), n_damaged)


@lru_cache(maxsize=6)
def _kept(folder: Path) -> _Index:
    return _Index(folder)


def _key(event_id: str) -> int:
    """A recorded event's own number, or else a negative hash."""
    if event_id[:1] == "r" and event_id[1:].isdecimal() and len(event_id) < 19:
        return int(event_id[1:])
    return -1 - int.from_bytes(hashlib.blake2b(event_id.encode(errors="replace"), digest_size=7).digest())


@lru_cache(maxsize=64)
def _kind(name: str) -> int:
    return zlib.crc32(name.encode(errors="replace"))


def _parsed(line: bytes) -> Record:
    try:
        record: Record = from_json(line)
    except ValueError:  # It is the quicker, but takes no lone surrogate and little nesting.
        record = json.loads(line)
    return record
