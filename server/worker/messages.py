"""What the lab tells a rig's worker, and what it hears back.

Each `Order` gets exactly one `Answer`, which comes after the `Status` that shows its effect.
"""

import struct
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field
from typing_extensions import TypedDict

from implantlab.protocol.models import Rule
from implantlab.protocol.storing import Stored
from server.errors import Problem

SERVER_STOPPED = "The server stopped unexpectedly."
CRASHED = "rig crashed"
CUT_OFF = "The session was cut off, and no rule acts unrecorded after that."

_LENGTH = struct.Struct("<I")

DeviceState = Literal["idle", "acquiring", "stalled", "offline"]
EndState = Literal["complete", "interrupted", "failed"]
RunEnd = Literal["complete", "failed", "cancelled"]
Cell = int | float | str | None


class Outage(BaseModel, frozen=True):
    """Why a session or a run is waiting to resume. `cause` names its gap, and `reason` is a sentence."""

    cause: str
    reason: str


SERVER_DIED = Outage(cause="server stopped", reason=SERVER_STOPPED)


class Record(BaseModel):
    """`duration_s` counts from the order, and `pre_s` comes before that."""

    do: Literal["record"] = "record"
    session: str
    folder: Path
    started_at: datetime
    duration_s: float | None = None
    reserve_bytes: float = 0
    resume: bool = False
    pre_s: float = 0
    store: dict[str, Stored] = {}
    moves: int = 0
    """Of a run's session: the moves that the run has made once it begins."""


class Place(BaseModel):
    """How far a run had got when the wall clock showed `at`: the moves made, and the rows handed in."""

    at: float = 0.0
    done_s: float = 0.0
    moves: int = 0
    rows: int = 0


class RunOrder(BaseModel):
    """`protocol` is as it was submitted: text, or parsed values."""

    id: str
    protocol: str | dict[str, Any]
    files: list[str] = []
    """The uploads that it replays."""
    bad: dict[str, list[str]] = {}
    """By stream, the channels that its owner had marked bad on the rig when it began."""
    resume: bool = False
    real_time: bool = False
    """It is known not to run at a fast pace."""
    place: Place | None = None
    """Set if it has been under way before."""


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
    simulated: bool = False
    outage: Outage | None = None
    """With this, `record` and `run` have been under way before, and go on."""
    pre_trigger_s: float = 0
    recordings_dir: Path | None = None
    """Where excerpts go."""
    reserve_bytes: float = 0
    fired_ago_s: dict[str, list[float]] = {}
    """Added by the host: when each rule last fired on this rig."""


class Configure(BaseModel):
    """With `safe`, outputs that are safe stay so."""

    do: Literal["configure"] = "configure"
    settings: dict[str, Any]
    safe: bool = False


class Act(BaseModel):
    do: Literal["act"] = "act"
    name: str
    parameters: dict[str, Any]


class Mark(BaseModel):
    """Show a marker to the rig's viewers. The answer has its time in the session."""

    do: Literal["mark"] = "mark"
    session: str
    label: str
    time_s: float | None = None
    duration_s: float = 0


class SetRules(BaseModel):
    do: Literal["set_rules"] = "set_rules"
    rules: tuple[Rule, ...]


class Disarm(BaseModel):
    """The lab switches these rules off, in a run too."""

    do: Literal["disarm"] = "disarm"
    names: list[str]
    reason: str


class MakeSafe(BaseModel):
    """Also ends the rules and any run."""

    do: Literal["make_safe"] = "make_safe"


class EndRecording(BaseModel):
    """Answered at once. `Recorded` follows when the disk has all of it."""

    do: Literal["end_recording"] = "end_recording"
    state: EndState = "complete"
    reason: str | None = None


class Stop(BaseModel):
    """Answered at once. The status `idle` follows when the worker has ended."""

    do: Literal["stop"] = "stop"
    reason: str | None = None
    pause: str | None = None
    """With this cause, a session or a run that can resume is left to do so."""


Command = Start | Record | Configure | Act | Mark | SetRules | Disarm | MakeSafe | EndRecording | Stop


class Grant(BaseModel):
    """How long the present lease lasts if the worker hears no more of it.

    It runs out after `hold_s`, or if a session or a run keeps the rig, after `keep_s`.
    """

    hold_s: float
    keep_s: float | None

    def after(self, elapsed_s: float) -> "Grant":
        keep_s = None if self.keep_s is None else self.keep_s - elapsed_s
        return Grant(hold_s=self.hold_s - elapsed_s, keep_s=keep_s)


class Order(BaseModel):
    """`epoch` rises whenever the outputs must go safe. A worker takes it from `Start` and `MakeSafe`."""

    id: int
    epoch: int
    grant: Grant
    command: Annotated[Command, Field(discriminator="do")]


class Answer(BaseModel):
    """With an `error`, nothing was done; `status` and `extra` are those of its problem document."""

    news: Literal["answer"] = "answer"
    order: int
    time_s: float | None = None
    error: str | None = None
    status: int = 200
    extra: dict[str, Any] = {}
    uncertain: bool = False
    """The order was sent but its host gave no answer, so it may have been carried out after all."""


