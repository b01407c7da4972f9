"""Comparing the pieces that the nodes have with those that the catalog lists.

A piece that the catalog does not list is a *stray*, unless it belongs to an upload under way. Only
the ranges whose `digests` differ are listed.
"""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from fullrank_gateway.catalog.layout import garbage, placed_extents, relocation
from fullrank_gateway.catalog.layout.nodes import Check, Role
from fullrank_gateway.catalog.layout.pieces import Piece, PieceState
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.catalog.layout.relocation import Replacement
from fullrank_gateway.catalog.totals.range_digests import name_bounds
from fullrank_gateway.catalog.upkeep import gateways, sweeping
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.healing import node_checks
from fullrank_gateway.healing.repair.extent_repair import batches
from fullrank_gateway.healing.sweep import digests
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import PieceId
from fullrank_runtime.tasks import together

log = logging.getLogger("fullrank.healing")

# However little the catalog knows of them, a page takes about so many names from the nodes.
_NAMES_PER_PAGE = 200_000


@dataclass(frozen=True)
class _Offer:
    """An unlisted piece that would fill a gap."""

    replacement: Replacement
    size: int


async def take_inventory(cluster: Cluster, distrusted: Collection[int] = ()) -> list[Member]:
    """Mark missing pieces, adopt those that fill a gap, and quarantine the unexplained.

    It lists the `distrusted` ranges even where their digests agree. Returns the nodes that
    answered in full.
    """
    await _review_strays(cluster)
    asked = [member for member in cluster.members.values() if member.up]
    cells = await digests.cells_to_list(cluster, asked, Check.PIECES, distrusted)
    inventory = _Inventory(cluster, cells)
    for span, members in digests.spans(cells):
        start, last = name_bounds(span)
        while start != last and (members := [x for x in members if x in inventory.answering]):
            if cluster.behind:
                return list(inventory.answering)
            start = await inventory.compare_page(members, start, last)
    await node_checks.note_success(cluster, inventory.answering, Check.PIECES)
    return list(inventory.answering)


