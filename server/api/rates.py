"""Results over many sessions."""

import datetime
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Query, Response
from pydantic import Field

from server.api.common import Body, Line, Name, Reply, TheLab, Who
from server.api.tables import A_TABLE, csv_file
from server.context import Caller
from server.errors import Invalid
from server.lab import Lab
from server.review.results import Question
from server.review.scanning import SEIZURES, detectors

router = APIRouter(tags=["review"])


class Asked(Body):
    """A time with no offset is in the lab's time zone."""

    kind: Name = Field(SEIZURES, description="Of the detections.")
    subject_id: list[Line] = Field([], max_length=1000, description="Repeat it for several. By default all.")
    group: Line | None = None
    label: Name | None = Field(None, description="By default every label but artifact.")
    since: datetime.datetime | None = None
    until: datetime.datetime | None = None
    split_at: datetime.datetime | None = Field(None, description="Gives the periods before and after.")
    tag: list[Name] = Field([], max_length=50, description="Each gives a period: the sessions with that tag.")
    count_unreviewed: bool = Field(False, description="Count candidates that have no verdict as events.")


class AskedTable(Asked):
    by: Literal["subject", "group", "day", "hour"] = "subject"


class Rate(Reply):
    group: str | None
    period: str = Field(description="all, before, after, or a tag.")
    recorded_h: float = Field(description="Hours that have samples and have been searched.")
    events: int
    per_day: float | None = Field(description="Events in 24 recorded hours.")


class Totals(Rate):
    sessions: int
    unreviewed: int
    total_duration_s: float
    mean_duration_s: float | None
    median_duration_s: float | None
    light_h: float
    light_events: int
    light_per_day: float | None
    dark_h: float
    dark_events: int
    dark_per_day: float | None
    events_by_hour: list[int] = Field(description="For each hour of the lab's day, from midnight.")
    recorded_h_by_hour: list[float]


class OfSubject(Reply):
    subject: str | None = Field(description="Null for the sessions that have none.")
    subject_id: str | None


class SubjectRate(Totals, OfSubject):
    pass


class GroupRate(Totals):
    subjects: int
    mean_per_day: float | None = Field(
        description="Of its subjects' rates, where `per_day` pools their hours."
    )
    sd_per_day: float | None


class DayRate(Rate, OfSubject):
    date: datetime.date


class EventRates(Reply):
    time_zone: str
    lights_on: str
    lights_off: str
    simulated: bool = Field(description="Whether any of the sessions is.")
    subjects: list[SubjectRate]
    groups: list[GroupRate]
    days: list[DayRate]
    notices: list[str] = Field(description="What was left out, or is in doubt.")


def _rates(lab: Lab, caller: Caller, asked: Asked) -> EventRates:
    if asked.kind not in detectors():
        raise Invalid(
            f"{asked.kind} is not a kind of detection. Choose from {', '.join(detectors())}.", field="kind"
        )
    if asked.split_at and asked.tag:
        raise Invalid("Periods go by split_at or by tags. Leave one out.", field="split_at")
    zone = ZoneInfo(lab.config.time_zone)
    since, until, split_at = (
        None if moment is None else moment.replace(tzinfo=moment.tzinfo or zone).timestamp()
        for moment in (asked.since, asked.until, asked.split_at)
    )
    if since is not None and until is not None and until <= since:
        raise Invalid("until must be later than since.", field="until")
    question = Question(
        asked.kind,
        asked.subject_id,
        asked.group,
        asked.label,
        since,
        until,
        split_at,
        asked.tag,
        asked.count_unreviewed,
    )
    return EventRates.model_validate(lab.results.answer(caller, question))


@router.get("/event-rates")
def get_event_rates(asked: Annotated[Asked, Query()], lab: TheLab, caller: Who) -> EventRates:
    """Accepted events a day, their durations and times of day, by subject, group and day."""
    return _rates(lab, caller, asked)


@router.get("/event-rates.csv", response_class=Response, responses=A_TABLE)
def download_event_rates(asked: Annotated[AskedTable, Query()], lab: TheLab, caller: Who) -> Response:
    """One of the tables. `by=hour` has each subject's hours of the day."""
    rates = _rates(lab, caller, asked)
    if asked.by == "hour":
        headings = ["subject", "subject_id", "group", "period", "hour", "recorded_h", "events"]
        rows: list[Any] = [
            (each.subject, each.subject_id, each.group, each.period, hour, *figures)
            for each in rates.subjects
            for hour, figures in enumerate(zip(each.recorded_h_by_hour, each.events_by_hour, strict=True))
        ]
    else:
        model: Any = {"subject": SubjectRate, "group": GroupRate, "day": DayRate}[asked.by]
        headings = [name for name in model.model_fields if not name.endswith("_by_hour")]
        rows = [[getattr(each, name) for name in headings] for each in getattr(rates, f"{asked.by}s")]
    return csv_file(f"{asked.kind}-by-{asked.by}", headings, [rows])
