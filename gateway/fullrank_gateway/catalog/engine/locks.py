"""Locks on names, which last until the end of a write. Nobody ever waits for one.

SQLite runs one write at a time, so there every lock is free.
"""

from sqlalchemy import BigInteger, Boolean, Connection, bindparam, func, select
from xxhash import xxh3_64_intdigest

from fullrank_gateway.catalog.engine.statement import Statement, is_postgresql
from fullrank_gateway.errors import CatalogBusyError

# Whether the lock whose number is `lock` could be taken. Only for PostgreSQL.
TRY = select(
    func.pg_try_advisory_xact_lock(bindparam("lock", type_=BigInteger), type_=Boolean).label("held")
)
_TRY = Statement(TRY)


def number_of(name: bytes) -> int:
    return xxh3_64_intdigest(name) >> 1


def try_to_take(connection: Connection, name: bytes) -> bool:
    return not is_postgresql(connection) or _TRY.rows(connection, lock=number_of(name))[0].held


def take(connection: Connection, name: bytes) -> None:
    """Raises CatalogBusyError, upon which the catalog tries the write again a little later."""
    if not try_to_take(connection, name):
        raise CatalogBusyError
