"""All that a program can depend on, one fact a line. `python -m tests.surface.listing` adds the new lines."""

import dataclasses
import enum
import inspect
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path

import typer.main
from pydantic import BaseModel

from implantlab.implants.registry import BUILT_IN
from implantlab.protocol import json_schema
from server import drivers
from server.api import stream
from server.api.app import routed_app
from server.cli.app import app as commands
from server.config import Config
from server.drivers import GROUP, LabFile, driver_class

PINNED = Path(__file__).with_name("public.txt")
PACKAGES = (
    "",
    ".analysis",
    ".analysis.bench",
    ".client",
    ".formats",
    ".implants",
    ".protocol",
    ".recording",
    ".testing",
)
"""Within `implantlab`. Each exports its `__all__`."""
MODULES = (
    "implantlab.analysis.extension",
    *(f"implantlab.{name}" for name in ("device", "settings", "signals", "timeline", "wire")),
    "sim_backend.multimodal",
    "sim_backend.settings",
)
"""The documentation imports from these. Each exports what it defines without an underscore."""
_DESCRIBED = ("enum", "const", "type", "$ref", "anyOf", "oneOf", "allOf", "items", "properties")


def _schema(schema, root, path, seen=()):
    """Fields by their place, so that a model can be renamed. A model within itself is listed once."""
    if not isinstance(schema, dict):
        return
    if reference := schema.get("$ref"):
        if reference not in seen:
            target = root
            for key in reference.split("/")[1:]:
                target = target[key]
            yield from _schema(target, root, path, (*seen, reference))
        return
    for choice in (*schema.get("anyOf", ()), *schema.get("oneOf", ()), *schema.get("allOf", ())):
        yield from _schema(choice, root, path, seen)
    if values := schema.get("enum") or ([schema["const"]] if "const" in schema else []):
        yield from (f"{path} = {value}" for value in values)
    elif "type" in schema or not any(key in schema for key in _DESCRIBED):
        yield f"{path}: {schema.get('type', 'any')}"
    yield from _schema(schema.get("items"), root, f"{path}[]", seen)
    yield from _schema(schema.get("additionalProperties"), root, f"{path}.*", seen)
    for field in schema.get("patternProperties", {}).values():
        yield from _schema(field, root, f"{path}.*", seen)
    for name, field in schema.get("properties", {}).items():
        yield from _schema(field, root, f"{path}.{name}", seen)


def _model(model, path):
    schema = model.model_json_schema()
    return _schema(schema, schema, path)


def routes():
    document = routed_app().openapi()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            yield (route := f"{method.upper()} {path.removeprefix('/api/v1')}")
            for parameter in operation.get("parameters", ()):
                if parameter["in"] != "path":
                    name = f"{route} ?{parameter['name']}"
                    yield from _schema(parameter["schema"], document, name)
                    if parameter.get("required"):
                        yield f"{name} is required"
            parts = {"body": operation.get("requestBody", {}), **operation["responses"]}
            for part, described in parts.items():
                if part != "default" and described:
                    yield f"{route} {part}"
                    for content in described.get("content", {}).values():
                        yield from _schema(content.get("schema"), document, f"{route} {part} ")
    for name in list(inspect.signature(stream.stream).parameters)[4:]:
        yield f"WEBSOCKET /rigs/{{id}}/stream ?{name}"


def _command(command, name):
    yield name
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    for each in command.params:
        words = [f"argument {arguments.index(each) + 1}"] if each in arguments else each.opts
        yield from (f"{name} {word}" for word in words + each.secondary_opts)
        if each.required:
            yield f"{name} {words[0]} is required"
    for word, child in getattr(command, "commands", {}).items():
        yield from _command(child, f"{name} {word}")


def configuration():
    yield from _command(typer.main.get_command(commands), "implantlab")
    yield from (f"IMPLANTLAB_{name.upper()}" for name in Config.model_fields)
    yield from _model(LabFile, "lab.toml ")
    yield from _schema(json_schema(), json_schema(), "protocol ")
    ours = [point.name for point in entry_points(group=GROUP) if point.dist.name == "implantlab"]
    for name in {*BUILT_IN, *ours, *drivers.BUILT_IN} - {drivers.TWIN}:
        driver = driver_class(name)
        yield from _model(driver.options_model, f"driver {name} options")
        if driver.simulated:
            yield from _model(driver().settings_model, f"driver {name} settings")
            for action, parameters in driver().actions.items():
                yield from _model(parameters, f"driver {name} action {action}")


def _arguments(function, name):
    try:
        parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    except ValueError:  # A class with a built-in's constructor.
        return
    aliases = getattr(function, "keyword_aliases", {})
    for place, each in enumerate(parameters, 1):
        where = f" at {place}" if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD) else ""
        yield from (f"{name}({word}{where})" for word in {each.name, aliases.get(each.name, each.name)})
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{name}({each.name}) is required"


def _value(value, name):
    yield name
    if inspect.isclass(value) and issubclass(value, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in value)
    elif inspect.isclass(value) and issubclass(value, BaseModel):
        yield from (f"{name}.{field}" for field in value.model_fields)
    elif inspect.isclass(value):
        yield from _arguments(value, name)
        if dataclasses.is_dataclass(value):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
        ours = [base for base in value.__mro__ if base.__module__.startswith(("implantlab", "sim_backend"))]
        for member in {member for base in ours for member in vars(base) if not member.startswith("_")}:
            yield f"{name}.{member}"
            if callable(method := getattr(value, member, None)) and inspect.isroutine(method):
                yield from _arguments(method, f"{name}.{member}")
    elif inspect.isroutine(value):
        yield from _arguments(value, name)


def python():
    for module in map(import_module, (*(f"implantlab{name}" for name in PACKAGES), *MODULES)):
        defined = [
            name
            for name, value in vars(module).items()
            if getattr(value, "__module__", None) == module.__name__ and not name.startswith("_")
        ]
        for name in getattr(module, "__all__", defined):
            yield from _value(getattr(module, name), f"{module.__name__}.{name}")


def present():
    return {*routes(), *configuration(), *python()}


def pinned():
    return set(PINNED.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in sorted(pinned() | present())), encoding="utf-8")
