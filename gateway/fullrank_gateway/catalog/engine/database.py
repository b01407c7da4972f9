"""Reads and writes, as transactions on SQLite or PostgreSQL."""

import asyncio
import random
import time
from collections.abc import AsyncIterator, Callable, Hashable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from fullrank.errors import FullrankError, SetupError
from fullrank_gateway.catalog.clock import SYSTEM_CLOCK, Clock, WallClock
from fullrank_gateway.catalog.engine import transactions
from fullrank_gateway.catalog.engine.backend import Backend, Scope
from fullrank_gateway.catalog.engine.damage import Damage
from fullrank_gateway.catalog.engine.opening import open_and_migrate
from fullrank_gateway.catalog.engine.sqlite import GatewaySQLite, SQLite
from fullrank_gateway.catalog.engine.transactions import Group, Item, Write
from fullrank_gateway.errors import CatalogBusyError, CatalogDamagedError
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
# Between the tries of a write whose rows another write has. It doubles each time.
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.002, 0.1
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


class Catalog:
    """A read sees one snapshot. A write is all or nothing, and synced when it returns.

    On SQLite, writes run one after another. On PostgreSQL they run side by side, and each kind of
    write says which others it keeps out. Its statements then each see a snapshot of their own. A
    write that needs a row of another steps back and runs again, as one does when the disk is full.
    So a query must change nothing but the catalog. A cancelled write may still be made.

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
        self._look_ups: Batcher[_Step, Any] = Batcher(self._look_up_all, limit=_LOOK_UPS_PER_TRIP)
        # The look-ups that are under way on a shared catalog, by their query and arguments, each
        # with the latest call that waits for it.
        self._alike: dict[Hashable, tuple[Batcher[_Step, Any], asyncio.Future[Any]]] = {}
        # For each pool, the calls that were given up and are still in their threads.
        self._given_up: dict[Threads, set[asyncio.Task[Any]]] = {
            threads: set() for threads in (self._finder, self._readers)
        }
        # A write that waits for a lock holds up only those in its own queue.
        self._writer = Threads(1)
        self._queues = dict.fromkeys(Scope, self._queue_for(self._writer))
        if backend.is_parallel:
            self._queues[Scope.ALONGSIDE] = self._queue_for(Threads(1))
            self._queues[Scope.IN_ORDER] = self._queues[Scope.GROUPED] = self._queue_for(Threads(1))

    async def look_up(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Read a few rows by their keys. Each statement sees a snapshot of its own.

        Calls with the same query and arguments may get the same result, so leave it as it is.
        """
        step = self._step(query, *args, **kwargs)
        if not self.shared:
            result: Result = await self._look_ups.submit(step)
            return result
        # Side by side, since each waits for the network. But many requests ask for one bucket and
        # one access key, and those that arrive during a trip share the next.
        is_comparable = not kwargs and all(isinstance(x, str | bytes | int) for x in args)
        question = (query, *args) if is_comparable else step
        alike = self._alike.get(question, (None,))[0] or Batcher(
            self._look_up_once, limit=_LOOK_UPS_PER_TRIP, cancellable=True
        )
        latest = self._alike[question] = alike, alike.submit(step)
        try:
            result = await latest[1]
        finally:
            if self._alike.get(question) is latest:
                del self._alike[question]
        return result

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
        """Keep out all other writes. A gateway that is paused in one stops all: keep them rare."""
        return await self._write(Scope.EXCLUSIVE, lambda x: query(x, *args, **kwargs))

    async def write_upkeep(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Keep out the upkeep of all gateways. It may wait long, so no request should."""
        return await self._write(Scope.UPKEEP, lambda x: query(x, *args, **kwargs))

    async def write_alongside(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Keep out only exclusive writes. The query must lock the rows that it relies on."""
        return await self._write(Scope.ALONGSIDE, lambda x: query(x, *args, **kwargs))

    async def write_in_order(
        self, query: Query[Arguments, Result], /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        """Like `write_alongside`, and one at a time with this gateway's others of its kind.

        It sees the outcome of every such write whose call has ended, even in an error or a
        cancellation. Grouped writes count as of its kind.
        """
        return await self._write(Scope.IN_ORDER, lambda x: query(x, *args, **kwargs))

    async def write_grouped(
        self, group: Group[Item, Result], item: Item, *, is_brief: bool = True
    ) -> Result:
        """Like `write_in_order`, but one call of `group` applies all the items that wait together.

        The group must never wait for another gateway: it refuses an item with CatalogBusyError.
        """
        if _guard.get():
            return await self.write_in_order(transactions.alone, group, item)
        result: Result = await self._submit(Write(Scope.GROUPED, item, group, is_brief))
        return result

    async def outlast_writes(self) -> None:
        """Wait until the writes that any gateway has begun are over. It holds up no other."""
        if self._backend.is_parallel:
            ask, pauses = self._backend.writes_under_way, self._pauses()
            begun = await self.look_up(ask)
            while begun:
                if (pause := next(pauses, None)) is None:
                    raise CatalogBusyError
                await asyncio.sleep(pause)
                begun = begun & await self.look_up(ask)

    async def write_outside_transaction(self, work: Callable[[Connection], None]) -> None:
        """For statements such as VACUUM. This gateway's exclusive writes wait meanwhile."""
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
            await self.write_alongside(self._clock.synchronize)

    def failure(self, error: DBAPIError) -> FullrankError:
        """Say what an error of this catalog's database means, and note any damage."""
        failure = self._backend.failure(error)
        self.damage.raise_if_shown_by(failure)
        return failure

    async def close(self) -> None:
        await self._look_ups.drain()
        for queue in self._queues.values():
            await queue.drain()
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

    async def _look_up_once(self, steps: list[_Step]) -> list[Any]:
        def run() -> Any:
            self.require_present()
            with self._backend.connect_for_look_up() as connection:
                return steps[0](connection)

        return [await self._run_in(self._readers, run)] * len(steps)

    async def _write(self, scope: Scope, query: Callable[[Connection], Result]) -> Result:
        check = _guard.get()

        def run(connection: Connection) -> Result:
            if check:
                check(connection)
            return query(connection)

        scope = scope if self._backend.is_parallel else Scope.EXCLUSIVE
        result: Result = await self._submit(Write(scope, self._step(run)))
        return result

    async def _submit(self, write: Write) -> Any:
        pauses = self._pauses()
        while True:
            try:
                return await self._queues[write.scope].submit(write)
            except CatalogBusyError:
                if (pause := next(pauses, None)) is None:
                    raise
            await asyncio.sleep(pause)

    def _pauses(self) -> Iterator[float]:
        """Yield how long to wait before each further try, for as long as that is worth it."""
        end, longest = time.monotonic() + self._backend.patience, _FIRST_PAUSE_SECONDS
        while time.monotonic() < end:
            # At random, or two gateways could keep meeting each other.
            yield random.uniform(longest / 2, longest)
            longest = min(2 * longest, _LONGEST_PAUSE_SECONDS)

    def _queue_for(self, thread: Threads) -> Batcher[Write, Any]:
        self._given_up[thread] = set()
        return Batcher(partial(self._commit, thread), limit=_WRITES_PER_SYNC)

    async def _commit(self, thread: Threads, writes: list[Write]) -> list[Any]:
        outcomes: dict[int, Any] = {}
        for places in transactions.split(writes):
            transact = partial(self._transact, [writes[place] for place in places])
            try:
                self._backend.require_writable()
                own = await self._run_in(thread, partial(self._backend.making_room, transact))
            except Exception as error:
                own = [error] * len(places)
            outcomes.update(zip(places, own, strict=True))
        return [outcomes[place] for place in range(len(writes))]

    def _transact(self, writes: list[Write]) -> list[Any]:
        self.require_present()
        backend = self._backend
        timing = backend.timing() if all(each.is_brief for each in writes) else nullcontext()
        with timing, backend.transaction(writes[0].scope) as pipeline:
            self._clock.begin_write(pipeline)
            try:
                outcomes = transactions.apply(backend, pipeline, writes)
            except Exception as error:
                self.damage.raise_if_shown_by(error)
                raise
        return list(map(self._noting_damage, outcomes))

    def _noting_damage(self, outcome: Any) -> Any:
        try:
            if isinstance(outcome, Exception):
                self.damage.raise_if_shown_by(outcome)
        except CatalogDamagedError as damaged:
            return damaged
        return outcome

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
