"""What can be wrong with the database, and what still works then."""

from dataclasses import dataclass
from enum import IntEnum, auto

import psycopg
from psycopg import errors

from fullrank_gateway.catalog.engine.backend import cause_of
from fullrank_gateway.catalog.engine.postgresql.connection import UnconfirmedCommitError


class Kind(IntEnum):
    """From the mildest to the worst."""

    # Reads and writes are still tried.
    CONNECTIONS_USED_UP = auto()
    # Reads and deletes go on.
    DISK_FULL = auto()
    # Reads go on.
    READ_ONLY = auto()
    WRITES_LOCKED = auto()
    COMMITS_HANG = auto()
    # Nothing is tried.
    READS_LOCKED = auto()
    AWAY = auto()
    NEWER_FORMAT = auto()


@dataclass(frozen=True)
class Problem:
    kind: Kind
    cause: str

    @property
    def stops_writes(self) -> bool:
        return self.kind >= Kind.READ_ONLY

    @property
    def stops_reads(self) -> bool:
        return self.kind >= Kind.READS_LOCKED

    def __str__(self) -> str:
        if self.kind == Kind.NEWER_FORMAT:
            return self.cause
        if self.kind == Kind.DISK_FULL:
            return (
                f"The catalog's database cannot grow: {self.cause}. Reads and deletes go on. "
                "Make room on that disk, and uploads resume."
            )
        if self.stops_reads:
            return f"The catalog's database is away: {self.cause}. Service resumes once it is back."
        if self.stops_writes:
            return (
                f"The catalog's database takes no changes: {self.cause}. "
                "Reads go on, and changes resume once that is mended."
            )
        return f"The catalog's database fails some requests: {self.cause}."


READ_ONLY = Problem(Kind.READ_ONLY, "it is read-only")
DISK_FULL = Problem(Kind.DISK_FULL, "its disk is full")


def problem_of(error: psycopg.Error, *, is_writing: bool) -> Problem | None:
    """Return None for an error that may concern only one statement or one connection."""
    match error:
        case UnconfirmedCommitError():
            return Problem(Kind.COMMITS_HANG, str(error))
        case errors.ReadOnlySqlTransaction():
            return READ_ONLY
        case errors.DiskFull():
            return DISK_FULL
        case errors.LockNotAvailable():
            kind = Kind.WRITES_LOCKED if is_writing else Kind.READS_LOCKED
            return Problem(kind, "another session holds a lock on the catalog")
    return None


def no_new_connection(error: psycopg.Error) -> Problem:
    return Problem(Kind.CONNECTIONS_USED_UP, f"it takes no more connections ({cause_of(error)})")
