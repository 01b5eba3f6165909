"""Reads EDF and BDF, plus forms and discontinuous files included."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import accumulate
from pathlib import Path

import numpy as np

from implantlab.formats import limits
from implantlab.formats.edf import header
from implantlab.formats.errors import FormatError, cut_short, quoted
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.tracks import Run, Source, Track, is_positive, runs_between
from implantlab.formats.units import COUNTS, parse_unit
from implantlab.recording.files import read_bytes
from implantlab.signals import Channel, Counts, Event, Floats

_BATCH_BYTES = 4 << 20
_TIMES = re.compile(rb" *([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?) *(?:\x15 *\+?(\d+\.?\d*|\.\d+)? *)?")


@dataclass(frozen=True, slots=True)
class _Records:
    """The data records. Signal `n` lies from byte `edges[n]` to `edges[n + 1]` of each."""

    path: Path
    offset: int
    count: int
    width: int
    edges: list[int]

    def batches(self, first: int, last: int, low: int, high: int) -> Iterator[Counts]:
        """Bytes `low` to `high` of each record, as `(records, bytes)`."""
        size = self.edges[-1]
        step = max(1, _BATCH_BYTES // size)
        with self.path.open("rb", buffering=0) as file:
            for start in range(first, last, step):
                count = min(step, last - start)
                if size - (high - low) < 8192:
                    file.seek(self.offset + start * size)
                    yield np.frombuffer(file.read(count * size), np.uint8).reshape(count, size)[:, low:high]
                    continue
                pieces = []
                for record in range(start, start + count):
                    file.seek(self.offset + record * size + low)
                    pieces.append(file.read(high - low))
                yield np.frombuffer(b"".join(pieces), np.uint8).reshape(count, high - low)

    def read(self, signals: Sequence[int], start: int, stop: int) -> Counts:
        low, high = self.edges[signals[0]], self.edges[signals[-1] + 1]
        size = self.edges[signals[0] + 1] - low
        samples = size // self.width
        first, last = start // samples, -(-stop // samples)
        pieces = []
        for batch in self.batches(first, last, low, high):
            if size * len(signals) < high - low:
                batch = np.hstack(
                    [batch[:, self.edges[n] - low : self.edges[n] - low + size] for n in signals]
                )
            digital = self._decode(np.ascontiguousarray(batch)).reshape(len(batch), len(signals), samples)
            pieces.append(digital.transpose(0, 2, 1).reshape(-1, len(signals)))
        return np.concatenate(pieces)[start - first * samples : stop - first * samples]

    def _decode(self, data: Counts) -> Counts:
        if self.width == 2:
            return data.view("<i2")
        triples = data.reshape(-1, 3)
        digital = triples[:, 2].view(np.int8).astype(np.int32)
        for byte in (1, 0):
            digital <<= 8
            digital |= triples[:, byte]
        return digital


def read(source: Source) -> FileRecording:
    fields, signals = _read_header(source)
    kind, width = ("EDF", 2) if fields["version"] == "0" else ("BDF", 3)
    plus = re.match(r"[EB]DF(\+[CD])", fields["reserved"])
    recording = FileRecording(kind + (plus[1] if plus else ""))
    _find_start(fields, recording)
    records = _find_records(source, fields, signals, width, recording.notices)
    record_s = _number(fields["duration"], "record duration")
    notes = [at for at, signal in enumerate(signals) if signal.label in header.ANNOTATION_LABELS]
    onsets_s = _read_annotations(records, notes, recording, record_s)
    groups: dict[tuple[int, str], list[int]] = {}
    for at, signal in enumerate(signals):
        samples = (records.edges[at + 1] - records.edges[at]) // width
        if at not in notes and samples:
            own = header.OWN_TRANSDUCER.fullmatch(signal.transducer)
            recording.simulated |= bool(own and own[1])
            groups.setdefault((samples, own[2] if own else ""), []).append(at)
    if groups and not is_positive(record_s):
        raise FormatError(f"The header gives records of {record_s:g} s, so its signals have no rate.")
    for (samples, name), members in groups.items():
        track = Track(
            tuple(_channel(signals[at], recording.notices) for at in members),
            float(f"{samples / record_s:.15g}"),
            np.dtype(np.int16 if width == 2 else np.int32),
            partial(records.read, members),
            records.count * samples,
            name=name,
        )
        if len(onsets_s):
            _spread(track, onsets_s, samples, record_s)
        recording.tracks.append(track)
    places = {
        at: (n, column) for n, members in enumerate(groups.values()) for column, at in enumerate(members)
    }
    recording.order = [places[at] for at in sorted(places)]
    if any(track.runs and len(track.runs) > 1 for track in recording.tracks):
        claim = (
            "is discontinuous" if recording.format.endswith("+D") else "claims to be continuous, but pauses"
        )
        recording.notices.append(f"The file {claim}. The time between its records is kept as gaps.")
    _take_out_filling(recording)
    _restore_names(recording, signals, groups.values())
    if "Status" in (signal.label for signal in signals) and not source.corrections.events_from:
        message = "The triggers stay in the signal 'Status'. A correction can make events of them."
        recording.assume("events_from", "", message, ["Status"], tell=False)
    return recording


def _restore_names(
    recording: FileRecording, signals: list[header.SignalFields], groups: Iterable[list[int]]
) -> None:
    """Our own writer puts a type before some labels, and then keeps the name beside the stream's."""
    for track, members in zip(recording.tracks, groups, strict=True):
        own = (header.OWN_TRANSDUCER.fullmatch(signals[at].transducer) for at in members)
        track.channels = tuple(
            replace(channel, name=found[3]) if found and found[3] else channel
            for channel, found in zip(track.channels, own, strict=True)
        )