class _Inventory:
    def __init__(self, cluster: Cluster, members: Iterable[Member]) -> None:
        self._cluster = cluster
        self.answering = set(members)

    async def compare_page(self, members: list[Member], start: str, last: str) -> str:
        """Compare the pieces of the first extents from `start` on. Return the id to go on with."""
        cluster, catalog = self._cluster, self._cluster.catalog
        named, limit = digests.worth_naming(cluster, members), cluster.tuning.inventory_page
        # The catalog first: it lists a piece only once its node has it.
        extents, stop = await catalog.read(sweeping.extents_naming, named, start, last, limit)
        held, stop = await self._list(members, start, stop)
        unlisted = await _check_listed(cluster, (x for x in extents.values() if x.id < stop), held)
        if others := {x.extent for own in unlisted.values() for x in own} - extents.keys():
            extents |= await catalog.read(placed_extents.extents_by_id, others, only_current=False)
        offers: dict[Member, list[_Offer]] = defaultdict(list)
        strays = set()
        for member, own in unlisted.items():
            for found in own:
                if _is_stray(cluster, member, found, extents):
                    strays.add((member.id, found.name))
                elif (gap := _gap_for(cluster, found, extents)) and member.node.role != Role.LOST:
                    size = extents[found.extent].shape[1].piece_bytes
                    offers[member].append(_Offer(Replacement(gap, found, member.id), size))
        known = await catalog.read(garbage.strays_between, [x.id for x in held], start, stop)
        if known - strays:
            await catalog.write_upkeep(garbage.forget_strays, known - strays)
        if strays - known:
            await catalog.write_upkeep(garbage.add_strays, strays - known, catalog.time())
        await self._adopt_all(offers)
        return stop

    async def _list(
        self, members: list[Member], start: str, stop: str
    ) -> tuple[dict[Member, set[str]], str]:
        """Also returns the id below which every node has listed its pieces."""
        most = min(2 * self._cluster.tuning.inventory_page, _NAMES_PER_PAGE // len(members))
        listed: dict[Member, list[str]] = {}

        async def ask(member: Member) -> str:
            try:
                listed[member], reached = await _names_from(member, start, stop, most)
            except NodeError as error:
                await self._leave_out(member, error)
                return stop
            return reached

        end = min(await together(map(ask, members)))
        return {member: {x for x in names if x < end} for member, names in listed.items()}, end

    async def _adopt_all(self, offers: Mapping[Member, list[_Offer]]) -> None:
        claims = Counter(offer.replacement.old.id for own in offers.values() for offer in own)

        async def adopt(member: Member, rivals: bool) -> None:
            own = [x for x in offers[member] if (claims[x.replacement.old.id] > 1) == rivals]
            try:
                await _adopt(self._cluster, member, own)
            except NodeError as error:
                await self._leave_out(member, error)

        # Of rivals, one may be the damaged piece that another replaced. They come last, so that
        # none takes the node of a piece that has no other.
        for rivals in (False, True):
            await together([adopt(x, rivals) for x in offers if x in self.answering])

    async def _leave_out(self, member: Member, error: NodeError) -> None:
        await node_checks.note_failure(self._cluster, member, Check.PIECES, error)
        self.answering.remove(member)


async def _review_strays(cluster: Cluster) -> None:
    """Forget the strays that an extent has come to list, or to have a gap for.

    A node's digests allow for its strays. Without that allowance, one that fills a gap is listed.
    """
    catalog, after, limit = cluster.catalog, ("", ""), cluster.tuning.stray_page
    while not cluster.behind and (
        page := await catalog.read(garbage.strays_with_extents, after, limit)
    ):
        found = [(cluster.members.get(node), PieceId.parse(name)) for node, name in page]
        ids = {piece.extent for _, piece in found}
        extents = await catalog.read(placed_extents.extents_by_id, ids, only_current=False)
        if explained := [
            (member.id, piece.name)
            for member, piece in found
            if member and member.up and not _is_stray(cluster, member, piece, extents)
        ]:
            await catalog.write_upkeep(garbage.forget_strays, explained)
        after = page[-1]


async def _check_listed(
    cluster: Cluster, extents: Iterable[PlacedExtent], held: Mapping[Member, set[str]]
) -> dict[Member, list[PieceId]]:
    """Note which of the nodes' listed pieces have gone or come back. Return their other pieces."""
    others, findings = {member.id: set(names) for member, names in held.items()}, []
    for extent in extents:
        for piece in extent.pieces:
            if (names := others.get(piece.node or "")) is not None:
                is_held = (name := piece.id.name) in names
                names.discard(name)
                if is_held == (piece.state == PieceState.MISSING):
                    findings.append((piece, PieceState.OK if is_held else PieceState.MISSING))
    gone = Counter(piece.node for piece, state in findings if state == PieceState.MISSING)
    for node, count in gone.items():
        log.warning("Node %s lacks %d of its pieces.", node, count)
    if findings:
        await cluster.mark_pieces(findings, "sweep")
    return {member: list(map(PieceId.parse, others[member.id])) for member in held}


async def _adopt(cluster: Cluster, member: Member, offers: list[_Offer]) -> None:
    for batch in batches(offers):
        # The collector may delete and forget a garbage piece just after it has been verified.
        held = [(member.id, offer.replacement.new.name) for offer in batch]
        doomed = await cluster.catalog.read(garbage.marked, held)
        sound = [x.replacement for x in batch if (member.id, x.replacement.new.name) not in doomed]
        async with node_timeout(member):
            failures = await member.client.verify([(x.new.name, x.old.digest) for x in sound])
        sound = [each for each, failure in zip(sound, failures, strict=True) if not failure]
        if sound and member.node.role == Role.DRAINED:
            log.warning("Node %s has pieces that are needed, so it is draining again.", member.id)
            await cluster.assign(member, Role.DRAINING, only_from=Role.DRAINED)
        due = cluster.garbage_due()
        await cluster.catalog.write_upkeep(relocation.replace, sound, due, adopting=True)


async def _names_from(member: Member, start: str, stop: str, most: int) -> tuple[list[str], str]:
    """Return about `most` names at most, and the id below which the node has no others."""
    names: list[str] = []
    while True:
        async with node_timeout(member):
            page = await member.client.piece_names(names[-1] if names else start, stop, limit=most)
        if not page:
            return names, stop
        names += page
        last = PieceId.parse(names[-1]).extent
        if len(names) >= most and not names[0].startswith(last):
            return names, last


def _is_stray(
    cluster: Cluster, member: Member, found: PieceId, extents: Mapping[str, PlacedExtent]
) -> bool:
    """A piece whose extent has a gap for it is no stray, even if it stays out."""
    pieces = extents[found.extent].pieces if found.extent in extents else ()
    is_listed = any((piece.node, piece.id) == (member.id, found) for piece in pieces)
    return not (is_listed or _gap_for(cluster, found, extents))


def _gap_for(cluster: Cluster, found: PieceId, extents: Mapping[str, PlacedExtent]) -> Piece | None:
    """Return the catalog's entry for this piece, unless what it points at is sound and in reach."""
    extent = extents.get(found.extent)
    if extent is None or found.index >= len(extent.pieces):
        return None
    listed = extent.pieces[found.index]
    holder = cluster.members.get(listed.node or "")
    return None if listed.state == PieceState.OK and holder and holder.usable else listed


def oldest_upload(cluster: Cluster) -> float | None:
    """Return when the oldest of this gateway's uploads under way began, by the catalog's clock."""
    began = (min(each.uploads.values()) for each in cluster.members.values() if each.uploads)
    return min(began, default=None)


async def count_strays(cluster: Cluster) -> int:
    """Count the strays, but none found since an upload began that is still under way."""
    starts = [oldest_upload(cluster)]
    if cluster.catalog.shared:
        for other in await cluster.catalog.read(gateways.others, cluster.freshness.run):
            # It may have begun one since its last heartbeat.
            starts += [other.uploading_since, other.seen]
    before = min((start for start in starts if start is not None), default=math.inf)
    return await cluster.catalog.read(garbage.count_strays, before)
