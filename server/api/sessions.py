"""Sessions: recording, finding, describing and deleting them."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query
from pydantic import Field, field_validator

from implantlab.protocol.storing import Store
from implantlab.recording import Recording, RecordingError, open_recording
from implantlab.recording.channel_setup import ChannelNotes, Montages
from implantlab.signals import Channel
from server.api.common import Body, Instant, Limit, Line, Name, Offset, Owned, Page, Reply, Text, TheLab, Who
from server.db import models
from server.lab import Lab
from server.sessions.catalogue import Search

router = APIRouter(prefix="/sessions", tags=["sessions"])

State = Literal["recording", "complete", "interrupted", "failed"]
_LISTED_SEGMENTS = 1000


class Subject(Body):
    id: Name
    species: Line | None = Field(None, description="In Latin, such as Rattus norvegicus.")
    sex: Literal["M", "F", "U", "O"] | None = None
    age: str | None = Field(
        None, pattern=r"^P(\d{1,4}[YMWD]){1,4}$", description="An ISO 8601 duration, such as P90D."
    )
    description: Text | None = None


class Details(Body):
    name: Name | None = None
    notes: Text | None = None
    tags: list[Name] | None = Field(None, max_length=50)
    subject: Subject | None = Field(None, description="Free-form, in place of `subject_id`.")
    subject_id: Line | None = Field(None, description="One of `/subjects`.")
    channels: ChannelNotes | None = Field(None, description="All that have a name or are bad.")
    montages: Montages | None = Field(None, description="All of them.")
    shared: bool | None = Field(None, description="Whether the whole lab can read it. At first, no.")

    def details(self) -> dict[str, Any]:
        """Those given for a new session. An empty list of channels or montages overrides the rig's setup."""
        given = {key: value for key, value in self.given().items() if key in Details.model_fields and value}
        return given | {key: [] for key in ("channels", "montages") if getattr(self, key) == []}


class NewSession(Details):
    rig: str
    name: Line | None = None
    duration_s: float | None = Field(None, gt=0, description="Without it, the session runs until stopped.")
    resume: bool = Field(False, description="Carry on after a fault, with a gap.")
    pre_s: float = Field(
        0, ge=0, description="Begin that long ago, as far as the rig was running. It adds to `duration_s`."
    )
    store: Store = Field(default_factory=dict, description="By stream, fewer channels or a lower rate.")


class Session(Owned):
    rig: str | None = Field(validation_alias="rig_id", description="Null for one made from an upload.")
    model: str | None
    simulated: bool
    run: str | None = Field(validation_alias="run_id", description="The run that recorded it.")
    state: State
    reason: str | None = Field(description="Why it ended, unless its owner or its set length ended it.")
    notes: str
    tags: list[str]
    subject: Subject | None = Field(description="With `subject_id`, that subject as it was at the start.")
    subject_id: str | None
    resume: bool
    schedule: str | None = Field(description="The schedule that recorded it.")
    excerpt_of: str | None = Field(description="The rule that recorded it.")
    planned_s: float | None
    duration_s: float
    size_bytes: int
    deleted_at: Instant | None = Field(description="When it was put in the bin.")

    @field_validator("subject", mode="before")
    @classmethod
    def _in_brief(cls, subject: Any) -> Any:
        if not isinstance(subject, dict):
            return subject
        return {key: value for key, value in subject.items() if key in Subject.model_fields}


class StoredSegment(Reply):
    start: int
    stop: int
    start_s: float
    rate_hz: float
    measured_rate_hz: float | None
    cause: str


class StoredStream(Reply):
    name: str
    rate_hz: float = Field(description="Of its first segment.")
    channels: list[Channel]
    n_samples: int = Field(description="Stored and missing together.")
    segments: list[StoredSegment] = Field(description=f"The first {_LISTED_SEGMENTS}.")


class SessionDetail(Session):
    settings: dict[str, Any] = Field(description="Those that it began with.")
    seed: int | None = None
    streams: list[StoredStream] = Field(default_factory=list)
    problem: str | None = Field(None, description="Why its recording does not open.")
    started_at: Instant | None = Field(None, description="The clock at time 0. An upload may not tell it.")
    channels: ChannelNotes = Field(description="Those that have a name or are bad.")
    montages: Montages

    @field_validator("channels", "montages", mode="before")
    @classmethod
    def _none_yet(cls, stored: Any) -> Any:
        return stored or []


class SettingsChange(Reply):
    time_s: float
    settings: dict[str, Any]


class Verdict(Reply):
    intact: bool
    damage: list[str]


