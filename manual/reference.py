"""The reference, as Markdown made from the code. A page asks for a part with `<!-- generated: NAME -->`."""

import ast
import html
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import typer.main

from implantlab.protocol import models
from server.cli.app import app

ROOT = Path(__file__).parents[1]
Schema = Mapping[str, Any]
_PROTOCOL_PARTS = {
    "Protocol": "The top level",
    "Step": "Steps",
    **{name: f"`{name.lower()}`" for name in ("Mark", "Action", "Record", "Measure", "Repeat", "Sweep")},
    "Stored": "What to store",
    "Rule": "Rules",
    "Excerpt": "Excerpts",
}
_DESCRIBED_ELSEWHERE = {
    "when": "a [detector](../detectors.md)",
    "values": "a mapping ([measures](../protocols.md#results))",
}
_TYPES = {
    "string": "text",
    "number": "a number",
    "integer": "a whole number",
    "boolean": "`true` or `false`",
    "object": "a mapping",
}
_BOUNDS = {"minimum": "from", "exclusiveMinimum": "above", "maximum": "up to", "exclusiveMaximum": "to below"}
_LANGUAGES = {".py": "python", ".toml": "toml", ".yaml": "yaml", ".ipynb": "json"}


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(cells)} |\n" for cells in (head, ["---"] * len(head), *rows))


def _commands(command: Any, name: str, parent: typer.Context | None) -> Iterator[str]:
    context = typer.Context(command, info_name=name, parent=parent)
    if inner := getattr(command, "commands", None):
        for each in inner.items():
            yield from _commands(each[1], each[0], context)
        return
    usage = " ".join([context.command_path, *command.collect_usage_pieces(context)])
    yield f"## {context.command_path}\n\n{command.help}\n\n```text\n{usage}\n```\n"
    records = filter(None, (parameter.get_help_record(context) for parameter in command.params))
    rows = [
        (f"<code>{html.escape(flag).replace('|', '&#124;')}</code>", html.escape(text).replace("\\[", "["))
        for flag, text in records
    ]
    if rows:
        yield _table(("Argument or option", "Meaning"), rows)


def commands() -> str:
    return "\n".join(_commands(typer.main.get_command(app), "implantlab", None))


def _takes(field: Schema) -> str:
    """What a field takes, in words."""
    if name := field.get("$ref", "").rpartition("/")[2]:
        title = _PROTOCOL_PARTS[name].strip("`").lower()
        return f"[{title}](#{title.replace(' ', '-')})"
    if choices := field.get("anyOf") or field.get("oneOf"):
        return ", or ".join(_takes(each) for each in choices if each.get("type") != "null")
    if "enum" in field:
        return " or ".join(f"`{value}`" for value in field["enum"])
    if field.get("type") == "array":
        return f"a list ({_takes(field['items'])})" if field.get("items") else "a list"
    inner = [*field.get("patternProperties", {}).values(), field.get("additionalProperties")][0]
    if isinstance(inner, Mapping) and "$ref" in inner:
        return f"a mapping ({_takes(inner)})"
    bounds = (f"{words} {field[key]:,.10g}" for key, words in _BOUNDS.items() if key in field)
    return f"{_TYPES[field['type']]} {' '.join(bounds)}".strip()


def _key(name: str, field: Schema, part: Schema) -> tuple[str, ...]:
    elsewhere = "discriminator" in json.dumps(field) and _DESCRIBED_ELSEWHERE[name]
    default = field.get("default")
    shown = "" if default in (None, "", [], {}) else f"`{json.dumps(default).strip(chr(34))}`"
    required = name in part.get("required", ())
    return f"`{name}`", elsewhere or _takes(field), "required" if required else shown, field["description"]


def protocol() -> str:
    schema = models.Protocol.model_json_schema()
    parts = {**schema["$defs"], "Protocol": schema}
    return "\n".join(
        f"## {title}\n\n{parts[name]['description']}\n\n"
        + _table(
            ("Key", "Takes", "Default", "Meaning"),
            (_key(key, field, parts[name]) for key, field in parts[name]["properties"].items()),
        )
        for name, title in _PROTOCOL_PARTS.items()
    )


def _offered(module: ast.Module) -> list[str]:
    """A module's `__all__`, or else the classes and functions that it defines."""
    for node in module.body:
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            return list(ast.literal_eval(node.value))
    defined = (node.name for node in module.body if isinstance(node, ast.ClassDef | ast.FunctionDef))
    return [name for name in defined if not name.startswith("_")]


def python(*modules: str) -> str:
    """Directives for mkdocstrings. Like it, this reads the source, so a wheel's build needs no SciPy."""
    lines = []
    for name in modules:
        path = ROOT.joinpath(*name.split("."))
        source = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
        module = ast.parse(source.read_text(encoding="utf-8"))
        lines.append(f"## {name}\n")
        lines += [f"::: {name}.{each}\n" for each in _offered(module)]
    return "\n".join(lines)


def example(path: str) -> str:
    """A page that shows a file under `examples/`, or those of a folder there."""
    files = sorted((ROOT / path).iterdir()) if (ROOT / path).is_dir() else [ROOT / path]
    return f"# {path}\n\n" + "\n".join(
        f"## {file.name}\n\n````{_LANGUAGES[file.suffix]}\n{file.read_text('utf-8')}````\n"
        for file in files
        if file.suffix in _LANGUAGES
    )


PARTS: dict[str, Callable[..., str]] = {"commands": commands, "protocol": protocol, "python": python}
