"""The one door to every route. It is shut by default, so a new route cannot be left open by oversight."""

import ipaddress
import socket
import time
from contextlib import suppress
from urllib.parse import urlsplit

from sqlalchemy.exc import OperationalError
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from server.accounts.throttle import Throttle
from server.api import PREFIX
from server.api.bodies import FORM_ROUTES, limited
from server.api.common import address_of
from server.api.cookies import read_cookie
from server.api.problems import response_to
from server.api.safety import makes_safe, stand_by
from server.context import Caller
from server.errors import BadRequest, Forbidden, Problem, Unauthorized
from server.lab import Lab

_SIGNING_IN = ("login", "join", "methods", "oidc/login", "oidc/callback", "lti/keys", "lti/finish")
OPEN_ROUTES = frozenset(
    (f"{PREFIX}/health", *(f"{PREFIX}/auth/{path}" for path in _SIGNING_IN), *FORM_ROUTES)
)
_BURST_S = 3
_READING = ("GET", "HEAD")
_ONLY_READING = (f"{PREFIX}/exports", f"{PREFIX}/protocols/check")
_OWN_ACCOUNT = tuple(f"{PREFIX}/{path}" for path in ("auth/", "me/", "tokens", "exports/"))
"""All that a viewer may change."""

_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data: blob:; object-src 'none'; base-uri 'none'; "
        "form-action 'self'; frame-ancestors 'self'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
}


class Guard:
    def __init__(self, app: ASGIApp, lab: Lab) -> None:
        self._app = app
        self._lab = lab
        config = lab.config
        self._public = urlsplit((config.public_url or "").lower())
        machine = socket.gethostname().lower()
        self._names = {"localhost", machine, f"{machine}.local", config.host.lower(), self._public.hostname}
        rate = config.requests_per_s
        rule = f"The lab takes {rate:g} requests a second from each account or address."
        self._rate = Throttle(burst=max(1, rate * _BURST_S), per_s=rate, rule=rule, clock=time.monotonic)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return
        in_api = scope["path"].startswith("/api/")
        standing_by = None

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                if standing_by is not None and message["status"] < 500:
                    standing_by.cancel()
                headers = MutableHeaders(scope=message)
                for name, value in {
                    **_HEADERS,
                    "Cache-Control": "no-store" if in_api else "no-cache",
                }.items():
                    headers.setdefault(name, value)
            await send(message)

        try:
            connection = HTTPConnection(scope)
            self._check_host(connection)
            if in_api and scope["type"] == "http" and makes_safe(scope["method"], scope["path"]):
                self._check_origin(connection)
                with suppress(Unauthorized):
                    standing_by = stand_by(self._lab, connection, _secret(connection, self._lab))
            if in_api:
                await self._admit(connection)
            if in_api and scope["type"] == "http":
                receive = await limited(scope, receive, self._lab.config)
        except (Problem, OperationalError) as refusal:
            await response_to(refusal)(scope, receive, send_with_headers)
        else:
            await self._app(scope, receive, send_with_headers)

    def _check_host(self, connection: HTTPConnection) -> None:
        """A stranger's name that resolves to the lab would let their pages pass for the lab's own."""
        host = connection.headers.get("host", "")
        try:
            name = urlsplit(f"//{host}").hostname or ""
            if not name or name not in self._names:
                ipaddress.ip_address(name)
        except ValueError:
            raise BadRequest(
                f"The lab does not answer to the name {host[:100]!r}. Use its address, or have an admin set "
                "IMPLANTLAB_PUBLIC_URL to the URL that people open."
            ) from None

    async def _admit(self, connection: HTTPConnection) -> None:
        scope = connection.scope
        changing = scope["type"] == "http" and scope["method"] not in _READING
        if (changing and scope["path"] not in FORM_ROUTES) or scope["type"] == "websocket":
            self._check_origin(connection)
        if "\0" in scope["path"] or b"%00" in scope["query_string"]:
            raise BadRequest("The URL holds a NUL character, which no name or id can. Leave it out.")
        if scope["path"] in OPEN_ROUTES:
            self._rate.take(address_of(connection))
            return
        try:
            caller = await run_in_threadpool(self._authenticate, _secret(connection, self._lab), changing)
        except Unauthorized:
            self._rate.take(address_of(connection))
            raise
        self._rate.take(caller.id)
        if changing:
            _check_may_change(caller, scope["method"], scope["path"])
        scope["caller"] = caller

    def _authenticate(self, secret: str, changing: bool) -> Caller:
        caller = self._lab.tokens.authenticate(secret)
        if not changing:  # A reader sees all that was done before they asked.
            self._lab.context.db.catch_up()
        return caller

    def _check_origin(self, connection: HTTPConnection) -> None:
        """Browsers say where a request comes from, and pages cannot alter that. Scripts say nothing."""
        headers = connection.headers
        origin = headers.get("origin", "").lower()
        if origin:
            own = f"{'https' if connection.url.is_secure else 'http'}://{headers['host'].lower()}"
            foreign = origin not in (own, f"{self._public.scheme}://{self._public.netloc}")
        else:
            foreign = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        if foreign:
            raise Forbidden(
                f"The request comes from another site ({origin[:100] or 'unnamed'}). Use the lab's pages. "
                "Behind a proxy, set IMPLANTLAB_PUBLIC_URL to the URL that people open."
            )


def _secret(connection: HTTPConnection, lab: Lab) -> str:
    scheme, _, token = connection.headers.get("authorization", "").partition(" ")
    secret = token.strip() if scheme.lower() == "bearer" else read_cookie(connection, lab.config)
    if not secret:
        raise Unauthorized("Sign in, or send an API token as 'Authorization: Bearer TOKEN'.")
    return secret


def _check_may_change(caller: Caller, method: str, path: str) -> None:
    if method == "POST" and path in _ONLY_READING:
        return
    if caller.read_only:
        raise Forbidden("This token is read-only. Use one that may write.")
    if caller.role == "viewer" and not path.startswith(_OWN_ACCOUNT):
        raise Forbidden("A viewer can watch and read. Ask an admin to make you a member.")
