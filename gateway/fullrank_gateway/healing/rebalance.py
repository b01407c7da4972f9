"""Moving pieces off crowded domains, into fewer node sets, and to nodes with less than their share.

Each step plans on the kept totals of the node sets, and reads only the extents that it moves.
"""

import logging
from collections import Counter
from collections.abc import AsyncGenerator, Iterable, Mapping, Sequence
from contextlib import aclosing

from fullrank.codes import Code
from fullrank.codes.assignment import survivable_kinds
from fullrank.codes.topology import Topology
from fullrank.errors import FullrankError
from fullrank_gateway.catalog.layout import placed_extents, set_pages, statistics
from fullrank_gateway.catalog.layout.node_sets import is_order_free
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.catalog.layout.set_pages import StoredSet
from fullrank_gateway.catalog.upkeep import repair_queue
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.cluster.placement.nodes import site_of
from fullrank_gateway.cluster.placement.plan import Plan
from fullrank_gateway.cluster.placement.topology import topology_of
from fullrank_gateway.healing.balance import Balance, Bin, Transfer
from fullrank_gateway.healing.mover import Move, Mover
from fullrank_gateway.healing.recode import FILES_AT_ONCE, Recode
from fullrank_gateway.healing.regrouping import LargestSets, Regrouping, is_excessive
from fullrank_gateway.healing.repair import targets
from fullrank_gateway.healing.repair.executor import Budget
from fullrank_gateway.healing.repair.worker import RepairWorker
from fullrank_gateway.healing.report import Report
from fullrank_gateway.objects.files import Files
from fullrank_runtime.tasks import ahead
from fullrank_runtime.threads import in_thread

log = logging.getLogger("fullrank.healing")

_SETS_PER_PAGE = 10_000
# These are moved on one reading of the nodes' states and room.
_MERGES_PER_PAGE = 500
# Moves that fail leave a pass short. With no limit, uploads could keep it going for ever.
_MOST_PASSES = 3


