"""The catalog's format version, and bringing an older catalog up to it.

Alembic is loaded only for that, as it would take a tenth of a gateway's memory for good.
"""

from sqlalchemy import (
    Column,
    Connection,
    MetaData,
    PrimaryKeyConstraint,
    String,
    Table,
    insert,
    inspect,
    select,
)

from fullrank.errors import NewerFormatError, SetupError
from fullrank_gateway.catalog import schema
from fullrank_gateway.catalog.engine import collation

FORMAT_VERSION = 5
_OLDEST_VERSION = 4

# One row, in the table that Alembic would make.
_revision = Table(
    "alembic_version",
    MetaData(),
    Column("version_num", String(32), nullable=False),
    PrimaryKeyConstraint("version_num", name="alembic_version_pkc"),
)


def migrate(connection: Connection) -> str | None:
    """Take the next step, within the caller's transaction. Raises SetupError or NewerFormatError.

    Returns how far it has come, and must then be called again, or None once the catalog is current.
    """
    found = version_of(connection)
    if not found:
        _create(connection)
    elif found < _OLDEST_VERSION:
        raise SetupError(
            f"The catalog has format version {found}, which no release wrote. "
            "Run `fullrank catalog rebuild`."
        )
    elif found < FORMAT_VERSION:
        _upgrade(connection)
        return "tables"
    elif _is_converting(connection):
        from fullrank_gateway.catalog.migrations import v5_rows

        return v5_rows.advance(connection)
    return None


def is_current(connection: Connection) -> bool:
    """Raises NewerFormatError."""
    return version_of(connection) == FORMAT_VERSION and not _is_converting(connection)


def _is_converting(connection: Connection) -> bool:
    return inspect(connection).has_table("conversion")


def _create(connection: Connection) -> None:
    # With no check first, so that another program's table of the same name is an error.
    schema.metadata.create_all(connection, checkfirst=False)
    _revision.create(connection, checkfirst=True)
    connection.execute(insert(_revision).values(version_num=str(FORMAT_VERSION)))
    collation.sort_as_bytes(connection, schema.metadata.tables)


def _upgrade(connection: Connection) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", "fullrank_gateway.catalog:migrations")
    command.upgrade(config, str(FORMAT_VERSION))


def version_of(connection: Connection) -> int:
    """An empty database has version 0. Raises NewerFormatError."""
    if not inspect(connection).has_table(_revision.name):
        return 0
    return require_known(connection.scalar(select(_revision)) or "0")


def require_known(revision: str) -> int:
    """Revisions are named by their format version, so that a later one can be told."""
    if not revision.isdecimal() or int(revision) > FORMAT_VERSION:
        raise NewerFormatError("The catalog", revision, FORMAT_VERSION)
    return int(revision)
