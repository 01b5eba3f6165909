"""Reads XDF, the format of Lab Streaming Layer's recorder. pyxdf loads a file whole, hence the limit."""

import io
import logging
import re
from typing import IO, Any

import numpy as np

from implantlab.formats import limits
from implantlab.formats.errors import FormatError, cut_short, listed, quoted
from implantlab.formats.file_recording import FileRecording, read_time
from implantlab.formats.format import Format
from implantlab.formats.stamps import place_stamped
from implantlab.formats.tracks import Source, Track, in_memory
from implantlab.signals import Channel, Event

MAX_BYTES = 512 << 20
_APART_S = 600.0
"""Streams that come no closer in time than this are on different clocks."""
_STREAM_HEADER, _SAMPLES = 2, 3

# With no handler at all, Python would print pyxdf's remarks and tracebacks in the middle of a command.
logging.getLogger("pyxdf").addHandler(logging.NullHandler())


def read(source: Source) -> FileRecording:
    import pyxdf

    limits.at_most(source.size, MAX_BYTES, "bytes of XDF")
    recording = FileRecording("XDF")
    with source.path.open("rb") as file:
        whole, announced = _whole_chunks(file, source.size, recording.notices)
        # pyxdf's own smoothing would stretch the stamps over any loss of under a few seconds.
        streams, header = pyxdf.load_xdf(whole, dejitter_timestamps=False)
    # pyxdf skips a damaged chunk with no more than a line in the log.
    if sum(len(stream["time_stamps"]) for stream in streams) != announced:
        raise FormatError("Some of the file's samples are damaged. Copy or export it again.")
    recording.started_at = read_time(_text((header or {}).get("info"), "datetime"))
    if empty := [_text(stream["info"], "name") for stream in streams if not len(stream["time_stamps"])]:
        recording.notices += [f"Stream {quoted(name)} has no samples." for name in empty]
    streams = _on_one_clock([stream for stream in streams if len(stream["time_stamps"])], recording)
    for stream in streams:
        name, times_s, values = _text(stream["info"], "name"), stream["time_stamps"], stream["time_series"]
        if _is_signal(stream):
            taken = any(track.name == name for track in recording.tracks)
            recording.tracks.append(
                _track(stream, f"{name} {stream['info']['stream_id']}" if taken else name, recording)
            )
        elif isinstance(values, list) or values.shape[1] == 1:
            limits.at_most(len(recording.event_list) + len(times_s), limits.MAX_EVENTS, "events")
            recording.event_list += [
                Event(float(time_s), ", ".join(map(str, sample)), data={"stream": name})
                for time_s, sample in zip(times_s, values, strict=True)
            ]
        else:
            recording.notices.append(f"Stream {quoted(name)} has no steady rate, and was left out.")
    # The stamps count from the boot of the recording computer.
    starts_s = [track.start_s for track in recording.tracks] or [
        event.time_s for event in recording.event_list
    ]
    recording.count_from(min(starts_s, default=0.0))
    return recording


def _is_signal(stream: dict[str, Any]) -> bool:
    return not isinstance(stream["time_series"], list) and bool(float(_text(stream["info"], "nominal_srate")))


def _on_one_clock(streams: list[dict[str, Any]], recording: FileRecording) -> list[dict[str, Any]]:
    """The streams, with those whose stamps ignore the recorder's clock moved onto it as well as can be.

    The recorder measures each sender's clock while it records, so those measurements tell when that was.
    """
    spans = [(float(np.min(each["time_stamps"])), float(np.max(each["time_stamps"]))) for each in streams]
    measured = [
        time_s + offset_s
        for each in streams
        for time_s, offset_s in zip(each["clock_times"], each["clock_values"], strict=True)
    ]
    main = max(
        range(len(streams)), key=lambda at: (_is_signal(streams[at]), spans[at][1] - spans[at][0]), default=0
    )

    def meets(at: int, low_s: float, high_s: float) -> bool:
        return spans[at][0] < high_s + _APART_S and spans[at][1] > low_s - _APART_S

    if all(meets(at, *spans[main]) for at in range(len(streams))):
        unmeasured = [_text(each["info"], "name") for each in streams if not each["clock_times"]]
        if unmeasured and len({_text(each["info"], "hostname") for each in streams}) > 1:
            recording.notices.append(
                f"The streams come from several computers, and the clock of {listed(unmeasured)} was not "
                "measured. It may be out of step with the others."
            )
        recording.notices += [
            f"Stream {quoted(_text(each['info'], 'name'))} lies wholly before or after the samples of "
            f"{quoted(_text(streams[main]['info'], 'name'))}. It may be on another clock, and out of step."
            for each, (first_s, last_s) in zip(streams, spans, strict=True)
            if _is_signal(streams[main]) and (first_s > spans[main][1] + 1 or last_s < spans[main][0] - 1)
        ]
        return streams
    low_s, high_s = (min(measured), max(measured)) if measured else spans[main]
    apart = [at for at in range(len(streams)) if not meets(at, low_s, high_s)]
    firsts_s = [spans[at][0] for at, each in enumerate(streams) if at not in apart and _is_signal(each)]
    kept = []
    for at, stream in enumerate(streams):
        name = quoted(_text(stream["info"], "name"))
        if at in apart and not _is_signal(stream) and not meets(at, *spans[main]):
            recording.notices.append(
                f"Stream {name} is on another clock than the samples, and nothing in the file joins the two. "
                f"Its {len(stream['time_stamps'])} marker(s) cannot be aligned, and were left out."
            )
            continue
        if at in apart:
            anchor_s = spans[main][0] if main in apart and meets(at, *spans[main]) else spans[at][0]
            stream["time_stamps"] = stream["time_stamps"] - anchor_s + min(firsts_s, default=low_s)
            recording.notices.append(
                f"Stream {name} is on a clock of its own, so it cannot be aligned exactly. It was made to "
                "begin with the recording, and may be out of step with the other streams by seconds."
            )
        kept.append(stream)
    return kept


