import random
from collections import Counter

import pytest

from fullrank_gateway.catalog.layout.nodes import Node
from fullrank_gateway.cluster.placement.nodes import Location
from fullrank_gateway.cluster.placement.records import RecordSites


@pytest.mark.parametrize("seed", range(4))
def test_a_record_reaches_as_many_zones_and_machines_as_it_has_copies(seed):
    chance = random.Random(seed)
    for _ in range(200):
        machines = [(f"z{chance.randrange(4)}", f"m{x}") for x in range(chance.randint(1, 7))]
        nodes = {
            f"{host}-{disk}": Node(f"{host}-{disk}", "", zone, host, "")
            for zone, host in machines
            for disk in range(chance.randint(1, 5))
        }
        sites, subject, copies = (
            RecordSites(nodes.values()),
            chance.randbytes(16),
            chance.randint(2, 6),
        )
        held = set(chance.sample(sorted(nodes), chance.randint(0, min(3, len(nodes)))))
        holders = sites.holders(subject, copies, held | {"gone"})
        assert held <= holders <= nodes.keys()
        for domain in (lambda x: x.id, lambda x: x.host, lambda x: x.zone):
            reached = {domain(nodes[node]) for node in holders}
            assert len(reached) >= min(copies, len(set(map(domain, nodes.values()))))
        assert held or len(holders) == min(copies, len(nodes))
        assert sites.holders(subject, copies, holders) == holders


NODES = [Location(f"n{x}", f"z{x // 4 % 3}", f"m{x // 4}") for x in range(60)]


def new_sets(nodes):
    sites = RecordSites(nodes)
    return Counter(sites.holders(str(seed).encode(), 4, ()) for seed in range(4000))


def test_new_records_share_few_sets_that_load_all_nodes():
    sites, sets = RecordSites(NODES), new_sets(NODES)
    assert sets == new_sets(NODES[::-1])
    assert 3 * len(NODES) < len(sets) <= sites.planned_sets == 4 * len(NODES)
    loads = Counter(node for holders in sets.elements() for node in holders)
    assert all(0.3 < loads[node.id] / (4 * 4000 / len(NODES)) < 2 for node in NODES)
    assert all(sites.nearest_planned(4, holders) == holders for holders in sets)


def test_a_node_that_leaves_changes_only_its_sets_and_most_are_topped_up_to_planned_ones():
    before, after, sites = new_sets(NODES), new_sets(NODES[1:]), RecordSites(NODES[1:])
    hit = [holders for holders in before if "n0" in holders]
    assert before.keys() - after.keys() == set(hit)
    topped_up = [sites.holders(b"one", 4, holders) for holders in hit]
    assert topped_up == [sites.holders(b"another", 4, holders - {"n0"}) for holders in hit]
    assert sum(holders in after for holders in topped_up) >= len(hit) / 2
    assert len(frozenset().union(*map(frozenset.difference, topped_up, hit))) > len(hit) / 2


def test_any_holders_have_a_planned_set_nearby():
    chance, sites, planned = random.Random(0), RecordSites(NODES), new_sets(NODES)
    for _ in range(100):
        held = {node.id for node in chance.sample(NODES, 4)}
        assert (nearest := sites.nearest_planned(4, held)) in planned
        assert nearest & held
    assert sites.nearest_planned(4, ["gone"]) in planned
