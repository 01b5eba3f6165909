"""Protocols that are kept in the lab. To run one, send its `source` to `POST /runs`."""

from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import Field

from server.api.common import Body, Instant, Limit, Line, Name, Offset, Owned, Page, Reply, TheLab, Who

router = APIRouter(prefix="/protocols/stored", tags=["runs"])


class NewStoredProtocol(Body):
    protocol: dict[str, Any] | str = Field(description="A protocol, or its text in YAML or JSON.")
    name: Name | None = Field(None, description="By default the protocol's own.")
    note: Line = ""
    shared: bool = Field(False, description="Whether the whole lab can read it.")
    course: Name | None = Field(None, description="The id of a course of yours, whose members can read it.")


class StoredProtocolChange(Body):
    protocol: dict[str, Any] | str | None = Field(None, description="A new version.")
    note: Line | None = Field(None, description="What the new version changes.")
    from_version: int | None = Field(None, description="Refuse the change unless this is still the latest.")
    name: Name | None = None
    shared: bool | None = None
    course: Name | None = Field(None, description="Null stops sharing it with a course.")


class StoredProtocol(Owned):
    course: str | None = Field(validation_alias="course_id")
    latest: int = Field(description="The number of its latest version. The first is 1.")
    changed_at: Instant


class ProtocolVersion(Reply):
    number: int
    note: str
    created_at: Instant


class StoredProtocolDetail(StoredProtocol):
    version: int = 0
    source: str = Field("", description="The text of `version`.")
    versions: list[ProtocolVersion] = Field(default_factory=list)


@router.post("", status_code=201)
def store_protocol(body: NewStoredProtocol, lab: TheLab, caller: Who) -> StoredProtocolDetail:
    protocol_id = lab.protocols.create(
        caller, body.protocol, name=body.name, note=body.note, shared=body.shared, course_id=body.course
    )
    return get_stored_protocol(protocol_id, lab, caller)


@router.get("")
def list_stored_protocols(
    lab: TheLab,
    caller: Who,
    course: str | None = None,
    mine: bool = False,
    offset: Offset = 0,
    limit: Limit = 50,
) -> Page[StoredProtocol]:
    """The last changed first."""
    rows, total = lab.protocols.search(caller, course_id=course, mine=mine, offset=offset, limit=limit)
    items = [StoredProtocol.model_validate(row) for row in rows]
    return Page(items=items, total=total, offset=offset, limit=limit)


@router.get("/{id}")
def get_stored_protocol(
    id: str,
    lab: TheLab,
    caller: Who,
    version: Annotated[int | None, Query(description="By default the latest.")] = None,
) -> StoredProtocolDetail:
    row, versions, source = lab.protocols.get(caller, id, version)
    listed = [ProtocolVersion.model_validate(each) for each in versions]
    more = {"version": version or row.latest, "source": source, "versions": listed}
    return StoredProtocolDetail.model_validate(row).model_copy(update=more)


@router.patch("/{id}")
def change_stored_protocol(
    id: str, body: StoredProtocolChange, lab: TheLab, caller: Who
) -> StoredProtocolDetail:
    """Earlier versions stay as they are."""
    lab.protocols.change(caller, id, body.given() | body.model_dump(include={"course"}, exclude_unset=True))
    return get_stored_protocol(id, lab, caller)


@router.delete("/{id}", status_code=204)
def delete_stored_protocol(id: str, lab: TheLab, caller: Who) -> None:
    """With all its versions. Its runs keep their own copies."""
    lab.protocols.delete(caller, id)
