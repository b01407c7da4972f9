"""What gateways need in order to share a catalog."""

from alembic import op
from sqlalchemy import Boolean, Column, Double, Integer, LargeBinary, Text

revision = "2"
down_revision = "1"


def upgrade() -> None:
    op.add_column("jobs", Column("wanted", Text))
    op.create_table(
        "gateways",
        Column("id", Text, primary_key=True),
        Column("host", Text, nullable=False),
        Column("version", Text, nullable=False),
        Column("seen", Double, nullable=False),
        Column("nodes_up", Integer, nullable=False),
        Column("spared", Text, nullable=False),
        Column("healing", Boolean, nullable=False),
    )
    op.create_table("board", Column("document", Text, nullable=False))
    op.create_table(
        "turns",
        Column("subject", LargeBinary, primary_key=True),
        Column("gateway", Text, nullable=False),
    )
