"""The OpenAPI document."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi

from server.api.cookies import COOKIE
from server.api.guard import OPEN_ROUTES
from server.api.problems import MEDIA_TYPE, ProblemDocument
from server.api.status import VERSION

_DESCRIPTION = """\
A **rig** is one implant with its bench. A person takes a **lease** on a rig, sets it up, watches it live and
records a **session**; a **protocol** does the same unattended, as a **run**.

Send an API token as `Authorization: Bearer TOKEN`, or sign in to the dashboard first. Errors are RFC 9457
problem documents. Live samples come over the WebSocket `/api/v1/rigs/{id}/stream`, which `docs/stream.md`
describes.
"""
_REFUSAL = {
    "description": "A refusal, with its cause and the way out.",
    "content": {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}},
}


def describe(app: FastAPI) -> dict[str, Any]:
    """FastAPI's document, with what the guard adds to every route."""
    document = get_openapi(title="implantlab", version=VERSION, description=_DESCRIPTION, routes=app.routes)
    components = document["components"]
    for unused in ("HTTPValidationError", "ValidationError"):
        components["schemas"].pop(unused, None)
    components["schemas"]["Problem"] = ProblemDocument.model_json_schema()
    components["securitySchemes"] = {
        "token": {"type": "http", "scheme": "bearer"},
        "cookie": {"type": "apiKey", "in": "cookie", "name": COOKIE},
    }
    for path, operations in document["paths"].items():
        for operation in operations.values():
            operation["responses"].pop("422", None)
            operation["responses"]["default"] = _REFUSAL
            operation["security"] = [] if path in OPEN_ROUTES else [{"token": []}, {"cookie": []}]
    return document
