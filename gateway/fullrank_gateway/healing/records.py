"""Repairing and compacting the commit records on the nodes.

A pass keeps no state: it compares the catalog's records with each node's, a page at a time.
"""

import logging
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from fullrank_gateway.catalog import entries, history, records
from fullrank_gateway.catalog.nodes import Role
from fullrank_gateway.catalog.records import Kept
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.member import attending
from fullrank_gateway.cluster.placement import spread
from fullrank_gateway.cluster.witness import REBUILD_ADVICE
from fullrank_gateway.objects.commits import least_copies
from fullrank_node.client import LAST_SUBJECT
from fullrank_node.errors import NodeError
from fullrank_node.tasks import together
from fullrank_node.wire import Record

log = logging.getLogger("fullrank.healing")

_RECORDS_PER_PAGE = 1_500
# A new catalog starts with this bucket, so its tombstone is never spent.
_DEFAULT_BUCKET = entries.subject_of(entries.BucketDeleted(history.DEFAULT_BUCKET))

# The number of each record that each node holds, by subject.
Holdings = dict[Member, dict[bytes, int]]


@dataclass
class Tended:
    # The nodes that did all that the pass asked of them.
    answering: set[Member]
    # Records on the nodes that a rebuild of the catalog may have missed.
    unexplained: int = 0
    # The draining nodes that hold some of those.
    irreplaceable: set[Member] = field(default_factory=set)
    # Whether each of the catalog's records is on enough nodes to be safe.
    safe: bool = True
    # Whether each has as many copies as it can on the nodes that are staying.
    complete: bool = True


async def tend_records(cluster: Cluster) -> Tended:
    after, result = b"", Tended({member for member in cluster.members.values() if member.up})
    while after != LAST_SUBJECT and not cluster.behind:
        state = await cluster.catalog.read(history.current)
        page = await cluster.catalog.read(records.page, after, _RECORDS_PER_PAGE)
        until = page[-1].record.subject if page else LAST_SUBJECT
        # The page may hold another gateway's changes, or one whose commit was cancelled.
        cluster.witness.note(await cluster.catalog.read(history.latest))
        holdings = await _survey(result.answering, after, until)
        while not await _top_up(cluster, page, holdings):
            continue
        passed_on = _judge(cluster, page, holdings, result)
        result.unexplained += _count_unexplained(page, holdings, state)
        result.irreplaceable.update(
            member
            for member, held in holdings.items()
            if member.node.role == Role.DRAINING and _count_unexplained(page, {member: held}, state)
        )
        await _compact(cluster, page, holdings, state, passed_on)
        result.answering, after = set(holdings), until
    result.complete &= not cluster.behind
    if result.unexplained:
        log.warning("%s", describe_unexplained(result.unexplained))
    return result


def describe_unexplained(count: int) -> str:
    return (
        f"The nodes hold {count} records that the last rebuild of the catalog did not see, so "
        f"files may be missing, and no stray piece is deleted. {REBUILD_ADVICE}"
    )


async def _survey(members: Iterable[Member], after: bytes, until: bytes) -> Holdings:
    holdings: Holdings = {}

    async def ask(member: Member) -> None:
        numbers: dict[bytes, int] = {}
        with suppress(NodeError):
            while True:
                async with attending(member):
                    page = await member.client.records(max(numbers, default=after), until)
                if not page:
                    break
                numbers.update((record.subject, record.number) for record in page)
            holdings[member] = numbers

    await together(map(ask, members))
    return holdings


async def _top_up(cluster: Cluster, page: list[Kept], holdings: Holdings) -> bool:
    """Replace older records, and add copies until each record has enough on nodes that are staying.

    Returns whether no node failed. One that does is taken out of `holdings`.
    """
    writable = [member for member in holdings if member.writable]
    parcels: dict[Member, list[Record]] = defaultdict(list)
    for kept in page:
        subject = kept.record.subject
        holders = [member for member in holdings if subject in holdings[member]]
        counted = [member for member in holders if member.writable]
        for member in holders:
            if holdings[member][subject] < kept.record.number:
                parcels[member].append(kept.record)
        if len(counted) < min(kept.copies, len(writable)):
            for member in spread(writable, kept.copies - len(counted), subject.hex(), counted):
                parcels[member].append(kept.record)

    async def send(member: Member) -> None:
        try:
            async with attending(member):
                await member.client.put_records(parcels[member], cluster.witness.stamp)
        except NodeError:
            del holdings[member]
        else:
            holdings[member].update((record.subject, record.number) for record in parcels[member])

    await together(map(send, parcels))
    return parcels.keys() <= holdings.keys()


def _judge(cluster: Cluster, page: list[Kept], holdings: Holdings, result: Tended) -> set[bytes]:
    """Note whether the records have copies enough. Return those that need no leaving node's."""
    numbers = {kept.record.subject: kept.record.number for kept in page}
    anywhere: Counter[bytes] = Counter()
    staying: Counter[bytes] = Counter()
    for member, held in holdings.items():
        current = [x for x in held.keys() & numbers.keys() if held[x] >= numbers[x]]
        anywhere.update(current)
        staying.update(current if member.writable else ())
    writable, size, passed_on = len(cluster.writable()), cluster.size, set()
    least = {copies: least_copies(cluster, copies) for copies in {kept.copies for kept in page}}
    for kept in page:
        subject = kept.record.subject
        result.safe &= anywhere[subject] >= least[kept.copies]
        result.complete &= staying[subject] >= max(min(kept.copies, writable), least[kept.copies])
        if staying[subject] >= max(min(kept.copies, size), least[kept.copies]):
            passed_on.add(subject)
    return passed_on


def _count_unexplained(page: list[Kept], holdings: Holdings, state: history.State) -> int:
    """Count the subjects with a change from before the last rebuild that the catalog lacks."""
    known = {kept.record.subject: kept.record.number for kept in page}
    return len(
        {
            subject
            for held in holdings.values()
            for subject, number in held.items()
            if known.get(subject, -1) < number <= state.floor
        }
    )


async def _compact(
    cluster: Cluster,
    page: list[Kept],
    holdings: Holdings,
    state: history.State,
    passed_on: set[bytes],
) -> None:
    """Drop the records of what is deleted, and those that a draining node has passed on.

    A node that fails is taken out of `holdings`.
    """
    known = {kept.record.subject for kept in page}
    # A tombstone has done its work once no node can hold an older record of its subject. Nodes
    # that were declared lost, or that the catalog has never met, get a long time to turn up.
    long_ago = time.time() - cluster.tuning.tombstone_time
    old = [kept.record for kept in page if kept.tombstone and kept.saved <= long_ago]
    everyone = cluster.is_everyone(holdings)
    spent = [record for record in old if everyone and record.subject != _DEFAULT_BUCKET]

    async def drop(member: Member) -> bool:
        held = holdings[member]
        dropped = [(record.subject, record.number) for record in spent if record.subject in held]
        # The catalog made these changes and has since forgotten their subjects: they are deleted.
        dropped += [
            (subject, held[subject])
            for subject in held.keys() - known
            if state.floor < held[subject] <= state.counter
        ]
        if member.node.role in (Role.DRAINING, Role.DRAINED):
            dropped += [
                (kept.record.subject, kept.record.number)
                for kept in page
                if kept.record.subject in held and kept.record.subject in passed_on
            ]
        try:
            if dropped and not cluster.behind:
                async with attending(member):
                    await member.client.drop_records(dropped)
        except NodeError:
            del holdings[member]
            return False
        return not cluster.behind

    if all(await together(map(drop, list(holdings)))) and spent:
        await cluster.catalog.write(records.forget, spent)
