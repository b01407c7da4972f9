"""Getting verified blocks of an extent's pieces, by whichever way suits the piece and the link.

A small piece shares one request with others that are wanted of the same node. A large piece comes
over a download that stays open from one window to the next. Over a link that damages data, either
comes in packets with parity.

A block that fails its checksum may have been damaged on the disk or on the way. To blame the piece
at once would have a bad link set off repairs of sound pieces. So the block is fetched again, and
the piece is reported as damaged only when the link is ruled out.
"""

import asyncio
import logging
from collections.abc import Collection, Iterable
from contextlib import suppress

from fullrank.errors import DamagedPieceError, FullrankError, NotDecodableError
from fullrank.kernel import Rows
from fullrank.pieces import Blocks, Span
from fullrank.subspace.transfer import Check
from fullrank_gateway.catalog.layout import placed_extents
from fullrank_gateway.catalog.layout.pieces import Piece, PieceState
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.links import GATEWAY
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.objects.read.planning import Availability, Fetch
from fullrank_gateway.objects.work import compute
from fullrank_node.client.download import PieceDownload
from fullrank_node.protocol import transit
from fullrank_node.protocol.errors import NodeError, PieceDamagedError, PieceMissingError
from fullrank_node.protocol.wire import MAX_BATCHED_BYTES, Damage, Read

log = logging.getLogger("fullrank.objects")

# After one of these, a read goes on with other pieces.
PIECE_FAILURES = (NodeError, DamagedPieceError)

# Requests for small pieces that are under way, each with its answer to come.
Asked = list[tuple[Blocks, asyncio.Future[bytes]]]


