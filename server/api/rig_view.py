"""A rig as one caller sees it."""

from collections.abc import Sequence
from typing import Any, Literal

from pydantic import Field

from implantlab.device import Figure
from implantlab.protocol.models import Rule
from implantlab.signals import Stream
from server.api.common import Instant, Reply
from server.context import Caller
from server.db import models
from server.errors import NotFound
from server.lab import Lab
from server.scheduling.standing import HoldEnds, Standing
from server.storage import bytes_per_s


class Lease(Reply):
    id: str
    state: Literal["held", "queued"]
    position: int = Field(description="0 for the holder, 1 for the next in line.")
    expires_at: Instant = Field(description="Unless it is renewed, or a recording keeps the rig.")
    renew_s: float = Field(description="How often to renew it.")
    waiting_for: str | None = Field(description="Why a queued lease is not held yet.")


class Ending(Reply):
    at: Instant
    why: HoldEnds


class Slot(Reply):
    owner: str
    start: Instant
    end: Instant


class Underway(Reply):
    """The session that a rig is recording. Its id and name are null to those who may not read it."""

    id: str | None
    name: str | None
    owner: str
    started_at: Instant
    planned_s: float | None
    unattended: bool = Field(description="Its owner has left, and the recording alone keeps the rig.")
    resume: bool
    interrupted: str | None = Field(description="While it waits to resume, why.")


class HeldByRun(Reply):
    """The run that holds a rig. Its id and name are null to those who may not read it."""

    id: str | None
    name: str | None
    owner: str


class Limits(Reply):
    max_hold_s: float = Field(description="The longest hold while others wait.")
    max_recording_s: float
    no_show_s: float = Field(description="How long a booking waits for its owner.")


class Rig(Reply):
    id: str
    name: str
    model: str
    title: str
    description: str
    simulated: bool
    owner: str | None = Field(description="Set for a private rig.")
    course: str | None = Field(description="The course that it is part of, whose instructors can watch it.")
    exercise: str | None = Field(description="The exercise that it is for, which hides some of its values.")
    state: Literal["idle", "acquiring", "recording", "stalled", "offline"]
    problem: str | None = Field(description="Why the rig is stalled or offline, and the remedy.")
    outputs: Literal["safe", "driven", "unknown"] | None = Field(
        description="Null on a simulated rig. Unknown while the lab cannot reach outputs that may be live."
    )
    notice: str | None = Field(description="What the lab has done unasked that the holder must know.")
    rules: list[Rule] = Field(description="The closed-loop rules that are armed now, a run's too.")
    disarmed_rules: list[Rule] = Field(description="The holder's rules that the lab has switched off.")
    holder: str | None
    hold_ends: Ending | None = Field(description="When the holder must expect to lose the rig.")
    lease: Lease | None = Field(description="The caller's own.")
    queue: list[str]
    watchers: list[str]
    host: str | None = Field(description="In a cluster, the agent or server that runs it.")
    booking: Slot | None = Field(description="The present or next booking.")
    session: Underway | None
    run: HeldByRun | None = Field(
        description="With one, `holder` is its owner, who has no lease of their own."
    )
    limits: Limits
    settings: dict[str, Any]
    streams: list[Stream]
    figures: list[Figure]
    bytes_per_s: float = Field(description="The disk space that recording takes.")


def lease_view(lab: Lab, standing: Standing, caller: Caller) -> Lease | None:
    if (mine := standing.lease_of(caller.id)) is None:
        return None
    held = mine is standing.holder
    if held and standing.expires_at[mine.id] == 0:
        return None  # Released, with the recording left to keep the rig.
    return Lease.model_validate(
        {
            "id": mine.id,
            "state": "held" if held else "queued",
            "position": 0 if held else standing.queue.index(mine) + 1,
            "expires_at": standing.expires_at[mine.id],
            "renew_s": lab.config.lease_s / 4,
            "waiting_for": None if held else waiting_for(lab, standing),
        }
    )


def rig_view(lab: Lab, row: models.Rig, caller: Caller) -> Rig:
    return _view(lab, row, caller, _set_up(lab, row))


def rig_views(lab: Lab, rows: Sequence[models.Rig], caller: Caller) -> list[Rig]:
    """A class's rigs are mostly idle and set alike, so their figures are worked out once."""
    lab.turns.load_unclaimed(row.id for row in rows)
    alike: dict[object, dict[str, Any]] = {}
    views = []
    for row in rows:
        state = lab.controllers[row.id].state
        plain = row.user_id is not None and row.offer is None
        idle = not state.running and state.observed.run_settings is None
        key = (row.driver, repr(lab.rigs.own_values(row))) if plain and idle else row.id
        if key not in alike:
            alike[key] = _set_up(lab, row)
        views.append(_view(lab, row, caller, alike[key]))
    return views


