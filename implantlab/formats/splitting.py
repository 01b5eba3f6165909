"""Cuts a recording into the hours or days of a clock, so that each can be a file of its own."""

import math
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta, tzinfo
from itertools import count
from pathlib import Path
from typing import Any, Literal

from implantlab.formats.errors import FormatError
from implantlab.formats.excerpt import Progress, share_of
from implantlab.formats.exporting import export, partial_beside, publish
from implantlab.recording.base import BaseRecording

Period = Literal["hour", "day"]

MAX_PARTS = 10_000
_SECONDS = {"hour": 3600, "day": 86400}
_SETTLED_S = 10.0
"""Slow streams and detections reach the disk this much later than the main stream, at most."""


@dataclass(frozen=True, slots=True)
class Part:
    """A span of session time. `name` tells its hour or day, and it is `finished` once it can no longer grow.

    The part in which a recording ends has `_last` added to its name, because a recording can be resumed, and
    the whole hour must not then be mistaken for one that has been fetched.
    """

    name: str
    start_s: float
    stop_s: float
    finished: bool

    def file_name(self, whole: Path) -> str:
        return f"{whole.stem}_{self.name}{whole.suffix}"


def parts_of(
    recording: BaseRecording,
    period: Period,
    zone: tzinfo,
    *,
    start_s: float = 0.0,
    stop_s: float | None = None,
    streams: Sequence[str] | None = None,
) -> list[Part]:
    """The hours or days that a span touches, but not those in which none of `streams` has a sample or gap."""
    duration_s, closed = recording.duration_s, recording.state != "recording"
    if (end_s := min(duration_s, math.inf if stop_s is None else stop_s)) > MAX_PARTS * _SECONDS[period]:
        raise FormatError(
            f"That would be over {MAX_PARTS:,} files. Split by the day, or take a shorter span."
        )
    names = [name for name in recording.streams if streams is None or name in streams] or recording.streams
    parts = []
    for name, begins_s, ends_s in _periods(recording.info.started_at, period, zone):
        if begins_s > end_s:
            break
        first_s, last_s = max(begins_s, start_s), min(ends_s, math.inf if stop_s is None else stop_s)
        if first_s < last_s and any(recording.select(each, first_s, last_s, [0]).parts for each in names):
            suffix = "_last" if closed and duration_s < last_s else ""
            parts.append(Part(name + suffix, first_s, last_s, closed or last_s + _SETTLED_S <= duration_s))
    return parts


def export_parts(
    recording: BaseRecording,
    parts: Sequence[Part],
    whole: Path,
    format: str,
    *,
    progress: Progress | None = None,
    **options: Any,
) -> Iterator[tuple[Path, list[str]]]:
    """Write each part beside `whole`, under a name made from it, and give its path and its notices."""
    for at, part in enumerate(parts):
        path = whole.with_name(part.file_name(whole))
        options |= {"start_s": part.start_s, "stop_s": part.stop_s}
        yield path, export(recording, path, format, progress=share_of(progress, at, len(parts)), **options)


def export_zip(
    recording: BaseRecording, parts: Sequence[Part], path: Path, name: str, format: str, **options: Any
) -> list[str]:
    """The parts as one zip, each named after the file `name`. The options are `export`'s."""
    if not parts:
        raise FormatError(f"That span has no samples: the recording lasts {recording.duration_s:g} s.")
    said: dict[str, list[str]] = {}
    with partial_beside(path, "") as work, partial_beside(path, ".zip") as partial:
        work.mkdir()
        with zipfile.ZipFile(partial, "w") as archive:
            for file, notices in export_parts(recording, parts, work / name, format, **options):
                archive.write(file, file.name)
                file.unlink()
                for notice in notices:
                    said.setdefault(notice, []).append(file.name)
        publish(partial, path)
    return [_naming(files, len(parts)) + notice for notice, files in said.items()]


def _naming(files: Sequence[str], total: int) -> str:
    more = f" and {len(files) - 1} more" if len(files) > 1 else ""
    return "" if len(files) == total else f"{files[0]}{more}: "


def _periods(started_at: datetime | None, period: Period, zone: tzinfo) -> Iterator[tuple[str, float, float]]:
    """Each period's name, start and end in session time. With no date, they count from the first sample."""
    if started_at is None:
        size_s = _SECONDS[period]
        yield from ((f"{period}-{at + 1:04d}", at * size_s, (at + 1) * size_s) for at in count())
        return
    # The sums are in UTC, because Python subtracts two times of one zone as if its clocks never changed.
    begins = origin = started_at.astimezone(UTC)
    while True:
        local = begins.astimezone(zone)
        if period == "hour":
            name = f"{local:%Y-%m-%dT%H%z}"
            past = timedelta(minutes=local.minute, seconds=local.second, microseconds=local.microsecond)
            ends = begins - past + timedelta(hours=1)
        else:
            name = f"{local:%Y-%m-%d}"
            ends = datetime.combine(local.date() + timedelta(days=1), time(), zone).astimezone(UTC)
        yield name, (begins - origin).total_seconds(), (ends - origin).total_seconds()
        begins = ends
