"""Uploaded recordings, to replay through an implant or to review as sessions."""

from contextlib import suppress
from typing import Any, BinaryIO

from fastapi import APIRouter, Request
from fastapi.responses import FileResponse
from pydantic import Field, ValidationError
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import UploadFile as Received

from implantlab.formats.corrections import Corrections
from implantlab.formats.preview import Preview
from implantlab.recording import RecordingError, open_recording
from implantlab.settings import explain
from server.api.common import Body, Limit, Line, Name, Offset, Owned, Page, Reply, TheLab, Who
from server.api.sessions import SessionDetail, StoredStream, session_detail, stored_streams
from server.db import models
from server.errors import Invalid
from server.jobs.tasks import ImportOrder
from server.lab import Lab
from server.sessions.exports import file_name

router = APIRouter(prefix="/files", tags=["files"])

MAX_PARTS = 600
"""Each is an open file while it arrives. A zip may hold more."""


class Options(Body):
    rate_hz: float | None = Field(None, gt=0, le=1e9, description="For a file that does not state its rate.")
    unit: Line | None = Field(None, description="For a file that does not state its unit, such as uV or nA.")
    shared: bool = False
    corrections: str | None = Field(None, description="The body of `PUT /files/{id}/corrections`, as JSON.")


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
    preview: Preview | None = Field(None, description="Absent if an earlier release read the file.")
    corrections: dict[str, Any] = Field(default_factory=dict, description="Those that are in force.")


def _view(row: models.Upload) -> File:
    summary = {key: value for key, value in row.summary.items() if key in File.model_fields}
    return File(**dict(Owned.model_validate(row)), size_bytes=row.size_bytes, **summary)


def _detail(lab: Lab, row: models.Upload) -> FileDetail:
    detail = FileDetail(
        **dict(_view(row)),
        preview=row.summary.get("preview"),
        corrections=row.summary.get("order", {}).get("corrections") or {},
    )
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
    """Takes a file, a zip, or several parts named `file` whose file names are paths within a folder.

    If the file lacks a rate, a unit or a correction, the 422 lists them in `missing`: send it again with
    those. The reply's `preview` has what was assumed and left out.
    """
    # The form is read here, not by FastAPI, so that a file too large for the disk is refused unread.
    declared = int(request.headers.get("content-length", 0))
    await run_in_threadpool(lab.storage.require, 2 * declared, "This upload", user_id=caller.id)
    async with request.form(max_files=MAX_PARTS, max_fields=10) as form:
        files = [each for each in form.getlist("file") if isinstance(each, Received)]
        if not files:
            raise Invalid("Send the file as multipart/form-data, in a field named 'file'.", field="file")
        try:
            options = Options.model_validate({k: v for k, v in form.items() if k != "file" and v != ""})
            corrections = _fields(Corrections.model_validate_json(options.corrections or "{}"))
        except ValidationError as error:
            raise explain(error.errors()[0], None) from None
        name, content = _content(files)
        order = ImportOrder(name, options.rate_hz, options.unit, corrections)
        row = await run_in_threadpool(lab.uploads.add, caller, order, content, shared=options.shared)
    return await run_in_threadpool(_detail, lab, row)


def _fields(corrections: Corrections) -> dict[str, Any]:
    return corrections.model_dump(mode="json", exclude_defaults=True)


def _content(files: list[Received]) -> tuple[str, BinaryIO | dict[str, BinaryIO]]:
    """The upload's name, and its one file or its files by their paths."""
    paths = ["".join(filter(str.isprintable, each.filename or "")).replace("\\", "/") for each in files]
    if len(files) == 1:
        return paths[0].rpartition("/")[2][-200:].strip() or "upload", files[0].file
    if len(set(paths)) < len(paths) or not all(0 < len(path) <= 1000 and path[-1] != "/" for path in paths):
        raise Invalid("Each of several files needs a path of its own as its file name.", field="file")
    name = paths[0].partition("/")[0] if "/" in paths[0] else paths[0].rpartition(".")[0]
    return f"{name[-196:].strip() or 'upload'}.zip", {
        p: each.file for p, each in zip(paths, files, strict=True)
    }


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


@router.put("/{id}/corrections")
def correct_file(id: str, body: Corrections, lab: TheLab, caller: Who) -> FileDetail:
    """Reads the original again with these corrections in place of any before. Sessions made of it stay."""
    return _detail(lab, lab.uploads.correct(caller, id, _fields(body)))


@router.delete("/{id}", status_code=204)
def delete_file(id: str, lab: TheLab, caller: Who) -> None:
    lab.uploads.delete(caller, id)


@router.post("/{id}/session", status_code=201)
def review_file(id: str, lab: TheLab, caller: Who) -> SessionDetail:
    """Makes a session of the file, to review, annotate and export like any other."""
    return session_detail(lab, lab.uploads.review(caller, id))
