"""LabChart's text export: blocks of rows, each under its own header, with comments at the ends of rows."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, quoted
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.stretches import Stretches
from implantlab.formats.table import dates
from implantlab.formats.table.text import number
from implantlab.formats.tracks import Source
from implantlab.formats.units import parse_unit
from implantlab.signals import Channel, Event

SIGNATURE = re.compile(r"Interval=\t")
_KEY = re.compile(r"[A-Za-z]+=")


def read(lines: Iterable[tuple[int, str]], source: Source, recording: FileRecording) -> None:
    recording.format = "LabChart text"
    reader = _Reader(source, recording)
    for line, text in lines:
        cells = text.rstrip("\n").split("\t")
        if _KEY.fullmatch(cells[0]):
            reader.add_header(cells[0][:-1], [cell.strip() for cell in cells[1:]])
        elif text.strip():
            reader.add_row(line, cells)
    recording.tracks = [each.track() for each in reader.forms.values()]
    if reader.n_blocks > 1:
        fate = (
            "The pauses between them are gaps" if recording.started_at else "With no dates, they were joined"
        )
        recording.notices.append(f"The file has {reader.n_blocks} blocks. {fate}.")


class _Reader:
    def __init__(self, source: Source, recording: FileRecording) -> None:
        self._source, self._recording = source, recording
        self.forms: dict[tuple[float, tuple[Channel, ...]], Stretches] = {}
        self.n_blocks = 0
        self._header: dict[str, list[str]] = {}
        self._block: Stretches | None = None
        self._first_day: float | None = None
        self._decimal, self._step_s, self._width, self._lead = ".", 0.0, 0, 0
        self._shift_s = self._end_s = 0.0

    def add_header(self, key: str, cells: list[str]) -> None:
        if self._block is not None:
            self._end_s, self._block, self._header = self._block.next_s, None, {}
        self._header[key] = cells

    def add_row(self, line: int, cells: list[str]) -> None:
        at = next((at for at, cell in enumerate(cells) if cell.startswith("#")), len(cells))
        cells, comments = cells[:at], " ".join(cells[at:])
        block = self._block or self._begin(cells)
        values = [number(cell.strip(), self._decimal) for cell in cells[self._lead :][: self._width]]
        if len(values) < self._width:
            self._recording.skip_row(line, "cut short", "\t".join(cells))
            self._recording.notices.append(f"Line {line} is cut short, and was left out.")
            limits.at_most(self._recording.n_skipped_rows, 100, "lines that are cut short")
            return
        if None in values:
            wrong = quoted(cells[self._lead + values.index(None)])
            raise FormatError(f"Line {line} has {wrong}, which is no number. Export the file again.")
        time_s = self._time_s(cells)
        if time_s is not None and time_s + self._shift_s > block.next_s + 0.75 * self._step_s:
            block.begin(time_s + self._shift_s)
        for text in re.split(r"(?:^|\s)#(?:\*|\d+)(?:\s|$)", comments) if comments else ():
            if text.strip():
                self._recording.event_list.append(Event(block.next_s, text.strip()))
                limits.at_most(len(self._recording.event_list), limits.MAX_EVENTS, "events")
        block.add([value for value in values if value is not None])

    def _time_s(self, cells: list[str]) -> float | None:
        return number(cells[0].strip(), self._decimal) if self._lead == 1 else None

    def _begin(self, cells: list[str]) -> Stretches:
        header = self._header
        amount, _, unit = header["Interval"][0].partition(" ")
        self._decimal = "," if any("," in cell for cell in [amount, *cells]) else "."
        seconds = parse_unit(unit)
        self._step_s = (number(amount, self._decimal) or 0.0) * (seconds.factor if seconds else 0.0)
        if not self._step_s > 0 or "ChannelTitle" not in header:
            raise FormatError("A block lacks its interval or its channels' titles. Export it with headers.")
        titles = header["ChannelTitle"][
            : max(at + 1 for at, each in enumerate(header["ChannelTitle"]) if each)
        ]
        filled = len(cells) - (not cells[-1].strip() and len(cells) > len(titles))
        self._width, self._lead = len(titles), max(0, filled - len(titles))
        channels = tuple(Channel(title, self._unit(at), 1.0) for at, title in enumerate(titles))
        rate_hz = float(f"{1 / self._step_s:.9g}")
        if (rate_hz, channels) not in self.forms:
            limits.at_most(len(self.forms) + 1, 64, "kinds of block")
            self.forms[rate_hz, channels] = Stretches(self._source, channels, rate_hz)
        self._block = block = self.forms[rate_hz, channels]
        first_s = self._time_s(cells) or 0.0
        block.begin(max(self._end_s, self._start_s(first_s)))
        self._shift_s = block.next_s - first_s
        self.n_blocks += 1
        return block

    def _start_s(self, first_s: float) -> float:
        day = number(self._header.get("ExcelDateTime", ["x"])[0].replace(",", "."), ".")
        if day is None:
            return 0.0
        if self._first_day is None:
            self._first_day = day
            start_s = round((day - dates.EXCEL_EPOCH_DAYS) * dates.DAY_S, 3)
            self._recording.set_local_start(datetime.fromtimestamp(start_s, UTC).replace(tzinfo=None))
        within_s = first_s if self._header.get("TimeFormat", [""])[0] == "StartOfBlock" else 0.0
        return (day - self._first_day) * dates.DAY_S + max(0.0, within_s)

    def _unit(self, at: int) -> str:
        """A channel with a conversion has its unit under UnitName, and any other has it in its Range."""
        named, top, full_scale = (
            [*self._header.get(key, []), *["*"] * (at + 1)][at] for key in ("UnitName", "TopValue", "Range")
        )
        return named if named != "*" and (named or top != "*") else full_scale.partition(" ")[2]
