"""Open Ephys' binary and legacy formats, which are plain arrays.

They are mapped here rather than read with neo, which closes up or zero-fills lost samples and refuses a
recording whose folders were renamed.
"""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from implantlab.formats import limits
from implantlab.formats.bundles import safe_parts
from implantlab.formats.errors import FormatError, listed, quoted
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.tracks import Source, Track, in_memory, runs_at, runs_numbered
from implantlab.formats.vendors.adapter import companion, merged, siblings
from implantlab.losses import LOST
from implantlab.recording.files import read_bytes, read_rows
from implantlab.signals import Channel, Counts, Event

_HEADER_BYTES, _RECORD_SAMPLES, _TTL = 1024, 1024, 3
_RECORD = np.dtype(
    [
        ("number", "<i8"),
        ("count", "<u2"),
        ("take", "<u2"),
        ("values", ">i2", _RECORD_SAMPLES),
        ("end", "u1", 10),
    ]
)
_EVENT = np.dtype(
    [
        ("number", "<i8"),
        ("at", "<i2"),
        ("kind", "u1"),
        ("node", "u1"),
        ("on", "u1"),
        ("line", "u1"),
        ("take", "<u2"),
    ]
)


def read_binary(source: Source) -> FileRecording:
    limits.at_most(source.size, limits.MAX_PIECE_BYTES, "bytes of header")
    structure, recording = json.loads(source.path.read_bytes()), FileRecording("Open Ephys")
    clocks: dict[str, tuple[int, Track]] = {}  # With the number of each stream's first sample.
    unsynchronised: list[str] = []
    entries = structure["continuous"]
    present = [each for each in entries if (_folder(source, "continuous", each) / "continuous.dat").is_file()]
    absent = [each["folder_name"].strip("/") for each in entries if each not in present]
    for entry in present or entries[:1]:
        name = entry["folder_name"].strip("/")
        track, first, synchronised_s = _stream(
            companion(source, f"continuous/{name}/continuous.dat"), entry, recording
        )
        unsynchronised += [name] * (synchronised_s is None)
        track.start_s = synchronised_s or 0.0
        clocks[name] = (first, track)
        recording.tracks.append(track)
    if unsynchronised and len(recording.tracks) > 1:
        recording.notices.append(
            "The streams have clocks of their own and were not synchronised, so they cannot be aligned "
            "exactly. Each was made to begin with the recording."
        )
    for track in recording.tracks if unsynchronised else ():
        track.start_s = 0.0
    for entry in structure.get("events", []):
        name = entry["folder_name"].strip("/")
        own = clocks.get(name.partition("/")[0]) or (
            next(iter(clocks.values()), None) if "Message" in name else None
        )
        if own and _folder(source, "events", entry).is_dir():
            recording.event_list += _binary_events(_folder(source, "events", entry), *own)
        elif _folder(source, "events", entry).is_dir():
            recording.notices.append(
                f"The events in {quoted(name)} belong to no stream here, and were left out."
            )
    if absent:
        recording.notices.append(f"Streams whose files are not there: {listed(absent)}.")
    if structure.get("spikes"):
        recording.notices.append("The spike waveforms were left out.")
    recording.count_from(min((track.start_s for track in recording.tracks), default=0.0))
    with suppress(OSError):
        if found := re.search(
            rb"Software Time \(milli.*: (\d{13})",
            read_bytes(source.path.with_name("sync_messages.txt"), 0, 999),
        ):
            recording.started_at = datetime.fromtimestamp(int(found[1]) / 1e3, UTC)
    return recording


def _folder(source: Source, kind: str, entry: dict[str, Any]) -> Path:
    return source.path.parent.joinpath(kind, *safe_parts(entry["folder_name"]))


def _array(folder: Path, *names: str) -> Any:
    paths = (folder / f"{name}.npy" for name in names)
    return next((np.load(path, mmap_mode="r") for path in paths if path.is_file()), None)


def _stream(path: Path, entry: dict[str, Any], recording: FileRecording) -> tuple[Track, int, float | None]:
    """The track, its first sample's number, and that sample's time if the streams were synchronised."""
    channels = tuple(
        Channel(name, each.get("units") or _usual_unit(name), float(each["bit_volts"]))
        for each in entry["channels"]
        for name in [str(each["channel_name"])]
    )
    rows, name = path.stat().st_size // (2 * len(channels)), path.parent.name
    read = partial(read_rows, path, np.dtype("<i2"), (len(channels),))
    track = Track(channels, float(entry["sample_rate"]), np.dtype("<i2"), read, rows, name=name)
    # Before version 0.6, the file of time stamps had the samples' numbers.
    numbers = _array(path.parent, "sample_numbers", "timestamps")
    if numbers is None or len(numbers) < rows or not rows:
        recording.notices.append(f"Stream {quoted(name)} lacks sample numbers, so any loss in it is unseen.")
        return track, int(numbers[0]) if numbers is not None and len(numbers) else 0, None
    runs, odd = runs_numbered(in_memory(numbers), rows)
    track.set_runs(runs, LOST)
    if len(runs) > 1 or odd:
        recording.notices.append(
            f"The sample numbers of {quoted(name)} jump ahead {len(runs) - 1} time(s), which are kept as "
            f"gaps, and go back {odd} time(s), where the samples were joined."
        )
    times_s = _array(path.parent, "synchronized_timestamps", "timestamps")
    is_timed = times_s is not None and times_s.dtype.kind == "f" and 0 <= times_s[0] < times_s[-1]
    return track, int(numbers[0]), float(times_s[0]) if is_timed else None


