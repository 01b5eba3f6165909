"""Disk space: what is free, what is reserved, what each account uses, and whether more would fit.

`Storage.time_left` tells, for each session under way, how long it is until the disk or its owner's quota is
full. Sessions and runs reserve their space when they are accepted, and all other work has to fit beside that.
"""

import shutil
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Literal

from sqlalchemy import bindparam, func, select

from implantlab.recording.files import folder_bytes
from implantlab.signals import Stream
from server.context import Context
from server.db import ballast
from server.db.models import Session, Upload, User
from server.errors import NoSpace, size_text
from server.storage import claims
from server.storage.claims import Claim, Stretches, bytes_after, bytes_per_s
from server.storage.forecast import seconds_left

__all__ = ["OPEN_ENDED_S", "Storage", "TimeLeft", "bytes_per_s", "check_disk", "folder_bytes"]

OPEN_ENDED_S = 60
"""A session with no set length needs room for this long to start."""
_PENDING_S = 60
_AT_A_TIME = 1000
_KEPT_BY_ALL = select(
    User.id,
    User.name,
    User.quota_bytes.label("quota"),
    select(func.sum(Session.size_bytes)).where(Session.user_id == User.id).label("sessions"),
    select(func.sum(Upload.size_bytes)).where(Upload.user_id == User.id).label("uploads"),
)
_KEPT = _KEPT_BY_ALL.where(User.id.in_(bindparam("ids", expanding=True)))


@dataclass(frozen=True)
class TimeLeft:
    """`seconds` is infinite for a session that will reach its planned end. `limit` is what runs out first."""

    session: str
    rig: str
    user_id: int
    seconds: float
    limit: Literal["disk", "quota"]


def check_disk(
    needed: float, what: str, *, free: int, reserve: float, held: float, way_out: str = ""
) -> None:
    """Refuse unless `needed` bytes fit beside the lab's reserve and what sessions and runs hold."""
    if needed + held + reserve > free:
        amount = size_text(needed) if needed else "room"
        others = f" and {size_text(held)} reserved for accepted sessions and runs" if held else ""
        raise NoSpace(
            f"{what} needs {amount} beyond a reserve of {size_text(reserve)}{others}, and the disk has "
            f"{size_text(free)} free. {way_out or 'Free some space, or ask for less.'}",
            free_bytes=free,
            needed_bytes=int(needed + held + reserve),
        )


