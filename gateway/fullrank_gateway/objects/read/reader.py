"""Reading an extent from whichever nodes answer, one window of stripes at a time.

A node may fail or stall at any point of a long read, so no set of pieces is chosen for the whole
extent. Each window is planned afresh, and the next one is fetched while this one is being sent.
"""

import asyncio
from collections.abc import AsyncGenerator, Callable, Collection, Iterable
from contextlib import aclosing, suppress
from functools import partial
from typing import TypeVar

from blake3 import blake3

from fullrank.codes import ReadPlan
from fullrank.errors import DamagedPieceError, NotDecodableError
from fullrank.kernel import Rows
from fullrank.pieces import Window
from fullrank.pieces.coding import assemble_window, single_stripes, window_views
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.objects.read import planning
from fullrank_gateway.objects.read.planning import Fetch, Progress, Step
from fullrank_gateway.objects.read.source import PIECE_FAILURES, Asked, PieceSource
from fullrank_gateway.objects.work import compute
from fullrank_runtime.tasks import ahead, stop

Result = TypeVar("Result")

# A window takes up to three times its size in memory. If windows are larger than this, only one is
# fetched while another is being sent, instead of two.
_MAX_READ_AHEAD_BYTES = 8 << 20
# Shorter runs of a piece's rows are cheaper to join than to send one by one.
_LEAST_VIEW_BYTES = 64 << 10

# A window, its plan, and the verified rows of each piece in the plan.
Fetched = tuple[Window, ReadPlan, dict[int, Rows]]


