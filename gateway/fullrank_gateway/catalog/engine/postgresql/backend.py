"""The catalog's transactions and errors, in PostgreSQL's terms."""

import asyncio
import secrets
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import count
from typing import Any

import psycopg
from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from fullrank.errors import FullrankError, SetupError
from fullrank_gateway.catalog.engine import versioning
from fullrank_gateway.catalog.engine.backend import Backend, Scope, cause_of
from fullrank_gateway.catalog.engine.pipeline import Pipeline
from fullrank_gateway.catalog.engine.postgresql import connection as connections
from fullrank_gateway.catalog.engine.postgresql import locking, options, reserve
from fullrank_gateway.catalog.engine.postgresql.monitor import Monitor
from fullrank_gateway.catalog.engine.postgresql.problems import DISK_FULL, Kind, Problem, problem_of
from fullrank_gateway.catalog.engine.statement import Call
from fullrank_gateway.errors import (
    CatalogAwayError,
    CatalogBusyError,
    CatalogDamagedError,
    CatalogFullError,
    UnavailableError,
)
from fullrank_runtime.threads import in_thread

# While the disk is full.
_VACUUM_SECONDS = 2.0
# Enough to release the whole reserve.
_MOST_TRIES = 40
_MIGRATION_LOCK = int.from_bytes(b"fullrank")
# The classes of connection failures, and of shutdowns.
_AWAY = ("08", "57P")
# A table or an index is corrupt.
_DAMAGED = ("XX001", "XX002")


