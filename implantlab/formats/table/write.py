"""Writes CSV with one header row and nothing above it, so that any tool reads it with no options."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from implantlab.formats import limits
from implantlab.formats.excerpt import Excerpt
from implantlab.formats.units import customary
from implantlab.recording.selection import Selection

LAST_COLUMNS = ("event", "event_duration_s", "note")
SEPARATOR = " | "
SIMULATED = "simulated data"
GAP = "gap: "
# What a spreadsheet would run as a formula, and what would lose its own leading apostrophe on the way back.
NEEDS_GUARD = re.compile(r"'*\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_SPREADSHEET_ROWS = 1_048_575


def write(excerpt: Excerpt, path: Path) -> None:
    grid = excerpt.first_grid("CSV")
    units = [customary(channel.unit) for channel in grid.channels]
    sizes = np.array([size for _, size in units])
    limits.check_room(path.parent, grid.n_samples * (12 + 6 * len(units)))
    excerpt.expect(grid.n_samples * len(units))
    endings = _endings(excerpt, grid)
    if grid.n_samples > _SPREADSHEET_ROWS:
        excerpt.notices.append(f"The file has {grid.n_samples:,} rows; Excel opens only the first 1,048,576.")
    names = [f"{channel.name} ({unit})" for channel, (unit, _) in zip(grid.channels, units, strict=True)]
    step_s = 1 / grid.rate_hz
    places = next((n for n in range(10) if abs(round(step_s, n) / step_s - 1) < 1e-13), 10)
    digits = 7 if all(part.stream.dtype == "float32" for part in grid.parts) else 10
    line = f"%.{places}f" + f",%.{digits}g" * len(units) + "\n"
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        file.write(",".join(["time_s", *map(_cell, names), *LAST_COLUMNS]) + "\r\n")
        for start, values in excerpt.rows(grid, max(1, limits.step_rows(len(units) + 2) // 4)):
            rows = range(start, start + len(values))
            values[np.isinf(values)] = np.nan
            table = np.column_stack([np.arange(rows.start, rows.stop) / grid.rate_hz, values / sizes])
            lines = (line * len(rows) % tuple(table.ravel().tolist())).replace("nan", "").splitlines()
            file.write(
                "".join(text + endings.get(row, ",,,\r\n") for row, text in zip(rows, lines, strict=True))
            )


def _endings(excerpt: Excerpt, grid: Selection) -> dict[int, str]:
    """The last three cells of the rows that have something in them."""
    cells: defaultdict[int, tuple[list[str], list[str], list[str]]] = defaultdict(lambda: ([], [], []))
    if excerpt.simulated:
        cells[0][2].append(SIMULATED)
    for gap in grid.gaps():
        cells[gap.start][2].append(GAP + gap.cause)
    outside = 0
    for event in excerpt.events:
        row = grid.row_at(excerpt.origin_s + event.time_s)
        outside += not 0 <= row <= grid.n_samples
        labels, durations, _ = cells[min(max(row, 0), grid.n_samples - 1)]
        labels.append(event.label.strip() or event.kind)
        durations.append(f"{event.duration_s:.10g}")
    if excerpt.events or excerpt.settings:
        excerpt.notices.append(
            "CSV has each event on its nearest row, without its kind or data, and no settings."
        )
    if outside:
        excerpt.notices.append(
            f"{outside} event(s) before or after the samples are on the first or last row."
        )
    return {
        row: "".join("," + _cell(SEPARATOR.join(text.replace("|", "¦") for text in cell)) for cell in three)
        + "\r\n"
        for row, three in cells.items()
    }


def _cell(text: str) -> str:
    text = re.sub(r"[\x00-\x1f]+", " ", text)
    # A spreadsheet set to another separator would start a new cell after a semicolon.
    text = re.sub(rf"(^|;)(?=\"*{NEEDS_GUARD.pattern})", r"\1'", text)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;]', text) else text
