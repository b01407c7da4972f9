"""Asking one server what is wrong with it."""

from contextlib import suppress
from typing import Any, NamedTuple

from psycopg import errors

from fullrank_gateway.catalog import schema
from fullrank_gateway.catalog.engine import versioning
from fullrank_gateway.catalog.engine.postgresql import locking, problems, reserve
from fullrank_gateway.catalog.engine.postgresql.connection import Connection, UnconfirmedCommitError
from fullrank_gateway.catalog.engine.postgresql.options import Options
from fullrank_gateway.catalog.engine.postgresql.problems import Kind, Problem

# A database that takes longer over one of these questions counts as away.
PATIENCE_SECONDS = 5.0

_ROLE = """
SELECT pg_is_in_recovery(), current_setting('transaction_read_only') = 'on',
    to_regclass('alembic_version') IS NOT NULL, pg_postmaster_start_time()
"""
_STATE = """
SELECT version_num, greatest((SELECT max(counter) FROM state), (SELECT max(last_number) FROM runs)),
    (SELECT sum(last_number) FROM runs)
FROM alembic_version
"""
# Reading a table, a backup and a vacuum take the two modes that are left out, and hold up nothing.
# Nor do the gateways that queue for the write lock.
_LOCKS = """
SELECT pid, virtualtransaction, mode, usename, application_name
FROM pg_locks LEFT JOIN pg_stat_activity USING (pid)
WHERE locktype = 'relation'
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
    AND relation IN (SELECT to_regclass(name) FROM unnest(%s::text[]) AS name)
    AND mode NOT IN ('AccessShareLock', 'ShareUpdateExclusiveLock')
    AND (relation, mode) IS DISTINCT FROM (to_regclass('alembic_version')::oid, 'RowShareLock')
    AND pid IS DISTINCT FROM pg_backend_pid() AND (granted OR mode = 'AccessExclusiveLock')
"""
_TABLES = [*schema.metadata.tables, "alembic_version"]
_WRITERS = f"""
SELECT pid, state_change, wait_event_type = 'Client', usename, application_name
FROM pg_stat_activity
WHERE pid IN (SELECT pid FROM pg_locks WHERE {locking.IS_HELD})
    OR backend_xid = (SELECT xmax FROM alembic_version)
ORDER BY wait_event_type IS NOT DISTINCT FROM 'Lock', xact_start
"""
_AWAITS_STANDBY = "SELECT 1 FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
_AT_WORK = """
SELECT pid FROM pg_stat_activity
WHERE pid = ANY(%s) AND state = 'active' AND wait_event_type IS DISTINCT FROM 'Client'
"""
# Another gateway is at the same table, or the session may not make one.
_NOT_NOW = (
    errors.DuplicateObject,
    errors.DuplicateTable,
    errors.InsufficientPrivilege,
    errors.LockNotAvailable,
    errors.ReadOnlySqlTransaction,
    errors.UndefinedTable,
    errors.UniqueViolation,
)


class Lock(NamedTuple):
    # None for a prepared transaction.
    pid: int | None
    transaction: str
    mode: str
    role: str | None
    program: str | None

    @property
    def is_on_rows(self) -> bool:
        """Such a lock holds up only those who want the same rows."""
        return self.mode in ("RowShareLock", "RowExclusiveLock")

    def problem(self) -> Problem:
        kind = Kind.READS_LOCKED if self.mode == "AccessExclusiveLock" else Kind.WRITES_LOCKED
        return _locked(kind, self.pid, self.role, self.program)


class Writer(NamedTuple):
    """A session that holds one of the locks with which a write begins."""

    pid: int
    # Only to tell whether it has moved on: the server's clock may jump.
    last_statement: object
    awaits_client: bool | None
    role: str | None
    program: str | None


