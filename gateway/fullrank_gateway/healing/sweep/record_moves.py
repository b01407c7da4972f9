"""Giving commit records other holders, such that they never have fewer copies meanwhile.

Invariant: a copy is dropped only once the record has just been synced on enough other nodes, spread
as well as the nodes that stay allow. What the catalog lists is not enough for that, as a listed
copy may be damaged, or still on its way.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence

from msgspec import structs

from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.journal.records import Head
from fullrank_gateway.catalog.layout.nodes import Role
from fullrank_gateway.cluster import Cluster, Member
from fullrank_gateway.cluster.placement.records import RecordSites
from fullrank_gateway.healing.sweep.record_delivery import Delivery, drop
from fullrank_gateway.objects.recorder import least_copies
from fullrank_node.protocol.errors import NodeError
from fullrank_runtime.tasks import together

Nodes = frozenset[str]
# Given a record, its holders so far and the nodes that take copies, it names the nodes that should
# have a copy, and those that should then drop theirs.
Plan = Callable[[Head, Nodes, RecordSites], tuple[Nodes, Nodes]]

_LEAVING = (Role.DRAINING, Role.DRAINED)


class Standing:
    """The nodes at one moment, and what follows for a record with given holders. No I/O."""

    def __init__(self, cluster: Cluster, heard: Collection[Member]) -> None:
        members = cluster.members.values()
        self.takers = {x.id: x for x in heard if x.writable}
        self.leavers = frozenset(x.id for x in heard if x.node.role in _LEAVING)
        # A node that is written off may yet be part of a rebuild, but only with outdated records.
        self.counted = frozenset(x.id for x in members if x in heard or not x.node.retired)
        self.sites = RecordSites(member.node for member in self.takers.values())
        self._least = least_copies(cluster)
        self.at_best = RecordSites(x.node for x in members if x.node.role == Role.MEMBER)

    def is_spread(self, copies: int, holders: Collection[str], sites: RecordSites) -> bool:
        """Whether those of the holders that take writes are all that `sites` would ask for."""
        sound = self.takers.keys() & holders
        return len(sound) >= self._least and sites.holders(b"", copies, sound) <= sound

    def is_passed_on(self, copies: int, holders: Collection[str]) -> bool:
        """Whether the record needs no other holder, even once every node that stays is back."""
        return self.is_spread(copies, holders, self.at_best)


async def move(
    cluster: Cluster, standing: Standing, heads: Sequence[Head], plan: Plan
) -> tuple[list[Head], Delivery]:
    """Return the heads as they now are, but none whose subject has changed meanwhile."""
    delivery = Delivery(cluster)
    surplus = await _copy(standing, heads, plan, delivery)
    moves, parcels = [], defaultdict(list)
    for head in heads:
        taken = delivery.taken[head.subject]
        holders = head.holders & standing.counted | taken
        outdated = (head.outdated | head.holders) - holders
        if (extra := surplus[head.subject]) and standing.is_passed_on(head.copies, taken - extra):
            holders -= extra
            for node in extra:
                parcels[node].append(head)
        known = frozenset(node for node in outdated if node in cluster.members)
        moves.append((head, structs.replace(head, holders=holders, outdated=known)))

    async def relieve(member: Member) -> None:
        try:
            await drop(member, parcels[member.id])
        except NodeError:
            delivery.refusing.add(member)

    if (changed := [pair for pair in moves if pair[0] != pair[1]]) and not cluster.behind:
        # First, so that the catalog never lists a copy that has gone.
        await cluster.catalog.write_upkeep(records.move_holders, changed)
        await together([relieve(x) for x in cluster.members.values() if x.id in parcels])
    return [new for _, new in moves if new.subject not in delivery.superseded], delivery


async def _copy(
    standing: Standing, heads: Sequence[Head], plan: Plan, delivery: Delivery
) -> dict[bytes, Nodes]:
    """Other nodes take the place of one that fails. Returns each subject's surplus holders."""
    surplus: dict[bytes, Nodes] = {}
    while True:
        refusing, wanted = set(delivery.refusing), {}
        sites = RecordSites(x.node for x in standing.takers.values() if x not in refusing)
        for head in heads:
            taken = delivery.taken[head.subject]
            chosen, surplus[head.subject] = plan(head, head.holders | taken, sites)
            lacking = chosen - taken if surplus[head.subject] else chosen - taken - head.holders
            wanted[head] = {standing.takers[node] for node in lacking} - refusing
        await delivery.send(wanted)
        if delivery.refusing == refusing:
            return surplus
