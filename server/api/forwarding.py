"""In a cluster, a request that needs the rigs' live state is passed to the leading server, over NATS."""

import asyncio
import re
import time
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from fastapi import Request, Response
from pydantic import BaseModel, ConfigDict
from starlette.concurrency import run_in_threadpool
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from server.api import PREFIX
from server.api.problems import response_to
from server.api.safety import makes_safe
from server.bus import NoAnswer, NobodyThere
from server.context import Caller
from server.errors import Unavailable

if TYPE_CHECKING:
    from server.cluster import Member

WAIT_S = 10.0
"""How long a request waits for there to be a leader."""
_LIVE = re.compile(
    rf"{PREFIX}/(rigs(?!/[^/]+/(?:characterization|days)$)|runs|hosts|alerts/settings|courses/[^/]+/class)(/|$)"
)
_ANYWHERE = re.compile(rf"{PREFIX}/(auth|me|tokens|invitations|exports|files$|files/[^/]+/session)(/|$)")
_NOT_LEADING = b"not leading"
_PASSED_HEADERS = (b"host", b"content-type", b"accept", b"time-zone")


class _Passed(BaseModel):
    model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")

    headers: list[tuple[bytes, bytes]]
    body: bytes


class _Request(_Passed):
    method: str
    scheme: str
    path: str
    query_string: bytes
    client: tuple[str, int] | None
    caller: dict[str, Any]


class _Response(_Passed):
    status: int


def needs_the_leader(method: str, path: str) -> bool:
    """Changes go there unless they are known not to need to, so that a new route is right by default."""
    if method in ("GET", "HEAD"):
        return _LIVE.match(path) is not None
    return path.startswith(PREFIX) and _ANYWHERE.match(path) is None


class Forwarding:
    """Stands behind the guard: a request has been let in, and its body checked, before it is passed on."""

    def __init__(self, app: ASGIApp, member: "Member") -> None:
        self._app = app
        self._member = member
        self._subject = f"to.{member.name}.http"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            loop = asyncio.get_running_loop()
            self._member.bus.serve(
                self._subject,
                lambda _, data: asyncio.run_coroutine_threadsafe(
                    self._serve(scope["app"], data), loop
                ).result(),
            )
        if scope["type"] != "http" or not needs_the_leader(scope["method"], scope["path"]):
            await self._app(scope, receive, send)
            return
        request, deadline = None, time.monotonic() + WAIT_S
        while time.monotonic() < deadline:
            if self._takes(scope["method"], scope["path"]):
                await self._app(scope, receive if request is None else _replaying(request.body), send)
                return
            request = request or await _packed(scope, receive)
            if (response := await run_in_threadpool(self._pass_on, request)) is not None:
                await response(scope, receive, send)
                return
            await asyncio.sleep(0.1)
        nobody = Unavailable(
            "No server can command the rigs just now. An admin should check NATS and the database."
        )
        await response_to(nobody)(scope, receive, send)

    def _takes(self, method: str, path: str) -> bool:
        """A leader whose term has lapsed, as when the database is locked, still makes rigs safe."""
        leadership = self._member.leadership
        led_last = leadership.leader == self._member.name and leadership.term > 0
        return leadership.leading() or (led_last and makes_safe(method, path))

    def _pass_on(self, request: _Request) -> Response | None:
        """None if no leader took the request, so that it is safe to try again."""
        leadership = self._member.leadership
        if (leader := leadership.leader) in (None, self._member.name):
            return None
        try:
            answer = self._member.bus.request(
                f"to.{leader}.http",
                request.model_dump_json().encode(),
                timeout_s=900,
                hopeless=lambda: leadership.leader != leader,
            )
        except NobodyThere:
            return None
        except NoAnswer:
            unknown = Unavailable("The leading server went away. Look at what was done before you try again.")
            return None if request.method == "GET" else response_to(unknown)
        if answer == _NOT_LEADING:
            return None
        passed = _Response.model_validate_json(answer)
        response = Response(passed.body, passed.status)
        response.raw_headers = passed.headers
        return response

    async def _serve(self, app: ASGIApp, payload: bytes) -> bytes:
        request, response = _Request.model_validate_json(payload), _Response(status=500, headers=[], body=b"")
        if not self._takes(request.method, request.path):
            return _NOT_LEADING
        if request.method == "GET":
            await run_in_threadpool(self._member.database.catch_up)
        scope = request.model_dump(exclude={"body"}) | {"type": "http", "app": app, "root_path": ""}

        async def send(message: Message) -> None:
            if message["type"] == "http.response.start":
                response.status, response.headers = message["status"], list(message["headers"])
            response.body += message.get("body", b"")

        try:
            await self._app(scope | {"caller": Caller(**request.caller)}, _replaying(request.body), send)
        except Exception as error:
            await response_to(error)(scope, _replaying(b""), send)
            asyncio.get_running_loop().call_exception_handler(
                {"message": "A request failed", "exception": error}
            )
        return response.model_dump_json().encode()


async def _packed(scope: Scope, receive: Receive) -> _Request:
    return _Request(
        **{key: scope[key] for key in ("method", "scheme", "path", "query_string", "client")},
        headers=[header for header in scope["headers"] if header[0] in _PASSED_HEADERS],
        body=await Request(scope, receive).body(),
        caller=asdict(scope["caller"]),
    )


def _replaying(body: bytes) -> Receive:
    messages: list[Message] = [{"type": "http.request", "body": body}]

    async def receive() -> Message:
        return messages.pop() if messages else await asyncio.get_running_loop().create_future()

    return receive
