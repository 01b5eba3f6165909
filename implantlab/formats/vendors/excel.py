"""Excel's workbooks, through openpyxl. A sheet is read as the table that saving it as text would give."""

import csv
import zipfile
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import Any

import openpyxl

from implantlab.formats import limits
from implantlab.formats.bundles import check_zip
from implantlab.formats.errors import FormatError
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.table.read import read as read_table
from implantlab.formats.tracks import Source

_MOST_ROWS = 1 << 20


def read(source: Source) -> FileRecording:
    path, found = source.temporary_folder() / "sheet.txt", FileRecording("Excel")
    with source.path.open("rb") as file:
        with zipfile.ZipFile(file) as archive:
            check_zip(archive, source.size)
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs state a size that is wrong.
        counts = {sheet.title: _count_numbers(sheet) for sheet in book.worksheets}
        if not (names := sorted(filter(counts.get, counts), key=lambda name: -counts[name])):
            raise FormatError(
                "No sheet has numbers in its first rows. If they are formulas, save it in Excel."
            )
        sheet = book[found.choose_part(source, names, "sheet")]
        with path.open("w", encoding="utf-8", errors="replace", newline="") as text:
            writer = csv.writer(text, delimiter="\t", lineterminator="\n")
            for row in sheet.iter_rows(values_only=True, max_row=_MOST_ROWS):
                limits.at_most(len(row), limits.MAX_CHANNELS, "columns")
                writer.writerow(map(_text, _with_plain_dates(row)))
    recording = read_table(replace(source, path=path, size=path.stat().st_size))
    recording.format = "Excel"
    recording.notices[:0], recording.assumptions[:0] = found.notices, found.assumptions
    return recording


def _count_numbers(sheet: Any) -> int:
    rows = sheet.iter_rows(values_only=True, max_row=200)
    return sum(any(isinstance(cell, int | float) for cell in row) for row in rows)


def _with_plain_dates(row: tuple[Any, ...]) -> list[Any]:
    """Excel keeps a date as its midnight. Beside a time of day, it is just the date."""
    is_timed = any(isinstance(cell, time) for cell in row)
    return [
        cell.date() if is_timed and isinstance(cell, datetime) and cell.time() == time() else cell
        for cell in row
    ]


def _text(cell: Any) -> str:
    if isinstance(cell, datetime | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{int(minutes) // 60}:{int(minutes) % 60:02d}:{seconds:09.6f}"
    return "" if cell is None else " ".join(str(int(cell) if isinstance(cell, bool) else cell).split())
