"""Reading and writing chip files."""

import json
import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from implantlab.implants.described import MAX_BYTES
from implantlab.settings import explain, whole_numbers
from sim_backend.chip.description import Chip


class ChipFileError(ValueError):
    """The message gives the file, the line and the cause."""


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise ChipFileError(f"{path} is far larger than a chip file. Check that it is the right file.")
        return content.decode("utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
    except OSError as error:
        raise ChipFileError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise ChipFileError(f"{path} is not text in UTF-8. Save it so.") from None


def read_chip(path: Path) -> Chip:
    return parse_chip(read_text(path), str(path))


def parse_chip(text: str, name: str) -> Chip:
    """`name` stands for the file in errors."""
    try:
        values = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
        cause, line = found.groups() if found else (str(error), len(text.splitlines()))
        raise ChipFileError(f"{name}, line {line}: This is not valid TOML: {cause}.") from None
    try:
        return Chip.model_validate_json(json.dumps(whole_numbers(values), default=str), strict=True)
    except ValidationError as error:
        # A misspelt key also leaves one missing, and the misspelling is what to show.
        fault = explain(min(error.errors(), key=lambda each: each["type"] != "extra_forbidden"), values)
        raise ChipFileError(f"{name}, line {_line_of(text, fault.field.split('.'))}: {fault}") from None


def _line_of(text: str, path: Sequence[str]) -> int:
    """The line of a key, or else of the table that lacks it, or else the first."""
    best, shared, table = 1, 0, []
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*\[+([^\]]+)\]", line):
            here = table = _keys(header[1])
        elif key := re.match(r"\s*([^=#]+)=", line):
            here = [*table, *_keys(key[1])]
        else:
            continue
        if len(here) > shared and here == list(path[: len(here)]):
            best, shared = number, len(here)
    return best


def _keys(dotted: str) -> list[str]:
    return [key.strip().strip("\"'") for key in dotted.split(".")]


def write_toml(values: Mapping[str, Any], comments: Sequence[str]) -> str:
    """Plain values, and then a table for each mapping."""
    lines = [f"# {' '.join(comment.split())}" for comment in comments]
    for table, members in (("", values), *((k, v) for k, v in values.items() if isinstance(v, Mapping))):
        lines += ["", f"[{table}]"] if table else [""]
        plain = {key: value for key, value in members.items() if not isinstance(value, Mapping)}
        lines += [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in plain.items()]
    return "\n".join(lines) + "\n"
