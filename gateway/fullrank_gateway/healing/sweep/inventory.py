"""Comparing the pieces that the nodes have with those that the catalog lists.

A piece that the catalog does not list is a *stray*, unless it belongs to an upload under way.
"""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from fullrank_gateway.catalog.layout import garbage, placed_extents, relocation
from fullrank_gateway.catalog.layout.held_strays import PAST_ITS_PIECES
from fullrank_gateway.catalog.layout.nodes import Check, Role
from fullrank_gateway.catalog.layout.pieces import Piece, PieceState
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.catalog.layout.relocation import Replacement
from fullrank_gateway.catalog.upkeep import gateways
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.healing import node_checks
from fullrank_gateway.healing.repair.extent_repair import batches
from fullrank_node.client.node_client import LAST_NAME
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import PieceId
from fullrank_runtime.tasks import together

log = logging.getLogger("fullrank.healing")


@dataclass(frozen=True)
class _Page:
    """A range of piece names, and the catalog's extents in it."""

    after: str
    until: str
    extents: Mapping[str, PlacedExtent]

    @cached_property
    def by_node(self) -> Mapping[str | None, dict[str, Piece]]:
        listed: dict[str | None, dict[str, Piece]] = defaultdict(dict)
        for extent in self.extents.values():
            for piece in extent.pieces:
                listed[piece.node][piece.id.name] = piece
        return listed


@dataclass(frozen=True)
class _Offer:
    """An unlisted piece that would fill a gap."""

    replacement: Replacement
    size: int


async def take_inventory(cluster: Cluster, *, verify: bool = True) -> list[Member]:
    """Mark missing pieces, adopt those that fill a gap, and quarantine the unexplained.

    Without `verify`, a piece is adopted by its name alone, unless it has a rival. Returns the
    nodes that answered in full.
    """
    answering = [member for member in cluster.members.values() if member.up]

    async def compare(member: Member, page: _Page) -> list[_Offer]:
        try:
            held = await _names_between(member, page.after, page.until)
        except NodeError as error:
            await node_checks.note_failure(cluster, member, Check.PIECES, error)
            answering.remove(member)
            return []
        unlisted = await _check_listed(cluster, member, page, held)
        offers = _offers(cluster, member, page, unlisted)
        # A piece whose extent has a gap for it is no stray, even if it stays out.
        strays = unlisted - {offer.replacement.new.name for offer in offers}
        await cluster.catalog.write(
            garbage.note_strays, member.id, page.after, page.until, strays, cluster.catalog.time()
        )
        return [] if member.node.role == Role.LOST else offers

    async def adopt(member: Member, offers: list[_Offer], verify: bool) -> None:
        try:
            await _adopt(cluster, member, offers, verify)
        except NodeError as error:
            await node_checks.note_failure(cluster, member, Check.PIECES, error)
            answering.remove(member)

    last = after = ""
    limit = cluster.tuning.inventory_page
    while after != LAST_NAME and not cluster.behind:
        # The catalog first: it lists a piece only once its node has it.
        extents = await cluster.catalog.read(placed_extents.extents_after, last, limit)
        until = LAST_NAME
        if len(extents) == limit:
            last = extents[-1].id
            until = last + PAST_ITS_PIECES
        page, members = _Page(after, until, {each.id: each for each in extents}), answering[:]
        offers = dict(zip(members, await together(compare(x, page) for x in members), strict=True))
        claims = Counter(offer.replacement.old.id for own in offers.values() for offer in own)
        # Of rivals, one may be the damaged piece that another replaced. They come last, so that
        # none takes the node of a piece that has no other.
        for rivals in (False, True):
            await together(
                adopt(
                    member,
                    [x for x in offers[member] if (claims[x.replacement.old.id] > 1) == rivals],
                    verify or rivals,
                )
                for member in answering[:]
            )
        after = until
    if after == LAST_NAME:
        await node_checks.note_success(cluster, answering, Check.PIECES)
    return answering


async def _check_listed(cluster: Cluster, member: Member, page: _Page, held: set[str]) -> set[str]:
    """Note which of the node's listed pieces have gone or come back. Return its other pieces."""
    listed = page.by_node.get(member.id, {})
    findings = [
        (piece, PieceState.OK if name in held else PieceState.MISSING)
        for name, piece in listed.items()
        if (name in held) == (piece.state == PieceState.MISSING)
    ]
    if gone := sum(state == PieceState.MISSING for _, state in findings):
        log.warning("Node %s lacks %d of its pieces.", member.id, gone)
    if findings:
        await cluster.mark_pieces(findings, "sweep")
    return held - listed.keys()


def _offers(cluster: Cluster, member: Member, page: _Page, unlisted: set[str]) -> list[_Offer]:
    return [
        _Offer(Replacement(gap, found, member.id), page.extents[found.extent].shape[1].piece_bytes)
        for found in map(PieceId.parse, unlisted)
        if (gap := _gap_for(cluster, found, page.extents))
    ]


async def _adopt(cluster: Cluster, member: Member, offers: list[_Offer], verify: bool) -> None:
    for batch in batches(offers):
        # The collector may delete and forget a garbage piece just after it has been verified.
        held = [(member.id, offer.replacement.new.name) for offer in batch]
        doomed = await cluster.catalog.read(garbage.marked, held)
        sound = [x.replacement for x in batch if (member.id, x.replacement.new.name) not in doomed]
        if verify:
            async with node_timeout(member):
                failures = await member.client.verify([(x.new.name, x.old.digest) for x in sound])
            sound = [each for each, failure in zip(sound, failures, strict=True) if not failure]
        if sound and member.node.role == Role.DRAINED:
            log.warning("Node %s has pieces that are needed, so it is draining again.", member.id)
            await cluster.assign(member, Role.DRAINING, only_from=Role.DRAINED)
        due = cluster.garbage_due()
        await cluster.catalog.write(relocation.replace, sound, due, adopting=True)


async def _names_between(member: Member, after: str, until: str) -> set[str]:
    names: set[str] = set()
    while True:
        async with node_timeout(member):
            page = await member.client.piece_names(after, until)
        if not page:
            return names
        names.update(page)
        after = page[-1]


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
