"""The tables of devices that stamp their samples on arrival: OpenBCI, BrainFlow's boards and Muse.

None of them names its unit, and their stamps are too uneven to give a rate.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from implantlab.formats.file_recording import FileRecording
from implantlab.formats.table.columns import Column, Role
from implantlab.formats.table.dates import unix_factor
from implantlab.formats.table.layout import CLOCK, NUMBER, Layout
from implantlab.formats.tracks import Source
from implantlab.formats.units import COUNTS, Unit, stated_unit
from implantlab.signals import Floats

_USUAL_RATES_HZ = (
    10,
    20,
    25,
    50,
    52,
    64,
    100,
    125,
    128,
    200,
    220,
    250,
    256,
    500,
    512,
    1000,
    1024,
    1600,
    2000,
)
# A board's electrodes and rate, by the columns before its stamps. From BrainFlow's `get_board_descr`.
_BOARDS = {13: (4, 200.0), 22: (8, 250.0), 30: (16, None)}


@dataclass(frozen=True, slots=True)
class Device:
    name: str
    columns: list[Column]
    rate_hz: float | None = None
    """What such a device usually runs at."""


def find_device(
    layout: Layout, columns: list[Column], source: Source, recording: FileRecording, *, named: bool
) -> Device | None:
    names = {column.name for column in columns}
    is_open_bci = any(re.search("OpenBCI|OBCI", row[0]) for row in layout.above[:6])
    if (is_open_bci and not named) or any(name.startswith("EXG Channel") for name in names):
        return _open_bci(layout, columns, source, recording, named=named)
    if not named:
        return _brainflow(layout, columns, source, recording)
    if {"TP9", "TP10"} <= names and names & {"timestamps", "timestamp"}:
        unit = stated_unit(recording.assume_unit(source, "uV", "as a Muse headband gives them"))
        return Device("Muse", [_with_unit(column, unit) for column in columns], 256.0)
    return None


def usual_rate_hz(stamps_s: Floats, likely_hz: float | None) -> float | None:
    """The rate that stamps show between their losses, as the common one that is within a few percent."""
    size = max(1, len(stamps_s) // 12)
    spans_s = np.diff(stamps_s[::size])
    if size < 8 or not np.median(spans_s) > 0:
        return likely_hz
    rate_hz = size / float(np.median(spans_s))
    # Many small losses make a device seem slower than it is.
    if likely_hz and 0.7 < rate_hz / likely_hz < 1.1:
        return likely_hz
    nearest_hz = min(_USUAL_RATES_HZ, key=lambda usual_hz: abs(usual_hz / rate_hz - 1))
    return float(nearest_hz) if abs(nearest_hz / rate_hz - 1) < 0.03 else float(f"{rate_hz:.5g}")


def _with_unit(column: Column, unit: Unit) -> Column:
    return replace(column, unit=unit) if column.role is Role.SIGNAL and not column.unit.symbol else column


def _stamps(layout: Layout, columns: list[Column], among: range) -> tuple[int, Column] | None:
    """The column of Unix times, or else of times of day."""
    for at in among:
        if layout.kinds[at] == NUMBER and (factor := unix_factor(layout.first_number(at))):
            return at, Column(columns[at].name, Role.TIME, Unit("s", factor))
    clocks = (at for at in among if layout.kinds[at] == CLOCK)
    return next(((at, Column(columns[at].name, Role.TIME, Unit("s"), True)) for at in clocks), None)


def _open_bci(
    layout: Layout, columns: list[Column], source: Source, recording: FileRecording, *, named: bool
) -> Device:
    width = len(layout.kinds)
    stamps = _stamps(layout, columns, range(max(1, width - 3), width))
    preamble = " ".join(" ".join(row) for row in layout.above)
    if named:
        electrodes = [at for at, column in enumerate(columns) if column.name.startswith("EXG")]
    elif stated := re.search(r"channels\W+(\d+)", preamble):
        electrodes = list(range(1, min(width, 1 + int(stated[1]))))
    else:
        numbers = layout.kinds[1 : stamps[0] if stamps else None].count(NUMBER)
        boards = (4,) if re.search(r"Rate\W+200\b", preamble) else (16, 8, 4)
        count = next((count for count in boards if count <= numbers), numbers)
        electrodes = list(range(1, 1 + count))
        recording.notices.append(
            f"The {count} columns after the counter were taken for OpenBCI's electrodes."
        )
    result = [replace(column, role=Role.UNUSED) for column in columns]
    for at, column in enumerate(columns):
        if at in electrodes:
            name = column.name if named else f"EXG Channel {at - 1}"
            result[at] = Column(name, Role.SIGNAL, Unit("V", 1e-6))
        elif column.name.startswith("Digital"):
            result[at] = Column(column.name, Role.SIGNAL, Unit(COUNTS), is_trigger=True, is_optional=True)
        elif column.role is Role.LABEL:
            result[at] = column
    if 0 not in electrodes:
        result[0] = Column(columns[0].name, Role.COUNTER)
    if stamps:
        result[stamps[0]] = stamps[1]
    return Device("OpenBCI", result)


def _brainflow(
    layout: Layout, columns: list[Column], source: Source, recording: FileRecording
) -> Device | None:
    """A counter comes first, and the stamps come last or before the markers."""
    width = len(layout.kinds)
    if width < 6 or set(layout.kinds) != {NUMBER} or not layout.first_number(0).is_integer():
        return None
    if not (stamps := _stamps(layout, columns, range(width - 2, width))):
        return None
    count, rate_hz = _BOARDS.get(stamps[0], (0, None))
    result = [Column("counter", Role.COUNTER), *columns[1:]]
    if count:
        unit = stated_unit(recording.assume_unit(source, "uV", "as BrainFlow gives them for this board"))
        result[1:] = [Column(f"EXG Channel {at}", Role.SIGNAL, unit) for at in range(count)]
        result += [replace(column, role=Role.UNUSED) for column in columns[len(result) :]]
    result[stamps[0] :] = [replace(stamps[1], name="timestamp"), Column("marker", Role.LABEL)]
    return Device("BrainFlow", result[:width], rate_hz)
