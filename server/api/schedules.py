"""Schedules: record so long, so often, until a date."""

from datetime import datetime
from typing import Any, Literal

from fastapi import APIRouter
from pydantic import Field

from implantlab.protocol.storing import Store
from server.api.common import Instant, Limit, Line, Offset, Page, Reply, TheLab, Who
from server.api.sessions import Details
from server.api.zones import answer_as_asked
from server.db import models
from server.lab import Lab
from server.scheduling.bookings import instant, zone_named
from server.scheduling.recurrence import keeps_time_of_day

router = APIRouter(prefix="/schedules", tags=["schedules"])


class NewSchedule(Details):
    """The details are those of each session, whose name also gets its time."""

    rig: str
    start: datetime
    duration_s: float = Field(gt=0, le=1e9)
    every_s: float = Field(ge=1, le=1e9, description="From one start to the next.")
    until: datetime = Field(description="Every session starts before this.")
    time_zone: Line | None = Field(None, description="An IANA name. By default the lab's.")
    settings: dict[str, Any] = Field({}, description="Changes to the rig's present settings, which it keeps.")
    store: Store = Field(default_factory=dict)
    resume: bool = True


class Schedule(Reply):
    id: str
    name: str
    owner: str
    rig: str = Field(validation_alias="rig_id")
    start: Instant = Field(validation_alias="starts_at")
    duration_s: float
    every_s: float
    until: Instant
    time_zone: str
    keeps_time_of_day: bool = Field(False, description="Whether it follows a change of summer time.")
    state: Literal["active", "finished", "cancelled"] = "active"
    next_start: Instant | None = None
    begun: int = 0
    missed: int = 0
    ahead: int = 0


def _view(lab: Lab, row: models.Schedule) -> Schedule:
    tally, columns = lab.schedules.tally(row), {name: getattr(row, name) for name in row.__table__.c.keys()}  # noqa: SIM118
    return Schedule.model_validate(
        columns
        | {name: tally.outcomes.get(name, 0) for name in ("begun", "missed")}
        | {"owner": row.owner, "ahead": tally.outcomes.get("due", 0), "next_start": tally.next_at}
        | {"keeps_time_of_day": keeps_time_of_day(row.every_s)}
        | {"state": "cancelled" if row.cancelled else "finished" if tally.next_at is None else "active"}
    )


@router.post("", status_code=201)
def create_schedule(body: NewSchedule, lab: TheLab, caller: Who) -> Schedule:
    """Books the rig for each session. It needs no lease."""
    zone = zone_named(body.time_zone or lab.config.time_zone).key
    answer_as_asked(body.start, zone)
    schedule = models.Schedule(
        rig_id=body.rig,
        name=body.name or f"{lab.rigs.get(caller, body.rig).name} schedule",
        starts_at=instant(body.start, zone, "start"),
        until=instant(body.until, zone, "until"),
        duration_s=body.duration_s,
        every_s=body.every_s,
        time_zone=zone,
    )
    options = {"resume": body.resume, "store": body.store}
    return _view(lab, lab.schedules.create(caller, schedule, body.details(), options, body.settings))


@router.get("")
def list_schedules(
    lab: TheLab,
    caller: Who,
    rig: Line | None = None,
    mine: bool = False,
    offset: Offset = 0,
    limit: Limit = 50,
) -> Page[Schedule]:
    """The newest first."""
    rows, total = lab.schedules.search(caller, rig=rig, mine=mine, offset=offset, limit=limit)
    return Page(items=[_view(lab, row) for row in rows], total=total, offset=offset, limit=limit)


@router.get("/{id}")
def get_schedule(id: str, lab: TheLab, caller: Who) -> Schedule:
    return _view(lab, lab.schedules.get(caller, id))


@router.delete("/{id}", status_code=204)
def cancel_schedule(id: str, lab: TheLab, caller: Who) -> None:
    """Frees the slots ahead. A session under way goes on. To skip one slot, cancel its booking."""
    lab.schedules.cancel(caller, id)
