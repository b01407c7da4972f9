"""Filling the repair queue, and working through it."""

import asyncio
from collections.abc import AsyncIterator, Callable, Collection, Coroutine, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from fullrank_gateway.catalog.layout import affected, placed_extents
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.catalog.upkeep import repair_queue
from fullrank_gateway.catalog.upkeep.repair_queue import HOPELESS, UNRATED, Entry, Retry
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.placement.topology import topology_of
from fullrank_gateway.healing.repair import targets
from fullrank_gateway.healing.repair.executor import Budget, OrderExecutor
from fullrank_gateway.healing.repair.extent_repair import (
    BATCH_EXTENTS,
    ExtentRepair,
    Outcome,
    batches,
)
from fullrank_gateway.healing.repair.urgency import due_pieces
from fullrank_gateway.healing.report import Report
from fullrank_gateway.objects.margins import margin
from fullrank_runtime.tasks import stop

# The owner of the entries that no job waits for.
AUTOMATIC = ""

_EXTENTS_PER_PAGE = 500
_LEAST_LANES = 4
_NODES_PER_LANE = 3
_POLL_SECONDS = 0.1


def lanes(cluster: Cluster) -> int:
    """Return how many batches to repair at once."""
    return max(_LEAST_LANES, len(cluster.usable()) // _NODES_PER_LANE)


class RepairWorker:
    """Works through the repair queue. The entries that a job owns skip the grace periods."""

    def __init__(self, cluster: Cluster, budget: Budget) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._budget = budget
        self._busy: set[str] = set()
        self._taking = asyncio.Lock()
        # The jobs that are collecting entries.
        self._collectors = 0
        # Whether it has met a crowded extent that only a rebalance can spread.
        self.needs_rebalance = False

    @property
    def is_busy(self) -> bool:
        return bool(self._busy)

    async def survey(
        self, nodes: Collection[str], owner: str, *, or_bad: bool, take_over: bool = False
    ) -> int:
        """Queue what is due of the extents on these nodes, and return how many pieces that is."""
        members, after, total = self._cluster.members, affected.Cursor(), 0
        while True:
            page, after = await self._catalog.read(
                affected.extents_touching, nodes, after, _EXTENTS_PER_PAGE, or_bad=or_bad
            )
            if not page:
                return total
            margins = {}
            for extent in (await self._catalog.read(placed_extents.current_extents, page)).values():
                if due := due_pieces(extent, members, at_once=owner != AUTOMATIC):
                    margins[extent.id] = margin(extent, members)
                    total += len(due)
            if margins:
                await self._catalog.write(repair_queue.add, margins, owner, take_over=take_over)

    @asynccontextmanager
    async def owning(self, owner: str) -> AsyncIterator[None]:
        """However the block ends, the automatic repair inherits what the job has left."""
        try:
            yield
        finally:
            await self._catalog.write(repair_queue.release, owner)

    @contextmanager
    def standing_by(self) -> Iterator[None]:
        """Hold back the automatic repair, while a job collects the entries for its report."""
        self._collectors += 1
        try:
            yield
        finally:
            self._collectors -= 1

    async def stand_in(self, preparation: Coroutine[Any, Any, None], report: Report) -> None:
        """Wait for a job's preparation. If it is long, do the automatic repair's work meanwhile.

        Endangered files cannot wait for a sweep of large nodes. But if the automatic repair
        rebuilt them meanwhile, the job that was asked to would report that it had done nothing.
        """
        task = asyncio.create_task(preparation)
        try:
            await asyncio.wait([task], timeout=self._cluster.tuning.stand_by_time)
            while not task.done():
                await self._work(AUTOMATIC, report, lambda: not task.done(), show_progress=False)
                await asyncio.wait([task], timeout=_POLL_SECONDS)
            task.result()
        finally:
            await stop([task])
        report.forget_unfinished()

    async def has_work(self, owner: str) -> bool:
        return await self._is_due(owner) and not self._stands_by(owner)

    async def _is_due(self, owner: str) -> bool:
        return bool(
            await self._catalog.read(repair_queue.first_due, owner, self._catalog.time(), 1)
        )

    async def work(self, owner: str, report: Report, *, show_progress: bool = True) -> None:
        """Return once none of the owner's entries is due. Those that fail get a back-off."""
        await self._work(owner, report, lambda: not self._stands_by(owner), show_progress)

    def _stands_by(self, owner: str) -> bool:
        return owner == AUTOMATIC and self._collectors > 0

    async def _work(
        self, owner: str, report: Report, may_take: Callable[[], bool], show_progress: bool
    ) -> None:
        async def choose(
            extent: PlacedExtent, barred: Collection[str]
        ) -> tuple[list[int], dict[int, Member]]:
            if due := due_pieces(extent, self._cluster.members, at_once=owner != AUTOMATIC):
                return due, await targets.choose_targets(self._cluster, extent, due, barred)
            moves = await targets.spreading_moves(self._cluster, extent, barred)
            return list(moves), moves

        extent_repair = ExtentRepair(OrderExecutor(self._cluster, self._budget, report), choose)
        running: dict[asyncio.Task[int], list[Entry]] = {}
        done = total = 0
        try:
            while True:
                has_room = len(running) < lanes(self._cluster) and may_take()
                if has_room and (batch := await self._take(owner)):
                    task = asyncio.create_task(self._handle(batch, owner, extent_repair, report))
                    running[task] = batch
                elif running:
                    ended, _ = await asyncio.wait(
                        running, timeout=_POLL_SECONDS, return_when=asyncio.FIRST_COMPLETED
                    )
                    for task in ended:
                        self._busy.difference_update(entry.extent for entry in running.pop(task))
                        done += task.result()
                elif may_take() and await self._is_due(owner):
                    with report.waiting("another job that is repairing the same pieces"):
                        await asyncio.sleep(_POLL_SECONDS)
                else:
                    return
                if show_progress:
                    if done >= total:
                        total = done + await self._catalog.read(repair_queue.count, owner)
                    report.advance(done, total)
        finally:
            try:
                await stop(running)
            finally:
                for batch in running.values():
                    self._busy.difference_update(entry.extent for entry in batch)

    async def _take(self, owner: str) -> list[Entry]:
        self._cluster.require_current()
        async with self._taking:
            entries = await self._catalog.read(
                repair_queue.first_due,
                owner,
                self._catalog.time(),
                BATCH_EXTENTS,
                frozenset(self._busy),
            )
            unrated = bool(entries) and entries[0].margin == UNRATED
            batch = entries if unrated else next(batches(entries), [])
            self._busy.update(entry.extent for entry in batch)
        return batch

    async def _handle(
        self, batch: list[Entry], owner: str, extent_repair: ExtentRepair, report: Report
    ) -> int:
        """Repair or rate a batch. Return how many of its entries were removed or put off."""
        if batch[0].margin == UNRATED:
            await self._rate(batch, owner)
            return 0
        outcomes = await extent_repair.repair([entry.extent for entry in batch])
        retries = [(entry, self._next_attempt(entry, outcomes[entry.extent])) for entry in batch]
        if topology_of(self._cluster).kinds:
            repaired = [entry for entry, later in retries if later is None]
            crowded = await self._retries_of_crowded(repaired, outcomes, owner)
            retries = [(entry, crowded.get(entry, later)) for entry, later in retries]
        settled = await self._catalog.write(repair_queue.settle, retries)
        # The others were queued again meanwhile, and are counted at their next attempt.
        for outcome in map(outcomes.__getitem__, settled):
            if outcome.lost and outcome.extent:
                await extent_repair.count_lost(outcome.extent.version)
            else:
                report.unplaced_pieces += outcome.unplaced
        return len(settled)

    async def _rate(self, batch: list[Entry], owner: str) -> None:
        """Work out the margin of each entry's extent, which orders the queue."""
        extents = await self._catalog.read(
            placed_extents.current_extents, [each.extent for each in batch]
        )
        retries = {
            extent.id: Retry(margin(extent, self._cluster.members), 0, 0, owner)
            for extent in extents.values()
        }
        await self._catalog.write(
            repair_queue.settle, [(each, retries.get(each.extent)) for each in batch]
        )

    def _next_attempt(self, entry: Entry, outcome: Outcome) -> Retry | None:
        if outcome.extent is None or not (outcome.lost or outcome.unplaced):
            return None
        rating = HOPELESS if outcome.lost else margin(outcome.extent, self._cluster.members)
        return self._backed_off(entry, rating)

    async def _retries_of_crowded(
        self, entries: list[Entry], outcomes: Mapping[str, Outcome], owner: str
    ) -> dict[Entry, Retry]:
        """Keep in the queue the extents that have all their pieces, and could be spread better."""
        cluster, retries = self._cluster, {}
        extents = await self._catalog.read(
            placed_extents.current_extents, [x.extent for x in entries]
        )
        by_extent = {entry.extent: entry for entry in entries}
        for extent in await targets.crowded_among(cluster, extents.values(), topology_of(cluster)):
            entry = by_extent[extent.id]
            rating = margin(extent, cluster.members)
            has_changed = extent != outcomes[extent.id].extent
            if has_changed and await targets.spreading_moves(cluster, extent, ()):
                retries[entry] = Retry(rating, 0, 0, owner)
            elif await targets.needs_rewriting(cluster, extent):
                self.needs_rebalance = True
            else:
                retries[entry] = self._backed_off(entry, rating)
        return retries

    def _backed_off(self, entry: Entry, rating: int) -> Retry:
        tuning = self._cluster.tuning
        wait = min(tuning.last_backoff, tuning.first_backoff * 2 ** min(entry.attempts, 32))
        return Retry(rating, self._catalog.time() + wait, entry.attempts + 1)
