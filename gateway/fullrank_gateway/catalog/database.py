"""Reads and writes, as transactions on SQLite or PostgreSQL."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from fullrank.errors import FullrankError
from fullrank_gateway.catalog import versioning
from fullrank_gateway.catalog.backend import Backend
from fullrank_gateway.catalog.sqlite import SQLite
from fullrank_node.batching import Batcher
from fullrank_node.stalls import Stalls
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


class _Write(NamedTuple):
    run: Callable[[Connection], Any]
    is_brief: bool


class Catalog:
    """A read sees one snapshot. Writes run one after another, and each is all or nothing.

    Both run in threads. SQLite's driver lets go of the GIL at every step, though, and getting it
    back from a busy event loop costs more than a small query. So look-ups and brief writes run on
    the loop itself while the disk keeps up, and only the sync is left to a thread.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self.shared = backend.shared
        self.time = backend.time
        self.require_present = backend.require_present
        self._readers = ThreadPoolExecutor(_READERS, "catalog-read")
        self._writer = ThreadPoolExecutor(1, "catalog-write")
        self._batcher: Batcher[_Write, Any] = Batcher(self._commit, limit=_WRITES_PER_SYNC)
        self._on_loop = backend.on_loop.connect() if backend.on_loop else None
        self._stalls = Stalls()

    async def look_up(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Read a few rows by their keys. Each statement sees a snapshot of its own."""
        if self._on_loop and (began := self._stalls.begin()) is not None:
            try:
                return query(self._on_loop, *args, **kwargs)
            except DBAPIError as error:
                raise self._backend.failure(error) from error
            finally:
                self._stalls.end(began)

        def run() -> Result:
            self.require_present()
            with self._backend.connect_for_look_up() as connection:
                return query(connection, *args, **kwargs)

        return await self._run_in(self._readers, run)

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
        return await self._submit(lambda x: query(x, *args, **kwargs), is_brief=False)

    async def write_briefly(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Like `write`, for a query that changes a few rows and nothing else: it may run twice."""
        return await self._submit(lambda x: query(x, *args, **kwargs), is_brief=True)

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """A read for a caller that is in a thread already."""
        self.require_present()
        with self._backend.engine.connect() as connection:
            self._backend.begin_read(connection)
            yield connection
            # At a rollback, psycopg would drop all that it has prepared.
            connection.commit()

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
        if self._on_loop:
            self._on_loop.close()

    async def _submit(self, query: Callable[[Connection], Result], *, is_brief: bool) -> Result:
        check = _guard.get()

        def run(connection: Connection) -> Result:
            if check:
                check(connection)
            return query(connection)

        result: Result = await self._batcher.submit(_Write(run, is_brief))
        return result

    async def _commit(self, writes: list[_Write]) -> list[Any]:
        # In a shared catalog, a write may have to wait for another gateway's.
        fits_loop = self._on_loop and not self.shared and all(each.is_brief for each in writes)
        if fits_loop and (began := self._stalls.begin()) is not None:
            try:
                results, commit = self._apply(writes)
            except DBAPIError as error:
                raise self._backend.failure(error) from error
            finally:
                self._stalls.end(began, len(writes))
            await self._run_in(self._writer, commit)
            return results

        def run() -> list[Any]:
            results, commit = self._apply(writes)
            commit()
            return results

        return await self._run_in(self._writer, run)

    def _apply(self, writes: list[_Write]) -> tuple[list[Any], Callable[[], None]]:
        """Return each write's result or refusal, and the function that commits them."""
        if all(each.is_brief for each in writes):
            # Few are refused, and a savepoint copies every page that its write changes.
            with suppress(FullrankError):
                return self._transact([each.run for each in writes])
        return self._transact([partial(_in_savepoint, each.run) for each in writes])

    def _transact(
        self, writes: list[Callable[[Connection], Any]]
    ) -> tuple[list[Any], Callable[[], None]]:
        self.require_present()
        with ExitStack() as transaction:
            connection = transaction.enter_context(self._backend.writer.begin())
            self._backend.begin_write(connection)
            return [write(connection) for write in writes], transaction.pop_all().close

    async def _run_in(self, threads: ThreadPoolExecutor, work: Callable[[], Result]) -> Result:
        # The threads may all be trying to connect, and this need not wait for them.
        self.require_present()
        try:
            return await asyncio.get_running_loop().run_in_executor(threads, work)
        except DBAPIError as error:
            raise self._backend.failure(error) from error


def _in_savepoint(write: Callable[[Connection], Any], connection: Connection) -> Any:
    # One name for all, as SQLAlchemy's own numbered savepoints are compiled anew.
    connection.exec_driver_sql("SAVEPOINT one_write")
    try:
        result = write(connection)
    except FullrankError as refusal:
        connection.exec_driver_sql("ROLLBACK TO SAVEPOINT one_write")
        result = refusal
    connection.exec_driver_sql("RELEASE SAVEPOINT one_write")
    return result


@asynccontextmanager
async def open_catalog(place: Path | str) -> AsyncIterator[Catalog]:
    """Open a SQLite file or a PostgreSQL URL, and bring its schema up to date.

    Raises SetupError or NewerFormatError.
    """
    backend = _backend_for(place)
    async with AsyncExitStack() as stack:
        stack.callback(backend.close)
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
