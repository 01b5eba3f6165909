"""Reads BCI2000 files of versions 1.0 and 1.1."""

import binascii
import json
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

import numpy as np

from implantlab.formats import limits
from implantlab.formats.bci2000.write import DESCRIPTION, UNITS
from implantlab.formats.errors import FormatError, cut_short, listed, quoted
from implantlab.formats.file_recording import FileRecording, read_time
from implantlab.formats.tracks import Source, Track
from implantlab.formats.units import UNSTATED, Unit, parse_unit, stated_unit, written
from implantlab.recording.files import read_bytes, read_rows
from implantlab.signals import Channel, Counts, Event

_TYPES = {"int16": "<i2", "int32": "<i4", "float32": "<f4"}
# These tell the time or the recorder's own state, not what happened in the experiment.
_CLOCKS = ("Running", "Recording", "SourceTime", "StimulusTime")
_MOST_STATES = 1024
_MOST_CHANGES = 100_000
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)(.*)")


class _State(NamedTuple):
    name: str
    bits: int
    byte: int
    bit: int

    def of(self, vectors: Counts) -> Counts:
        values = np.zeros(len(vectors), np.int64)
        for at in range((self.bit + self.bits + 7) // 8):
            values |= vectors[:, self.byte + at].astype(np.int64) << 8 * at
        return values >> self.bit & (1 << self.bits) - 1


def read(source: Source) -> FileRecording:
    first_line = read_bytes(source.path, 0, 256).partition(b"\n")[0].decode("latin-1")
    fields = {key.lower(): value for key, value in re.findall(r"(\w+)= *(\S+)", first_line)}
    offset, count = int(fields["headerlen"]), int(fields["sourcech"])
    limits.at_most(offset, limits.MAX_PIECE_BYTES, "bytes of header")
    limits.at_most(count, limits.MAX_CHANNELS, "channels")
    if offset > source.size:
        raise cut_short("it ends within its header")
    if count < 1 or offset < len(first_line):
        raise FormatError("The header's first line is damaged. Copy or export the file again.")
    dtype = np.dtype(_TYPES[fields.get("dataformat", "int16")])
    frame = np.dtype([("values", dtype, (count,)), ("states", "u1", (int(fields["statevectorlen"]),))])
    limits.at_most(frame.itemsize, 1 << 16, "bytes in a sample")
    n_samples, spare = divmod(source.size - offset, frame.itemsize)
    if spare:
        raise cut_short(f"it ends {spare} bytes into a sample of {frame.itemsize}")
    states, parameters = _read_header(read_bytes(source.path, 0, offset).decode("latin-1"))
    frames = partial(read_rows, source.path, frame, (), offset=offset)
    rate = _quantity(parameters["SamplingRate"][0]) if parameters.get("SamplingRate") else None
    rate_hz = rate[0] * (rate[1].factor if rate[1] else 1.0) if rate else None
    track = Track(
        _channels(parameters, count), rate_hz, dtype, lambda a, b: frames(a, b)["values"], n_samples
    )
    recording = FileRecording("BCI2000", [track], started_at=_started_at(parameters), start_is_local=True)
    if DESCRIPTION in parameters:
        recording.restore(json.loads(parameters[DESCRIPTION][0]))
    elif rate_hz := rate_hz or source.rate_hz:
        _add_events(recording, states, frames, limits.step_rows(frame.itemsize // 4), rate_hz)
    return recording


def _read_header(text: str) -> tuple[list[_State], dict[str, list[str]]]:
    states, parameters = [], {}
    for line in text.split("\n")[1:]:
        words = line.partition(" //")[0].split()
        if len(words) > 2 and words[2].endswith("="):
            parameters[words[2][:-1]] = [_unquote(word) for word in words[3:]]
        elif len(words) == 5 and all(word.isdecimal() for word in words[1:]):
            states.append(_State(words[0], int(words[1]), int(words[3]), int(words[4])))
    limits.at_most(len(states), _MOST_STATES, "states")
    return states, parameters


def _unquote(word: str) -> str:
    """A lone "%" is empty. A word may be megabytes long, and urllib needs many times that in memory."""
    escaped = word.replace("=", "=3D").replace("%%", "=25").replace("%", "=")
    return binascii.a2b_qp(escaped.encode("latin-1")).decode(errors="replace")


def _entries(parameters: dict[str, list[str]], name: str, count: int) -> list[str]:
    """A list's first entries, "" where it has none. It begins with its length, or with labels in braces."""
    words = parameters.get(name) or ["0"]
    if words[0] == "{":
        start = words.index("}") + 1
        entries = words[start : 2 * start - 2]
    else:
        entries = words[1 : 1 + int(words[0])] if words[0].isdecimal() else []
    return (entries + [""] * count)[:count]


def _channels(parameters: dict[str, list[str]], count: int) -> tuple[Channel, ...]:
    columns = (
        _entries(parameters, key, count) for key in ("ChannelNames", "SourceChGain", "SourceChOffset", UNITS)
    )
    channels = []
    for number, (name, gain_text, offset_text, unit_text) in enumerate(zip(*columns, strict=True), 1):
        gain, own_unit = _quantity(gain_text) or (1.0, Unit(UNSTATED))
        unit, factor = written(own_unit or stated_unit(unit_text or "uV"))
        zero = (_quantity(offset_text) or (0.0, None))[0]
        channels.append(Channel(name or str(number), unit, gain * factor, -zero * gain * factor))
    return tuple(channels)


def _quantity(text: str) -> tuple[float, Unit | None] | None:
    """A number with an optional unit, as in "0.195muV" or "256Hz". None for "auto" or an empty field."""
    if not (found := _QUANTITY.fullmatch(text)):
        return None
    unit = parse_unit(re.sub("^mu", "u", found[2])) if found[2] else None
    if found[2] and unit is None:
        raise FormatError(f"The header's value {quoted(text)} is not a number with a known unit.")
    return float(found[1]), unit


def _started_at(parameters: dict[str, list[str]]) -> datetime | None:
    text = next(iter(parameters.get("StorageTime", [])), "")
    with suppress(ValueError):
        return datetime.strptime(text, "%a %b %d %H:%M:%S %Y").replace(tzinfo=UTC)
    return read_time(text)


def _add_events(
    recording: FileRecording,
    states: list[_State],
    frames: Callable[[int, int], Counts],
    step: int,
    rate_hz: float,
) -> None:
    """Each stretch in which a state keeps one value other than 0 is an event."""
    total = recording.tracks[0].n_samples
    changes: dict[_State, list[tuple[int, int]]] = {
        state: [(0, 0)] for state in states if state.name not in _CLOCKS and state.bits + state.bit < 64
    }
    restless = []
    for start in range(0, total, step):
        vectors = frames(start, min(start + step, total))["states"]
        for state, found in list(changes.items()):
            values = state.of(vectors)
            rows = np.flatnonzero(np.diff(values, prepend=found[-1][1]))
            found += zip((rows + start).tolist(), values[rows].tolist(), strict=True)
            if len(found) > _MOST_CHANGES:
                restless.append(state.name)
                del changes[state]
        limits.at_most(sum(map(len, changes.values())) // 2, limits.MAX_EVENTS, "events")
    if restless:
        recording.notices.append(
            f"States that change too often to be events were left out: {listed(restless)}."
        )
    recording.event_list = [
        Event(
            row / rate_hz, f"{state.name} {value}", duration_s=(end - row) / rate_hz, data={state.name: value}
        )
        for state, found in changes.items()
        for (row, value), (end, _) in zip(found, [*found[1:], (total, 0)], strict=True)
        if value
    ]
