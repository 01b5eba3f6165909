"""Begins each session of a schedule when its slot comes, under its owner's lease."""

from functools import partial

from sqlalchemy import func, select, update

from implantlab.settings import SettingError, validate
from server.alerts.alerts import Alerts
from server.alerts.log import RigLog
from server.context import Caller
from server.db.models import Booking, Schedule, Session
from server.errors import Problem
from server.rigs.state import Changed
from server.sessions.recordings import Recordings

RETRY_S = 5.0
ON_TIME_S = 30.0
_TAKER = "a schedule"
_QUIET_S = 10.0
_NEXT_SLOTS = (
    select(Booking.rig_id, func.min(Booking.starts_at).label("starts_at"))
    .where(Booking.outcome == "due")
    .group_by(Booking.rig_id)
)


def _on_time_s(schedule: Schedule) -> float:
    """A session that begins within this long of its slot has its full length. A later one ends with the slot.

    Where slots are short and close together, lateness must not add up until a whole one is lost.
    """
    return min(ON_TIME_S, max(schedule.every_s / 2, schedule.every_s - schedule.duration_s))


class ScheduledSessions:
    """A slot's session has its booking's id, so that no crash can have it recorded twice."""

    def __init__(self, recordings: Recordings, alerts: Alerts, rig_log: RigLog) -> None:
        self._context, self._recordings, self._alerts, self._log = (
            recordings.context,
            recordings,
            alerts,
            rig_log,
        )
        self._trouble: dict[str, tuple[str, float]] = {}
        """By booking, what is in its way, and when to try again."""
        self._quiet_until = 0.0
        """No slot begins before this, unless a rig has news, as it has when a schedule is made."""
        recordings.controllers.subscribe(Changed, self._look_again)

    def check(self) -> None:
        if 0 < self._quiet_until - (now := self._context.clock()) <= _QUIET_S:
            return
        self._quiet_until = now + _QUIET_S
        for row in self._context.db.rows(_NEXT_SLOTS):
            self._quiet_until = min(self._quiet_until, row.starts_at)
            if row.starts_at <= now:
                self._recordings.background.soon(("schedule", row.rig_id), partial(self._serve, row.rig_id))

    def _look_again(self, _rig_id: str, _event: Changed) -> None:
        self._quiet_until = 0.0

    def _serve(self, rig_id: str) -> None:
        self._context.db.catch_up()  # A start that failed has its session's row taken out.
        now = self._context.clock()
        due = (Booking.rig_id == rig_id, Booking.outcome == "due", Booking.starts_at <= now)
        with self._context.db.read() as tx:
            slots = tx.scalars(select(Booking).where(*due).order_by(Booking.starts_at)).all()
            schedules = {slot.id: tx.get_one(Schedule, slot.schedule_id) for slot in slots}
            begun = set(tx.scalars(select(Session.id).join(Booking, Booking.id == Session.id).where(*due)))
        for slot in slots:
            if slot.id in begun or slot.state == "cancelled":
                self._settle(slot, "begun" if slot.id in begun else "cancelled")
            elif now >= max(slot.ends_at, slot.starts_at + _on_time_s(schedules[slot.id])):
                self._miss(slot)
            elif now >= self._trouble.get(slot.id, ("", now))[1]:
                self._try(slot, schedules[slot.id])

    def _try(self, slot: Booking, schedule: Schedule) -> None:
        try:
            if (in_the_way := self._begin(slot, schedule)) is None:
                self._settle(slot, "begun")
            else:
                self._trouble[slot.id] = (in_the_way, 0.0)
        except (Problem, SettingError) as error:
            self._trouble[slot.id] = (str(error), self._context.clock() + RETRY_S)
            self._tell(slot, f"has not begun, and is tried until its slot ends. {error}")

    def _begin(self, slot: Booking, schedule: Schedule) -> str | None:
        """What it waits for, if it cannot begin yet."""
        recordings, owner = self._recordings, _owner(slot)
        standing, _ = recordings.leases.ask(owner, slot.rig_id, taker=_TAKER)
        if standing.holder is None or standing.holder is not standing.lease_of(owner.id):
            return "The rig was not free."
        if standing.session is not None:
            return "The rig was already recording."
        rig, recipe = standing.rig, schedule.recipe
        settings = validate(recordings.rigs.driver(rig).settings_model, recipe["settings"])
        if settings != recordings.rigs.own_settings(rig):
            recordings.settings.change(
                owner, rig, recordings.leases.holding(owner, rig.id), lambda _: settings
            )
        now = self._context.clock()
        length_s = slot.ends_at - (slot.starts_at if now < slot.starts_at + _on_time_s(schedule) else now)
        if length_s <= 0:
            return "The rig was not ready in time."
        name = f"{schedule.name[:170]} {self._context.local_time(slot.starts_at, schedule.time_zone)}"
        details = recipe["details"] | {"id": slot.id, "name": name}
        duration_s = min(schedule.duration_s, max(round(length_s, 3), 0.001))
        recordings.start(owner, rig.id, details, duration_s=duration_s, options=recipe["options"])
        return None

    def _miss(self, slot: Booking) -> None:
        why = self._trouble.get(slot.id, ("The lab was not running.", 0.0))[0]
        self._tell(slot, f"was missed. {why}", final=True)
        self._settle(slot, "missed")

    def _tell(self, slot: Booking, what: str, *, final: bool = False) -> None:
        message = f"{slot.owner}'s scheduled session of {self._context.local_time(slot.starts_at)} {what}"
        new = self._alerts.add(
            "missed", message, rig_id=slot.rig_id, user_id=slot.user_id, subject=str(slot.schedule_id)
        )
        if new or final:
            self._log.write(slot.rig_id, "missed", message)

    def _settle(self, slot: Booking, outcome: str) -> None:
        """The lease is given up. A session keeps the rig by itself, and its owner may hold it besides."""
        if self._trouble.pop(slot.id, None) is not None or outcome == "begun":
            self._recordings.leases.release(_owner(slot), slot.rig_id, taker=_TAKER)
        with self._context.db.write() as tx:
            tx.execute(update(Booking).where(Booking.id == slot.id).values(outcome=outcome))


def _owner(slot: Booking) -> Caller:
    return Caller(slot.user_id, slot.owner, slot.user.role)
