"""Sessions as files: in one request, or as a job that shows its progress."""

import asyncio
import json
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Query, Request
from fastapi.responses import FileResponse
from pydantic import Field
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool

from implantlab.formats import EXPORT_FORMATS, FormatError, splitting
from implantlab.formats.catalog import formats
from implantlab.formats.corrections import Positions
from implantlab.formats.splitting import Period
from server.api.common import Body, Limit, Offset, Page, Reply, Seconds, TheLab, Who
from server.context import Caller
from server.errors import Conflict, Invalid, problem_of
from server.jobs.tasks import ExportOrder
from server.lab import Lab
from server.sessions import exports
from server.sessions.catalogue import Search

router = APIRouter(tags=["exports"])

MAX_SESSIONS = 2000
NOTICES_HEADER = "Implantlab-Notices"
_NOTICES_BYTES = 3000
"""Proxies refuse long headers."""
_A_FILE: dict[int | str, dict[str, Any]] = {
    200: {
        "description": f"The file. {NOTICES_HEADER} is a JSON list of what its format could not hold.",
        "content": {"*/*": {"schema": {"type": "string", "format": "binary"}}},
    }
}

if TYPE_CHECKING:
    FormatName = str
else:
    FormatName = Literal[tuple(EXPORT_FORMATS)]


class Choice(Body):
    format: FormatName = "edf"
    start_s: Seconds = 0
    stop_s: Seconds | None = None
    streams: list[str] | None = Field(None, max_length=64, description="By name. By default all.")
    channels: list[str] | None = Field(None, max_length=1024, description="By name. By default all.")
    whole_subject: bool = Field(
        False, description="For BIDS: also the owner's other finished sessions of the same subject."
    )
    split: Period | None = Field(
        None, description="A zip with a file for each hour or day, by the clock of the lab's time zone."
    )
    part: str | None = Field(
        None, max_length=100, description="With `split`: only the part of this name, as a plain file."
    )


class NewExport(Choice):
    session: str
    positions_um: Positions | None = Field(None, description="Electrodes' x and y by name, for NWB and BIDS.")


def _start(lab: Lab, caller: Caller, session_id: str, choice: Choice) -> exports.Export:
    if choice.split and choice.whole_subject:
        raise Invalid("Only one session can be split. Leave out split or whole_subject.", field="split")
    if choice.part is not None:
        choice = _narrowed(lab, caller, session_id, choice)
    order = ExportOrder(
        choice.format,
        choice.start_s,
        choice.stop_s,
        choice.streams,
        choice.channels,
        choice.positions_um if isinstance(choice, NewExport) else None,
        _subjects_folders(lab, caller, session_id, choice.format) if choice.whole_subject else (),
        choice.split,
        lab.config.time_zone,
    )
    sessions = {session_id, *(folder.name for folder in order.together)}
    order = replace(order, accepted={each: lab.verdicts.accepted(each) for each in sessions})
    return lab.exports.start(caller, session_id, order, kept=isinstance(choice, NewExport), part=choice.part)


def _parts(lab: Lab, caller: Caller, session_id: str, split: Period) -> list[splitting.Part]:
    try:
        return splitting.parts_of(
            lab.sessions.open(caller, session_id), split, ZoneInfo(lab.config.time_zone)
        )
    except FormatError as error:
        raise Invalid(str(error), field="split") from None


def _narrowed(lab: Lab, caller: Caller, session_id: str, choice: Choice) -> Choice:
    """The choice of one part, as that of its span."""
    if choice.split is None or choice.start_s or choice.stop_s is not None:
        raise Invalid("A part goes with split, and with no start_s or stop_s.", field="part")
    for part in _parts(lab, caller, session_id, choice.split):
        if part.name == choice.part:
            return choice.model_copy(update={"split": None, "start_s": part.start_s, "stop_s": part.stop_s})
    raise Invalid(f"There is no part {choice.part!r}. GET /sessions/{{id}}/parts lists them.", field="part")


