"""A catalog in a SQLite file."""

import asyncio
import logging
import re
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from weakref import WeakSet

from sqlalchemy import Connection, Engine, NullPool, Pool, QueuePool, StaticPool, create_engine
from sqlalchemy.exc import DBAPIError

from fullrank.errors import FullrankError, SetupError
from fullrank_gateway.catalog.engine import disk, versioning
from fullrank_gateway.catalog.engine.backend import Backend, Scope, cause_of
from fullrank_gateway.catalog.engine.pipeline import Pipeline
from fullrank_gateway.catalog.layout import nodes
from fullrank_gateway.errors import (
    CatalogDamagedError,
    CatalogFullError,
    CatalogStalledError,
    CatalogUnwritableError,
    UnavailableError,
)
from fullrank_gateway.settings import Tuning
from fullrank_runtime.sqlite_version import require_recent_sqlite
from fullrank_runtime.tasks import stop
from fullrank_runtime.threads import in_thread

log = logging.getLogger("fullrank.catalog")

_SUFFIXES = ("", "-wal", "-shm")
# Writes wait while the journal is copied into the file. The more it holds by then, the more of
# its pages have been written over, and need no copy.
_JOURNAL_PAGES = 4_000
# A long read makes the journal grow, and it shrinks to this afterwards.
_JOURNAL_BYTES = 32 << 20
# Enough for those of a commit. A list of values makes a new statement for each length, and a large
# one, so the driver's usual 128 for each connection would come to tens of megabytes.
_KEPT_STATEMENTS = 32

# Enough to release the whole reserve, which is filled again meanwhile.
_MOST_TRIES = 64
_MOST_PAGES = (1 << 30) - 1

_EXCLUSIVE = "vfs=unix-excl"
_EMPTY_WRITE = "PRAGMA user_version = 0"
_BUSY_SECONDS = 5
_SETTINGS = (
    "journal_mode = WAL",
    "synchronous = FULL",
    "foreign_keys = ON",
    # So that a damaged page is an error when it is read, and is not written to.
    "cell_size_check = ON",
    f"wal_autocheckpoint = {_JOURNAL_PAGES}",
    f"journal_size_limit = {_JOURNAL_BYTES}",
)
# In this mode SQLite reads a journal with no file for its index.
_READ_ONLY_SETTINGS = ("locking_mode = EXCLUSIVE",)

_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_TOOBIG)
_UNWRITABLE = (sqlite3.SQLITE_IOERR, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)
_UNREADABLE = ("SQLITE_IOERR_READ", "SQLITE_IOERR_SHORT_READ", "SQLITE_IOERR_CORRUPTFS")
# The schema is stored as text, in which a flipped bit renames something.
_SCHEMA_ERRORS = re.compile("no such (table|column|collation)|has no column|foreign key mismatch")
_FULL = (
    "The disk that holds the catalog is full. Reads and deletes go on. "
    "Make room on the gateway's disk, and uploads resume."
)
_STALLED = (
    "The disk that holds the catalog does not answer. Service resumes once the gateway's disk does."
)


