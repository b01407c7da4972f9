"""A catalog in PostgreSQL, which several gateways share and which may go away."""

import asyncio
import logging
import os
import socket
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import Connection, create_engine, event
from sqlalchemy.exc import DBAPIError

from fullrank.errors import FullrankError, SetupError
from fullrank_gateway.catalog import versioning
from fullrank_gateway.catalog.backend import Backend, cause_of
from fullrank_gateway.errors import CatalogAwayError, ClusterFullError, UnavailableError

log = logging.getLogger("fullrank.catalog")

_PING_SECONDS = 1.0
# A database that takes longer over a ping counts as away.
_PATIENCE_SECONDS = 5.0
# A slower ping says too little about the database's clock.
_PROMPT_SECONDS = 0.25
# A gateway that is silent for this long in the middle of a write is cut off from the database.
# That is well below the time after which the others, who wait for it, would count as dead.
_STALL_SECONDS = 4.0

# The URL may say otherwise.
_DEFAULTS = {
    "application_name": "fullrank",
    "connect_timeout": "5",
    "target_session_attrs": "read-write",
    "tcp_user_timeout": "10000",
}
# An acknowledged change is durable, and the sessions of a gateway that vanishes end.
_SESSION = """
SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off';
SET default_transaction_isolation = 'read committed';
SET lock_timeout = '30s';
SET tcp_keepalives_idle = 30;
SET tcp_keepalives_interval = 10;
"""
_MIGRATION_LOCK = int.from_bytes(b"fullrank")
# This table has one row from the start, and a migration changes it.
_WRITE_LOCK = "SELECT version_num FROM alembic_version FOR UPDATE"
_PING = "SELECT version_num, extract(epoch FROM clock_timestamp()) FROM alembic_version"
# The server's own idle_in_transaction_session_timeout misses a client that stops amid a pipeline,
# or amid an answer that is larger than the socket's buffers.
_CUT_OFF_STALLED = """
SELECT pg_terminate_backend(pid) FROM pg_stat_activity
WHERE backend_xid = (SELECT xmax FROM alembic_version) AND wait_event_type = 'Client'
    AND state_change < clock_timestamp() - make_interval(secs => %s)
"""
_DISK_FULL = "53100"
# The classes of connection failures, and of shutdowns.
_AWAY = ("08", "57P")


