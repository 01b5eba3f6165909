"""Reads WAV. A sound file has no calibration, so its samples are counts until the user gives a unit."""

import struct
from functools import partial
from pathlib import Path

import numpy as np

from implantlab.formats.errors import cut_short
from implantlab.formats.file_recording import FileRecording
from implantlab.formats.format import Format
from implantlab.formats.tracks import Source, Track, numbered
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
_UNFINISHED = (0x7FFFFFFF, 0xFFFFFFFF)
_MOST_CHUNKS = 1000


def read(source: Source) -> FileRecording:
    import soundfile

    _check_length(source)
    with source.path.open("rb") as file, soundfile.SoundFile(file) as sound:
        dtype, shift = _TYPES.get(sound.subtype, ("int16", 0))
        reader = partial(_read, source.path, dtype, shift)
        return FileRecording(
            "WAV", [Track(numbered(sound.channels), sound.samplerate, np.dtype(dtype), reader, len(sound))]
        )


def _read(path: Path, dtype: str, shift: int, start: int, stop: int) -> Counts:
    import soundfile

    with path.open("rb") as file:
        counts: Counts = soundfile.read(file, start=start, stop=stop, dtype=dtype, always_2d=True)[0]
    return counts >> shift if shift else counts


def _check_length(source: Source) -> None:
    """libsndfile reads a truncated file without a word."""
    with source.path.open("rb") as file:
        order = ">" if file.read(12).startswith(b"RIFX") else "<"
        long_size = 0
        for _ in range(_MOST_CHUNKS):
            if len(head := file.read(8)) < 8:
                raise cut_short("it ends before its samples begin")
            name, size = struct.unpack(f"{order}4sI", head)
            start = file.tell()
            if name == b"ds64":
                long_size = struct.unpack("<8xQ", file.read(16))[0]
            if name == b"data":
                size = long_size if size in _UNFINISHED else size
                if start + size > source.size:
                    raise cut_short(
                        f"its header announces {size:,} bytes, and {source.size - start:,} are there"
                    )
                return
            file.seek(start + size + size % 2)


WAV = Format("wav", "WAV", (".wav",), signature=rb"(RIFF|RIFX|RF64).{4}WAVE", read=read)
