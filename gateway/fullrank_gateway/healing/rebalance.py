"""Moving pieces off crowded machines and zones, and to nodes with less than their share."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Collection, Sequence
from contextlib import aclosing

from fullrank.codes.topology import Topology
from fullrank.errors import FullrankError
from fullrank_gateway.catalog.layout import placed_extents, statistics
from fullrank_gateway.catalog.layout.pieces import PieceState
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.catalog.upkeep import repair_queue
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.placement.nodes import site_of
from fullrank_gateway.cluster.placement.topology import topology_of
from fullrank_gateway.healing.balance import Balance, Bin
from fullrank_gateway.healing.recode import Recode
from fullrank_gateway.healing.repair.executor import Budget, OrderExecutor
from fullrank_gateway.healing.repair.extent_repair import ExtentRepair, batches
from fullrank_gateway.healing.repair.targets import crowded_among, needs_rewriting, strand_of
from fullrank_gateway.healing.repair.worker import RepairWorker
from fullrank_gateway.healing.report import Report
from fullrank_gateway.objects.files import Files
from fullrank_runtime.tasks import ahead
from fullrank_runtime.threads import in_thread

log = logging.getLogger("fullrank.healing")

_EXTENTS_PER_PAGE = 500
_BATCHES_AT_ONCE = 2
_POLL_SECONDS = 0.2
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
        self._files = files
        self._repair_worker = repair_worker
        self._budget = budget
        self._report = report
        self._evening = evening
        self._extent_repair = ExtentRepair(OrderExecutor(cluster, budget, report), self._choose)
        # For the extents of one page: as they were seen, and the new nodes by piece index.
        self._moves: dict[str, tuple[PlacedExtent, dict[int, str]]] = {}

    async def run(self) -> None:
        if not (self._evening or topology_of(self._cluster).kinds):
            return
        for _ in range(_MOST_PASSES):
            moved = self._report.moved_pieces
            await self._pass()
            if self._report.moved_pieces == moved:
                return

    async def _pass(self) -> None:
        catalog, balance, after = self._cluster.catalog, await self._weigh(), ("", 0)
        while (balance.may_move() or topology_of(self._cluster).kinds) and (
            page := await catalog.read(placed_extents.by_file_after, after, _EXTENTS_PER_PAGE)
        ):
            self._moves = await in_thread(self._plan, balance, page)
            work = map(self._move, batches(extent for extent, _ in self._moves.values()))
            async with aclosing(ahead(work, _BATCHES_AT_ONCE)) as moves:
                async for _ in moves:
                    continue
            await self._see_to_crowded(balance, page)
            after = page[-1].version, page[-1].start
            if self._evening:
                self._report.advance_to(page[-1].version)

    async def _weigh(self) -> Balance:
        await self._cluster.refresh_briefly()
        loads = await self._cluster.catalog.read(statistics.loads)
        bins = []
        for member in self._cluster.writable():
            used = loads.get(member.id, statistics.Load()).bytes
            room = max(0, member.free_bytes - self._cluster.reserve)
            bins.append(Bin(member.id, member.zone, member.host, used, used + room))
        return Balance(bins, evening=self._evening)

    def _plan(
        self, balance: Balance, page: Sequence[PlacedExtent]
    ) -> dict[str, tuple[PlacedExtent, dict[int, str]]]:
        """The extents of a strand move together, so that a file stays on a few sets of nodes."""
        groups: dict[tuple[str, tuple[str, ...]], list[PlacedExtent]] = defaultdict(list)
        for extent in page:
            holders = tuple(piece.node or "" for piece in extent.pieces)
            sound = all(piece.state == PieceState.OK for piece in extent.pieces)
            if sound and balance.bins.keys() >= set(holders):
                groups[strand_of(extent, self._cluster.tuning.extent_bytes), holders].append(extent)
        planned = {}
        for (strand, holders), extents in groups.items():
            code, size = extents[0].shape[0], sum(each.shape[1].piece_bytes for each in extents)
            if moves := balance.moves(code, holders, size, strand):
                planned.update({extent.id: (extent, moves) for extent in extents})
        return planned

    async def _see_to_crowded(self, balance: Balance, page: Sequence[PlacedExtent]) -> None:
        """Store again what no moves can spread. Queue the other crowded extents for repair."""
        cluster, topology = self._cluster, topology_of(self._cluster)
        if not topology.kinds:
            return
        moved = await cluster.catalog.read(placed_extents.current_extents, self._moves.keys())
        seen = [*(extent for extent in page if extent.id not in self._moves), *moved.values()]
        waiting, stuck = {}, {}
        for extent in await crowded_among(cluster, seen, topology):
            if not await needs_rewriting(cluster, extent):
                waiting[extent.id] = repair_queue.UNRATED
                continue
            roomy = Topology.of(map(site_of, balance.with_room(extent.shape[1].piece_bytes)))
            if await crowded_among(cluster, [extent], roomy):
                stuck[extent.version] = extent
        if waiting:
            await cluster.catalog.write(repair_queue.add, waiting)
        for extent in stuck.values():
            await self._rewrite(extent)

    async def _rewrite(self, extent: PlacedExtent) -> None:
        """Store the file again under its own code, which places every piece afresh."""
        if name := await self._cluster.catalog.read(placed_extents.file_name, extent.version):
            recode = Recode(self._files, extent.shape[0], self._budget.throttle, self._report)
            try:
                await recode.again(*name.split("/", 1), version=extent.version)
            except FullrankError as error:
                log.warning("The pieces of %r stay crowded. %s", name, error)

    async def _move(self, batch: Sequence[PlacedExtent]) -> None:
        while self._repair_worker.is_busy:
            with self._report.waiting("the repairs to end, which come first"):
                await asyncio.sleep(_POLL_SECONDS)
        await self._extent_repair.repair([extent.id for extent in batch])

    async def _choose(
        self, extent: PlacedExtent, barred: Collection[str]
    ) -> tuple[list[int], dict[int, Member]]:
        seen, moves = self._moves[extent.id]
        holders = {piece.node for piece in extent.pieces}
        targets = {
            index: member
            for index, node in moves.items()
            if extent.pieces[index] == seen.pieces[index]
            and (member := self._cluster.members.get(node))
            and member.writable
            and node not in barred
            and node not in holders
        }
        return list(targets), targets
