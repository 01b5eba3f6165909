"""Uploaded recordings, to replay through an implant or to review as sessions."""

import re
from contextlib import suppress

from fastapi import APIRouter, Request
from fastapi.responses import FileResponse
from pydantic import Field, ValidationError
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile as Received

from implantlab.recording import RecordingError, open_recording
from implantlab.settings import explain
from server.api.common import Body, Limit, Line, Name, Offset, Owned, Page, Reply, TheLab, Who
from server.api.sessions import SessionDetail, StoredStream, session_detail, stored_streams
from server.db import models
from server.errors import Invalid
from server.lab import Lab
from server.sessions.exports import file_name

router = APIRouter(prefix="/files", tags=["files"])


class Options(Body):
    rate_hz: float | None = Field(None, gt=0, le=1e9, description="For a file that does not state its rate.")
    unit: Line | None = Field(None, description="For a file that does not state its unit, such as uV or nA.")
    shared: bool = False


class FileChange(Body):
    name: Name | None = None
    shared: bool | None = None


class Signal(Reply):
    name: str
    unit: str
    rate_hz: float
    n_samples: int


class File(Owned):
    size_bytes: int
    duration_s: float
    signals: list[Signal]
    n_events: int
    simulated: bool = Field(description="The file says that a simulator made it.")
    notices: list[str] = Field(description="What was changed or left out in reading it.")


class FileDetail(File):
    streams: list[StoredStream] = Field(default_factory=list)


def _view(row: models.Upload) -> File:
    return File(**dict(Owned.model_validate(row)), size_bytes=row.size_bytes, **row.summary)


def _detail(lab: Lab, row: models.Upload) -> FileDetail:
    detail = FileDetail(**dict(_view(row)))
    with suppress(RecordingError):  # It can still be renamed or deleted.
        detail.streams = stored_streams(open_recording(lab.uploads.folder(row.id) / "recording"))
    return detail


_FORM = {
    "type": "object",
    "required": ["file"],
    "properties": {"file": {"type": "string", "format": "binary"}}
    | Options.model_json_schema()["properties"],
}


@router.post(
    "",
    status_code=201,
    openapi_extra={"requestBody": {"required": True, "content": {"multipart/form-data": {"schema": _FORM}}}},
)
async def upload_file(request: Request, lab: TheLab, caller: Who) -> FileDetail:
    """If the file lacks a rate or a unit, the 422 lists them in `missing`: send it again with those."""
    # The form is read here, not by FastAPI, so that a file too large for the disk is refused unread.
    declared = int(request.headers.get("content-length", 0))
    await run_in_threadpool(lab.storage.require, 2 * declared, "This upload", user_id=caller.id)
    async with request.form(max_files=1, max_fields=10) as form:
        if not isinstance(file := form.get("file"), Received):
            raise Invalid("Send the file as multipart/form-data, in a field named 'file'.", field="file")
        try:
            options = Options.model_validate({k: v for k, v in form.items() if k != "file" and v != ""})
        except ValidationError as error:
            raise explain(error.errors()[0], None) from None
        base_name = re.split(r"[/\\]", file.filename or "")[-1]
        name = "".join(filter(str.isprintable, base_name))[-200:].strip() or "upload"
        row = await run_in_threadpool(lab.uploads.add, caller, name, file.file, **dict(options))
    return await run_in_threadpool(_detail, lab, row)


@router.get("")
def list_files(lab: TheLab, caller: Who, offset: Offset = 0, limit: Limit = 50) -> Page[File]:
    rows, total = lab.uploads.all(caller, offset=offset, limit=limit)
    return Page(items=[_view(row) for row in rows], total=total, offset=offset, limit=limit)


@router.get("/{id}")
def get_file(id: str, lab: TheLab, caller: Who) -> FileDetail:
    return _detail(lab, lab.uploads.get(caller, id))


@router.get(
    "/{id}/original",
    response_class=FileResponse,
    responses={200: {"content": {"application/octet-stream": {}}}},
)
def download_file(id: str, lab: TheLab, caller: Who) -> FileResponse:
    """The file as it was uploaded."""
    row = lab.uploads.get(caller, id)
    path = lab.uploads.folder(row.id) / "original"
    return FileResponse(path, filename=file_name(row.name), media_type="application/octet-stream")


@router.patch("/{id}")
def change_file(id: str, body: FileChange, lab: TheLab, caller: Who) -> FileDetail:
    return _detail(lab, lab.uploads.change(caller, id, body.given()))


@router.delete("/{id}", status_code=204)
def delete_file(id: str, lab: TheLab, caller: Who) -> None:
    lab.uploads.delete(caller, id)


@router.post("/{id}/session", status_code=201)
def review_file(id: str, lab: TheLab, caller: Who) -> SessionDetail:
    """Makes a session of the file, to review, annotate and export like any other."""
    return session_detail(lab, lab.uploads.review(caller, id))
