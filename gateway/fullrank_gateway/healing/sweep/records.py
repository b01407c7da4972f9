"""Keeping each commit record on enough nodes, machines and zones, as the cluster changes.

The nodes' records are all that a lost catalog is rebuilt from. Writing them once is not enough:
disks fail, nodes leave or miss an overwrite, and a new zone holds pieces but no records yet. The
catalog's list of holders cannot show all of that, since a disk can lose records without a word.

So each sweep asks the nodes, and compares their records with the catalog's, a page at a time. It
replaces outdated copies, adds missing ones, and notes the holders for `status`.

Invariant: making the nodes equal to the catalog would be wrong. A record that the catalog does not
know may be the only trace of a file that the catalog lacks, so it is reported and never dropped.
"""

import logging
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from msgspec import structs

from fullrank_gateway.catalog.journal import history, records
from fullrank_gateway.catalog.journal.records import PlacedRecord
from fullrank_gateway.catalog.layout.nodes import Check, Role
from fullrank_gateway.catalog.namespace.changes import BUCKET_COPIES
from fullrank_gateway.catalog.namespace.sealing import Keyring
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.freshness import REBUILD_ADVICE
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.cluster.placement.records import RecordSites
from fullrank_gateway.healing import node_checks
from fullrank_gateway.healing.sweep import tombstones
from fullrank_gateway.objects.recorder import least_copies
from fullrank_node.client.node_client import LAST_SUBJECT
from fullrank_node.protocol.errors import NodeError, NodeFullError
from fullrank_node.protocol.wire import Record
from fullrank_runtime.tasks import together

log = logging.getLogger("fullrank.healing")


# The number of each record that each node holds, by subject.
Holdings = dict[Member, dict[bytes, int]]


@dataclass
class RecordSync:
    """What one pass of `sync_records` has found."""

    # The nodes that listed all their records.
    answering: set[Member]
    expiry: tombstones.Expiry
    # Those that failed a write, and those of them that only lacked the room.
    refusing: set[Member] = field(default_factory=set)
    full: set[Member] = field(default_factory=set)
    # Records on the nodes that the catalog lacks.
    unexplained: int = 0
    # The draining nodes that hold some of those.
    irreplaceable: set[Member] = field(default_factory=set)
    # Whether each of the catalog's records is spread as well as the nodes that stay allow.
    complete: bool = True


async def sync_records(cluster: Cluster, keyring: Keyring) -> RecordSync:
    # Before any page, so that a record which a page lacks is later than this, or foreign.
    settled = await history.settled(cluster.catalog)
    asked, expiry = await tombstones.clean_returning_nodes(cluster, keyring)
    after, result = b"", RecordSync(asked, expiry)
    while after != LAST_SUBJECT and not cluster.behind:
        page = await cluster.catalog.read(records.page, after, cluster.tuning.record_page)
        until = page[-1].record.subject if page else LAST_SUBJECT
        await cluster.freshness.note_catalog()
        holdings = await _survey(cluster, result.answering, after, until)
        for member in expiry.uncleaned & holdings.keys():
            holdings[member] = expiry.distrust(holdings[member])
        refusing = await _top_up(cluster, page, holdings, result)
        result.refusing |= refusing
        result.unexplained += _count_unexplained(page, holdings, settled)
        result.irreplaceable.update(
            member
            for member, held in holdings.items()
            if member.node.role == Role.DRAINING
            and _count_unexplained(page, {member: held}, settled)
        )
        passed_on = _judge(cluster, page, holdings, result)
        await _note_holders(cluster, page, holdings, passed_on)
        await _relieve_leavers(cluster, holdings, passed_on, result)
        # A deletion above the settled number may commit behind the sweep, which never sees it.
        expiry.spent = max(expiry.spent, min(tombstones.latest_spent(cluster, page), settled))
        expiry.outdated.update(x for x in refusing if _lacks_a_tombstone(page, holdings[x]))
        result.answering, after = set(holdings), until
    result.complete &= not cluster.behind
    if after == LAST_SUBJECT:
        await node_checks.note_success(cluster, result.answering, Check.RECORDS)
    if result.unexplained:
        log.warning("%s", describe_unexplained(result.unexplained))
    return result


def describe_unexplained(count: int) -> str:
    return (
        f"The nodes hold {count} records that the catalog lacks, so files may be missing, and no "
        f"stray piece is deleted. {REBUILD_ADVICE}"
    )


async def _survey(
    cluster: Cluster, members: Iterable[Member], after: bytes, until: bytes
) -> Holdings:
    holdings: Holdings = {}

    async def ask(member: Member) -> None:
        numbers: dict[bytes, int] = {}
        try:
            while page := await member.list_records(max(numbers, default=after), until):
                numbers.update((record.subject, record.number) for record in page)
            holdings[member] = numbers
        except NodeError as error:
            await node_checks.note_failure(cluster, member, Check.RECORDS, error)

    await together(map(ask, members))
    return holdings


def _holders(record: Record, holdings: Holdings) -> set[str]:
    """Name the nodes that hold this record, or a later one of its subject."""
    return {x.id for x, held in holdings.items() if held.get(record.subject, -1) >= record.number}


