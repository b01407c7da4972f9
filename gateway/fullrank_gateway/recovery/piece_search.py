"""Finding where the pieces of restored files are, and which pieces no file explains."""

import logging
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import aclosing
from typing import NamedTuple

from fullrank_gateway.catalog.journal import restoring
from fullrank_gateway.catalog.journal.restoring import Places
from fullrank_gateway.catalog.layout.nodes import Check, Role
from fullrank_gateway.catalog.namespace.entries import Extent
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.healing import node_checks
from fullrank_gateway.progress import Progress, Step, share_up_to
from fullrank_gateway.recovery import listings, piece_choice
from fullrank_gateway.recovery.found_pieces import Found, FoundPieces
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import MAX_BATCH, PieceId
from fullrank_runtime.tasks import together
from fullrank_runtime.threads import in_thread

log = logging.getLogger("fullrank.healing")

_EXTENTS_PER_PAGE = 5_000
# A node verifies the pieces of extents of this size in all for one request, or of one extent.
_VERIFIED_BYTES = 64 << 20


class _Rival(NamedTuple):
    extent: Extent
    piece: Found


class PieceSearch:
    """Call `list_all`, then `locate` for every file, and then `note_strays`."""

    def __init__(
        self, cluster: Cluster, members: Collection[Member], found: FoundPieces, progress: Progress
    ) -> None:
        self._cluster = cluster
        self._found = found
        self._progress = progress
        # The nodes that have not failed so far, by their ids.
        self.heard = {member.id: member for member in members}

    async def list_all(self) -> None:
        members, pieces = list(self.heard.values()), 0
        limit = listings.page_length(members, self._cluster.tuning)

        async def fetch(member: Member, after: str) -> list[str]:
            try:
                async with node_timeout(member):
                    return await member.client.piece_names(after, limit=limit)
            except NodeError as error:
                await self._note_failure(member, error)
                return []

        self._progress(step := Step("Listing the pieces", 0, "piece", 0.0))
        async with aclosing(listings.merged(members, fetch, str, "")) as ranges:
            async for listed in ranges:
                await in_thread(self._found.add, {x.id: names for x, names in listed.items()})
                pieces += sum(map(len, listed.values()))
                last = max(names[-1] for names in listed.values())
                self._progress(step._replace(done=pieces, share=_share_up_to(last)))
        await node_checks.note_success(self._cluster, self.heard.values(), Check.PIECES)

    async def locate(self, extents: Sequence[Extent]) -> Places:
        found = await in_thread(self._found.of, {extent.id for extent in extents})
        roles = {member.id: member.node.role for member in self._cluster.members.values()}
        usable = [
            (x, piece_choice.candidates(found.get(x.id, ()), len(x.piece_digests), roles))
            for x in extents
        ]
        doubtful = await self._unverified(
            [_Rival(x, rival) for x, own in usable for rival in piece_choice.rivals_among(own)]
        )
        places = Places({}, {}, set())
        for extent, own in usable:
            sound = [x for x in own if (extent.id, x) not in doubtful] if doubtful else own
            chosen = piece_choice.choose(sound, roles)
            places.nodes[extent.id] = {piece.position: piece.node for piece in chosen}
            if copies := {piece.position: piece.copy for piece in chosen if piece.copy}:
                positions = range(len(extent.piece_digests))
                places.copies[extent.id] = [copies.get(x, 0) for x in positions]
            for node in (piece.node for piece in chosen if roles[piece.node] != Role.MEMBER):
                places.to_move.add(extent.id)
                await self._keep_draining(self._cluster.members[node])
        return places

    async def note_strays(self) -> None:
        catalog, after, strays = self._cluster.catalog, "", 0
        self._progress(step := Step("Looking for strays", 0, "stray piece", 0.0))
        while page := await in_thread(self._found.extents_after, after, _EXTENTS_PER_PAGE):
            if unknown := await catalog.read(restoring.unknown_extents, page):
                held = [
                    (piece.node, PieceId(extent, piece.position, piece.copy).name)
                    for extent, own in (await in_thread(self._found.of, unknown)).items()
                    for piece in own
                ]
                await catalog.write(restoring.add_strays, held)
                strays += len(held)
            after = page[-1]
            self._progress(step._replace(done=strays, share=_share_up_to(after)))

    async def _unverified(self, rivals: Sequence[_Rival]) -> set[tuple[str, Found]]:
        """Have the nodes read these. Return each that is not shown to be sound, with its extent."""
        doubtful = {(extent.id, piece) for extent, piece in rivals}
        by_node = defaultdict(list)
        for rival in rivals:
            by_node[rival.piece.node].append(rival)

        async def verify(member: Member) -> None:
            try:
                for batch in _batches(by_node[member.id]):
                    async with node_timeout(member):
                        failures = await member.client.verify(list(map(_name_and_digest, batch)))
                    for (extent, piece), failure in zip(batch, failures, strict=True):
                        if failure is None:
                            doubtful.discard((extent.id, piece))
            except NodeError as error:
                await self._note_failure(member, error)

        await together([verify(self.heard[node]) for node in by_node if node in self.heard])
        return doubtful

    async def _keep_draining(self, member: Member) -> None:
        if member.node.role == Role.DRAINED:
            log.warning("Node %s has pieces that are needed, so it is draining again.", member.id)
            await self._cluster.assign(member, Role.DRAINING, only_from=Role.DRAINED)

    async def _note_failure(self, member: Member, error: NodeError) -> None:
        del self.heard[member.id]
        await node_checks.note_failure(self._cluster, member, Check.PIECES, error)


def _batches(rivals: Sequence[_Rival]) -> Iterator[list[_Rival]]:
    batch: list[_Rival] = []
    size = 0
    for rival in rivals:
        if batch and (len(batch) == MAX_BATCH or size + rival.extent.size > _VERIFIED_BYTES):
            yield batch
            batch, size = [], 0
        batch.append(rival)
        size += rival.extent.size
    yield batch


def _name_and_digest(rival: _Rival) -> tuple[str, bytes]:
    extent, (position, copy, _) = rival
    return PieceId(extent.id, position, copy).name, extent.piece_digests[position]


def _share_up_to(name: str) -> float:
    return share_up_to(bytes.fromhex(name[:8]))
