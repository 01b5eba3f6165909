"""Measured impedances. A rig's action `measure_impedance` makes them."""

from datetime import datetime

from fastapi import APIRouter
from pydantic import Field

from server.api.common import Limit, Line, Offset, Page, Reply, TheLab, Who

router = APIRouter(tags=["subjects"])


class ChannelImpedance(Reply):
    channel: str
    impedance_ohm: float = Field(description="Its magnitude.")
    phase_deg: float


class Impedance(Reply):
    id: str
    created_at: datetime
    rig: str
    subject_id: str | None
    simulated: bool
    frequency_hz: float
    channels: list[ChannelImpedance]


@router.get("/impedances")
def list_impedances(
    lab: TheLab,
    caller: Who,
    subject_id: Line | None = None,
    rig: Line | None = None,
    offset: Offset = 0,
    limit: Limit = 100,
) -> Page[Impedance]:
    """With `subject_id`, all of that subject's. Otherwise the caller's own. The newest come first."""
    rows, total = lab.impedances.search(caller, subject_id=subject_id, rig_id=rig, offset=offset, limit=limit)
    return Page(
        items=[Impedance.model_validate(row) for row in rows], total=total, offset=offset, limit=limit
    )
