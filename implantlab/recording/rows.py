"""A segment's stored rows, raw or packed. None is read without being held against its checksum."""

import zlib
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise

import numpy as np

from implantlab.recording import packing
from implantlab.recording.commits import Commits
from implantlab.recording.files import append_line, read_rows
from implantlab.recording.journal import DAMAGE
from implantlab.recording.ranges import Ranges
from implantlab.recording.volumes import Listing, Volume, raw_name
from implantlab.signals import Counts, Segment


class StoredRows:
    """`damaged` has the rows that are known to be bad, and grows as more are read. They read as zeros.

    What is found is noted in the folder, so that later readers know of it without reading everything.
    """

    def __init__(self, listing: Listing, segment: Segment, commits: Commits, expected: int) -> None:
        self._folder, self._segment, self._commits = listing.folder, segment, commits
        self._dtype = np.dtype(segment.stream.dtype).newbyteorder("<")
        self._width = len(segment.stream.channels)
        self.row_bytes = self._dtype.itemsize * self._width
        self._take(listing)
        if self.count < expected or self.holes():
            self._take(Listing(self._folder))  # A volume may have been begun or packed since the listing.
        self.damaged, self._checked = Ranges(), Ranges()
        self._unpacked: tuple[object, Counts] | None = None
        self._noted = Ranges()
        for hole in self.holes():
            self.damaged.add(*hole)
        for start, stop in sorted(listing.suspects.get(segment.number, ())):
            self._recall(start, min(stop, self.count))

    @property
    def count(self) -> int:
        return self.volumes[-1].stop if self.volumes else 0

    def name_at(self, row: int) -> str:
        """The file that holds a row, or should."""
        found = self._volume_at(row)
        return found.name if found else raw_name(self._segment.number, 0)

    def give_up(self, start: int, stop: int) -> None:
        """Count rows as damaged for a reason that lies outside them."""
        self.damaged.add(start, stop)
        self._noted.add(start, stop)

    def check(self, start: int, stop: int) -> None:
        """Hold rows against their checksums, unless that has been done."""
        if unchecked := self._checked.outside(start, stop):
            for first, last in unchecked:
                self._visit(first, last, self._check)
            self._note(start, stop)

    def read(self, start: int, stop: int, columns: Sequence[int] | None = None) -> Counts:
        """`(rows, columns)` counts. Raises `OSError` if the files no longer have them."""
        columns = None if columns is None or list(columns) == list(range(self._width)) else list(columns)
        pieces: list[Counts] = []
        at = start

        def take(volume: Volume, first: int, last: int) -> None:
            nonlocal at
            counts = (self._read_packed if volume.packed else self._read_raw)(volume, first, last, columns)
            pieces.extend([*zeros(first - at), counts])
            at = last

        def zeros(n_rows: int) -> list[Counts]:
            return [np.zeros((n_rows, len(columns or range(self._width))), self._dtype)] * (n_rows > 0)

        self._visit(start, stop, take)
        self._note(start, stop)
        pieces += zeros(stop - at) or [zeros(1)[0][:0]] * (not pieces)
        counts = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        for first, last in self.damaged.within(start, stop):
            counts[first - start : last - start] = 0
        return counts

    def _take(self, listing: Listing) -> None:
        self.volumes = listing.volumes(self._segment.number, self.row_bytes)

    def holes(self) -> list[tuple[int, int]]:
        """The rows that no file has, though a later one goes on after them."""
        pairs = pairwise([Volume(0, 0, False, ""), *self.volumes])
        return [(one.stop, following.first) for one, following in pairs if one.stop < following.first]

    def _volume_at(self, row: int) -> Volume | None:
        at = bisect_right(self.volumes, row, key=lambda volume: volume.first)
        return self.volumes[at - 1] if at else None

    def _visit(self, start: int, stop: int, action: Callable[[Volume, int, int], None]) -> None:
        """Call `action` with each volume's share of some rows. A raw one may be packed at any moment."""
        volumes = self.volumes
        at = max(0, bisect_right(volumes, start, key=lambda volume: volume.first) - 1)
        for volume in volumes[at : bisect_right(volumes, stop, key=lambda volume: volume.first)]:
            if (first := max(start, volume.first)) < (last := min(stop, volume.stop)):
                try:
                    action(volume, first, last)
                except FileNotFoundError:
                    self._take(Listing(self._folder))
                    now = self._volume_at(first)
                    if now is None or now.stop < last:
                        raise
                    action(now, first, last)
                start = last

    def _check(self, volume: Volume, start: int, stop: int) -> None:
        with (self._folder / volume.name).open("rb") as file:
            if volume.packed:
                for number, first, last in self._chunks(volume, start, stop):
                    self._judge(
                        first, last, packing.read_chunk(file, self._segment.stream, number) is not None
                    )
                return
            checked = [start, stop]
            for first, last, crc in self._commits.pieces(start, stop):
                # A piece of a file that was cut has lost its checksum, and what is left of it is kept.
                if volume.first <= first and last <= volume.stop:
                    file.seek((first - volume.first) * self.row_bytes)
                    if len(data := file.read(size := (last - first) * self.row_bytes)) < size:
                        raise OSError(f"{volume.name} has become shorter since the recording was opened.")
                    if zlib.crc32(data) != crc:
                        self.damaged.add(first, last)
                    checked = [min(checked[0], first), max(checked[1], last)]
            self._checked.add(*checked)

    def _judge(self, start: int, stop: int, intact: bool) -> None:
        if not intact:
            self.damaged.add(start, stop)
        self._checked.add(start, stop)

    def _chunks(self, volume: Volume, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """The number, first row and stop of each chunk that holds any of these rows."""
        step = packing.chunk_rows(self._segment.stream)
        for number in range((start - volume.first) // step, (stop - 1 - volume.first) // step + 1):
            first = volume.first + number * step
            yield number, first, min(first + step, volume.stop)

    def _read_raw(self, volume: Volume, start: int, stop: int, columns: list[int] | None) -> Counts:
        for first, last in self._checked.outside(start, stop):
            self._check(volume, first, last)
        span = (start - volume.first, stop - volume.first)
        counts = read_rows(self._folder / volume.name, self._dtype, (self._width,), *span)
        return counts if columns is None else counts[:, columns]

    def _read_packed(self, volume: Volume, start: int, stop: int, columns: list[int] | None) -> Counts:
        stream, chosen = self._segment.stream, columns or range(self._width)
        counts = np.empty((stop - start, len(chosen)), self._dtype)
        with (self._folder / volume.name).open("rb", buffering=0) as file:
            for number, first, last in self._chunks(volume, start, stop):
                # The last chunk is kept, because a recording with many gaps is read in many short runs.
                kept = self._unpacked
                if kept is None or kept[0] != (first, chosen):
                    chunk = packing.read_chunk(file, stream, number)
                    self._judge(first, last, chunk is not None)
                    if chunk is None:
                        continue
                    kept = self._unpacked = (
                        (first, chosen),
                        packing.unpack(chunk, stream, last - first, chosen),
                    )
                begin, end = max(start, first), min(stop, last)
                counts[begin - start : end - start] = kept[1][:, begin - first : end - first].T
        return counts

    def _recall(self, start: int, stop: int) -> None:
        """Believe a note if its two ends are still bad. The file may have been put back from a backup."""
        self._noted.add(start, stop)
        check = partial(self._visit, action=self._check)
        if start < stop:
            check(start, start + 1)
            check(stop - 1, stop)
            if self.damaged.within(start, start + 1) and self.damaged.within(stop - 1, stop):
                self.damaged.add(start, stop)

    def _note(self, start: int, stop: int) -> None:
        if self.damaged.within(start, stop):
            found = self.damaged.within(0, self.count)
            if news := [part for each in found for part in self._noted.outside(*each)]:
                for part in news:
                    self._noted.add(*part)
                with suppress(OSError):  # The folder may be read-only, or its disk full.
                    append_line(self._folder / DAMAGE, {"segment": self._segment.number, "rows": news})
