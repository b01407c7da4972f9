"""Dropping old tombstones, such that nothing deleted ever comes back.

A *tombstone* is the commit record of a deletion. It hides the older records of the same file,
bucket or key from a rebuild of the catalog. Tombstones cannot be kept for ever, but they cannot
simply expire either: a node that was away, or an old copy of a disk, can return with a hidden
record at any time, and the next rebuild would bring the file back.

So the cluster keeps a *horizon*: the change up to which tombstones may be gone. Each node notes up
to which change it is *clean*, meaning that it holds no record of anything deleted. A returning node
is cleaned against the catalog, and a rebuild trusts a record from before the horizon only on a node
that is clean up to there.

A node whose disk takes no writes cannot be cleaned, so its older records stop counting once the
horizon moves. The horizon leaves such a node behind only if the other nodes have enough copies.
"""

import asyncio
from collections import defaultdict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field

from fullrank_gateway.background import few_at_once
from fullrank_gateway.catalog.journal import history, records
from fullrank_gateway.catalog.layout.nodes import Check
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.catalog.namespace.sealing import Keyring
from fullrank_gateway.catalog.totals.range_digests import subject_bounds
from fullrank_gateway.catalog.upkeep import sweeping
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.healing import node_checks
from fullrank_gateway.healing.sweep import digests, missed_nodes
from fullrank_gateway.healing.sweep.catalog_check import check_converted_rows
from fullrank_gateway.healing.sweep.digests import EVERY_RANGE, Cells
from fullrank_gateway.healing.sweep.record_delivery import drop
from fullrank_node.protocol.errors import NodeError
from fullrank_runtime.tasks import together

# A new catalog starts with this bucket, so its tombstone is never spent.
_DEFAULT_BUCKET = entries.subject_of(entries.BucketDeleted(history.DEFAULT_BUCKET))


@dataclass
class Expiry:
    """What a sweep finds out about the tombstones that may go."""

    # The change up to which nodes are to be cleaned, and the highest horizon that any node knows.
    horizon: int
    announced: int
    # The number of the latest tombstone that is old enough to go, and how old that is.
    spent: int
    saved_by: float
    # The nodes whose disks prevented their cleaning.
    uncleaned: set[Member] = field(default_factory=set)
    # The nodes that have refused a tombstone, and keep the record that it hides.
    outdated: set[Member] = field(default_factory=set)
    # Those that may have kept copies which the catalog no longer lists.
    surplus: set[Member] = field(default_factory=set)
    # Whether some file's record is spread less well without the nodes that take no writes.
    needs_every_node: bool = False

    def distrust(self, held: dict[bytes, int]) -> dict[bytes, int]:
        """Have an uncleaned node's records from before the horizon count as older than any."""
        return {subject: -1 if at <= self.horizon else at for subject, at in held.items()}


async def plan_expiry(cluster: Cluster, settled: int) -> Expiry:
    """Call before the nodes are compared, so that the comparison covers each spent tombstone."""
    catalog = cluster.catalog
    # The catalog's own is lower if it is a backup, and higher while some node is yet to be cleaned.
    announced = max((x.info.horizon for x in cluster.members.values() if x.info), default=0)
    horizon = max(announced, (await catalog.read(history.current)).horizon)
    long_ago = catalog.time() - cluster.tuning.tombstone_time
    latest = await catalog.read(sweeping.latest_tombstone, long_ago, _DEFAULT_BUCKET)
    # A deletion above the settled number may commit after the comparison, which never sees it.
    return Expiry(horizon, announced, min(latest, settled), long_ago)