class PieceSource:
    """The pieces of one extent, as one read sees them. It never asks the nodes in `without`."""

    def __init__(self, cluster: Cluster, extent: PlacedExtent, without: Collection[str]) -> None:
        self._cluster = cluster
        self._links = cluster.links
        self._extent = extent
        self._geometry = extent.shape[1]
        self._without = without
        self._until = 0
        self._downloads: dict[tuple[str, str], PieceDownload] = {}
        # The pieces that have failed this read. They may still serve other stripes.
        self._suspects: set[int] = set()
        self._reporting = asyncio.Lock()
        self.has_small_pieces = self._geometry.piece_bytes <= MAX_BATCHED_BYTES
        # How much payload has come from the nodes.
        self.fetched_bytes = 0

    def availabilities(self) -> dict[int, Availability]:
        """Rate each piece by what is known of it and of its node."""
        availabilities = {}
        for index, piece in enumerate(self._extent.pieces):
            member = self._cluster.members.get(piece.node or "")
            if member is None or member.id in self._without:
                continue
            if not member.up:
                availabilities[index] = Availability.UNAVAILABLE
            elif piece.state != PieceState.OK or index in self._suspects or member.node.retired:
                availabilities[index] = Availability.SUSPECT
            elif member.avoided or self._links.is_corrupting(member.id):
                availabilities[index] = Availability.SLOW
            else:
                availabilities[index] = Availability.SOUND
        return availabilities

    async def refresh(self) -> None:
        """Look again: a node may be back, or a repair may have moved pieces."""
        await self._cluster.refresh()
        known = self._extent
        latest = await self._cluster.catalog.read(
            placed_extents.extent_at, known.version, known.start
        )
        self._extent = latest or known

    def avoid(self, index: int) -> None:
        """Have later reads prefer other nodes to this piece's node for a while."""
        self._cluster.members[self._extent.pieces[index].node or ""].avoid()

    def expect(self, until: int) -> None:
        """Say that whole stripes will be fetched in order up to this one. 0 ends the downloads."""
        self._until = until
        while self._downloads:
            self._downloads.popitem()[1].close()

    def ask_all(self, span: Span, fetches: Iterable[Fetch]) -> Asked:
        """Begin those fetches that need no task. Pass the answers to `verify_all` or `fetch`."""
        asked: Asked = []
        for fetch in fetches:
            member, name, blocks = self._locate(span, *fetch)
            if answer := self._ask(member, name, blocks):
                asked.append((blocks, answer))
        return asked

    def verify_all(self, asked: Asked) -> dict[int, Rows] | None:
        """Return each piece's rows, if all have come and are sound."""
        if not all(answer.done() and not answer.exception() for _, answer in asked):
            return None
        try:
            rows = {blocks.index: blocks.verify(answer.result()) for blocks, answer in asked}
        except DamagedPieceError:
            return None
        self.fetched_bytes += sum(each.size for each in rows.values())
        return rows

    async def fetch(
        self, span: Span, fetch: Fetch, asked: asyncio.Future[bytes] | None = None
    ) -> Rows:
        """Return verified rows. Raises one of PIECE_FAILURES if this piece cannot give them."""
        index = fetch[0]
        piece = self._extent.pieces[index]
        try:
            return await self.fetch_from(*self._locate(span, *fetch), asked)
        except PIECE_FAILURES as error:
            # The report comes first. Once the piece is a suspect, the read plans around it, and
            # could end before the damage is on record.
            async with self._reporting:
                if index not in self._suspects:
                    await report_failure(self._cluster, piece, error)
                    self._suspects.add(index)
            raise

    async def fetch_from(
        self, member: Member, name: str, blocks: Blocks, asked: asyncio.Future[bytes] | None = None
    ) -> Rows:
        """Raises DamagedPieceError if the piece is to blame, and NodeError otherwise."""
        links = self._links
        asked = asked or self._ask(member, name, blocks)
        parity = 0 if asked else links.parity(member.id, GATEWAY)
        try:
            if asked:
                return self._verify(blocks, await asked)
            return await self._download_once(member, name, blocks, parity)
        except DamagedPieceError:
            if parity:
                raise
        # If the blocks are sound this time, the disk was not to blame.
        try:
            rows = await self._download_once(member, name, blocks, links.fallback)
        except DamagedPieceError:
            if links.fallback:
                raise
            # No parity vouches for the link, so have the node check the blocks at its end.
            async with node_timeout(member):
                await member.client.combine(Read(name, blocks.geometry, blocks.span, blocks.rows))
            raise self._garbled(member) from None
        links.note(Damage(member.id, GATEWAY, damaged=1))
        return rows

    def _locate(self, span: Span, index: int, rows: tuple[int, ...]) -> tuple[Member, str, Blocks]:
        piece = self._extent.pieces[index]
        blocks = Blocks(self._extent.id, index, self._geometry, span, rows)
        return self._cluster.members[piece.node or ""], piece.id.name, blocks

    def _ask(self, member: Member, name: str, blocks: Blocks) -> asyncio.Future[bytes] | None:
        """Add the fetch to the node's next batch, if the piece is small and the link is sound."""
        if not self.has_small_pieces or self._links.parity(member.id, GATEWAY):
            return None
        return member.small_reads.submit(Read(name, blocks.geometry, blocks.span, blocks.rows))

    async def _download_once(self, member: Member, name: str, blocks: Blocks, parity: int) -> Rows:
        request = Read(name, blocks.geometry, blocks.span, blocks.rows, parity=parity)
        async with node_timeout(member):
            received = await self._download(member, name).read(request)
        if not parity:
            # Checksums alone take less time than a switch of threads.
            return self._verify(blocks, received)
        self.fetched_bytes += blocks.payload_bytes

        def verify() -> tuple[Rows, Check]:
            content, check = transit.unwrap_packets(received)
            try:
                return blocks.verify(content), check
            except DamagedPieceError as error:
                # Given more errors than it can correct, the link's code may have spoilt the blocks.
                raise (error if check == Check() else NotDecodableError()) from None

        try:
            rows, check = await compute(verify, len(received))
        except NotDecodableError:
            raise self._garbled(member) from None
        if check != Check():
            self._links.note(Damage(member.id, GATEWAY, 1, 1, check.lost))
        return rows

    def _verify(self, blocks: Blocks, received: bytes | memoryview) -> Rows:
        self.fetched_bytes += blocks.payload_bytes
        return blocks.verify(received)

    def _download(self, member: Member, name: str) -> PieceDownload:
        if (member.id, name) not in self._downloads:
            self._downloads[member.id, name] = PieceDownload(member.client, self._until)
        return self._downloads[member.id, name]

    def _garbled(self, member: Member) -> NodeError:
        self._links.note(Damage(member.id, GATEWAY, damaged=1))
        return NodeError(f"What {member.node.url} sends arrives damaged.", member.id)


async def report_failure(cluster: Cluster, piece: Piece, error: FullrankError) -> None:
    """Put the piece in line for repair, if the error shows that it is bad."""
    if isinstance(error, PieceMissingError):
        state = PieceState.MISSING
    elif isinstance(error, PieceDamagedError | DamagedPieceError):
        state = PieceState.DAMAGED
    else:
        return
    if piece.state != state:
        log.warning("Piece %s on node %s is %s.", piece.id.name, piece.node, state)
        # A catalog that cannot be written must not stop a read.
        with suppress(FullrankError):
            await cluster.mark_pieces([(piece, state)], "read")
