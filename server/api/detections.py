"""Stored detections: starting, following, sharing with reviewers, cancelling and deleting them."""

from difflib import get_close_matches
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query
from pydantic import ConfigDict, Field

from implantlab.analysis.bad_channels import Screened
from implantlab.formats.limits import MAX_CHANNELS
from implantlab.settings import validate
from server.api.common import Body, Instant, Line, Name, Offset, Page, Reply, TheLab, Who
from server.api.samples import Span
from server.context import Caller
from server.db import models
from server.errors import Invalid
from server.lab import Lab
from server.review.access import may_change, may_review
from server.review.scanning import detectors

router = APIRouter(tags=["review"])

_CLEANING = ("reference", "highpass_hz", "lowpass_hz", "notch_hz")


class DetectionChange(Body):
    reviewers: list[Name] | None = Field(
        None, max_length=50, description="Members who may see and judge its events, without the session."
    )
    blind: bool | None = Field(None, description="Whether it hides its session, subject, group and dates.")


class NewDetection(DetectionChange):
    """Any other field is an option of the detector, as `GET /detectors` lists them."""

    model_config = ConfigDict(extra="allow")

    kind: Name = Field(description="Such as seizures, spikes or transients.")
    stream: Name | None = Field(None, description="Or a montage. By default the one that suits the detector.")
    channels: list[Name | Annotated[int, Field(ge=0, strict=True)]] | None = Field(
        None,
        min_length=1,
        max_length=MAX_CHANNELS,
        description="By name or position. By default the good ones.",
    )
    reference: Name | None = Field(None, description='"average", "median" or a channel\'s name.')
    highpass_hz: float | None = None
    lowpass_hz: float | None = None
    notch_hz: float | None = None
    artifacts: bool = Field(
        False, description="Also list what the detector takes for artifacts, labelled so."
    )


class Detector(Reply):
    kind: str
    description: str
    options: dict[str, Any] = Field(description="The JSON Schema of its own options.")
    stream: str | None = Field(description="The one that it reads by default, if not the main one.")


class Counts(Reply):
    accepted: int
    rejected: int
    unreviewed: int
    artifacts: int = Field(description="Events with that label, which are in none of the others.")


class StoredDetection(Reply):
    """While it is `blind`, whatever could tell its subject is null."""

    id: str
    name: str = Field(description="Its session's, or while it is blind a code.")
    session: str | None
    subject: str | None
    group: str | None
    started_at: Instant | None = Field(description="The clock at the session's time 0.")
    created_at: Instant | None
    owner: str = Field(description="Of its session.")
    simulated: bool
    kind: str
    stream: str
    channels: list[str]
    bad_channels: list[str] = Field(description="Those that were marked bad when it began.")
    options: dict[str, Any] = Field(description="All of them, with the reference and the filters.")
    software_version: str
    state: Literal["queued", "running", "complete", "failed", "cancelled"]
    reason: str | None
    notices: list[str] = Field(description="What it left out, or is in doubt.")
    progress: float = Field(description="From 0 to 1. It stays below 1 while the session records.")
    duration_s: float = Field(description="Of the session.")
    done_s: float = Field(description="How far into the session its events are stored.")
    recorded_s: float = Field(description="How much of that had samples.")
    counts: Counts
    blind: bool
    reviewers: list[str]
    may_review: bool
    may_change: bool


def _view(
    lab: Lab, row: models.Detection, caller: Caller, counts: dict[str, int] | None = None
) -> StoredDetection:
    session, subject = row.session, row.session.subject or {}
    telling = {
        "name": session.name,
        "session": session.id,
        "subject": subject.get("id"),
        "group": subject.get("group"),
        "started_at": row.origin_at,
        "created_at": row.created_at,
    }
    # A montage may be named after its subject.
    stream = "a hidden stream" if row.blind else row.stream
    own = (
        "id",
        "kind",
        "channels",
        "software_version",
        "state",
        "progress",
        "done_s",
        "blind",
    )
    return StoredDetection.model_validate(
        {
            **{key: getattr(row, key) for key in own},
            **(dict.fromkeys(telling) | {"name": f"Blind {row.id[:6]}"} if row.blind else telling),
            "owner": session.owner,
            "stream": stream,
            "notices": [each.replace(repr(row.stream), repr(stream)) for each in row.notices],
            # The cause of a failure may have the session's id.
            "reason": None if row.blind and not may_change(caller, row) else row.reason,
            "simulated": session.simulated,
            "bad_channels": row.source.get("bad", []),
            "options": {key: value for key, value in row.options.items() if key != "kind"}
            | {key: row.source[key] for key in _CLEANING},
            "duration_s": max(session.duration_s, row.done_s),
            "recorded_s": sum(each[2] for each in row.coverage),
            "counts": counts or lab.detections.counts([row])[row.id],
            "reviewers": sorted(each.user.name for each in row.reviewers),
            "may_review": may_review(caller, row),
            "may_change": may_change(caller, row),
        }
    )