def _lacks_a_tombstone(page: list[PlacedRecord], held: dict[bytes, int]) -> bool:
    deletions = (placed.record for placed in page if placed.record.is_deletion)
    return any(held.get(record.subject, record.number) < record.number for record in deletions)


async def _top_up(
    cluster: Cluster, page: list[PlacedRecord], holdings: Holdings, result: RecordSync
) -> set[Member]:
    """Replace older records, and add copies until each is spread over the nodes that stay.

    Returns the nodes that failed, and in whose place others have taken copies.
    """
    refusing: set[Member] = set()

    async def send(member: Member, parcel: list[Record]) -> None:
        try:
            # The deletions first, since a full node takes only those.
            for is_deletion in (True, False):
                if some := [record for record in parcel if record.is_deletion == is_deletion]:
                    async with node_timeout(member):
                        await member.client.put_records(some, cluster.freshness.stamps)
                    holdings[member].update((record.subject, record.number) for record in some)
        except NodeError as error:
            refusing.add(member)
            if isinstance(error, NodeFullError):
                result.full.add(member)

    while True:
        left_out = refusing | result.expiry.uncleaned
        parcels = _parcels(page, {x: held for x, held in holdings.items() if x not in left_out})
        await together(send(member, parcel) for member, parcel in parcels.items())
        if refusing.isdisjoint(parcels):
            return refusing


def _parcels(page: list[PlacedRecord], holdings: Holdings) -> dict[Member, list[Record]]:
    takers = {member.id: member for member in holdings if member.writable}
    sites = RecordSites(member.node for member in takers.values())
    parcels: dict[Member, list[Record]] = defaultdict(list)
    for placed in page:
        record = placed.record
        having = {member.id for member, held in holdings.items() if record.subject in held}
        for member, held in holdings.items():
            if held.get(record.subject, record.number) < record.number:
                parcels[member].append(record)
        # A gateway may still be sending it to the listed holders. Were others chosen here, the
        # catalog would lose track of those copies.
        for node in sites.holders(record.subject, placed.copies, having | placed.holders) - having:
            parcels[takers[node]].append(record)
    return parcels


def _judge(
    cluster: Cluster, page: list[PlacedRecord], holdings: Holdings, result: RecordSync
) -> dict[bytes, int]:
    """Note whether the records have enough copies. Return those that leaving nodes may drop."""
    writable = {member.id for member in cluster.writable()}
    takers = (member.node for member in cluster.writable() if member not in result.full)
    staying = (x.node for x in cluster.members.values() if x.node.role == Role.MEMBER)
    today, at_best = RecordSites(takers), RecordSites(staying)
    least, passed_on = least_copies(cluster), {}
    for placed in page:
        subject, holders = placed.record.subject, _holders(placed.record, holdings) & writable
        is_safe = len(holders) >= least
        result.complete &= is_safe and today.holders(subject, placed.copies, holders) <= holders
        if is_safe and at_best.holders(subject, placed.copies, holders) <= holders:
            passed_on[subject] = placed.record.number
        # A record that is on every node is spread at least as well as any file's.
        elif placed.copies < BUCKET_COPIES and not placed.record.is_deletion:
            result.expiry.needs_every_node = True
    return passed_on


async def _note_holders(
    cluster: Cluster, page: list[PlacedRecord], holdings: Holdings, passed_on: dict[bytes, int]
) -> None:
    """Save who holds each record, for `status`. A node that did not answer keeps its entries."""
    heard, leavers = {x.id for x in holdings}, {x.id for x in holdings if _is_leaving(x)}
    staying = {x.id for x in cluster.members.values() if not x.node.retired}
    changed = []
    for placed in page:
        subject, current = placed.record.subject, _holders(placed.record, holdings)
        holders = (placed.holders - heard) & staying | current
        if subject in passed_on:
            holders -= leavers
        # A node that is written off may yet be part of a rebuild, with whatever it held.
        outdated = (placed.outdated | placed.holders) - heard - holders
        outdated |= {x.id for x, held in holdings.items() if subject in held} - current
        outdated &= cluster.members.keys()
        if (holders, outdated) != (placed.holders, placed.outdated):
            found = structs.replace(placed, holders=holders, outdated=outdated)
            changed.append(records.Head.of(found))
    if changed and not cluster.behind:
        await cluster.catalog.write(records.save_holders, changed)


async def _relieve_leavers(
    cluster: Cluster, holdings: Holdings, passed_on: dict[bytes, int], result: RecordSync
) -> None:
    """Drop the records that a draining node has passed on."""

    async def drop(member: Member) -> None:
        dropped = [record for record in passed_on.items() if record[0] in holdings[member]]
        try:
            if dropped and not cluster.behind:
                async with node_timeout(member):
                    await member.client.drop_records(dropped)
        except NodeError:
            result.refusing.add(member)

    await together([drop(member) for member in holdings if _is_leaving(member)])


def _is_leaving(member: Member) -> bool:
    return member.node.role in (Role.DRAINING, Role.DRAINED)


def _count_unexplained(page: list[PlacedRecord], holdings: Holdings, settled: int) -> int:
    """Count the subjects with a change that the catalog lacks, and that is not under way."""
    known = {placed.record.subject: placed.record.number for placed in page}
    return len(
        {
            subject
            for held in holdings.values()
            for subject, number in held.items()
            if known.get(subject, -1) < number <= settled
        }
    )
