"""BIOPAC AcqKnowledge's text export: an interval, a name and a unit for each channel, then the table."""

import re
from dataclasses import replace

from implantlab.formats.errors import FormatError
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.table.columns import Column, Role
from implantlab.formats.table.layout import Layout, find_layout
from implantlab.formats.units import parse_unit, stated_unit

_HEADER = re.compile(r"(?:.*\n){0,2}?([\d.,]+(?:[eE][+-]?\d+)?) (\w+)/sample\s*?\n(\d{1,4}) channels?\s*?\n")


def find_acqknowledge(
    head: list[str], recording: FileRecording, decimal: str | None
) -> tuple[Layout, list[Column], float] | None:
    """The table, its columns and its rate, if the lines are such an export."""
    found = _HEADER.match("".join(head[:4]))
    if not found or not (seconds := parse_unit(found[2])):
        return None
    first, count = found[0].count("\n"), int(found[3])
    described = [line.strip() for line in head[first : first + 2 * count]]
    start = first + 2 * count
    sizes: list[int] = []
    if "CH" in "".join(head[start : start + 1]):
        start += 1
        # The row under the channels' numbers has their lengths. A row of samples can look the same.
        cells = [cell for cell in re.split(r"[\s,;]+", "".join(head[start : start + 1])) if cell]
        if len(cells) == count and all(cell.isdecimal() and int(cell) > 1 for cell in cells):
            sizes, start = [int(cell) for cell in cells], start + 1
    if len(set(sizes)) > 1 and max(sizes) - min(sizes) > 1:
        raise FormatError(
            "The channels of this AcqKnowledge export have different lengths, and it does not give their "
            "rates. Open the .acq file itself."
        )
    layout = find_layout(head[start - 1 - bool(sizes) : start - bool(sizes)] + head[start:], decimal)
    n_times = len(layout.kinds.rstrip("b")) - count
    if n_times not in (0, 1):
        raise FormatError(f"The header lists {count} channels, and the table has {count + n_times} columns.")
    columns = [Column("time", Role.UNUSED)] * n_times + [
        Column(name, Role.SIGNAL, stated_unit(unit))
        for name, unit in zip(described[::2], described[1::2], strict=True)
    ]
    recording.format = "AcqKnowledge text"
    rate_hz = float(f"{1 / (float(found[1].replace(',', '.')) * seconds.factor):.6g}")
    return replace(layout, start=start, above=[], n_rows_passed=0), columns, rate_hz
