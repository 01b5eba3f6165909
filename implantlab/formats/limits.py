"""What a file may ask of the machine. `docs/formats.md` states these limits."""

import shutil
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path

from implantlab.formats.errors import FormatError

MAX_CHANNELS = 4096
MAX_STREAMS = 1024
MAX_EVENTS = 1_000_000
MAX_GAPS = 1_000_000
MAX_FILES = 10_000
MAX_DEPTH = 16
MAX_ROWS_LISTED = 1000
MAX_NAME_CHARACTERS = 200
MAX_LABEL_CHARACTERS = 1000
MIN_RATE_HZ = 1e-6
MAX_RATE_HZ = 1e7
MAX_DURATION_S = 366 * 86400.0
# Anything that has to be in memory whole: a header, a record, a chunk, a list of events.
MAX_PIECE_BYTES = 64 << 20
# The samples of a format whose library cannot read them piece by piece.
MAX_LOADED_BYTES = 1 << 30
MAX_EXPANSION = 100
FREE_EXPANSION_BYTES = 256 << 20

# Values that are read, converted and written at a time.
STEP_VALUES = 1 << 19

approve_size: ContextVar[Callable[[int], None]] = ContextVar("approve_size", default=lambda _: None)
"""Hears how many bytes are about to be written, and may raise. A lab has less room than its disk shows."""


def step_rows(channels: int) -> int:
    return max(1, STEP_VALUES // max(1, channels))


def at_most(count: int, limit: int, things: str) -> None:
    if count > limit:
        raise FormatError(
            f"The file has {count:,} {things} or more, and the limit is {limit:,}. Split it first."
        )


def check_expansion(unpacked_bytes: int, file_bytes: int) -> None:
    if unpacked_bytes > max(FREE_EXPANSION_BYTES, MAX_EXPANSION * file_bytes):
        raise FormatError(
            f"The file's {file_bytes:,} bytes would unpack to {unpacked_bytes:,}, and the limit is "
            f"{MAX_EXPANSION} times its size. Save it without compression."
        )


def check_room(folder: Path, needed_bytes: int) -> None:
    approve_size.get()(needed_bytes)
    free_bytes = shutil.disk_usage(folder).free
    if needed_bytes > free_bytes:
        raise FormatError(
            f"This needs about {needed_bytes / 1e6:,.0f} MB on disk, and {free_bytes / 1e6:,.0f} MB "
            "are free. Make room, or take a shorter span or fewer channels."
        )
