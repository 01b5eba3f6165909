"""The disk space that accepted sessions and runs have yet to use.

It is worked out from the database and the data folder, so that every server of a cluster and a backup in a
process of its own see the same. Samples are counted uncompressed, since nobody knows how well they will pack.
"""

import json
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from sqlalchemy import Executable, select

from implantlab.recording import RecordingError
from implantlab.recording.files import size_of
from implantlab.recording.journal import JOURNAL, read_journal
from implantlab.signals import Stream
from server.config import Config
from server.db.models import Run, Session

OPEN_ENDED_HOLD_S = 600
"""A session with no set length always holds the space for this much more."""
_PYRAMID = 1.05
_NOTE_GRACE_S = 300
_SESSIONS = select(
    Session.id, Session.user_id, Session.rig_id, Session.run_id, Session.planned_s, Session.duration_s
).where(Session.state == "recording")
_RUNS = select(Run.id, Run.user_id, Run.state, Run.done_s).where(Run.state.in_(("queued", "running")))

Rows = Callable[[Executable], Sequence[Any]]
Stretches = Sequence[tuple[float, float, float]]
"""Where a run records: each stretch's start on the schedule, its length in seconds, and bytes a second."""


def bytes_per_s(streams: Sequence[Stream]) -> float:
    return _PYRAMID * sum(s.rate_hz * len(s.channels) * np.dtype(s.dtype).itemsize for s in streams)


def bytes_after(stretches: Stretches, done_s: float) -> float:
    return sum(rate * min(length_s, max(0.0, at_s + length_s - done_s)) for at_s, length_s, rate in stretches)


@dataclass(frozen=True)
class Claim:
    """`id` is a session's or a run's. A run's claim covers its sessions, whose own `left_bytes` is 0."""

    id: str
    user_id: int
    left_bytes: float
    under_way: bool = True
    rig_id: str | None = None
    """Set for a session that is recording, as are the fields below."""
    streams: tuple[Stream, ...] = ()
    left_s: float | None = None

    @property
    def open_ended(self) -> bool:
        return self.rig_id is not None and self.left_s is None

    @cached_property
    def bytes_per_s(self) -> float:
        return bytes_per_s(self.streams)


def read_claims(config: Config, rows: Rows) -> list[Claim]:
    runs = {}
    for run in rows(_RUNS):
        with suppress(OSError, ValueError):
            left_bytes = bytes_after(json.loads(_note(config, run.id).read_bytes()), run.done_s)
            runs[run.id] = Claim(run.id, run.user_id, left_bytes, under_way=run.state == "running")
    claims = list(runs.values())
    for row in rows(_SESSIONS):
        folder = config.recordings_dir / row.id
        streams = _stored_streams(folder, size_of(folder / JOURNAL))
        left_s = None if row.planned_s is None else max(0.0, row.planned_s - row.duration_s)
        held_s = 0.0 if row.run_id in runs else OPEN_ENDED_HOLD_S if left_s is None else left_s
        claims.append(
            Claim(row.id, row.user_id, held_s * bytes_per_s(streams), True, row.rig_id, streams, left_s)
        )
    return claims


def note_run(config: Config, run_id: str, stretches: Stretches) -> None:
    note = _note(config, run_id)
    note.parent.mkdir(exist_ok=True)
    (draft := note.with_suffix(".new")).write_text(json.dumps(stretches), encoding="utf-8")
    draft.replace(note)


def has_note(config: Config, run_id: str) -> bool:
    return _note(config, run_id).exists()


def clear_old_notes(config: Config, rows: Rows) -> None:
    """A note is written before its run's row, so a new one stays even if it has none."""
    if notes := list(_note(config, "any").parent.glob("*")):
        open_runs = {run.id for run in rows(_RUNS)}
        for note in notes:
            with suppress(OSError):
                if note.name not in open_runs and time.time() > note.stat().st_mtime + _NOTE_GRACE_S:
                    note.unlink()


def _note(config: Config, run_id: str) -> Path:
    return config.data_dir / "reserved" / run_id


@lru_cache(maxsize=4096)
def _stored_streams(folder: Path, _journal_bytes: int) -> tuple[Stream, ...]:
    """Each stream as it is being stored now. The journal grows whenever one changes."""
    try:
        segments = read_journal(folder).segments
    except (RecordingError, OSError):
        return ()
    return tuple({each.stream.name: each.stream for _, each in sorted(segments.items())}.values())
