"""A detection's events: listing, judging, drawing and ranking them."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Response
from pydantic import Field
from pydantic_core import to_json

from implantlab.recording import RecordingError, open_recording
from implantlab.signals import Channel
from server.api.common import Body, Instant, Line, Name, Offset, Page, Reply, Seconds, TheLab, Who
from server.api.samples import check_derived
from server.api.tables import A_TABLE, csv_file
from server.errors import Conflict, Invalid
from server.review.picture import picture

router = APIRouter(prefix="/detections/{id}", tags=["review"])

Judgement = Literal["accepted", "rejected"]


class DetectedEvent(Reply):
    id: str
    time_s: float
    duration_s: float
    channel: str
    label: str
    verdict: Judgement | None
    reviewed_by: str | None
    reviewed_at: Instant | None
    detected: bool = Field(description="False if it was added, or accepted in another detection alone.")
    added: bool = Field(description="Someone added it, since the detector had missed it.")


class MissedEvent(Body):
    time_s: Seconds
    duration_s: Seconds = 0
    channel: Name | None = Field(None, description="By default the detection's first.")
    label: Name | None = Field(None, description="By default that of the detection's kind.")


class Judged(Body):
    verdict: Judgement | None = Field(None, description="Null withdraws it.")
    label: Name | None = Field(None, description="An event that is labelled artifact is never counted.")
    time_s: Seconds | None = None
    duration_s: Seconds | None = None


class Hole(Reply):
    start_s: float
    duration_s: float
    cause: str


class Columns(Reply):
    start_s: float = Field(description="The middle of the first column.")
    step_s: float
    step_hz: float
    density_db: list[list[float | None]] = Field(
        description="By time, then frequency from 0; over 1 unit²/Hz."
    )


class Picture(Reply):
    """The traces are as in an envelope."""

    channel: str = Field(description="The spectrogram's.")
    channels: list[Channel]
    labels: list[str]
    times_s: list[float]
    minimum: list[list[float | None]]
    maximum: list[list[float | None]]
    gaps: list[Hole]
    spectrogram: Columns | None = Field(description="Null if the span is too long or too short for one.")


class Score(Reply):
    id: str
    score: float = Field(description="The chance that it would be accepted.")


class Ranking(Reply):
    accepted: int = Field(description="The verdicts that it has learned from.")
    rejected: int
    precision: float | None = Field(None, description="Cross-validated, for a score above 0.5.")
    recall: float | None = Field(None, description="Among candidates: what the detector missed is not in it.")
    folds: int | None = None
    held_out: Literal["subjects", "sessions", "events"] | None = Field(
        None, description="What a fold is made of."
    )
    notice: str | None = Field(None, description="Why there is no ranking.")
    items: list[Score] = Field(description="The unreviewed candidates, the likeliest first.")


@router.get("/events")
def list_detected_events(
    id: str,
    lab: TheLab,
    caller: Who,
    verdict: Literal["accepted", "rejected", "unreviewed"] | None = None,
    label: Line | None = None,
    offset: Offset = 0,
    limit: Annotated[int, Query(ge=1, le=10_000)] = 1000,
) -> Page[DetectedEvent]:
    """In time order, also while the detection runs. The session's accepted events are all among them."""
    rows, total = lab.verdicts.events(caller, id, verdict=verdict, label=label, offset=offset, limit=limit)
    items = [DetectedEvent.model_validate(row) for row in rows]
    return Page(items=items, total=total, offset=offset, limit=limit)


@router.get("/events.csv", response_class=Response, responses=A_TABLE)
def download_detected_events(id: str, lab: TheLab, caller: Who) -> Response:
    detection, names = lab.detections.get(caller, id), list(DetectedEvent.model_fields)

    def cells(row: Any) -> list[Any]:
        moment = row.reviewed_at and datetime.fromtimestamp(row.reviewed_at, UTC).isoformat(
            timespec="seconds"
        )
        flags = {"reviewed_at": moment, "detected": bool(row.detected), "added": bool(row.added)}
        return [flags.get(name, getattr(row, name)) for name in names]

    batches = (map(cells, rows) for rows in lab.verdicts.all_events(detection))
    return csv_file(f"detection-{detection.id}", names, batches)


@router.post("/events", status_code=201)
def add_missed_event(id: str, body: MissedEvent, lab: TheLab, caller: Who) -> DetectedEvent:
    """It is accepted at once."""
    return DetectedEvent.model_validate(lab.verdicts.add(caller, id, body.model_dump(exclude_none=True)))


@router.patch("/events/{event}")
def judge_event(id: str, event: str, body: Judged, lab: TheLab, caller: Who) -> DetectedEvent:
    """Accept, reject, relabel or move an event. That holds in every detection of this kind in the session."""
    changes = dict.fromkeys(body.model_fields_set & {"verdict"}) | body.given()
    if not changes:
        raise Invalid("The request changes nothing. Give a verdict, a label, time_s or duration_s.")
    return DetectedEvent.model_validate(lab.verdicts.change(caller, id, event, changes))


@router.delete("/events/{event}", status_code=204)
def remove_missed_event(id: str, event: str, lab: TheLab, caller: Who) -> None:
    """Only one that someone added."""
    lab.verdicts.remove(caller, id, event)


@router.get("/picture", response_model=Picture)
def get_picture(
    id: str,
    lab: TheLab,
    caller: Who,
    start_s: Seconds = 0,
    stop_s: Seconds = 30,
    channel: Line | None = None,
    points: Annotated[int, Query(ge=1, le=5000)] = 1200,
) -> Response:
    """The raw traces of a channel and up to seven of its neighbours, and its spectrogram."""
    detection = lab.detections.get(caller, id)
    if stop_s <= start_s:
        raise Invalid(f"stop_s is {stop_s:g}, but must be later than start_s ({start_s:g}).", field="stop_s")
    try:
        recording = open_recording(lab.sessions.folder(detection.session_id))
        check_derived(recording, detection.stream, start_s, stop_s)
        drawn = picture(recording, detection, channel, start_s, stop_s, points)
    except RecordingError as error:
        # Its message may have the session's id.
        raise Conflict(
            "The recording does not open. Tell its owner." if detection.blind else str(error)
        ) from None
    return Response(to_json(drawn, inf_nan_mode="null"), media_type="application/json")


@router.get("/ranking")
def get_ranking(
    id: str,
    lab: TheLab,
    caller: Who,
    also: Annotated[
        list[Line] | None, Query(max_length=200, description="Other detections of its kind to rank with it.")
    ] = None,
) -> Ranking:
    """From a classifier that has learned from the verdicts of this kind in all of the owner's sessions."""
    return Ranking.model_validate(lab.rankings.rank(caller, id, also or ()))
