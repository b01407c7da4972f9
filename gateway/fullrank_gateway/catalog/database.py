"""Reads and writes, as transactions on SQLite or PostgreSQL."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from fullrank.errors import FullrankError
from fullrank_gateway.catalog import versioning
from fullrank_gateway.catalog.backend import Backend
from fullrank_gateway.catalog.sqlite import SQLite
from fullrank_node.batching import Batcher
from fullrank_node.tasks import stop

FILE_NAME = "catalog.db"

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Query = Callable[Concatenate[Connection, Arguments], Result]

_READERS = 4
_WRITES_PER_SYNC = 128
# Internal: gateways of one machine share the file. So their tests need no server.
_SHARED_FILE = "sqlite://"

_guard: ContextVar[Callable[[Connection], None] | None] = ContextVar("guard", default=None)


@contextmanager
def guarding_writes(check: Callable[[Connection], None] | None) -> Iterator[None]:
    """Have `check` open each write of the block, and of every task that starts within it."""
    token = _guard.set(check)
    try:
        yield
    finally:
        _guard.reset(token)


class Catalog:
    """A read sees one snapshot. Writes run one after another, and each is all or nothing."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.shared = backend.shared
        self.time = backend.time
        self.require_present = backend.require_present
        self._readers = ThreadPoolExecutor(_READERS, "catalog-read")
        self._writer = ThreadPoolExecutor(1, "catalog-write")
        self._batcher: Batcher[Callable[[Connection], Any], Any] = Batcher(
            lambda writes: self._run_in(self._writer, lambda: self._commit(writes)),
            limit=_WRITES_PER_SYNC,
        )

    async def read(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        def run() -> Result:
            with self.snapshot() as connection:
                return query(connection, *args, **kwargs)

        return await self._run_in(self._readers, run)

    async def write(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Return once the write is synced. Cancelling the call does not take the write back."""
        check = _guard.get()

        def run(connection: Connection) -> Result:
            if check:
                check(connection)
            return query(connection, *args, **kwargs)

        result: Result = await self._batcher.submit(run)
        return result

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """A read for a caller that is in a thread already."""
        self.require_present()
        with self._backend.engine.connect() as connection:
            self._backend.begin_read(connection)
            yield connection

    async def copy_to(self, path: Path) -> None:
        """Write a SQLite catalog's snapshot to a new file, while reads and writes go on."""

        def copy() -> None:
            with self._backend.engine.connect() as connection:
                connection.exec_driver_sql("VACUUM INTO ?", (str(path),))

        await self._run_in(self._readers, copy)

    async def close(self) -> None:
        await self._batcher.drain()
        self._writer.shutdown()
        await asyncio.to_thread(self._readers.shutdown)

    def _commit(self, writes: list[Callable[[Connection], Any]]) -> list[Any]:
        results = []
        self.require_present()
        with self._backend.engine.begin() as connection:
            self._backend.begin_write(connection)
            for write in writes:
                # One name for all, as SQLAlchemy's own numbered savepoints are compiled anew.
                connection.exec_driver_sql("SAVEPOINT one_write")
                try:
                    results.append(write(connection))
                except FullrankError as refusal:
                    connection.exec_driver_sql("ROLLBACK TO SAVEPOINT one_write")
                    results.append(refusal)
                connection.exec_driver_sql("RELEASE SAVEPOINT one_write")
        return results

    async def _run_in(self, threads: ThreadPoolExecutor, work: Callable[[], Result]) -> Result:
        # The threads may all be trying to connect, and this need not wait for them.
        self.require_present()
        try:
            return await asyncio.get_running_loop().run_in_executor(threads, work)
        except DBAPIError as error:
            raise self._backend.failure(error) from error


@asynccontextmanager
async def open_catalog(place: Path | str) -> AsyncIterator[Catalog]:
    """Open a SQLite file or a PostgreSQL URL, and bring its schema up to date.

    Raises SetupError or NewerFormatError.
    """
    backend = _backend_for(place)
    async with AsyncExitStack() as stack:
        stack.callback(backend.engine.dispose)
        try:
            with backend.engine.begin() as connection:
                backend.begin_migration(connection)
                versioning.migrate(connection)
        except DBAPIError as error:
            raise backend.refusal(error) from None
        stack.push_async_callback(stop, [asyncio.create_task(backend.watch())])
        catalog = Catalog(backend)
        stack.push_async_callback(catalog.close)
        yield catalog


def _backend_for(place: Path | str) -> Backend:
    if isinstance(place, Path):
        return SQLite(place)
    if place.startswith(_SHARED_FILE):
        return SQLite(Path(place.removeprefix(_SHARED_FILE)), shared=True)
    # Only here, since the driver takes time and memory.
    from fullrank_gateway.catalog.postgresql import PostgreSQL

    return PostgreSQL(place)
