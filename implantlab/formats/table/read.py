"""Finds out what kind of table a text holds, and reads it."""

import re
from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np

from implantlab.formats.arrays import step_of
from implantlab.formats.errors import FormatError, listed, quoted
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.table import dates, labchart, preamble, spike2
from implantlab.formats.table.acqknowledge import find_acqknowledge
from implantlab.formats.table.body import Body
from implantlab.formats.table.columns import Column, Role, find_columns, with_one_time
from implantlab.formats.table.devices import find_device
from implantlab.formats.table.layout import BLANK, HEAD_CHARACTERS, HEAD_LINES, TEXT, Layout, find_layout
from implantlab.formats.table.signals import Table
from implantlab.formats.table.text import Text, find_encoding, is_quoted_whole, unquoted
from implantlab.formats.tracks import Source
from implantlab.formats.units import Unit, stated_unit

_SETTING = re.compile(r"""\s*(["']?[A-Za-z_][\w .\[\]]*["']?\s*(=|:\s)|[-<{}][A-Za-z/]|[{}\[\]],?\s*$)""")
_ROW = re.compile(r"\s*[+-]?\d")
_ENOUGH_ROWS = 100
_GAMRY_TABLE = re.compile(r"(\w*?CURVE)\d*\tTABLE")


def read(source: Source) -> FileRecording:
    recording, corrections = FileRecording("delimited text"), source.corrections
    encoding = find_encoding(source.path, recording.notices)
    text = Text(source.path, encoding, corrections.first_line or 1, corrections.last_line)
    head = _head(text)
    for dialect in (labchart, spike2):
        if dialect.SIGNATURE.match("".join(head[:2])):
            with closing(text.lines()) as lines:
                dialect.read(lines, source, recording)
            return recording
    above = head[:50] if head[:1] == ["EXPLAIN\n"] else []
    if above:
        text = _gamry_table(text, source, recording)
        head = _head(text)
    if is_quoted_whole(head):
        text, head = replace(text, unwraps=True), list(map(unquoted, head))
    table = _read_table(text, head, source, recording)
    for line, row in enumerate(head[: table.layout.start], text.first):
        is_heading = table.is_named and all(each.name in row for each in table.columns[1:4] or table.columns)
        if row.strip() and not is_heading:
            recording.skip_row(line, "above the rows", row)
    if not table.signals:
        table.add_event_list()
        return recording
    table.add_track()
    if recording.started_at is None:
        start = preamble.stated_start(above or head[: table.layout.start], source, recording)
        recording.set_local_start(start)
    return recording


def _read_table(text: Text, head: list[str], source: Source, recording: FileRecording) -> Table:
    corrections, device, rate_hz = source.corrections, None, None
    if found := find_acqknowledge(head, recording, corrections.decimal):
        layout, columns, rate_hz = found
        heading = [[column.name for column in columns]]
    else:
        layout = find_layout(head, corrections.decimal)
        columns, heading = find_columns(layout)
        if not corrections.first_line:
            _check_is_table(head, layout, named=bool(heading))
        columns = with_one_time(columns, layout, corrections.time_column)
        if device := find_device(layout, columns, source, recording, named=bool(heading)):
            columns, recording.format = device.columns, f"{device.name} text"
            if corrections.time_column:
                columns = with_one_time(columns, layout, corrections.time_column)
        else:
            columns = _with_stated_unit(columns, layout, len(heading), source, recording)
            columns = columns if heading else _with_leading_time(columns, layout, source)
    if not any(column.role in (Role.SIGNAL, Role.TIME) for column in columns):
        raise FormatError(f"None of its columns is a signal or a time: {listed(c.name for c in columns)}.")
    order = _date_order(text, layout, columns, source, recording)
    may_be_cut = bool(device) or not heading
    body = Body(source, recording, layout, columns, heading, date_order=order, may_be_cut=may_be_cut)
    body.parse(text)
    _tell(layout, columns, recording, is_bare=not heading and not device)
    return Table(source, recording, layout, columns, body, device, rate_hz, is_named=bool(heading))


