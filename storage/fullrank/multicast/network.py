"""Acyclic networks with one source, whose edges each carry one unit."""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable
from graphlib import CycleError, TopologicalSorter
from itertools import combinations, islice

from fullrank.errors import InvalidCodeError

MAX_EDGES = 10_000
# Solving inverts a matrix of this size for each receiver.
MAX_CAPACITY = 64

# The edges from the source to a receiver, by number.
Path = list[int]


class Network:
    """`edges` are pairs (tail, head) of any hashable nodes, numbered in order. A pair may repeat.

    `capacity` is the most units that every receiver can get at once: the least of their maximum
    flows. Raises InvalidCodeError for a cycle, a receiver that no path reaches, or a limit passed.
    """

    def __init__(
        self,
        edges: Iterable[tuple[Hashable, Hashable]],
        *,
        source: Hashable,
        receivers: Iterable[Hashable],
    ) -> None:
        self.edges = tuple((tail, head) for tail, head in islice(edges, MAX_EDGES + 1))
        if len(self.edges) > MAX_EDGES:
            raise InvalidCodeError(f"A network has at most {MAX_EDGES:,} edges.")
        self.source = source
        self.receivers = tuple(dict.fromkeys(receivers))
        if not self.receivers or source in self.receivers:
            raise InvalidCodeError("A network needs a receiver, and the source cannot be one.")
        self._into: defaultdict[Hashable, list[int]] = defaultdict(list)
        for number, (_, head) in enumerate(self.edges):
            self._into[head].append(number)
        self._order = self._upstream_first()
        self._paths = {receiver: self._disjoint_paths(receiver) for receiver in self.receivers}
        if cut_off := [receiver for receiver, paths in self._paths.items() if not paths]:
            raise InvalidCodeError(f"No path leads from {source!r} to {cut_off[0]!r}.")
        self.capacity = min(map(len, self._paths.values()))
        if self.capacity > MAX_CAPACITY:
            raise InvalidCodeError(f"A network has a capacity of at most {MAX_CAPACITY} units.")

    def edges_into(self, node: Hashable) -> tuple[int, ...]:
        return tuple(self._into.get(node, ()))

    def _upstream_first(self) -> list[int]:
        tails = {head: [self.edges[e][0] for e in into] for head, into in self._into.items()}
        try:
            nodes = list(TopologicalSorter(tails).static_order())
        except CycleError as error:
            cycle = " → ".join(map(repr, error.args[1]))
            raise InvalidCodeError(f"A network must have no cycle, and this has {cycle}.") from None
        return [edge for node in nodes for edge in self.edges_into(node)]

    def _disjoint_paths(self, receiver: Hashable) -> list[Path]:
        """Return a maximum flow, or one just past the limit, as paths that share no edge."""
        # The edges of the flow that leave each node.
        flow: defaultdict[Hashable, set[int]] = defaultdict(set)
        for _ in range(MAX_CAPACITY + 1):
            if not (changed := self._augmenting_path(receiver, flow)):
                break
            for edge in changed:
                flow[self.edges[edge][0]] ^= {edge}
        paths = [[edge] for edge in sorted(flow[self.source])]
        for path in paths:
            while (node := self.edges[path[-1]][1]) != receiver:
                path.append(min(flow[node]))
                flow[node].remove(path[-1])
        return paths

    def _augmenting_path(self, receiver: Hashable, flow: dict[Hashable, set[int]]) -> list[int]:
        """Search from the receiver, against the free edges and along those of the flow."""
        found: dict[Hashable, tuple[int, Hashable] | None] = {receiver: None}
        queue = deque([receiver])
        while queue and self.source not in found:
            node = queue.popleft()
            upstream = ((edge, self.edges[edge][0]) for edge in self.edges_into(node))
            moves = [(edge, tail) for edge, tail in upstream if edge not in flow[tail]]
            moves += [(edge, self.edges[edge][1]) for edge in sorted(flow[node])]
            for edge, other in moves:
                if other not in found:
                    found[other] = edge, node
                    queue.append(other)
        path, node = [], self.source
        while step := found.get(node):
            edge, node = step
            path.append(edge)
        return path


def butterfly() -> Network:
    """Return the network in which two receivers get two units only if the edge c → d mixes them."""
    edges = ["sa", "sb", "ac", "bc", "cd", "ax", "dx", "by", "dy"]
    return Network(((edge[0], edge[1]) for edge in edges), source="s", receivers="xy")


def combination_network(n: int, k: int) -> Network:
    """Return the network with relays 0 to n - 1, and a receiver for each tuple of k of them.

    The source "s" has k edges to a hub "h", which has one to each relay. A solution is an MDS code.
    """
    if not 1 <= k <= n <= MAX_EDGES:
        raise InvalidCodeError(f"A combination network needs 1 ≤ k ≤ n ≤ {MAX_EDGES:,}.")
    # One receiver more than fits is enough to have the network refused.
    receivers = list(islice(combinations(range(n), k), MAX_EDGES // k + 1))
    edges: list[tuple[Hashable, Hashable]] = [("s", "h")] * k
    edges += [("h", relay) for relay in range(n)]
    edges += [(relay, receiver) for receiver in receivers for relay in receiver]
    return Network(edges, source="s", receivers=receivers)