def _set_up(lab: Lab, row: models.Rig) -> dict[str, Any]:
    """The fields that follow from its driver and its settings."""
    streams = lab.rigs.streams(row)
    fields = {"streams": streams, "bytes_per_s": bytes_per_s(streams)}
    if lab.rigs.missing_driver(row):
        return fields | {
            "title": row.driver,
            "description": "",
            "simulated": False,
            "settings": {},
            "figures": [],
        }
    driver, settings = lab.rigs.driver(row), lab.rigs.settings(row)
    told = {name: getattr(driver, name) for name in ("title", "description", "simulated")}
    return fields | told | {"settings": settings.model_dump(mode="json"), "figures": driver.figures(settings)}


def _view(lab: Lab, row: models.Rig, caller: Caller, set_up: dict[str, Any]) -> Rig:
    standing, state = lab.turns.standing(row.id), lab.controllers[row.id].state
    shown = state.shown
    booking = next(iter(standing.bookings), None)
    view: dict[str, Any] = {
        "id": row.id,
        "name": row.name,
        "model": row.driver,
        "owner": row.user.name if row.user else None,
        "course": row.in_course and row.in_course.course_id,
        "exercise": row.exercise_id,
        "state": "recording" if standing.session and shown.state == "acquiring" else shown.state,
        "problem": shown.problem,
        "outputs": None,
        "notice": state.notice,
        "rules": state.observed.status.armed,
        "disarmed_rules": state.disarmed,
        "holder": standing.holder.owner if standing.holder else None,
        "hold_ends": _hold_ends(lab, standing),
        "lease": lease_view(lab, standing, caller),
        "queue": [lease.owner for lease in standing.queue],
        "watchers": state.watchers,
        "host": (row.host or row.offered_by or "").partition(".")[2] or None,
        "booking": booking and {"owner": booking.owner, "start": booking.starts_at, "end": booking.ends_at},
        "session": _underway(lab, standing, caller),
        "run": _run(lab, standing, caller),
        "limits": row,
        **set_up,
    }
    if missing := lab.rigs.missing_driver(row):
        return Rig.model_validate(view | {"state": "offline", "problem": missing})
    if shown.state == "idle" and (missing := lab.rigs.missing_package(row)):
        view |= {"state": "offline", "problem": missing}
    return Rig.model_validate(view | {"outputs": None if set_up["simulated"] else state.outputs})


def _hold_ends(lab: Lab, standing: Standing) -> dict[str, Any] | None:
    run = standing.holder and standing.stored.runs.get(standing.holder.run_id or "")
    news = lab.execution.progress(run) if run else None
    end = standing.hold_ends(news.done_s if news else None)
    return None if end is None else {"at": end[0], "why": end[1]}


def _underway(lab: Lab, standing: Standing, caller: Caller) -> dict[str, Any] | None:
    if (session := standing.session) is None:
        return None
    try:
        row = lab.sessions.get(caller, session.id)
    except NotFound:
        row = None
    if (owner := row or standing.holder) is None:
        return None
    return {
        "id": row and row.id,
        "name": row and row.name,
        "owner": owner.owner,
        "started_at": session.started_at,
        "planned_s": session.planned_s,
        "resume": session.record is not None,
        "interrupted": (outage := lab.controllers[standing.rig.id].state.wanted.outage) and outage.reason,
        "unattended": standing.holder is None or standing.expires_at[standing.holder.id] <= standing.now,
    }


def _run(lab: Lab, standing: Standing, caller: Caller) -> dict[str, Any] | None:
    if standing.holder is None or standing.holder.run_id is None:
        return None
    try:
        run = lab.runs.get(caller, standing.holder.run_id)
    except NotFound:
        return {"id": None, "name": None, "owner": standing.holder.owner}
    return {"id": run.id, "name": run.name, "owner": run.owner}


def waiting_for(lab: Lab, standing: Standing) -> str:
    state = lab.controllers[standing.rig.id].state
    if standing.holder is not None and not state.holds(standing.holder.id):
        why = f"The rig is being taken from {standing.holder.owner}, and has yet to finish with their work."
    elif standing.holder is not None and standing.holder.run_id is not None:
        why = f"A run of {standing.holder.owner}'s holds the rig."
    elif standing.holder is not None:
        why = f"{standing.holder.owner} {'is recording on' if standing.session else 'holds'} the rig."
    else:
        booker = next((booking.owner for booking in standing.bookings), "Someone")
        why = f"{booker} has booked the rig."
    problem = lab.rigs.missing_driver(standing.rig) or state.shown.problem
    return f"{why} The rig has a fault: {problem}" if problem else why