class PostgreSQL(Backend):
    """The URL goes to libpq, so it may name several hosts, certificates and a password file."""

    shared = is_parallel = True

    def __init__(self, url: str) -> None:
        """Raises SetupError."""
        options.ignore_unreadable_home()
        self._monitor = Monitor(options.parse(url))
        self.engine = self._monitor.engine
        self.patience = connections.DEADLINE_SECONDS
        self._own_lock = secrets.choice(locking.OWN_LOCKS)
        self._has_room_inside = False
        try:
            self._monitor.choose()
        except psycopg.Error as error:
            raise _refusal(cause_of(error)) from None

    @contextmanager
    def connect_for_look_up(self) -> Iterator[Connection]:
        with self.engine.connect() as connection:
            driver = _driver_of(connection)
            driver.autocommit = True
            try:
                yield connection
            finally:
                if not driver.closed:
                    driver.autocommit = False

    def begin_migration(self, connection: Connection) -> None:
        _driver_of(connection).is_writing = True
        encoding = connection.exec_driver_sql("SHOW server_encoding").scalar_one()
        if encoding not in ("UTF8", "SQL_ASCII"):
            raise SetupError(f"The catalog's database has the encoding {encoding}. It needs UTF8.")
        if connection.exec_driver_sql("SHOW transaction_read_only").scalar_one() == "on":
            raise _refusal("it is read-only, or a standby")
        if not versioning.is_current(connection):
            # Another gateway may be building an index, which takes any time.
            connection.exec_driver_sql("SET LOCAL lock_timeout = 0")
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})")
            connection.exec_driver_sql("SET LOCAL lock_timeout = '30s'")
            if versioning.version_of(connection):
                connection.exec_driver_sql(locking.WRITE_LOCK)

    def begin_read(self, connection: Connection) -> None:
        connection.execution_options(isolation_level="REPEATABLE READ").begin()

    @contextmanager
    def transaction(self, scope: Scope) -> Iterator[Pipeline]:
        if (problem := self._monitor.problem) and problem.stops_writes:
            raise CatalogAwayError(str(problem))
        # Left to itself, the driver would spend a round trip each on BEGIN and on COMMIT.
        with self.connect_for_look_up() as connection, connection.begin():
            driver, pipeline = _driver_of(connection), Pipeline(connection)
            driver.is_writing = True
            for call in locking.opening(scope, self._own_lock, connections.DEADLINE_SECONDS):
                pipeline.queue(call)
            try:
                # Upkeep that waits in vain for other upkeep is no reason to refuse requests.
                driver.expects_contention = scope == Scope.UPKEEP
                if scope != Scope.GROUPED:
                    pipeline.flush()
                    driver.expects_contention = scope != Scope.EXCLUSIVE
                yield pipeline
                pipeline.queue(Call(connections.COMMIT))
                pipeline.flush()
            except DBAPIError as error:
                if driver.expects_contention and self.is_contention(error):
                    raise CatalogBusyError from error
                raise
            finally:
                driver.expects_contention = False

    def is_contention(self, error: DBAPIError) -> bool:
        return isinstance(error.orig, connections.CONTENTION)

    def is_deadlock(self, error: DBAPIError) -> bool:
        return isinstance(error.orig, psycopg.errors.DeadlockDetected)

    def writes_under_way(self, connection: Connection) -> set[str]:
        return set(connection.exec_driver_sql(locking.UNDER_WAY).scalars())

    def failure(self, error: DBAPIError) -> FullrankError:
        cause, known = error.orig, self._monitor.problem
        assert isinstance(cause, psycopg.Error)
        found, state = problem_of(cause, is_writing=True), cause.sqlstate or ""
        if found and found.kind == Kind.DISK_FULL:
            return CatalogFullError(str(found))
        if state in _DAMAGED:
            return CatalogDamagedError(cause_of(error))
        is_unanswered = isinstance(cause, psycopg.OperationalError) and not state
        if found or error.connection_invalidated or is_unanswered or state.startswith(_AWAY):
            return CatalogAwayError(str(known or found or Problem(Kind.AWAY, cause_of(error))))
        return UnavailableError(f"The catalog failed: {cause_of(error)}.")

    def refusal(self, error: DBAPIError) -> SetupError:
        known = self._monitor.problem
        return _refusal(known.cause if known and known.kind == Kind.AWAY else cause_of(error))

    def opening(self) -> AbstractContextManager[None]:
        return self._monitor.while_answering()

    def require_present(self) -> None:
        if (problem := self._monitor.problem) and problem.stops_reads:
            raise CatalogAwayError(str(problem))

    def require_room(self) -> None:
        if self._is_full and not self._has_room_inside:
            raise CatalogFullError(str(DISK_FULL))

    def make_room(self, error: DBAPIError, tries: int) -> bool:
        if isinstance(error.orig, psycopg.errors.DiskFull) and tries <= _MOST_TRIES:
            self._has_room_inside = False
            with suppress(DBAPIError):
                return reserve.release(self._ask, tries - 1)
            # A later try drops a table, which takes no room.
            return True
        return False

    def is_ready(self) -> bool:
        """A full disk is full for every gateway, and deletes must reach one."""
        return self._is_full or super().is_ready()

    def problem(self) -> str:
        return str(self._monitor.problem or "")

    def generation(self) -> int:
        return self._monitor.generation

    async def watch(self) -> None:
        self._monitor.start()
        try:
            while True:
                await asyncio.sleep(_VACUUM_SECONDS)
                self._has_room_inside = self._is_full and await in_thread(self._reclaim)
        finally:
            await in_thread(self._monitor.stop)

    @property
    def _is_full(self) -> bool:
        return self._monitor.problem == DISK_FULL

    def _reclaim(self) -> bool:
        """Return whether uploads may go on, though the disk is full."""
        tries = count(1)
        while True:
            try:
                reserve.vacuum(self._ask)
                return reserve.has_room_inside(self._ask)
            except DBAPIError as error:
                # A table's first vacuum makes maps of its pages.
                if not self.make_room(error, next(tries)):
                    return False

    def _ask(self, statement: str) -> list[Any]:
        with self.connect_for_look_up() as connection:
            result = connection.exec_driver_sql(statement)
            return list(result) if result.returns_rows else []


def _driver_of(connection: Connection) -> Any:
    return connection.connection.dbapi_connection


def _refusal(cause: str) -> SetupError:
    return SetupError(f"The catalog in PostgreSQL cannot be opened: {cause}.")
