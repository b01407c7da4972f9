"""Which nodes hold a commit record. Pure functions.

Invariant: the nodes alone restore the catalog. So a record's copies lie in as many zones, and on
as many machines, as there are copies, and no loss that its file survives takes them all.
"""

from collections import Counter
from collections.abc import Collection, Iterable

from xxhash import xxh3_64_intdigest

from fullrank_gateway.catalog.layout.nodes import Node
from fullrank_gateway.catalog.namespace.changes import LEAST_COPIES


def fewest_copies(nodes: Collection[Node]) -> int:
    """Return on how few of these nodes an acknowledged record may lie.

    One will do only where a single node has to carry on while a machine or a zone is down.
    """
    domains = Counter(node.host for node in nodes), Counter(node.zone for node in nodes)
    leaves_one = any(len(nodes) - size == 1 for each in domains for size in each.values())
    return 1 if leaves_one else LEAST_COPIES


class RecordSites:
    """The nodes that can take records at one moment."""

    def __init__(self, nodes: Iterable[Node]) -> None:
        self._nodes = {node.id: node for node in nodes}
        self._zones = len({node.zone for node in self._nodes.values()})
        self._machines = len({node.host for node in self._nodes.values()})

    def holders(self, seed: bytes, copies: int, held: Collection[str]) -> frozenset[str]:
        """Return those of the nodes that are in `held`, and the others that the record needs."""
        if copies >= len(self._nodes):
            return frozenset(self._nodes)
        chosen = [self._nodes[node] for node in held if node in self._nodes]
        zones, machines = [node.zone for node in chosen], [node.host for node in chosen]
        left: list[Node] = []
        while (
            len(chosen) < copies
            or len(set(zones)) < min(copies, self._zones)
            or len(set(machines)) < min(copies, self._machines)
        ):
            # Ties go by rendezvous hashing, so records with the same seed share their nodes.
            left = left or sorted(
                (node for node in self._nodes.values() if node.id not in held),
                key=lambda node: xxh3_64_intdigest(seed + node.id.encode()),
            )
            best = min(
                left, key=lambda x: (x.zone in zones, machines.count(x.host), zones.count(x.zone))
            )
            left.remove(best)
            chosen.append(best)
            zones.append(best.zone)
            machines.append(best.host)
        return frozenset(node.id for node in chosen)
