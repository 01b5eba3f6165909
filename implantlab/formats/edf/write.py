"""Writes EDF+C and BDF+C, a few records at a time."""

import math
import re
import textwrap
import unicodedata
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from datetime import date
from itertools import islice
from pathlib import Path

import numpy as np

from implantlab.formats import limits
from implantlab.formats.edf import header
from implantlab.formats.edf.layout import Range, choose_records
from implantlab.formats.edf.ranges import ranges_of
from implantlab.formats.errors import listed, quoted
from implantlab.formats.excerpt import Excerpt, identifier
from implantlab.recording.channels import channel_type, unique_names
from implantlab.recording.selection import Selection
from implantlab.signals import Channel, Counts, Floats

_ONSET_BYTES = 24
_REMARK_CHARACTERS = 160
_TYPED = re.compile(r"(?i)(ECG|EMG|EOG|BIO|Resp|Temp|SaO2|MISC|STIM) |(status|trigger)$")


def write_edf(excerpt: Excerpt, path: Path) -> None:
    EdfWriter(excerpt, "EDF").write(path)


def write_bdf(excerpt: Excerpt, path: Path) -> None:
    EdfWriter(excerpt, "BDF").write(path)


class _Signals:
    """One stream's share of the records. What is missing holds the last value, so filters do not ring."""

    def __init__(self, grid: Selection, ranges: list[Range], samples: int, rows_per_sample: float) -> None:
        self.grid, self.ranges, self.samples = grid, ranges, samples
        self.labels: list[str] = []
        self.prefixes: list[str] = []
        self.name = _ascii(identifier(grid.name)).replace("?", "_")[:56]
        self.n_filled = np.zeros(len(ranges), np.int64)
        self._rows_per_sample = rows_per_sample
        self._zero = np.array([each.zero for each in ranges])
        self._step = np.array([each.step for each in ranges])
        self._lowest = np.array([each.digital_min for each in ranges], np.float64)
        self._highest = np.array([each.digital_max for each in ranges], np.float64)
        self._held = np.full(len(ranges), np.nan)
        self._shifts = np.array([each.shift for each in ranges], np.int32)
        self._masked = [(at, each.mask) for at, each in enumerate(ranges) if each.mask != -1]
        self._keeps_counts = rows_per_sample == 1 and all(each.lossless for each in ranges)

    def digital(self, first: int, last: int) -> Counts:
        """Records `first` up to `last`, as `(records, channels, samples)` integers."""
        start, stop = first * self.samples, last * self.samples
        digital = self._counts(start, stop) if self._keeps_counts and not self._masked else None
        if digital is None:
            digital = self._rounded(start, stop)
        self._held = digital[-1].astype(np.float64)
        return digital.reshape(last - first, self.samples, -1).transpose(0, 2, 1)

    def _counts(self, start: int, stop: int) -> Counts | None:
        """The stored counts themselves, where the rows lie in one segment and none is missing."""
        parts = self.grid.parts
        part = parts[min(len(parts) - 1, bisect_right(parts, start, key=lambda each: each.rows.stop))]
        is_whole = part.positions == list(range(len(self.ranges))) and part.stream.dtype != "float32"
        if not (is_whole and part.rows.start <= start and stop <= part.rows.stop):
            return None
        is_all = part.columns == list(range(len(part.store.segment.stream.channels)))
        first = part.start + start - part.rows.start
        _, counts = part.store.stored_between(
            first, first + stop - start, slice(None) if is_all else part.columns
        )
        if len(counts) < stop - start:
            return None
        return counts - self._shifts if self._shifts.any() else counts

    def _rounded(self, start: int, stop: int) -> Counts:
        if self._rows_per_sample == 1:
            values = self.grid.read(start, stop)
        else:
            rows = ((np.arange(start, stop) + 0.5) * self._rows_per_sample).astype(np.int64)
            values = self.grid.read(int(rows[0]), int(rows[-1]) + 1)[rows - rows[0]]
        for column, mask in self._masked:
            values[:, column] %= mask + 1
        values -= self._zero
        values /= self._step
        if not np.isfinite(values.sum()):
            values = self._hold(values)
        return np.asarray(np.rint(values, out=values).astype("<i4"))

    def _hold(self, values: Floats) -> Floats:
        present = np.isfinite(values)
        self.n_filled += (~present).sum(axis=0)
        firsts = values[present.argmax(axis=0), np.arange(values.shape[1])]
        before = np.where(np.isnan(self._held), np.where(np.isfinite(firsts), firsts, 0), self._held)
        sources = np.maximum.accumulate(present * np.arange(1, len(values) + 1)[:, np.newaxis], axis=0)
        held = np.take_along_axis(np.vstack([before, values]), sources, axis=0)
        return np.asarray(np.clip(held, self._lowest, self._highest))


