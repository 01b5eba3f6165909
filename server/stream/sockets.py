"""How frames get onto a viewer's socket: by the short way of `direct.py`, or else by ASGI's."""

from collections.abc import Callable, Mapping
from typing import Any

SendNow = Callable[[bytes], bool]
"""Takes a binary message, unless the socket is closing or has a backlog, and tells whether it did."""
SEND_NOW = "implantlab.send_now"
"""In a socket's ASGI scope, what gives its `SendNow` for a time to gather frames."""

CROWD = 10
GATHER_S = 0.05
"""Whoever joins a crowd gets so long of frames in one write, since a write costs more than its bytes."""


def send_now_of(scope: Mapping[str, Any], *, others: int) -> SendNow:
    """For a viewer who joins so many `others`."""
    if SEND_NOW not in scope:
        return lambda _: False
    send_now: SendNow = scope[SEND_NOW](GATHER_S if others >= CROWD else 0.0)
    return send_now
