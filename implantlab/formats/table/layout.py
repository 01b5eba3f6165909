"""Finds the table in a text: its separator, its decimal mark, where its rows begin and what heads them."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby, pairwise

from implantlab.formats import limits
from implantlab.formats.catalog import readable_titles
from implantlab.formats.errors import FormatError, quoted
from implantlab.formats.table.dates import is_clock
from implantlab.formats.table.text import BLANKS, looks_numeric, number, trimmed

HEAD_LINES = 2000
HEAD_CHARACTERS = 1 << 20
BLANKS_APART = " "
NUMBER, CLOCK, TEXT, BLANK = "n", "c", "t", "b"
COMMENT_MARKS = ("#", "%", "//")

_SEPARATORS = (",", ";", "\t", "|", BLANKS_APART)
_SPREADSHEET_ERROR = re.compile(r"#N/A|#[A-Z/0]+[!?]")
_TWO_NUMBERS = re.compile(r"\d+\s+[+-]?\d+")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_BRACKETED_APART = re.compile(r'"[^"]*"|\S+(?: ?\([^)]{0,40}\)| ?\[[^]]{0,40}\]| / \S+)?')


@dataclass(frozen=True, slots=True)
class Layout:
    """`kinds` has a letter for each column. `above` are the rows before line `start`, blank ones left out."""

    separator: str
    decimal: str
    start: int
    kinds: str
    above: list[list[str]]
    rows: list[list[str]]
    n_rows_passed: int

    def cells(self, column: int) -> list[str]:
        """What the first rows have in a column."""
        return [row[column] for row in self.rows if column < len(row) and row[column]]

    def numbers(self, column: int) -> list[float]:
        values = (number(cell, self.decimal) for cell in self.cells(column))
        return [value for value in values if value is not None]

    def first_number(self, column: int) -> float:
        return next(iter(self.numbers(column)), math.nan)


def split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == BLANKS_APART:
        return (line.split() if '"' not in line else _words(line) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _words(line: str) -> list[str]:
    return [word.strip('"') for word in _BRACKETED_APART.findall(line)]


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    if cell.lower() in BLANKS and cell != "nA":
        return BLANK
    return NUMBER if looks_numeric(cell) else CLOCK if ":" in cell and is_clock(cell) else TEXT


def find_layout(lines: Sequence[str], decimal: str | None = None) -> Layout:
    tables = {
        separator: [_cells(line, separator) for line in lines]
        for separator in _SEPARATORS
        if separator == "," or any(separator in line for line in lines)
    }
    runs = {separator: _best_run(rows, separator) for separator, rows in tables.items()}
    # Blanks also stand within cells, so they have to explain much more than a real separator does.
    separator = max(runs, key=lambda each: runs[each][0] * (0.55 if each == BLANKS_APART else 1))
    run = runs[separator][1]
    if not run:
        raise FormatError(
            f"No rows of numbers were found in its first {len(lines):,} lines. "
            f"What can be read: {readable_titles()}."
        )
    rows = tables[separator]
    if separator == "," and decimal != "." and _is_one_column(lines, rows, run, decimal):
        separator, rows = ";", [_cells(line, ";") for line in lines]
    kinds = _column_kinds([rows[at] for at in run])
    limits.at_most(len(kinds), limits.MAX_CHANNELS, "columns")
    fitting = [at for at, row in enumerate(rows) if _conforms(row, kinds)]
    # A small table of settings may stand above; rows under the same header are one table, though.
    header = next((row for row in reversed(rows[: run[0]]) if _is_header(row, kinds)), None)
    start = next((at for at in fitting if header is None or at > rows.index(header)), run[0])
    n_passed = sum(at < start for at in fitting)
    body = [row for row in rows[start:] if _conforms(row, kinds)]
    if len(body) > 1 and _numbers_columns(body[0], body[1]):
        start, body = start + 1, body[1:]
    start = _with_spoilt_rows(rows, start, kinds)
    above = [
        _aligned_header(line, len(kinds)) if separator == BLANKS_APART else _cells(line, separator)
        for line in _with_header_unwrapped(lines[:start])
    ]
    return Layout(
        separator,
        decimal or _decimal(body, kinds, separator),
        start,
        kinds,
        _with_index_headed([row for row in above if any(row)], body, kinds),
        body,
        n_passed,
    )


def _cells(line: str, separator: str) -> list[str]:
    """One line at a time, so that a stray quote in a preamble swallows nothing."""
    try:
        return [trimmed(cell) for cell in next(split([line], separator), [])]
    except csv.Error:
        return [line]


def _aligned_header(line: str, width: int) -> list[str]:
    line = line.strip().lstrip("#% ")
    wide_apart = re.split(r"\s{2,}|\t", line)
    words = _words(line)
    fits = len(wide_apart) == width or (len(wide_apart) == width - 1 and len(words) != width)
    return [cell.strip('"') for cell in wide_apart] if fits else words


def _with_header_unwrapped(lines: Sequence[str]) -> Sequence[str]:
    """A spreadsheet's heading may have line breaks within its quoted cells."""
    filled = [line for line in lines if line.strip()]
    open_at = [at for at, line in enumerate(filled) if line.count('"') % 2]
    if len(open_at) < 2 or open_at[-1] != len(filled) - 1:
        return lines
    return [*filled[: open_at[-2]], " ".join(line.strip("\n") for line in filled[open_at[-2] :])]


