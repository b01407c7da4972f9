"""What bounded node sets do to the chance of loss, and to the rebuilding of a node.

The planned sets come from the gateway's own placement. Release 0.1.0 gave each file a random set.
The nodes are alike, and any of them are equally likely to fail together. The code is MDS, so a file
is lost if and only if more than m of its nodes fail.
"""

import math
from collections import Counter
from collections.abc import Iterable
from itertools import combinations
from statistics import fmean
from typing import NamedTuple

from fullrank import Code, get_code
from fullrank_gateway.cluster.placement.nodes import Location
from fullrank_gateway.cluster.placement.pieces import place
from fullrank_gateway.cluster.placement.plan import Plan, Pool
from fullrank_gateway.settings import Tuning

CODE = "msr-6-3"
# Nodes and files.
CLUSTERS = ((10, 10**6), (100, 10**7), (100, 10**8), (1_000, 10**8), (1_000, 10**9))
# By then all the groups have been drawn, so further files add no set.
_UPLOADS_PER_GROUP = 25
_LOST_NODES = 5


class Loss(NamedTuple):
    """Of m + 1 nodes that fail together."""

    chance: float
    # How many files go, on average, if any do.
    files: float


class Rebuild(NamedTuple):
    """Of one lost node."""

    helpers: float
    targets: float
    # The part of the node's pieces that goes to the busiest target.
    largest_share: float


def uploaded(plan: Plan, files: int) -> Counter[int]:
    """Count the uploads that each group gets."""
    plan.steer({node.id: 1 << 40 for node in plan.pool.nodes})
    uploads = min(files, _UPLOADS_PER_GROUP * len(plan.groups))
    return Counter(plan.draw(str(upload))[0] for upload in range(uploads))


def planned_loss(code: Code, nodes: int, files: int, sets: Iterable[Iterable[str]]) -> Loss:
    """Count the failures that lie within some set."""
    failures = code.n - code.k + 1
    fatal = {" ".join(x) for each in sets for x in combinations(sorted(each), failures)}
    chance = len(fatal) / math.comb(nodes, failures)
    return Loss(chance, files * _chance_for_one_file(code, nodes) / chance)


def random_loss(code: Code, nodes: int, files: int) -> Loss:
    chance = 1 - (1 - _chance_for_one_file(code, nodes)) ** files
    return Loss(chance, files * _chance_for_one_file(code, nodes) / chance)


def rebuild(plan: Plan, uploads: Counter[int], lost: Location) -> Rebuild:
    """Choose each set's target as a repair does. Every other node of an MSR set is a helper."""
    nodes = {node.id: node for node in plan.pool.nodes if node != lost}
    helpers, targets = set[str](), Counter[str]()
    for group, count in uploads.items():
        if lost.id in (placed := plan.nodes_of(group)).values():
            held = {index: nodes[node] for index, node in placed.items() if node in nodes}
            demand = plan.demand_near((node.id for node in held.values()), placed.values())
            wanted = list(placed.keys() - held.keys())
            (target,) = place(plan.code, wanted, list(nodes.values()), demand, held).values()
            helpers.update(node.id for node in held.values())
            targets[target.id] += count
    return Rebuild(len(helpers), len(targets), max(targets.values()) / targets.total())


def _chance_for_one_file(code: Code, nodes: int) -> float:
    failures = code.n - code.k + 1
    return math.comb(code.n, failures) / math.comb(nodes, failures)


def main() -> None:
    code = get_code(CODE)
    print(f"`{code.name}`, with {code.n - code.k + 1} nodes that fail together\n")
    print(
        "| Nodes | Files | Node sets | Chance of any loss | In 0.1.0 | Files lost then | In 0.1.0 "
        "| Helpers of a lost node | Its targets | The busiest target's share |"
    )
    print("|---" * 10 + "|")
    for nodes, files in CLUSTERS:
        pool = Pool({Location(f"node{number}"): 1 for number in range(nodes)})
        plan = Plan(code, pool, Tuning().sets_per_node)
        uploads = uploaded(plan, files)
        sets = {frozenset(plan.nodes_of(group).values()) for group in uploads}
        now, before = planned_loss(code, nodes, files, sets), random_loss(code, nodes, files)
        rebuilds = [rebuild(plan, uploads, lost) for lost in pool.nodes[:_LOST_NODES]]
        helpers, targets, share = map(fmean, zip(*rebuilds, strict=True))
        print(
            f"| {nodes:,} | {files:,} | {len(sets):,} | {now.chance:.2g} | {before.chance:.2g} "
            f"| {now.files:,.0f} | {before.files:,.1f} | {helpers:.0f} | {targets:.0f} "
            f"| {share:.0%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
