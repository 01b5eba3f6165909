"""The docs' tables of analyses, measures and detectors. Run this module to write them afresh."""

import json
import re
from pathlib import Path

from implantlab.analysis.registry import analyses

DOCS = Path(__file__).parents[3] / "docs"


def _options(model, without=("kind",)):
    return ", ".join(
        f"`{name}`" if field.is_required() else f"`{name}: {json.dumps(field.default).strip(chr(34))}`"
        for name, field in model.model_fields.items()
        if name not in without
    )


def _figures(figures):
    return ", ".join(
        f"`.{name}` is `{each.field}`" if name else f"`{each.field}`" for name, each in figures.items()
    )


def _table(head, rows):
    lines = [f"| {' | '.join(cells)} |".replace("|  |", "| |") for cells in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]]) + "\n"


def tables():
    """By page, as a list of tables."""
    every = analyses().values()
    routes = [(f"`{each.name}`", _options(each.options), each.description) for each in every]
    detectors = [
        (f"`{kind.options.__name__}`, `{kind.kind}`", _options(kind.options), kind.options.__doc__)
        for each in every
        if (kind := each.detector)
    ]
    measures = [
        (
            f"`{measure.kind}`",
            _options(each.options, ("kind", "points")),
            measure.description,
            f"`{each.name}`: {_figures(measure.figures)}",
        )
        for each in every
        for measure in each.measures
    ]
    return {
        "analysis.md": [_table(("name", "options and defaults", "gives"), routes)],
        "detectors.md": [_table(("options, `kind`", "fields and defaults", "detects"), detectors)],
        "protocols.md": [_table(("`kind`", "options and defaults", "gives", "in the route"), measures)],
    }


def current(page):
    """The page, with each generated table in place of the one that has the same head."""
    text = (DOCS / page).read_text(encoding="utf-8")
    for table in tables()[page]:
        (old,) = re.findall(rf"^{re.escape(table.splitlines()[0])}\n(?:\|.*\n)*", text, re.MULTILINE)
        text = text.replace(old, table)
    return text


if __name__ == "__main__":
    for name in tables():
        (DOCS / name).write_text(current(name), encoding="utf-8")
