"""A session's events."""

from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import Field

from implantlab import signals
from server.api.common import Body, Name, Offset, Page, Reply, Seconds, TheLab, Who

router = APIRouter(prefix="/sessions/{id}/events", tags=["sessions"])


class NewEvent(Body):
    label: Name
    time_s: Seconds | None = Field(
        None, description="From the session's start. By default, its latest sample."
    )
    duration_s: Seconds = 0


class EventChange(Body):
    label: Name | None = None
    time_s: Seconds | None = None
    duration_s: Seconds | None = None


class Event(Reply):
    id: str
    time_s: float
    label: str
    kind: str = Field(
        description="marker, action, settings, rule (a firing), rules (those armed), session, missed, "
        "device, or truth (a simulator's own)."
    )
    duration_s: float
    data: dict[str, Any]


def _event(event_id: str, event: signals.Event) -> Event:
    return Event(id=event_id, **{name: getattr(event, name) for name in Event.model_fields if name != "id"})


@router.get("")
def list_events(
    id: str,
    lab: TheLab,
    caller: Who,
    kind: Annotated[list[str] | None, Query()] = None,
    start_s: Seconds = 0,
    stop_s: Seconds | None = None,
    offset: Offset = 0,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
    spread: Annotated[
        bool,
        Query(description="For a plot: of more than `limit`, give some of each kind from all over the span."),
    ] = False,
) -> Page[Event]:
    """Those that touch a span, in time order."""
    found = lab.sessions.open(caller, id).select_events(kinds=kind or (), start_s=start_s, stop_s=stop_s)
    chosen = (found.spread(limit) if spread else found).page(offset, limit)
    return Page(items=[_event(*pair) for pair in chosen], total=len(found), offset=offset, limit=limit)


@router.post("", status_code=201)
def add_event(id: str, body: NewEvent, lab: TheLab, caller: Who) -> Event:
    """A marker, during or after recording."""
    return _event(*lab.markers.add(caller, id, body.label, time_s=body.time_s, duration_s=body.duration_s))


@router.patch("/{event}")
def change_event(id: str, event: str, body: EventChange, lab: TheLab, caller: Who) -> Event:
    """The recording keeps the earlier form too."""
    return _event(event, lab.markers.change(caller, id, event, body.given()))


@router.delete("/{event}", status_code=204)
def remove_event(id: str, event: str, lab: TheLab, caller: Who) -> None:
    lab.markers.remove(caller, id, event)