class Status(BaseModel):
    """All of a worker's state, sent whenever any of it changes. In a run, it has no settings or rules."""

    news: Literal["status"] = "status"
    state: DeviceState
    problem: str | None = None
    streams: list[dict[str, Any]] = []
    epoch: int = 0
    seed: int | None = None
    settings: dict[str, Any] | None = None
    has_outputs: bool = False
    """It is a real device that can be made safe."""
    driven: bool = False
    unsafe: bool = False
    """The device failed while its outputs may have been live, and has not been reached since."""
    rules: tuple[Rule, ...] = ()
    session: str | None = None
    closing: bool = False
    """The session has reached its end, and the rest of it is on its way to the disk."""
    stopping: bool = False
    paused: Outage | None = None
    """It is stopping, and leaves its session or its run for the next worker."""
    armed: tuple[Rule, ...] = ()
    """The rules in force, a run's too."""


class Share(BaseModel):
    """`what` is the cause of a loss, or the channel that clipped."""

    share: float
    stream: str
    what: str


class Progress(BaseModel):
    news: Literal["progress"] = "progress"
    session: str
    duration_s: float
    size_bytes: int
    queued_bytes: int = 0
    """The most that waited for the disk since the last report."""
    lost: Share | None = None
    clipped: Share | None = None


class Recorded(BaseModel):
    news: Literal["recorded"] = "recorded"
    session: str
    state: EndState
    reason: str | None = None
    duration_s: float | None = None
    size_bytes: int | None = None
    provisional: bool = False
    """The lab's guess, while the rig's host is out of reach."""
    excerpt: bool = False


class Disarmed(BaseModel):
    """The worker has switched these rules off by itself."""

    news: Literal["disarmed"] = "disarmed"
    names: list[str]
    reason: str


class ExcerptBegun(BaseModel):
    """A rule has begun a session of its own. `Recorded` follows."""

    news: Literal["excerpt"] = "excerpt"
    session: str = Field(pattern=r"^[0-9a-f]{16}$")
    rule: str = Field(max_length=200)


class Detected(BaseModel):
    """A rule that asks for alerts has fired. At most one a second is sent for each."""

    news: Literal["detected"] = "detected"
    rule: str = Field(max_length=200)
    label: str = Field(max_length=200)


class ChannelImpedance(BaseModel, allow_inf_nan=False):
    channel: str = Field(max_length=200)
    impedance_ohm: float
    phase_deg: float


class MeasuringBegun(BaseModel):
    """The holder has asked for impedances. `Measured` follows, perhaps only after their lease has ended."""

    news: Literal["measuring_begun"] = "measuring_begun"


class Measured(BaseModel, allow_inf_nan=False):
    """A rig's impedances, or the `problem` that kept the rig from them."""

    news: Literal["measured"] = "measured"
    frequency_hz: float = 0
    simulated: bool = False
    channels: list[ChannelImpedance] = Field([], max_length=4096)
    problem: str | None = Field(None, max_length=1000)


class Died(BaseModel):
    """The worker ended without being told to."""

    news: Literal["died"] = "died"
    cause: str


class Missed(BaseModel):
    """A step of a run that fell in an outage, `at_s` into the schedule."""

    at_s: float
    step: str | None
    what: str


class RunProgress(BaseModel):
    """With what is new since the last one: the settings if they changed, and rows of results."""

    news: Literal["run_progress"] = "run_progress"
    run: str
    done_s: float = 0.0
    step: str | None = None
    line: int | None = None
    settings: dict[str, Any] | None = None
    rows: list[dict[str, Cell]] = []
    rows_before: int = 0
    units: dict[str, str] = {}
    place: Place = Place()
    missed: list[Missed] = []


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
    pre_s: float = Field(0, ge=0)
    store: dict[str, Stored] = {}
    moves: int = Field(0, ge=0)


class RunEnded(BaseModel):
    news: Literal["run_ended"] = "run_ended"
    run: str
    state: RunEnd
    reason: str | None = None


Report = (
    Answer
    | Status
    | Progress
    | Recorded
    | Disarmed
    | ExcerptBegun
    | Detected
    | MeasuringBegun
    | Measured
    | Died
    | RunProgress
    | SessionWanted
    | RunEnded
)


class Heartbeat(BaseModel):
    """For the worker's host alone. `blocked_s` has the time since each rig's last step, by its number."""

    blocked_s: dict[int, float]


class Fired(BaseModel):
    """For the worker's host alone, sent before the rule acts."""

    rule: str


def refusal(order: int, problem: Problem) -> Answer:
    return Answer(order=order, error=str(problem), status=problem.status, extra=problem.extra)


def acting(rules: Iterable[Rule]) -> list[str]:
    """The names of the rules that do more than mark."""
    return [rule.name for rule in rules if rule.action is not None]


def left_off(rules: Iterable[Rule]) -> list[str]:
    """The names of the rules that do not come back when their session or run resumes."""
    return acting(rule for rule in rules if not rule.resume)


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
    return b"".join(packed_parts(frames))


def packed_parts(frames: Iterable[bytes]) -> list[bytes]:
    return [part for frame in frames for part in (_LENGTH.pack(len(frame)), frame)]


def unpack(payload: bytes) -> Iterator[bytes]:
    offset = 0
    while offset < len(payload):
        start = offset + _LENGTH.size
        offset = start + _LENGTH.unpack_from(payload, offset)[0]
        yield payload[start:offset]
