"""From text or values to a checked `Protocol`, with errors that name their step and line."""

import json
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from implantlab.protocol.document import Document, Path, ProtocolError, read_document, step_of
from implantlab.protocol.models import Protocol, Step
from implantlab.settings import explain, nearest_field, whole_numbers

MAX_NESTING = 8


@dataclass(frozen=True)
class Parsed:
    protocol: Protocol
    document: Document


def parse(source: Any) -> Parsed:
    """Read YAML or JSON text, or a mapping. Raises `ProtocolError`."""
    document = read_document(source)
    if not isinstance(document.data, dict):
        raise ProtocolError(
            "A protocol is a mapping with a name, a rig and a list of steps. This is not one."
        )
    _check_nesting(document, document.data, ())
    try:
        protocol = Protocol.model_validate_json(json.dumps(whole_numbers(document.data)), strict=True)
    except ValidationError as error:
        faults = error.errors(include_url=False)
        # A misspelt field is also a missing one, and its spelling is the news.
        first = next((fault for fault in faults if fault["type"] == "extra_forbidden"), faults[0])
        raise _explained(document, first) from None
    return Parsed(protocol, document)


def json_schema() -> dict[str, Any]:
    """The form of a protocol. Settings and actions depend on the rig, whose own schema describes them."""
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **Protocol.model_json_schema()}


def located(path: Path, field: str) -> Path:
    """`path`, continued by a dotted `field` in which numbers are positions in lists."""
    return (
        *path,
        *(int(part) if part.isdecimal() and len(part) < 9 else part for part in field.split(".") if part),
    )


def _check_nesting(document: Document, group: dict[str, Any], path: Path) -> None:
    steps = group.get("steps")
    for at, step in enumerate(steps if isinstance(steps, list) else ()):
        if len(path) >= 3 * MAX_NESTING:
            raise document.error(f"Steps are nested at most {MAX_NESTING} deep. Flatten these.", path)
        for kind, inner in step.items() if isinstance(step, dict) else ():
            if kind != "set" and isinstance(inner, dict):
                _check_nesting(document, inner, (*path, "steps", at, kind))


def _explained(document: Document, fault: ErrorDetails) -> ProtocolError:
    path = _written_path(fault, document.data)
    inside = 3 * len((step_of(path) or "").split(".")) - 1 if step_of(path) else 0
    step, within = path[:inside], path[inside:]
    if step and len(within) == 1 and fault["type"] == "extra_forbidden":
        kinds = list(Step.model_fields)
        near = get_close_matches(str(within[0])[:80], kinds, n=1)
        hint = f"Did you mean {near[0]}?" if near else f"The steps are {', '.join(kinds)}."
        return document.error(f"{str(within[0])[:80]} is not a kind of step. {hint}", path)
    if step and not within and fault["type"] == "model_type":
        return document.error("A step is a name with a value, such as wait_s: 10.", path)
    error = explain({**fault, "loc": within}, None, nearest_field(Protocol, fault))
    return document.error(str(error), located(step, error.field))


def _written_path(fault: ErrorDetails, data: Any) -> Path:
    """An error's location without the names that pydantic gives to the members of unions."""
    path: list[str | int] = []
    for at, key in enumerate(fault["loc"]):
        last = at == len(fault["loc"]) - 1
        if (isinstance(data, dict) and key in data) or (
            isinstance(data, list | tuple) and isinstance(key, int)
        ):
            path.append(key)
            data = data[key]  # type: ignore[index]
        elif last and fault["type"] == "missing":
            path.append(key)
    return tuple(path)
