"""The planned node sets are few, safe, even and stable."""

import random
from collections import Counter

import pytest

from fullrank import get_code
from fullrank_gateway.cluster.placement.nodes import Location, choose
from fullrank_gateway.cluster.placement.pieces import place
from fullrank_gateway.cluster.placement.plan import Plan, Pool
from tests.gateway.cluster.placement.test_pieces import best_worth, scene, worth
from tests.storage.codes.layouts import seeds

pytestmark = pytest.mark.sqlite

CODE = get_code("mds-4-2")
NODES = [Location(f"n{x}", f"z{x // 4 % 3}", f"m{x // 4}") for x in range(48)]


def plan_of(nodes, sizes=None):
    return Plan(CODE, Pool({node: (sizes or {}).get(node.id, 1 << 40) for node in nodes}), 64)


def even_sets(plan):
    return [frozenset(node.id for node in plan.even_nodes(group)) for group in plan.groups]


def loads(plan, uploads=6000):
    sets = even_sets(plan)
    return Counter(node for seed in range(uploads) for node in sets[plan.draw(str(seed))[0]])


@pytest.mark.parametrize("seed", seeds(5, 40))
def test_each_planned_set_survives_as_much_as_any_placement(seed):
    _, code, nodes = scene(seed, spare=3, most=7)
    places = {x.id: Location(x.id, x.zone, x.host) for x in nodes}
    plan = Plan(code, Pool(dict.fromkeys(places.values(), 1)), 4)
    best = best_worth(code, {}, range(code.n), nodes, nodes)
    for group in plan.groups:
        placed = {index: places[node] for index, node in plan.nodes_of(group).items()}
        assert (len(set(placed.values())), worth(code, placed, nodes)) == (code.n, best)


@pytest.mark.parametrize("seed", range(5))
def test_choosing_for_all_groups_at_once_is_the_same_as_for_each_alone(seed):
    chance = random.Random(seed)
    nodes = [Location(str(x), chance.choice("abc"), chance.choice("uvwxyz")) for x in range(20)]
    pool = Pool({node: chance.choice([0, 1 << 40, 3 << 40]) for node in nodes})
    short = frozenset(node.id for node in chance.sample(nodes, chance.choice([0, 3, 17])))
    plan = Plan(CODE, pool, 8, short)
    for group in plan.groups:
        assert plan.even_nodes(group) == choose(nodes, CODE.n, plan.demand(group, short))


def test_the_plan_depends_on_the_nodes_alone_and_puts_each_in_some_tens_of_sets():
    plan = plan_of(NODES)
    sets = even_sets(plan)
    plan.steer({node.id: number for number, node in enumerate(NODES)})
    assert sets == even_sets(plan) == even_sets(plan_of(NODES[::-1]))
    assert len(sets) == 64 * len(NODES) / CODE.n
    assert all(32 < count < 100 for count in Counter(x for each in sets for x in each).values())


def test_a_node_that_joins_is_in_its_share_of_sets_at_once_and_no_other_set_changes():
    before, after = even_sets(plan_of(NODES[1:])), even_sets(plan_of(NODES))
    assert 32 < sum("n0" in new for new in after) < 100
    for old, new in zip(before, after, strict=False):
        assert new - old == new & {"n0"}


@pytest.mark.parametrize("case", ["alike", "sizes", "fills"])
def test_uploads_load_the_nodes_by_their_room(case):
    factors = {node.id: 1 + (case != "alike") * (x % 2) for x, node in enumerate(NODES)}
    room = {node: factor << 40 for node, factor in factors.items()}
    plan = plan_of(NODES, room if case == "sizes" else None)
    plan.steer(room)
    found = loads(plan)
    unit = found.total() / sum(factors.values())
    assert all(0.8 < found[node] / factor / unit < 1.25 for node, factor in factors.items())


def test_no_emptier_node_is_starved_under_a_wide_code():
    nodes = [Location(f"n{x}") for x in range(200)]
    plan = Plan(get_code("mds-10-4"), Pool(dict.fromkeys(nodes, 1)), 64)
    plan.steer({node.id: (5 if x < 100 else 1) << 40 for x, node in enumerate(nodes)})
    found = loads(plan, 2000)
    assert min(found[node.id] for node in nodes[:100]) > 0.8 * found.total() / len(nodes)


def test_a_small_change_in_room_sends_few_seeds_elsewhere():
    plan, chance, drawn = plan_of(NODES), random.Random(0), []
    for _ in range(2):
        plan.steer({node.id: round(chance.uniform(1, 1.01) * 2**40) for node in NODES})
        drawn.append([plan.draw(str(seed))[0] for seed in range(1000)])
    assert sum(first != second for first, second in zip(*drawn, strict=True)) < 30


def test_a_lost_nodes_sets_are_rebuilt_on_many_nodes_and_become_planned_sets():
    others = {node.id: node for node in NODES[1:]}
    before, after, targets = plan_of(NODES), plan_of(others.values()), Counter()
    planned, found = set(even_sets(after)), []
    for nodes in (each for each in even_sets(before)[: len(after.groups)] if "n0" in each):
        held = dict(enumerate(others[node] for node in nodes - {"n0"}))
        # It makes no difference whether the node has been declared lost by then.
        ((target,),) = {
            tuple(place(CODE, [5], NODES[1:], x.demand_near(nodes - {"n0"}, nodes), held).values())
            for x in (before, after)
        }
        targets[target] += 1
        found.append(nodes - {"n0"} | {target.id})
    assert planned.issuperset(found)
    # They have to be in its zone, which has 15 other nodes.
    assert len(targets) >= 13
    assert max(targets.values()) < len(found) / 5