class Probe:
    """It has a connection of its own. Methods raise psycopg.Error if the server is away."""

    def __init__(self, server: Options) -> None:
        self.server = server
        self._connection = Connection.open(server)
        # At the last ping: the highest number of a change, and the sum of all runs' last ones. The
        # second also rises with a change that commits after a higher one.
        self.progress = 0, 0
        self.has_tables = False
        # It tells apart two servers behind one address.
        self.started: object = None
        try:
            self._ask(f"SET lock_timeout = {max(1, int(PATIENCE_SECONDS * 1000 / 2))}")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._connection.close()

    def cut(self) -> None:
        self._connection.cut()

    def ping(self) -> Problem | None:
        """It changes nothing. Raises NewerFormatError."""
        ((is_standby, is_read_only, self.has_tables, self.started),) = self._ask(_ROLE)
        if is_standby:
            # It may lack acknowledged changes, so it is not read either.
            return Problem(Kind.AWAY, "the server is a standby")
        # A lock that keeps this out is found by `locks`.
        with suppress(errors.LockNotAvailable):
            for revision, highest, counted in self._ask(_STATE) if self.has_tables else ():
                versioning.require_known(revision)
                self.progress = highest or 0, counted or 0
        return problems.READ_ONLY if is_read_only else None

    def try_writing(self, suspected: Kind | None) -> Problem | None:
        """Commit a write that changes nothing. A commit that hangs costs the connection."""
        if blocking := [each for each in self.locks() if not each.is_on_rows]:
            return max((each.problem() for each in blocking), key=lambda x: x.kind)
        if not self.has_tables:
            return None
        try:
            self._ask("BEGIN")
            # The whole lock finds a write that is stuck, but holds up all others meanwhile.
            may_be_stuck = suspected in (Kind.WRITES_LOCKED, Kind.COMMITS_HANG)
            self._ask(locking.WRITE_LOCK if may_be_stuck else locking.ROW_LOCK)
            # No gateway is writing now, so another program holds these.
            if suspected == Kind.WRITES_LOCKED and (others := self.locks()):
                return others[0].problem()
            if suspected == Kind.DISK_FULL:
                self._ask(reserve.TAKE_ROOM)
            self._connection.is_writing = True
            self._connection.commit()
        except errors.LockNotAvailable:
            self._ask("ROLLBACK")
            return self._explain_wait()
        except errors.ConfigurationLimitExceeded:
            # With no temporary file to test it, the next change must show whether there is room.
            return None
        except (errors.ReadOnlySqlTransaction, errors.DiskFull, UnconfirmedCommitError) as error:
            return problems.problem_of(error, is_writing=True)
        finally:
            if self._connection.info.transaction_status.name in ("INTRANS", "INERROR"):
                self._ask("ROLLBACK")
        return None

    def grow_reserve(self) -> Problem | None:
        try:
            if self.has_tables:
                reserve.grow(self._ask)
        except errors.DiskFull:
            return problems.DISK_FULL
        except _NOT_NOW:
            pass
        return None

    def locks(self) -> list[Lock]:
        """Return other sessions' locks on the catalog's tables that may hold something up."""
        return [Lock(*row) for row in self._ask(_LOCKS, _TABLES)]

    def writers(self) -> list[Writer]:
        """The first is the likeliest to hold up the others."""
        with suppress(errors.LockNotAvailable):
            return [Writer(*row) for row in self._ask(_WRITERS)] if self.has_tables else []
        return []

    def end_session(self, pid: int) -> bool:
        """Another role's session cannot be ended."""
        with suppress(errors.InsufficientPrivilege):
            return bool(self._ask("SELECT pg_terminate_backend(%s)", pid)[0][0])
        return False

    def at_work(self, pids: list[int]) -> set[int]:
        """Return those of the sessions that the server runs a statement for."""
        return {pid for (pid,) in self._ask(_AT_WORK, pids)}

    def _explain_wait(self) -> Problem:
        if self._ask(_AWAITS_STANDBY):
            return Problem(Kind.COMMITS_HANG, "no synchronous standby confirms its commits")
        for writer in self.writers():
            return _locked(Kind.WRITES_LOCKED, writer.pid, writer.role, writer.program)
        return Problem(Kind.WRITES_LOCKED, "another session holds a lock on the catalog")

    def _ask(self, query: str, *values: object) -> list[Any]:
        with self._connection.deadline(PATIENCE_SECONDS):
            cursor = self._connection.execute(query, values or None)
            return cursor.fetchall() if cursor.description else []


def _locked(kind: Kind, pid: int | None, role: str | None, program: str | None) -> Problem:
    holder = f"session {pid} (role {role!r}, program {program!r})"
    return Problem(kind, f"{holder if pid else 'a prepared transaction'} holds a lock on it")
