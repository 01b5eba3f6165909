"""Reads XDF, the format of Lab Streaming Layer's recorder. pyxdf loads a file whole, hence the limit."""

import logging
import re
from typing import IO, Any

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, cut_short, quoted
from implantlab.formats.file_recording import FileRecording, read_time
from implantlab.formats.format import Format
from implantlab.formats.tracks import Run, Source, Track
from implantlab.formats.units import stated_unit
from implantlab.signals import Channel, Event

MAX_BYTES = 512 << 20
_STREAM_HEADER, _SAMPLES = 2, 3

# With no handler at all, Python would print pyxdf's remarks and tracebacks in the middle of a command.
logging.getLogger("pyxdf").addHandler(logging.NullHandler())


def read(source: Source) -> FileRecording:
    import pyxdf

    limits.at_most(source.size, MAX_BYTES, "bytes of XDF")
    with source.path.open("rb") as file:
        announced = _check_chunks(file, source.size)
        file.seek(0)
        streams, header = pyxdf.load_xdf(file)
    # pyxdf skips a damaged chunk with no more than a line in the log.
    if sum(len(stream["time_stamps"]) for stream in streams) != announced:
        raise FormatError("Some of the file's samples are damaged. Copy or export it again.")
    recording = FileRecording("XDF", started_at=read_time(_text((header or {}).get("info"), "datetime")))
    for stream in streams:
        name, times_s, values = _text(stream["info"], "name"), stream["time_stamps"], stream["time_series"]
        rate_hz = float(_text(stream["info"], "nominal_srate"))
        if not len(times_s):
            recording.notices.append(f"Stream {quoted(name)} has no samples.")
        elif isinstance(values, list) or (not rate_hz and values.shape[1] == 1):
            limits.at_most(len(recording.event_list) + len(times_s), limits.MAX_EVENTS, "events")
            recording.event_list += [
                Event(float(time_s), ", ".join(map(str, sample)), data={"stream": name})
                for time_s, sample in zip(times_s, values, strict=True)
            ]
        elif rate_hz:
            taken = any(track.name == name for track in recording.tracks)
            recording.tracks.append(
                _track(stream, f"{name} {stream['info']['stream_id']}" if taken else name, recording)
            )
        else:
            recording.notices.append(f"Stream {quoted(name)} has no steady rate, and was left out.")
    # The stamps count from the boot of the recording computer.
    starts_s = [track.start_s for track in recording.tracks] or [
        event.time_s for event in recording.event_list
    ]
    first_s = min(starts_s, default=0.0)
    for track in recording.tracks:
        track.start_s -= first_s
    recording.event_list = [
        Event(event.time_s - first_s, event.label, data=event.data) for event in recording.event_list
    ]
    return recording


def _track(stream: dict[str, Any], name: str, recording: FileRecording) -> Track:
    """pyxdf has already put the stamps on one clock, and fitted a line to each unbroken stretch."""
    info, times_s, values = stream["info"], stream["time_stamps"], stream["time_series"]
    rate_hz = float(_text(info, "nominal_srate"))
    stretches = [
        (int(first), int(last) + 1) for first, last in info.get("segments") or [(0, len(times_s) - 1)]
    ]
    steps = len(times_s) - len(stretches)
    seconds = sum(float(times_s[stop - 1] - times_s[start]) for start, stop in stretches)
    if seconds > 0 and abs(seconds * rate_hz - steps) > 0.5:
        recording.notices.append(
            f"Stream {quoted(name)} ran at {steps / seconds:.9g} Hz by its time stamps, against a nominal "
            f"{rate_hz:g} Hz. The measured rate is used, so that markers stay on their samples."
        )
        rate_hz = steps / seconds
    runs, end = [], 0
    for start, stop in stretches:
        index = max(end, round(float(times_s[start] - times_s[0]) * rate_hz))
        runs.append(Run(index, start, stop - start))
        end = index + stop - start
    if end > len(times_s):
        recording.notices.append(
            f"Stream {quoted(name)} has breaks in its time stamps, which are kept as gaps."
        )
    described = _first(_first(info, "desc"), "channels")
    entries = described.get("channel", []) if isinstance(described, dict) else []
    entries = entries if len(entries) == values.shape[1] else [None] * values.shape[1]
    channels = tuple(
        Channel(_text(entry, "label") or f"{name}, channel {at}", *stated_unit(_text(entry, "unit")))
        for at, entry in enumerate(entries)
    )
    return Track(
        channels, rate_hz, values.dtype, lambda start, stop: values[start:stop], end, runs, name, times_s[0]
    )


def _first(node: Any, key: str) -> Any:
    return next(iter(node.get(key) or []), None) if isinstance(node, dict) else None


def _text(node: Any, key: str) -> str:
    found = _first(node, key)
    return found.strip() if isinstance(found, str) else ""


def _check_chunks(file: IO[bytes], size: int) -> int:
    """Count the samples; refuse what would make pyxdf stop early, or allocate more than the file fills."""
    widths: dict[bytes, int] = {}
    total = 0
    file.seek(4)
    while file.tell() < size:
        length = _length(file)
        end = file.tell() + length
        if end > size:
            raise cut_short(f"its last chunk lacks {end - size:,} bytes")
        if length < 2:
            raise ValueError("empty chunk")
        tag, stream = int.from_bytes(file.read(2), "little"), file.read(4)
        if tag != _SAMPLES:
            limits.at_most(length, limits.MAX_PIECE_BYTES // 16, "bytes in a header")
            text = file.read(max(0, length - 6))
            if b"<!ENTITY" in text:
                raise FormatError("A header of the file declares XML entities, which XDF has no use for.")
        if tag == _STREAM_HEADER:
            counts = [int(count) for count in re.findall(rb"<channel_count>\s*(\d+)\s*<", text)]
            widths[stream] = max(counts)
            limits.at_most(widths[stream], limits.MAX_CHANNELS, "channels")
            limits.at_most(len(widths), limits.MAX_STREAMS, "streams")
        elif tag == _SAMPLES:
            count = _length(file)
            if count * (1 + widths[stream]) > length:
                raise FormatError(
                    f"A chunk of {length:,} bytes announces {count:,} samples. The file is damaged."
                )
            total += count
        file.seek(end)
    return total


def _length(file: IO[bytes]) -> int:
    width = file.read(1)[0]
    if width not in (1, 4, 8):
        raise ValueError("bad length")
    return int.from_bytes(file.read(width), "little")


XDF = Format("xdf", "XDF", (".xdf",), signature=rb"XDF:", read=read)
