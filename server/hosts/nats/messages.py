"""What hosts and the leading server say to each other.

A host is `agent.NAME` or `server.NAME`. All that it says is on subjects under `from.HOST`, and all that it
hears under `to.HOST`, so that NATS's own permissions keep it from speaking or listening for another.
"""

from typing import Annotated

from pydantic import BaseModel, Field

from server.drivers import RIG_ID, DeclaredRig
from server.worker import messages as m

VERSION = 3
MAX_SPOOLED = 1000
BEAT_S = 1.0
SILENT_S = 5.0
"""A host or a leader that has not been heard for this long is out of reach."""

RigId = Annotated[str, Field(pattern=RIG_ID)]
RowId = Annotated[str, Field(pattern=r"^[0-9a-f]{16}$")]
FileName = Annotated[str, Field(pattern=r"^\w[\w.-]{0,63}$")]
Report = Annotated[m.Report, Field(discriminator="news")]


def host_of(subject: str) -> str:
    return ".".join(subject.split(".")[1:3])


def is_agent(host: str) -> bool:
    return host.startswith("agent.")


def named(host: str) -> str:
    """For people: "agent bench-2"."""
    return host.replace(".", " ")


class Heartbeat(BaseModel):
    """A host's request on `from.HOST.beat`. `life` is new each time that its process starts."""

    version: int
    life: str
    number: int
    rigs: list[DeclaredRig] = Field(max_length=1000)
    simulators: int
    watchers: dict[str, list[str]] = {}
    spooled: list[RowId] = Field([], max_length=MAX_SPOOLED)
    unsafe: dict[str, str] = {}
    """Its rigs whose outputs could not be made safe, and why."""
    last: bool = False


class Shown(BaseModel):
    """What every server tells a rig's viewers."""

    state: m.DeviceState
    problem: str | None
    revision: int


class HeartbeatReply(BaseModel):
    """The leader's. `grants` has each rig that should be running on the host.

    For a server, `shown` has the rigs that it watches and those that have changed since its last heartbeat.
    """

    term: int
    refusal: str | None = None
    notices: list[str] = []
    grants: dict[str, m.Grant | None] = {}
    shown: dict[str, Shown] = {}


class Dispatch(BaseModel):
    """A request on `to.HOST.command`. `beat`, the latest heartbeat, dates it by the host's clock."""

    term: int
    life: str
    beat: int
    rig: RigId
    order: m.Order
    files: list[RowId] = []


class Batch(BaseModel):
    """Reports by rig, through JetStream on `from.HOST.report`.

    With `term`, it greets that leader with the whole state of every rig that the host is running.
    """

    life: str
    number: int
    reports: dict[RigId, list[Report]]
    term: int | None = None


class Listing(BaseModel):
    """A recording's files, in the order in which to copy them. `ending` is set once none will grow."""

    sizes: dict[FileName, int] = {}
    ending: m.Recorded | None = None


class Piece(BaseModel):
    name: FileName
    start: int = Field(ge=0)
    length: int = Field(ge=0)


class Fetch(BaseModel):
    """For a session, on `to.HOST.files`; for an upload, on `from.HOST.files`.

    The answer is the `pieces`, joined, or with none a `Listing`. With `done`, the agent may delete its copy.
    """

    folder: RowId
    pieces: list[Piece] = []
    done: bool = False
    give_up: str | None = None
    """Why the session will not be resumed, so that its agent may close it."""
