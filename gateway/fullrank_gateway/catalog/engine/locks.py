"""Locks on names, which last until the end of a write. Nobody ever waits for one.

SQLite runs one write at a time, so there every lock is free.
"""

from sqlalchemy import BigInteger, Boolean, Connection, bindparam, func, select
from xxhash import xxh3_64_intdigest

from fullrank_gateway.catalog.engine.pipeline import Answer, Pipeline
from fullrank_gateway.catalog.engine.statement import Statement
from fullrank_gateway.errors import CatalogBusyError

# Whether the lock whose number is `lock` could be taken. Only for PostgreSQL.
TRY = select(
    func.pg_try_advisory_xact_lock(bindparam("lock", type_=BigInteger), type_=Boolean).label("held")
)
_TRY = Statement(TRY)


def number_of(name: bytes) -> int:
    return xxh3_64_intdigest(name) >> 1


def ask(pipeline: Pipeline, name: bytes) -> Answer[bool]:
    """Try to take the lock. Only later statements see all that its last holder did."""
    if not pipeline.is_remote:
        return lambda: True
    found = pipeline.rows(_TRY, lock=number_of(name))
    return lambda: found()[0].held


def try_to_take(connection: Connection, name: bytes) -> bool:
    return ask(Pipeline(connection), name)()


def take(connection: Connection, name: bytes) -> None:
    """Raises CatalogBusyError, upon which the catalog tries the write again a little later."""
    if not try_to_take(connection, name):
        raise CatalogBusyError
