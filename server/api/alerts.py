"""Alerts, where each person's go, and each rig's log."""

from datetime import datetime
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import Field

from server.alerts.alerts import KINDS, Kind
from server.api.common import Body, Instant, Limit, Line, Offset, Page, Reply, TheLab, Who
from server.scheduling.bookings import instant

router = APIRouter(tags=["alerts"])

_MAIL = r"^[A-Za-z0-9][A-Za-z0-9._+-]{0,63}@[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)+$"
"""No apostrophe: Apprise would cut the address there, and write to someone else."""
Kinds = Annotated[list[Line], Query(max_length=50, default_factory=list)]


class Alert(Reply):
    id: str
    time: Instant = Field(validation_alias="at")
    kind: str = Field(description=", ".join(KINDS))
    message: str = Field(description="Of the latest repeat.")
    rig: str | None = Field(validation_alias="rig_id")
    count: int = Field(description="How often it has happened. Only the first time is sent.")
    last_time: Instant = Field(validation_alias="last_at")
    undelivered: int = Field(0, description="How many addresses have yet to take it.")


class AlertPage(Page[Alert]):
    unread: int


class AlertChoices(Body):
    addresses: list[Line] = Field([], max_length=20, description="Names of the lab's addresses.")
    mail: str | None = Field(None, max_length=254, pattern=_MAIL)
    muted: list[Kind] = Field([], max_length=len(KINDS), description="These stay in the dashboard.")


class AlertSettings(Reply):
    addresses: list[str]
    mail: str | None
    muted: list[str]
    read_at: Instant
    offered: list[str] = Field([], description="The names of the lab's addresses.")
    can_mail: bool = False
    kinds: list[str] = Field(list(KINDS))
    failing: dict[str, int] = Field({}, description="Addresses that take nothing, with what waits for each.")


class LogEntry(Reply):
    time: Instant
    kind: str
    message: str
    session: str | None = Field(description="For its owner and the admins.")


@router.get("/alerts")
def list_alerts(
    lab: TheLab, caller: Who, kind: Kinds, rig: Line | None = None, offset: Offset = 0, limit: Limit = 50
) -> AlertPage:
    """The caller's own, and for an admin everyone's. The newest first."""
    rows, total, unread = lab.alerts.search(caller, rig=rig, kinds=kind, offset=offset, limit=limit)
    items = [Alert.model_validate(row).model_copy(update={"undelivered": len(row.pending)}) for row in rows]
    return AlertPage(items=items, total=total, offset=offset, limit=limit, unread=unread)


@router.post("/alerts/read", status_code=204)
def mark_alerts_read(lab: TheLab, caller: Who) -> None:
    lab.alerts.choose(caller, read_at=lab.context.clock())


@router.post("/alerts/test", status_code=204)
def send_test_alert(lab: TheLab, caller: Who) -> None:
    """To the caller's addresses, and from an admin to the lab's `urls` too. At most one a minute is sent."""
    lab.alerts.review()
    message, minute = f"{caller.name} asked for this test.", str(lab.context.clock() // 60)
    lab.alerts.add("test", message, rig_id=None, user_id=caller.id, subject=minute)


@router.get("/alerts/settings")
def get_alert_settings(lab: TheLab, caller: Who) -> AlertSettings:
    settings, options = AlertSettings.model_validate(lab.alerts.choice(caller)), lab.alerts.options
    settings.addresses = [name for name in settings.addresses if name in options.addresses]
    settings.offered, settings.can_mail = list(options.addresses), options.mail is not None
    own = (*settings.addresses, settings.mail)
    settings.failing = {name: n for name, n in lab.alerts.failing().items() if caller.admin or name in own}
    return settings


@router.put("/alerts/settings")
def set_alert_settings(body: AlertChoices, lab: TheLab, caller: Who) -> AlertSettings:
    """Where the caller's alerts go besides the dashboard. Only `lab.toml` can add an address."""
    lab.alerts.choose(caller, **body.model_dump())
    return get_alert_settings(lab, caller)


@router.get("/rigs/{id}/log", tags=["rigs"])
def get_rig_log(
    id: str,
    lab: TheLab,
    caller: Who,
    kind: Kinds,
    since: Annotated[datetime | None, Query(description="UTC, unless it has an offset.")] = None,
    until: datetime | None = None,
    offset: Offset = 0,
    limit: Limit = 100,
) -> Page[LogEntry]:
    """Starts, stops, faults, hand-overs and rules. The newest first."""
    rows, total = lab.rig_log.read(
        lab.rigs.get(caller, id, to_watch=True).id,
        kinds=kind,
        since=instant(since, "UTC", "since") if since else 0.0,
        until=instant(until, "UTC", "until") if until else None,
        offset=offset,
        limit=limit,
    )
    items = []
    for row in rows:
        own = caller.admin or row.user_id == caller.id
        message = f"{row.message} {row.detail}".strip() if own else row.message
        line = {
            "time": row.at,
            "kind": row.kind,
            "message": message,
            "session": row.session_id if own else None,
        }
        items.append(LogEntry.model_validate(line))
    return Page(items=items, total=total, offset=offset, limit=limit)
