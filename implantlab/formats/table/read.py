"""Reads delimited text as signals, or as a list of events if it has times and nothing measured."""

from collections.abc import Iterable
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from itertools import islice, zip_longest

import numpy as np

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, listed, quoted
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.table import write
from implantlab.formats.table.body import Body
from implantlab.formats.table.columns import Column, Role, find_columns, stated_rate_hz, unguarded
from implantlab.formats.table.layout import BLANK, HEAD_CHARACTERS, HEAD_LINES, Layout, find_layout
from implantlab.formats.table.text import find_encoding, is_quoted_whole, lines_of, number, unquoted
from implantlab.formats.timing import place
from implantlab.formats.tracks import Reader, Run, Source, Spill, Track
from implantlab.signals import Channel, Counts, Event

# Times beyond this, in 1973, are dates rather than time elapsed.
_EPOCH_S = 1e8


def read(source: Source) -> FileRecording:
    recording = FileRecording("delimited text")
    encoding = find_encoding(source.path, recording.notices)
    with closing(lines_of(source.path, encoding)) as lines:
        head = _head(lines)
    unwrap = unquoted if is_quoted_whole(head) else str
    layout = find_layout(list(map(unwrap, head)))
    columns, heading = find_columns(layout)
    if not any(column.role in (Role.SIGNAL, Role.TIME) for column in columns):
        raise FormatError(f"None of its columns is a signal or a time: {listed(c.name for c in columns)}.")
    body = Body(source, layout, columns, heading)
    with closing(lines_of(source.path, encoding)) as lines:
        body.parse(map(unwrap, lines))
    recording.notices += body.notices
    if layout.n_rows_passed:
        recording.notices.append(f"{layout.n_rows_passed} row(s) of numbers above the header were left out.")
    if not heading and columns[0].role is Role.COUNTER:
        recording.notices.append("The first column counts up in ones, and was taken for the sample's number.")
    if body.spill.rows < body.spill.width:
        recording.notices.append("The table is wider than it is long. Each column was taken for a channel.")
    if unused := [
        column.name
        for column, kind in zip(columns, layout.kinds, strict=False)
        if column.role is Role.UNUSED and kind != BLANK
    ]:
        recording.notices.append(f"Columns left out: {listed(unused)}.")
    table = _Table(source, layout, columns, body, recording)
    if table.signals:
        table.add_track()
    else:
        table.add_event_list()
    return recording


def _head(lines: Iterable[str]) -> list[str]:
    head, size = [], 0
    for line in islice(lines, HEAD_LINES):
        head.append(line)
        if (size := size + len(line)) > HEAD_CHARACTERS:
            break
    return head


