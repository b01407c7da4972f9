"""Which node sets to merge, once they far outnumber the planned ones. No I/O.

Release 0.1.0 gave each file a node set of its own, and years of joins and losses add sets too.
`status` then has many sets to judge, and almost any few failures lose something.

The planned sets stay, and as many of the largest. Every other set is merged into the nearest of
those. They only grow by that, so a regrouping that is interrupted picks the same ones again.
"""

import heapq
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence

from fullrank.codes import Code
from fullrank.codes.assignment import can_decode
from fullrank.codes.topology import KINDS, Domain
from fullrank_gateway.catalog.layout.node_sets import is_order_free
from fullrank_gateway.catalog.layout.set_pages import StoredSet
from fullrank_gateway.cluster.placement.nodes import site_of
from fullrank_gateway.cluster.placement.plan import Plan, group_count
from fullrank_gateway.healing.balance import Balance, Bin, Transfer

# A regrouping starts at this many times the planned sets, and leaves twice as many at most.
_EXCESS = 4
_NEAREST_CONSIDERED = 64


class SetCounts:
    """Counts each code's sets, and keeps only the largest in memory."""

    def __init__(self, nodes: int, sets_per_node: int) -> None:
        self._nodes = nodes
        self._sets_per_node = sets_per_node
        self._counts: Counter[Code] = Counter()
        self._largest: dict[Code, list[tuple[int, tuple[str, ...]]]] = defaultdict(list)

    def add(self, sets: Iterable[StoredSet]) -> None:
        for stored in sets:
            self._counts[stored.code] += 1
            heap = self._largest[stored.code]
            push = heapq.heappush if len(heap) < self._planned(stored.code) else heapq.heappushpop
            push(heap, (stored.piece_bytes, stored.nodes))

    def excessive(self, harmless: int) -> dict[Code, list[tuple[str, ...]]]:
        """Return the codes that have too many sets, each with the nodes of its largest."""
        return {
            code: [nodes for _, nodes in self._largest[code]]
            for code, count in self._counts.items()
            if count > max(harmless, _EXCESS * self._planned(code))
        }

    def _planned(self, code: Code) -> int:
        return group_count(code, self._nodes, self._sets_per_node)


class Regrouping:
    """Of one code's sets."""

    def __init__(self, plan: Plan, largest: Iterable[tuple[str, ...]]) -> None:
        self.plan = plan
        self._is_order_free = is_order_free(plan.code)
        planned = (list(plan.nodes_of(group).values()) for group in plan.groups)
        whole = (nodes for nodes in planned if len(nodes) == plan.code.n)
        self._staying = {tuple(sorted(x) if self._is_order_free else x) for x in whole}
        self._staying.update(largest)
        self._destinations = sorted(self._staying)
        # The numbers of the destinations in which a piece could stay where it is.
        self._sharing: dict[Hashable, list[int]] = defaultdict(list)
        for number, nodes in enumerate(self._destinations):
            for place in self._places(nodes):
                self._sharing[place].append(number)

    def stays(self, stored: StoredSet) -> bool:
        return stored.nodes in self._staying

    def transfer(self, stored: StoredSet, balance: Balance) -> Transfer | None:
        """Return the fewest safe moves that merge a set whose nodes are all in the `balance`.

        Of destinations that are equally near, it takes the one with the emptiest new nodes.
        """
        shared: Counter[int] = Counter()
        for place in self._places(stored.nodes):
            shared.update(self._sharing.get(place, ()))
        bins, ranked = balance.bins, []
        for number, staying in shared.most_common(_NEAREST_CONSIDERED):
            new = set(self._destinations[number]).difference(stored.nodes)
            # A node holds one piece of an extent, so none can take a piece in exchange for its own.
            if staying + len(new) == stored.code.n and all(
                node in bins and bins[node].room >= stored.piece_bytes for node in new
            ):
                ranked.append((len(new), max(bins[node].fill() for node in new), number))
        before = [bins[node] for node in stored.nodes]
        for *_, number in sorted(ranked):
            after = [bins[node] for node in self._destinations[number]]
            after = _paired(before, after) if self._is_order_free else after
            if _is_safe_throughout(stored.code, before, after):
                moves = {x.id: y.id for x, y in zip(before, after, strict=True) if x is not y}
                balance.assume(moves, stored.piece_bytes)
                return Transfer(stored, moves)
        return None

    def _places(self, nodes: Sequence[str]) -> Iterable[Hashable]:
        return nodes if self._is_order_free else enumerate(nodes)


def _paired(before: Sequence[Bin], after: Sequence[Bin]) -> list[Bin]:
    """Order the new nodes so that pieces stay on their node, or else on their machine or zone."""
    paired, left = dict[int, Bin](), list(after)
    for shared in (lambda x: x.id, lambda x: x.host, lambda x: x.zone, lambda x: None):
        for index, old in enumerate(before):
            alike = (new for new in left if shared(new) == shared(old))
            if index not in paired and (new := next(alike, None)):
                paired[index] = new
                left.remove(new)
    return [paired[index] for index in range(len(before))]


def _is_safe_throughout(code: Code, before: Sequence[Bin], after: Sequence[Bin]) -> bool:
    """Whether every loss of a domain that is survived stays so, whichever of the moves fail."""
    now: dict[Domain, set[int]] = defaultdict(set)
    coming: dict[Domain, set[int]] = defaultdict(set)
    for held, nodes in ((now, before), (coming, after)):
        for index, site in enumerate(map(site_of, nodes)):
            for kind in KINDS:
                held[site.domain(kind)].add(index)
    pieces, spare = frozenset(range(code.n)), code.survives()

    def is_fatal(lost: set[int]) -> bool:
        return len(lost) > spare and not can_decode(code, pieces - lost)

    return all(is_fatal(now[x]) or not is_fatal(now[x] | coming[x]) for x in coming)
