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
from collections.abc import Awaitable, Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from fullrank_gateway.catalog.journal import history, records
from fullrank_gateway.catalog.journal.records import PlacedRecord
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.catalog.namespace.sealing import Keyring
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.healing import node_checks
from fullrank_gateway.healing.sweep import missed_nodes
from fullrank_gateway.healing.sweep.catalog_check import check_catalog
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import Record
from fullrank_runtime.tasks import together

_TOMBSTONES_PER_PAGE = 1_500
# A new catalog starts with this bucket, so its tombstone is never spent.
_DEFAULT_BUCKET = entries.subject_of(entries.BucketDeleted(history.DEFAULT_BUCKET))


@dataclass
class Expiry:
    """What a sweep finds out about the tombstones that may go."""

    # The change up to which nodes were to be cleaned, and the nodes whose disks prevented that.
    horizon: int
    uncleaned: set[Member]
    # The number of the latest tombstone that is old enough to go.
    spent: int = 0
    # The nodes that have refused a tombstone, and keep the record that it hides.
    outdated: set[Member] = field(default_factory=set)
    # Whether some file's record is spread less well without the nodes that take no writes.
    needs_every_node: bool = False

    def distrust(self, held: dict[bytes, int]) -> dict[bytes, int]:
        """Have an uncleaned node's records from before the horizon count as older than any."""
        return {subject: -1 if at <= self.horizon else at for subject, at in held.items()}


def latest_spent(cluster: Cluster, page: Iterable[PlacedRecord]) -> int:
    """Return the number of the latest tombstone that has been kept for long enough, or 0."""
    long_ago = cluster.catalog.time() - cluster.tuning.tombstone_time
    old = (x.record for x in page if x.record.is_deletion and x.saved <= long_ago)
    return max((x.number for x in old if x.subject != _DEFAULT_BUCKET), default=0)


async def clean_returning_nodes(cluster: Cluster, keyring: Keyring) -> tuple[set[Member], Expiry]:
    """Drop from each node the records of things that were deleted while it was away.

    Returns the nodes to sweep: those that are now clean, and those whose disks take no writes.
    """
    # The catalog's own is lower if it is a backup, and higher while some node is yet to be cleaned.
    announced = max((x.info.horizon for x in cluster.members.values() if x.info), default=0)
    state = await cluster.catalog.read(history.current)
    horizon = max(announced, state.horizon)
    clean, checking, is_checked = set(), asyncio.Lock(), False

    async def require_sound() -> None:
        """A record that damage hides from the catalog looks like that of something deleted."""
        nonlocal is_checked
        async with checking:
            if not is_checked:
                await check_catalog(cluster)
                is_checked = True

    async def attempt(member: Member) -> None:
        with suppress(NodeError):
            # A node that has not been told the horizon may keep tombstones that the others dropped.
            if (info := member.info) and (info.clean < horizon or info.horizon < announced):
                if info.clean < state.doubtful:
                    await missed_nodes.take_from(cluster, keyring, member)
                await _clean(cluster, member, horizon, require_sound)
                await _mark(member, clean=horizon, horizon=announced)
            clean.add(member)

    asked = [member for member in cluster.members.values() if member.up and not cluster.behind]
    await together(map(attempt, asked))
    uncleaned = {member for member in asked if member.disk_problem} - clean
    return clean | uncleaned, Expiry(horizon, uncleaned)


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
    await cluster.catalog.write(history.raise_horizon, horizon)
    if len(clean) < len(heard):
        # This sweep has still counted on their later records, so those wait for the next.
        horizon, spent = expiry.horizon, min(spent, expiry.horizon)
    # A node that fails leaves the rest to the next sweep.
    with suppress(NodeError):
        await together(_mark(member, horizon=horizon) for member in reached)
        after = b""
        while page := await cluster.catalog.read(
            records.tombstones_after, after, spent, _TOMBSTONES_PER_PAGE
        ):
            dropped = [record for record in page if record.subject != _DEFAULT_BUCKET]
            await together(_drop(member, dropped) for member in reached)
            await cluster.catalog.write(records.forget, dropped)
            after = page[-1].subject


async def _clean(
    cluster: Cluster, member: Member, horizon: int, require_sound: Callable[[], Awaitable[None]]
) -> None:
    after = b""
    while page := await node_checks.list_records(cluster, member, after):
        known = await cluster.catalog.read(records.numbers_of, [x.subject for x in page])
        old = (record for record in page if record.number <= horizon)
        if outdated := [x for x in old if known.get(x.subject, horizon + 1) > x.number]:
            await require_sound()
            await _drop(member, outdated)
        after = page[-1].subject


async def _mark(member: Member, *, clean: int = 0, horizon: int = 0) -> None:
    async with node_timeout(member):
        await member.client.mark_records(clean=clean, horizon=horizon)


async def _drop(member: Member, dropped: list[Record]) -> None:
    if dropped:
        async with node_timeout(member):
            await member.client.drop_records([(x.subject, x.number) for x in dropped])
