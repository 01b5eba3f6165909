"""Protocols before they run: the language's schema, the shipped examples and checking. Also a rig's rules."""

from functools import cache
from typing import Any

from fastapi import APIRouter
from pydantic import Field

from implantlab.protocol import examples, json_schema, parse
from implantlab.protocol.models import MAX_RULES, Rule
from implantlab.settings import SettingError, Settings
from server.api.common import Body, Reply, TheLab, Who

router = APIRouter()


class ProtocolForRig(Body):
    protocol: dict[str, Any] | str = Field(description="A protocol, or its text in YAML or JSON.")
    rig: str | None = Field(None, max_length=200, description="In place of the protocol's own.")


class ProtocolSummary(Reply):
    name: str
    rig: str
    duration_s: float = Field(description="On the rig's clock.")
    sessions: int
    size_bytes: int = Field(description="About what its sessions will take.")
    notices: list[str]


class Example(Reply):
    id: str
    name: str
    description: str
    rig: str
    source: str = Field(description="Its YAML, to edit or to send as a run's `protocol`.")


class RigRules(Settings):
    rules: tuple[Rule, ...] = Field(max_length=MAX_RULES)


@cache
def _examples() -> list[Example]:
    protocols = ((key, source, parse(source).protocol) for key, source in examples().items())
    return [
        Example(id=key, name=each.name, description=each.description, rig=each.rig or "", source=source)
        for key, source, each in protocols
    ]


@router.get("/protocols/schema", tags=["runs"])
def get_protocol_schema() -> dict[str, Any]:
    """The JSON Schema of a protocol."""
    return json_schema()


@router.get("/protocols/examples", tags=["runs"])
def list_example_protocols() -> list[Example]:
    """The papers' experiments."""
    return _examples()


@router.post("/protocols/check", tags=["runs"])
def check_protocol(body: ProtocolForRig, lab: TheLab, caller: Who) -> ProtocolSummary:
    """Checks as `POST /runs` does, and runs nothing. A refusal has the `step` and `line` at fault."""
    checked = lab.runs.check_new(caller, body.protocol, body.rig)
    return ProtocolSummary(
        name=checked.parsed.protocol.name,
        rig=checked.rig.id,
        duration_s=checked.plan.duration_s,
        sessions=len(checked.plan.recordings),
        size_bytes=checked.size_bytes,
        notices=checked.notices,
    )


@router.get("/rigs/{id}/rules", tags=["rigs"])
def get_rules(id: str, lab: TheLab, caller: Who) -> RigRules:
    """The closed-loop rules that the rig's holder has set. A run's rules are in its protocol."""
    return RigRules(rules=lab.controllers[lab.rigs.get(caller, id, to_watch=True).id].state.wanted.rules)


@router.put("/rigs/{id}/rules", tags=["rigs"])
def set_rules(id: str, body: RigRules, lab: TheLab, caller: Who) -> RigRules:
    """For the rig's holder. Replaces the rules, which hold until the rig changes hands."""
    try:
        lab.commands.set_rules(caller, id, body.rules)
    except SettingError as error:
        error.field = f"rules.{error.field}"
        raise
    return get_rules(id, lab, caller)
