"""Reads NPY and NPZ piece by piece. Nothing is ever unpickled."""

import json
import math
import shutil
import struct
import tempfile
import threading
import zipfile
from dataclasses import dataclass, field, replace
from typing import IO, Any

import numpy as np

from implantlab.formats import limits
from implantlab.formats.arrays import arrange_array
from implantlab.formats.errors import FormatError, cut_short, listed, quoted
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.npz.write import DESCRIPTION
from implantlab.formats.timing import place
from implantlab.formats.tracks import Source, Track, numbered
from implantlab.signals import Channel, Counts, Event

_RATE_KEYS = ("rate_hz", "fs", "sfreq", "srate", "rate", "sample_rate", "sampling_rate")
_UNIT_KEYS = ("units", "unit")
_NAME_KEYS = ("channels", "ch_names", "channel_names")
_TIME_KEYS = ("time_s", "times_s", "t_s")
_UNITLESS_TIME_KEYS = ("t", "time", "times", "timestamps")


@dataclass(slots=True)
class _Array:
    """An array that lies at `offset` in an open file."""

    file: IO[bytes]
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    by_column: bool
    lock: threading.Lock = field(repr=False)

    @property
    def is_signal(self) -> bool:
        return self.dtype.kind in "biuf" and len(self.shape) in (1, 2) and math.prod(self.shape) > 1

    def items(self, start: int, count: int) -> Counts:
        with self.lock:
            self.file.seek(self.offset + start * self.dtype.itemsize)
            return np.frombuffer(self.file.read(count * self.dtype.itemsize), self.dtype, count)

    def whole(self) -> list[Any]:
        count = math.prod(self.shape)
        limits.at_most(count * self.dtype.itemsize, limits.MAX_PIECE_BYTES, "bytes in a descriptive array")
        limits.at_most(count, limits.MAX_EVENTS, "entries in a descriptive array")
        return [item.decode() if isinstance(item, bytes) else item for item in self.items(0, count).tolist()]

    def rows(self, start: int, stop: int) -> Counts:
        length, width = (*self.shape, 1)[:2]
        if self.by_column:
            return np.column_stack([self.items(at * length + start, stop - start) for at in range(width)])
        return self.items(start * width, (stop - start) * width).reshape(-1, width)


def read(source: Source) -> FileRecording:
    file = source.resources.enter_context(source.path.open("rb"))
    lock = threading.Lock()
    if file.read(2) != b"PK":
        array = _locate(file, 0, source.size, lock)
        if not array.is_signal:
            raise FormatError(
                f"The array is {array.dtype} of shape {array.shape}. "
                "Save real numbers as (samples, channels)."
            )
        recording = FileRecording("NPY")
        recording.tracks.append(_bare_track(array, source, recording))
        return recording
    return _read_archive(source, _members(source, file, lock))


def _read_archive(source: Source, arrays: dict[str, _Array]) -> FileRecording:
    recording = FileRecording("NPZ")
    ours = [key for key in arrays if f"{key}_rate_hz" in arrays and len(arrays[key].shape) in (1, 2)]
    described = (*_NAME_KEYS, *_TIME_KEYS, *_UNITLESS_TIME_KEYS)
    keys = ours or [
        k for k, a in arrays.items() if a.is_signal and k not in described and not k.startswith("event_")
    ]
    used = {*keys, "simulated", DESCRIPTION}

    def find(key: str, names: tuple[str, ...]) -> list[Any]:
        for option in (*(f"{key}_{name}" for name in names), *names):
            if option in arrays:
                used.add(option)
                return arrays[option].whole()
        return []

    for key in keys:
        track = _track(arrays[key]) if ours else _bare_track(arrays[key], source, recording)
        track.name = key
        track.rate_hz = next(map(float, find(key, _RATE_KEYS)), None)
        track.start_s = next(map(float, find(key, ("start_s",))), 0.0)
        # The streams of an archive like ours are in volts or amperes even where it does not say so.
        implied = {"potential": ["V"], "chemical": ["A"]}.get(key, []) if ours else []
        track.channels = _channels(
            key, len(track.channels), find(key, _NAME_KEYS), find(key, _UNIT_KEYS) or implied
        )
        times = next((k for k in _TIME_KEYS if k in arrays and arrays[k].shape == (track.n_samples,)), None)
        if times and track.rate_hz is None:
            used.add(times)
            place(track, arrays[times].rows, source, recording.notices, quoted(times))
        recording.tracks.append(track)
    if DESCRIPTION in arrays:
        recording.restore(json.loads(arrays[DESCRIPTION].whole()[0]))
        return recording
    times_s = find("event", ("times_s",)) if "event_times_s" in arrays else []
    labels = find("event", ("labels",)) or ["event"] * len(times_s)
    recording.event_list = [
        Event(float(time_s), str(label)) for time_s, label in zip(times_s, labels, strict=False)
    ]
    if unused := [key for key in arrays if key not in used]:
        recording.notices.append(f"Arrays left out: {listed(unused)}.")
    return recording


