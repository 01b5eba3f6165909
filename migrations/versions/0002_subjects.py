"""Subjects, people's setups of rigs, and a session's subject, channels and montages."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "subjects",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("user_id", sa.Integer(), nullable=False),
        sa.Column("species", sa.String(), nullable=True),
        sa.Column("strain", sa.String(), nullable=True),
        sa.Column("sex", sa.String(), nullable=True),
        sa.Column("birth_date", sa.String(), nullable=True),
        sa.Column("weight_g", sa.Double(), nullable=True),
        sa.Column("group", sa.String(), nullable=True),
        sa.Column("implant_date", sa.String(), nullable=True),
        sa.Column("description", sa.String(), nullable=True),
        sa.Column("electrodes", sa.JSON(none_as_null=True), nullable=False),
        sa.Column("name", sa.String(), nullable=False),
        sa.Column("shared", sa.Boolean(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(["user_id"], ["users.id"], name=op.f("fk_subjects_user_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_subjects")),
        sa.UniqueConstraint("user_id", "name", name=op.f("uq_subjects_user_id")),
    )
    op.create_index(op.f("ix_subjects_user_id"), "subjects", ["user_id"], unique=False)
    op.create_table(
        "rig_setups",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("user_id", sa.Integer(), nullable=False),
        sa.Column("rig_id", sa.String(), nullable=False),
        sa.Column("subject_id", sa.String(), nullable=True),
        sa.Column("channels", sa.JSON(none_as_null=True), nullable=False),
        sa.Column("montages", sa.JSON(none_as_null=True), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["rig_id"], ["rigs.id"], name=op.f("fk_rig_setups_rig_id"), ondelete="CASCADE"
        ),
        sa.ForeignKeyConstraint(["user_id"], ["users.id"], name=op.f("fk_rig_setups_user_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_rig_setups")),
        sa.UniqueConstraint("user_id", "rig_id", name=op.f("uq_rig_setups_user_id")),
    )
    op.create_index(op.f("ix_rig_setups_user_id"), "rig_setups", ["user_id"], unique=False)
    op.add_column("sessions", sa.Column("subject_id", sa.String(), nullable=True))
    op.add_column("sessions", sa.Column("channels", sa.JSON(none_as_null=True), nullable=True))
    op.add_column("sessions", sa.Column("montages", sa.JSON(none_as_null=True), nullable=True))
    op.create_index(op.f("ix_sessions_subject_id"), "sessions", ["subject_id"], unique=False)
