"""Moving the files of codes that lie on far too many node sets into fewer of them.

That may move most of the stored bytes, and no file's safety depends on it. So it works for a small
share of the time, gives way to repairs and rebalances, and leaves every node room to spare.
"""

import asyncio
import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import aclosing

from fullrank.codes import Code
from fullrank.codes.assignment import survivable_kinds
from fullrank_gateway.catalog.layout.node_sets import is_order_free
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.catalog.layout.set_pages import StoredSet
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.cluster.placement.topology import topology_of
from fullrank_gateway.healing.mover import Move, Mover, pages_of_sets
from fullrank_gateway.healing.repair.extent_repair import batches
from fullrank_gateway.healing.report import Report
from fullrank_gateway.healing.set_merges import LargestSets, SetMerges, can_spare, is_excessive
from fullrank_gateway.healing.throttle import DutyCycle
from fullrank_runtime.threads import in_thread

log = logging.getLogger("fullrank.healing")

_SETS_PER_PAGE = 2_000
# These are planned on one reading of the nodes' states.
_MERGES_PER_PAGE = 250


async def needs_regrouping(cluster: Cluster) -> bool:
    """It stops counting as soon as one code has too many sets."""
    counts: Counter[Code] = Counter()
    async with aclosing(pages_of_sets(cluster, _SETS_PER_PAGE)) as pages:
        async for page in pages:
            counts.update(stored.code for stored in page)
            if _excessive(cluster, counts):
                return True
    return False


class Regroup:
    """One job's work. After an interruption, it starts again with the sets that are left.

    It holds `rebalancing` while it moves pieces, and a rebalance holds that throughout.
    """

    def __init__(
        self,
        cluster: Cluster,
        mover: Mover,
        pace: DutyCycle,
        rebalancing: asyncio.Lock,
        report: Report,
    ) -> None:
        self._cluster = cluster
        self._mover = mover
        self._pace = pace
        self._rebalancing = rebalancing
        self._report = report

    async def run(self) -> None:
        largest, total = await self._survey()
        if not largest:
            return
        names = ", ".join(sorted(code.name for code in largest))
        log.info("The files under %s lie on too many node sets, and are being regrouped.", names)
        merges: dict[Code, SetMerges] = {}
        done = 0
        async for page in pages_of_sets(self._cluster, _MERGES_PER_PAGE):
            for code in largest:
                plan = await self._cluster.planner.plan(code)
                if code not in merges or merges[code].plan is not plan:
                    merges[code] = await in_thread(SetMerges, plan, largest[code])
            await self._merge([stored for stored in page if stored.code in largest], merges)
            done += len(page)
            self._report.advance(done, total)
            await self._pace.rest()

    async def _survey(self) -> tuple[dict[Code, LargestSets], int]:
        """Return the largest sets of each code that has too many, and the number of all sets."""
        counts: Counter[Code] = Counter()
        largest: dict[Code, LargestSets] = {}
        async for page in pages_of_sets(self._cluster, _SETS_PER_PAGE):
            counts.update(stored.code for stored in page)
            for code in {stored.code for stored in page}:
                if code not in largest:
                    plan = await self._cluster.planner.plan(code)
                    largest[code] = await in_thread(LargestSets, plan)
                largest[code].add(page)
            await self._pace.rest()
        return {code: largest[code] for code in _excessive(self._cluster, counts)}, counts.total()

    async def _merge(self, page: list[StoredSet], merges: Mapping[Code, SetMerges]) -> None:
        balance, transfers, unmovable = await self._mover.weigh(), [], []

        def plan() -> None:
            for stored in page:
                of_code = merges[stored.code]
                if of_code.stays(stored) or not balance.bins.keys() >= set(stored.nodes):
                    continue
                if transfer := of_code.transfer(stored, balance):
                    transfers.append(transfer)
                elif not is_order_free(stored.code):
                    unmovable.append(stored.text)

        await in_thread(plan)
        async for moves in self._mover.pages_of(transfers):
            by_extent = {extent.id: (extent, nodes) for extent, nodes in moves}
            for batch in batches(extent for extent, _ in moves):
                await self._move([by_extent[extent.id] for extent in batch])
        async for extents in self._mover.extents_in(unmovable):
            for batch in batches(extents):
                await self._store_again(batch)

    async def _move(self, moves: Sequence[Move]) -> None:
        await self._pace.rest()
        await self._give_way()
        async with self._rebalancing:
            # Uploads and old copies may have taken the room that the plan counted on.
            roomy = await self._roomy_nodes()
            await self._mover.move(move for move in moves if roomy.issuperset(move[1].values()))

    async def _store_again(self, extents: Sequence[PlacedExtent]) -> None:
        await self._give_way()
        roomy = await self._roomy_nodes()
        # An upload may go to any node.
        if all(member.id in roomy for member in self._cluster.writable()):
            fit = [extent for extent in extents if await self._can_be_placed_well(extent)]
            await self._mover.store_again(fit, self._pace)

    async def _give_way(self) -> None:
        with self._pace.idle():
            await self._mover.wait_for_repairs()
            if self._rebalancing.locked():
                with self._report.waiting("the rebalance to end, which comes first"):
                    async with self._rebalancing:
                        pass

    async def _roomy_nodes(self) -> set[str]:
        return {node for node, x in (await self._mover.weigh()).bins.items() if can_spare(x)}

    async def _can_be_placed_well(self, extent: PlacedExtent) -> bool:
        """Whether the nodes that can take pieces now allow as safe a placement as any."""
        code, best, now = extent.shape[0], topology_of(self._cluster), self._mover.with_room(extent)
        return now == best or await in_thread(
            lambda: (
                now.nodes >= code.n and survivable_kinds(code, now) == survivable_kinds(code, best)
            )
        )


def _excessive(cluster: Cluster, counts: Mapping[Code, int]) -> list[Code]:
    nodes, tuning = len(cluster.snapshot.staying), cluster.tuning
    return [code for code, sets in counts.items() if is_excessive(code, sets, nodes, tuning)]