def _channels(key: str, count: int, names: list[Any], units: list[Any]) -> tuple[Channel, ...]:
    if len(names) != count:
        names = [key] if count == 1 else [f"{key} {at}" for at in range(count)]
    if len(units) != count:
        units = (units if len(units) == 1 else [""]) * count
    return tuple(Channel(str(name), str(unit), 1.0) for name, unit in zip(names, units, strict=True))


def _bare_track(array: _Array, source: Source, recording: FileRecording) -> Track:
    turned = replace(array, shape=array.shape[::-1], by_column=not array.by_column)
    return arrange_array(array.shape, lambda turn: _track(turned if turn else array), source, recording)


def _track(array: _Array) -> Track:
    if array.dtype.kind not in "biuf" or not math.prod(array.shape[1:]):
        raise FormatError(
            f"An array is {array.dtype} of shape {array.shape}, not numbers by sample and channel."
        )
    return Track(numbered(math.prod(array.shape[1:])), None, array.dtype, array.rows, array.shape[0])


def _members(source: Source, file: IO[bytes], lock: threading.Lock) -> dict[str, _Array]:
    with zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise FormatError("This is a ZIP archive with no NumPy array in it. Unpack it first.")
        limits.at_most(len(members), 8 * limits.MAX_STREAMS, "arrays")
        limits.check_expansion(sum(member.file_size for member in members), source.size)
        unpacked = source.resources.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        arrays = {}
        for member in members:
            if member.compress_type == zipfile.ZIP_STORED:
                file.seek(member.header_offset + 26)
                holder, start = file, member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
                stop = min(start + member.file_size, source.size)
            elif member.compress_type == zipfile.ZIP_DEFLATED:
                holder, start = unpacked, unpacked.seek(0, 2)
                with archive.open(member) as packed:
                    shutil.copyfileobj(packed, unpacked)
                stop = unpacked.tell()
            else:
                raise FormatError("The archive is not compressed as NumPy does it. Save it with numpy.savez.")
            arrays[member.filename.removesuffix(".npy")] = _locate(holder, start, stop, lock)
    return arrays


def _locate(file: IO[bytes], start: int, stop: int, lock: threading.Lock) -> _Array:
    file.seek(start)
    formats = np.lib.format
    read_header = (
        formats.read_array_header_1_0 if formats.read_magic(file)[0] == 1 else formats.read_array_header_2_0
    )
    shape, by_column, dtype = read_header(file)
    if dtype.hasobject:
        raise FormatError(
            "The file holds pickled Python objects, which are unsafe to load. Save plain arrays."
        )
    needed = math.prod(shape) * dtype.itemsize
    if min(shape, default=0) < 0 or file.tell() + needed > stop:
        raise cut_short(
            f"an array of shape {shape} needs {needed:,} bytes, and {stop - file.tell():,} are there"
        )
    return _Array(file, file.tell(), shape, dtype, by_column, lock)
