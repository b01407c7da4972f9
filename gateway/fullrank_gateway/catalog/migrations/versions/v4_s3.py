"""What S3 needs: access keys, multipart uploads, tags, checksums and CORS rules."""

from alembic import op
from sqlalchemy import Column, Double, ForeignKey, Integer, LargeBinary, Text

revision = "4"
down_revision = "3"


def upgrade() -> None:
    op.add_column("buckets", Column("region", Text))
    op.add_column("buckets", Column("cors", LargeBinary))
    op.add_column("versions", Column("tags", LargeBinary))
    op.add_column("versions", Column("storage_class", Text))
    op.add_column("versions", Column("checksum", LargeBinary))
    op.add_column("versions", Column("parts", Integer))
    op.create_table(
        "access_keys",
        Column("id", Text, primary_key=True),
        Column("document", LargeBinary, nullable=False),
    )
    op.create_table(
        "part_lists",
        Column("version", Text, ForeignKey("versions.id"), primary_key=True),
        Column("parts", LargeBinary, nullable=False),
    )
    op.create_table(
        "uploads",
        Column("id", Text, primary_key=True),
        Column("bucket", Text, ForeignKey("buckets.name"), nullable=False),
        Column("key", LargeBinary, nullable=False),
        Column("document", LargeBinary, nullable=False),
        Column("touched", Double, nullable=False),
        Column("completed", Text),
    )
    op.create_index("uploads_in_order", "uploads", ["bucket", "key", "id"])
    op.create_index("uploads_by_touched", "uploads", ["touched"])
    op.create_table(
        "parts",
        Column("upload", Text, ForeignKey("uploads.id"), primary_key=True),
        Column("number", Integer, primary_key=True, autoincrement=False),
        Column("version", Text, ForeignKey("versions.id"), nullable=False),
    )
    op.create_index("parts_by_version", "parts", ["version"])