def _subjects_folders(lab: Lab, caller: Caller, session_id: str, format: str) -> list[Path]:
    """The oldest first. Two people may each have a "rat 1", so only one owner's sessions count."""
    if not formats()[format].writes_folder:
        raise Invalid("Only BIDS holds several sessions. Choose it as the format.", field="format")
    chosen = lab.sessions.get(caller, session_id)
    if not (subject := (chosen.subject or {}).get("id")):
        raise Invalid("This session has no subject. Give it one first.", field="whole_subject")
    search = Search(text=subject, owner=chosen.user.name)
    found, total = lab.sessions.search(caller, search, offset=0, limit=MAX_SESSIONS)
    if total > MAX_SESSIONS:
        raise Invalid(f"Over {MAX_SESSIONS:,} sessions match this subject. Export them one by one.")
    same = (each for each in found if (each.subject or {}).get("id") == subject and each.duration_s)
    sessions = {each.id: each for each in same if each.state != "recording"} | {chosen.id: chosen}
    return [lab.sessions.folder(each.id) for each in sorted(sessions.values(), key=lambda s: s.created_at)]


class Export(Reply):
    id: str
    session: str
    name: str = Field(description="The file's name.")
    state: Literal["running", "complete", "failed"]
    progress: float = Field(description="From 0 to 1.")
    notices: list[str] = Field(description="What the format could not hold.")
    error: str | None
    over_quota: bool = Field(
        description="It failed for want of quota, which a direct download does not need."
    )
    size_bytes: int


class Part(Reply):
    name: str = Field(description="Its hour or day, such as 2031-03-01T14+0100.")
    start_s: float
    stop_s: float
    finished: bool = Field(description="False while the session may still add to it.")


def _file(lab: Lab, job: exports.Export, afterwards: BackgroundTask | None = None) -> FileResponse:
    if job.error is not None:
        raise problem_of(job.error_status)(job.error)
    if job.state != "complete":
        raise Conflict(f"The export is {job.progress:.0%} done. Fetch its file once it is complete.")
    notices = job.notices
    while len(json.dumps(notices)) > _NOTICES_BYTES:
        notices = [*notices[:-2], "There are more notices, which POST /exports gives."]
    return FileResponse(
        lab.exports.path(job),
        filename=job.name,
        media_type="application/zip" if job.name.endswith(".zip") else EXPORT_FORMATS[job.format].media_type,
        headers={NOTICES_HEADER: json.dumps(notices)},
        background=afterwards,
    )


@router.get("/sessions/{id}/export", response_class=FileResponse, responses=_A_FILE)
async def export_session(
    id: str, choice: Annotated[Choice, Query()], lab: TheLab, caller: Who, request: Request
) -> FileResponse:
    """Answers once the file is written. For a long session, `POST /exports` shows progress."""
    job = await run_in_threadpool(_start, lab, caller, id, choice)
    try:
        while job.state == "running" and not await request.is_disconnected():
            await asyncio.sleep(0.05)
            if (latest := await run_in_threadpool(lab.exports.find, job.id)) is None:
                raise Conflict("The export was cleared away. An admin should check the data disk.")
            job = latest
        return _file(lab, job, BackgroundTask(lab.exports.discard, job))
    except BaseException:
        lab.exports.discard(job)
        raise


@router.get("/sessions/{id}/parts")
def list_parts(
    id: str, lab: TheLab, caller: Who, split: Period = "hour", offset: Offset = 0, limit: Limit = 1000
) -> Page[Part]:
    """The session's hours or days, by the lab's clock. Each can be exported while the session goes on."""
    parts = _parts(lab, caller, id, split)
    items = [Part.model_validate(part) for part in parts[offset : offset + limit]]
    return Page(items=items, total=len(parts), offset=offset, limit=limit)


@router.post("/exports", status_code=202)
def start_export(body: NewExport, lab: TheLab, caller: Who) -> Export:
    """The file is kept for an hour after it is written, and counts towards the quota until then."""
    return Export.model_validate(_start(lab, caller, body.session, body))


@router.get("/exports/{id}")
def get_export(id: str, lab: TheLab, caller: Who) -> Export:
    return Export.model_validate(lab.exports.get(caller, id))


@router.get("/exports/{id}/file", response_class=FileResponse, responses=_A_FILE)
def download_export(id: str, lab: TheLab, caller: Who) -> FileResponse:
    return _file(lab, lab.exports.get(caller, id))


@router.delete("/exports/{id}", status_code=204)
def discard_export(id: str, lab: TheLab, caller: Who) -> None:
    """Cancels the export, or deletes its file."""
    lab.exports.discard(lab.exports.get(caller, id))