class Rebalance:
    """One job's work. It leaves degraded extents alone, and waits while repairs are under way.

    Without `evening`, it only spreads the crowded extents.
    """

    def __init__(
        self,
        cluster: Cluster,
        files: Files,
        repair_worker: RepairWorker,
        budget: Budget,
        report: Report,
        *,
        evening: bool = True,
    ) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._files = files
        self._repair_worker = repair_worker
        self._budget = budget
        self._report = report
        self._evening = evening
        self._mover = Mover(cluster, repair_worker, budget, report)

    async def run(self) -> None:
        if not (self._evening or topology_of(self._cluster).kinds):
            return
        for number in range(_MOST_PASSES):
            moved = self._report.moved_pieces
            await self._cluster.refresh_briefly()
            await self._spread()
            if self._evening:
                if not number:
                    await self._regroup()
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
        moves = await targets.spreading_moves(self._cluster, extent, self._without_room(extent))
        return extent, {index: member.id for index, member in moves.items()}

    async def _see_to_crowded(self, ids: Sequence[str]) -> None:
        """Store again what no moves can spread. Queue the other crowded extents for repair."""
        cluster, waiting, stuck = self._cluster, {}, []
        extents = await self._catalog.read(placed_extents.current_extents, ids)
        for extent in await targets.crowded_among(cluster, extents.values(), topology_of(cluster)):
            if not await targets.needs_rewriting(cluster, extent):
                waiting[extent.id] = repair_queue.UNRATED
            elif await targets.crowded_among(cluster, [extent], self._with_room(extent)):
                stuck.append(extent)
        if waiting:
            await self._catalog.write_upkeep(repair_queue.add, waiting)
        await self._store_again(stuck)

    async def _regroup(self) -> None:
        cluster = self._cluster
        if not (excessive := await self._codes_with_too_many_sets()):
            return
        names = ", ".join(sorted(code.name for code in excessive))
        log.info("The files under %s lie on too many node sets, and are being regrouped.", names)
        largest = {
            x: await in_thread(LargestSets, await cluster.planner.plan(x)) for x in excessive
        }
        async for page, _ in self._sets(_SETS_PER_PAGE):
            for kept in largest.values():
                await in_thread(kept.add, page)
        regroupings: dict[Code, Regrouping] = {}
        topology = topology_of(cluster)
        async for page, after in self._sets(_MERGES_PER_PAGE):
            # This can take days, and safety must not wait for it.
            if topology != topology_of(cluster) or self._repair_worker.needs_rebalance:
                topology, self._repair_worker.needs_rebalance = topology_of(cluster), False
                await self._spread()
            for code in largest:
                plan = await cluster.planner.plan(code)
                if code not in regroupings or regroupings[code].plan is not plan:
                    regroupings[code] = await in_thread(Regrouping, plan, largest[code])
            await self._merge([x for x in page if x.code in largest], regroupings)
            if after:
                self._report.advance_to(after.hex())

    async def _codes_with_too_many_sets(self) -> list[Code]:
        counts: Counter[Code] = Counter()
        async for page, _ in self._sets(_SETS_PER_PAGE):
            counts.update(stored.code for stored in page)
        nodes, tuning = len(self._cluster.snapshot.staying), self._cluster.tuning
        return [code for code, sets in counts.items() if is_excessive(code, sets, nodes, tuning)]

    async def _merge(self, page: list[StoredSet], regroupings: Mapping[Code, Regrouping]) -> None:
        balance, transfers, unmovable = await self._weigh(), [], []

        def plan() -> None:
            for stored in page:
                regrouping = regroupings[stored.code]
                if regrouping.stays(stored) or not balance.bins.keys() >= set(stored.nodes):
                    continue
                if transfer := regrouping.transfer(stored, balance):
                    transfers.append(transfer)
                elif not is_order_free(stored.code):
                    unmovable.append(stored.text)

        await in_thread(plan)
        async for moves in self._mover.pages_of(transfers):
            await self._mover.move(moves)
        async for extents in self._mover.extents_in(unmovable):
            await self._store_again([x for x in extents if await self._can_be_placed_well(x)])

    async def _can_be_placed_well(self, extent: PlacedExtent) -> bool:
        """Whether the nodes that can take pieces now allow as safe a placement as any."""
        code, best, now = extent.shape[0], topology_of(self._cluster), self._with_room(extent)
        return now == best or await in_thread(
            lambda: (
                now.nodes >= code.n and survivable_kinds(code, now) == survivable_kinds(code, best)
            )
        )

    async def _even_out(self, *, towards_plans: bool) -> None:
        """Moves towards the planned sets come first, as a node's join then adds few sets."""
        balance, report = await self._weigh(), self._report
        async with aclosing(self._sets(_SETS_PER_PAGE)) as pages:
            while (not balance.is_even if towards_plans else balance.may_move()) and (
                found := await anext(pages, None)
            ):
                page, plans = found[0], None
                if towards_plans:
                    codes = filter(is_order_free, {stored.code for stored in page})
                    plans = {code: await self._cluster.planner.plan(code) for code in codes}
                transfers = await in_thread(_plan, balance, page, plans)
                total = report.moved_bytes + sum(each.total_bytes for each in transfers)
                async for moves in self._mover.pages_of(transfers):
                    await self._mover.move(moves)
                    report.advance(report.moved_bytes, total)

    async def _sets(self, limit: int) -> AsyncGenerator[tuple[list[StoredSet], bytes | None], None]:
        after: bytes | None = b""
        while after is not None:
            page, after = await self._catalog.read(set_pages.whole_sets, after, limit)
            yield page, after

    async def _weigh(self) -> Balance:
        loads = await self._catalog.read(statistics.loads)
        bins = []
        for member in self._cluster.writable():
            used = loads.get(member.id, statistics.Load()).bytes
            room = max(0, member.free_bytes - self._cluster.reserve)
            bins.append(Bin(member.id, member.zone, member.host, used, used + room))
        return Balance(bins)

    def _without_room(self, extent: PlacedExtent) -> frozenset[str]:
        return self._cluster.snapshot.short_of(self._cluster.reserve + extent.shape[1].piece_bytes)

    def _with_room(self, extent: PlacedExtent) -> Topology:
        snapshot = self._cluster.snapshot
        if not (short := self._without_room(extent)):
            return snapshot.writable_pool.topology
        return Topology.of(site_of(x) for x in snapshot.writable if x.id not in short)

    async def _store_again(self, extents: Iterable[PlacedExtent]) -> None:
        """Store each extent's file again under its own code, which places every piece afresh."""
        by_version = {extent.version: extent.shape[0] for extent in extents}
        recodes = {
            code: Recode(self._files, code, self._budget.throttle, self._report)
            for code in set(by_version.values())
        }

        async def store(version: str) -> None:
            await self._mover.wait_for_repairs()
            if name := await self._catalog.read(placed_extents.file_name, version):
                try:
                    await recodes[by_version[version]].again(*name.split("/", 1), version=version)
                except FullrankError as error:
                    log.warning("The pieces of %r stay where they are. %s", name, error)

        async with aclosing(ahead(map(store, by_version), FILES_AT_ONCE)) as stored:
            async for _ in stored:
                continue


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
