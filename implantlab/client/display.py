"""How the client's objects show in Jupyter. All text is escaped, since other people may have written it."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

MOST_ROWS = 10


def card(title: str, facts: Mapping[str, Any], *tables: str) -> str:
    """Facts that are None or empty are left out."""
    rows = "".join(
        f"<tr><th>{escape(name)}</th>{_cell(value)}</tr>"
        for name, value in facts.items()
        if value not in (None, "")
    )
    # These classes keep MathJax from typesetting whatever stands between two dollar signs.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><strong>{escape(title)}</strong>'
        f"<table>{rows}</table>{''.join(tables)}</div>"
    )


def table(headings: Iterable[str], rows: Sequence[Iterable[Any]], total: int | None = None) -> str:
    if not rows:
        return ""
    head = "".join(f"<th>{escape(each)}</th>" for each in headings)
    body = "".join(f"<tr>{''.join(map(_cell, row))}</tr>" for row in rows[:MOST_ROWS])
    total = total or len(rows)
    rest = f"<p>{total - MOST_ROWS:,} more rows are not shown.</p>" if total > MOST_ROWS else ""
    return f"<table><tr>{head}</tr>{body}</table>{rest}"


def streams_table(streams: Sequence[Mapping[str, Any]]) -> str:
    rows = []
    for stream in streams:
        names = [each["name"] for each in stream["channels"]]
        rates_hz = sorted({each["rate_hz"] for each in stream.get("segments") or [stream]})
        rows.append(
            (
                stream["name"],
                ", ".join(names) if len(names) <= 8 else f"{names[0]} to {names[-1]} ({len(names)})",
                ", ".join(dict.fromkeys(each["unit"] for each in stream["channels"])),
                " to ".join(f"{each:g}" for each in dict.fromkeys((rates_hz[0], rates_hz[-1]))),
            )
        )
    return table(("stream", "channels", "unit", "rate (S/s)"), rows)


def _cell(value: Any) -> str:
    text = "" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
    shown = text if len(text) <= 300 else f"{text[:300]}…"
    return f'<td style="text-align: left">{escape(shown)}</td>'