def stored_streams(recording: Recording) -> list[StoredStream]:
    streams = []
    for name in recording.streams:
        segments = [
            StoredSegment(
                start=each.segment.start,
                stop=each.stop,
                start_s=each.segment.start_s,
                rate_hz=each.segment.stream.rate_hz,
                measured_rate_hz=each.measured_rate_hz,
                cause=each.segment.cause,
            )
            for each in recording.segments(name)
        ]
        streams.append(
            StoredStream(
                name=name,
                rate_hz=segments[0].rate_hz,
                channels=list(recording.channels(name)),
                n_samples=sum(each.stop - each.start for each in segments),
                segments=segments[:_LISTED_SEGMENTS],
            )
        )
    return streams


def session_detail(lab: Lab, row: models.Session) -> SessionDetail:
    detail = SessionDetail.model_validate(row)
    try:
        recording = open_recording(lab.sessions.folder(row.id))
        detail.seed, detail.streams = recording.info.seed, stored_streams(recording)
        detail.started_at = recording.info.started_at
        detail.duration_s, detail.size_bytes = recording.duration_s, recording.size_bytes
    except RecordingError as error:
        detail.problem = str(error)
    return detail


def _seconds(moment: datetime | None) -> float | None:
    return None if moment is None else moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


@router.post("", status_code=201)
def start_session(body: NewSession, lab: TheLab, caller: Who) -> SessionDetail:
    """For the rig's holder. Starts the rig if it is idle."""
    options = {"resume": body.resume, "pre_s": body.pre_s, "store": body.store}
    session = lab.recordings.start(
        caller, body.rig, body.details(), duration_s=body.duration_s, options=options
    )
    return session_detail(lab, session)


@router.get("")
def list_sessions(
    lab: TheLab,
    caller: Who,
    q: Annotated[
        str, Query(max_length=200, description="Words to find in name, notes, tags, subject, owner or rig.")
    ] = "",
    rig: str | None = None,
    owner: str | None = None,
    tag: str | None = None,
    state: State | None = None,
    subject_id: Line | None = None,
    since: Annotated[datetime | None, Query(description="UTC, unless it has an offset.")] = None,
    until: datetime | None = None,
    bin: Annotated[bool, Query(description="List the bin instead.")] = False,
    offset: Offset = 0,
    limit: Limit = 50,
    count_to: Annotated[
        int | None,
        Query(ge=1, le=2**53, description="The highest `total` to give. It makes a wide search quicker."),
    ] = None,
) -> Page[Session]:
    """The newest first."""
    search = Search(q, rig, owner, tag, state, _seconds(since), _seconds(until), bin, subject_id)
    rows, total = lab.sessions.search(caller, search, offset=offset, limit=limit, count_to=count_to)
    return Page(items=[Session.model_validate(row) for row in rows], total=total, offset=offset, limit=limit)


@router.get("/{id}")
def get_session(id: str, lab: TheLab, caller: Who) -> SessionDetail:
    return session_detail(lab, lab.sessions.get(caller, id))


@router.patch("/{id}")
def change_session(id: str, body: Details, lab: TheLab, caller: Who) -> SessionDetail:
    """A null `subject` or `subject_id` removes the subject."""
    changes = dict.fromkeys(body.model_fields_set & {"subject", "subject_id"}) | body.given()
    session = lab.setups.change_session(caller, id, changes)
    if session.state == "recording" and session.rig_id is not None:
        lab.controllers.touch(session.rig_id)
    return session_detail(lab, session)


@router.post("/{id}/stop")
def stop_session(id: str, lab: TheLab, caller: Who) -> SessionDetail:
    """Returns once the session is closed. Stopping it again does nothing."""
    return session_detail(lab, lab.recordings.stop(caller, id))


@router.delete("/{id}", status_code=204)
def delete_session(
    id: str,
    lab: TheLab,
    caller: Who,
    permanent: Annotated[bool, Query(description="Delete for good a session that is in the bin.")] = False,
) -> None:
    """Puts the session in the bin, where it stays until its owner restores it or deletes it for good."""
    (lab.sessions.destroy if permanent else lab.sessions.put_in_bin)(caller, id)
    if permanent:
        lab.exports.discard_those_of(id)


@router.post("/{id}/restore")
def restore_session(id: str, lab: TheLab, caller: Who) -> SessionDetail:
    return session_detail(lab, lab.sessions.restore(caller, id))


@router.get("/{id}/settings")
def get_settings_history(
    id: str, lab: TheLab, caller: Who, offset: Offset = 0, limit: Limit = 100
) -> Page[SettingsChange]:
    """Each set of settings, with the time from which it held."""
    history = lab.sessions.open(caller, id).settings_history()
    items = [
        SettingsChange(time_s=time_s, settings=each) for time_s, each in history[offset : offset + limit]
    ]
    return Page(items=items, total=len(history), offset=offset, limit=limit)


@router.get("/{id}/verify")
def verify_session(id: str, lab: TheLab, caller: Who) -> Verdict:
    """Reads the whole recording against its checksums."""
    damage = lab.sessions.verify(caller, id)
    return Verdict(intact=not damage, damage=damage)
