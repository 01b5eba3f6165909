"""The calendar."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Query, Request, Response
from pydantic import Field

from server.api.common import Body, Instant, Line, Reply, TheLab, Who
from server.api.zones import answer_as_asked
from server.db import models
from server.scheduling.bookings import calendar, instant

router = APIRouter(tags=["bookings"])


class NewBooking(Body):
    rig: str
    start: datetime
    end: datetime
    time_zone: Line | None = Field(None, description="An IANA name, for times that have no offset.")
    title: Line = ""


class Booking(Reply):
    id: str
    rig: str = Field(validation_alias="rig_id")
    owner: str
    title: str
    start: Instant = Field(validation_alias="starts_at")
    end: Instant = Field(validation_alias="ends_at")
    schedule: str | None = Field(validation_alias="schedule_id", description="Set for a slot of a schedule.")


class Use(Reply):
    """A session or a run that keeps a rig now, with or without a booking."""

    rig: str
    owner: str
    kind: Literal["session", "run"]
    start: Instant
    end: Instant | None = Field(description="Null for a session with no set length.")


def _chosen(
    lab: TheLab,
    caller: Who,
    start: Annotated[
        datetime | None, Query(description="By default now. UTC, unless it has an offset.")
    ] = None,
    end: datetime | None = None,
    rig: str | None = None,
    mine: bool = False,
) -> Sequence[models.Booking]:
    since = None if start is None else instant(start, "UTC", "start")
    until = None if end is None else instant(end, "UTC", "end")
    return lab.bookings.between(caller, since, until, rig_id=rig, mine=mine)


Chosen = Annotated[Sequence[models.Booking], Depends(_chosen)]


@router.get("/bookings")
def list_bookings(bookings: Chosen) -> list[Booking]:
    return [Booking.model_validate(row) for row in bookings]


@router.get("/bookings/under-way")
def list_uses(lab: TheLab, caller: Who, rig: str | None = None) -> list[Use]:
    kinds = {models.Session: "session", models.Run: "run"}
    return [
        Use.model_validate(
            {"rig": row.rig_id, "owner": row.owner, "kind": kinds[type(row)], "start": start, "end": end}
        )
        for row, start, end in lab.bookings.under_way(caller, rig)
    ]


@router.get("/bookings.ics", response_class=Response, responses={200: {"content": {"text/calendar": {}}}})
def download_calendar(bookings: Chosen, request: Request) -> Response:
    """The same bookings as an iCalendar file."""
    return Response(
        calendar(bookings, lab=request.url.hostname or "implantlab"),
        media_type="text/calendar",
        headers={"Content-Disposition": 'attachment; filename="bookings.ics"'},
    )


@router.post("/bookings", status_code=201)
def book(body: NewBooking, lab: TheLab, caller: Who) -> Booking:
    """In the slot its owner's lease comes first, if they ask for it within the rig's `no_show_s`."""
    start, end = instant(body.start, body.time_zone, "start"), instant(body.end, body.time_zone, "end")
    answer_as_asked(body.start, body.time_zone)
    return Booking.model_validate(lab.bookings.book(caller, body.rig, start, end, body.title))


@router.delete("/bookings/{id}", status_code=204)
def cancel_booking(id: str, lab: TheLab, caller: Who) -> None:
    lab.bookings.cancel(caller, id)
