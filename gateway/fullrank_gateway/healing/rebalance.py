"""Moving pieces off crowded domains, and to nodes with less than their share.

Each step plans on the kept totals of the node sets, and reads only the extents that it moves.
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import aclosing

from fullrank.codes import Code
from fullrank_gateway.catalog.layout import placed_extents, set_pages
from fullrank_gateway.catalog.layout.node_sets import is_order_free
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.catalog.layout.set_pages import StoredSet
from fullrank_gateway.catalog.upkeep import repair_queue
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.cluster.placement.plan import Plan
from fullrank_gateway.cluster.placement.topology import topology_of
from fullrank_gateway.healing.balance import Balance, Transfer
from fullrank_gateway.healing.mover import Move, Mover, pages_of_sets
from fullrank_gateway.healing.repair import targets
from fullrank_gateway.healing.report import Report
from fullrank_runtime.threads import in_thread

_SETS_PER_PAGE = 10_000
# Moves that fail leave a pass short. With no limit, uploads could keep it going for ever.
_MOST_PASSES = 3


class Rebalance:
    """One job's work. It leaves degraded extents alone, and waits while repairs are under way.

    Without `evening`, it only spreads the crowded extents.
    """

    def __init__(
        self, cluster: Cluster, mover: Mover, report: Report, *, evening: bool = True
    ) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._mover = mover
        self._report = report
        self._evening = evening

    async def run(self) -> None:
        if not (self._evening or topology_of(self._cluster).kinds):
            return
        for _ in range(_MOST_PASSES):
            moved = self._report.moved_pieces
            await self._cluster.refresh_briefly()
            await self._spread()
            if self._evening:
                await self._even_out(towards_plans=True)
                await self._even_out(towards_plans=False)
            if self._report.moved_pieces == moved:
                return

    async def _spread(self) -> None:
        cluster = self._cluster
        after: bytes | None = b""
        while after is not None and (topology := topology_of(cluster)).kinds:
            flagged, after = await self._catalog.read(
                set_pages.flagged_sets, topology.kinds, after, _SETS_PER_PAGE
            )
            crowded = await targets.crowded_sets(cluster, flagged, topology)
            async for page in self._mover.extents_in(crowded):
                await self._mover.move([await self._spreading_move(extent) for extent in page])
                await self._see_to_crowded([extent.id for extent in page])

    async def _spreading_move(self, extent: PlacedExtent) -> Move:
        barred = self._mover.without_room(extent)
        moves = await targets.spreading_moves(self._cluster, extent, barred)
        return extent, {index: member.id for index, member in moves.items()}

    async def _see_to_crowded(self, ids: Sequence[str]) -> None:
        """Store again what no moves can spread. Queue the other crowded extents for repair."""
        cluster, waiting, stuck = self._cluster, {}, []
        extents = await self._catalog.read(placed_extents.current_extents, ids)
        for extent in await targets.crowded_among(cluster, extents.values(), topology_of(cluster)):
            if not await targets.needs_rewriting(cluster, extent):
                waiting[extent.id] = repair_queue.UNRATED
            elif await targets.crowded_among(cluster, [extent], self._mover.with_room(extent)):
                stuck.append(extent)
        if waiting:
            await self._catalog.write_upkeep(repair_queue.add, waiting)
        await self._mover.store_again(stuck)

    async def _even_out(self, *, towards_plans: bool) -> None:
        """Moves towards the planned sets come first, as a node's join then adds few sets."""
        balance, report = await self._mover.weigh(), self._report
        async with aclosing(pages_of_sets(self._cluster, _SETS_PER_PAGE)) as pages:
            while (not balance.is_even if towards_plans else balance.may_move()) and (
                page := await anext(pages, None)
            ) is not None:
                plans = None
                if towards_plans:
                    codes = filter(is_order_free, {stored.code for stored in page})
                    plans = {code: await self._cluster.planner.plan(code) for code in codes}
                transfers = await in_thread(_plan, balance, page, plans)
                total = report.moved_bytes + sum(each.total_bytes for each in transfers)
                async for moves in self._mover.pages_of(transfers):
                    await self._mover.move(moves)
                    report.advance(report.moved_bytes, total)


def _plan(
    balance: Balance, page: Iterable[StoredSet], plans: Mapping[Code, Plan] | None
) -> list[Transfer]:
    transfers = []
    for stored in page:
        if plans is None:
            transfers += balance.transfers(stored)
        elif (plan := plans.get(stored.code)) and not balance.is_even:
            nearest = plan.nodes_of(plan.nearest(stored.nodes, stored.text))
            transfers += balance.transfers(stored, set(nearest.values())) if nearest else []
    return transfers
