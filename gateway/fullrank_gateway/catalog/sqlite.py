"""A catalog in a SQLite file."""

import sqlite3
from contextlib import AbstractContextManager
from pathlib import Path

from sqlalchemy import URL, Connection, Engine, Pool, QueuePool, StaticPool, create_engine, event
from sqlalchemy.exc import DBAPIError

from fullrank.errors import FullrankError, SetupError
from fullrank_gateway.catalog import nodes, versioning
from fullrank_gateway.catalog.backend import Backend, cause_of
from fullrank_gateway.errors import ClusterFullError, UnavailableError

_SUFFIXES = ("", "-wal", "-shm")
# Writes wait while the journal is copied into the file. The more it holds by then, the more of
# its pages have been written over, and need no copy.
_JOURNAL_PAGES = 4_000
# A long read makes the journal grow, and it shrinks to this afterwards.
_JOURNAL_BYTES = 32 << 20
# Enough for those of a commit. A list of values makes a new statement for each length, and a large
# one, so the driver's usual 128 for each connection would come to tens of megabytes.
_KEPT_STATEMENTS = 32


class SQLite(Backend):
    def __init__(self, path: Path, *, shared: bool = False) -> None:
        self._path = path
        self.shared = shared
        self.engine = _engine(path, QueuePool, statements=0)
        # Always the same connection, since a commit empties the caches of all the others.
        self.writer = _engine(path, StaticPool, statements=_KEPT_STATEMENTS)
        self.on_loop = _engine(path, StaticPool, statements=_KEPT_STATEMENTS)

    def connect_for_look_up(self) -> AbstractContextManager[Connection]:
        return self.engine.connect()

    def begin_migration(self, connection: Connection) -> None:
        self.begin_write(connection)

    def begin_read(self, connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN")

    def begin_write(self, connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN IMMEDIATE")

    def failure(self, error: DBAPIError) -> FullrankError:
        if getattr(error.orig, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
            return ClusterFullError("The disk that holds the catalog is full.")
        return UnavailableError(f"The catalog failed: {cause_of(error)}.")

    def refusal(self, error: DBAPIError) -> SetupError:
        return SetupError(
            f"The catalog {self._path} cannot be opened: {cause_of(error)}. "
            "If it is damaged, run `fullrank catalog rebuild`."
        )


def read_nodes(path: Path) -> list[nodes.Node]:
    """Return the nodes of a catalog, and leave it as it is. Raises SetupError."""
    place = f"{path.absolute().as_uri()}?mode=ro&immutable=1"
    engine = create_engine("sqlite://", creator=lambda: sqlite3.connect(place, uri=True))
    try:
        with engine.connect() as connection:
            versioning.version_of(connection)
            return nodes.all_nodes(connection)
    except (DBAPIError, ValueError) as error:
        cause = cause_of(error) if isinstance(error, DBAPIError) else error
        raise SetupError(f"{path} cannot be read as a catalog: {cause}.") from None
    finally:
        engine.dispose()


def move(database: Path, to: Path | None) -> None:
    """Move a closed database with its journal, or delete it."""
    for suffix in _SUFFIXES:
        if (path := Path(f"{database}{suffix}")).exists():
            if to is None:
                path.unlink()
            else:
                path.replace(f"{to}{suffix}")


def _engine(path: Path, pool: type[Pool], *, statements: int) -> Engine:
    options = {"check_same_thread": False, "cached_statements": statements}
    url = URL.create("sqlite", database=str(path))
    engine = create_engine(url, poolclass=pool, connect_args=options)
    event.listen(engine, "connect", _configure)
    return engine


def _configure(connection: sqlite3.Connection, _: object) -> None:
    # Python's own transaction handling would leave reads and schema changes outside.
    connection.isolation_level = None
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute(f"PRAGMA wal_autocheckpoint = {_JOURNAL_PAGES}")
    connection.execute(f"PRAGMA journal_size_limit = {_JOURNAL_BYTES}")
