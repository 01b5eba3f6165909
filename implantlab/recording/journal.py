"""The names of a recording's files, and what its journal says."""

import re
import struct
import zlib
from dataclasses import asdict, dataclass, field
from datetime import datetime
from pathlib import Path
from typing import NamedTuple, Self

from implantlab.recording.files import Record, damaged_lines, encode_line, read_bytes, read_lines
from implantlab.signals import Event, Segment
from implantlab.system import sync_file
from implantlab.wire import read_segment

FORMAT_VERSION = 2

JOURNAL = "journal.jsonl"
EVENTS = "events.jsonl"
SETTINGS = "settings.jsonl"
EDITS = "edits.jsonl"
DAMAGE = "damage.jsonl"
EVENT_INDEX = "events.index"

_COMMIT = struct.Struct("<qqdIIII")
COMMIT_BYTES = _COMMIT.size + 4


class RecordingError(Exception):
    """A recording cannot be opened, or does not hold what was asked for."""


@dataclass(frozen=True, slots=True)
class RecordingInfo:
    """Where a recording came from. `started_at` is the wall clock at session time 0."""

    rig: str
    model: str
    simulated: bool
    started_at: datetime | None
    seed: int | None = None


class Commit(NamedTuple):
    """How far a segment had got when its files were flushed.

    Every index before `stop` is one of `rows` stored samples, in one of `gaps` finished gaps, or in a
    last gap that is still growing and has `cause`. `samples_crc` covers the rows since the commit
    before; `gaps_crc` covers all the finished gaps. A `measured_rate_hz` of 0 is unknown.
    """

    stop: int
    rows: int = 0
    measured_rate_hz: float = 0.0
    gaps: int = 0
    cause: int = 0
    samples_crc: int = 0
    gaps_crc: int = 0

    def pack(self) -> bytes:
        body = _COMMIT.pack(*self)
        return body + zlib.crc32(body).to_bytes(4, "little")

    @classmethod
    def unpack(cls, data: bytes) -> Self | None:
        """None if the bytes are cut or damaged."""
        if len(data) != COMMIT_BYTES or zlib.crc32(data[:-4]) != int.from_bytes(data[-4:], "little"):
            return None
        return cls._make(_COMMIT.unpack_from(data))


@dataclass(slots=True)
class Journal:
    """The journal's records, folded. Segments and their last commits are keyed by number."""

    header: Record = field(default_factory=dict)
    segments: dict[int, Segment] = field(default_factory=dict)
    ends: dict[int, Commit] = field(default_factory=dict)
    causes: dict[int, str] = field(default_factory=dict)
    signal_order: list[str] = field(default_factory=list)
    closing: Record | None = None
    resumable: Record | None = None
    clock: Record | None = None
    """The latest pair of a session time and a reading of the wall clock."""
    pause: Record | None = None
    """Why the writer stopped, if it could say so and none has gone on since."""

    @property
    def info(self) -> RecordingInfo:
        header = self.header
        started_at = datetime.fromisoformat(header["started_at"]) if header["started_at"] else None
        return RecordingInfo(header["rig"], header["model"], header["simulated"], started_at, header["seed"])

    def time_at(self, wall_s: float) -> float:
        """The session time of a reading of the wall clock, which may since have been put back."""
        assert self.clock is not None
        return float(self.clock["time_s"] + wall_s - self.clock["at"])

    def take(self, record: Record) -> None:
        match record["type"]:
            case "recording":
                self.header = record
            case "segment":
                self.segments[record["number"]] = read_segment(record)
            case "end":
                self.ends[record["segment"]] = Commit._make(record[name] for name in Commit._fields)
            case "cause":
                self.causes[record["number"]] = record["text"]
            case "order":
                self.signal_order = record["signals"]
            case "close":
                self.closing = record
            case "resumable":
                self.resumable = record
            case "clock":
                self.clock, self.pause = record, None
            case "pause":
                self.pause = record


def segment_path(folder: Path, number: int, suffix: str) -> Path:
    return folder / f"{number:04d}.{suffix}"


def read_journal(folder: Path) -> Journal:
    """Fold the journal, and fill in from the segments' own descriptions whatever it has lost."""
    if not folder.is_dir():
        raise RecordingError(f"There is no recording folder {folder.name!r}.")
    journal = Journal()
    _check_version(folder / JOURNAL)
    for record in read_lines(folder / JOURNAL):
        journal.take(record)
    suspect = not journal.header or bool(damaged_lines(folder / JOURNAL))
    for path in sorted(folder.glob("*.segment")):
        if path.stem.isdecimal() and (suspect or int(path.stem) not in journal.ends):
            _check_version(path)
            for record in read_lines(path):
                if record["type"] != "segment" or _is_news(record, journal):
                    journal.take(record)
    if not journal.header:
        raise RecordingError(f"{folder.name!r} is not an implantlab recording: it has no readable {JOURNAL}.")
    return journal


def raise_version(folder: Path) -> None:
    """Make earlier releases refuse a closed recording, before it is given files that they would miss."""
    with (folder / JOURNAL).open("r+b") as file:
        old = file.readline()
        header = next(read_lines(folder / JOURNAL, len(old)), {})
        new = encode_line(header | {"version": FORMAT_VERSION})
        if header.get("type") != "recording" or len(new) != len(old):
            raise RecordingError(f"The first line of {JOURNAL} is damaged. Put it back from a backup.")
        file.seek(0)
        file.write(new)
        file.flush()
        sync_file(file.fileno())


def header_record(info: RecordingInfo, streams: list[str], software: str) -> Record:
    started_at = info.started_at.isoformat() if info.started_at else None
    fields = asdict(info) | {"started_at": started_at, "streams": streams, "software": software}
    return {"type": "recording", "version": FORMAT_VERSION, **fields}


def end_record(number: int, commit: Commit) -> Record:
    return {"type": "end", "segment": number, **commit._asdict()}


def event_record(event_id: str, event: Event) -> Record:
    return {"type": "event", "id": event_id, **asdict(event)}


def read_event(record: Record) -> Event:
    return Event(record["time_s"], record["label"], record["kind"], record["duration_s"], record["data"])


def _is_news(record: Record, journal: Journal) -> bool:
    return record["number"] not in journal.segments or not record["provisional"]


def _check_version(path: Path) -> None:
    # Read with no regard to the checksum, which a later version is free to change.
    found = re.search(rb'"version": ?(\d+)', read_bytes(path, 0, 256).partition(b"\n")[0])
    if found and int(found[1]) > FORMAT_VERSION:
        raise RecordingError(
            f"Recording {path.parent.name!r} has format version {int(found[1])}, and this implantlab reads "
            f"up to version {FORMAT_VERSION}. It was left untouched; upgrade implantlab to open it."
        )
