"""Making pieces anew in the gateway, by reading their extent and encoding it again.

An upload keeps no bytes that it has sent, so it cannot send a spare the piece of a node that fails
midway. It reads them back from the other pieces instead, a batch at a time.
"""

from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import AsyncExitStack, aclosing, suppress
from functools import partial

from fullrank.codes import Code
from fullrank.codes.assignment import can_decode, most_useful
from fullrank.errors import DamagedPieceError, NotDecodableError
from fullrank.pieces.coding import ExtentEncoder
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.objects.margins import sound_pieces
from fullrank_gateway.objects.read.reader import ExtentReader
from fullrank_gateway.objects.work import compute
from fullrank_gateway.objects.write.quorum import has_margin
from fullrank_gateway.objects.write.sender import Holders, Scatter, Sender
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import PieceId


async def rebuild_pieces(
    reader: ExtentReader,
    extent: PlacedExtent,
    targets: Mapping[int, tuple[Sender, str]],
    pace: Callable[[int, int], Awaitable[None]] | None = None,
    checked: Collection[int] = (),
) -> None:
    """Store each target's piece under its name. Raises a target's NodeError, or a reader's error.

    `pace` is awaited for each batch, with the bytes that were read and the bytes to be sent.
    A drill has no targets: it only has the `checked` pieces compared with their digests.
    """
    code, geometry = extent.shape
    encoder, uploads = ExtentEncoder(code, extent.id, geometry), {}
    async with AsyncExitStack() as stack:
        for index, (sender, name) in targets.items():
            uploads[index] = sender.begin(name, code.alpha, extent.row_bytes)
            stack.push_async_callback(uploads[index].close)
        chunks = reader.chunks(0, extent.size, in_stripes=True)
        async for data in await stack.enter_async_context(aclosing(chunks)):
            shares = await compute(partial(encoder.encode, data), len(data), code)
            if pace:
                await pace(len(data), sum(len(shares[index]) for index in targets))
            for index, (sender, _) in targets.items():
                async with node_timeout(sender.member):
                    await sender.send(uploads[index], shares[index])
        encoded = encoder.descriptors()
        if any(
            encoded[index].piece_digest != extent.pieces[index].digest
            for index in checked or targets
        ):
            raise DamagedPieceError(f"Extent {extent.id} does not encode to its pieces.")
        for index, (sender, _) in targets.items():
            async with node_timeout(sender.member):
                await sender.finish(uploads[index], encoded[index])


def pieces_to_add(code: Code, held: Collection[int], spares: int, losses: int | None) -> list[int]:
    """Return the fewest pieces that satisfy `has_margin`, or none if the spares are too few."""
    present = frozenset(held)
    lacking = [index for index in range(code.n) if index not in present]
    if can_decode(code, present):
        for count in range(1, min(spares, len(lacking)) + 1):
            added = most_useful(code, lacking, count, present)
            if has_margin(code, present.union(added), losses):
                return added
    return []


class SpareRebuild:
    """Rebuilds an extent's missing pieces on nodes that hold none of it.

    An extent that is in the catalog needs `new_names`, since a repair may be at work on it too.
    """

    def __init__(self, cluster: Cluster, extent: PlacedExtent, *, new_names: bool) -> None:
        self._cluster = cluster
        self._extent = extent
        self._name = PieceId.anew if new_names else PieceId
        # Every piece that a node may have kept. The caller cleans up, even if `run` raises.
        self.sent: list[tuple[Member, PieceId]] = []

    async def run(
        self, candidates: Sequence[Member], losses: int | None
    ) -> tuple[Holders, list[NodeError]]:
        """Add what `pieces_to_add` asks for, as far as possible. Returns old holders and new."""
        cluster, extent, code = self._cluster, self._extent, self._extent.shape[0]
        members = cluster.members
        held = {x.id.index: members[x.node or ""] for x in sound_pieces(extent, members)}
        taken = {piece.node for piece in extent.pieces}
        spares = [member for member in candidates if member.id not in taken]
        if wanted := pieces_to_add(code, held, len(spares), losses):
            short = cluster.snapshot.short_of(cluster.reserve + extent.shape[1].piece_bytes)
            staying = (member.id for member in held.values())
            demand = (await cluster.planner.plan(code)).demand_near(staying, taken, short)
            with suppress(NotDecodableError):
                async with Scatter(code, wanted, spares, demand, held) as scatter:
                    while chosen := await scatter.next_nodes():
                        for index, member in chosen.items():
                            self.sent.append((member, piece := self._name(extent.id, index)))
                            sender = Sender(cluster.links, member, cluster.reserve)
                            reader = ExtentReader(cluster, extent)
                            targets = {index: (sender, piece.name)}
                            scatter.start(index, rebuild_pieces(reader, extent, targets))
                return scatter.holders, scatter.failures
        return held, []
