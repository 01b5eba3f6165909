"""A file that is cut shorter when the disk is full, so that someone can still sign in and delete things.

It goes a slice at a time, just before a write, because whatever filled the disk may still be at it.
"""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from server.config import Config

BALLAST_BYTES = 8 << 20
"""SQLite's log grows to 4 MB and is then written over, so this lasts for a great many small writes."""
_SLICE_BYTES = 256 << 10


def fill(config: Config) -> None:
    """Bring it to its full size, if the disk has room to spare."""
    with suppress(OSError):
        size = _path(config).stat().st_size if _path(config).exists() else 0
        if size < BALLAST_BYTES and shutil.disk_usage(config.data_dir).free > 2 * BALLAST_BYTES:
            with _path(config).open("ab") as file:
                # Zeros would take no room on a file system that compresses.
                file.write(os.urandom(BALLAST_BYTES - size))


def make_room(config: Config, *, keep: float = 0.0) -> None:
    """Free a slice if the disk has less than that, but keep the share `keep` of the whole."""
    with suppress(OSError):
        if shutil.disk_usage(config.data_dir).free < _SLICE_BYTES:
            size = _path(config).stat().st_size - _SLICE_BYTES
            if size >= keep * BALLAST_BYTES:
                os.truncate(_path(config), size)


def _path(config: Config) -> Path:
    return config.data_dir / "ballast"
