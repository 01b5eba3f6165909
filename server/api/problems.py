"""Every refusal and failure as an RFC 9457 problem document."""

import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError, WebSocketRequestValidationError
from pydantic import BaseModel, ConfigDict, Field
from pydantic_core import to_json
from sqlalchemy.exc import OperationalError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from implantlab.recording import RecordingError
from implantlab.settings import SettingError, explain
from server.errors import Problem

log = logging.getLogger(__name__)

MEDIA_TYPE = "application/problem+json"


class ProblemDocument(BaseModel):
    model_config = ConfigDict(extra="allow")

    type: str
    title: str
    status: int
    detail: str = Field(description="The cause and the way out, for a person to read.")
    field: str | None = Field(None, description="The dotted path of the input at fault.")
    value: Any = None
    limit: Any = None


def problem_response(
    status: int, detail: str, extra: Mapping[str, Any] | None = None, headers: Mapping[str, str] | None = None
) -> Response:
    extra, headers = extra or {}, dict(headers or {})
    if "retry_after_s" in extra:
        headers["Retry-After"] = str(extra["retry_after_s"])
    if status == HTTPStatus.UNAUTHORIZED:
        headers["WWW-Authenticate"] = "Bearer"
    document = {"type": "about:blank", "title": HTTPStatus(status).phrase, "status": status, "detail": detail}
    content = to_json({**extra, **document}, inf_nan_mode="strings", bytes_mode="hex", fallback=str)
    return Response(content, status, headers, MEDIA_TYPE)


def response_to(error: Exception) -> Response:
    if isinstance(error, RequestValidationError | WebSocketRequestValidationError):
        first = error.errors()[0]
        where, first["loc"] = first["loc"][0], first["loc"][1:]
        error = explain(first, getattr(error, "body", None) if where == "body" else None)
    match error:
        case Problem():
            return problem_response(error.status, str(error), error.extra)
        case SettingError():
            fault = {"field": error.field, "value": error.value, "limit": error.limit}
            return problem_response(422, str(error), fault)
        case RecordingError():
            return problem_response(409, str(error))
        case HTTPException():
            known = {
                404: "There is no such route. /docs lists them all.",
                405: "This route takes other methods.",
            }
            return problem_response(
                error.status_code, known.get(error.status_code, error.detail), headers=error.headers
            )
        case ClientDisconnect():
            return problem_response(400, "The request was cut off. Send it again.")
        case OperationalError() | OSError():
            cause = "its database is out of reach" if isinstance(error, OperationalError) else error.strerror
            log.error("The lab's storage failed", exc_info=error)
            return problem_response(503, f"The lab's storage failed: {cause}. An admin should check it.")
    return problem_response(500, "The server failed. Its log has the details.")


def answer_with_problems(app: FastAPI) -> None:
    async def handle(_: Request, error: Exception) -> Response:
        return response_to(error)

    expected = (
        Problem,
        SettingError,
        RecordingError,
        RequestValidationError,
        WebSocketRequestValidationError,
        HTTPException,
    )
    for kind in (*expected, ClientDisconnect, OperationalError, OSError, Exception):
        app.add_exception_handler(kind, handle)
