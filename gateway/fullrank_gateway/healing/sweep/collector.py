"""Deleting the pieces that nothing needs any more."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from functools import partial

from fullrank_gateway.catalog.layout import garbage, placed_extents
from fullrank_gateway.catalog.namespace import multipart
from fullrank_gateway.catalog.upkeep import checks
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.errors import CatalogFullError
from fullrank_gateway.healing.sweep.catalog_check import check_catalog
from fullrank_gateway.objects.committer import change_uploads
from fullrank_gateway.objects.read.leases import Leases
from fullrank_node.protocol.errors import NodeError, NodeFullError
from fullrank_runtime.tasks import together

_UPLOADS_PER_WRITE = 10
# A change leaves at most one version, and usually one piece on each node, to be collected.
_TAKEN_PER_CHANGE = 4
_MOST_PER_ROUND = 3_000


async def collect(cluster: Cluster, leases: Leases, now: float) -> bool:
    """Delete what is due by `now`. A node that does not answer keeps its garbage for later.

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
            await catalog.write(garbage.collect_versions, due, now)
        except CatalogFullError:
            # What is left of the disk may hold the journal of one.
            for version in due:
                await catalog.write(garbage.collect_versions, [version], now)

    async def clear(member: Member) -> bool:
        spared, after, portions = False, "", _portions(cluster, cluster.tuning.delete_page)
        with suppress(NodeError):
            while names := await catalog.read(
                garbage.due_pieces, member.id, now, next(portions), after
            ):
                if cluster.behind:
                    break
                await catalog.read(checks.require_unlisted, member.id, names)
                usable = [each.id for each in cluster.usable()]
                needed = await catalog.read(placed_extents.filling_gaps, names, usable)
                # A node whose database has no room still deletes files, and that makes some.
                with suppress(NodeFullError):
                    async with node_timeout(member):
                        await member.client.delete([name for name in names if name not in needed])
                    await catalog.write(garbage.forget_pieces, member.id, names)
                spared, after = spared or bool(needed), names[-1]
        return spared

    return any(await together([clear(each) for each in cluster.members.values() if each.up]))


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
    """Mark as garbage the strays whose quarantine is over, on nodes that were just listed."""
    now, nodes = cluster.catalog.time(), [member.id for member in members]
    found_before, marked = now - cluster.tuning.quarantine, cluster.tuning.delete_page
    if not await cluster.catalog.read(garbage.has_strays, nodes, found_before):
        return
    # A file's pieces look like strays if damage hides their rows.
    await check_catalog(cluster)
    while marked == cluster.tuning.delete_page and not cluster.behind:
        marked = await cluster.catalog.write(
            garbage.mark_strays_garbage, nodes, found_before, now, cluster.tuning.delete_page
        )
