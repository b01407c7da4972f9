"""Moving a catalog between a gateway's directory and PostgreSQL."""

import asyncio
import threading
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Row, Table, delete, func, insert, select
from sqlalchemy.exc import DBAPIError
from xxhash import xxh3_128_intdigest

from fullrank.disk import owning, sync_directory
from fullrank.errors import SetupError
from fullrank_gateway.catalog import schema
from fullrank_gateway.catalog.clock import WallClock
from fullrank_gateway.catalog.engine import sqlite
from fullrank_gateway.catalog.engine.database import FILE_NAME, Catalog, open_catalog
from fullrank_gateway.catalog.journal import epochs, history
from fullrank_gateway.catalog.upkeep import gateways
from fullrank_gateway.fault_points import FaultPoint, reach
from fullrank_gateway.progress import Progress, Step, unwatched
from fullrank_gateway.settings import Tuning
from fullrank_runtime.threads import in_thread

MOVED_NAME = f"{FILE_NAME}.moved"
_POLL_SECONDS = 0.1
_ROWS_PER_FETCH = 500
# They describe running gateways, and none runs on the copy.
_LEFT_BEHIND = (schema.gateways,)
_CONTINUE_DELTAS = (
    "SELECT setval(pg_get_serial_sequence('total_deltas', 'id'), max(id)) FROM total_deltas"
)


@dataclass(frozen=True)
class Moved:
    rows: int
    old_catalog: str


@asynccontextmanager
async def open_own_catalog(
    directory: Path, url: str | None, tuning: Tuning, wall_clock: WallClock
) -> AsyncIterator[Catalog]:
    """Open a gateway's catalog, unless that would be a blank one beside the real one."""
    if url is None:
        require_not_moved(directory)
    async with open_catalog(
        url or directory / FILE_NAME, serving=tuning, wall_clock=wall_clock
    ) as catalog:
        if url and (directory / FILE_NAME).exists() and await catalog.read(history.is_blank):
            raise SetupError(
                f"The catalog in PostgreSQL is empty, and {directory} holds one. "
                "Run `fullrank catalog move` first."
            )
        yield catalog


def require_not_moved(directory: Path) -> None:
    if (directory / MOVED_NAME).exists() and not (directory / FILE_NAME).exists():
        raise SetupError(
            f"The catalog of {directory} was moved to PostgreSQL. Set FULLRANK_CATALOG to its URL."
        )


async def move_catalog(
    directory: Path, url: str, gateway_timeout: float, progress: Progress = unwatched
) -> Moved:
    """Copy a stopped gateway's catalog, and then set the file aside. Raises SetupError."""
    place, aside = directory / FILE_NAME, directory / MOVED_NAME
    if not place.exists():
        cause = "has been moved already" if aside.exists() else "does not exist"
        raise SetupError(f"The catalog {place} {cause}.")
    with owning(directory):
        async with AsyncExitStack() as stack:
            source = await stack.enter_async_context(open_catalog(place))
            target = await stack.enter_async_context(open_catalog(url))
            await await_unused(target, gateway_timeout)

            def require_replaceable(there: Connection, here: Connection) -> None:
                require_unused(there, target.time() - gateway_timeout)
                # So a move that was interrupted can be made again.
                if not (history.is_blank(there) or history.includes(here, there)):
                    raise SetupError(
                        f"The database holds a catalog with changes that {place} lacks, so it is "
                        "left as it is. Name an empty database."
                    )

            # Otherwise it stays a copy, which has yet to hear from the nodes.
            if not (await source.read(epochs.status)).is_copy:
                await source.write(epochs.allow_move)
            rows = await copy(source, target, require_replaceable, progress)
        await reach(FaultPoint.CATALOG_COPIED)
        await in_thread(_set_aside, place, aside)
    return Moved(rows, str(aside))


async def export(catalog: Catalog, path: Path, progress: Progress = unwatched) -> None:
    """Write a snapshot to a new SQLite file, while reads and writes go on."""
    if catalog.shared:
        async with open_catalog(path) as target:
            await copy(catalog, target, progress=progress)
    else:
        await catalog.copy_to(path)
    async with open_catalog(path) as backup:
        await backup.write(epochs.mark_as_backup)


