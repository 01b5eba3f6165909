"""Disk space: what is free, what each account uses, and whether more would fit."""

import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from sqlalchemy import func, select

from implantlab.signals import Stream
from server.context import Context
from server.db.models import Session, Upload, User
from server.errors import NoSpace, size_text

_RECORDINGS_FIRST_S = 600
_PYRAMID = 1.05


def bytes_per_s(streams: Sequence[Stream]) -> float:
    return _PYRAMID * sum(s.rate_hz * len(s.channels) * np.dtype(s.dtype).itemsize for s in streams)


def folder_bytes(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


class Storage:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.reserve_bytes = context.config.reserve_mb * 1e6

    def disk(self) -> tuple[int, int]:
        """Free and total bytes."""
        try:
            usage = shutil.disk_usage(self._context.config.recordings_dir)
        except OSError as error:
            raise NoSpace(
                f"The lab's data folder is out of reach: {error.strerror}. Check its disk."
            ) from None
        return usage.free, usage.total

    def usage(self, user_id: int) -> tuple[int, int]:
        """An account's used and allowed bytes. Sessions in the bin count."""
        with self._context.db.read() as tx:
            used = sum(
                int(tx.scalar(select(func.sum(table.size_bytes)).where(table.user_id == user_id)) or 0)
                for table in (Session, Upload)
            )
            quota = tx.scalar(select(User.quota_bytes).where(User.id == user_id))
        return used, int(self._context.config.quota_gb * 1e9) if quota is None else quota

    def require_spare(self, what: str) -> None:
        """For work that can wait: it must leave the sessions under way room for a while yet."""
        with self._context.db.read() as tx:
            rate = func.sum(Session.size_bytes / Session.duration_s)
            bytes_per_s = tx.scalar(select(rate).where(Session.state == "recording", Session.duration_s > 1))
        kept = float(bytes_per_s or 0) * _RECORDINGS_FIRST_S + self.reserve_bytes
        if (free := self.disk()[0]) < kept:
            raise NoSpace(
                f"{what} needs more disk: {size_text(free)} is free, and {size_text(kept)} is kept for "
                "recording. Free some space, or ask for less.",
                free_bytes=free,
                needed_bytes=int(kept),
            )

    def require(self, needed: float, what: str, *, user_id: int | None) -> None:
        """Refuse unless `needed` bytes fit on the disk and, given a user, within their quota."""
        free = self.disk()[0]
        if needed + self.reserve_bytes > free:
            raise NoSpace(
                f"{what} needs {size_text(needed)} beyond a reserve of {size_text(self.reserve_bytes)}, "
                f"and the disk has {size_text(free)} free. Free some space, or ask for less.",
                free_bytes=free,
                needed_bytes=int(needed + self.reserve_bytes),
            )
        if user_id is not None:
            used, quota = self.usage(user_id)
            if used + needed > quota:
                raise NoSpace(
                    f"{what} needs {size_text(needed)}, and you have used {size_text(used)} of your "
                    f"{size_text(quota)}. Empty your bin, delete uploads, or ask an admin for more.",
                    free_bytes=max(0, quota - used),
                    needed_bytes=int(needed),
                )