def _track(stream: dict[str, Any], name: str, recording: FileRecording) -> Track:
    info, times_s, values = stream["info"], stream["time_stamps"], stream["time_series"]
    rate_hz = float(_text(info, "nominal_srate"))
    track = Track(_channels(stream, name), rate_hz, values.dtype, in_memory(values), len(values), name=name)
    track.start_s = float(times_s[0])
    # Some senders state a rate that has nothing to do with theirs. Most steps would then pass for losses.
    size = max(1, len(times_s) // 20)
    step_s = float(np.median(np.diff(times_s[::size]))) / size if size > 4 else 0.0
    if step_s > 0 and not 0.75 < step_s * rate_hz < 1.45:
        track.rate_hz = 1 / step_s
    if found := place_stamped(track, times_s, None, recording.notices, f"Stream {quoted(name)}"):
        track.start_s, track.rate_hz = found.start_s, rate_hz
        if abs(rate_hz / found.measured_rate_hz - 1) * track.n_samples > 0.5:
            recording.notices.append(
                f"Stream {quoted(name)} ran at {found.measured_rate_hz:.9g} Hz by its time stamps, against a "
                f"nominal {rate_hz:g} Hz. The measured rate is used, so that markers stay on their samples."
            )
            track.rate_hz = found.measured_rate_hz
    return track


def _channels(stream: dict[str, Any], name: str) -> tuple[Channel, ...]:
    info, values = stream["info"], stream["time_series"]
    described = _first(_first(info, "desc"), "channels")
    entries = described.get("channel", []) if isinstance(described, dict) else []
    entries = entries if len(entries) == values.shape[1] else [None] * values.shape[1]
    return tuple(
        Channel(_text(entry, "label") or f"{name}, channel {at}", _text(entry, "unit"), 1.0)
        for at, entry in enumerate(entries)
    )


def _first(node: Any, key: str) -> Any:
    return next(iter(node.get(key) or []), None) if isinstance(node, dict) else None


def _text(node: Any, key: str) -> str:
    found = _first(node, key)
    return found.strip() if isinstance(found, str) else ""


def _whole_chunks(file: IO[bytes], size: int, notices: list[str]) -> tuple[IO[bytes], int]:
    """The file up to its last whole chunk, and the number of samples in that.

    What would make pyxdf stop early, or allocate more than the file fills, is refused.
    """
    widths: dict[bytes, int] = {}
    total = 0
    file.seek(4)
    while (start := file.tell()) < size:
        # A recorder that loses power may leave zeros at the end.
        is_blank = not file.read(1)[0] and not file.read(limits.MAX_PIECE_BYTES).strip(b"\0")
        file.seek(start)
        length = size if is_blank else _length(file)
        end = file.tell() + length
        if end > size or (not length and end == size):
            if not total:
                raise cut_short("it ends before its first whole chunk of samples")
            notices.append(
                f"The file is cut short. Its last {size - start:,} bytes, part of a chunk, were left out."
            )
            break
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
    file.seek(0)
    return file if start == size else io.BytesIO(file.read(start)), total


def _length(file: IO[bytes]) -> int:
    width = file.read(1)[0]
    if width not in (1, 4, 8):
        raise ValueError("bad length")
    return int.from_bytes(file.read(width), "little")


XDF = Format("xdf", "XDF", (".xdf",), signature=rb"XDF:", read=read)