class Storage:
    """Its owner sets `export_bytes`, which gives the size of each account's exports."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.reserve_bytes = context.config.reserve_mb * 1e6
        self.export_bytes: Callable[[], Counter[int]] = Counter
        self._accepting = threading.Lock()
        self._pending: dict[str, tuple[Claim, float]] = {}
        """What has been accepted and may not have its row or its folder yet, each with when it lapses."""

    def disk(self) -> tuple[int, int]:
        """Free and total bytes."""
        try:
            usage = shutil.disk_usage(self._context.config.recordings_dir)
        except OSError as error:
            raise NoSpace(
                f"The lab's data folder is out of reach: {error.strerror}. Check its disk."
            ) from None
        return usage.free, usage.total

    def reserved(self) -> int:
        """The bytes that accepted sessions and runs have yet to write."""
        return round(sum(claim.left_bytes for claim in self._claims()))

    def usage(self, user_id: int) -> tuple[int, int]:
        """An account's used and allowed bytes. Sessions in the bin count, and so do exports."""
        kept, quota = self._kept(user_id)
        return kept + self.export_bytes()[user_id], quota

    def usages(self, users: Sequence[User]) -> list[tuple[int, int]]:
        """As `usage`, for many accounts at once."""
        ids, exports = [user.id for user in users], self.export_bytes()
        kept: dict[int, tuple[int, int]] = {}
        for at in range(0, len(ids), _AT_A_TIME):
            kept |= self._kept_by(ids[at : at + _AT_A_TIME])
        return [(kept[each][0] + exports[each], kept[each][1]) for each in ids]

    def ranking(self) -> list[tuple[str, int, int]]:
        """Every account's name, with its used and allowed bytes. The largest come first."""
        exports, usual = self.export_bytes(), int(self._context.config.quota_gb * 1e9)
        rows: Sequence[Any] = self._context.db.rows(_KEPT_BY_ALL)
        accounts = [
            (
                name,
                int(sessions or 0) + int(uploads or 0) + exports.get(user, 0),
                usual if quota is None else quota,
            )
            for user, name, quota, sessions, uploads in rows
        ]
        return sorted(accounts, key=lambda each: (-each[1], each[0]))

    def spare(self, user_id: int) -> tuple[float, float]:
        """The bytes of the disk, and of a user's quota, that are neither used nor reserved. Exports aside."""
        found, (kept, quota) = self._claims(), self._kept(user_id)
        return (
            self.disk()[0] - self.reserve_bytes - sum(claim.left_bytes for claim in found),
            quota - kept - sum(claim.left_bytes for claim in found if claim.user_id == user_id),
        )

    def time_left(self) -> list[TimeLeft]:
        """For each session that is recording, the time until the disk or its owner's quota ends it.

        It goes by the streams as they are stored now, uncompressed, so compression can only lengthen it.
        """
        found = self._claims()
        margin = self.reserve_bytes / 2
        disk_s = seconds_left(found, self.disk()[0] - margin, margin)
        by_user: defaultdict[int, list[Claim]] = defaultdict(list)
        for claim in found:
            by_user[claim.user_id].append(claim)
        quota_s: dict[str, float] = {}
        # Exports are left out, so that none can ever end a session.
        for user_id, (kept, quota) in self._kept_by(by_user).items():
            quota_s |= seconds_left(by_user[user_id], quota - kept, 0)
        return [
            TimeLeft(
                claim.id,
                claim.rig_id,
                claim.user_id,
                min(disk_s[claim.id], quota_s[claim.id]),
                "quota" if quota_s[claim.id] < disk_s[claim.id] else "disk",
            )
            for claim in found
            if claim.rig_id is not None
        ]

    def must_end(self) -> list[tuple[TimeLeft, str]]:
        """The sessions that may not go on, and why. A disk that is really full is for recorders to notice."""
        over = (left for left in self.time_left() if left.seconds <= 0)
        return [(left, reason) for left in over if (reason := self._reason_to_end(left)) is not None]

    def _reason_to_end(self, left: TimeLeft) -> str | None:
        kept, quota = self._kept(left.user_id)
        if kept >= quota:
            return f"Its owner's disk quota of {size_text(quota)} was used up. What was written is kept."
        if left.limit == "disk" and self.disk()[0] <= self.reserve_bytes / 2:
            return None
        whose = "the disk" if left.limit == "disk" else "its owner's quota"
        return f"The rest of {whose} is reserved for sessions of a set length. What was written is kept."

    def require(self, needed: float, what: str, *, user_id: int | None) -> None:
        """Refuse unless `needed` bytes fit beside all that is reserved, on the disk and in a user's quota."""
        self._require(needed, what, user_id, self._claims())

    def require_for_recording(self, needed: float, what: str) -> None:
        """For bytes that are reserved already, or that will free more than they take."""
        self._require(needed, what, None, ())

    def reserve_session(
        self,
        session_id: str,
        user_id: int,
        streams: Sequence[Stream],
        duration_s: float | None,
        *,
        run_id: str | None = None,
    ) -> None:
        """Accept a session of these streams, as stored, or refuse it. Call `settle` once it has begun."""
        length_s = OPEN_ENDED_S if duration_s is None else duration_s
        what = f"Recording for {length_s:g} s"
        if run_id is not None and claims.has_note(self._context.config, run_id):
            self.require_for_recording(0, what)
        else:
            self._accept(Claim(session_id, user_id, bytes_per_s(streams) * length_s), what)

    def settle(self, claim_id: str) -> None:
        """From now on its row says what a session or run holds. With no row, it holds nothing."""
        self._pending.pop(claim_id, None)

    @contextmanager
    def reserving_run(
        self, run_id: str, user_id: int, stretches: Stretches, *, done_s: float | None = None
    ) -> Iterator[None]:
        """Accept a run while its row is written, or refuse it.

        `done_s` is None for a new run. One that is about to begin or go on yields only to what is under way.
        """
        try:
            if needed := bytes_after(stretches, done_s or 0.0):
                begins = done_s is not None
                self._accept(Claim(run_id, user_id, needed, begins), "This run", jump_queue=begins)
                claims.note_run(self._context.config, run_id, stretches)
            yield
        finally:
            self.settle(run_id)

    def require_change(self, rig_id: str, before: Sequence[Stream], after: Sequence[Stream]) -> None:
        """Refuse new settings under which the rest of the rig's session would not fit."""
        found = self._claims()
        for claim in (each for each in found if each.rig_id == rig_id):
            rate = bytes_per_s([_as_stored(stream, before, claim.streams) for stream in after])
            if rate > claim.bytes_per_s:
                needed = rate * (OPEN_ENDED_S if claim.left_s is None else claim.left_s)
                others = [each for each in found if each is not claim]
                self._require(needed, "With these settings, the rest of the session", claim.user_id, others)

    def maintain(self) -> None:
        """Periodic tasks: forget the runs that have ended, and put back the database's ballast."""
        claims.clear_old_notes(self._context.config, self._context.db.rows)
        ballast.fill(self._context.config)

    def _claims(self) -> list[Claim]:
        # The pending ones are read first: one that is settled meanwhile has its row by then.
        pending = {c.id: c for c, until in list(self._pending.values()) if time.monotonic() < until}
        found = claims.read_claims(self._context.config, self._context.db.rows)
        known = {claim.id: claim for claim in found if claim.left_bytes or claim.id not in pending}
        return list((pending | known).values())

    def _accept(self, claim: Claim, what: str, *, jump_queue: bool = False) -> None:
        with self._accepting:
            others = [c for c in self._claims() if c.id != claim.id and (c.under_way or not jump_queue)]
            self._require(claim.left_bytes, what, claim.user_id, others)
            self._pending[claim.id] = (claim, time.monotonic() + _PENDING_S)

    def _require(self, needed: float, what: str, user_id: int | None, others: Sequence[Claim]) -> None:
        held = sum(claim.left_bytes for claim in others)
        check_disk(needed, what, free=self.disk()[0], reserve=self.reserve_bytes, held=held)
        if user_id is None:
            return
        (kept, quota), exports = self._kept(user_id), self.export_bytes()[user_id]
        held = sum(claim.left_bytes for claim in others if claim.user_id == user_id)
        if kept + exports + held + needed > quota:
            raise NoSpace(
                f"{what} needs {size_text(needed) if needed else 'more room'}, and you have used "
                f"{size_text(kept + exports)} of your {size_text(quota)}. "
                + (f"Of that, {size_text(exports)} are exports, which go after an hour. " if exports else "")
                + (f"Your sessions and runs have reserved another {size_text(held)}. " if held else "")
                + "Empty your bin, delete uploads, or ask an admin for more.",
                free_bytes=max(0, int(quota - kept - exports - held)),
                needed_bytes=int(needed),
            )

    def _kept(self, user_id: int) -> tuple[int, int]:
        return self._kept_by([user_id])[user_id]

    def _kept_by(self, user_ids: Collection[int]) -> dict[int, tuple[int, int]]:
        """Each account's used and allowed bytes."""
        usual = int(self._context.config.quota_gb * 1e9)
        return dict.fromkeys(user_ids, (0, usual)) | {
            row.id: (
                int(row.sessions or 0) + int(row.uploads or 0),
                usual if row.quota is None else row.quota,
            )
            for row in self._context.db.rows(_KEPT, ids=list(user_ids))
        }


def _as_stored(new: Stream, before: Sequence[Stream], stored: Sequence[Stream]) -> Stream:
    """A session that keeps fewer channels or a lower rate than its rig gives will go on doing so."""
    old, kept = (next((s for s in streams if s.name == new.name), None) for streams in (before, stored))
    if old is None or kept is None:
        return new
    if kept.rate_hz < old.rate_hz:
        new = replace(new, rate_hz=min(new.rate_hz, kept.rate_hz), dtype=kept.dtype)
    return replace(new, channels=kept.channels) if len(kept.channels) < len(old.channels) else new
