"""The database of a lab that has been in use for long. Its sessions have no folders.

A lab with more accounts has been in use for longer, so that each account and each week holds as much.
"""

import hashlib
import random
import time
from collections.abc import Callable
from contextlib import closing
from types import SimpleNamespace
from typing import Any

from sqlalchemy import insert

from server.config import Config
from server.db import Database, models
from server.sessions.catalogue import index
from sim_backend.settings import MultimodalSettings

SESSIONS_EACH = 100
RIGS = ("multimodal", "array16", "winer7", "fm")
RARE_WORD = "zebrafish"
"""In five sessions, however many there are."""
_WORDS = [
    "baseline",
    "alpha",
    "theta",
    "seizure",
    "dopamine",
    "calibration",
    "coil",
    "noise",
    "sleep",
    "pilot",
]
_ACTIONS = ("lease.take", "lease.release", "session.start", "session.stop", "rig.configure", "auth.login")
_UPLOAD = {"duration_s": 60.0, "signals": [], "n_events": 0, "simulated": False, "notices": []}
_SOURCE = (
    {"stream": "potential", "channels": ["ch0"], "bad": []}
    | dict.fromkeys(("reference", "highpass_hz", "lowpass_hz", "notch_hz"))
    | {"zero_phase": False}
)
_DAY_S = 86_400

Columns = dict[str, Any]


def populate(config: Config, accounts: int, *, sessions_each: int = SESSIONS_EACH) -> None:
    """Add `accounts` to a lab that has run once and has accounts 1 and 2, which get their share of all."""
    rng, now = random.Random(0), time.time()
    settings = MultimodalSettings().model_dump(mode="json")
    with closing(Database(config)) as database, database.write() as tx:

        def add(table: Any, each: int, columns: Callable[[int, int, float], Columns]) -> None:
            """`columns` takes a row's number, its owner and its time. A day has `each` rows."""
            count = each * accounts
            rows = [columns(n, n % accounts + 1, now - (count - n) * _DAY_S / each) for n in range(count)]
            tx.execute(insert(table.__table__), rows)

        def owned(kind: str, n: int, user: int, at: float) -> Columns:
            return {"id": key(kind, n), "user_id": user, "created_at": at}

        def sharable(kind: str, n: int, user: int, at: float) -> Columns:
            name = f"{rng.choice(_WORDS)} {n}"
            return owned(kind, n, user, at) | {"name": name, "shared": rng.random() < 0.1}

        def session(n: int, user: int, at: float) -> Columns:
            rare = RARE_WORD if n % (accounts * sessions_each // 5) == 1 else ""
            row = sharable("session", n, user, at) | {
                "rig_id": rng.choice(RIGS),
                "notes": f"Recorded for the {rng.choice(_WORDS)} study. {rare}",
                "tags": [rng.choice(_WORDS)],
                "subject": None,
            }
            index(entry := SimpleNamespace(**row), f"user{user}")  # type: ignore[arg-type]
            return row | {
                "model": row["rig_id"],
                "simulated": True,
                "state": "complete" if rng.random() < 0.98 else "interrupted",
                "settings": settings,
                "subject_id": key("subject", user - 1) if n // accounts % 2 else None,
                "search_text": entry.search_text,
                "duration_s": 600.0,
                "size_bytes": 1_200_000,
                "deleted_at": at if rng.random() < 0.02 else None,
            }

        people = [
            {"id": n, "name": f"user{n}", "folded_name": f"user{n}", "role": "member", "created_at": now}
            for n in range(3, accounts + 1)
        ]
        tx.execute(insert(models.User), people)
        rig = {"name": "Mine", "driver": "multimodal", "settings": {}}
        add(models.Rig, 1, lambda *row: owned("rig", *row) | rig)
        add(models.Subject, 1, lambda *row: sharable("subject", *row))
        add(models.Preset, 1, lambda *row: sharable("preset", *row) | {"model": "fm", "settings": {}})
        add(models.Session, sessions_each, session)
        add(
            models.Lease,
            sessions_each // 2,
            lambda n, user, at: (
                owned("lease", n, user, at)
                | {
                    "rig_id": rng.choice(RIGS),
                    "ticket": 1,
                    "expires_at": at,
                    "granted_at": at,
                    "ended_at": at,
                }
            ),
        )
        add(
            models.Booking,
            10,
            lambda n, user, at: (
                owned("booking", n, user, at)
                | {
                    "rig_id": rng.choice(RIGS),
                    "title": "",
                    "starts_at": at,
                    "ends_at": at + 1800,
                    "state": "claimed",
                }
            ),
        )
        run = {"state": "complete", "protocol": {"steps": []}, "software_version": "0", "duration_s": 60.0}
        add(models.Run, 10, lambda *row: sharable("run", *row) | run | {"rig_id": rng.choice(RIGS)})
        upload = {"size_bytes": 10**6, "summary": _UPLOAD}
        add(models.Upload, 3, lambda *row: sharable("upload", *row) | upload)
        add(
            models.Detection,
            10,
            lambda n, user, at: (
                owned("detection", n, user, at)
                | {"session_id": key("session", n), "kind": "seizures", "state": "complete", "blind": False}
                | {"options": {}, "source": _SOURCE, "software_version": "0"}
            ),
        )
        add(
            models.Alert,
            10,
            lambda n, user, at: (
                {"id": key("alert", n), "at": at, "last_at": at, "count": 1, "user_id": user}
                | {
                    "kind": "run_ended",
                    "rig_id": "fm",
                    "subject": "",
                    "message": "A run ended.",
                    "pending": [],
                }
            ),
        )
        add(
            models.AuditEntry,
            2 * sessions_each,
            lambda n, user, at: (
                {"at": at, "user": f"user{user}", "action": rng.choice(_ACTIONS)}
                | {"target": rng.choice(RIGS), "detail": {}}
            ),
        )


def key(kind: str, number: int) -> str:
    """An id that is in no order, as real ones are."""
    return hashlib.blake2s(f"{kind} {number}".encode(), digest_size=8).hexdigest()
