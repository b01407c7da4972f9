"""The catalog's format version, and bringing an older catalog up to it."""

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from sqlalchemy import Connection

from fullrank.errors import NewerFormatError

FORMAT_VERSION = 4


def migrate(connection: Connection, version: int = FORMAT_VERSION) -> None:
    """Runs within the caller's transaction. Raises NewerFormatError."""
    if version_of(connection) < version:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", "fullrank_gateway.catalog:migrations")
        command.upgrade(config, str(version))


def version_of(connection: Connection) -> int:
    """An empty database has version 0. Raises NewerFormatError."""
    return require_known(MigrationContext.configure(connection).get_current_revision() or "0")


def require_known(revision: str) -> int:
    """Revisions are named by their format version, so that a later one can be told."""
    if not revision.isdecimal() or int(revision) > FORMAT_VERSION:
        raise NewerFormatError("The catalog", revision, FORMAT_VERSION)
    return int(revision)