def _read_header(source: Source) -> tuple[dict[str, str], list[header.SignalFields]]:
    data = read_bytes(source.path, 0, header.BLOCK_BYTES)
    if len(data) < header.BLOCK_BYTES:
        raise cut_short("it ends within its header")
    ends = accumulate(header.FILE_FIELDS.values())
    fields = {
        name: _decode(data[end - size : end])
        for (name, size), end in zip(header.FILE_FIELDS.items(), ends, strict=True)
    }
    count = int(_number(fields["signals"], "number of signals"))
    if count < 1:
        raise FormatError(f"The header announces {count} signals. Export the file again.")
    data = read_bytes(source.path, header.BLOCK_BYTES, header.BLOCK_BYTES * count)
    if len(data) < header.BLOCK_BYTES * count:
        raise cut_short("it ends within its header")
    columns, at = [], 0
    for size in header.SIGNAL_WIDTHS:
        columns.append([_decode(data[start : start + size]) for start in range(at, at + size * count, size)])
        at += size * count
    return fields, [header.SignalFields(*row) for row in zip(*columns, strict=True)]


def _find_records(
    source: Source, fields: dict[str, str], signals: list[header.SignalFields], width: int, notices: list[str]
) -> _Records:
    sizes = [width * int(_number(signal.samples, "number of samples")) for signal in signals]
    if min(sizes) < 0 or not sum(sizes):
        raise FormatError("The header gives no valid number of samples per record. Export the file again.")
    limits.at_most(sum(sizes), limits.MAX_PIECE_BYTES, "bytes in a record")
    offset = header.BLOCK_BYTES * (len(signals) + 1)
    present = (source.size - offset) // sum(sizes)
    count = int(_number(fields["records"] or "-1", "number of records"))
    if not present and count:
        raise cut_short("it has no whole record")
    if count < 0 or (not count and present):
        notices.append(f"The file was never closed by its recorder. Its {present} whole records were read.")
        count = present
    if present < count:
        notices.append(
            f"The file is cut short: its header announces {count} records. "
            f"The {present} whole ones were read."
        )
        count = present
    if present > count:
        notices.append(
            f"The header announces {count} records; the {present - count} after them were left out."
        )
    return _Records(source.path, offset, count, width, [0, *accumulate(sizes)])


def _read_annotations(
    records: _Records, notes: list[int], recording: FileRecording, record_s: float
) -> Floats:
    """Add the events, and return the records' onsets if they are uneven. Both count from the first record."""
    onsets_s = array("d")
    found = []
    n_commas = n_unread = 0
    for signal in notes:
        batches = records.batches(0, records.count, records.edges[signal], records.edges[signal + 1])
        for row in (row for batch in batches for row in batch):
            for position, entry in enumerate(row.tobytes().rstrip(b"\0").split(b"\0")):
                stamp, *texts = entry.split(b"\x14")
                if not (times := _TIMES.fullmatch(stamp.replace(b",", b"."))):
                    n_unread += bool(entry.strip())
                    continue
                n_commas += b"," in stamp
                if signal == notes[0] and not position and not any(texts[:1]):
                    onsets_s.append(float(times[1]))
                found += [(float(times[1]), _decode(text), float(times[2] or 0)) for text in texts if text]
            limits.at_most(len(found), limits.MAX_EVENTS, "events")
    if n_commas:
        recording.notices.append(f"{n_commas} annotation onset(s) have a comma, which was read as a point.")
    if n_unread:
        recording.notices.append(f"{n_unread} annotation(s) with no readable onset were left out.")
    first_s = onsets_s[0] if onsets_s else 0.0
    recording.event_list = [
        Event(onset_s - first_s, text, duration_s=lasts_s) for onset_s, text, lasts_s in found
    ]
    if recording.started_at:
        recording.started_at += timedelta(seconds=first_s)
    return _uneven(np.array(onsets_s) - first_s, records.count, record_s, recording)


