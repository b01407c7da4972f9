"""Carrying out a rebalance's moves. It reads only the extents of the node sets that it is given."""

import asyncio
from collections.abc import AsyncIterator, Collection, Iterable, Mapping, Sequence
from contextlib import aclosing

from fullrank_gateway.catalog.layout import node_sets, set_pages
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.healing.balance import Transfer
from fullrank_gateway.healing.repair.executor import Budget, OrderExecutor
from fullrank_gateway.healing.repair.extent_repair import ExtentRepair, batches
from fullrank_gateway.healing.repair.worker import RepairWorker
from fullrank_gateway.healing.report import Report
from fullrank_runtime.tasks import ahead

_EXTENTS_PER_PAGE = 500
_SETS_PER_QUERY = 500
_BATCHES_AT_ONCE = 2
_POLL_SECONDS = 0.2

# An extent as it was seen, and the new nodes by piece index.
Move = tuple[PlacedExtent, Mapping[int, str]]


class Mover:
    def __init__(
        self, cluster: Cluster, repair_worker: RepairWorker, budget: Budget, report: Report
    ) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._repair_worker = repair_worker
        self._report = report
        self._extent_repair = ExtentRepair(OrderExecutor(cluster, budget, report), self._choose)
        self._moves: dict[str, Move] = {}

    async def extents_in(self, sets: Iterable[str]) -> AsyncIterator[list[PlacedExtent]]:
        """Yield pages of the current extents of these sets."""
        texts = sorted(sets, key=node_sets.number_of)
        for start in range(0, len(texts), _SETS_PER_QUERY):
            some = set(texts[start : start + _SETS_PER_QUERY])
            after: set_pages.Position | None = set_pages.START
            while after:
                page, after = await self._catalog.read(
                    set_pages.extents_in, some, after, _EXTENTS_PER_PAGE
                )
                yield page

    async def pages_of(self, transfers: Sequence[Transfer]) -> AsyncIterator[list[Move]]:
        """Yield the moves of these transfers. Make each page's before asking for the next."""
        whole = {}
        for transfer in transfers:
            if transfer.piece_bytes is None:
                whole[transfer.source.text] = transfer
                continue
            async for part in self._part_of(transfer, transfer.piece_bytes):
                yield [_move_of(extent, transfer) for extent in part]
        async for page in self.extents_in(whole):
            yield [_move_of(extent, whole[extent.node_set]) for extent in page]

    async def move(self, moves: Iterable[Move]) -> None:
        """A piece stays where it is if it has changed since it was seen, or if its move fails."""
        self._moves = {extent.id: (extent, nodes) for extent, nodes in moves if nodes}
        work = map(self._move_batch, batches(extent for extent, _ in self._moves.values()))
        async with aclosing(ahead(work, _BATCHES_AT_ONCE)) as batches_done:
            async for _ in batches_done:
                continue

    async def wait_for_repairs(self) -> None:
        while self._repair_worker.is_busy:
            with self._report.waiting("the repairs to end, which come first"):
                await asyncio.sleep(_POLL_SECONDS)

    async def _part_of(self, transfer: Transfer, left: int) -> AsyncIterator[list[PlacedExtent]]:
        """Yield extents whose pieces add up to about `left` bytes. Files stay whole if they can."""
        text, usual = transfer.source.text, transfer.source.piece_bytes / transfer.source.extents
        after: set_pages.Position | None = set_pages.START
        while after and (count := min(_EXTENTS_PER_PAGE, round(left / usual))) > 0:
            page, after = await self._catalog.read(set_pages.extents_in, [text], after, count)
            versions, part = {extent.version for extent in page}, []
            for extent in await self._catalog.read(set_pages.of_versions, text, versions, count):
                if (size := extent.shape[1].piece_bytes) <= 2 * left:
                    part.append(extent)
                    left -= size
            yield part

    async def _move_batch(self, batch: Sequence[PlacedExtent]) -> None:
        await self.wait_for_repairs()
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


def _move_of(extent: PlacedExtent, transfer: Transfer) -> Move:
    new_nodes = (transfer.moves.get(piece.node or "") for piece in extent.pieces)
    return extent, {index: node for index, node in enumerate(new_nodes) if node}