def _with_index_headed(above: list[list[str]], body: list[list[str]], kinds: str) -> list[list[str]]:
    """R's `write.table` and pandas' printed tables number their rows, and give that column no heading."""
    numbers = [row[0] for row in body[:20]]
    is_numbered = any(numbers == [str(at + first) for at in range(len(numbers))] for first in (0, 1))
    if len(above) == 1 and is_numbered and len(above[0]) == len(kinds) - 1 > 1 and kinds[-1] != BLANK:
        return [["", *above[0]]]
    return above


def is_comment(row: Sequence[str]) -> bool:
    return bool(row) and row[0].startswith(COMMENT_MARKS) and not _SPREADSHEET_ERROR.fullmatch(row[0])


def _best_run(rows: list[list[str]], separator: str) -> tuple[float, list[int]]:
    """The unbroken stretch of lines with the most numbers in it, and a score for it."""

    def score(row: list[str]) -> float:
        if is_comment(row) or (len(row) == 1 and " " in row[0]):
            return 0.0
        kinds = Counter(map(kind_of, row))
        # Text with another separator in it is a sign of the wrong one.
        torn = sum(any(mark in cell for mark in ";\t|" if mark != separator) for cell in row)
        torn += sum(separator == "," and bool(_TWO_NUMBERS.fullmatch(cell)) for cell in row)
        numbers = kinds[NUMBER] + kinds[CLOCK]
        return max(0.01, numbers - 0.2 * kinds[TEXT] - torn) if numbers else 0.0

    scores = [(at, score(row)) for at, row in enumerate(rows) if any(row)]
    runs = [list(run) for numeric, run in groupby(scores, key=lambda pair: pair[1] > 0) if numeric]
    best = max(reversed(runs), key=lambda run: sum(points for _, points in run), default=[])
    return sum(points for _, points in best), [at for at, _ in best]


def _column_kinds(rows: list[list[str]]) -> str:
    # A header with numbers in it may be the run's first row.
    rows = rows[1:] if len(rows) > 2 else rows[-1:]
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    kinds = ""
    for column in range(width):
        found = Counter(kind_of(row[column]) for row in rows if column < len(row))
        del found[BLANK]
        kinds += found.most_common(1)[0][0] if found else BLANK
    return kinds


def _conforms(row: list[str], kinds: str) -> bool:
    if is_comment(row) or len(row) < len(kinds.rstrip(BLANK + TEXT)) or any(row[len(kinds) + 1 :]):
        return False
    found = [kind_of(cell) for cell, kind in zip(row, kinds, strict=False) if kind in (NUMBER, CLOCK)]
    is_stated_missing = bool(found) and all(cell.lower() in ("nan", "#n/a") for cell in row)
    return TEXT not in found and (NUMBER in found or CLOCK in found or is_stated_missing)


