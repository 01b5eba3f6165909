"""Reads WAV. A sound file has no calibration, so its samples are counts until the user gives a unit."""

import io
import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from implantlab.formats.errors import cut_short
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.format import Format
from implantlab.formats.tracks import Source, Track, numbered
from implantlab.recording.files import read_bytes
from implantlab.signals import Counts

# libsndfile aligns narrower samples with the top of the type that it is asked for.
_TYPES = {
    "PCM_U8": ("int16", 8),
    "PCM_S8": ("int16", 8),
    "PCM_24": ("int32", 8),
    "PCM_32": ("int32", 0),
    "FLOAT": ("float32", 0),
    "DOUBLE": ("float64", 0),
}
_BYTES = {"PCM_U8": 1, "PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_MOST_CHUNKS = 1000


def read(source: Source) -> FileRecording:
    import soundfile

    recording = FileRecording("WAV")
    offset, order, announced = _find_samples(source)
    present = source.size - offset
    with source.path.open("rb") as file, soundfile.SoundFile(file) as sound:
        dtype, shift = _TYPES.get(sound.subtype, ("int16", 0))
        count, raw = len(sound), None
        if not announced and present and sound.subtype in _BYTES:
            recording.notices.append(
                "The header gives no length, as after writing through a pipe. The file was read to its end."
            )
            # libsndfile believes a length of 0, so the samples are read as raw ones.
            raw = {"samplerate": sound.samplerate, "channels": sound.channels, "subtype": sound.subtype}
            raw |= {"format": "RAW", "endian": "BIG" if order == ">" else "LITTLE"}
            count = present // (_BYTES[sound.subtype] * sound.channels)
        elif announced > present:
            raise cut_short(f"its header announces {announced:,} bytes, and {present:,} are there")
        frame = _BYTES.get(sound.subtype, 0) * sound.channels
        reader = partial(_read, source.path, dtype, shift, (offset, frame, raw) if raw else None)
        recording.tracks = [Track(numbered(sound.channels), sound.samplerate, np.dtype(dtype), reader, count)]
    return recording


def _read(
    path: Path, dtype: str, shift: int, raw: tuple[int, int, dict[str, Any]] | None, start: int, stop: int
) -> Counts:
    import soundfile

    counts: Counts
    if raw:
        offset, frame, options = raw
        data = io.BytesIO(read_bytes(path, offset + start * frame, (stop - start) * frame))
        counts = soundfile.read(data, dtype=dtype, always_2d=True, **options)[0]
    else:
        with path.open("rb") as file:
            counts = soundfile.read(file, start=start, stop=stop, dtype=dtype, always_2d=True)[0]
    return counts >> shift if shift else counts


def _find_samples(source: Source) -> tuple[int, str, int]:
    """Their offset, byte order and announced size. libsndfile reads a truncated file without a word."""
    with source.path.open("rb") as file:
        order = ">" if file.read(12).startswith(b"RIFX") else "<"
        long_size = None
        for _ in range(_MOST_CHUNKS):
            if len(head := file.read(8)) < 8:
                break
            name, size = struct.unpack(f"{order}4sI", head)
            start = file.tell()
            if name == b"ds64":
                long_size = struct.unpack("<8xQ", file.read(16))[0]
            if name == b"data":
                is_empty = not size and file.read(4) in (b"LIST", b"id3 ")
                size = long_size if size == 0xFFFFFFFF and long_size is not None else size
                # Writers put a number near the largest in place of a length that they cannot know.
                is_open = start + size > source.size and -size % 2**31 <= 2**16
                return source.size if is_empty else start, order, 0 if is_open else size
            file.seek(start + size + size % 2)
    raise cut_short("it ends before its samples begin")


WAV = Format("wav", "WAV", (".wav",), signature=rb"(RIFF|RIFX|RF64).{4}WAVE", read=read)