class ExtentReader:
    """One read of one extent. It never asks the nodes in `without`."""

    def __init__(
        self, cluster: Cluster, extent: PlacedExtent, without: Collection[str] = ()
    ) -> None:
        self._extent = extent
        self._code, self._geometry = extent.shape
        self._source = PieceSource(cluster, extent, without)
        self._hedge_delay = cluster.tuning.hedge_delay
        self._searching = asyncio.Lock()
        # Whether parity has had to stand in for a data piece.
        self.has_decoded = False

    @property
    def fetched_bytes(self) -> int:
        """How much payload has come from the nodes."""
        return self._source.fetched_bytes

    async def chunks(
        self, start: int, stop: int, *, in_stripes: bool = False
    ) -> AsyncGenerator[memoryview, None]:
        """Yield these bytes of the extent. Raises NotDecodableError or DamagedPieceError.

        Each block has passed its checksum. Decoded bytes have none of their own, so a read of the
        whole extent that decodes from its start is also held to the extent's digest.
        With `in_stripes`, no chunk ends inside a stripe, unless the read does.
        """
        digest, is_whole = None, stop - start == self._extent.size
        self._source.expect(stop // self._geometry.stripe_bytes)
        try:
            async with aclosing(self._fetch_ahead(self._geometry.windows(start, stop))) as windows:
                async for parts in windows:
                    while parts:
                        if is_whole and not start and parts[0][1].decoder:
                            digest = blake3()
                        for data in await self._assemble(parts.pop(0), digest, in_stripes):
                            start += len(data)
                            # The last bytes wait, so that no client takes the read for whole.
                            if digest and start == stop and digest.digest() != self._extent.digest:
                                raise DamagedPieceError(
                                    f"Extent {self._extent.id} does not match its digest."
                                )
                            yield data
        finally:
            self._source.expect(0)

    def _fetch_ahead(self, windows: Iterable[Window]) -> AsyncGenerator[list[Fetched], None]:
        shape = self._geometry
        if shape.size <= shape.stripe_bytes:
            return self._one_by_one(windows)
        depth = 1 if shape.batch_stripes * shape.stripe_bytes > _MAX_READ_AHEAD_BYTES else 2
        return ahead(map(self._read, windows), depth)

    async def _one_by_one(self, windows: Iterable[Window]) -> AsyncGenerator[list[Fetched], None]:
        for window in windows:
            yield await self._read(window)

    async def _assemble(
        self, fetched: Fetched, digest: blake3 | None, in_stripes: bool
    ) -> list[memoryview]:
        window, plan, rows = fetched
        has_long_runs = plan.alpha * window.span.width >= _LEAST_VIEW_BYTES
        if has_long_runs and not (plan.decoder or digest or in_stripes):
            return window_views(window, plan, rows)

        def assemble() -> memoryview:
            data = assemble_window(window, plan, rows)
            if digest:
                digest.update(data)
            return data

        self.has_decoded |= plan.decoder is not None
        size = sum(each.size for each in rows.values())
        return [await compute(assemble, size, self._code if plan.decoder else None)]

    async def _read(self, window: Window) -> list[Fetched]:
        with suppress(NotDecodableError):
            fetch = self._fetch_small if self._source.has_small_pieces else self._fetch_hedged
            return [await fetch(window)]
        await self._source.refresh()
        # Different pieces may be damaged in different stripes.
        return [await self._fetch_hedged(stripe) for stripe in single_stripes(window)]

    async def _fetch_small(self, window: Window) -> Fetched:
        """Fetch small pieces with no task for each. At the first hitch, go on by hedging."""
        code, source, delay = self._code, self._source, self._hedge_delay
        availabilities = source.availabilities()
        plan = planning.direct_plan(code, window, availabilities) or await self._search(
            partial(planning.cheapest_plan, code, window, availabilities)
        )
        due = asyncio.get_running_loop().time() + delay
        asked = source.ask_all(window.span, plan.fetch.items())
        answers = [answer for _, answer in asked]
        try:
            if len(asked) == len(plan.fetch):
                await asyncio.wait(answers, timeout=delay, return_when=asyncio.FIRST_EXCEPTION)
                if rows := source.verify_all(asked):
                    return window, plan, rows
            return await self._fetch_hedged(window, asked, due)
        finally:
            await stop(answers)

    async def _fetch_hedged(
        self, window: Window, asked: Asked | None = None, asked_due: float = 0
    ) -> Fetched:
        """Carry out `planning.next_step` until a plan is complete. `asked` has begun already."""
        clock, source, delay = asyncio.get_running_loop().time, self._source, self._hedge_delay
        tasks: dict[Fetch, asyncio.Task[Rows]] = {}
        for blocks, answer in asked or ():
            fetch = blocks.index, blocks.rows
            tasks[fetch] = asyncio.create_task(source.fetch(window.span, fetch, answer))
        due = dict.fromkeys(tasks, asked_due)
        step: Step | None = None
        try:
            while True:
                progress = self._progress(tasks, due, clock())
                choose = partial(planning.next_step, self._code, window, progress, step, delay)
                is_slow = planning.needs_search(self._code, progress, step)
                step = await self._search(choose) if is_slow else choose()
                if not step.wait_for:
                    break
                for fetch in step.start:
                    tasks[fetch] = asyncio.create_task(source.fetch(window.span, fetch))
                    due[fetch] = clock() + delay
                until = asyncio.FIRST_COMPLETED if step.until_first else asyncio.FIRST_EXCEPTION
                timeout = None if step.hedge_at is None else step.hedge_at - clock()
                waited = [tasks[fetch] for fetch in step.wait_for]
                await asyncio.wait(waited, timeout=timeout, return_when=until)
        finally:
            await stop(tasks.values())
        for index in progress.late:
            source.avoid(index)
        return window, step.plan, {x[0]: tasks[x].result() for x in step.plan.fetch.items()}

    def _progress(
        self, tasks: dict[Fetch, asyncio.Task[Rows]], due: dict[Fetch, float], now: float
    ) -> Progress:
        pending, arrived, failed = {}, set(), set()
        for fetch, task in tasks.items():
            if not task.done():
                pending[fetch] = due[fetch]
            elif (error := task.exception()) is None:
                arrived.add(fetch)
            elif isinstance(error, PIECE_FAILURES):
                failed.add(fetch[0])
            else:
                raise error
        return planning.assess(self._source.availabilities(), pending, arrived, failed, now)

    async def _search(self, search: Callable[[], Result]) -> Result:
        # Searches take turns, so that each node is asked for the windows in their order.
        async with self._searching:
            return await compute(search, code=self._code)
