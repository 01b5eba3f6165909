"""The sign-in cookie.

Browsers send a host's cookies to all of its ports, so each lab on a host has a cookie of its own name.
The plain name carries the same secret, for programs that read or send it.
"""

import hashlib

from starlette.requests import HTTPConnection
from starlette.responses import Response

from server.config import Config

COOKIE = "implantlab"


def read_cookie(connection: HTTPConnection, config: Config) -> str | None:
    return connection.cookies.get(_own_name(connection, config)) or connection.cookies.get(COOKIE)


def set_cookie(
    connection: HTTPConnection, response: Response, config: Config, secret: str, *, secure: bool
) -> None:
    max_age = int(config.sign_in_days * 86400)
    for name in (COOKIE, _own_name(connection, config)):
        response.set_cookie(name, secret, max_age=max_age, httponly=True, samesite="strict", secure=secure)


def delete_cookie(connection: HTTPConnection, response: Response, config: Config) -> None:
    response.delete_cookie(_own_name(connection, config), httponly=True, samesite="strict")
    if connection.cookies.get(COOKIE) == read_cookie(connection, config):
        response.delete_cookie(COOKIE, httponly=True, samesite="strict")


def _own_name(connection: HTTPConnection, config: Config) -> str:
    address = config.public_url or connection.headers.get("host", "")
    return f"{COOKIE}-{hashlib.sha256(address.lower().encode()).hexdigest()[:8]}"
