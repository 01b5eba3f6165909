"""What the routers share: the lab, the caller, and the forms of text, times and pages."""

import unicodedata
from datetime import UTC, datetime
from typing import Annotated, Any, Generic, TypeVar

from fastapi import Depends, Query
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, StringConstraints
from starlette.requests import HTTPConnection

from server.context import Caller
from server.errors import Forbidden
from server.lab import Lab

Item = TypeVar("Item")


async def _lab(connection: HTTPConnection) -> Lab:
    lab: Lab = connection.app.state.lab
    return lab


async def _caller(connection: HTTPConnection) -> Caller:
    caller: Caller = connection.scope["caller"]
    return caller


async def _admin(caller: Annotated[Caller, Depends(_caller)]) -> Caller:
    if not caller.admin:
        raise Forbidden("Only an admin can do this. Ask one of the lab's admins.")
    return caller


TheLab = Annotated[Lab, Depends(_lab)]
Who = Annotated[Caller, Depends(_caller)]
Admin = Annotated[Caller, Depends(_admin)]


def _printable(allowed: str) -> AfterValidator:
    def check(text: str) -> str:
        if any(unicodedata.category(c) in ("Cc", "Cs") and c not in allowed for c in text):
            raise ValueError("it should hold no control characters")
        return text

    return AfterValidator(check)


def _instant(value: Any) -> Any:
    return datetime.fromtimestamp(value, UTC) if isinstance(value, int | float) else value


Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=200), _printable("")]
Line = Annotated[str, StringConstraints(strip_whitespace=True, max_length=200), _printable("")]
Text = Annotated[str, StringConstraints(max_length=20_000), _printable("\t\r\n")]
Seconds = Annotated[float, Field(ge=0, le=1e9, allow_inf_nan=False)]
Instant = Annotated[datetime, BeforeValidator(_instant)]
"""In a reply: the database's seconds since 1970, as a time in UTC."""
Offset = Annotated[int, Query(ge=0, le=2**31 - 1, description="How many items to skip.")]
Others = Annotated[
    int | None,
    Query(ge=0, le=2**31 - 1, description="The most of other people's private ones, newest first."),
]
Limit = Annotated[int, Query(ge=1, le=1000, description="The most items to give.")]


class Body(BaseModel):
    """A request's body. An unknown field is refused, since it is usually a misspelt one."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    def given(self) -> dict[str, Any]:
        """The fields that the request set. Null counts as left out."""
        return self.model_dump(exclude_unset=True, exclude_none=True)


class Reply(BaseModel):
    model_config = ConfigDict(from_attributes=True, json_schema_serialization_defaults_required=True)


class Owned(Reply):
    """The reply for a row that is private or shared with the lab."""

    id: str
    name: str
    owner: str
    shared: bool
    created_at: Instant


class Page(Reply, Generic[Item]):
    items: list[Item]
    total: int
    offset: int
    limit: int


def base_url(connection: HTTPConnection) -> str:
    """The lab's address as its users know it."""
    return str(connection.app.state.lab.config.public_url or connection.base_url).rstrip("/")


def address_of(connection: HTTPConnection) -> str:
    return connection.client.host if connection.client else ""


def is_secure(connection: HTTPConnection) -> bool:
    """Whether the browser reached the lab over TLS, perhaps through a proxy."""
    return connection.url.is_secure or base_url(connection).startswith(f"https://{connection.url.netloc}")
