"""Indexes for long lists."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def _partial(name: str, table: str, condition: str, columns: list[str]) -> None:
    op.create_index(
        name, table, columns, sqlite_where=sa.text(condition), postgresql_where=sa.text(condition)
    )


def upgrade() -> None:
    op.create_index("ix_audit_action", "audit", ["action", "id"])
    op.create_index("ix_audit_target", "audit", ["target"])
    op.create_index("ix_bookings_of_rig", "bookings", ["rig_id", "state", "ends_at"])
    op.create_index("ix_rigs_user_id", "rigs", ["user_id"])
    op.create_index("ix_runs_created_at", "runs", ["created_at", "user_id", "shared", "rig_id"])
    op.create_index("ix_uploads_created_at", "uploads", ["created_at", "user_id", "shared"])
    _partial("ix_leases_open", "leases", "ended_at IS NULL", ["rig_id"])

    kept, in_time = "deleted_at IS NULL", ["created_at", "deleted_at"]
    op.create_index("ix_sessions_of_user", "sessions", ["user_id", "deleted_at", "created_at", "size_bytes"])
    _partial("ix_sessions_in_bin", "sessions", "deleted_at IS NOT NULL", in_time)
    _partial("ix_sessions_by_time", "sessions", kept, [*in_time, "duration_s"])
    _partial("ix_sessions_of_rig", "sessions", kept, ["rig_id", *in_time])
    _partial("ix_sessions_in_state", "sessions", kept, ["state", *in_time])
    # An entry of PostgreSQL's holds under 3 kB, and notes can be longer.
    text = ["search_text"] if op.get_bind().dialect.name == "sqlite" else []
    _partial(
        "ix_sessions_search", "sessions", kept, ["shared", *in_time, "user_id", "rig_id", "state", *text]
    )