async def copy(
    source: Catalog,
    target: Catalog,
    check: Callable[[Connection, Connection], None] = lambda _, __: None,
    progress: Progress = unwatched,
) -> int:
    """Replace all of `target` in one transaction, which `check(target, source)` opens.

    Cancelling the call takes the copy back, unless it is all but done.
    """
    is_given_up = threading.Event()

    def report(step: Step) -> None:
        if is_given_up.is_set():
            raise SetupError("The copy of the catalog was given up.")
        progress(step)

    def replace(there: Connection) -> int:
        try:
            with source.snapshot() as here:
                check(there, here)
                return _replace_all(there, here, report)
        except DBAPIError as error:
            # The target knows only what its own database's errors mean.
            if not isinstance(error.orig, there.dialect.loaded_dbapi.Error):
                raise source.failure(error) from error
            raise

    try:
        return await target.write(replace)
    finally:
        is_given_up.set()


async def await_unused(catalog: Catalog, gateway_timeout: float) -> None:
    """Raise SetupError if a gateway is running. It takes `gateway_timeout` to tell a killed one.

    The cluster's clock stood still once the last gateway had gone, so its heartbeat looks recent.
    """
    latest = max((x.seen for x in await catalog.read(gateways.all_gateways)), default=None)
    while latest is not None and catalog.time() <= latest + gateway_timeout:
        await asyncio.sleep(_POLL_SECONDS)
        await catalog.read(require_unused, latest)


def require_unused(connection: Connection, silent_since: float) -> None:
    if hosts := {x.host for x in gateways.all_gateways(connection) if x.seen > silent_since}:
        raise SetupError(
            f"The database is in use by gateways on {', '.join(sorted(hosts))}. Stop them first."
        )


def _set_aside(place: Path, aside: Path) -> None:
    sqlite.move(aside, None)
    sqlite.move(place, aside)
    sync_directory(place.parent)


def _replace_all(target: Connection, source: Connection, progress: Progress) -> int:
    """Give `target` the rows of `source` in constant memory, read them back, and count them."""
    tables = schema.metadata.sorted_tables
    is_postgresql = target.dialect.name == "postgresql"
    if is_postgresql:
        # Deleting would check the foreign keys row by row.
        target.exec_driver_sql(f"TRUNCATE {', '.join(table.name for table in tables)}")
    else:
        for table in reversed(tables):
            target.execute(delete(table))
    sent = {table: 0 for table in tables if table not in _LEFT_BEHIND}
    total = sum(source.execute(select(func.count()).select_from(x)).scalar_one() for x in sent)
    copied = checked = 0
    for table in sent:
        for rows in _pages(source, table):
            (_load if is_postgresql else _insert)(target, table, rows)
            sent[table] += _fingerprint(rows)
            copied += len(rows)
            progress(Step("Copying the catalog", copied, "row", copied / total))
    for table, unseen in sent.items():
        for rows in _pages(target, table):
            unseen -= _fingerprint(rows)
            checked += len(rows)
            progress(Step("Reading the copy back", checked, "row", checked / total))
        if unseen:
            raise SetupError(f"The copy of the catalog's table {table.name!r} reads back wrong.")
        if is_postgresql:
            target.exec_driver_sql(f"ANALYZE {table.name}")
    if is_postgresql:
        target.exec_driver_sql(_CONTINUE_DELTAS)
    return copied


def _pages(connection: Connection, table: Table) -> Iterator[Sequence[Row[Any]]]:
    with connection.execute(select(table).execution_options(yield_per=_ROWS_PER_FETCH)) as rows:
        yield from rows.partitions()


def _insert(target: Connection, table: Table, rows: Sequence[Row[Any]]) -> None:
    target.exec_driver_sql(str(insert(table).compile(target)), list(map(tuple, rows)))


def _load(target: Connection, table: Table, rows: Sequence[Row[Any]]) -> None:
    """One statement for all the rows, as arrays. One for each takes several times as long."""
    kinds = (column.type.compile(target.dialect) for column in table.columns)
    arrays = ", ".join(f"CAST(%b AS {kind}[])" for kind in kinds)
    names = ", ".join(f'"{column.name}"' for column in table.columns)
    target.exec_driver_sql(
        f"INSERT INTO {table.name} ({names}) SELECT * FROM unnest({arrays})",
        tuple(map(list, zip(*rows, strict=True))),
    )


def _fingerprint(rows: Sequence[Row[Any]]) -> int:
    """A sum, so that the order of the rows does not matter."""
    return sum(xxh3_128_intdigest(repr(tuple(row)).encode()) for row in rows)
