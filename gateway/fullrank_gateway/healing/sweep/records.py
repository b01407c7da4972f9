"""Keeping each commit record on enough nodes, machines and zones, as the cluster changes.

The nodes' records are all that a lost catalog is rebuilt from. Writing them once is not enough:
disks fail, nodes leave or miss an overwrite, and a new zone holds pieces but no records yet. The
catalog's list of holders cannot show all of that, since a disk can lose records without a word.

So each sweep first makes that list true, by a `record_listing` wherever the `digests` differ. It
then judges the `holder_sets`, and adds copies to the records of those that fall short.
"""

import logging
from collections.abc import Collection
from dataclasses import dataclass

from fullrank_gateway.catalog.journal import history
from fullrank_gateway.catalog.namespace.sealing import Keyring
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.freshness import REBUILD_ADVICE
from fullrank_gateway.healing.sweep import tombstones
from fullrank_gateway.healing.sweep.holder_sets import HolderSets
from fullrank_gateway.healing.sweep.record_listing import RecordListing

log = logging.getLogger("fullrank.healing")


@dataclass
class RecordSync:
    """What one pass of `sync_records` has found."""

    # The nodes of which every record is accounted for.
    answering: set[Member]
    expiry: tombstones.Expiry
    # Those that failed a write.
    refusing: set[Member]
    # Records on the nodes that the catalog lacks.
    unexplained: int
    # The draining nodes that hold some of those.
    irreplaceable: set[Member]
    # Whether each of the catalog's records is spread as well as the nodes that stay allow.
    complete: bool


async def sync_records(
    cluster: Cluster,
    keyring: Keyring,
    holder_sets: HolderSets | None = None,
    distrusted: Collection[int] = (),
) -> RecordSync:
    """It lists the `distrusted` ranges even where their digests agree."""
    # Before anything is compared, so that a record which a page lacks is later, or foreign.
    settled = await history.settled(cluster.catalog)
    expiry = await tombstones.plan_expiry(cluster, settled)
    cells = await tombstones.clean_returning_nodes(cluster, keyring, expiry, distrusted)
    listing = RecordListing(cluster, cells, expiry, settled)
    await listing.run()
    review = await (holder_sets or HolderSets(cluster)).review(listing.answering)
    expiry.needs_every_node = review.needs_every_node
    expiry.surplus = review.refusing
    if listing.unexplained:
        log.warning("%s", describe_unexplained(listing.unexplained))
    return RecordSync(
        listing.answering,
        expiry,
        listing.refusing | review.refusing,
        listing.unexplained,
        listing.irreplaceable,
        review.is_complete and not cluster.behind,
    )


def describe_unexplained(count: int) -> str:
    return (
        f"The nodes hold {count} records that the catalog lacks, so files may be missing, and no "
        f"stray piece is deleted. {REBUILD_ADVICE}"
    )
