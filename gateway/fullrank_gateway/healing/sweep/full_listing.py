"""The scrub's slow listing of every piece and commit record, which trusts no digest.

It finds what a digest cannot show, such as a record that has decayed on a node's disk. It is a
series of sweeps, each of which lists some ranges in full. So other sweeps get their turns.
"""

import asyncio
import time

from sqlalchemy import Connection

from fullrank_gateway.catalog.totals import ledger
from fullrank_gateway.catalog.totals.deltas import Kind
from fullrank_gateway.catalog.upkeep import sweeping
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.healing.sweep.sweeper import Sweeper
from fullrank_node.protocol.ranges import RANGES

# The regular one rests this many times as long as it works.
_REST_FACTOR = 3


async def list_everything(cluster: Cluster, sweeper: Sweeper, *, regular: bool) -> None:
    """The regular listing is slowed, and goes on from its bookmark. Any other starts anew."""
    catalog = cluster.catalog
    position = await catalog.read(sweeping.listing_position) if regular else None
    names = await catalog.read(_count_names)
    step = max(1, RANGES * cluster.tuning.full_listing_step // max(1, names))
    for first in range(position or 0, RANGES, step):
        began, stop = time.monotonic(), min(first + step, RANGES)
        await sweeper.sweep(range(first, stop))
        # A sweep ends early if the catalog is behind.
        cluster.require_current()
        if regular and stop < RANGES:
            await catalog.write_upkeep(sweeping.save_listing_position, stop)
            await asyncio.sleep((time.monotonic() - began) * _REST_FACTOR)
    # One that was asked for stands in for the rest of the regular one.
    await catalog.write_upkeep(sweeping.save_listing_position, None)


def _count_names(connection: Connection) -> int:
    kinds = Kind.NODE_PIECES, Kind.NODE_RECORDS
    return sum(x.items for kind in kinds for x in ledger.all_of(connection, kind).values())
