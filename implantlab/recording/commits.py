"""A segment's commits, read only where they are needed: a week has over a million."""

from bisect import bisect_right
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

from implantlab.recording.files import size_of
from implantlab.recording.journal import COMMIT_BYTES, Commit, segment_path
from implantlab.signals import Segment


class Commits:
    """Those that the file held when this was made."""

    def __init__(self, folder: Path, segment: Segment) -> None:
        self.path = segment_path(folder, segment.number, "commits")
        self.count = size_of(self.path) // COMMIT_BYTES
        self._nothing = Commit(segment.start)

    def __iter__(self) -> Iterator[Commit | None]:
        """None stands for one that is damaged."""
        with self._open() as file:
            for _ in range(self.count):
                yield Commit.unpack(file.read(COMMIT_BYTES))

    def before(self, position: int) -> Commit:
        """The last intact commit among the first `position`."""
        with self._open() as file:
            return self._before(file, position)

    def pieces(self, start: int, stop: int) -> Iterator[tuple[int, int, int]]:
        """The first row, the stop and the CRC-32 of each piece that has a checksum and holds such rows."""
        with self._open() as file:
            places = range(self.count + 1)
            position = bisect_right(places, start, key=lambda at: self._before(file, at).rows) - 1
            file.seek(max(0, position - 1) * COMMIT_BYTES)
            last = Commit.unpack(file.read(COMMIT_BYTES)) if position else self._nothing
            for _ in range(position, self.count):
                commit = Commit.unpack(file.read(COMMIT_BYTES))
                if last and commit and commit.rows > last.rows:
                    yield last.rows, commit.rows, commit.samples_crc
                if commit and commit.rows >= stop:
                    return
                last = commit

    def _open(self) -> BinaryIO:
        return self.path.open("rb", buffering=16 * COMMIT_BYTES) if self.count else BytesIO()

    def _before(self, file: BinaryIO, position: int) -> Commit:
        for at in range(position - 1, -1, -1):
            file.seek(at * COMMIT_BYTES)
            if (commit := Commit.unpack(file.read(COMMIT_BYTES))) is not None:
                return commit
        return self._nothing