class EdfWriter:
    """`kind` is "EDF" or "BDF". With `typed_labels`, a label says so if its signal is no electrode."""

    def __init__(self, excerpt: Excerpt, kind: str, *, typed_labels: bool = True) -> None:
        width = 2 if kind == "EDF" else 3
        self._excerpt, self._kind, self._width = excerpt, kind, width
        grids = [excerpt.grid(selection, from_origin=True) for selection in excerpt.selections]
        duration_s = max(grid.n_samples / grid.rate_hz for grid in grids)
        records = choose_records(
            [g.rate_hz for g in grids], [width * len(g.channels) for g in grids], duration_s
        )
        self._duration, self.record_s = records.duration, float(records.duration)
        self.streams = [
            _Signals(
                grid,
                list(ranges_of(grid, 8 * width)),
                samples,
                1.0 if kept else grid.rate_hz * self.record_s / samples,
            )
            for grid, samples, kept in zip(grids, records.samples, records.kept, strict=True)
        ]
        self._rows_per_s = [
            samples / self.record_s if kept else grid.rate_hz
            for grid, samples, kept in zip(grids, records.samples, records.kept, strict=True)
        ]
        self.n_records = max(
            math.ceil(grid.n_samples / (rows_per_s * self.record_s) - 1e-7)
            for grid, rows_per_s in zip(grids, self._rows_per_s, strict=True)
        )
        self._label(typed_labels)
        self._tell(records.kept)

    def write(self, path: Path) -> None:
        longest = total = 0
        for annotation in self._annotations():
            longest, total = max(longest, len(annotation)), total + len(annotation)
        # With this much room, each record takes at least its share before the next annotation fails to fit.
        room = _ONSET_BYTES + longest + math.ceil(total / self.n_records)
        room += -room % self._width
        values = sum(stream.samples * len(stream.ranges) for stream in self.streams)
        limits.check_room(path.parent, self.n_records * (values * self._width + room))
        self._excerpt.expect(self.n_records * values)
        notes = self._annotation_records(room)
        step = limits.step_rows(values + room)
        buffer = np.empty((step, values * self._width + room), np.uint8)
        with path.open("wb") as file:
            file.write(self._header(room // self._width))
            for first in range(0, self.n_records, step):
                records, at = buffer[: self.n_records - first], 0
                for stream in self.streams:
                    size = self._width * stream.samples * len(stream.ranges)
                    self._pack(stream.digital(first, first + len(records)), records[:, at : at + size])
                    at += size
                text = b"".join(islice(notes, len(records)))
                records[:, at:] = np.frombuffer(text, np.uint8).reshape(len(records), room)
                file.write(records.data)
                self._excerpt.advance(len(records) * values)
        if any(stream.n_filled.any() for stream in self.streams):
            self._excerpt.notices.append(
                f"{self._kind}+ cannot leave samples out. Gaps, and the padding that completes the "
                "last record, repeat the last value and are marked by annotations."
            )

    def _pack(self, digital: Counts, out: Counts) -> None:
        """Put `(records, channels, samples)` into the `(records, bytes)` that are theirs."""
        if self._width == 2:
            out.view("<i2").reshape(digital.shape)[:] = digital
            return
        quads = digital.astype("<i4", order="C").view(np.uint8).reshape(len(digital), -1, 4)
        for byte in range(3):
            out[:, byte::3] = quads[:, :, byte]

    def _label(self, is_typed: bool) -> None:
        channels = [
            (stream.grid.name, channel) for stream in self.streams for channel in stream.grid.channels
        ]
        prefixes = [_prefix(*each) if is_typed else "" for each in channels]
        names = [prefix + channel.name for prefix, (_, channel) in zip(prefixes, channels, strict=True)]
        wanted = [*header.ANNOTATION_LABELS, *(_ascii(name).strip() or "?" for name in names)]
        labels = unique_names(wanted, max_length=16)[len(header.ANNOTATION_LABELS) :]
        if any(prefixes):
            self._excerpt.notices.append(
                "The label of a signal that is no electrode begins with its type, such as MISC. MNE goes by "
                "that when it is given infer_types=True, and otherwise takes every signal for EEG."
            )
        if changed := [
            f"{name} as {label}" for name, label in zip(names, labels, strict=True) if name != label
        ]:
            self._excerpt.notices.append(
                f"A label has 16 ASCII characters at most. Written: {listed(changed)}."
            )
        for stream in self.streams:
            count = len(stream.ranges)
            stream.labels, labels = labels[:count], labels[count:]
            stream.prefixes, prefixes = prefixes[:count], prefixes[count:]

    def _tell(self, kept: Sequence[bool]) -> None:
        notices = self._excerpt.notices
        for stream, is_kept in zip(self.streams, kept, strict=True):
            name, rate_hz = quoted(stream.grid.name), stream.grid.rate_hz
            written_hz = stream.samples / self.record_s
            if not is_kept:
                notices.append(
                    f"Stream {name} at {rate_hz:.10g} Hz does not fit records of {self._duration} s. "
                    f"It is written at {written_hz:.10g} Hz, with some samples repeated. "
                    "Export it alone to keep its rate."
                )
            elif not math.isclose(written_hz, rate_hz, rel_tol=1e-12):
                notices.append(
                    f"The header gives stream {name} {written_hz:.13g} Hz for its {rate_hz:.13g} Hz."
                )
            if rounded := [
                label for label, r in zip(stream.labels, stream.ranges, strict=True) if not r.lossless
            ]:
                notices.append(f"Rounded to {8 * self._width} bits over their own ranges: {listed(rounded)}.")
            if masked := [
                label for label, r in zip(stream.labels, stream.ranges, strict=True) if r.mask != -1
            ]:
                notices.append(
                    f"The codes in {listed(masked)} keep their low {8 * self._width} bits exactly. The bits "
                    "above those were left out; NWB keeps them all."
                )
        if self._excerpt.settings or any(
            event.data or event.kind != "marker" for event in self._excerpt.events
        ):
            notices.append(f"{self._kind}+ has no place for settings, or for an event's kind and data.")

    def _annotations(self) -> Iterator[bytes]:
        # Where the header only comes near the rate, an event still has to fall on its sample.
        stretch = self.streams[0].grid.rate_hz / self._rows_per_s[0]
        for remark in self._excerpt.remarks:
            # The longest annotation sets the room in every record.
            for line in textwrap.wrap(remark, _REMARK_CHARACTERS, subsequent_indent="... "):
                yield _annotation(0.0, 0.0, line)
        for event in self._excerpt.events:
            yield _annotation(event.time_s * stretch, event.duration_s, event.label.strip() or event.kind)
        end_s = self.n_records * self.record_s
        for stream, rate_hz in zip(self.streams, self._rows_per_s, strict=True):
            # MNE leaves whatever is "BAD" out of its analyses, for all channels.
            bad = "BAD_" if stream is self.streams[0] else ""
            for gap in stream.grid.gaps():
                yield _annotation(
                    gap.start / rate_hz, gap.length / rate_hz, f"{bad}gap {stream.name}: {gap.cause}"
                )
            for part in stream.grid.parts:
                for at in sorted(set(range(len(stream.labels))) - set(part.positions)):
                    text = f"off {stream.name}: {stream.labels[at]}"
                    yield _annotation(part.rows.start / rate_hz, len(part.rows) / rate_hz, text)
            last_s = stream.grid.n_samples / rate_hz
            if (end_s - last_s) * rate_hz > 1e-3:
                yield _annotation(last_s, end_s - last_s, f"{bad}padding {stream.name}")

    def _annotation_records(self, room: int) -> Iterator[bytes]:
        annotations = self._annotations()
        waiting = next(annotations, None)
        record_us = round(self.record_s * 1e6)
        for record in range(self.n_records):
            seconds, fraction = divmod(record * record_us, 1_000_000)
            text = bytearray(f"+{seconds}.{fraction:06d}".rstrip("0").rstrip(".").encode() + b"\x14\x14\0")
            while waiting and len(text) + len(waiting) <= room:
                text += waiting
                waiting = next(annotations, None)
            yield bytes(text).ljust(room, b"\0")

    def _header(self, annotation_samples: int) -> bytes:
        excerpt, top = self._excerpt, 2 ** (8 * self._width - 1)
        signals = [
            header.SignalFields(
                label,
                header.transducer(stream.name, channel.name if prefix else None, simulated=excerpt.simulated),
                each.unit,
                each.physical_min,
                each.physical_max,
                str(each.digital_min),
                str(each.digital_max),
                "",
                str(stream.samples),
            )
            for stream in self.streams
            for label, each, prefix, channel in zip(
                stream.labels, stream.ranges, stream.prefixes, stream.grid.channels, strict=True
            )
        ]
        signals.append(
            header.SignalFields(
                f"{self._kind} Annotations",
                "",
                "",
                "-1",
                "1",
                str(-top),
                str(top - 1),
                "",
                str(annotation_samples),
            )
        )
        time = excerpt.started_at
        time = time if time and 1985 <= time.year <= 2084 else None
        subject = excerpt.details.get("subject") or {}
        sex = subject.get("sex") if subject.get("sex") in ("M", "F") else "X"
        born = date.fromisoformat(subject["birth_date"]) if subject.get("birth_date") else None
        species = f" {_subfield(subject['species'])}" if subject.get("species") else ""
        equipment = f"implantlab{'_simulated' if excerpt.simulated else ''}_{excerpt.recording.info.rig}"
        fields = {
            "patient": f"{_subfield(str(subject.get('id', 'X')))} {sex} {_day(born)} X{species}",
            "recording": f"Startdate {_day(time)} X X {_subfield(equipment)}",
            "date": f"{time:%d.%m.%y}" if time else "01.01.85",
            "time": f"{time:%H.%M.%S}" if time else "00.00.00",
            "header_bytes": str(header.BLOCK_BYTES * (len(signals) + 1)),
            "reserved": f"{self._kind}+C",
            "records": str(self.n_records),
            "duration": self._duration,
            "signals": str(len(signals)),
        }
        cells = [(text, header.FILE_FIELDS[name]) for name, text in fields.items()]
        cells += [(signal[at], width) for at, width in enumerate(header.SIGNAL_WIDTHS) for signal in signals]
        version = b"0       " if self._width == 2 else b"\xffBIOSEMI"
        return version + "".join(_ascii(text)[:width].ljust(width) for text, width in cells).encode()


def _prefix(stream: str, channel: Channel) -> str:
    """The type that EDF+ puts before a label. Readers know "Status" and "Trigger" as they are."""
    kind = channel_type(stream, channel)
    if _TYPED.match(channel.name) or kind == "electrode":
        return ""
    return {"trigger": "STIM ", "other": "MISC "}.get(kind, f"{kind.upper()} ")


def _day(day: date | None) -> str:
    return f"{day.day:02d}-{header.MONTHS[day.month - 1]}-{day.year}" if day else "X"


def _annotation(onset_s: float, duration_s: float, text: str) -> bytes:
    onset = f"{onset_s:+.9f}".rstrip("0").rstrip(".")
    duration = f"\x15{duration_s:.9f}".rstrip("0").rstrip(".") if duration_s else ""
    text = re.sub(r"[\x00-\x1f]+", " ", text)
    return f"{onset}{duration}\x14{text}\x14\0".encode(errors="replace")


def _ascii(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text).replace("μ", "u")
    return re.sub(r"[^ -~]", "?", "".join(each for each in plain if not unicodedata.combining(each)))


def _subfield(text: str) -> str:
    return _ascii(text).replace(" ", "_")[:50] or "X"
