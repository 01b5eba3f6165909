"""Parses a table's rows, a batch at a time, into numbers on disk and the few texts that matter."""

import csv
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing

import numpy as np

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, quoted
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.table import dates
from implantlab.formats.table.columns import Column, Role
from implantlab.formats.table.layout import BLANK, TEXT, Layout, is_comment, kind_of, split
from implantlab.formats.table.text import Text, lines_in, number, trimmed
from implantlab.formats.tracks import Source, Spill
from implantlab.signals import Floats

_BATCH_CHARACTERS = 1 << 20
_BLOCK_BATCHES = 4
_TEXT_ROLES = (Role.LABEL, Role.DURATION, Role.NOTE)


class Body:
    """`numeric` lists the columns that are kept as numbers, and `signals` those of them that are in `spill`.

    `texts` has, by column, the rows that are not empty in it. A table `may_be_cut` if a device wrote it.
    """

    def __init__(
        self,
        source: Source,
        recording: FileRecording,
        layout: Layout,
        columns: Sequence[Column],
        heading: list[list[str]],
        *,
        date_order: str,
        may_be_cut: bool,
    ) -> None:
        self._recording, self._layout, self._columns = recording, layout, columns
        self.date_order, self._may_be_cut = date_order, may_be_cut
        self._heading = [[cell for cell in row if cell][1:] or row for row in heading]
        self.numeric = [
            at for at, c in enumerate(columns) if c.role in (Role.TIME, Role.COUNTER, Role.SIGNAL)
        ]
        self.signals = [at for at in self.numeric if columns[at].role is Role.SIGNAL]
        self.texts: dict[int, dict[int, str]] = {
            at: {} for at, c in enumerate(columns) if c.role in _TEXT_ROLES
        }
        self.spill = Spill(source, len(self.signals))
        # Times are read several times over, so they lie apart from the samples.
        self.keys = {at: Spill(source, 1) for at in self.numeric if at not in self.signals}
        self.has_values = np.zeros(len(self.signals), bool)
        self.short_lines: list[int] = []
        self._time = next((at for at in self.numeric if columns[at].role is Role.TIME), None)
        self._needed = len(layout.kinds.rstrip(BLANK + TEXT))
        self._is_filled = {
            at: bool(self.signals) and all(row[at] for row in layout.rows if at < len(row))
            for at in self.texts
        }
        self._file_bytes = source.size
        self._last_clock_s, self._days = 0.0, 0
        self._line = 0
        self._skipped: list[int] = []
        self._n_skipped = self._n_empty = 0
        self._waiting: tuple[int, list[str]] | None = None
        self._ended = False

    def parse(self, text: Text) -> None:
        self._line, last = text.first - 1 + self._layout.start, "\n"
        with closing(text.blocks(self._layout.start, _BLOCK_BATCHES * _BATCH_CHARACTERS)) as blocks:
            for block in blocks:
                last = block[block.rfind("\n", 0, -1) + 1 :]
                whole = block if last.endswith("\n") else block[: -len(last)]
                # A small file is read before pandas would have loaded.
                is_quick = (
                    self._file_bytes > _BATCH_CHARACTERS and not self._waiting and self._add_bulk(whole)
                )
                for batch in _batches(
                    lines_in(block[len(whole) :] if is_quick else block), len(self._columns)
                ):
                    self._add_batch(batch)
                    if self._ended:
                        return self._tell()
        if not last.endswith("\n") and not self._may_be_cut:
            cells = [trimmed(cell) for cell in next(split([last], self._layout.separator), [])]
            if any(cells) and len(cells) < self._needed and TEXT not in map(kind_of, cells):
                raise FormatError(
                    f"The file is cut short: line {self._line} has {len(cells)} of {self._needed} columns. "
                    f"Copy it again, or read up to line {self._line - 1}.",
                    missing=("last_line",),
                )
        return self._tell()

    def _tell(self) -> None:
        notices = self._recording.notices
        if self._n_skipped > max(10, self.spill.rows):
            raise FormatError(
                f"This is no table of samples: {self._n_skipped:,} of its lines are text, and only "
                f"{self.spill.rows:,} are rows of numbers. If it has one, give its first_line and last_line."
            )
        if self._n_skipped:
            where = ", ".join(map(str, self._skipped)) + (
                " and more" if self._n_skipped > len(self._skipped) else ""
            )
            notices.append(f"{self._n_skipped} line(s) that are not data were skipped: {where}.")
        if self._n_empty and self._time is None:
            notices.append(
                f"{self._n_empty} empty line(s) among the rows were skipped, not taken for samples."
            )

    def _add_bulk(self, block: str) -> bool:
        from implantlab.formats.table.bulk import parse_block

        parsed = parse_block(block, self._layout, self._columns, self.numeric, [*self.texts], self.date_order)
        if parsed is None or not self._is_keyed(parsed[0]):
            return False
        for at, cells in parsed[1].items():
            for row, cell in cells:
                self._keep_text(at, self.spill.rows + row, cell)
        self._store(parsed[0])
        self._line += len(parsed[0])
        return True

    def _is_keyed(self, values: Floats) -> bool:
        """Whether every row has its first number and its time. One that does not needs a closer look."""
        time = 0 if self._time is None else self.numeric.index(self._time)
        return bool(np.isfinite(values[:, 0]).all() and np.isfinite(values[:, time]).all())

    def _add_batch(self, batch: list[str]) -> None:
        try:
            rows = list(split(batch, self._layout.separator))
        except csv.Error:
            raise FormatError(
                f"A quote after line {self._line} is never closed. Close or remove it."
            ) from None
        if len(rows) < len(batch):
            self._check_quotes(rows)
        if self._time is not None and (dated := self._columns[self._time].date_column) is not None:
            for row in rows:
                if len(row) > max(dated, self._time) and dates.is_date(trimmed(row[dated])):
                    row[self._time] = f"{trimmed(row[dated])} {trimmed(row[self._time])}"
        if self._waiting or not self._add_regular(rows):
            self._add_irregular(rows)
        self._line += len(batch)

    def _check_quotes(self, rows: list[list[str]]) -> None:
        """A label may run over a few lines, but not take rows of the table with it."""
        separator = self._layout.separator
        for cell in (cell for row in rows for cell in row if "\n" in cell):
            for line in cell.split("\n")[1:]:
                cells = line.split(separator)
                if len(cells) >= max(2, self._needed) and kind_of(trimmed(cells[0])) not in (TEXT, BLANK):
                    raise FormatError(f"A quote is not closed before {quoted(line)}. Close or remove it.")

    def _add_regular(self, rows: list[list[str]]) -> bool:
        """The quick way, for a batch of rows that all have the table's width and nothing odd in them."""
        widths = set(map(len, rows))
        if len(widths) != 1 or not self.numeric[-1] < min(widths) <= len(self._columns):
            return False
        cells = list(zip(*rows, strict=True))
        values = np.empty((len(rows), len(self.numeric)))
        for position, at in enumerate(self.numeric):
            parsed = self._numbers(at, cells[at])
            if parsed is None:
                return False
            values[:, position] = parsed
        if not self._is_keyed(values):
            return False
        for at in self.texts:
            if at < len(cells) and any(cells[at]):
                for row, cell in enumerate(cells[at], self.spill.rows):
                    if cell:
                        self._keep_text(at, row, cell)
        self._store(values)
        return True

    def _numbers(self, at: int, cells: Sequence[str]) -> Floats | None:
        if not self._columns[at].is_clock:
            joined = "\n".join(cells)
            if "_" not in joined and (self._layout.decimal == "." or "." not in joined):
                try:
                    plain = cells if self._layout.decimal == "." else joined.replace(",", ".").split("\n")
                    plain = [cell or "nan" for cell in plain] if "" in cells else plain
                    return np.array(plain, np.float64).reshape(len(cells))
                except ValueError:
                    pass
        values = [self._number(at, trimmed(cell)) for cell in cells]
        return None if None in values else np.array(values, np.float64)

    def _number(self, at: int, cell: str) -> float | None:
        if not (self._columns[at].is_clock and cell):
            return number(cell, self._layout.decimal)
        time_s = dates.clock(cell, self.date_order)
        return dates.date(cell, self.date_order) if time_s is None else time_s

    def _add_irregular(self, rows: list[list[str]]) -> None:
        kept: list[list[float | None]] = []
        empty = 0
        for line, row in enumerate(rows, self._line + 1):
            cells = [trimmed(cell) for cell in row]
            if not any(cells):
                empty += 1
                continue
            is_short = len(cells) <= self.numeric[-1]
            cells += [""] * (len(self._columns) - len(cells))
            values = [self._number(at, cells[at]) for at in self.numeric]
            if not self._is_data(line, cells, values):
                continue
            if self._waiting and self._ends_table(*self._waiting):
                break
            self._waiting, self._n_empty, empty = None, self._n_empty + empty, 0
            if is_short and len(self.short_lines) < limits.MAX_ROWS_LISTED:
                self.short_lines.append(line)
            for at in self.texts:
                self._keep_text(at, self.spill.rows + len(kept), cells[at])
            kept.append(values)
        self._store(np.array(kept, np.float64).reshape(-1, len(self.numeric)))

    def _is_data(self, line: int, cells: list[str], values: list[float | None]) -> bool:
        filled = [cell for cell in cells if cell]
        if is_comment(cells) or (filled[1:] or cells) in self._heading:
            reason = "a comment" if is_comment(cells) else "the header again"
            self._recording.skip_row(line, reason, self._layout.separator.join(filled))
            return False
        key = self.numeric.index(self._time) if self._time is not None else 0
        is_title = None in values and 2 * len(filled) <= self._needed
        if (
            is_title
            or (first := values[key]) is None
            or (self._time is not None and not math.isfinite(first))
        ):
            is_spoilt = self._time is not None and values.count(None) == 1 and len(filled) >= self._needed
            if is_spoilt and any(map(str.isdigit, cells[self.numeric[key]])):
                raise self._not_a_number(line, cells, key)
            self._n_skipped += 1
            self._recording.skip_row(line, "no row of samples", self._layout.separator.join(filled))
            self._skipped += [line] * (len(self._skipped) < 5)
            if not (self._waiting and self._is_heading(self._waiting[1])):
                self._waiting = (line, cells)
            return False
        if self._waiting and self._is_heading(self._waiting[1]):
            return True
        if None in values:
            raise self._not_a_number(line, cells, values.index(None))
        if any(cells[len(self._columns) :]):
            raise FormatError(
                f"Line {line} has {len(cells)} columns, and the table has {len(self._columns)}. "
                "Quote any text that has the separator in it."
            )
        return True

    def _is_heading(self, cells: list[str]) -> bool:
        kinds = [kind_of(cell) for cell in cells if cell]
        return len(kinds) >= max(2, len(self.numeric)) and set(kinds) == {TEXT}

    def _ends_table(self, line: int, cells: list[str]) -> bool:
        """Decide about a line of text, now that data turn out to follow it."""
        if self._is_heading(cells):
            self._recording.notices.append(
                f"Another table begins at line {line}, and was left out. To read it, give that as first_line."
            )
            self._ended = True
        elif self._time is None:
            # With no times to go by, skipping a spoilt sample would shift all the later ones.
            raise self._not_a_number(line, cells, 0)
        return self._ended

    def _not_a_number(self, line: int, cells: list[str], position: int) -> FormatError:
        at = self.numeric[position]
        mark = "comma" if self._layout.decimal == "," else "point"
        return FormatError(
            f"Line {line} has {quoted(cells[at])} in column {quoted(self._columns[at].name)}, "
            f"which holds numbers with a decimal {mark}. Correct it, or write NaN for a missing sample."
        )

    def _keep_text(self, at: int, row: int, cell: str) -> None:
        # Recorders fill a marker column with zeros.
        if cell.strip(" 0.,") or (cell and not self._is_filled[at]):
            if (text := trimmed(cell)).lower() in ("", "nan", "n/a"):
                return
            self.texts[at][row] = text
            limits.at_most(len(self.texts[at]), limits.MAX_EVENTS, "events")

    def _pass_midnight(self, times_s: Floats) -> None:
        if times_s[0] <= dates.DAY_S:
            days = self._days + np.cumsum(np.diff(times_s, prepend=self._last_clock_s) < -dates.DAY_S / 2)
            if not self.spill.rows:
                self._recording.notices.append(
                    "The times have no date, so no pause can be longer than a day."
                )
            self._last_clock_s, self._days = times_s[-1], days[-1]
            times_s += dates.DAY_S * days

    def _store(self, values: Floats) -> None:
        if self._time is not None and self._columns[self._time].is_clock and len(values):
            self._pass_midnight(values[:, self.numeric.index(self._time)])
        limits.check_expansion(8 * len(self.numeric) * (self.spill.rows + len(values)), self._file_bytes)
        for at, spill in self.keys.items():
            spill.append(values[:, self.numeric.index(at)])
        first = len(self.keys)
        is_last = self.numeric[first:] == self.signals
        samples = values[:, first:] if is_last else values[:, [at not in self.keys for at in self.numeric]]
        if not self.has_values.all():
            self.has_values |= np.isfinite(samples).any(axis=0)
        self.spill.append(samples)


def _batches(lines: Iterable[str], width: int) -> Iterator[list[str]]:
    """Lines by the megabyte, cut where no quote is open if that comes soon enough."""
    batch: list[str] = []
    size = quotes = 0
    for line in lines:
        batch.append(line)
        size += max(len(line), 2 * width) + 16
        if '"' in line:
            quotes += line.count('"')
        if size > _BATCH_CHARACTERS and (quotes % 2 == 0 or size > 2 * _BATCH_CHARACTERS):
            yield batch
            batch, size, quotes = [], 0, 0
    if batch:
        yield batch
