"""Cancels the job of a request whose client has gone."""

from anyio import from_thread
from starlette.requests import Request
from starlette.types import ASGIApp, Receive, Scope, Send

from server.jobs import client_gone


class Abandonment:
    """Only a `GET` is given up. What any other request makes is kept, and so is still worth making."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] != "GET":
            await self._app(scope, receive, send)
            return
        token = client_gone.set(lambda: from_thread.run(Request(scope, receive).is_disconnected))
        try:
            await self._app(scope, receive, send)
        finally:
            client_gone.reset(token)