def _usual_unit(name: str) -> str:
    return "V" if re.search("ADC|AUX", name) else "uV"


def _binary_events(folder: Path, first: int, track: Track) -> Iterator[Event]:
    numbers = _array(folder, "sample_numbers", "timestamps")
    if numbers is None:
        return
    limits.at_most(len(numbers), 2 * limits.MAX_EVENTS, "events")
    times_s = (track.start_s + (numbers - first) / (track.rate_hz or 1.0)).tolist()
    if (texts := _array(folder, "text")) is not None:
        for time_s, text in zip(times_s, texts.tolist(), strict=False):
            yield Event(time_s, text.decode(errors="replace") if isinstance(text, bytes) else str(text))
    elif (states := _array(folder, "states", "channel_states")) is not None:
        yield from _pulses(times_s, states.tolist())


def _pulses(times_s: list[float], states: list[int]) -> Iterator[Event]:
    """A state is a line's number where it goes high, and the negative of that where it goes low."""
    risen_s: dict[int, float] = {}
    for time_s, state in zip(times_s, states, strict=False):
        if (start_s := risen_s.pop(abs(state), None)) is not None:
            yield Event(start_s, f"TTL {abs(state)}", duration_s=max(0.0, time_s - start_s) * (state < 0))
        if state > 0:
            risen_s[state] = time_s
    yield from (Event(time_s, f"TTL {line}") for line, time_s in risen_s.items())


def read_legacy(source: Source) -> FileRecording:
    recording = FileRecording("Open Ephys")
    header = _header(source.path)
    if "bitVolts" not in header or Path(source.name).suffix.lower() in (".events", ".spikes"):
        raise FormatError("This Open Ephys file has no continuous samples. Open the whole folder.")
    paths = siblings(source, ".continuous") if source.in_folder else [source.path]
    limits.at_most(len(paths), limits.MAX_CHANNELS, "channels")
    recording.tracks = merged(track for path in paths for track in _legacy_channel(path, recording))
    rate_hz = float(header["sampleRate"])
    for path in siblings(source, ".events"):
        limits.at_most(path.stat().st_size, limits.MAX_EVENTS * _EVENT.itemsize, "bytes of events")
        if path.name.startswith("messages"):
            marks = re.findall(r"(?m)^(\d+),? (.+)", path.read_text("utf-8", "replace").replace("\0", ""))
            recording.event_list += [Event(int(number) / rate_hz, text) for number, text in marks]
        else:
            rows = np.fromfile(path, _EVENT, offset=_HEADER_BYTES)
            rows = rows[rows["kind"] == _TTL]
            states = (rows["line"].astype(int) + 1) * np.where(rows["on"], 1, -1)
            recording.event_list += _pulses((rows["number"] / rate_hz).tolist(), states.tolist())
    recording.count_from(min((track.start_s for track in recording.tracks), default=0.0))
    with suppress(ValueError):
        created = header.get("date_created", "").replace(":", "")
        recording.set_local_start(datetime.strptime(created, "%d-%b-%Y %H%M%S"))  # noqa: DTZ007
    return recording


def _header(path: Path) -> dict[str, str]:
    text = read_bytes(path, 0, _HEADER_BYTES).decode("latin-1")
    return {key: value.strip("'") for key, value in re.findall(r"header\.(\w+) = ('[^']*'|[^;]*);", text)}


def _legacy_channel(path: Path, recording: FileRecording) -> Iterator[Track]:
    header = _header(path)
    count, spare = divmod(path.stat().st_size - _HEADER_BYTES, _RECORD.itemsize)
    if spare or count < 1:
        recording.notices.append(
            f"{quoted(path.name)} is cut short. Its {max(0, count)} whole records were read."
        )
    if count < 1:
        return
    records = partial(read_rows, path, _RECORD, (), offset=_HEADER_BYTES)

    def read(start: int, stop: int) -> Counts:
        values = records(start // _RECORD_SAMPLES, -(-stop // _RECORD_SAMPLES))["values"]
        return values.reshape(-1, 1)[start % _RECORD_SAMPLES :][: stop - start]

    numbers = []
    for first in range(0, count, 1024):
        piece = records(first, min(first + 1024, count))
        if (piece["count"] != _RECORD_SAMPLES).any() or (piece["end"][:, -1] != 255).any():
            raise FormatError(f"The records of {quoted(path.name)} are damaged. Copy the file again.")
        numbers += piece["number"].tolist()
    name, rate_hz = header.get("channel", path.stem), float(header["sampleRate"])
    channel = Channel(name, _usual_unit(name), float(header["bitVolts"]))
    track = Track((channel,), rate_hz, np.dtype(">i2"), read, 0, start_s=numbers[0] / rate_hz)
    track.set_runs(runs_at([number / rate_hz for number in numbers], [_RECORD_SAMPLES] * count, rate_hz))
    yield track
