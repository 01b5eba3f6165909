"""The recording that a file holds, whatever its format."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from implantlab.formats.tracks import Track
from implantlab.recording import RecordingInfo
from implantlab.recording.base import BaseRecording
from implantlab.recording.channels import unique_names
from implantlab.recording.writer import software_version
from implantlab.signals import Event


@dataclass(eq=False)
class FileRecording(BaseRecording):
    """What a reader gives. It reads as the folder that an import makes of it would.

    A reader fills in the fields and leaves open what the file does not state. `read_file` then completes
    and checks them, and calls `settle`. `format` is a title such as "EDF+C". `order` lists (track, column)
    where the file's own order is not track by track.
    """

    format: str
    tracks: list[Track] = field(default_factory=list)
    event_list: list[Event] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    started_at: datetime | None = None
    simulated: bool = False
    order: list[tuple[int, int]] | None = None
    settings: list[tuple[float, dict[str, Any]]] = field(default_factory=list)

    def settle(self) -> None:
        """Join the finished tracks into streams. The samples can be read from then on."""
        streams: dict[str, list[Track]] = {}
        for number, track in enumerate(self.tracks):
            before = streams.setdefault(track.name, [])
            start, end_s = (before[-1].stop, before[-1].stop_s) if before else (0, 0.0)
            track.set_segment(number, start, max(track.start_s, end_s))
            before.append(track)
        self._stores = {
            name: [track for track in tracks if track.n_samples] or tracks[:1]
            for name, tracks in streams.items()
        }
        self._signal_order = self.signal_names()

    @property
    def info(self) -> RecordingInfo:
        return RecordingInfo("import", self.format, self.simulated, self.started_at)

    @property
    def software_version(self) -> str:
        return software_version()

    @property
    def details(self) -> dict[str, Any]:
        return {}

    @property
    def state(self) -> str:
        return "complete"

    @property
    def reason(self) -> None:
        return None

    def events(self) -> dict[str, Event]:
        return {f"r{number}": event for number, event in enumerate(self.event_list, 1)}

    def settings_history(self) -> list[tuple[float, dict[str, Any]]]:
        return [(max(0.0, time_s), settings) for time_s, settings in self.settings]

    def places(self) -> list[tuple[int, int]]:
        """The track and column of each signal, in the file's order."""
        return self.order or [
            (at, column) for at, track in enumerate(self.tracks) for column in range(len(track.channels))
        ]

    def signal_names(self) -> list[str]:
        """A name of its own for each of `places`, as `Recording.signals` will give after an import."""
        places = sorted(self.places())
        names = unique_names(self.tracks[at].channels[column].name for at, column in places)
        by_place = dict(zip(places, names, strict=True))
        return [by_place[place] for place in self.places()]

    def restore(self, description: Mapping[str, Any]) -> None:
        """Take from `Excerpt.description` what the format itself has no place for."""
        self.simulated = bool(description["simulated"])
        self.started_at = read_time(description["started_at"] or "")
        self.settings = [(float(each["time_s"]), dict(each["settings"])) for each in description["settings"]]
        self.event_list = [
            Event(
                float(e["time_s"]), str(e["label"]), str(e["kind"]), float(e["duration_s"]), dict(e["data"])
            )
            for e in description["events"]
        ]
        for track, stream in zip(self.tracks, description["streams"], strict=False):
            track.name = str(stream["name"])
            track.causes = {int(start): str(cause) for start, _, cause in stream["gaps"]}


def read_time(text: str) -> datetime | None:
    """An ISO 8601 time; one without a zone is taken as UTC."""
    try:
        time = datetime.fromisoformat(text.strip())
        return time.astimezone(UTC) if time.tzinfo else time.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        return None
