"""A file that gets its name only once it is whole, so that a backup that is killed leaves nothing."""

import os
import secrets
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from implantlab.recording.files import sync_folder
from implantlab.system import sync_file

_PREFIX = ".backup-"
_STALE_S = 600
_PRIVATE = 0o600
"""A backup holds password hashes and private recordings."""


@contextmanager
def appearing(path: Path) -> Iterator[BinaryIO]:
    """Where the system has no nameless files, it has a hidden name, which a later backup clears away."""
    hidden = None
    if (descriptor := _nameless(path.parent)) is None:
        hidden = path.with_name(f"{_PREFIX}{secrets.token_hex(6)}.partial")
        descriptor = os.open(
            hidden, os.O_RDWR | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), _PRIVATE
        )
    try:
        with os.fdopen(descriptor, "r+b") as file:
            yield file
            file.flush()
            sync_file(descriptor)
            if hidden is None:
                # With any descriptor for the folder, Python calls linkat, which can follow the link.
                os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor, follow_symlinks=True)
        if hidden is not None:
            hidden.rename(path)
        sync_folder(path.parent)
    finally:
        if hidden is not None:
            hidden.unlink(missing_ok=True)


def clear_leftovers(folder: Path) -> None:
    """Those of backups that were killed. One that is under way is written to all the time."""
    for leftover in folder.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            inside = list(leftover.iterdir()) if leftover.is_dir() else []
            ours = leftover.suffix == ".partial" or any(each.name == "lab.db" for each in inside)
            if ours and all(time.time() > each.stat().st_mtime + _STALE_S for each in (leftover, *inside)):
                shutil.rmtree(leftover) if inside else leftover.unlink()


def _nameless(folder: Path) -> int | None:
    if (flag := getattr(os, "O_TMPFILE", None)) is None or not Path("/proc/self/fd").is_dir():
        return None
    try:
        return os.open(folder, flag | os.O_RDWR, _PRIVATE)
    except OSError:
        return None
