"""A summary for each day, of a session or of a rig."""

from datetime import date, timedelta
from statistics import median
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import Field

from server.api.common import Reply, TheLab, Who
from server.context import visible
from server.db.models import Session
from server.jobs import days as summing

router = APIRouter()


class Noise(Reply):
    stream: str
    channel: str
    unit: str
    rms: float = Field(description="Of the whole stored band, from the median deviation in short windows.")


class Day(Reply):
    date: date
    sessions: int
    recorded_s: float = Field(description="Of the main stream, without its gaps.")
    lost_s: dict[str, float] = Field(description="By cause.")
    noise: list[Noise]
    detections: dict[str, int] = Field(
        description="By rule, with those that its limits held back, and by label for a stored search."
    )
    unreadable: int = Field(description="Sessions that do not open, and are left out.")


def _view(day: summing.Day) -> Day:
    noise = [Noise(stream=s, channel=c, unit=u, rms=median(each)) for (s, c, u), each in day.noise.items()]
    return Day.model_validate(vars(day) | {"noise": noise})


@router.get("/sessions/{id}/days", tags=["sessions"])
def get_session_days(id: str, lab: TheLab, caller: Who) -> list[Day]:
    """Days are those of the lab's time zone."""
    return [_view(day) for day in lab.days.of([lab.sessions.get(caller, id)])]


@router.get("/rigs/{id}/days", tags=["rigs"])
def get_rig_days(
    id: str, lab: TheLab, caller: Who, days: Annotated[int, Query(ge=1, le=92)] = 7
) -> list[Day]:
    """The latest days, over the rig's sessions that the caller may read."""
    last = lab.days.today()
    first = last - timedelta(days=days - 1)
    theirs = (Session.rig_id == lab.rigs.get(caller, id, to_watch=True).id, visible(Session, caller))
    return [_view(day) for day in lab.days.of(lab.days.sessions(first, last, *theirs), first, last)]
