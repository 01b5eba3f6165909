"""Limits on a request's body, applied before any route sees it."""

from typing import Any

from pydantic_core import from_json
from starlette.datastructures import Headers, MutableHeaders
from starlette.types import Message, Receive, Scope

from server.api import PREFIX
from server.config import Config
from server.errors import BadRequest, Invalid, TooLarge, size_text

MAX_NESTING = 48
FORM_ROUTES = (f"{PREFIX}/auth/lti/login", f"{PREFIX}/auth/lti/launch")
"""A course platform's pages post forms to these, from their own site. Neither reads the sign-in cookie."""


async def limited(scope: Scope, receive: Receive, config: Config) -> Receive:
    """An upload is counted as it passes. Any other body but a form is read as JSON, whatever its label."""
    upload = (scope["method"], scope["path"]) == ("POST", f"{PREFIX}/files")
    limit = int(config.max_upload_mb * 1e6 if upload else config.max_body_kb * 1e3)
    received = 0

    def check(size: int) -> None:
        if size > limit:
            what, option = ("An upload", "MAX_UPLOAD_MB") if upload else ("A request's body", "MAX_BODY_KB")
            raise TooLarge(
                f"{what} is at most {size_text(limit)}, and this one is larger. Send less, or have an admin "
                f"raise IMPLANTLAB_{option}.",
                limit=limit,
            )

    async def counted() -> Message:
        nonlocal received
        message = await receive()
        received += len(message.get("body", b""))
        check(received)
        return message

    declared = Headers(scope=scope).get("content-length", "")
    check(int(declared) if declared.isdecimal() else 0)
    if upload:
        return counted

    messages = [await counted()]
    while messages[-1].get("more_body"):
        messages.append(await counted())
    if messages[-1]["type"] != "http.request":
        raise BadRequest("The request was cut off. Send it again.")
    body = b"".join(message.get("body", b"") for message in messages)
    if body and scope["path"] not in FORM_ROUTES:
        _check_json(body)
        MutableHeaders(scope=scope)["content-type"] = "application/json"
    replay: list[Message] = [{"type": "http.request", "body": body}]

    async def replayed() -> Message:
        return replay.pop() if replay else await receive()

    return replayed


def _check_json(body: bytes) -> None:
    too_deep = Invalid(f"The body is nested over {MAX_NESTING} levels deep. Flatten it.", limit=MAX_NESTING)
    try:
        level: list[Any] = [from_json(body.removeprefix(b"\xef\xbb\xbf"), allow_inf_nan=False)]
    except ValueError as error:
        if "recursion" in str(error):
            raise too_deep from None
        raise Invalid(f"The body is not valid JSON: {error}.") from None
    for _ in range(MAX_NESTING + 1):
        groups = [
            each.values() if isinstance(each, dict) else each for each in level if type(each) in (dict, list)
        ]
        if any(isinstance(each, str) and "\0" in each for each in level):
            raise Invalid("The body holds a NUL character, which no text can. Leave it out.")
        if not groups:
            return
        level = [item for group in groups for item in group]
    raise too_deep
