"""Runs: protocols carried out unattended, and their results."""

from typing import Any, Literal

from fastapi import APIRouter, Response
from pydantic import Field

from implantlab.protocol.models import MAX_STEPS
from server.api.common import Body, Instant, Limit, Offset, Owned, Page, Reply, TheLab, Who
from server.api.protocols import ProtocolForRig
from server.api.rig_view import waiting_for
from server.api.tables import A_TABLE, csv_file
from server.context import Caller
from server.db import models
from server.lab import Lab

router = APIRouter(prefix="/runs", tags=["runs"])

State = Literal["queued", "running", "complete", "failed", "cancelled"]
Cell = int | float | str | None


class NewRun(ProtocolForRig):
    booking: str | None = Field(None, max_length=64, description="Wait for this booking of yours.")
    shared: bool = Field(False, description="Whether the whole lab can read it and its sessions.")


class RunChange(Body):
    shared: bool


class Run(Owned):
    rig: str = Field(validation_alias="rig_id")
    booking: str | None = Field(validation_alias="booking_id")
    state: State
    reason: str | None = Field(description="Why it failed or was cancelled.")
    seed: int | None = Field(description="Null on a real rig.")
    duration_s: float = Field(description="The protocol's length on the rig's clock.")
    done_s: float
    progress: float = Field(0, description="From 0 to 1.")
    step: str | None = Field(None, description='While it runs. "2.1" is the first step within the second.')
    line: int | None = Field(None, description="Of that step, if the protocol came as text.")
    started_at: Instant | None
    ended_at: Instant | None


class Missed(Reply):
    at_s: float = Field(description="On the protocol's schedule.")
    step: str | None
    what: str


class Column(Reply):
    name: str
    unit: str = Field(description='"1" for a ratio or a count. Empty for text and for swept settings.')


class Results(Reply):
    columns: list[Column]
    rows: list[dict[str, Cell]] = Field(description="One for each measure step, by column name.")
    total: int


class RunDetail(Run):
    position: int | None = Field(None, description="While it is in the rig's queue: 1 for the next in line.")
    waiting_for: str | None = Field(None, description="Why a queued run has not begun.")
    protocol: dict[str, Any]
    source: str | None = Field(description="The protocol's text, if it came as text.")
    settings: dict[str, Any] | None = Field(description="Those that its first step met.")
    software_version: str
    sessions: list[str] = Field(default_factory=list)
    missed: list[Missed] = Field(
        description="Steps that fell in an outage, and rules that stayed off after it."
    )
    results: Results = Field(Results(columns=[], rows=[], total=0), description="The first 1,000 rows.")


def _live(lab: Lab, row: models.Run) -> dict[str, Any]:
    news = lab.execution.progress(row) if row.state == "running" else None
    done_s = max(row.done_s, news.done_s if news else 0.0)
    progress = 1.0 if row.state == "complete" else min(1.0, done_s / (row.duration_s or 1.0))
    return {"done_s": done_s, "progress": progress} | ({"step": news.step, "line": news.line} if news else {})


def _place(lab: Lab, row: models.Run, caller: Caller) -> dict[str, Any]:
    standing = lab.turns.standing(row.rig_id)
    for position, lease in enumerate(standing.queue, 1):
        if lease.run_id == row.id:
            mine = standing.holder is not None and standing.holder is standing.lease_of(caller.id)
            why = "You hold the rig. Release it to let the run begin." if mine else waiting_for(lab, standing)
            if (booking := standing.in_the_way(lease)) is not None:
                start, end = map(lab.context.readers_time, (booking.starts_at, booking.ends_at))
                why = (
                    f"It could not end before {booking.owner}'s booking, from {start} to {end}, "
                    "and waits until that is over."
                )
            return {"position": position, "waiting_for": why}
    starting = row.booking_id is None or (standing.holder and standing.holder.run_id == row.id)
    return {"waiting_for": "The rig is starting." if starting else "Its booking has not begun."}


def _results(lab: Lab, row: models.Run, offset: int, limit: int) -> Results:
    rows, total = lab.runs.results(row, offset=offset, limit=limit)
    units = {"name": "", "time_s": "s", "duration_s": "s", **row.units, "session": "", "note": ""}
    # Rows may have been stored since `row` was read.
    units |= {name: "" for cells in rows for name in cells if name not in units}
    return Results(
        columns=[Column(name=name, unit=unit) for name, unit in units.items()] if total else [],
        rows=[{name: cells.get(name) for name in units} for cells in rows],
        total=total,
    )


def _detail(lab: Lab, row: models.Run, caller: Caller) -> RunDetail:
    more = {"sessions": list(lab.runs.sessions(caller, row)), "results": _results(lab, row, 0, 1000)}
    place = _place(lab, row, caller) if row.state == "queued" else {}
    return RunDetail.model_validate(row).model_copy(update=_live(lab, row) | place | more)


@router.post("", status_code=201)
def submit_run(body: NewRun, lab: TheLab, caller: Who) -> RunDetail:
    """Checks the whole protocol, then queues it for its rig. A refusal has the `step` and `line` at fault."""
    row = lab.runs.submit(caller, body.protocol, rig_id=body.rig, booking_id=body.booking, shared=body.shared)
    return _detail(lab, row, caller)


@router.get("")
def list_runs(
    lab: TheLab,
    caller: Who,
    rig: str | None = None,
    state: State | None = None,
    mine: bool = False,
    offset: Offset = 0,
    limit: Limit = 50,
) -> Page[Run]:
    """The newest first."""
    rows, total = lab.runs.search(caller, rig=rig, state=state, mine=mine, offset=offset, limit=limit)
    items = [Run.model_validate(row).model_copy(update=_live(lab, row)) for row in rows]
    return Page(items=items, total=total, offset=offset, limit=limit)


@router.get("/{id}")
def get_run(id: str, lab: TheLab, caller: Who) -> RunDetail:
    return _detail(lab, lab.runs.get(caller, id), caller)


@router.patch("/{id}")
def change_run(id: str, body: RunChange, lab: TheLab, caller: Who) -> RunDetail:
    """Share the run and its sessions with the lab, or make them private."""
    lab.runs.share(caller, id, body.shared)
    return get_run(id, lab, caller)


@router.delete("/{id}", status_code=204)
def delete_run(id: str, lab: TheLab, caller: Who) -> None:
    """Removes a run that has ended, and its results, for good. Its sessions stay."""
    lab.runs.delete(caller, id)


@router.post("/{id}/cancel")
def cancel_run(id: str, lab: TheLab, caller: Who) -> RunDetail:
    """Returns once the rig is safe. What was recorded and measured is kept. An ended run stays as it is."""
    lab.execution.cancel(caller, id)
    return get_run(id, lab, caller)


@router.get("/{id}/results")
def get_results(id: str, lab: TheLab, caller: Who, offset: Offset = 0, limit: Limit = 1000) -> Results:
    return _results(lab, lab.runs.get(caller, id), offset, limit)


@router.get("/{id}/results.csv", response_class=Response, responses=A_TABLE)
def download_results(id: str, lab: TheLab, caller: Who) -> Response:
    """The whole table. A heading has its column's unit in brackets."""
    row = lab.runs.get(caller, id)
    results = _results(lab, row, 0, MAX_STEPS)
    headings = [c.name if c.unit in ("", "1") else f"{c.name} [{c.unit}]" for c in results.columns]
    return csv_file(f"run-{row.id}", headings, [(cells.values() for cells in results.rows)])
