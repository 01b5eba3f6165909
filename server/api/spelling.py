"""Refuses a query parameter that is a misspelling of one of its route's, since ignoring it misleads."""

from collections.abc import Iterator
from difflib import get_close_matches

from fastapi.dependencies.models import Dependant
from pydantic import BaseModel
from starlette.requests import HTTPConnection

from server.errors import Invalid

_MOST_CHECKED = 50


def _names(dependant: Dependant) -> Iterator[str]:
    for field in dependant.query_params:
        model = field.field_info.annotation
        is_model = isinstance(model, type) and issubclass(model, BaseModel)
        yield from model.model_fields if model and is_model else [field.alias]
    for inner in dependant.dependencies:
        yield from _names(inner)


async def check_spelling(connection: HTTPConnection) -> None:
    """An analysis refuses any unknown name. Other routes pass one that is like none of theirs."""
    if connection.scope["type"] != "http" or not connection.query_params:
        return
    route = connection.scope["route"]
    known, strict = list(dict.fromkeys(_names(route.dependant))), "/analysis/" in route.path
    for name in [name[:80] for name in connection.query_params if name not in known][:_MOST_CHECKED]:
        near = get_close_matches(name, known, n=1, cutoff=0.6 if strict else 0.75)
        if near or strict:
            hint = f"Did you mean {near[0]}?" if near else f"Its options are {', '.join(known)}."
            raise Invalid(
                f"{name} is not an option of this {'analysis' if strict else 'route'}. {hint}", field=name
            )