def _unknown(name: str, known: list[str], what: str, field: str) -> Invalid:
    near = get_close_matches(name[:80], known, n=1)
    hint = f"Did you mean {near[0]}?" if near else f"Choose from {', '.join(known)}."
    return Invalid(f"{name[:80]} is not {what}. {hint}", field=field[:80])


@router.get("/detectors")
def list_detectors(_: Who) -> list[Detector]:
    """The kinds of detection, with those that installed packages add."""
    return [
        Detector(
            kind=kind,
            description=each.description,
            options=each.detector.options.model_json_schema(),
            stream=each.stream,
        )
        for kind, each in detectors().items()
        if each.detector
    ]


@router.post("/sessions/{id}/detections", status_code=202)
def start_detection(id: str, body: NewDetection, lab: TheLab, caller: Who) -> StoredDetection:
    """Searches the whole session. While that records, the detection stays `running` and follows it."""
    lab.sessions.get(caller, id, to_change=True)
    analysis, given = detectors().get(body.kind), body.given()
    if analysis is None or analysis.detector is None:
        raise _unknown(body.kind, list(detectors()), "a kind of detection", "kind")
    own = analysis.detector.options.model_fields
    for name in (body.model_extra or {}).keys() - own.keys():
        raise _unknown(name, [*own, *NewDetection.model_fields], f"an option of {body.kind}", name)
    recording = lab.sessions.open(caller, id)
    default = analysis.stream if analysis.stream in recording.streams else None
    stream = Span(body.stream or default).resolve(recording)[0]
    names = [channel.name for channel in recording.channels(stream)]
    wanted = [
        names[key] if isinstance(key, int) and key < len(names) else str(key) for key in body.channels or ()
    ]
    channels = [names[at] for at in Span(stream, channels=wanted).resolve(recording, good=True)[1]]
    cleaning = {key: given[key] for key in _CLEANING if key in given}
    if body.reference is not None:
        cleaning["reference"] = recording.channel_setup.recorded_name(stream, body.reference)
    source = validate(Screened, {**cleaning, "stream": stream, "channels": channels})
    options = {key: value for key, value in given.items() if key in own} | {"artifacts": body.artifacts}
    return _view(lab, lab.detections.start(caller, id, recording, options, source, given), caller)


@router.get("/detections")
def list_detections(
    lab: TheLab,
    caller: Who,
    session: Line | None = None,
    kind: Line | None = None,
    offset: Offset = 0,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> Page[StoredDetection]:
    """Those of the sessions that you can read, and those that you are to review."""
    rows, total = lab.detections.search(caller, session_id=session, kind=kind, offset=offset, limit=limit)
    counts = lab.detections.counts(rows)
    items = [_view(lab, row, caller, counts[row.id]) for row in rows]
    return Page(items=items, total=total, offset=offset, limit=limit)


@router.get("/detections/{id}")
def get_detection(id: str, lab: TheLab, caller: Who) -> StoredDetection:
    return _view(lab, lab.detections.get(caller, id), caller)


@router.patch("/detections/{id}")
def change_detection(id: str, body: DetectionChange, lab: TheLab, caller: Who) -> StoredDetection:
    return _view(lab, lab.detections.change(caller, id, body.given()), caller)


@router.post("/detections/{id}/cancel")
def cancel_detection(id: str, lab: TheLab, caller: Who) -> StoredDetection:
    """The events that are stored stay. One that has ended stays as it is."""
    return _view(lab, lab.detections.cancel(caller, id), caller)


@router.delete("/detections/{id}", status_code=204)
def delete_detection(id: str, lab: TheLab, caller: Who) -> None:
    """Its verdicts stay with the session, for the next detection and for exports."""
    lab.detections.delete(caller, id)
