"""Placing and spreading pieces on random layouts, against trying every assignment."""

import random
from collections import Counter
from itertools import combinations, permutations
from typing import NamedTuple

import pytest

from fullrank import get_code
from fullrank.codes.topology import Topology
from fullrank_gateway.catalog.layout.set_pages import StoredSet
from fullrank_gateway.cluster.placement.nodes import Demand, site_of
from fullrank_gateway.cluster.placement.pieces import place, respread
from fullrank_gateway.healing.balance import Balance, Bin
from tests.storage.codes.layouts import CODES, fatal, random_sites, seeds

pytestmark = pytest.mark.sqlite


class Node(NamedTuple):
    id: str
    host: str
    zone: str = ""


def scene(seed, spare, most=9):
    chance = random.Random(seed)
    code = chance.choice(CODES)()
    sites = random_sites(chance, min(most, code.n + chance.randint(0, spare)))
    return chance, code, [Node(str(number), *site) for number, site in enumerate(sites)]


def worth(code, placed, nodes):
    """Order placements by the kinds of loss that they survive, with machines before zones."""
    sites = list(map(site_of, nodes))
    lost = fatal(code, {piece: site_of(node) for piece, node in placed.items()}, sites)
    kinds = set(Topology.of(sites).kinds) - {domain.kind for domain in lost}
    return len(kinds), "machine" in kinds


def best_worth(code, held, wanted, free, nodes):
    alike = {tuple(map(site_of, each)): each for each in permutations(free, len(wanted))}
    return max(
        worth(code, held | dict(zip(wanted, each, strict=True)), nodes) for each in alike.values()
    )


@pytest.mark.parametrize("seed", seeds(5, 60))
def test_an_upload_survives_as_much_as_any_placement(seed):
    _, code, nodes = scene(seed, spare=3, most=7)
    placed = place(code, range(code.n), nodes, Demand(str(seed)))
    assert (sorted(placed), len(set(placed.values()))) == (list(range(code.n)), code.n)
    assert worth(code, placed, nodes) == best_worth(code, {}, range(code.n), nodes, nodes)
    assert placed == place(code, range(code.n), nodes[::-1], Demand(str(seed)))


@pytest.mark.parametrize("seed", seeds(25, 150))
def test_repair_targets_survive_as_much_as_any_others(seed):
    chance, code, nodes = scene(seed, spare=3)
    wanted = chance.sample(range(code.n), chance.randint(1, 2))
    held = dict(zip(sorted(set(range(code.n)) - set(wanted)), nodes, strict=False))
    placed = place(code, wanted, nodes, Demand(str(seed)), held)
    assert len({*placed.values(), *held.values()}) == code.n
    best = best_worth(code, held, wanted, nodes[len(held) :], nodes)
    assert worth(code, held | placed, nodes) == best


@pytest.mark.parametrize("seed", seeds(25, 150))
def test_spreading_and_rebalancing_survive_as_much_as_any_moves_to_free_nodes(seed):
    chance, code, nodes = scene(seed, spare=3)
    held, free = dict(enumerate(nodes[: code.n])), nodes[code.n :]
    best = max(
        best_worth(code, held, moved, free, nodes)
        for count in range(len(free) + 1)
        for moved in combinations(held, count)
        if count <= code.n
    )
    moves = respread(code, held, nodes, Demand(str(seed)))
    assert set(moves.values()) <= set(free)
    assert worth(code, held | moves, nodes) == best
    assert bool(moves) == (best > worth(code, held, nodes))

    spread = held | moves
    bins = [Bin(x.id, x.zone, x.host, chance.randint(10, 900), 1000) for x in nodes]
    stored = StoredSet("", code, tuple(spread[index].id for index in range(code.n)), 3, 30)
    for transfer in Balance(bins).transfers(stored):
        after = [transfer.moves.get(node, node) for node in stored.nodes]
        assert worth(code, {i: nodes[int(node)] for i, node in enumerate(after)}, nodes) >= best


def test_a_zone_of_one_machine_is_not_filled_to_match_a_zone_of_many():
    nodes = [Node(f"a{i}", "large", "a") for i in range(4)]
    nodes += [Node(f"b{i}", f"small{i}", "b") for i in range(4)]
    placed = place(get_code("mds-4-2"), range(6), nodes, Demand(""))
    assert Counter(node.host for node in placed.values())["large"] == 2


def test_a_node_with_no_room_is_tried_only_if_a_loss_is_fatal_without_it():
    nodes = [Node(f"{host}{i}", host) for host in "abc" for i in range(3)]
    demand = Demand("", short=frozenset(["c0", "c1"]))

    def chosen(name):
        code = get_code(name)
        return {node.id for node in place(code, range(code.n), nodes, demand).values()}

    assert not chosen("mds-3-2") & {"c0", "c1"}
    assert len(chosen("mds-4-2") & {"c0", "c1"}) == 1


def test_a_small_machine_is_survived_though_a_large_one_cannot_be():
    code = get_code("lrc-8-2-2")
    nodes = [Node(str(i), "large" if i < 8 else "small") for i in range(12)]
    for seed in range(60):
        placed = place(code, range(12), nodes, Demand(str(seed)))
        lost = fatal(code, {i: site_of(x) for i, x in placed.items()}, list(map(site_of, nodes)))
        assert [domain.name for domain in lost] == ["large"]