class SQLite(Backend):
    """Unless it is shared, no other process can open the file.

    SQLite then keeps its journal's index in memory. Otherwise that is a mapped file, through which
    a frozen disk stops reads too, and a disk that turns read-only kills the process with SIGBUS.
    """

    def __init__(self, path: Path, *, shared: bool = False) -> None:
        require_recent_sqlite()
        self._path = path
        self.shared = shared
        options = "vfs=unix" if shared else _EXCLUSIVE
        self.engine = _engine(path, options, QueuePool, statements=0)
        # Always the same connection, since a commit empties the caches of all the others.
        self._writer = _engine(path, options, StaticPool, statements=_KEPT_STATEMENTS)
        # Unless it is shared, one thread does all the look-ups.
        pool = QueuePool if shared else StaticPool
        self._look_ups = _engine(path, options, pool, statements=_KEPT_STATEMENTS)

    def connect_for_look_up(self) -> AbstractContextManager[Connection]:
        return self._look_ups.connect()

    def begin_migration(self, connection: Connection) -> None:
        self.begin_write(connection)

    def begin_read(self, connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN")

    def begin_write(self, connection: Connection) -> None:
        connection.exec_driver_sql("BEGIN IMMEDIATE")

    @contextmanager
    def transaction(self, scope: Scope) -> Iterator[Pipeline]:
        with self._writer.begin() as connection:
            self.begin_write(connection)
            yield Pipeline(connection)

    def failure(self, error: DBAPIError) -> FullrankError:
        code, cause = _code(error), cause_of(error)
        if code == sqlite3.SQLITE_FULL:
            return CatalogFullError(_FULL)
        if code in _DAMAGED or getattr(error.orig, "sqlite_errorname", "") in _UNREADABLE:
            return CatalogDamagedError(f"SQLite reports {cause!r}")
        # The driver's own complaint, which goes on to quote the value.
        if cause.startswith("Could not decode"):
            return CatalogDamagedError("a text in it is not UTF-8")
        if code == sqlite3.SQLITE_ERROR and _SCHEMA_ERRORS.search(cause):
            return CatalogDamagedError(f"SQLite reports {cause!r}")
        if code in _UNWRITABLE:
            return CatalogUnwritableError(_describe_unwritable(cause))
        return UnavailableError(f"The catalog failed: {cause}.")

    def refusal(self, error: DBAPIError) -> SetupError:
        advice = "If it is damaged, run `fullrank catalog rebuild`."
        if _code(error) == sqlite3.SQLITE_BUSY:
            advice = "Stop the program that has it open."
        elif _code(error) in (sqlite3.SQLITE_FULL, *_UNWRITABLE):
            advice = "See that its disk has room, and can be written."
        return SetupError(f"The catalog {self._path} cannot be opened: {cause_of(error)}. {advice}")

    def close(self) -> None:
        self._look_ups.dispose()
        self._writer.dispose()
        super().close()


class GatewaySQLite(SQLite):
    """The catalog of a running gateway, which goes on through what happens to its disk."""

    def __init__(self, path: Path, tuning: Tuning) -> None:
        self._test_interval = tuning.disk_test_interval
        self.look_interval = tuning.disk_look_interval
        super().__init__(path)
        # A new connection each time: one that was opened on a read-only disk stays read-only.
        self._tests = _engine(path, _EXCLUSIVE, NullPool, statements=0)
        self._reserve = disk.Reserve(path.parent)
        self._stalls = disk.StallDetector()
        self._test_due = 0.0
        # Why the latest test could not write.
        self._unwritable = ""
        self._has_free_pages = False
        self._is_limited = False
        # While the file could only be opened for reading: the one connection, and its lock.
        self._read_only: Engine | None = None
        self._reading = threading.RLock()

    def connect(self) -> AbstractContextManager[Connection]:
        return self._connect(self.engine)

    def connect_for_look_up(self) -> AbstractContextManager[Connection]:
        return self._connect(self._look_ups)

    def begin_migration(self, connection: Connection) -> None:
        super().begin_migration(connection)
        # SQLite opens a read-only file without a word, and objects only to a write.
        connection.exec_driver_sql(_EMPTY_WRITE)

    def begin_write(self, connection: Connection) -> None:
        if self._is_limited or self._reserve.is_disk_full:
            self._limit_growth(connection)
        super().begin_write(connection)

    def timing(self) -> AbstractContextManager[None]:
        return self._stalls.timing()

    def failure(self, error: DBAPIError) -> FullrankError:
        failure = super().failure(error)
        if isinstance(failure, CatalogUnwritableError):
            self._test_due = 0.0
        return failure

    def make_room(self, error: DBAPIError, tries: int) -> bool:
        if _code(error) in _UNWRITABLE and tries == 1:
            self._reserve.fill()
        if not self._lacks_room(error):
            return False
        # SQLite holds no lock on the journal, and takes zeros at its end for room.
        journal = Path(f"{self._path}-wal")
        is_spent = tries > 1 and not self._reserve.release(tries - 2, to=journal)
        # The last resort is to wait for those who read from the journal.
        self._checkpoint("RESTART" if is_spent else "PASSIVE")
        return tries <= (2 if is_spent else _MOST_TRIES)

    def open_for_reading(self, error: DBAPIError) -> bool:
        if not (isinstance(self.failure(error), CatalogUnwritableError) and self._path.exists()):
            return False
        self._unwritable = disk.write_probe(self._path.parent) or cause_of(error)
        self._fall_back()
        return True

    def problem(self) -> str:
        if self._stalls.is_stalled:
            return _STALLED
        if self._unwritable:
            return _describe_unwritable(self._unwritable)
        return _FULL if self._reserve.is_disk_full else ""

    def is_ready(self) -> bool:
        """Reads go on while the disk takes no writes, and no other gateway could serve them."""
        return not self._stalls.is_stalled

    def require_progress(self) -> None:
        self._test_due = 0.0
        if self._stalls.is_stalled:
            raise CatalogStalledError(_STALLED)

    def require_writable(self) -> None:
        if self._stalls.is_stalled:
            raise CatalogStalledError(_STALLED)
        if self._read_only:
            self._require_test_passed()

    def require_room(self) -> None:
        self.require_writable()
        self._require_test_passed()
        # If the catalog itself has filled the disk, deletes make room only inside its file.
        if self._reserve.is_disk_full and not self._has_free_pages:
            raise CatalogFullError(_FULL)

    async def watch(self) -> None:
        test: asyncio.Task[None] | None = None
        logged = ""
        try:
            while True:
                if (test is None or test.done()) and (logged or time.monotonic() > self._test_due):
                    self._test_due = time.monotonic() + self._test_interval
                    test = asyncio.create_task(in_thread(self._test))
                await asyncio.sleep(self.look_interval)
                if (problem := self.problem()) != logged:
                    level = logging.ERROR if (logged := problem) else logging.INFO
                    log.log(level, "%s", problem or "The disk that holds the catalog works again.")
        finally:
            await stop([test] if test else [])

    def close(self) -> None:
        if self._read_only:
            self._read_only.dispose()
        super().close()
        if self._reserve.is_disk_full:
            # The journal has just been deleted, and the next start needs its room.
            self._reserve.fill()

    @contextmanager
    def _connect(self, engine: Engine) -> Iterator[Connection]:
        if self._read_only:
            with self._reading:
                if self._read_only:
                    with self._read_only.connect() as connection:
                        yield connection
                    return
        with engine.connect() as connection:
            yield connection

    def _checkpoint(self, mode: str) -> None:
        """Copy the journal into the file, so that the next write reuses it from its start."""
        with suppress(DBAPIError), self._tests.connect() as connection:
            for times in range(_MOST_TRIES):
                try:
                    connection.exec_driver_sql(f"PRAGMA wal_checkpoint({mode})")
                    return
                except DBAPIError as error:
                    if not (self._lacks_room(error) and self._reserve.release(times)):
                        return

    def _lacks_room(self, error: DBAPIError) -> bool:
        """A quota, or a lack of room for a new file, shows as any other failure of a write."""
        is_unexplained = _code(error) in _UNWRITABLE and self._reserve.is_disk_full
        return is_unexplained or _code(error) == sqlite3.SQLITE_FULL

    def _limit_growth(self, connection: Connection) -> None:
        """Keep new pages out of the journal unless the file has room for them.

        A journal that cannot be copied into the file is never reused. Then no write would fit,
        not even the collection of garbage, which frees pages for the next deletes.
        """
        pages, self._is_limited = _MOST_PAGES, self._reserve.is_disk_full
        with suppress(OSError):
            if self._is_limited:
                size = self._path.stat().st_size + self._reserve.room() // 2
                pages = max(1, size // connection.exec_driver_sql("PRAGMA page_size").scalar_one())
        connection.exec_driver_sql(f"PRAGMA max_page_count = {pages}")

    def _require_test_passed(self) -> None:
        if self._unwritable and self._reserve.is_disk_full:
            raise CatalogFullError(_describe_unwritable(self._unwritable))
        if self._unwritable:
            raise CatalogUnwritableError(_describe_unwritable(self._unwritable))

    def _test(self) -> None:
        with self._stalls.timing():
            self._reserve.fill()
            cause = disk.write_probe(self._path.parent)
        self._stalls.note_answer()
        if not self._read_only:
            failure = self._write_nothing()
            self._unwritable = failure and (cause or failure)
        elif not cause or self._reserve.is_disk_full:
            self._reopen()

    def _write_nothing(self) -> str:
        """Commit a write that changes nothing. Return why the disk refuses it, or nothing."""
        tries = 0
        while True:
            try:
                with self._stalls.timing(), self._tests.connect() as connection:
                    free = _bytes_in(connection, "freelist_count")
                    self._has_free_pages = free > disk.MARGIN_BYTES
                    # If another write is under way, that is test enough.
                    connection.exec_driver_sql("PRAGMA busy_timeout = 0")
                    # A checkpoint may take long, and no other test would run meanwhile.
                    connection.exec_driver_sql("PRAGMA wal_autocheckpoint = 0")
                    connection.exec_driver_sql(_EMPTY_WRITE)
                return ""
            except DBAPIError as error:
                if _code(error) == sqlite3.SQLITE_BUSY:
                    return self._unwritable
                if not self.make_room(error, tries := tries + 1):
                    is_refused = isinstance(self.failure(error), CatalogUnwritableError)
                    return cause_of(error) if is_refused else ""

    def _reopen(self) -> None:
        """The reading connection takes no locks, so it must never be open beside another."""
        with self._reading:
            assert self._read_only
            self._read_only.dispose()
            if failure := self._write_nothing():
                self._unwritable = failure
                self._fall_back()
            else:
                self._read_only, self._unwritable = None, ""

    def _fall_back(self) -> None:
        super().close()
        journal = Path(f"{self._path}-wal")
        has_journal = journal.exists() and journal.stat().st_size > 0
        options = "mode=ro&vfs=unix-none" if has_journal else "mode=ro&immutable=1"
        connect = partial(_open, self._path, options, _KEPT_STATEMENTS, _READ_ONLY_SETTINGS)
        self._read_only = create_engine("sqlite://", creator=connect, poolclass=StaticPool)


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


def used_bytes(connection: Connection) -> int:
    """Return about the size of a copy."""
    return _bytes_in(connection, "page_count") - _bytes_in(connection, "freelist_count")


def move(database: Path, to: Path | None) -> None:
    """Move a closed database with its journal, or delete it."""
    for suffix in _SUFFIXES:
        if (path := Path(f"{database}{suffix}")).exists():
            if to is None:
                path.unlink()
            else:
                path.replace(f"{to}{suffix}")


class _Connection(sqlite3.Connection):
    """A rollback also ends the queries that were not read to their end.

    The driver leaves them open, and each holds on to its snapshot. A query that an error has cut
    short lives as long as the traceback, and the connection's next reads would be out of date.
    """

    @cached_property
    def _cursors(self) -> WeakSet[sqlite3.Cursor]:
        return WeakSet()

    def cursor(self) -> sqlite3.Cursor:  # type: ignore[override]
        self._cursors.add(cursor := super().cursor())
        return cursor

    def rollback(self) -> None:
        for cursor in list(self._cursors):
            cursor.close()
        self._cursors.clear()
        super().rollback()


def _engine(path: Path, options: str, pool: type[Pool], *, statements: int) -> Engine:
    connect = partial(_open, path, options, statements, _SETTINGS)
    return create_engine("sqlite://", creator=connect, poolclass=pool)


def _open(
    path: Path, options: str, statements: int, settings: tuple[str, ...]
) -> sqlite3.Connection:
    connection = sqlite3.connect(
        f"{path.absolute().as_uri()}?{options}",
        uri=True,
        timeout=_BUSY_SECONDS,
        # Python's own transaction handling would leave reads and schema changes outside.
        isolation_level=None,
        check_same_thread=False,
        cached_statements=statements,
        factory=_Connection,
    )
    try:
        for setting in settings:
            connection.execute(f"PRAGMA {setting}")
    except BaseException:
        connection.close()
        raise
    return connection


def _code(error: DBAPIError) -> int:
    """Return SQLite's primary result code, or 0 for an error of the driver's own."""
    return getattr(error.orig, "sqlite_errorcode", 0) & 0xFF


def _bytes_in(connection: Connection, counter: str) -> int:
    pages: int = connection.exec_driver_sql(f"PRAGMA {counter}").scalar_one()
    size: int = connection.exec_driver_sql("PRAGMA page_size").scalar_one()
    return pages * size


def _describe_unwritable(cause: str) -> str:
    return (
        f"The disk that holds the catalog cannot be written: {cause}. Reads go on. "
        "Mend the gateway's disk, and changes resume."
    )
