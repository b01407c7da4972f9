"""The cluster's machines and zones, as the choice of a code and the repairs see them."""

from collections.abc import Callable
from functools import lru_cache
from typing import TypeVar

from fullrank.codes import Code
from fullrank.codes.topology import Site, Topology
from fullrank_gateway.catalog.layout.nodes import Node, Role
from fullrank_gateway.cluster.cluster import Cluster
from fullrank_gateway.cluster.member import Member
from fullrank_gateway.cluster.placement.nodes import site_of
from fullrank_runtime.threads import in_thread

Result = TypeVar("Result")


def staying(cluster: Cluster) -> list[Member]:
    """Return the nodes that are meant to hold pieces, whether or not they can take one now."""
    return [member for member in cluster.members.values() if member.node.role == Role.MEMBER]


def topology_of(cluster: Cluster) -> Topology:
    """Count the nodes that are staying, up or down, so that an outage changes no choice.

    Nobody knows where a node is that has never answered. It counts only while all the others share
    one machine and zone, and is then taken to share those too.
    """
    return _topology(tuple(member.node for member in staying(cluster)), cluster.size)


async def searching(code: Code, search: Callable[[], Result]) -> Result:
    """Run a search for a placement. Only an MDS code's is always too short to need a thread."""
    return search() if code.survives() == code.n - code.k else await in_thread(search)


# Each upload asks several times.
@lru_cache(4)
def _topology(nodes: tuple[Node, ...], size: int) -> Topology:
    known = Topology.of(map(site_of, nodes))
    if known.kinds or known.nodes == size:
        return known
    return Topology(((known.sites[0][0] if known.sites else Site(), size),))
