"""The files that hold a segment's rows. Each volume is raw at first, and may be packed once it is whole."""

import os
import re
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from implantlab.recording.files import read_lines, size_of
from implantlab.recording.journal import DAMAGE

VOLUME_BYTES = 256 << 20
"""A raw volume is left for the next once it is this large, so that it can be packed while more comes."""
_NAME = re.compile(r"(\d+)\.(?:(?:(\d+)\.)?samples|(\d+)-(\d+)\.packed)")


class Volume(NamedTuple):
    """It holds the rows from `first` up to `stop`. The name of a raw one does not tell its `stop`."""

    first: int
    stop: int
    packed: bool
    name: str


def raw_name(segment: int, first: int) -> str:
    return f"{segment:04d}.{first}.samples" if first else f"{segment:04d}.samples"


def packed_name(segment: int, first: int, stop: int) -> str:
    return f"{segment:04d}.{first}-{stop}.packed"


def named(name: str) -> tuple[int, Volume] | None:
    """The segment's number and the volume, if the name is that of one."""
    if (found := _NAME.fullmatch(name)) is None:
        return None
    segment, raw_first, first, stop = found.groups()
    return int(segment), Volume(int(first or raw_first or 0), int(stop or 0), stop is not None, name)


class Listing:
    """One look at a folder, which all its segments share."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._volumes: dict[int, list[Volume]] = {}
        for segment, volume in filter(None, map(named, os.listdir(folder))):  # noqa: PTH208
            self._volumes.setdefault(segment, []).append(volume)

    def volumes(self, segment: int, row_bytes: int) -> list[Volume]:
        """In order. Where a volume is there in both forms, the raw one is taken, if it is whole."""
        best: dict[int, Volume] = {}
        for volume in sorted(self._volumes.get(segment, ()), key=lambda each: (each.first, each.packed)):
            if not volume.packed:
                volume = volume._replace(stop=volume.first + size_of(self.folder / volume.name) // row_bytes)
            if volume.first not in best or volume.stop > best[volume.first].stop:
                best[volume.first] = volume
        return list(best.values())

    @cached_property
    def suspects(self) -> dict[int, set[tuple[int, int]]]:
        """For each segment, the rows in which a reader has found damage."""
        found: dict[int, set[tuple[int, int]]] = {}
        for record in read_lines(self.folder / DAMAGE):
            found.setdefault(record["segment"], set()).update(map(tuple, record["rows"]))
        return found
