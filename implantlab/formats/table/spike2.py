"""Spike2's text export, in which the channels stand one below the other."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import groupby, islice

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, listed, quoted
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.stretches import Stretches
from implantlab.formats.table.text import number
from implantlab.formats.tracks import Source, Track
from implantlab.signals import Channel, Event

SIGNATURE = re.compile(r'"INFORMATION"\s|"SUMMARY"\s*\n"\d|"CHANNEL"[\t,; ]"\w+"\s*\n')
_WAVES = ("Waveform", "RealWave")
_EVENTS = ("Evt", "Event", "Level", "Marker", "TextMark")
Rows = Iterator[tuple[int, list[str]]]


def read(lines: Iterable[tuple[int, str]], source: Source, recording: FileRecording) -> None:
    recording.format = "Spike2 text"
    summary: dict[str, list[str]] = {}
    left_out = []
    for section, numbered in groupby(_sections(lines), key=lambda each: each[0]):
        rows = ((line, cells) for _, line, cells in numbered)
        if not section:
            summary = {cells[0]: cells for _, cells in islice(rows, 2 * limits.MAX_CHANNELS) if cells}
            continue
        opening, kind, _, title = ([*cells, ""] for _, cells in islice(rows, 4))
        name = title[0] or f"channel {opening[1]}"
        if kind[0] in _WAVES:
            recording.tracks += _waveform(rows, name, summary.get(opening[1], []), source)
            limits.at_most(len(recording.tracks), 256, "waveforms")
        elif kind[0].startswith(_EVENTS):
            _add_events(rows, name, kind[0], recording)
        else:
            left_out.append(f"{name} ({kind[0]})")
    if left_out:
        recording.notices.append(f"Channels left out: {listed(left_out)}.")


def _sections(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, int, list[str]]]:
    """Each line's cells, with the number of its channel's section; 0 comes before the first."""
    section, separator = 0, "\t"
    for line, text in lines:
        if found := re.match(r'"(CHANNEL|\d+)"([\t,; ])"', text):
            section, separator = section + (found[1] == "CHANNEL"), found[2]
        yield section, line, [cell.strip() for cell in next(csv.reader([text], delimiter=separator), [])]


def _number(cell: str) -> float | None:
    return number(cell.replace(",", "."), ".") if cell else None


def _waveform(rows: Rows, name: str, summary: list[str], source: Source) -> list[Track]:
    unit, *ideal = next(rows)[1]
    samples = None
    for line, cells in rows:
        if cells[:1] == ["START"]:
            if samples is None:
                rate_hz = _rate_hz(cells[2], [*summary[5:6], *ideal[:1], *summary[4:5]])
                samples = Stretches(source, (Channel(name, unit, 1.0),), rate_hz)
            samples.begin(float(cells[1].replace(",", ".")))
        elif any(cells) and cells[0] != "GAP":
            values = [_number(cell) for cell in cells if cell]
            if samples is None or len(values) != 1 or values[0] is None:
                raise FormatError(f"Line {line} has {quoted(' '.join(cells))} among the samples of {name!r}.")
            samples.add([values[0]])
    return [samples.track()] if samples else []


def _rate_hz(step: str, stated: list[str]) -> float:
    """The step is rounded, and a stated rate may be only the ideal one. The two have to agree."""
    step_s, half_digit_s = float(step.replace(",", ".")), 0.51 * 10.0 ** -len(re.split("[.,]", step)[-1])
    rates_hz = filter(None, map(_number, stated))
    return next((each for each in rates_hz if abs(1 / each - step_s) <= half_digit_s), None) or 1 / step_s


def _add_events(rows: Rows, name: str, kind: str, recording: FileRecording) -> None:
    for _, cells in rows:
        if cells and (time_s := _number(cells[0])) is not None:
            texts = [cell.strip("?") for cell in cells[1:] if _number(cell) is None and cell.strip("?")]
            codes = [cell for cell in cells[1:] if _number(cell) is not None][:1] if kind == "Marker" else []
            label = texts[-1] if texts else " ".join([name, *codes])
            recording.event_list.append(Event(time_s, label, data={"channel": name}))
            limits.at_most(len(recording.event_list), limits.MAX_EVENTS, "events")
