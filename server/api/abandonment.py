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
        # Every request sets it, since one can inherit the context of an earlier one on its connection.
        reading = scope["type"] == "http" and scope["method"] == "GET"
        token = client_gone.set(lambda: reading and from_thread.run(Request(scope, receive).is_disconnected))
        try:
            await self._app(scope, receive, send)
        finally:
            client_gone.reset(token)
