"""Settings models: one declaration gives validation, the API's schema and the dashboard's form."""

import json
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from typing import Any, Literal, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails

_BOUNDS = {"ge": "at least", "gt": "more than", "le": "at most", "lt": "less than"}
_SHOWN_CHARACTERS = 80


class Settings(BaseModel):
    """Base of a rig's settings, of each group within them, and of an action's parameters.

    Alternatives are a union discriminated by a `kind` field. A rule that spans fields raises
    `SettingError` from a model validator.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, validate_default=True)


SettingsT = TypeVar("SettingsT", bound=Settings)


def setting(
    default: Any = ..., *, title: str, description: str, unit: str | None = None, **rules: Any
) -> Any:
    """A field with its label, help text and unit. `rules` are pydantic's: `ge`, `le`, `discriminator`..."""
    extra: dict[str, Any] = {"unit": unit} if unit else {}
    return Field(default, title=title, description=description, json_schema_extra=extra, **rules)


class SettingError(ValueError):
    """A refused value. `field` is a dotted path, from the model whose validator raises it."""

    def __init__(self, message: str, *, field: str = "", value: Any = None, limit: Any = None) -> None:
        super().__init__(message)
        self.field = field
        self.value = value
        self.limit = limit


class Replay(Settings):
    """Channels of a file, played into the implant's input."""

    model_config = ConfigDict(title="Replay a file")

    kind: Literal["replay"] = "replay"
    file: str = Field(
        title="File",
        description="An uploaded file's id. For `implantlab simulate`, a path.",
        min_length=1,
        max_length=4096,
        json_schema_extra={"format": "file"},
    )
    channels: tuple[str, ...] = Field(
        default=(),
        title="Channels",
        description="The file's channels by name, one for each input in turn. Empty: its first ones.",
        max_length=64,
        json_schema_extra={"format": "file-channels"},
    )


def replays(settings: Settings) -> Iterator[tuple[str, Replay]]:
    """Each group of the settings that reads a file, with its name."""
    for name, value in settings:
        if isinstance(value, Replay):
            yield name, value


def validate(model: type[SettingsT], data: Mapping[str, Any]) -> SettingsT:
    """Build settings from JSON values, or raise a `SettingError` for the first fault."""
    try:
        # Strict, so that `true` is not taken for a gain of 1.
        return model.model_validate_json(json.dumps(whole_numbers(data)), strict=True)
    except ValidationError as error:
        raise explain(
            error.errors(include_url=False)[0], data, nearest_field(model, error.errors()[0])
        ) from None


def merge(settings: SettingsT, patch: Mapping[str, Any]) -> SettingsT:
    """Apply a partial change, all or nothing. A group given another `kind` starts from its defaults."""
    return validate(type(settings), _merged(settings.model_dump(mode="json"), patch))


def changes(before: Mapping[str, Any], after: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The values of `after` that differ from `before`, by dotted path."""
    found: dict[str, Any] = {}
    for key, value in after.items():
        old = before.get(key)
        if isinstance(value, Mapping):
            found |= changes(old if isinstance(old, Mapping) else {}, value, f"{prefix}{key}.")
        elif key not in before or value != old:
            found[prefix + key] = value
    return found


def explain(error: ErrorDetails, data: Any, near: str | None = None) -> SettingError:
    """Word one of pydantic's errors as the field, the value, the rule and the way out."""
    path = _path(error["loc"], data)
    context = error.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, SettingError):
        field = ".".join(filter(None, [*path, cause.field]))
        return SettingError(str(cause), field=field, value=cause.value, limit=cause.limit)

    value = error.get("input")
    if error["type"].startswith("union_tag"):
        path, value = [*path, "kind"], context.get("tag")
    field = ".".join(path)
    name = field or "The input"
    if error["type"] in ("missing", "union_tag_not_found"):
        return SettingError(f"{name} is missing. Give it a value.", field=field)
    if error["type"] == "extra_forbidden":
        hint = f"Did you mean {near}?" if near else "Check its spelling, or leave it out."
        return SettingError(f"{name} is not a known field. {hint}", field=field, value=value)
    rule, limit = _rule(error["msg"], context)
    return SettingError(f"{name} is {_shown(value)}, but {rule}.", field=field, value=value, limit=limit)


def _models(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for part in get_args(annotation) for model in _models(part)]


def nearest_field(model: type[BaseModel], error: ErrorDetails) -> str | None:
    """The field that an unknown one was probably meant to be."""
    if error["type"] != "extra_forbidden":
        return None
    *steps, unknown = error["loc"]
    groups = [model.model_fields]
    for step in steps:
        if fields := [group[step] for group in groups if step in group]:
            groups = [inner.model_fields for field in fields for inner in _models(field.annotation)]
        else:  # a position in a list, or the kind that chooses among a union's members
            groups = [g for g in groups if "kind" in g and step in get_args(g["kind"].annotation)] or groups
    near = get_close_matches(str(unknown)[:80], sorted({name for group in groups for name in group}), n=1)
    return near[0] if near else None


def _rule(message: str, context: Mapping[str, Any]) -> tuple[str, Any]:
    for key, words in _BOUNDS.items():
        if key in context:
            bound = context[key]  # That of a date comes as text.
            return f"must be {words} {bound if isinstance(bound, str) else format(bound, 'g')}", bound
    if choices := context.get("expected") or context.get("expected_tags"):
        return f"must be one of {choices}", choices
    rule = message.removeprefix("Value error, ").rstrip(".")
    _, should, rest = rule.partition(" should ")
    return f"must {rest}" if should else rule, context.get("max_length", context.get("min_length"))


def _shown(value: Any) -> str:
    text = json.dumps(value, default=str)
    return text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "..."


def _path(location: tuple[int | str, ...], data: Any) -> list[str]:
    """An error's location as the user wrote it, without the union tags that pydantic puts in."""
    path: list[str] = []
    for step in location:
        if isinstance(data, Mapping):
            if step not in data and step == data.get("kind"):
                continue
            data = data.get(step)
        elif isinstance(data, list | tuple) and isinstance(step, int) and step < len(data):
            data = data[step]
        elif data is not None or (path and "[" in str(step)):
            break
        path.append(str(step))
    return path


def _merged(current: Any, patch: Any) -> Any:
    if not (isinstance(current, Mapping) and isinstance(patch, Mapping)):
        return patch
    if "kind" in current and patch.get("kind", current["kind"]) != current["kind"]:
        return patch
    return {**current, **{key: _merged(current.get(key), value) for key, value in patch.items()}}


def whole_numbers(data: Any) -> Any:
    """JSON does not tell 10.0 from 10, so neither does validation."""
    if isinstance(data, Mapping):
        return {key: whole_numbers(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [whole_numbers(value) for value in data]
    return int(data) if isinstance(data, float) and data.is_integer() and abs(data) < 2**53 else data
