"""Rehearsing the loss of a node on a live cluster. Nothing is stored, moved or deleted."""

import random
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import aclosing
from functools import partial

from fullrank.errors import DamagedPieceError, NotDecodableError
from fullrank_gateway.catalog import census, layout
from fullrank_gateway.catalog.layout import PlacedExtent
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.placement import spread
from fullrank_gateway.errors import ConflictError
from fullrank_gateway.healing.mending import Mender, batches
from fullrank_gateway.healing.repair import lanes
from fullrank_gateway.healing.report import Report
from fullrank_gateway.healing.targets import choose_targets
from fullrank_gateway.healing.transfers import Budget, Transfers
from fullrank_gateway.objects.reading import ExtentReader
from fullrank_node.tasks import ahead

_EXTENTS_PER_PAGE = 1_000
# Reads go through the gateway and take k times the node's bytes, so each code gets a sample.
_READ_BYTES_PER_CODE = 1 << 30
_READ_EXTENTS_PER_CODE = 200


async def choose_victim(cluster: Cluster, named: Member | None, code: str | None) -> Member:
    """Raises ConflictError if the drill would have nothing to rebuild, and so could not fail."""
    holders = await cluster.catalog.read(census.holders_of, code)
    candidates = [each for each in ([named] if named else cluster.usable()) if each.id in holders]
    if not candidates:
        who = f"Node {named.id} holds no" if named else "No node that is up holds a"
        under = f" under {code}" if code else ""
        raise ConflictError(f"{who} piece of a file{under}, so there is nothing to drill.")
    return random.choice(candidates)


class Drill:
    """One job's work. With a `code`, it leaves out the files under any other."""

    def __init__(
        self, cluster: Cluster, budget: Budget, victim: Member, code: str | None, report: Report
    ) -> None:
        self._cluster = cluster
        self._budget = budget
        self._victim = victim
        self._code = code
        self._report = report
        self._mender = Mender(
            Transfers(cluster, budget, report, victim.id),
            partial(choose_scratch, cluster, victim.id),
        )
        self._read_bytes: Counter[str] = Counter()
        self._read_extents: Counter[str] = Counter()
        # Of the victim's pieces.
        self._done_bytes = self._total_bytes = 0

    async def run(self) -> None:
        catalog, after = self._cluster.catalog, ""
        await self._cluster.glance()
        loads = await catalog.read(census.loads)
        self._total_bytes = loads.get(self._victim.id, census.Load()).bytes
        while page := await catalog.read(
            layout.touching_after, [self._victim.id], after, _EXTENTS_PER_PAGE, or_bad=False
        ):
            extents = await catalog.read(layout.current_extents, page)
            held = [extents[each] for each in page if each in extents]
            self._advance(x for x in held if self._code not in (None, x.code))
            work = map(self._rehearse, batches(x for x in held if self._code in (None, x.code)))
            async with aclosing(ahead(work, lanes(self._cluster))) as rehearsed:
                async for _ in rehearsed:
                    pass
            after = page[-1]

    def _advance(self, done: Iterable[PlacedExtent]) -> None:
        self._done_bytes += sum(extent.shape[1].piece_bytes for extent in done)
        self._report.advance(self._done_bytes, self._total_bytes)

    async def _rehearse(self, batch: Sequence[PlacedExtent]) -> None:
        report = self._report
        for outcome in (await self._mender.mend([extent.id for extent in batch])).values():
            if (extent := outcome.extent) is None or not (
                wanted := _held_by(self._victim.id, extent)
            ):
                continue
            report.total_pieces += 1
            if outcome.lost or not await self._reads_around(extent, wanted[0]):
                await self._mender.count_lost(extent)
            elif outcome.unplaced:
                report.failed_pieces += 1
            elif not choose_targets(self._cluster, extent, wanted, [self._victim.id]):
                report.unplaced_pieces += 1
        self._advance(batch)

    async def _reads_around(self, extent: PlacedExtent, index: int) -> bool:
        """Read the extent whole, which checks its digest, if a read would miss this piece."""
        code = extent.code
        if (
            index >= extent.shape[0].k
            or self._read_bytes[code] >= _READ_BYTES_PER_CODE
            or self._read_extents[code] >= _READ_EXTENTS_PER_CODE
        ):
            return True
        self._read_bytes[code] += extent.size
        self._read_extents[code] += 1
        reader = ExtentReader(self._cluster, extent, self._victim.id)
        try:
            async with aclosing(reader.chunks(0, extent.size)) as chunks:
                async for chunk in chunks:
                    await self._budget.throttle.admit(len(chunk))
                    self._report.read_bytes += len(chunk)
        except (NotDecodableError, DamagedPieceError):
            return False
        return True


def choose_scratch(
    cluster: Cluster, victim: str, extent: PlacedExtent, barred: Collection[str]
) -> tuple[list[int], dict[int, Member]]:
    """Take the node that a repair would. With no spare, any other lends its scratch space."""
    wanted = _held_by(victim, extent)
    barred = {victim, *barred}
    if targets := choose_targets(cluster, extent, wanted, barred):
        return wanted, targets
    others = (each for each in cluster.writable() if each.id not in barred)
    return wanted, dict(zip(wanted, spread(others, 1, extent.id), strict=False))


def _held_by(node: str, extent: PlacedExtent) -> list[int]:
    return [piece.id.index for piece in extent.pieces if piece.node == node]
