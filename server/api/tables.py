"""Tables as CSV files."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from fastapi.responses import StreamingResponse

A_TABLE: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {}}}}


def csv_file(
    name: str, headings: Sequence[str], batches: Iterable[Iterable[Iterable[Any]]]
) -> StreamingResponse:
    """Rows come in batches, each of which is sent as it is made."""

    def pieces() -> Iterator[bytes]:
        # Without the byte-order mark, Excel misreads µ and ².
        yield "\ufeff".encode() + _lines([headings])
        yield from map(_lines, batches)

    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(pieces(), media_type="text/csv", headers=headers)


def _lines(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(map(spreadsheet_safe, row) for row in rows)
    return text.getvalue().encode()


def spreadsheet_safe(cell: object) -> object:
    """A spreadsheet takes text that begins like a formula for one."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
