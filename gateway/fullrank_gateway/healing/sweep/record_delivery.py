"""Sending the catalog's commit records to nodes. A body is made only for a record that is sent."""

from collections import defaultdict
from collections.abc import Collection, Mapping

from fullrank_gateway.catalog.journal.records import Head
from fullrank_gateway.catalog.upkeep import sweeping
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.member import node_timeout
from fullrank_node.protocol.errors import NodeError, NodeFullError
from fullrank_node.protocol.wire import Record
from fullrank_runtime.tasks import together


class Delivery:
    """The sending of one page of records, and what has come of it."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        # The nodes that have synced each subject's record.
        self.taken: dict[bytes, set[str]] = defaultdict(set)
        # The subjects that have changed since the page was read. Their records were not sent.
        self.superseded: set[bytes] = set()
        # The nodes that have failed a write, and those of them that only lacked the room.
        self.refusing: set[Member] = set()
        self.full: set[Member] = set()

    async def send(self, wanted: Mapping[Head, Collection[Member]]) -> None:
        heads = [head for head, members in wanted.items() if members]
        while heads and not self._cluster.behind:
            found, count = await self._cluster.catalog.read(sweeping.bodies_of, heads)
            await self._cluster.freshness.note_catalog()
            bodies, parcels = {record.subject: record for record in found}, defaultdict(list)
            for head in heads[:count]:
                if record := bodies.get(head.subject):
                    for member in wanted[head]:
                        parcels[member].append(record)
                else:
                    self.superseded.add(head.subject)
            await together(self._put(member, parcel) for member, parcel in parcels.items())
            heads = heads[count:]

    async def _put(self, member: Member, parcel: list[Record]) -> None:
        if member in self.refusing - self.full:
            return
        try:
            # The deletions first, since a full node takes only those.
            for is_deletion in (True, False):
                if some := [record for record in parcel if record.is_deletion == is_deletion]:
                    async with node_timeout(member):
                        await member.client.put_records(some, self._cluster.freshness.stamps)
                    for record in some:
                        self.taken[record.subject].add(member.id)
        except NodeError as error:
            self.refusing.add(member)
            if isinstance(error, NodeFullError):
                self.full.add(member)


async def drop(member: Member, dropped: Collection[Head | Record]) -> None:
    """Have the node drop these records, and older ones of their subjects. Raises NodeError."""
    if dropped:
        async with node_timeout(member):
            await member.client.drop_records([(x.subject, x.number) for x in dropped])
