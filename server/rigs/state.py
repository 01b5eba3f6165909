"""A rig's state, and what goes into and comes out of a change to it. Times are seconds since 1970."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from implantlab.protocol.models import Rule
from implantlab.signals import Stream
from server.hosts import News
from server.worker import messages as m

IDLE = m.Status(state="idle")


@dataclass(frozen=True)
class Holder:
    """A person's lease, or with `run` a run's. `ends_at` is when it ends however often it is renewed."""

    lease: str
    run: str | None
    expires_at: float
    ends_at: float | None = None
    user_id: int | None = None
    owner: str = ""


@dataclass(frozen=True)
class OpenSession:
    id: str
    started_at: float
    planned_s: float | None
    ending: m.EndRecording | None = None
    lost: str | None = None
    """Set if no worker is writing it, so that someone else must close its recording."""
    record: m.Record | None = None
    """Its order, if it resumes after a fault."""


@dataclass(frozen=True)
class Wanted:
    holder: Holder | None = None
    epoch: int = 0
    """Rises whenever the outputs must go safe. A worker that shows another epoch is told to."""
    start: m.Start | None = None
    """How the rig was started, for as long as it should run."""
    settings: dict[str, Any] | None = None
    """None while those in the database stand."""
    driven: bool = False
    rules: tuple[Rule, ...] = ()
    session: OpenSession | None = None
    run: str | None = None
    run_order: m.RunOrder | None = None
    """The run's order, if it resumes after a fault."""
    outage: m.Outage | None = None
    """Set from the loss of a worker until the next has taken up the session or the run."""
    stop_reason: str | None = None


@dataclass(frozen=True)
class Observed:
    status: m.Status = field(default_factory=lambda: IDLE)
    streams: tuple[Stream, ...] = ()
    """The latest known. Some devices can only tell once they have run."""
    fault: str | None = None
    """Why there is no worker."""
    unsafe: str | None = None
    """Why its host could not make the outputs safe after the last worker."""
    out_of_reach: str | None = None
    recording: m.Progress | None = None
    progress: m.RunProgress | None = None
    run_settings: dict[str, Any] | None = None
    session_wanted: m.SessionWanted | None = None


# What the lab asks of a rig. Its host's `News` are inputs too.


@dataclass(frozen=True)
class Admit:
    """Give the rig to a holder, or tell it of the present holder's new times."""

    holder: Holder


@dataclass(frozen=True)
class Revoke:
    """End a lease. `why` is stored with it, and `explanation` ends a sentence. A run ends as `outcome`."""

    lease: str
    why: str
    explanation: str
    by: str | None = None
    outcome: tuple[m.RunEnd, str | None] | None = None

    @property
    def run_outcome(self) -> tuple[m.RunEnd, str | None]:
        return self.outcome or ("failed", f"It lost the rig: {self.explanation}.")


@dataclass(frozen=True)
class Hold:
    """Whose a command is, and in which epoch it was given. A stop overtakes every earlier command."""

    lease: str
    epoch: int


@dataclass(frozen=True)
class Ask:
    """A command that the worker may refuse. With no `hold` it is the lab's own, and drives no output."""

    ticket: int
    hold: Hold | None
    command: m.Start | m.Record | m.Configure | m.Act | m.SetRules | m.Disarm | m.Mark


@dataclass(frozen=True)
class Withdraw:
    """Give up on a command, unless it has been sent."""

    ticket: int


@dataclass(frozen=True)
class StopRig:
    """With a `lease` or an `epoch`, only if that still stands."""

    lease: str | None = None
    reason: str | None = None
    epoch: int | None = None


@dataclass(frozen=True)
class EndSession:
    session: str
    ending: m.EndRecording


@dataclass(frozen=True)
class Watch:
    """The names of those who watch the rig on this server, or else on a cluster's others."""

    names: frozenset[str]
    here: bool


@dataclass(frozen=True)
class Recall:
    """What an earlier server left. `start` is for a worker that is still `running`, or that must resume."""

    holder: Holder | None = None
    epoch: int = 0
    start: m.Start | None = None
    session: OpenSession | None = None
    run: str | None = None
    running: bool = False
    run_order: m.RunOrder | None = None
    rules: tuple[Rule, ...] = ()

    @property
    def resumable(self) -> bool:
        return bool(self.run_order or (self.session and self.session.record))


@dataclass(frozen=True)
class Tick:
    idle_stop_s: float


@dataclass(frozen=True)
class Touch:
    """Something about the rig that its controller does not hold has changed, such as its queue."""


Input = Admit | Revoke | Ask | Withdraw | StopRig | EndSession | Watch | Recall | Tick | Touch | News


# Effects. An `Order` or a `Grant` goes to the rig's host, and an event to whoever has subscribed.


@dataclass(frozen=True)
class Reply:
    ticket: int
    answer: m.Answer


@dataclass(frozen=True)
class Changed:
    """The rig's viewers have something new to see."""


@dataclass(frozen=True)
class StateShown:
    state: m.DeviceState
    problem: str | None


