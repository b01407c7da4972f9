"""Choosing the nodes on which pieces are rebuilt, and those to which crowded pieces move.

An extent is *crowded* if a machine's or a zone's loss would take it, though its code could survive
that. An upload or a repair crowds an extent when the nodes that it should have used are down or
full. The extent then waits in the repair queue, and is tried again whenever the nodes change.
A rebalance finds the extents that could be spread better since the cluster has grown.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial

from fullrank.codes.topology import Topology
from fullrank_gateway.catalog.layout.pieces import PieceState
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.placement.nodes import Demand
from fullrank_gateway.cluster.placement.pieces import crowded_kinds, place, respread
from fullrank_gateway.cluster.placement.topology import searching, staying
from fullrank_runtime.threads import in_thread

# A file's extents rotate among this many choices. More would spread the rebuilding of one
# large file further, and leave it on more sets of nodes, each of which can fail.
_STRANDS = 4


def strand_of(extent: PlacedExtent, extent_bytes: int) -> str:
    """Name the extents of a file that are placed alike."""
    return f"{extent.version}/{extent.start // extent_bytes % _STRANDS}"


def demand_of(cluster: Cluster, extent: PlacedExtent, candidates: Iterable[Member]) -> Demand:
    return Demand(
        strand_of(extent, cluster.tuning.extent_bytes),
        {member.id: member.free_bytes for member in candidates},
        extent.shape[1].piece_bytes,
    )


async def choose_targets(
    cluster: Cluster, extent: PlacedExtent, wanted: Sequence[int], barred: Collection[str]
) -> dict[int, Member]:
    """A piece goes to its own node if that takes it, and else to one with no piece, if any."""
    willing = {each.id: each for each in cluster.writable() if each.id not in barred}
    chosen = {
        index: willing[node] for index in wanted if (node := extent.pieces[index].node) in willing
    }
    homeless = [index for index in wanted if index not in chosen]
    if not homeless:
        return chosen
    holders = dict(chosen)
    for index, piece in enumerate(extent.pieces):
        willing.pop(piece.node or "", None)
        member = cluster.members.get(piece.node or "")
        if member and index not in wanted and piece.state == PieceState.OK:
            holders[index] = member
    spares = list(willing.values())
    reachable = [index for index, member in holders.items() if member.usable]
    code, demand = extent.shape[0], demand_of(cluster, extent, spares)
    search = partial(place, code, homeless, spares, demand, holders, reachable)
    return chosen | await searching(code, search)


async def crowded_among(
    cluster: Cluster, extents: Collection[PlacedExtent], topology: Topology
) -> list[PlacedExtent]:
    """Return the crowded extents, but none that lacks a piece. Nodes that are down count too."""
    if not (extents and topology.kinds):
        return []
    placed = [(extent, _holders(extent, cluster.members)) for extent in extents]
    return await in_thread(
        lambda: [x for x, held in placed if held and crowded_kinds(x.shape[0], held, topology)]
    )


async def spreading_moves(
    cluster: Cluster, extent: PlacedExtent, barred: Collection[str]
) -> dict[int, Member]:
    """Return the moves that can be made now, by piece index."""
    if not (held := _holders(extent, cluster.members)):
        return {}
    willing = [member for member in cluster.writable() if member.id not in barred]
    away = [index for index, member in held.items() if not member.usable]
    code, demand = extent.shape[0], demand_of(cluster, extent, willing)
    return await searching(code, partial(respread, code, held, willing, demand, away))


async def needs_rewriting(cluster: Cluster, extent: PlacedExtent) -> bool:
    """Whether every node is writable, and yet no moves could spread this crowded extent.

    A node holds one piece of an extent, so two pieces cannot swap their nodes. That matters to a
    code whose pieces are not all alike, where there are few nodes to spare.
    """
    code, nodes, held = extent.shape[0], staying(cluster), _holders(extent, cluster.members)
    if not all(member.writable for member in nodes):
        return False
    search = partial(respread, code, held, nodes, Demand(extent.id))
    moves = await searching(code, search)
    return not moves


def _holders(extent: PlacedExtent, members: Mapping[str, Member]) -> dict[int, Member]:
    """Return the node of every piece, or nothing if one is lacking."""
    held = {}
    for index, piece in enumerate(extent.pieces):
        member = members.get(piece.node or "")
        if member is None or member.node.retired or piece.state != PieceState.OK:
            return {}
        held[index] = member
    return held
