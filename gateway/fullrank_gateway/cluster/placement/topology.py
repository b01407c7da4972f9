"""The cluster's machines and zones, as the choice of a code and the repairs see them."""

from collections.abc import Callable
from typing import TypeVar

from fullrank.codes import Code
from fullrank.codes.topology import Topology
from fullrank_gateway.cluster.member import Member
from fullrank_gateway.cluster.membership import Membership
from fullrank_runtime.threads import in_thread

Result = TypeVar("Result")


def staying(cluster: Membership) -> list[Member]:
    """Return the nodes that are meant to hold pieces, whether or not they can take one now."""
    return list(cluster.snapshot.staying)


def topology_of(cluster: Membership) -> Topology:
    return cluster.snapshot.topology


async def searching(code: Code, search: Callable[[], Result]) -> Result:
    """Run a search for a placement. Only an MDS code's is always too short to need a thread."""
    return search() if code.survives() == code.n - code.k else await in_thread(search)
