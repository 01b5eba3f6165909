"""What the lab tells a rig and hears back, as JSON on the bus.

Subjects are `rig.<id>.command` (a request, answered with a `Reply`), `rig.<id>.report`
and `rig.<id>.frames` (stream frames, joined by `pack`).
"""

import struct
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, TypeAdapter
from typing_extensions import TypedDict

from implantlab.protocol.models import Rule

SERVER_STOPPED = "The server stopped unexpectedly."

_LENGTH = struct.Struct("<I")

DeviceState = Literal["idle", "acquiring", "stalled", "offline"]
EndState = Literal["complete", "interrupted", "failed"]
RunEnd = Literal["complete", "failed"]
Cell = int | float | str | None


class Record(BaseModel):
    do: Literal["record"] = "record"
    session: str
    folder: Path
    started_at: datetime
    duration_s: float | None = None
    reserve_bytes: float = 0


class RunOrder(BaseModel):
    """`protocol` is as it was submitted: text, or parsed values."""

    id: str
    protocol: str | dict[str, Any]
    files: list[str] = []
    """The uploads that it replays."""


class Start(BaseModel):
    """With `record`, the session begins at the very first sample. With `safe`, outputs stay safe."""

    do: Literal["start"] = "start"
    rig: str
    driver: str
    options: dict[str, Any]
    settings: dict[str, Any]
    seed: int
    block_s: float
    files_dir: Path
    record: Record | None = None
    rules: tuple[Rule, ...] = ()
    run: RunOrder | None = None
    safe: bool = False
    lsl_outlet: bool = False


class Configure(BaseModel):
    do: Literal["configure"] = "configure"
    settings: dict[str, Any]


class Act(BaseModel):
    do: Literal["act"] = "act"
    name: str
    parameters: dict[str, Any]


class Mark(BaseModel):
    """Show a marker to the rig's viewers. The reply has its time in the session."""

    do: Literal["mark"] = "mark"
    session: str
    label: str
    time_s: float | None = None
    duration_s: float = 0


class SetRules(BaseModel):
    do: Literal["set_rules"] = "set_rules"
    rules: tuple[Rule, ...]


class MakeSafe(BaseModel):
    """Also ends the rules."""

    do: Literal["make_safe"] = "make_safe"


class EndRecording(BaseModel):
    """Answered once the recording is closed and reported."""

    do: Literal["end_recording"] = "end_recording"
    state: EndState = "complete"
    reason: str | None = None


class Stop(BaseModel):
    do: Literal["stop"] = "stop"
    reason: str | None = None


Command = Start | Record | Configure | Act | Mark | SetRules | MakeSafe | EndRecording | Stop
COMMAND: TypeAdapter[Command] = TypeAdapter(Annotated[Command, Field(discriminator="do")])


class Reply(BaseModel):
    """With an `error`, nothing was done; `status` and `extra` are those of its problem document."""

    time_s: float | None = None
    error: str | None = None
    status: int = 200
    extra: dict[str, Any] = {}


class Status(BaseModel):
    news: Literal["status"] = "status"
    state: DeviceState
    problem: str | None = None
    streams: list[dict[str, Any]] = []


class Progress(BaseModel):
    news: Literal["progress"] = "progress"
    session: str
    duration_s: float
    size_bytes: int
    queued_bytes: int = 0
    """The most that waited for the disk since the last report."""


class Recorded(BaseModel):
    news: Literal["recorded"] = "recorded"
    session: str
    state: EndState
    reason: str | None = None


class StillWriting(BaseModel):
    """From a worker to its host alone: it is not hung, but its disk has yet to take the session's end."""


class Died(BaseModel):
    """The worker ended without being told to."""

    news: Literal["died"] = "died"
    cause: str


class RunProgress(BaseModel):
    """With what is new since the last one: the settings if they changed, and rows of results."""

    news: Literal["run_progress"] = "run_progress"
    run: str
    done_s: float = 0.0
    step: str | None = None
    line: int | None = None
    settings: dict[str, Any] | None = None
    rows: list[dict[str, Cell]] = []
    rows_before: int | None = None
    units: dict[str, str] = {}


class SessionDetails(TypedDict):
    name: Annotated[str, Field(max_length=200)]
    notes: Annotated[str, Field(max_length=20_000)]
    tags: Annotated[list[Annotated[str, Field(max_length=200)]], Field(max_length=50)]


class SessionWanted(BaseModel):
    """A run has reached a `record` step, and waits for a `Record`."""

    news: Literal["session_wanted"] = "session_wanted"
    run: str
    details: SessionDetails
    duration_s: float


class RunEnded(BaseModel):
    news: Literal["run_ended"] = "run_ended"
    run: str
    state: RunEnd
    reason: str | None = None


class RulesHeld(BaseModel):
    """From a host in a cluster: the rules in force, which a new leader cannot otherwise know."""

    news: Literal["rules"] = "rules"
    rules: tuple[Rule, ...]


Report = RulesHeld | Status | Progress | Recorded | Died | RunProgress | SessionWanted | RunEnded
REPORT: TypeAdapter[Report] = TypeAdapter(Annotated[Report, Field(discriminator="news")])


def record_of(command: Command) -> Record | None:
    return command.record if isinstance(command, Start) else command if isinstance(command, Record) else None


def replayed(settings: dict[str, Any]) -> dict[str, str]:
    """The upload that each group of stored settings replays, found without the rig's driver."""
    groups = {name: group for name, group in settings.items() if isinstance(group, dict)}
    return {name: group["file"] for name, group in groups.items() if group.get("kind") == "replay"}


def files_of(command: Command) -> list[str]:
    """The uploads that a command has its rig replay."""
    if not isinstance(command, Start | Configure):
        return []
    files = list(replayed(command.settings).values())
    return files + (command.run.files if isinstance(command, Start) and command.run else [])


def rig_of(subject: str) -> str:
    return subject.split(".")[1]


def pack(frames: Iterable[bytes]) -> bytes:
    return b"".join(part for frame in frames for part in (_LENGTH.pack(len(frame)), frame))


def unpack(payload: bytes) -> Iterator[bytes]:
    offset = 0
    while offset < len(payload):
        start = offset + _LENGTH.size
        offset = start + _LENGTH.unpack_from(payload, offset)[0]
        yield payload[start:offset]
