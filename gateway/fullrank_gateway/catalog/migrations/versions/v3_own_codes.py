"""The codes that users add."""

from alembic import op
from sqlalchemy import BigInteger, Column, LargeBinary, Text

revision = "3"
down_revision = "2"


def upgrade() -> None:
    op.create_table(
        "codes",
        Column("name", Text, primary_key=True),
        Column("definition", LargeBinary, nullable=False),
        Column("created", BigInteger, nullable=False),
    )
