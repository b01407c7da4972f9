"""Having the nodes read every piece, so that damage is found while it can still be repaired."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from fullrank_gateway.catalog.layout import placed_extents, statistics
from fullrank_gateway.catalog.layout.nodes import Check
from fullrank_gateway.catalog.layout.pieces import Piece, PieceState
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.catalog.upkeep import scrubbing
from fullrank_gateway.catalog.upkeep.repair_queue import AUTOMATIC
from fullrank_gateway.catalog.upkeep.scrubbing import ScrubCursor
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.counters import Counters
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.fault_points import FaultPoint, reach
from fullrank_gateway.healing import node_checks
from fullrank_gateway.healing.repair.extent_repair import batches
from fullrank_gateway.healing.repair.urgency import Urgency, urgency_of
from fullrank_gateway.healing.repair.worker import RepairWorker
from fullrank_gateway.healing.report import Report
from fullrank_gateway.healing.throttle import Throttle
from fullrank_node.protocol.errors import NodeError, PieceDamagedError, PieceMissingError, error_of
from fullrank_runtime.tasks import together

log = logging.getLogger("fullrank.healing")

# The bookmark moves after about this many bytes of files, so a restart repeats little.
_PAGE_BYTES = 4 << 30
# However small a piece is, finding it costs the disk about as much as reading this.
_SEEK_BYTES = 16 << 10
_STATE_BY_KIND = {
    PieceDamagedError.kind: PieceState.DAMAGED,
    PieceMissingError.kind: PieceState.MISSING,
}


@dataclass(frozen=True, slots=True)
class _Held:
    piece: Piece
    size: int


def awaits_nodes(cluster: Cluster) -> bool:
    """Whether the regular scrub should wait, rather than pass over nodes that may soon be back."""
    expected = {Urgency.AWAITED, Urgency.LATE, Urgency.HELD}
    return not (cluster.usable() and expected.isdisjoint(map(urgency_of, cluster.members.values())))


class Scrub:
    """One pass over the pieces. What it finds goes into the repair queue, for `owner`."""

    def __init__(
        self,
        cluster: Cluster,
        counters: Counters,
        repair_worker: RepairWorker,
        owner: str,
        report: Report,
    ) -> None:
        self._cluster = cluster
        self._catalog = cluster.catalog
        self._counters = counters
        self._repair_worker = repair_worker
        self._owner = owner
        self._report = report
        # Whoever asks for a scrub waits for it, so only the regular one is slowed.
        rate = cluster.tuning.scrub_bandwidth if owner == AUTOMATIC else 0
        self._throttles: dict[str, Throttle] = defaultdict(lambda: Throttle(rate))
        # The nodes of which something has gone unchecked.
        self._skipped: set[Member] = set()

    async def run(self) -> None:
        """The regular scrub goes on from its bookmark. Any other starts at the beginning."""
        report, regular = self._report, self._owner == AUTOMATIC
        mark = await self._catalog.read(scrubbing.load)
        if mark.position is None or not regular:
            mark = ScrubCursor(self._catalog.time(), "", mark.ended)
            report.checked_pieces = report.checked_bytes = report.skipped_pieces = 0
        loads = await self._catalog.read(statistics.loads)
        report.total_pieces = sum(load.pieces for load in loads.values())
        is_whole = not mark.position
        await self._check_databases()
        while page := await self._next_page(mark.position or ""):
            await reach(FaultPoint.BEFORE_SCRUB_PAGE)
            await self._check(page)
            if regular and awaits_nodes(self._cluster):
                return
            mark = replace(mark, position=page[-1].id)
            report.advance_to(page[-1].id)
            if regular:
                await self._catalog.write_upkeep(scrubbing.save, mark)
            else:
                await self._repair_worker.work(self._owner, report, show_progress=False)
        verified = set(self._cluster.usable()) - self._skipped if is_whole else ()
        await node_checks.note_success(self._cluster, verified, Check.CONTENTS)
        # One that was asked for stands in for the regular one, if it has seen everything.
        if regular or not report.skipped_pieces:
            await self._catalog.write_upkeep(
                scrubbing.save, ScrubCursor(mark.began, None, self._catalog.date())
            )

    async def _check_databases(self) -> None:
        async def check(member: Member) -> None:
            try:
                async with node_timeout(member):
                    await member.client.check_database()
            except NodeError as error:
                await self._skip(member, 0, error)

        await together(map(check, self._cluster.usable()))
        # A node that has salvaged its database says so, and is then swept.
        await self._cluster.refresh_briefly()

    async def _skip(self, member: Member, pieces: int, error: NodeError) -> None:
        self._report.skipped_pieces += pieces
        self._skipped.add(member)
        if member.usable:
            await node_checks.note_failure(self._cluster, member, Check.CONTENTS, error)

    async def _next_page(self, after: str) -> list[PlacedExtent]:
        self._cluster.require_current()
        extents = await self._catalog.read(
            placed_extents.extents_after, after, self._cluster.tuning.scrub_page, only_current=True
        )
        size = 0
        for count, extent in enumerate(extents, 1):
            if (size := size + extent.size) >= _PAGE_BYTES:
                return extents[:count]
        return extents

    async def _check(self, page: Sequence[PlacedExtent]) -> None:
        shares: dict[Member, list[_Held]] = defaultdict(list)
        for extent in page:
            for piece in extent.pieces:
                if member := self._cluster.members.get(piece.node or ""):
                    shares[member].append(_Held(piece, extent.shape[1].piece_bytes))

        async def check(member: Member) -> None:
            for batch in batches(shares[member]):
                await self._check_batch(member, batch)

        await together(map(check, shares))

    async def _check_batch(self, member: Member, batch: Sequence[_Held]) -> None:
        report = self._report
        try:
            if not member.usable:
                raise NodeError("It is out of reach.")
            await self._throttles[member.id].admit(sum(max(_SEEK_BYTES, x.size) for x in batch))
            async with node_timeout(member):
                failures = await member.client.verify(
                    [(held.piece.id.name, held.piece.digest) for held in batch]
                )
        except NodeError as error:
            await self._skip(member, len(batch), error)
            return
        findings = []
        for held, failure in zip(batch, failures, strict=True):
            if failure and failure.kind not in _STATE_BY_KIND:
                await self._skip(member, 1, error_of(failure))
                continue
            state = _STATE_BY_KIND[failure.kind] if failure else PieceState.OK
            report.checked_pieces += 1
            report.checked_bytes += held.size
            self._counters.scrubbed_bytes += held.size
            if failure or held.piece.state != PieceState.OK:
                findings.append((held.piece, state))
        if not findings:
            return
        # A piece that was moved or deleted since the page was read is no finding.
        marked = await self._cluster.mark_pieces(findings, "scrub", self._owner)
        for piece, state in marked:
            report.damaged_pieces += state == PieceState.DAMAGED
            report.missing_pieces += state == PieceState.MISSING
            if state != PieceState.OK:
                log.warning("Piece %s on node %s is %s.", piece.id.name, piece.node, state)
