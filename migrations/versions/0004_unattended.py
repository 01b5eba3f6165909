"""Sessions and runs that resume, schedules, alerts and the rigs' logs."""

import sqlalchemy as sa
from alembic import op

revision = "0004"
down_revision = "0003"


def upgrade() -> None:
    op.create_table(
        "alert_choices",
        sa.Column("id", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("addresses", sa.JSON(), nullable=False),
        sa.Column("mail", sa.String(), nullable=True),
        sa.Column("muted", sa.JSON(), nullable=False),
        sa.Column("read_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["id"], ["users.id"], name=op.f("fk_alert_choices_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_alert_choices")),
    )
    op.create_table(
        "alerts",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("last_at", sa.Double(), nullable=False),
        sa.Column("count", sa.Integer(), nullable=False),
        sa.Column("kind", sa.String(), nullable=False),
        sa.Column("rig_id", sa.String(), nullable=True),
        sa.Column("user_id", sa.Integer(), nullable=True),
        sa.Column("subject", sa.String(), nullable=False),
        sa.Column("message", sa.String(), nullable=False),
        sa.Column("pending", sa.JSON(), nullable=False),
        sa.ForeignKeyConstraint(["user_id"], ["users.id"], name=op.f("fk_alerts_user_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_alerts")),
    )
    op.create_index(op.f("ix_alerts_at"), "alerts", ["at"], unique=False)
    op.create_index(op.f("ix_alerts_user_id"), "alerts", ["user_id"], unique=False)
    op.create_table(
        "rig_log",
        sa.Column("id", sa.Integer(), nullable=False),
        sa.Column("rig_id", sa.String(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("kind", sa.String(), nullable=False),
        sa.Column("message", sa.String(), nullable=False),
        sa.Column("detail", sa.String(), nullable=False),
        sa.Column("user_id", sa.Integer(), nullable=True),
        sa.Column("session_id", sa.String(), nullable=True),
        sa.ForeignKeyConstraint(["user_id"], ["users.id"], name=op.f("fk_rig_log_user_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_rig_log")),
    )
    op.create_index(op.f("ix_rig_log_at"), "rig_log", ["at"], unique=False)
    op.create_index(op.f("ix_rig_log_rig_id"), "rig_log", ["rig_id"], unique=False)
    op.create_table(
        "schedules",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("user_id", sa.Integer(), nullable=False),
        sa.Column("rig_id", sa.String(), nullable=False),
        sa.Column("name", sa.String(), nullable=False),
        sa.Column("starts_at", sa.Double(), nullable=False),
        sa.Column("until", sa.Double(), nullable=False),
        sa.Column("duration_s", sa.Double(), nullable=False),
        sa.Column("every_s", sa.Double(), nullable=False),
        sa.Column("time_zone", sa.String(), nullable=False),
        sa.Column("recipe", sa.JSON(none_as_null=True), nullable=False),
        sa.Column("cancelled", sa.Boolean(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["rig_id"], ["rigs.id"], name=op.f("fk_schedules_rig_id"), ondelete="CASCADE"
        ),
        sa.ForeignKeyConstraint(["user_id"], ["users.id"], name=op.f("fk_schedules_user_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_schedules")),
    )
    op.create_index(op.f("ix_schedules_user_id"), "schedules", ["user_id"], unique=False)
    op.add_column("bookings", sa.Column("schedule_id", sa.String(), nullable=True))
    op.add_column("bookings", sa.Column("outcome", sa.String(), nullable=True))
    op.create_index("ix_bookings_due", "bookings", ["outcome", "starts_at"], unique=False)
    op.create_index(op.f("ix_bookings_schedule_id"), "bookings", ["schedule_id"], unique=False)
    op.add_column("runs", sa.Column("resumption", sa.JSON(none_as_null=True), nullable=True))
    op.add_column("sessions", sa.Column("options", sa.JSON(none_as_null=True), nullable=True))
