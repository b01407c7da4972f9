"""Splitting a heavy node set, so that several targets share its rebuilding.

A set is *heavy* if it is a large part of a node, as in a cluster that has just grown or has few
files. One target would take too long over it. So its files are dealt to *strands*, each of which is
about as large as a planned set, and has a target of its own.
"""

import asyncio
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

from msgspec import structs
from xxhash import xxh3_64_intdigest

from fullrank_gateway.catalog.layout import set_pages
from fullrank_gateway.catalog.layout.placed_extents import PlacedExtent
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.cluster.placement.nodes import Demand
from fullrank_gateway.cluster.snapshot import Snapshot

_HEAVY_SHARE, _HEAVY_EXTENTS = 1 / 8, 16
# With more sets than this, they are too slow to weigh, and hardly any would be heavy.
_MOST_SETS_WEIGHED = 20_000
# More would spread the rebuilding of one large file further, and leave it on more sets.
_STRANDS_OF_A_FILE = 4


@dataclass
class _HeavySets:
    # How many strands each has, by its text.
    strands: dict[str, int] | None = None
    weighing: asyncio.Lock = field(default_factory=asyncio.Lock)


# The sets are weighed at the first repair after the nodes have changed.
_heavy_sets: WeakKeyDictionary[Snapshot, _HeavySets] = WeakKeyDictionary()


async def strand_of(cluster: Cluster, extent: PlacedExtent) -> int:
    """Return 0 unless the extent's set is heavy."""
    if (heavy := _heavy_sets.get(cluster.snapshot)) is None:
        heavy = _heavy_sets[cluster.snapshot] = _HeavySets()
    async with heavy.weighing:
        if heavy.strands is None:
            heavy.strands = await _weigh(cluster)
    if not (heavy.strands and (strands := heavy.strands.get(extent.node_set))):
        return 0
    turn = extent.start // cluster.tuning.extent_bytes % _STRANDS_OF_A_FILE
    return (xxh3_64_intdigest(extent.version.encode()) + turn) % strands


def for_strand(demand: Demand, strand: int) -> Demand:
    return structs.replace(demand, seed=f"{demand.seed}/{strand}") if strand else demand


async def _weigh(cluster: Cluster) -> dict[str, int]:
    shares = await cluster.catalog.read(
        set_pages.shares_of_nodes, _HEAVY_EXTENTS, _MOST_SETS_WEIGHED
    )
    # Powers of two, so that a set which has shrunk meanwhile keeps to some of the same targets.
    return {
        text: 1 << int(share * cluster.tuning.sets_per_node / 2).bit_length()
        for text, share in shares.items()
        if share > _HEAVY_SHARE
    }
