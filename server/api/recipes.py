"""What a socket's query asks the lab to filter, or to search for spikes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from implantlab.analysis import Conditioning, Spikes
from implantlab.settings import validate
from implantlab.signals import Stream
from server.errors import Invalid
from server.stream.processors import Recipe

LEAST_THRESHOLD = 3
"""Below it, the noise alone gives thousands of spikes a second."""


def recipe_of(
    channels: Iterable[str],
    filtered: str | None,
    filters: Mapping[str, Any],
    spikes: str | None,
    threshold: float | None,
) -> Recipe | None:
    """An option that would have no effect is refused, lest raw samples be taken for filtered ones."""
    given = {name: value for name, value in filters.items() if value is not None}
    for name, value in {**given, "threshold": threshold}.items():
        if isinstance(value, float) and not math.isfinite(value):
            raise Invalid(f"{name} is {value}, but must be a number.", field=name)
    if filtered and spikes:
        raise Invalid("A socket gives filtered samples or spikes. Open one for each.", field="spikes")
    if given and not filtered:
        raise Invalid(
            f"{next(iter(given))} needs filtered, which names the stream to filter.", field="filtered"
        )
    if threshold is not None and not spikes:
        raise Invalid("threshold needs spikes, which names the stream to search.", field="spikes")
    if filtered:
        if not given:
            raise Invalid(f"filtered needs at least one of {', '.join(filters)}.", field="filtered")
        return Recipe(filtered, validate(Conditioning, given), frozenset(channels))
    if spikes:
        if threshold is not None and threshold < LEAST_THRESHOLD:
            message = f"threshold is {threshold:g}, but a live view needs at least {LEAST_THRESHOLD}."
            raise Invalid(message, field="threshold", value=threshold, limit=LEAST_THRESHOLD)
        options = validate(Spikes, {} if threshold is None else {"threshold": threshold})
        return Recipe(spikes, options, frozenset(channels))
    return None


def check_stream(recipe: Recipe, streams: Sequence[Stream]) -> None:
    if recipe.stream not in (names := [stream.name for stream in streams]):
        raise Invalid(
            f"The rig has no stream {recipe.stream[:200]!r}. Its streams are {', '.join(names)}.",
            field="spikes" if isinstance(recipe.options, Spikes) else "filtered",
        )
