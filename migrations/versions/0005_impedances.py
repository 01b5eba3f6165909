"""Measured impedances."""

import sqlalchemy as sa
from alembic import op

revision = "0005"
down_revision = "0004"


def upgrade() -> None:
    op.create_table(
        "impedances",
        sa.Column("id", sa.String(), nullable=False),
        sa.Column("user_id", sa.Integer(), nullable=False),
        sa.Column("rig", sa.String(), nullable=False),
        sa.Column("subject_id", sa.String(), nullable=True),
        sa.Column("simulated", sa.Boolean(), nullable=False),
        sa.Column("frequency_hz", sa.Double(), nullable=False),
        sa.Column("channels", sa.JSON(none_as_null=True), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["subject_id"], ["subjects.id"], name=op.f("fk_impedances_subject_id"), ondelete="SET NULL"
        ),
        sa.ForeignKeyConstraint(["user_id"], ["users.id"], name=op.f("fk_impedances_user_id")),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_impedances")),
    )
    op.create_index(op.f("ix_impedances_subject_id"), "impedances", ["subject_id"], unique=False)
    op.create_index(op.f("ix_impedances_user_id"), "impedances", ["user_id"], unique=False)
