"""Reads and writes, as transactions on SQLite or PostgreSQL."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from fullrank.errors import FullrankError, SetupError
from fullrank_gateway.catalog.clock import SYSTEM_CLOCK, Clock, WallClock
from fullrank_gateway.catalog.engine.backend import Backend
from fullrank_gateway.catalog.engine.damage import Damage
from fullrank_gateway.catalog.engine.opening import open_and_migrate
from fullrank_gateway.catalog.engine.sqlite import GatewaySQLite, SQLite
from fullrank_gateway.errors import CatalogDamagedError
from fullrank_gateway.settings import Tuning
from fullrank_runtime.batching import Batcher
from fullrank_runtime.tasks import stop
from fullrank_runtime.threads import Threads, in_thread

FILE_NAME = "catalog.db"

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Query = Callable[Concatenate[Connection, Arguments], Result]
_Step = Callable[[Connection], Any]

_READERS = 4
_LOOK_UPS_PER_TRIP = 64
_WRITES_PER_SYNC = 128
# How often the cluster's clock is saved while nothing else is written.
_CLOCK_SECONDS = 5.0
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
    run: _Step
    is_brief: bool


class Catalog:
    """A read sees one snapshot. Writes run one after another, and each is all or nothing.

    No query runs on the event loop, where a hung disk would stop the whole process. A trip to a
    thread costs more than a small query, though, so those that wait together share one.
    """

    def __init__(self, backend: Backend, clock: Clock) -> None:
        self._backend = backend
        self.shared = backend.shared
        self._clock = clock
        self.time, self.date_of = clock.time, clock.date_of
        self.date, self.date_ms = clock.date, clock.date_ms
        self.generation = backend.generation
        self.require_present = backend.require_present
        self.require_room = backend.require_room
        self.problem = backend.problem
        self.is_ready = backend.is_ready
        self.damage = Damage()
        self._readers = Threads(_READERS)
        self._finder = Threads(1)
        self._writer = Threads(1)
        self._look_ups: Batcher[_Step, Any] = Batcher(self._look_up_all, limit=_LOOK_UPS_PER_TRIP)
        self._batcher: Batcher[_Write, Any] = Batcher(self._commit, limit=_WRITES_PER_SYNC)
        # For each pool, the calls that were given up and are still in their threads.
        self._given_up: dict[Threads, set[asyncio.Task[Any]]] = {
            threads: set() for threads in (self._writer, self._finder, self._readers)
        }

    async def look_up(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Read a few rows by their keys. Each statement sees a snapshot of its own."""
        step = self._step(query, *args, **kwargs)
        if not self.shared:
            result: Result = await self._look_ups.submit(step)
            return result

        # Side by side, since each waits for the network.
        def run() -> Result:
            self.require_present()
            with self._backend.connect_for_look_up() as connection:
                return step(connection)

        return await self._run_in(self._readers, run)

    async def read(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        step = self._step(query, *args, **kwargs)

        def run() -> Result:
            with self.snapshot() as connection:
                return step(connection)

        return await self._run_in(self._readers, run)

    async def write(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Return once the write is synced. Cancelling the call does not take the write back.

        If the disk is full, the query runs again once room has been made.
        """
        return await self._submit(lambda x: query(x, *args, **kwargs), is_brief=False)

    async def write_upkeep(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Like `write`, but it keeps out only other upkeep. Files' commits go on meanwhile."""
        return await self.write(query, *args, **kwargs)

    async def write_alongside(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Like `write`, but it keeps out nothing, and so must lock the rows that it relies on."""
        return await self.write(query, *args, **kwargs)

    async def write_briefly(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Like `write`, for a query that changes a few rows and nothing else: it may run twice."""
        return await self._submit(lambda x: query(x, *args, **kwargs), is_brief=True)

    async def write_outside_transaction(self, work: Callable[[Connection], None]) -> None:
        """For statements such as VACUUM. This gateway's other writes wait meanwhile."""
        backend = self._backend

        def run() -> None:
            with backend.connect_for_look_up() if self.shared else backend.connect() as connection:
                work(connection)

        backend.require_writable()
        await self._run_in(self._writer, run)

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """A read for a caller that is in a thread already."""
        self.require_present()
        with self._backend.connect() as connection:
            self._backend.begin_read(connection)
            yield connection
            # At a rollback, psycopg would drop all that it has prepared.
            connection.commit()

    async def copy_to(self, path: Path) -> None:
        """Write a SQLite catalog's snapshot to a new file, while reads and writes go on."""

        def copy() -> None:
            with self._backend.connect() as connection:
                connection.exec_driver_sql("VACUUM INTO ?", (str(path),))

        await self._run_in(self._readers, copy)

    async def on_disk(self, work: Callable[..., Result], /, *args: object) -> Result:
        """Run other work on the catalog's disk. Like a query, it is given up if that hangs."""
        return await self._run_in(self._readers, partial(work, *args))

    async def save_time(self) -> None:
        """Save the cluster's clock. A catalog that takes no writes reports that itself."""
        with suppress(FullrankError):
            await self.write(self._clock.synchronize)

    def failure(self, error: DBAPIError) -> FullrankError:
        """Say what an error of this catalog's database means, and note any damage."""
        failure = self._backend.failure(error)
        self.damage.raise_if_shown_by(failure)
        return failure

    async def close(self) -> None:
        await self._look_ups.drain()
        await self._batcher.drain()
        for threads, given_up in self._given_up.items():
            await stop(given_up)
            threads.close()

    def _step(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Callable[[Connection], Result]:
        def step(connection: Connection) -> Result:
            try:
                return query(connection, *args, **kwargs)
            except Exception as error:
                self.damage.raise_if_shown_by(error)
                raise

        return step

    async def _look_up_all(self, steps: list[_Step]) -> list[Any]:
        def attempt(step: _Step, connection: Connection) -> Any:
            try:
                try:
                    with self._backend.timing():
                        return step(connection)
                except DBAPIError as error:
                    raise self.failure(error) from error
            except Exception as error:
                return error

        def run() -> list[Any]:
            with self._backend.connect_for_look_up() as connection:
                return [attempt(step, connection) for step in steps]

        return await self._run_in(self._finder, run)

    async def _submit(self, query: Callable[[Connection], Result], *, is_brief: bool) -> Result:
        check = _guard.get()

        def run(connection: Connection) -> Result:
            if check:
                check(connection)
            return query(connection)

        result: Result = await self._batcher.submit(_Write(self._step(run), is_brief))
        return result

    async def _commit(self, writes: list[_Write]) -> list[Any]:
        def apply() -> list[Any]:
            if not all(each.is_brief for each in writes):
                return self._transact([partial(_in_savepoint, each.run) for each in writes])
            with self._backend.timing():
                # Few are refused, and a savepoint copies every page that its write changes.
                with suppress(FullrankError):
                    return self._transact([each.run for each in writes])
                return self._transact([partial(_in_savepoint, each.run) for each in writes])

        self._backend.require_writable()
        return await self._run_in(self._writer, partial(self._backend.making_room, apply))

    def _transact(self, writes: list[_Step]) -> list[Any]:
        self.require_present()
        with self._backend.writer.begin() as connection:
            self._backend.begin_write(connection)
            self._clock.begin_write(connection)
            return [write(connection) for write in writes]

    async def _run_in(self, threads: Threads, work: Callable[[], Result]) -> Result:
        # The threads may all be trying to connect, and this need not wait for them.
        self.require_present()
        if given_up := self._given_up[threads]:
            self._backend.require_progress()
        job = asyncio.create_task(threads.run(work))
        try:
            while not (await asyncio.wait([job], timeout=self._backend.look_interval))[0]:
                self._backend.require_progress()
            return job.result()
        except DBAPIError as error:
            raise self.failure(error) from error
        finally:
            if job.cancel():
                given_up.add(job)
                job.add_done_callback(given_up.discard)


def _in_savepoint(write: _Step, connection: Connection) -> Any:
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
async def open_catalog(
    place: Path | str, *, serving: Tuning | None = None, wall_clock: WallClock = SYSTEM_CLOCK
) -> AsyncIterator[Catalog]:
    """Open a SQLite file or a PostgreSQL URL, and bring its schema up to date.

    A gateway gives its tuning as `serving`. A SQLite file's disk is then watched, and the file is
    opened even if it cannot be written. Raises SetupError or NewerFormatError.
    """
    backend = _backend_for(place, serving)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(in_thread, backend.close)
        try:
            clock = await open_and_migrate(backend, wall_clock)
        except DBAPIError as error:
            raise backend.refusal(error) from None
        except UnicodeDecodeError:
            raise SetupError(str(CatalogDamagedError("its schema cannot be read"))) from None
        stack.push_async_callback(stop, [asyncio.create_task(backend.watch())])
        catalog = Catalog(backend, clock)
        stack.push_async_callback(catalog.close)
        stack.push_async_callback(catalog.save_time)
        stack.push_async_callback(stop, [asyncio.create_task(_keep_saving_time(catalog))])
        yield catalog


async def _keep_saving_time(catalog: Catalog) -> None:
    while True:
        await asyncio.sleep(_CLOCK_SECONDS)
        await catalog.save_time()


def _backend_for(place: Path | str, serving: Tuning | None) -> Backend:
    if isinstance(place, Path):
        return GatewaySQLite(place, serving) if serving else SQLite(place)
    if place.startswith(_SHARED_FILE):
        return SQLite(Path(place.removeprefix(_SHARED_FILE)), shared=True)
    # Only here, since the driver takes time and memory.
    from fullrank_gateway.catalog.engine.postgresql import PostgreSQL

    return PostgreSQL(place)
