"""Reads a recording folder, with no server and only as much as is asked for."""

import math
from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import chain
from os import PathLike
from pathlib import Path
from typing import Any

from implantlab.recording import journal
from implantlab.recording.base import BaseRecording
from implantlab.recording.event_index import EventList, find_events
from implantlab.recording.files import Record, damaged_lines, read_lines, size_of
from implantlab.recording.journal import RecordingInfo
from implantlab.recording.store import SegmentStore
from implantlab.recording.volumes import Listing
from implantlab.signals import Event, Segment


def open_recording(folder: str | PathLike[str]) -> "Recording":
    """Open a recording as it is now, whether finished, still being written or cut short."""
    return Recording(Path(folder))


class Recording(BaseRecording):
    """A read-only snapshot of a folder. Times count from the session's start, and nothing needs closing."""

    _stores: dict[str, list[SegmentStore]]

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._journal = journal.read_journal(folder)
        self._sizes = {
            name: size_of(folder / name) for name in (journal.EVENTS, journal.SETTINGS, journal.EDITS)
        }
        self._stores = open_stores(folder, self._journal)
        self._signal_order = self._journal.signal_order

    def __repr__(self) -> str:
        return f"<Recording {self.folder.name}: {self.state}, {self.duration_s:g} s>"

    @property
    def info(self) -> RecordingInfo:
        return self._journal.info

    @property
    def software_version(self) -> str:
        """The version of implantlab that made the recording."""
        return str(self._journal.header["software"])

    @property
    def details(self) -> dict[str, Any]:
        """What `describe` has stored: name, notes, tags, owner and subject."""
        described = (edit["details"] for edit in self._lines(journal.EDITS) if edit["type"] == "details")
        return {key: value for details in described for key, value in details.items()}

    @property
    def state(self) -> str:
        """The state is "recording" if never closed, else "complete", "interrupted" or "failed"."""
        if self._journal.closing is None:
            return "recording"
        state: str = self._journal.closing["state"]
        return "interrupted" if state == "complete" and self._is_cut else state

    @property
    def reason(self) -> str | None:
        """Why the recording ended as it did."""
        closing = self._journal.closing
        if closing is not None and closing["state"] != self.state:
            return "Some of its files were cut short or damaged after it was closed."
        return closing["reason"] if closing else None

    @cached_property
    def size_bytes(self) -> int:
        return sum(size_of(path) for path in self.folder.iterdir())

    def events(self) -> dict[str, Event]:
        """The recorded events with people's additions and changes, by id, in time order."""
        events = {}
        for record in chain(self._lines(journal.EVENTS), self._lines(journal.EDITS)):
            if record["type"] == "event":
                events[record["id"]] = journal.read_event(record)
            elif record["type"] == "remove":
                events.pop(record["id"], None)
        return dict(sorted(events.items(), key=lambda pair: pair[1].time_s))

    def select_events(
        self, *, kinds: Collection[str] = (), start_s: float = -math.inf, stop_s: float | None = None
    ) -> EventList:
        """Those that touch a span, read as they are taken. Like `select`, this is not a stable interface."""
        sizes = self._sizes[journal.EVENTS], self._sizes[journal.EDITS]
        return find_events(self.folder, sizes, kinds, start_s, math.inf if stop_s is None else stop_s)

    def settings_history(self) -> list[tuple[float, dict[str, Any]]]:
        """Each set of settings, with the time from which it held."""
        return [(record["time_s"], record["settings"]) for record in self._lines(journal.SETTINGS)]

    def verify(self) -> list[str]:
        """Read everything and report the damage that the checksums reveal; empty if there is none."""
        found = [
            f"Line {number} of {path.name} is damaged."
            for path in sorted(chain(self.folder.glob("*.jsonl"), self.folder.glob("*.segment")))
            for number in damaged_lines(path)
        ]
        found += [f"{name} is cut short." for name in self._cut_logs()]
        return found + [fault for store in chain(*self._stores.values()) for fault in store.damage()]

    def _lines(self, name: str) -> Iterator[Record]:
        return read_lines(self.folder / name, self._sizes[name])

    def _cut_logs(self) -> list[str]:
        sizes = (self._journal.closing or {}).get("sizes", {})
        return [name for name, size in sizes.items() if self._sizes[name] < size]

    @property
    def _is_cut(self) -> bool:
        return bool(self._cut_logs()) or any(store.is_cut for store in chain(*self._stores.values()))


def open_stores(folder: Path, contents: journal.Journal) -> dict[str, list[SegmentStore]]:
    """Each stream's segments in order. An empty one is kept only where it alone describes its stream."""
    by_stream: dict[str, list[Segment]] = {name: [] for name in contents.header["streams"]}
    for _, segment in sorted(contents.segments.items()):
        by_stream.setdefault(segment.stream.name, []).append(segment)
    streams, listing = {}, Listing(folder)
    for name, segments in by_stream.items():
        stores = [
            SegmentStore(
                listing, each, contents.ends.get(each.number), contents.causes, last=each is segments[-1]
            )
            for each in segments
        ]
        if stores:
            streams[name] = [store for store in stores if store.claimed.stop > store.start] or stores[-1:]
    return streams
