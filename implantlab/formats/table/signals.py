"""Makes signals and events of a parsed table, and finds the time of each row."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import zip_longest
from typing import get_args

import numpy as np

from implantlab.formats import limits, stamps
from implantlab.formats.arrays import arrange
from implantlab.formats.corrections import TimeUnit
from implantlab.formats.errors import FormatError, quoted
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.table import dates, preamble, write
from implantlab.formats.table.body import Body
from implantlab.formats.table.columns import Column, Role, unguarded
from implantlab.formats.table.devices import Device, usual_rate_hz
from implantlab.formats.table.layout import Layout
from implantlab.formats.table.text import number
from implantlab.formats.timing import place
from implantlab.formats.tracks import Reader, Source, Track, runs_numbered
from implantlab.formats.units import stated_unit, written
from implantlab.signals import Channel, Event, Floats

# Times beyond this, in 1973, are dates rather than time elapsed.
_EPOCH_S = 1e8
_SCAN_NAME = re.compile(r"(?i)(scan|sweep|cycle|cv|var|v|x|column)?[ _#]*[\d.]+ ?s?")
_TIME_UNITS = get_args(TimeUnit)


@dataclass(eq=False)
class Table:
    """`rate_hz` is one that the table's own kind of header has given."""

    source: Source
    recording: FileRecording
    layout: Layout
    columns: list[Column]
    body: Body
    device: Device | None
    rate_hz: float | None
    is_named: bool

    def __post_init__(self) -> None:
        self._is_ours = tuple(column.name for column in self.columns[-3:]) == write.LAST_COLUMNS
        self._time, self._counter = self._find(Role.TIME), self._find(Role.COUNTER)
        self.signals = [
            position
            for position, at in enumerate(self.body.signals)
            if self.body.has_values[position] or self.columns[at].unit.symbol
        ]

    def add_track(self) -> None:
        recording, body = self.recording, self.body
        channels = tuple(
            Channel(self.columns[at].name, *written(self.columns[at].unit)) for at in body.signals
        )
        track = Track(channels, self.rate_hz, np.dtype(float), body.spill.read, body.spill.rows)
        if len(kept := self._without_idle_triggers(track)) < len(channels):
            track.keep(kept)
        is_bare = self._time is None and not any(body.texts.values()) and not self.device
        is_bare &= not self.is_named or all(
            _SCAN_NAME.fullmatch(each.name) for each in channels[1:] or channels
        )
        whole = track
        if is_bare or self.source.corrections.layout:
            track = arrange(track, self.source, recording, is_text=not self.is_named)
        recording.tracks.append(track)
        if track is not whole:
            track.rate_hz = preamble.stated_rate_hz(self.layout, self.source, recording)
            return
        if body.short_lines:
            lines = ", ".join(map(str, body.short_lines[:5])) + " and more" * (len(body.short_lines) > 5)
            recording.notices.append(f"Line {lines} lacks its last columns, whose values are missing.")
        if track.n_samples < len(channels):
            recording.notices.append(
                "The table is wider than it is long. Each column was taken for a channel."
            )
        times_s = self._place(track)
        self._tell_other_times()
        if rate_hz := track.rate_hz or self.source.rate_hz:
            self._add_marks(track, rate_hz, times_s)
        self._find_start(track)

    def add_event_list(self) -> None:
        times_s = self._times_s()
        if times_s is None:
            raise FormatError("The table has no signal, and no times with a unit, such as a column time_s.")
        rows = self.body.spill.rows
        limits.at_most(rows, limits.MAX_EVENTS, "events")
        self.recording.format = "event list"
        for row, time_s in enumerate(times_s(0, rows)[:, 0].tolist()):
            self.recording.event_list += self._events(row, time_s, self._texts(Role.LABEL).get(row, "event"))

    def _without_idle_triggers(self, track: Track) -> list[int]:
        triggers = [at for at in self.signals if self.columns[self.body.signals[at]].is_trigger]
        active = np.zeros(len(triggers), bool)
        for _, values in track.pieces() if triggers else ():
            active |= np.nan_to_num(values[:, triggers]).any(axis=0)
        self.recording.triggers = [track.channels[at].name for at in np.array(triggers, int)[active]]
        idle = [
            at for at in np.array(triggers, int)[~active] if self.columns[self.body.signals[at]].is_optional
        ]
        return [at for at in self.signals if at not in idle]

    def _place(self, track: Track) -> Reader | None:
        """Set the rate and the gaps. Return the rows' own times if the track's rows are no longer those."""
        times_s, notices = self._times_s(), self.recording.notices
        if self.device:
            self._place_stamped(track, times_s)
        elif times_s and self._time is not None:
            read = track.read
            try:
                place(track, times_s, self.source, notices, self._name(self._time))
            except FormatError:
                steps_s = np.diff(self._whole(times_s)) if track.start_s > _EPOCH_S else np.zeros(1)
                # A computer's clock stamps a device's packets as they arrive, in bursts and out of order.
                if not (len(steps_s) > 100 and steps_s.min() > -1 and steps_s.sum() > 0):
                    raise
                self._place_stamped(track, times_s)
            if track.read is not read:
                return times_s
        if not self.device and track.rate_hz is None:
            track.rate_hz = preamble.stated_rate_hz(self.layout, self.source, self.recording)
        if not (self.device or times_s) and self._counter is not None:
            self._follow_counter(track, self._counter)
        return None

    def _tell_other_times(self) -> None:
        """In a table of pairs, such as time, A, time, B, each signal may have times of its own."""
        if self._time is None or self.device:
            return
        chosen, signals = self.columns[self._time], self.body.signals
        used = np.array(self.layout.numbers(self._time)) * chosen.unit.factor
        for at, column in enumerate(self.columns):
            is_alike = column.may_be_time and column.unit.symbol == chosen.unit.symbol
            if not (is_alike and any(self._time < each < at for each in signals) and at < signals[-1]):
                continue
            own = np.array(self.layout.numbers(at))[: len(used)] * column.unit.factor
            if len(own) > 1 and np.abs(own - used[: len(own)]).max() > np.median(np.diff(used)) / 2:
                self.recording.notices.append(
                    f"Column {at + 1}, {self._name(at)}, has other times than those that were used. If the "
                    "signals after it go by those, their times are wrong: save them as a table of their own."
                )

    def _place_stamped(self, track: Track, times_s: Reader | None) -> None:
        stamps_s = self._whole(times_s) if times_s else None
        counts = None if self._counter is None else self._whole(self.body.keys[self._counter].read)
        likely_hz = self.device.rate_hz if self.device else None
        track.rate_hz = preamble.stated_rate_hz(self.layout, self.source, self.recording)
        if not track.rate_hz and (
            usual_hz := likely_hz if stamps_s is None else usual_rate_hz(stamps_s, likely_hz)
        ):
            track.rate_hz = self.recording.assume_rate(self.source, usual_hz, "going by the time stamps")
        track.rate_hz = track.rate_hz or self.source.rate_hz
        found = stamps.place_stamped(track, stamps_s, counts, self.recording.notices, "The recording")
        if found and stamps_s is not None and track.rate_hz:
            track.start_s = float(stamps_s[0])
            if abs(found.measured_rate_hz / track.rate_hz - 1) > 0.002:
                self.recording.notices.append(
                    f"By their time stamps, the samples came at {found.measured_rate_hz:.5g} Hz. "
                    f"They are kept at {track.rate_hz:g} Hz."
                )

    def _whole(self, read: Reader) -> Floats:
        limits.at_most(self.body.spill.rows, stamps.MAX_ROWS, "rows with time stamps")
        return np.asarray(read(0, self.body.spill.rows)[:, 0])

    def _times_s(self) -> Reader | None:
        if self._time is None or not self.body.spill.rows:
            return None
        read, column = self.body.keys[self._time].read, self.columns[self._time]
        names = [each.name for each in self.columns if each.may_be_time]
        message = f"The times are those in column {quoted(column.name)}."
        if column.may_be_time:
            self.recording.assume("time_column", column.name, message, [*names, "none"], tell=False)
        factor = self._seconds_per_unit(column, float(read(0, 1)[0, 0]))
        return (lambda start, stop: read(start, stop) * factor) if factor else None

    def _seconds_per_unit(self, column: Column, first: float) -> float | None:
        name, given = quoted(column.name), self.source.corrections.time_unit
        if given and not column.is_clock:
            return stated_unit(given).factor
        if self._has_two_parts(column):
            unit: str = given or ("min" if re.search(r"(?i)h:m", column.name) else "s")
            form = "minutes and seconds" if unit in ("s", "ms", "us", "ns") else "hours and minutes"
            message = f"The times in column {name} were taken for {form}."
            self.recording.assume("time_unit", unit, message, ("s", "min"), tell=not given)
            return 1.0 if form == "minutes and seconds" else 60.0
        if column.unit.symbol == "s":
            return column.unit.factor
        if factor := dates.unix_factor(first):
            unit = written(stated_unit("s")._replace(factor=factor))[0]
            message = f"Column {name} was taken for Unix time in {unit}."
            self.recording.assume("time_unit", unit, message, _TIME_UNITS, tell=not self.device)
            return factor
        if not self.is_named and not self.source.rate_hz:
            message = "The first column rises evenly, and was taken for the time in seconds."
            self.recording.assume("time_unit", "s", message, _TIME_UNITS)
            return 1.0
        message = (
            f"Column {name} has no unit, so it was not used as the time. Name it time_s or time_ms, "
            "or give its time_unit."
        )
        self.recording.assume("time_unit", "", message, _TIME_UNITS)
        return None

    def _has_two_parts(self, column: Column) -> bool:
        """Whether its times are like 12:30, which may end in minutes or in seconds."""
        cells = self.layout.cells(self.columns.index(column))
        is_undated = column.is_clock and column.date_column is None
        return is_undated and all(re.fullmatch(r"\d\d?:\d\d", cell) for cell in cells)

    def _find_start(self, track: Track) -> None:
        """Take the start from the times if they are dates, or else from a second column that has dates."""
        for at in sorted(range(len(self.columns)), key=lambda at: at != self._time):
            column, cells = self.columns[at], self.layout.cells(at)
            if not cells or not (column.may_be_time or at == self._time):
                continue
            first_s = track.start_s if at == self._time else self._first_s(at)
            days = first_s / dates.DAY_S
            is_local = column.is_clock and not dates.has_zone(cells[0])
            if column.unit.factor == dates.DAY_S:
                is_local, epoch = True, dates.MATLAB_EPOCH_DAYS if days > 7e5 else dates.EXCEL_EPOCH_DAYS
                first_s = round((days - epoch) * dates.DAY_S, 3)
            if _EPOCH_S < first_s < 100 * _EPOCH_S:
                self.recording.started_at = datetime.fromtimestamp(first_s, UTC)
                self.recording.start_is_local = is_local
                self.recording.count_from(track.start_s)
                return

    def _first_s(self, at: int) -> float:
        column = self.columns[at]
        if not column.is_clock:
            first = self.layout.first_number(at)
            return first * (column.unit.factor if column.unit.symbol else dates.unix_factor(first) or 0.0)
        day = "" if column.date_column is None else f"{self.layout.cells(column.date_column)[0]} "
        return dates.clock(day + self.layout.cells(at)[0], self.body.date_order) or 0.0

    def _add_marks(self, track: Track, rate_hz: float, times_s: Reader | None) -> None:
        def time_of(row: int) -> float:
            if times_s:
                return float(times_s(row, row + 1)[0, 0])
            return track.start_s + track.index_of(row) / rate_hz

        for at, texts in self.body.texts.items():
            for row, text in texts.items() if self.columns[at].role is Role.LABEL else ():
                label = re.sub(r"^(\d+)[.,]0+$", r"\1", text) if self.device else text
                self.recording.event_list += self._events(row, time_of(row), label)
        for row, text in self._texts(Role.NOTE).items():
            if not self._is_ours:
                self.recording.event_list.append(Event(time_of(row), text))
            for note in text.split(write.SEPARATOR):
                self.recording.simulated |= note == write.SIMULATED
                if note.startswith(write.GAP):
                    track.causes[track.index_of(row)] = note.removeprefix(write.GAP)

    def _events(self, row: int, time_s: float, text: str) -> list[Event]:
        at = self._find(Role.DURATION)
        durations = self._texts(Role.DURATION).get(row, "").split(write.SEPARATOR)
        labels = unguarded(text).split(write.SEPARATOR) if self._is_ours else [text]
        factor = 1.0 if at is None else self.columns[at].unit.factor
        return [
            Event(
                time_s,
                label.replace("¦", "|") if self._is_ours else label,
                duration_s=factor * float(np.nan_to_num(number(duration, self.layout.decimal) or 0.0)),
            )
            for label, duration in zip_longest(labels, durations[: len(labels)], fillvalue="")
        ]

    def _follow_counter(self, track: Track, counter: int) -> None:
        """Turn the jumps of a sample counter into gaps. One that falls from 255 or 65535 has wrapped."""
        read, rows, subject = self.body.keys[counter].read, track.n_samples, f"Column {self._name(counter)}"
        head = read(0, min(rows, limits.STEP_VALUES))[:, 0]
        if head.max() in (255, 65535) and (np.diff(head) < 0).any():
            track.rate_hz = track.rate_hz or self.source.rate_hz
            stamps.place_stamped(track, None, self._whole(read), self.recording.notices, subject)
            return
        runs, odd = runs_numbered(read, rows)
        if len(runs) > 1:
            track.set_runs(runs)
            self.recording.notices.append(
                f"{subject} skips {track.n_samples - rows} sample(s), which are kept as gaps."
            )
        if odd:
            self.recording.notices.append(
                f"{subject} repeats or starts again {odd} time(s). Those rows were joined end to end."
            )

    def _find(self, role: Role) -> int | None:
        return next((at for at, column in enumerate(self.columns) if column.role is role), None)

    def _texts(self, role: Role) -> dict[int, str]:
        at = self._find(role)
        return {} if at is None else self.body.texts[at]

    def _name(self, at: int) -> str:
        return quoted(self.columns[at].name)