class _Table:
    def __init__(
        self, source: Source, layout: Layout, columns: list[Column], body: Body, recording: FileRecording
    ) -> None:
        self._source, self._layout, self._columns, self._body, self._recording = (
            source,
            layout,
            columns,
            body,
            recording,
        )
        self._is_ours = tuple(column.name for column in columns[-3:]) == write.LAST_COLUMNS
        self.signals = [
            at
            for at, has_values in zip(body.numeric, body.has_values, strict=True)
            if columns[at].role is Role.SIGNAL and (has_values or columns[at].unit.symbol)
        ]

    def add_track(self) -> None:
        channels = tuple(Channel(self._columns[at].name, *self._columns[at].unit) for at in self.signals)
        track = Track(channels, None, np.dtype(float), self._reader(self.signals), self._body.spill.rows)
        time, counter = self._find(Role.TIME), self._find(Role.COUNTER)
        stated_hz, notices = stated_rate_hz(self._layout), self._recording.notices
        is_timed = time is not None and self._columns[time].unit.symbol == "s"
        if time is not None and is_timed:
            place(
                track,
                self._reader([time], self._columns[time].unit.factor),
                self._source,
                notices,
                self._name(time),
            )
        elif time is not None:
            notices.append(
                f"Column {self._name(time)} has no unit, so it was not used. Name it time_s or time_ms."
            )
        elif (
            not self._layout.above
            and len(channels) > 1
            and np.all(np.diff(track.read(0, min(100, track.n_samples))[:, 0]) > 0)
        ):
            notices.append(
                "The first column only rises. If it is time, add a header row that names it time_s."
            )
        track.rate_hz = track.rate_hz or stated_hz
        if counter is not None and not is_timed:
            self._follow_counter(track, counter)
        self._recording.tracks.append(track)
        if rate_hz := track.rate_hz or self._source.rate_hz:
            self._add_marks(track, rate_hz, time if is_timed else None)
        if _EPOCH_S < track.start_s < 100 * _EPOCH_S:
            self._recording.started_at = datetime.fromtimestamp(0, UTC)

    def add_event_list(self) -> None:
        time = self._find(Role.TIME)
        if time is None or self._columns[time].unit.symbol != "s":
            raise FormatError("The table has no signal, and no times with a unit, such as a column time_s.")
        rows = self._body.spill.rows
        limits.at_most(rows, limits.MAX_EVENTS, "events")
        times_s = self._reader([time], self._columns[time].unit.factor)(0, rows)[:, 0].tolist()
        self._recording.format = "event list"
        for row, time_s in enumerate(times_s):
            self._recording.event_list += self._events(row, time_s, self._texts(Role.LABEL).get(row, "event"))

    def _add_marks(self, track: Track, rate_hz: float, time: int | None) -> None:
        runs = np.array(track.runs or [Run(0, 0, 0)])

        def index_of(row: int) -> int:
            index, first, _ = runs[np.searchsorted(runs[:, 1], row, "right") - 1]
            return int(index + row - first)

        for at, texts in self._body.texts.items():
            for row, text in texts.items() if self._columns[at].role is Role.LABEL else ():
                # A resampled track's rows are no longer the file's.
                if time is not None and track.n_stored != self._body.spill.rows:
                    time_s = float(self._reader([time], self._columns[time].unit.factor)(row, row + 1)[0, 0])
                else:
                    time_s = track.start_s + index_of(row) / rate_hz
                self._recording.event_list += self._events(row, time_s, text)
        for row, text in self._texts(Role.NOTE).items():
            if not self._is_ours:
                self._recording.event_list.append(Event(track.start_s + index_of(row) / rate_hz, text))
            for note in text.split(write.SEPARATOR):
                self._recording.simulated |= note == write.SIMULATED
                if note.startswith(write.GAP):
                    track.causes[index_of(row)] = note.removeprefix(write.GAP)

    def _events(self, row: int, time_s: float, text: str) -> list[Event]:
        at = self._find(Role.DURATION)
        durations = self._texts(Role.DURATION).get(row, "").split(write.SEPARATOR)
        labels = unguarded(text).split(write.SEPARATOR) if self._is_ours else [text]
        factor = 1.0 if at is None else self._columns[at].unit.factor
        return [
            Event(
                time_s,
                label.replace("¦", "|") if self._is_ours else label,
                duration_s=factor * float(np.nan_to_num(number(duration, self._layout.decimal) or 0.0)),
            )
            for label, duration in zip_longest(labels, durations[: len(labels)], fillvalue="")
        ]

    def _follow_counter(self, track: Track, counter: int) -> None:
        """Turn the jumps of a sample counter into gaps. OpenBCI's wraps at 256, and may go up in twos."""
        read, total = self._reader([counter]), track.n_samples
        head = read(0, min(total, 2000))[:, 0]
        steps = np.diff(head)
        if len(head) < 3 or np.isnan(head).any() or (usual := float(np.median(steps))) not in (1, 2):
            return
        wraps = "OpenBCI" in str(self._layout.above[:6]) and (head.max() > 201 or not (steps < 0).any())
        runs, lost, odd = [Run(0, 0, total)], 0, 0
        for start in range(0, total - 1, limits.STEP_VALUES):
            steps = np.diff(read(start, min(start + limits.STEP_VALUES + 1, total))[:, 0])
            steps = (steps % 256 if wraps else steps) / usual
            odd += int(np.count_nonzero(~(steps >= 1)))
            for at in np.flatnonzero((steps > 1) & (steps % 1 == 0)).tolist():
                lost += int(steps[at]) - 1
                row = start + at + 1
                runs[-1] = runs[-1]._replace(length=row - runs[-1].row)
                runs.append(Run(row + lost, row, total - row))
            limits.at_most(len(runs), limits.MAX_GAPS, "gaps")
        if lost:
            track.runs, track.n_samples = runs, total + lost
            self._recording.notices.append(
                f"Column {self._name(counter)} skips {lost} sample(s), which are kept as gaps."
            )
        if odd:
            self._recording.notices.append(
                f"Column {self._name(counter)} repeats or starts again {odd} time(s). "
                "Those rows were joined end to end."
            )

    def _find(self, role: Role) -> int | None:
        return next((at for at, column in enumerate(self._columns) if column.role is role), None)

    def _texts(self, role: Role) -> dict[int, str]:
        at = self._find(role)
        return {} if at is None else self._body.texts[at]

    def _name(self, at: int) -> str:
        return quoted(self._columns[at].name)

    def _reader(self, columns: list[int], factor: float = 1.0) -> Reader:
        return partial(_read, self._body.spill, [self._body.numeric.index(at) for at in columns], factor)


def _read(spill: Spill, positions: list[int], factor: float, start: int, stop: int) -> Counts:
    step = limits.step_rows(spill.width)
    pieces = [spill.read(first, min(first + step, stop))[:, positions] for first in range(start, stop, step)]
    return np.concatenate([np.empty((0, len(positions))), *pieces]) * factor
