"""Which piece of an extent goes to which node. Pure functions.

An even spread over zones and machines is tried first, since it loads the nodes best. It is not
always enough: it may put an LRC's whole group on one machine, or fill a zone that is one machine
to match a zone of many. So the result is checked by rank, and searched for if it falls short.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from fullrank.codes import Code
from fullrank.codes.assignment import assign, fatal_domains, goals, most_useful, survivable_kinds
from fullrank.codes.topology import Domain, Kind, Site, Topology
from fullrank_gateway.cluster.placement.nodes import (
    Demand,
    Located,
    Place,
    by_preference,
    choose,
    site_of,
)


def place(
    code: Code,
    wanted: Sequence[int],
    candidates: Sequence[Place],
    demand: Demand,
    held: Mapping[int, Place] | None = None,
    reachable: Iterable[int] | None = None,
) -> dict[int, Place]:
    """Give the `wanted` pieces a node each, beside those that are `held` already.

    With too few nodes, it places those that add most to the `reachable` pieces, by default the
    held ones. A node with too little room is chosen only if nothing else survives as much.
    """
    held = held or {}
    free = _without(candidates, held)
    even = choose(free, len(wanted), demand, held.values())
    pieces = most_useful(code, wanted, len(even), held if reachable is None else reachable)
    plain = dict(zip(pieces, even, strict=True))
    topology = Topology.of(map(site_of, [*free, *held.values()]))
    if not (plain and topology.kinds):
        return plain
    fixed, sites = _sites(held), _sites({**held, **plain})
    if not (fatal := fatal_domains(code, sites, topology.kinds)):
        return plain
    for guarded in _aims(code, topology):
        if guarded.isdisjoint(fatal):
            return plain
        for pool in (even, *_pools(free, demand)):
            if found := _assigned(code, pieces, pool, guarded, fixed):
                return found
    # Some loss is fatal in any case. The other domains can still be guarded.
    loads = Counter(site.domain(kind) for site in sites.values() for kind in topology.kinds)
    guarded = {domain for domain, load in loads.items() if load <= len(sites) - code.k}
    if guarded.isdisjoint(fatal):
        return plain
    return _assigned(code, pieces, even, guarded, fixed) or plain


def respread(
    code: Code,
    held: Mapping[int, Place],
    candidates: Sequence[Place],
    demand: Demand,
    pinned: Collection[int] = (),
) -> dict[int, Place]:
    """Return the moves to nodes with room, if any, after which a kind of loss is no longer fatal.

    The `pinned` pieces stay where they are.
    """
    free = _pools(_without(candidates, held), demand)[0]
    topology, sites = Topology.of(map(site_of, [*free, *held.values()])), _sites(held)
    fatal = fatal_domains(code, sites, topology.kinds)
    fixed = {piece: sites.pop(piece) for piece in pinned}
    for guarded in _aims(code, topology) if fatal else ():
        if guarded.isdisjoint(fatal):
            break
        if found := _assigned(code, list(sites), free, guarded, fixed, sites):
            return found
    return {}


def fatal_kinds(code: Code, held: Mapping[int, Located], topology: Topology) -> set[Kind]:
    """Return the kinds of domain of which one's loss would take the extent."""
    if not topology.kinds:
        return set()
    return {domain.kind for domain in fatal_domains(code, _sites(held), topology.kinds)}


def crowded_kinds(code: Code, held: Mapping[int, Located], topology: Topology) -> set[Kind]:
    """Return the kinds of domain whose loss the best placement survives, and this one does not."""
    fatal = fatal_kinds(code, held, topology)
    return fatal and fatal.intersection(survivable_kinds(code, topology))


def _aims(code: Code, topology: Topology) -> list[set[Domain]]:
    """List the sets of domains that are worth a search, the best first."""
    if not (best := survivable_kinds(code, topology)):
        return []
    kinds = goals(topology.kinds)
    return [{x for x in topology.domains if x.kind in aim} for aim in kinds[kinds.index(best) :]]


def _pools(nodes: Sequence[Place], demand: Demand) -> list[list[Place]]:
    """Return the nodes with room, and then all, each in the order of preference."""
    roomy: list[Place] = []
    full: list[Place] = []
    for node in by_preference(nodes, demand.seed, demand.weights):
        (roomy if demand.fits(node) else full).append(node)
    return [roomy, roomy + full] if full else [roomy]


def _assigned(
    code: Code,
    pieces: Sequence[int],
    pool: Sequence[Place],
    guarded: Collection[Domain],
    fixed: Mapping[int, Site],
    current: Mapping[int, Site] | None = None,
) -> dict[int, Place] | None:
    nodes = defaultdict(list)
    for node in pool:
        nodes[site_of(node)].append(node)
    free = {site: len(own) for site, own in nodes.items()}
    found = assign(code, pieces, free, guarded, fixed=fixed, current=current)
    return None if found is None else {piece: nodes[site].pop(0) for piece, site in found.items()}


def _without(candidates: Iterable[Place], held: Mapping[int, Located]) -> list[Place]:
    taken = {node.id for node in held.values()}
    return [node for node in candidates if node.id not in taken]


def _sites(held: Mapping[int, Located]) -> dict[int, Site]:
    return {piece: site_of(node) for piece, node in held.items()}