def _head(text: Text) -> list[str]:
    """The first lines, which are studied cell by cell. Of a wide table, a few rows tell enough."""
    head, size, n_rows = [], 0, 0
    with closing(text.lines()) as lines:
        for _, line in islice(lines, HEAD_LINES):
            head.append(line)
            size, n_rows = size + len(line), n_rows + 1 if _ROW.match(line) else 0
            if size > HEAD_CHARACTERS or (n_rows > _ENOUGH_ROWS and size > HEAD_CHARACTERS // 8):
                break
    return head


def _check_is_table(head: list[str], layout: Layout, *, named: bool) -> None:
    """Settings, source code and logs have numbers in them too."""
    below = [line for line in head[layout.start :] if line.strip()]
    settings = sum(bool(_SETTING.match(line)) for line in below[: len(layout.rows)])
    n_above = sum(bool(line.strip()) for line in head[: layout.start])
    is_sparse = len(layout.rows) < 3 and n_above + len(below) > 3 * len(layout.rows) + 2
    is_wordy = layout.kinds.count(TEXT) > max(2, len(layout.kinds) / 2)
    if 2 * settings > len(layout.rows) or (not named and (is_sparse or is_wordy)):
        raise FormatError(
            f"This is text with some numbers in it, such as {quoted(below[0].strip())}, but no table of "
            "samples. If it is the header of a recording, open the folder or a zip with all of its files."
        )


def _gamry_table(text: Text, source: Source, recording: FileRecording) -> Text:
    """The experiment's table. One of the open-circuit potential may stand before it."""
    starts: dict[str, int] = {}
    with closing(text.lines()) as lines:
        for at, line in lines:
            if (found := _GAMRY_TABLE.match(line)) and len(starts) < 20:
                starts.setdefault(found[1], at)
    if len(starts) < 2:
        return text
    name = recording.choose_part(source, sorted(starts, key=lambda each: each == "OCVCURVE"), "table")
    later = [at - 1 for at in starts.values() if at > starts[name]]
    return replace(text, first=starts[name], last=min(later, default=text.last))


def _with_stated_unit(
    columns: list[Column], layout: Layout, n_heading_rows: int, source: Source, recording: FileRecording
) -> list[Column]:
    bare = [column.role is Role.SIGNAL and not column.unit.symbol for column in columns]
    if not any(bare) or not (text := preamble.stated_unit_text(layout, n_heading_rows)):
        return columns
    unit = stated_unit(recording.assume_unit(source, text, "as the lines above the table say"))
    return [
        replace(each, unit=unit) if is_bare else each for each, is_bare in zip(columns, bare, strict=True)
    ]


def _with_leading_time(columns: list[Column], layout: Layout, source: Source) -> list[Column]:
    """In a table with no header, a first column that rises evenly from 0 or more is the time."""
    if len(columns) < 2 or columns[0].role is not Role.SIGNAL or source.corrections.time_column:
        return columns
    values = np.array(layout.numbers(0))
    is_time = step_of(values) is not None and values[0] >= 0
    is_time |= len(values) > 4 and dates.unix_factor(values[0]) is not None and values[-1] > values[0]
    if not is_time or len(columns) > 64 or any(column.role is Role.TIME for column in columns):
        return columns
    return [Column("0", Role.TIME, Unit(""), may_be_time=True), *columns[1:]]


def _date_order(
    text: Text, layout: Layout, columns: list[Column], source: Source, recording: FileRecording
) -> str:
    """The whole file may have to be searched for a day past the 12th."""
    dated = (at if c.date_column is None else c.date_column for at, c in enumerate(columns) if c.is_clock)
    if not any(dates.reads_two_ways(cell) for at in dated for cell in layout.cells(at)[:1]):
        return dates.ORDERS[0]
    with closing(text.blocks(layout.start, HEAD_CHARACTERS)) as blocks:
        return preamble.date_order(blocks, source, recording)


def _tell(layout: Layout, columns: list[Column], recording: FileRecording, *, is_bare: bool) -> None:
    if layout.n_rows_passed:
        recording.notices.append(f"{layout.n_rows_passed} row(s) of numbers above the header were left out.")
    if is_bare and columns[0].role is Role.COUNTER:
        recording.notices.append("The first column counts up in ones, and was taken for the sample's number.")
    if unused := [
        column.name
        for at, (column, kind) in enumerate(zip(columns, layout.kinds, strict=False))
        if column.role is Role.UNUSED and kind != BLANK and all(at != each.date_column for each in columns)
    ]:
        recording.notices.append(f"Columns left out: {listed(unused, 16)}.")
    if any(mark in cell for row in layout.rows[:50] for cell in row for mark in ".,"):
        mark = "comma" if layout.decimal == "," else "point"
        recording.assume("decimal", layout.decimal, f"Numbers have a decimal {mark}.", ".,", tell=False)
