"""The recording that a file holds, whatever its format."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from implantlab.formats import limits
from implantlab.formats.corrections import valid_details
from implantlab.formats.errors import FormatError, listed, quoted
from implantlab.formats.tracks import Source, Track
from implantlab.formats.units import UNSTATED
from implantlab.recording import RecordingInfo
from implantlab.recording.base import BaseRecording
from implantlab.recording.channel_setup import ChannelSetup
from implantlab.recording.channels import unique_names
from implantlab.recording.writer import software_version
from implantlab.signals import Event


@dataclass(frozen=True, slots=True)
class Assumption:
    """Something that a file leaves open. `option` is the correction that would settle it otherwise."""

    option: str
    value: str
    message: str
    choices: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class SkippedRow:
    """A line of a text that gave no sample. Lines count from 1."""

    line: int
    reason: str
    text: str


@dataclass(eq=False)
class FileRecording(BaseRecording):
    """What a reader gives. It reads as the folder that an import makes of it would.

    A reader fills in the fields and leaves open what the file does not state. `read_file` then completes
    and checks them, and calls `settle`. `format` is a title such as "EDF+C". `order` lists (track, column)
    where the file's own order is not track by track. A channel's unit may be as the file writes it, such as
    "uV". `triggers` names the signals whose steps become events.
    """

    format: str
    tracks: list[Track] = field(default_factory=list)
    event_list: list[Event] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    started_at: datetime | None = None
    simulated: bool = False
    order: list[tuple[int, int]] | None = None
    settings: list[tuple[float, dict[str, Any]]] = field(default_factory=list)
    start_is_local: bool = False
    """Whether `started_at` is a time with no zone, marked as UTC."""
    triggers: list[str] = field(default_factory=list)
    assumptions: list[Assumption] = field(default_factory=list)
    skipped_rows: list[SkippedRow] = field(default_factory=list)
    n_skipped_rows: int = 0
    found_signals: list[tuple[str, str]] = field(default_factory=list)
    """Each signal's name and unit as the file has them, before any correction."""
    found_rates_hz: dict[str, float] = field(default_factory=dict)
    _details: dict[str, Any] = field(default_factory=dict)

    def assume(
        self, option: str, value: object, message: str, choices: Iterable[str] = (), *, tell: bool = True
    ) -> None:
        """Record an assumption. With `tell` it is a notice too, as any that may well be wrong has to be."""
        self.assumptions.append(Assumption(option, str(value), message, tuple(choices)))
        if tell:
            self.notices.append(message)

    def assume_unit(self, source: Source, unit: str, why: str) -> str:
        """The unit for channels that have one by convention alone, unless the user has given another."""
        if source.unit or source.corrections.unit:
            return UNSTATED
        self.assume("unit", unit, f"The values were taken as {unit}, {why}.")
        return unit

    def assume_rate(self, source: Source, rate_hz: float, why: str) -> float:
        """A rate that is only likely, unless the user has given another."""
        if source.rate_hz and source.rate_hz != rate_hz:
            self.notices.append(f"The rate given was used instead of {rate_hz:.10g} Hz, {why}.")
        elif not source.rate_hz:
            self.assume("rate_hz", f"{rate_hz:.10g}", f"The rate was taken as {rate_hz:.10g} Hz, {why}.")
        return source.rate_hz or rate_hz

    def choose_part(self, source: Source, names: Sequence[str], kind: str) -> str:
        """The table, sheet or variable that the user wants, or else the first. The others are named."""
        name = names[0] if source.corrections.part is None else source.corrections.part
        if name not in names:
            raise FormatError(f"There is no {kind} {quoted(name)}. Choose from {listed(names, 32)}.")
        if others := [each for each in names if each != name]:
            message = f"The {kind} {quoted(name)} was read. Left out: {listed(others)}."
            self.assume("part", name, message, names[:200])
        return name

    def skip_row(self, line: int, reason: str, text: str) -> None:
        self.n_skipped_rows += 1
        if len(self.skipped_rows) < limits.MAX_ROWS_LISTED:
            self.skipped_rows.append(SkippedRow(line, reason, text.strip()[:120]))

    def count_from(self, time_s: float) -> None:
        """Make a time on the file's clock its time 0. `started_at` is left as it is."""
        for track in self.tracks:
            track.start_s -= time_s
        self.event_list = [replace(event, time_s=event.time_s - time_s) for event in self.event_list]
        self.settings = [(max(0.0, each_s - time_s), settings) for each_s, settings in self.settings]

    def set_local_start(self, start: datetime | None) -> None:
        """Take a start that may lack a time zone."""
        self.start_is_local = start is not None and start.tzinfo is None
        self.started_at = start and (start.astimezone(UTC) if start.tzinfo else start.replace(tzinfo=UTC))

    def add_spikes(self, source: Source, units: Mapping[str, Iterable[float]], count: int) -> None:
        """Add `count` spike times, in seconds by the name of their unit, if they are wanted and fit."""
        if not count:
            return
        told = f"The {count:,} spike times of {len(units)} sorted unit(s)"
        if len(self.event_list) + count > limits.MAX_EVENTS:
            self.notices.append(f"{told} were left out: the limit is {limits.MAX_EVENTS:,} events.")
            return
        wanted = source.corrections.spikes
        fate = "became events, without their waveforms" if wanted else "were left out"
        self.assume("spikes", str(wanted).lower(), f"{told} {fate}.", ("true", "false"))
        for name, times_s in units.items() if wanted else ():
            self.event_list += [Event(float(time_s), name) for time_s in times_s]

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
        return self._details

    @details.setter
    def details(self, details: dict[str, Any]) -> None:
        self._details = details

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
        self.start_is_local = False
        known = description.get("details") or {}
        self.details |= valid_details(known.get("subject"), known.get("positions_um"))
        if (setup := ChannelSetup.stored({"channels": description.get("bad_channels")})) and setup.channels:
            self.details |= setup.model_dump(mode="json", include={"channels"})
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
