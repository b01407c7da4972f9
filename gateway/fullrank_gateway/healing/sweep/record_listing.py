"""Listing the nodes' commit records where they may differ from the catalog's.

It replaces outdated copies, restores lost ones, and notes who holds each record. Whether those
holders are enough is a question for `holder_sets`.

Invariant: making the nodes equal to the catalog would be wrong. A record that the catalog does not
know may be the only trace of a file that the catalog lacks, so it is reported and never dropped.
"""

from collections import defaultdict
from collections.abc import Mapping

from msgspec import structs

from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.journal.records import Head
from fullrank_gateway.catalog.layout.nodes import Check, Role
from fullrank_gateway.catalog.totals.range_digests import subject_bounds
from fullrank_gateway.catalog.upkeep import sweeping
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.member import node_timeout
from fullrank_gateway.fault_points import FaultPoint, reach
from fullrank_gateway.healing import node_checks
from fullrank_gateway.healing.sweep import digests
from fullrank_gateway.healing.sweep.digests import Cells
from fullrank_gateway.healing.sweep.record_delivery import Delivery
from fullrank_gateway.healing.sweep.tombstones import Expiry
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import Record
from fullrank_runtime.tasks import together

# The number of each node's copy, by subject.
_Copies = dict[bytes, dict[Member, int]]

# However little the catalog knows of them, a page takes about so many copies from the nodes.
_COPIES_PER_PAGE = 200_000


class RecordListing:
    """`settled` must be from before the listing, so that no change up to it is under way."""

    def __init__(self, cluster: Cluster, cells: Cells, expiry: Expiry, settled: int) -> None:
        self._cluster = cluster
        self._cells = cells
        self._expiry = expiry
        self._settled = settled
        # The nodes that have listed all that they were asked for, and those that failed a write.
        self.answering = set(cells)
        self.refusing: set[Member] = set()
        # The subjects with a change that the catalog lacks, and the draining nodes that hold some.
        self.unexplained = 0
        self.irreplaceable: set[Member] = set()

    async def run(self) -> None:
        for span, members in digests.spans(self._cells):
            after, last = subject_bounds(span)
            while after != last and (members := [x for x in members if x in self.answering]):
                if self._cluster.behind:
                    return
                after = await self._compare_page(members, after, last)
        await node_checks.note_success(self._cluster, self.answering, Check.RECORDS)

    async def _compare_page(self, members: list[Member], after: bytes, last: bytes) -> bytes:
        """Return the subject up to which it has come."""
        catalog, limit = self._cluster.catalog, self._cluster.tuning.record_page
        named = digests.worth_naming(self._cluster, members)
        heads, until = await catalog.read(sweeping.records_naming, named, after, last, limit)
        await reach(FaultPoint.BEFORE_RECORD_LISTING)
        copies, until = await self._list(members, after, until)
        heads = {subject: head for subject, head in heads.items() if subject <= until}
        if others := copies.keys() - heads.keys():
            heads |= await catalog.read(records.heads_of, others)
        self._count_unexplained(heads, copies)
        heard = {member.id: member for member in members if member in self.answering}
        if wrong := [x for x in heads.values() if not self._agrees(x, copies[x.subject], heard)]:
            await self._put_right(wrong, copies, heard)
        return until

    async def _list(
        self, members: list[Member], after: bytes, until: bytes
    ) -> tuple[_Copies, bytes]:
        """Also returns up to where every node has listed its copies."""
        most = min(2 * self._cluster.tuning.record_page, _COPIES_PER_PAGE // len(members))
        listed: dict[Member, dict[bytes, int]] = {}

        async def ask(member: Member) -> bytes:
            numbers, position = {}, after
            try:
                while page := await _records(member, position, until, most):
                    numbers.update({record.subject: record.number for record in page})
                    position = page[-1].subject
                    if len(numbers) >= most:
                        break
            except NodeError as error:
                await node_checks.note_failure(self._cluster, member, Check.RECORDS, error)
                self.answering.remove(member)
                return until
            is_trusted = member not in self._expiry.uncleaned
            listed[member] = numbers if is_trusted else self._expiry.distrust(numbers)
            return position if page else until

        reached = min(await together(map(ask, members)))
        copies: _Copies = defaultdict(dict)
        for member, numbers in listed.items():
            for subject, number in numbers.items():
                if subject <= reached:
                    copies[subject][member] = number
        return copies, reached

    def _count_unexplained(self, heads: Mapping[bytes, Head], copies: _Copies) -> None:
        for subject, held in copies.items():
            known = heads[subject].number if subject in heads else -1
            if ahead := [x for x, number in held.items() if known < number <= self._settled]:
                self.unexplained += 1
                self.irreplaceable.update(x for x in ahead if x.node.role == Role.DRAINING)

    def _agrees(self, head: Head, held: Mapping[Member, int], heard: Mapping[str, Member]) -> bool:
        return (
            all(number >= head.number for number in held.values())
            and {member.id for member in held} == {x for x in head.holders if x in heard}
            and all(x in self._cluster.members and x not in heard for x in head.outdated)
        )

    async def _put_right(
        self, heads: list[Head], copies: _Copies, heard: Mapping[str, Member]
    ) -> None:
        delivery, moves = Delivery(self._cluster), []
        await delivery.send({x: self._lacking(x, copies[x.subject], heard) for x in heads})
        self.refusing |= delivery.refusing
        for head in heads:
            held, current = copies[head.subject], set(delivery.taken[head.subject])
            current.update(member.id for member, number in held.items() if number >= head.number)
            older = {member for member in held if member.id not in current}
            if head.is_deletion:
                self._expiry.outdated |= older & delivery.refusing
            # A node that was not heard keeps its entries.
            holders = head.holders.difference(heard) | current
            outdated = {x for x in head.outdated if x in self._cluster.members and x not in heard}
            outdated.update(member.id for member in older)
            found = structs.replace(head, holders=holders, outdated=frozenset(outdated))
            if found != head:
                moves.append((head, found))
        if moves and not self._cluster.behind:
            await self._cluster.catalog.write_upkeep(records.move_holders, moves)

    def _lacking(
        self, head: Head, held: Mapping[Member, int], heard: Mapping[str, Member]
    ) -> list[Member]:
        """Return the nodes with an older copy, and the holders with none.

        A gateway may still be sending the record to its holders. Were others chosen in their
        place, the catalog would lose track of those copies.
        """
        older = [member for member, number in held.items() if number < head.number]
        holders = (heard[node] for node in head.holders if node in heard)
        lacking = older + [member for member in holders if member.writable and member not in held]
        return [member for member in lacking if member not in self._expiry.uncleaned]


async def _records(member: Member, after: bytes, until: bytes, most: int) -> list[Record]:
    async with node_timeout(member):
        return await member.client.records(after, until, limit=most)