class PostgreSQL(Backend):
    """The URL goes to libpq, so it may name several hosts, certificates and a password file."""

    shared = True

    def __init__(self, url: str) -> None:
        self._options = _DEFAULTS | _parse(url) | {"client_encoding": "utf8"}
        self.engine = create_engine("postgresql+psycopg://", creator=self._connect, pool_size=8)
        self.writer = self.engine
        event.listen(self.engine, "close", self._forget)
        # A second handle on each connection, by which a thread that waits on it is set free.
        self._sockets: dict[psycopg.Connection[Any], socket.socket] = {}
        self._problem = ""
        self._clock_offset: float | None = None
        self._awaits_lock = False

    @contextmanager
    def connect_for_look_up(self) -> Iterator[Connection]:
        with self.engine.connect() as connection:
            driver: Any = connection.connection.dbapi_connection
            driver.autocommit = True
            try:
                yield connection
            finally:
                if not driver.closed:
                    driver.autocommit = False

    def begin_migration(self, connection: Connection) -> None:
        encoding = connection.exec_driver_sql("SHOW server_encoding").scalar_one()
        if encoding not in ("UTF8", "SQL_ASCII"):
            raise SetupError(f"The catalog's database has the encoding {encoding}. It needs UTF8.")
        if versioning.version_of(connection) < versioning.FORMAT_VERSION:
            connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})")
            if versioning.version_of(connection):
                connection.exec_driver_sql(_WRITE_LOCK)
        self._read_clock(connection, "SELECT '0', extract(epoch FROM clock_timestamp())")

    def begin_read(self, connection: Connection) -> None:
        connection.execution_options(isolation_level="REPEATABLE READ").begin()

    def begin_write(self, connection: Connection) -> None:
        self._awaits_lock = True
        try:
            versioning.require_known(connection.exec_driver_sql(_WRITE_LOCK).scalar_one())
        finally:
            self._awaits_lock = False

    def failure(self, error: DBAPIError) -> FullrankError:
        state = getattr(error.orig, "sqlstate", None) or ""
        is_unanswered = isinstance(error.orig, psycopg.OperationalError) and not state
        if error.connection_invalidated or is_unanswered or state.startswith(_AWAY):
            return CatalogAwayError(self._problem or _describe_absence(cause_of(error)))
        if state == _DISK_FULL:
            return ClusterFullError("The disk that holds the catalog's database is full.")
        return UnavailableError(f"The catalog failed: {cause_of(error)}.")

    def refusal(self, error: DBAPIError) -> SetupError:
        return SetupError(f"The catalog in PostgreSQL cannot be opened: {cause_of(error)}.")

    def time(self) -> float:
        return time.monotonic() + (self._clock_offset or 0)

    def require_present(self) -> None:
        if self._problem:
            raise CatalogAwayError(self._problem)

    async def watch(self) -> None:
        """A frozen server keeps its connections open, so only a deadline can tell."""
        thread = ThreadPoolExecutor(1, "catalog-ping")
        try:
            while True:
                await asyncio.sleep(_PING_SECONDS)
                ping = asyncio.get_running_loop().run_in_executor(thread, self._ping)
                while not (await asyncio.wait([ping], timeout=_PATIENCE_SECONDS))[0]:
                    self._note(_describe_absence("it does not answer"))
                    self._break_connections()
                self._note(ping.result())
        finally:
            self._break_connections()
            await asyncio.to_thread(thread.shutdown)

    def _note(self, problem: str) -> None:
        if problem and not self._problem:
            log.error("%s", problem)
        elif self._problem and not problem:
            log.info("The catalog's database is back.")
        self._problem = problem

    def _ping(self, *, may_retry: bool = True) -> str:
        """Return what is wrong, or nothing."""
        try:
            with self.connect_for_look_up() as connection:
                self._read_clock(connection, _PING)
                if self._awaits_lock:
                    self._cut_off_stalled(connection)
        except DBAPIError as error:
            # Only that connection may have gone, and the pool has now dropped all the old ones.
            if may_retry and error.connection_invalidated:
                return self._ping(may_retry=False)
            return _describe_absence(cause_of(error))
        except FullrankError as error:
            return str(error)
        return ""

    def _read_clock(self, connection: Connection, query: str) -> None:
        began = time.monotonic()
        revision, clock = connection.exec_driver_sql(query).one()
        took = time.monotonic() - began
        versioning.require_known(revision)
        if took < _PROMPT_SECONDS or self._clock_offset is None:
            self._clock_offset = float(clock) - began - took / 2

    def _cut_off_stalled(self, connection: Connection) -> None:
        # Another role's session cannot be ended, and the write then fails by its lock timeout.
        with suppress(DBAPIError):
            if connection.exec_driver_sql(_CUT_OFF_STALLED, (_STALL_SECONDS,)).first():
                log.warning("A gateway stalled amid a write to the catalog, which is undone.")

    def _connect(self) -> psycopg.Connection[Any]:
        options: dict[str, Any] = self._options
        # Only what asks to be is prepared, since the best plan for the rest depends on the values.
        connection = psycopg.connect(**options, prepare_threshold=sys.maxsize)
        self._sockets[connection] = socket.socket(fileno=os.dup(connection.fileno()))
        try:
            connection.execute(_SESSION)
            connection.commit()
        except BaseException:
            self._forget(connection)
            connection.close()
            raise
        return connection

    def _forget(self, connection: psycopg.Connection[Any], _: object = None) -> None:
        if handle := self._sockets.pop(connection, None):
            handle.close()

    def _break_connections(self) -> None:
        for handle in list(self._sockets.values()):
            with suppress(OSError):
                handle.shutdown(socket.SHUT_RDWR)


def _describe_absence(cause: str) -> str:
    return f"The catalog's database is away: {cause}. Service resumes once it is back."


def _parse(url: str) -> dict[str, str]:
    """libpq's own complaints quote the URL, and so the password."""
    with suppress(psycopg.Error, ValueError):
        options = {name: str(value) for name, value in conninfo_to_dict(url).items()}
        # An "@" or "/" in a password shifts the rest of it to where errors would show it.
        if "@" not in "".join(options.get(name, "") for name in ("host", "port", "dbname")):
            return options
    raise SetupError(
        "The catalog's URL is not valid. Write postgresql://USER:PASSWORD@HOST:PORT/DATABASE, "
        "with any of @ / % and spaces in the password percent-encoded, and only libpq's parameters."
    )