async def clean_returning_nodes(
    cluster: Cluster, keyring: Keyring, expiry: Expiry, distrusted: Collection[int]
) -> Cells:
    """Drop from each node the records of things that were deleted while it was away.

    Returns what is to be listed on the nodes that are now clean, and on those whose disks take no
    writes. Any other cell holds just the catalog's records, and so needs no cleaning.
    """
    asked = [member for member in cluster.members.values() if member.up and not cluster.behind]
    doubtful = (await cluster.catalog.read(history.current)).doubtful
    # A node that has not been told the horizon may keep tombstones that the others dropped.
    unclean = {
        member: info
        for member in asked
        if (info := member.info)
        and (info.clean < expiry.horizon or info.horizon < expiry.announced)
    }
    failed: set[Member] = set()

    async def take_missed(member: Member) -> None:
        try:
            await missed_nodes.take_from(cluster, keyring, member)
        except NodeError:
            failed.add(member)

    await together(take_missed(x) for x, info in unclean.items() if info.clean < doubtful)
    cells = await digests.cells_to_list(cluster, asked, Check.RECORDS, distrusted)
    cleaner = _Cleaner(cluster, expiry.horizon)

    async def clean(member: Member) -> None:
        try:
            for span, _ in digests.spans({member: cells[member]}):
                await cleaner.clean(member, span)
            await _mark(member, clean=expiry.horizon, horizon=expiry.announced)
        except NodeError:
            failed.add(member)

    await few_at_once(clean, (unclean.keys() & cells.keys()) - failed)
    expiry.uncleaned = {member for member in failed if member.disk_problem and member in cells}
    cleaned = {member: indices for member, indices in cells.items() if member not in failed}
    return cleaned | {member: set(EVERY_RANGE) for member in expiry.uncleaned}


async def expire(cluster: Cluster, heard: Collection[Member], expiry: Expiry) -> None:
    """Drop the spent tombstones, after a sweep that found every record as it should be.

    Each step is done on every node before the next begins, so it can be cut off anywhere.
    """
    cluster.catalog.damage.require_none()
    spent, reached = expiry.spent, set(heard) - expiry.uncleaned
    horizon = max(spent, (await cluster.catalog.read(history.current)).horizon)
    if not spent and all(x.info and x.info.horizon >= horizon for x in reached):
        return
    clean = set()

    async def mark_clean(member: Member) -> None:
        with suppress(NodeError):
            await _mark(member, clean=horizon)
            clean.add(member)

    await together(map(mark_clean, reached - expiry.outdated))
    behind = [member for member in heard if member not in clean and not member.node.retired]
    may_leave = not expiry.needs_every_node and all(x.disk_problem for x in behind)
    if not cluster.is_everyone(heard) or (behind and not may_leave):
        return
    await cluster.catalog.write_upkeep(history.raise_horizon, horizon)
    if len(clean) < len(heard):
        # This sweep has still counted on their later records, so those wait for the next.
        horizon, spent = expiry.horizon, min(spent, expiry.horizon)
    # A node that fails leaves the rest to the next sweep.
    with suppress(NodeError):
        await together(_mark(member, horizon=horizon) for member in reached)
        await _drop_spent(cluster, reached, expiry, spent)


async def _drop_spent(cluster: Cluster, reached: set[Member], expiry: Expiry, spent: int) -> None:
    """Raises NodeError."""
    catalog, by_id = cluster.catalog, {member.id: member for member in reached}
    wanted = expiry.saved_by, _DEFAULT_BUCKET, spent, cluster.tuning.record_page
    while not cluster.behind and (page := await catalog.read(sweeping.tombstones, *wanted)):
        parcels = defaultdict(list)
        for head in page:
            named = (by_id[node] for node in head.holders | head.outdated if node in by_id)
            for member in (expiry.surplus & reached).union(named):
                parcels[member].append(head)
        await together(drop(member, parcel) for member, parcel in parcels.items())
        await catalog.write_upkeep(records.forget, page)


class _Cleaner:
    """Drops outdated records from many nodes side by side, and checks the catalog once for all."""

    def __init__(self, cluster: Cluster, horizon: int) -> None:
        self._cluster = cluster
        self._horizon = horizon
        self._checked_ranges: set[int] = set()
        self._checking = asyncio.Lock()

    async def clean(self, member: Member, span: range) -> None:
        cluster, catalog = self._cluster, self._cluster.catalog
        after, until = subject_bounds(span)
        while page := await node_checks.list_records(cluster, member, after, until, bodies=True):
            old = [record for record in page if record.number <= self._horizon]
            replaced, unknown = await catalog.read(sweeping.superseded, old, self._checked_ranges)
            if unknown:
                async with self._checking:
                    await check_converted_rows(cluster)
            if replaced or unknown:
                catalog.damage.require_none()
                await drop(member, replaced + unknown)
            after = page[-1].subject


async def _mark(member: Member, *, clean: int = 0, horizon: int = 0) -> None:
    async with node_timeout(member):
        await member.client.mark_records(clean=clean, horizon=horizon)
