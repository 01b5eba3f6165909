"""Parses a block of clean rows with pandas. Anything odd in a block leaves it to the careful parser."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from implantlab.formats.table import dates
from implantlab.formats.table.columns import Column
from implantlab.formats.table.layout import BLANKS_APART, Layout
from implantlab.signals import Floats


def parse_block(
    text: str, layout: Layout, columns: Sequence[Column], numeric: list[int], texts: Sequence[int], order: str
) -> tuple[Floats, dict[int, list[tuple[int, str]]]] | None:
    """The numeric columns as `(rows, columns)`, and the rows and cells that each text column has filled."""
    data = text.encode(errors="replace")
    if b"\0" in data or (layout.separator == layout.decimal):
        return None
    as_text = {*texts, *(at for at in numeric if columns[at].is_clock)}
    as_text |= {column.date_column for column in columns if column.date_column is not None}
    try:
        with warnings.catch_warnings(action="error"):
            frame = pd.read_csv(
                io.BytesIO(data),
                sep=r"\s+" if layout.separator == BLANKS_APART else layout.separator,
                decimal=layout.decimal,
                header=None,
                dtype=dict.fromkeys(as_text, object),
                keep_default_na=False,
                na_values=["", "NaN", "nan"],
                skipinitialspace=True,
                skip_blank_lines=False,
            )
        if (
            len(frame) != np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n"))
            or frame.shape[1] <= numeric[-1]
        ):
            return None
        if frame.shape[1] > len(columns) and frame.iloc[:, len(columns) :].notna().any(axis=None):
            return None
        values = np.empty((len(numeric), len(frame)))
        for position, at in enumerate(numeric):
            if columns[at].is_clock:
                values[position] = _clock_times_s(frame, at, columns[at].date_column, order)
            elif frame[at].dtype.kind in "fi":
                values[position] = frame[at].to_numpy()
            else:
                return None
    except (ValueError, TypeError, OverflowError, Warning):
        return None
    # pandas pads a short row. It is only worth a look where the last number is missing.
    if np.isnan(values[-1]).any() and not _is_rectangular(data, frame.shape, layout.separator):
        return None
    return values.T, {at: _filled(frame[at]) for at in texts if at < frame.shape[1]}


def _is_rectangular(data: bytes, shape: tuple[int, int], separator: str) -> bool:
    return separator != BLANKS_APART and data.count(separator.encode()) == shape[0] * (shape[1] - 1)


def _filled(cells: Any) -> list[tuple[int, str]]:
    cells = cells.dropna()
    return list(zip(cells.index.tolist(), cells.tolist(), strict=True))


def _clock_times_s(frame: Any, at: int, date_column: int | None, order: str) -> Floats:
    cells = frame[at] if date_column is None else frame[date_column] + " " + frame[at]
    if cells.isna().any():
        raise ValueError("A time is missing.")
    if dates.is_iso(cells.iloc[0]):
        times = pd.to_datetime(cells, format="ISO8601", utc=True).dt.tz_localize(None)
        return np.asarray(times.to_numpy("datetime64[us]").astype(np.int64) / 1e6)
    return np.array([dates.clock(cell.strip(), order) for cell in cells.tolist()], np.float64)