def _uneven(onsets_s: Floats, count: int, record_s: float, recording: FileRecording) -> Floats:
    """The onsets of a discontinuous file, or of one that has pauses although it claims not to."""
    if recording.format.endswith("+D"):
        if len(onsets_s) != count:
            raise FormatError(
                "The file is discontinuous, but not every record says when it starts. Export it again."
            )
        return onsets_s
    slack_s = np.diff(onsets_s) - record_s
    # Some writers round their onsets, which makes a record seem as often early as late.
    rounding_s = max(1e-3, -2 * slack_s.min(initial=0))
    if len(onsets_s) != count or not record_s or rounding_s > record_s:
        if len(onsets_s) and record_s:
            recording.notices.append(
                "The records' own times are incomplete or out of order, and were not used."
            )
        return np.zeros(0)
    pauses_s = np.where(slack_s > rounding_s, slack_s, 0)
    return np.append(0, np.cumsum(pauses_s + record_s)) if pauses_s.any() else np.zeros(0)


def _spread(track: Track, onsets_s: Floats, samples: int, record_s: float) -> None:
    """Put the records of a discontinuous file where they belong, to the nearest sample."""
    slack_s = np.diff(onsets_s) - record_s
    if (early := np.flatnonzero(slack_s < -0.5 * record_s / samples - 1e-4)).size:
        raise FormatError(
            f"Record {early[0] + 2} starts before the one before it has ended. Export the file again."
        )
    shifts = np.maximum.accumulate(
        np.rint(onsets_s / record_s * samples) - np.arange(len(onsets_s)) * samples
    )
    firsts = [0, *(np.flatnonzero(np.diff(shifts)) + 1).tolist()]
    limits.at_most(len(firsts), limits.MAX_GAPS, "gaps")
    track.runs = [
        Run(first * samples + int(shifts[first]), first * samples, (last - first) * samples)
        for first, last in zip(firsts, [*firsts[1:], len(onsets_s)], strict=True)
    ]
    track.n_samples += int(shifts[-1])


def _take_out_filling(recording: FileRecording) -> None:
    """Turn what our own writer filled and annotated back into gaps."""
    tracks = {track.name: track for track in recording.tracks if track.name and track.runs is None}
    holes: dict[str, list[tuple[int, int]]] = {name: [] for name in tracks}
    blanks: dict[str, list[tuple[int, int, int]]] = {name: [] for name in tracks}
    events = []
    for event in recording.event_list:
        own = header.OWN_FILLING.fullmatch(event.label)
        if not own or own[2] not in tracks or event.time_s < 0:
            events.append(event)
            continue
        track = tracks[own[2]]
        start, stop = (
            round(t * (track.rate_hz or 0)) for t in (event.time_s, event.time_s + event.duration_s)
        )
        if own[1] == "padding":
            track.n_samples = min(track.n_samples, start)
        elif own[1] == "gap":
            holes[track.name].append((start, stop))
            track.causes[start] = own[3] or ""
        else:
            blanks[track.name] += [
                (start, stop, at) for at, c in enumerate(track.channels) if c.name == own[3]
            ]
    recording.event_list = events
    for name, track in tracks.items():
        track.runs = runs_between(track.n_samples, holes[name])
        if blanks[name]:
            track.blank(blanks[name])


def _channel(signal: header.SignalFields, notices: list[str]) -> Channel:
    low, high, first, last = (_number(text, f"range of {quoted(signal.label)}") for text in signal[3:7])
    # BioSemi keeps trigger bits here, whatever range the header claims for them.
    if signal.label == "Status" and not header.OWN_TRANSDUCER.fullmatch(signal.transducer):
        return Channel(signal.label, COUNTS, 1.0)
    if low == high or first == last:
        notices.append(f"Signal {quoted(signal.label)} has an empty range, so its values are kept as counts.")
        return Channel(signal.label, COUNTS, 1.0)
    if re.search("[\x83\xa6]", signal.unit) and parse_unit(signal.unit):
        notice = "A unit has its micro sign in Shift-JIS or GBK, and was read as micro."
        notices += [notice] * (notice not in notices)
    scale = (high - low) / (last - first)
    return Channel(signal.label, signal.unit, scale, low - first * scale)


def _find_start(fields: dict[str, str], recording: FileRecording) -> None:
    if fields["recording"].startswith("Startdate X") and fields["date"] == "01.01.85":
        return
    try:
        hour, minute, second = map(int, re.findall(r"\d+", fields["time"]))
        if full := re.match(r"Startdate (\d\d)-([A-Z]{3})-(\d{4})", fields["recording"]):
            day, month, year = int(full[1]), header.MONTHS.index(full[2]) + 1, int(full[3])
        else:
            day, month, year = map(int, re.findall(r"\d+", fields["date"]))
            year += 1900 if year >= 85 else 2000
        recording.started_at = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
        recording.start_is_local = "implantlab" not in fields["recording"]
    except ValueError:
        recording.notices.append(
            "The header's start date or time is blank or invalid, so the start is unknown."
        )


def _number(text: str, what: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise FormatError(f"The header has {quoted(text)} as the {what}. Export the file again.") from None


def _decode(data: bytes) -> str:
    try:
        return data.decode().strip(" \0")
    except UnicodeDecodeError:
        return data.decode("latin-1").strip(" \0")
