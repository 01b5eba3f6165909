"""From bytes to lines, and from a cell to a number."""

import codecs
import io
import math
import re
import unicodedata
from collections.abc import Generator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO

from implantlab.formats.catalog import readable_titles
from implantlab.formats.errors import FormatError

MAX_LINE_CHARACTERS = 1 << 18
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The one character beyond ASCII that changes a value is the micro sign, so a code page that has one wins.
_CODE_PAGES = ("cp932", "gbk", "cp949", "big5", "cp1252", "cp850")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_MICRO = re.compile(r"(?<![^\W\d_])[µμ](?:[VAsFCWMS]\b|[VA]_)")

BLANKS = frozenset(
    {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "?", "inf", "-inf", "+inf"}
)
_NUMBER = re.compile(r"[+-]?(?:\d[\d.,' \u2019]{0,40}|[.,]\d{1,40})(?:[eE][+-]?\d{1,4}|[dD][+-]\d{1,4})?")
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:([.,' \u2019])\d{3})(?:\1\d{3})*(?:(?!\1)[.,]\d*)?")
_ONE_CELL = re.compile(r'"((?:[^"]|"")*+)"')
_FORTRAN = re.compile(r"(?<=[\d.,])[dD](?=[+-]?\d+$)")


def find_encoding(path: Path, notices: list[str]) -> str:
    with path.open("rb") as file:
        head = file.read(1 << 20)
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
            encoding = "utf-8"
        except UnicodeDecodeError:
            encoding = _code_page(head)
            notices.append(f"The text is not Unicode, and was read in code page {encoding}.")
    # Many binary formats begin with a header of text, which may be tens of kilobytes long.
    text = head[: 1 << 17].decode(encoding, "replace").rstrip("\0")
    if len(_CONTROL.findall(text)) > len(text) // 100 or not text:
        raise FormatError(f"This is not text, nor any other format that can be read: {readable_titles()}.")
    return encoding


def _code_page(head: bytes) -> str:
    foreign = b"\n".join(line for line in head.splitlines() if not line.isascii())[:8192]
    for name in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            if _MICRO.search(foreign.decode(name)):
                return name
    if re.search(rb"[\x80-\xff]{4}", foreign):
        from charset_normalizer import from_bytes

        if best := from_bytes(foreign, cp_isolation=[*_CODE_PAGES, "cp1251", "cp1253"]).best():
            return best.encoding
    return "cp1252"


@dataclass(frozen=True, slots=True)
class Text:
    """The lines `first` to `last` of a file, counted from 1, whichever line ends it uses.

    With `unwraps`, each line is taken out of the quotes that stand around the whole of it.
    """

    path: Path
    encoding: str
    first: int = 1
    last: int | None = None
    unwraps: bool = False

    def lines(self) -> Generator[tuple[int, str], None, None]:
        """Each line with its number."""
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            lines = enumerate(iter(lambda: _line(file), ""), 1)
            for at, line in islice(lines, self.first - 1, self.last):
                yield at, unquoted(line) if self.unwraps else line

    def blocks(self, skip: int, size: int) -> Generator[str, None, None]:
        """Whole lines, about `size` characters at a time, cut where no quote is open if that comes soon."""
        left = math.inf if self.last is None else self.last - self.first + 1 - skip
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            for _ in range(self.first - 1 + skip):
                _line(file)
            while left > 0 and (block := file.read(size)):
                block += _line(file)
                if '"' in block and block.count('"') % 2:
                    for line in islice(iter(lambda: _line(file), ""), 100):
                        block += line
                        if line.count('"') % 2:
                            break
                if self.last is not None or self.unwraps:
                    lines = lines_in(block)[: None if self.last is None else int(left)]
                    block, left = "".join(map(unquoted, lines) if self.unwraps else lines), left - len(lines)
                yield block


def lines_in(block: str) -> list[str]:
    """`str.splitlines` would also break at characters that end no line of a table."""
    return io.StringIO(block).readlines()


def _line(file: IO[str]) -> str:
    line = file.readline(MAX_LINE_CHARACTERS)
    if len(line) == MAX_LINE_CHARACTERS:
        raise FormatError(
            f"A line has over {MAX_LINE_CHARACTERS:,} characters. "
            "Save one sample a row, and one channel a column."
        )
    return line


def is_quoted_whole(lines: Sequence[str]) -> bool:
    """Whether a spreadsheet took each row for one cell, and saved it so. The heading shows the columns."""
    rows = [line.strip() for line in lines if line.strip()]
    separator = next((mark for mark in ";\t," if rows and mark in rows[0]), None)
    return (
        separator is not None
        and not any(looks_numeric(cell) for cell in rows[0].strip('"').split(separator))
        and all(_ONE_CELL.fullmatch(row) and separator in row for row in rows)
        and not all(looks_numeric(row.strip('"')) for row in rows[1:])
    )


def unquoted(line: str) -> str:
    found = _ONE_CELL.fullmatch(line.strip())
    return found[1].replace('""', '"') + "\n" if found else line


def trimmed(cell: str) -> str:
    """Without the blanks, marks and wrappings that spreadsheets, terminals and DOS leave around a value."""
    cell = re.sub(r"\x1b\[[\d;]*m", "", cell) if "\x1b" in cell else cell
    cell = cell.strip().strip("\ufeff\u200b\x1a\0").strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _plain(cell: str) -> str:
    """With typographic and full-width digits, signs and spaces as ASCII."""
    return cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("\u2212", "-")


def looks_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell))) and any(
        number(cell, decimal) is not None for decimal in ".,"
    )


def number(cell: str, decimal: str) -> float | None:
    """NaN for a blank, None for what is not a number with that decimal mark."""
    if cell.lower() in BLANKS:
        return math.nan
    cell = _FORTRAN.sub("e", _plain(cell)) if "D" in cell or "d" in cell else _plain(cell)
    if (grouped := _GROUPED.fullmatch(cell)) and grouped[1] != decimal:
        cell = cell.replace(grouped[1], "")
    if "_" in cell or ("," if decimal == "." else ".") in cell:
        return None
    try:
        return float(cell.replace(decimal, "."))
    except ValueError:
        return None
