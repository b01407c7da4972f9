"""Deleting the pieces that nothing needs any more."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import partial

from sqlalchemy import Connection

from fullrank_gateway.background import few_at_once
from fullrank_gateway.catalog.layout import garbage, placed_extents
from fullrank_gateway.catalog.namespace import multipart
from fullrank_gateway.catalog.totals import ledger, range_digests
from fullrank_gateway.catalog.totals.deltas import Kind
from fullrank_gateway.catalog.upkeep import checks
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.errors import CatalogFullError
from fullrank_gateway.healing.sweep.catalog_check import check_converted_rows
from fullrank_gateway.objects.committer import change_uploads
from fullrank_gateway.objects.read.leases import Leases
from fullrank_node.protocol.errors import NodeError, NodeFullError
from fullrank_node.protocol.wire import PieceId

_UPLOADS_PER_WRITE = 10
# A change leaves at most one version, and usually one piece on each node, to be collected.
_TAKEN_PER_CHANGE = 4
_MOST_PER_ROUND = 3_000


async def awaits_sweep(cluster: Cluster) -> bool:
    """Whether a gateway that has just started must sweep before it collects anything.

    A copy of the catalog leaves every node unchecked, and a rebuild may have missed some. Release
    0.1.0 listed neither its unrecorded changes nor the holders of its records.
    """
    if any(member.is_unchecked or member.node.missed for member in cluster.members.values()):
        return True
    return bool(await cluster.catalog.read(ledger.find, Kind.HOLDER_COUNT, ["0"]))


async def collect(cluster: Cluster, leases: Leases, now: float, *, has_swept: bool) -> bool:
    """Delete what is due by `now`. A node that does not answer keeps its garbage for later.

    Moving a piece takes no change, so no stamp shows that a snapshot of the catalog has missed a
    move. The old copy that it has down as garbage may then be the one in use. So until the gateway
    `has_swept`, it deletes no piece of an extent that is still there.

    Returns whether a piece was spared because its replacement has gone. A sweep can adopt that.
    """
    catalog = cluster.catalog
    if cluster.behind:
        return False
    catalog.damage.require_none()
    expiry = now - cluster.tuning.upload_expiry
    while idle := await catalog.read(multipart.idle_since, expiry, _UPLOADS_PER_WRITE):
        await change_uploads(cluster, partial(multipart.expire, ids=idle, since=expiry))
    portions = _portions(cluster, cluster.tuning.collect_page)
    most_bytes = cluster.tuning.collect_page_bytes
    while due := await catalog.read(garbage.due_versions, now, next(portions), most_bytes):
        await catalog.read(checks.require_replaced, due)
        # The regular renewal may have been held up, as on a machine that was asleep.
        await leases.renew()
        try:
            await catalog.write_upkeep(garbage.collect_versions, due, now)
        except CatalogFullError:
            # What is left of the disk may hold the journal of one.
            for version in due:
                await catalog.write_upkeep(garbage.collect_versions, [version], now)

    spared: set[str] = set()

    async def clear(member: Member) -> None:
        after, portions = None, _portions(cluster, cluster.tuning.delete_page)
        with suppress(NodeError):
            while page := await catalog.read(
                garbage.due_pieces, member.id, now, next(portions), after
            ):
                if cluster.behind:
                    break
                names, usable = [name for _, name in page], {each.id for each in cluster.usable()}
                names, needed = await catalog.read(_sort_out, member.id, names, usable, has_swept)
                # A node whose database has no room still deletes files, and that makes some.
                with suppress(NodeFullError):
                    async with node_timeout(member):
                        await member.client.delete([name for name in names if name not in needed])
                    await catalog.write_upkeep(garbage.forget_pieces, member.id, names)
                spared.update([member.id] if needed else ())
                after = page[-1]

    holders = await catalog.read(garbage.nodes_with_due, now)
    await few_at_once(clear, [x for x in cluster.members.values() if x.up and x.id in holders])
    return bool(spared)


def _sort_out(
    connection: Connection, node: str, names: list[str], usable: Collection[str], has_swept: bool
) -> tuple[list[str], set[str]]:
    """Return the pieces that stop being garbage, and those of them that must not be deleted."""
    checks.require_unlisted(connection, node, names)
    if has_swept:
        return names, placed_extents.filling_gaps(connection, names, usable)
    extents = {name: PieceId.parse(name).extent for name in names}
    current = placed_extents.current_extents(connection, set(extents.values()))
    return [name for name in names if extents[name] not in current], set()


def _portions(cluster: Cluster, least: int) -> Iterator[int]:
    """Yield how much each round takes.

    Small rounds hold up few requests. But a round queues behind all the changes that are
    under way, so it must take more than they leave.
    """
    before = cluster.freshness.stamp.number
    while True:
        latest = cluster.freshness.stamp.number
        yield min(max(least, _TAKEN_PER_CHANGE * (latest - before)), _MOST_PER_ROUND)
        before = latest


async def end_quarantine(cluster: Cluster, members: Collection[Member]) -> None:
    """Mark as garbage the strays whose quarantine is over, on nodes that were just swept."""
    catalog, limit = cluster.catalog, cluster.tuning.delete_page
    found_before, heard = catalog.time() - cluster.tuning.quarantine, {x.id for x in members}
    by_range = defaultdict(list)
    for node, index in await catalog.read(garbage.due_strays, found_before):
        if node in heard:
            by_range[index].append(node)
    for index, nodes in by_range.items():
        # A file's pieces look like strays if damage hides their rows.
        await check_converted_rows(cluster)
        await catalog.read(range_digests.require_every_extent, index)
        between = range_digests.name_bounds(range(index, index + 1))
        for node in nodes:
            marked = limit
            while marked == limit and not cluster.behind:
                marked = await catalog.write_upkeep(
                    garbage.mark_strays_garbage, node, between, found_before, limit
                )