def _is_header(row: list[str], kinds: str) -> bool:
    found = [kind_of(cell) for cell, kind in zip(row, kinds, strict=False) if kind in (NUMBER, CLOCK)]
    return (
        len(row) >= len(kinds.rstrip(BLANK + TEXT))
        and len(found) > 1
        and set(found) == {TEXT}
        and not is_comment(row)
    )


def _with_spoilt_rows(rows: list[list[str]], start: int, kinds: str) -> int:
    """Move the start up over rows with a bad cell, lest one pass for the header that stands above them."""
    first = start
    for at in range(start - 1, -1, -1):
        row = rows[at]
        if not any(row):
            continue
        if len(row) < len(kinds.rstrip(BLANK + TEXT)) or any(row[len(kinds) :]):
            break
        found = [kind_of(cell) for cell, kind in zip(row, kinds, strict=False) if kind in (NUMBER, CLOCK)]
        if set(found) == {TEXT} and len(found) > 1:
            return first
        if is_comment(row) or not {NUMBER, CLOCK} & set(found) or re.match(r"(?i)time|t\b|t_", row[0]):
            break
        first = at
    return start


def _numbers_columns(first: list[str], second: list[str]) -> bool:
    """Whether a row is pandas' header for unnamed columns: 0, 1, 2 above fractions."""
    cells = first[1:] if not first[0] else first
    counted = cells == [str(at) for at in range(len(cells))]
    return counted and (not first[0] or (len(cells) > 1 and all("." in cell for cell in second)))


def _is_one_column(lines: Sequence[str], rows: list[list[str]], run: list[int], decimal: str | None) -> bool:
    """Whether lines like "1,5" are one number each rather than two."""
    if not all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", lines[at].strip()) for at in run):
        return False
    pairs = [rows[at] for at in run if len(rows[at]) == 2]
    if not pairs or decimal:
        return bool(pairs)
    heading = next((row for row in reversed(rows[: run[0]]) if any(row) and not is_comment(row)), None)
    if heading is not None and len(heading) <= 2:
        return len(heading) == 1
    if len(pairs) < len(run) or any(a == "-0" or re.match(r"0\d|\d+[eE]", b) for a, b in pairs):
        return True
    steps = {int(b[0]) - int(a[0]) for a, b in pairwise(pairs)}
    if len(steps) == 1 and steps != {0}:
        return False
    raise FormatError(
        f"Line {run[0] + 1}, {quoted(lines[run[0]].strip())}, may be two numbers or one with a decimal "
        "comma. Add a header row that names each column, or give the decimal mark.",
        missing=("decimal",),
    )


def _decimal(rows: list[list[str]], kinds: str, separator: str) -> str:
    columns = [[row[at] for row in rows if at < len(row)] for at, kind in enumerate(kinds) if kind == NUMBER]
    marked = [cell for column in columns for cell in column if "." in cell or "," in cell]
    clear = Counter(_mark(cell) for cell in marked if not _THOUSANDS.fullmatch(cell))
    if clear:
        return clear.most_common(1)[0][0]
    # Every mark has three digits after it. Short whole numbers beside them suggest thousands.
    for column in columns:
        doubtful = [
            cell for cell in column if _THOUSANDS.fullmatch(cell) and ("," in cell or separator == ";")
        ]
        if doubtful and any(re.fullmatch(r"[+-]?[1-9]\d{1,2}", cell) for cell in column):
            raise FormatError(
                f"In {quoted(doubtful[0])} the mark may be a decimal or a thousands separator. "
                "Save the numbers without thousands separators, or give the decimal mark.",
                missing=("decimal",),
            )
    return "," if marked and all("," in cell for cell in marked) and separator != "," else "."


def _mark(cell: str) -> str:
    last = "," if cell.rfind(",") > cell.rfind(".") else "."
    return last if cell.count(last) == 1 else ",."[last == ","]