@dataclass(frozen=True)
class SettingsChanged:
    settings: dict[str, Any]


@dataclass(frozen=True)
class EpochRaised:
    epoch: int


@dataclass(frozen=True)
class Resumption:
    """The run or the session that would resume, or with `over` no longer does.

    A session has its holder's rules and settings. A run's are in its protocol.
    """

    id: str
    over: bool = False
    rules: tuple[Rule, ...] = ()
    settings: dict[str, Any] | None = None


@dataclass(frozen=True)
class WorkerEnded:
    reason: str


@dataclass(frozen=True)
class Happened:
    """A line of the rig's log. `detail` is for the holder and the admins alone."""

    kind: str
    message: str
    holder: Holder | None
    session: str | None
    detail: str = ""


Event = (
    Changed
    | StateShown
    | SettingsChanged
    | EpochRaised
    | m.Progress
    | m.Recorded
    | m.RunProgress
    | m.Disarmed
    | m.ExcerptBegun
    | m.Detected
    | m.MeasuringBegun
    | m.Measured
    | Resumption
    | WorkerEnded
    | Happened
)
Effect = m.Order | m.Grant | Reply | Event


@dataclass(frozen=True)
class Sent:
    order: m.Order
    ask: Ask | None


@dataclass(frozen=True)
class State:
    wanted: Wanted = Wanted()
    observed: Observed = Observed()
    left: Revoke | None = None
    """How the last lease ended."""
    disarmed: tuple[Rule, ...] = ()
    notice: str | None = None
    """Rules that the lab has switched off, and why, until the holder sets rules again."""
    watchers_here: frozenset[str] = frozenset()
    watchers_elsewhere: frozenset[str] = frozenset()
    queue: tuple[Ask, ...] = ()
    sent: Sent | None = None
    """A worker has one order at a time,"""
    making_safe: m.Order | None = None
    """and besides that a `MakeSafe`, which waits for nothing."""
    orders: int = 0
    retry_at: float = 0.0
    restart_delay_s: float = 0.0
    started_at: float = 0.0
    outage_at: float = 0.0
    used_at: float = 0.0
    confirmed_at: float = 0.0
    revision: int = 0
    effects: tuple[Effect, ...] = ()
    """Gathered within a transition, and empty outside one."""

    @property
    def running(self) -> bool:
        return self.observed.status.state != "idle"

    @property
    def active(self) -> bool:
        """The passing of time may change something."""
        return bool(self.running or self.wanted.start or self.wanted.holder or self.wanted.session)

    @property
    def resumable(self) -> bool:
        """There is a session or a run that would go on with another worker."""
        session = self.wanted.session
        recording = session is not None and session.record is not None and session.ending is None
        return self.wanted.start is not None and (recording or self.wanted.run_order is not None)

    @property
    def resumption(self) -> Resumption | None:
        wanted = self.wanted
        if not self.resumable:
            return None
        if wanted.run_order is not None:
            return Resumption(wanted.run_order.id)
        assert wanted.session is not None
        return Resumption(wanted.session.id, rules=wanted.rules, settings=wanted.settings)

    @property
    def starting(self) -> bool:
        return self.sent is not None and isinstance(self.sent.order.command, m.Start)

    @property
    def safe(self) -> bool:
        """Nothing from before the last hand-over or stop can still be driving the outputs."""
        return not (self.running or self.starting) or self.observed.status.epoch == self.wanted.epoch

    @property
    def stopping(self) -> bool:
        return self.wanted.start is None and (self.running or self.starting)

    @property
    def settled(self) -> bool:
        """A stop or a hand-over has taken full effect, or can take no more for now."""
        closing = self.wanted.session is not None and self.wanted.session.ending is not None
        return self.observed.out_of_reach is not None or (self.safe and not self.stopping and not closing)

    @property
    def shown(self) -> StateShown:
        if problem := self.observed.out_of_reach or self.observed.unsafe or self.observed.fault:
            return StateShown("offline", problem)
        if self.wanted.outage is not None:
            return StateShown("offline", self.wanted.outage.reason)
        return StateShown(self.observed.status.state, self.observed.status.problem)

    @property
    def outputs(self) -> Literal["safe", "driven", "unknown"]:
        status = self.observed.status
        lost = status.unsafe or (status.driven and status.state == "offline")
        if lost or self.observed.unsafe or self.observed.out_of_reach:
            return "unknown"
        return "driven" if status.driven else "safe"

    @property
    def watchers(self) -> list[str]:
        return sorted(self.watchers_here | self.watchers_elsewhere)

    def holds(self, lease: str | None) -> bool:
        return self.wanted.holder is not None and self.wanted.holder.lease == lease

    def wanting(self, **changes: Any) -> Self:
        return replace(self, wanted=replace(self.wanted, **changes))

    def observing(self, **changes: Any) -> Self:
        return replace(self, observed=replace(self.observed, **changes))

    def causing(self, *effects: Effect) -> Self:
        return replace(self, effects=self.effects + effects)
