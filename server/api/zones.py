"""Messages give times in their reader's zone, which a request names in the header `Time-Zone`."""

from contextlib import suppress
from datetime import datetime

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from server.context import readers_zone
from server.errors import Invalid
from server.scheduling.bookings import zone_named


class ReadersZone:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            readers_zone.set(None)
            # A zone that the lab does not know is no reason to refuse: each time is given with its zone.
            with suppress(Invalid):
                if name := Headers(scope=scope).get("time-zone"):
                    readers_zone.set(zone_named(name[:100]))
        await self._app(scope, receive, send)


def answer_as_asked(moment: datetime, time_zone: str | None) -> None:
    """Answer in the zone that a time was given in, unless that is UTC, which programs send anywhere."""
    if time_zone is not None and moment.tzinfo is None:
        readers_zone.set(zone_named(time_zone))
    elif moment.utcoffset() and readers_zone.get() is None:
        readers_zone.set(moment.tzinfo)
