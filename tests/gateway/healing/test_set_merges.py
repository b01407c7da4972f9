"""Merging node sets, and keeping them few through joins and losses, with no cluster."""

import random
from collections import Counter
from itertools import combinations

import pytest

from fullrank import get_code
from fullrank_gateway.catalog.layout.node_sets import is_order_free
from fullrank_gateway.catalog.layout.set_pages import StoredSet
from fullrank_gateway.cluster.placement.nodes import Location, site_of, spread
from fullrank_gateway.cluster.placement.pieces import place
from fullrank_gateway.cluster.placement.plan import Plan, Pool
from fullrank_gateway.healing.balance import Balance, Bin
from fullrank_gateway.healing.set_merges import LargestSets, SetMerges, is_excessive
from fullrank_gateway.settings import Tuning
from tests.storage.codes.layouts import fatal

pytestmark = pytest.mark.sqlite

PIECE = 1000


class Model:
    """Counts the extents of each node set."""

    def __init__(self, code, nodes, sets_per_node):
        self.code, self.sets_per_node = get_code(code), sets_per_node
        self.nodes = {node.id: node for node in nodes}
        self.sets = Counter()

    def add(self, nodes, extents):
        key = tuple(sorted(nodes) if is_order_free(self.code) else nodes)
        self.sets[key] += extents
        if not self.sets[key]:
            del self.sets[key]

    def stored(self):
        return [StoredSet(str(x), self.code, x, n, n * PIECE) for x, n in self.sets.items()]

    def plan(self):
        return Plan(self.code, Pool(dict.fromkeys(self.nodes.values(), 1)), self.sets_per_node)

    def loads(self):
        loads = Counter()
        for nodes, extents in self.sets.items():
            loads.update(dict.fromkeys(nodes, extents * PIECE))
        return loads

    def balance(self):
        loads = self.loads()
        return Balance(Bin(*node, loads[node.id], 10**12) for node in self.nodes.values())

    def make(self, transfer):
        source = transfer.source
        extents = self.sets[source.nodes]
        if transfer.piece_bytes:
            extents = round(transfer.piece_bytes / PIECE)
        self.add(source.nodes, -extents)
        self.add([transfer.moves.get(node, node) for node in source.nodes], extents)
        return extents * len(transfer.moves)

    def regrouping(self, harmless=0):
        tuning = Tuning(sets_per_node=self.sets_per_node, harmless_sets=harmless)
        if not is_excessive(self.code, len(self.sets), len(self.nodes), tuning):
            return None
        largest = LargestSets(self.plan())
        largest.add(self.stored())
        return SetMerges(self.plan(), largest)

    def merges(self):
        if regrouping := self.regrouping():
            balance = self.balance()
            for stored in self.stored():
                if not regrouping.stays(stored) and (found := regrouping.transfer(stored, balance)):
                    yield found

    def even_out(self):
        moved, plan = 0, self.plan()
        for is_planned in (True, False, False):
            balance = self.balance()
            for stored in self.stored():
                towards = ()
                if is_planned:
                    towards = set(plan.nodes_of(plan.nearest(stored.nodes, "")).values())
                moved += sum(map(self.make, balance.transfers(stored, towards)))
        return moved

    def lose(self, lost):
        del self.nodes[lost]
        plan, others = self.plan(), list(self.nodes.values())
        for nodes, extents in [each for each in self.sets.items() if lost in each[0]]:
            held = {at: self.nodes[node] for at, node in enumerate(nodes) if node != lost}
            demand = plan.demand_near(set(nodes) - {lost}, nodes)
            (target,) = place(self.code, [nodes.index(lost)], others, demand, held).values()
            self.add(nodes, -extents)
            self.add([target.id if node == lost else node for node in nodes], extents)

    def upload(self, extents):
        plan = self.plan()
        for group in plan.groups:
            self.add([node.id for node in plan.even_nodes(group)], extents)


def scattered(code, seed, files, zones=3):
    """Give each file nodes of its own, as release 0.1.0 did."""
    nodes = [Location(f"n{x}", f"z{x // 2 % zones}", f"m{x // 2}") for x in range(24)]
    model, chance = Model(code, nodes, 4), random.Random(seed)
    for file in range(files):
        chosen = spread(nodes, model.code.n, f"{seed}/{file}")
        model.add([node.id for node in chosen], chance.randint(1, 9))
    return model


def test_a_regrouping_keeps_the_largest_sets_makes_the_fewest_moves_and_ends():
    model = scattered("mds-4-2", 0, 300)
    planned, extents, regrouping = len(model.plan().groups), model.sets.total(), model.regrouping()
    staying = {stored.nodes for stored in model.stored() if regrouping.stays(stored)}
    assert min(map(model.sets.get, staying)) >= sorted(model.sets.values())[-planned]
    staying |= {tuple(model.plan().nodes_of(group).values()) for group in range(planned)}
    for transfer in model.merges():
        assert len(transfer.moves) == min(len({*transfer.source.nodes} - {*x}) for x in staying)
        model.make(transfer)
    assert (len(model.sets) <= 2 * planned, model.sets.total()) == (True, extents)
    assert not model.regrouping()


def test_an_interrupted_regrouping_never_moves_an_extent_twice():
    model, filled = scattered("mds-4-2", 1, 300), set()
    while model.regrouping():
        for transfer, _ in zip(model.merges(), range(50), strict=False):
            assert transfer.source.nodes not in filled
            filled.add(tuple(sorted(transfer.moves.get(x, x) for x in transfer.source.nodes)))
            model.make(transfer)
    assert filled


def test_sets_that_are_few_are_left_alone():
    assert not scattered("mds-4-2", 0, 60).regrouping()
    assert not scattered("mds-4-2", 0, 100).regrouping(harmless=100)
    assert scattered("mds-4-2", 0, 100).regrouping(harmless=50)


@pytest.mark.parametrize(("code", "zones"), [("mds-3-2", 3), ("mds-5-2", 3), ("lrc-4-2-1", 12)])
def test_a_merge_survives_all_that_the_set_did_whichever_of_its_moves_fail(code, zones):
    model = scattered(code, 2, 90, zones)
    sites = [site_of(node) for node in model.nodes.values()]

    def fatal_for(nodes):
        return set(
            fatal(model.code, dict(enumerate(site_of(model.nodes[x]) for x in nodes)), sites)
        )

    transfers = list(model.merges())[:6]
    assert transfers
    for stored, moves, _ in transfers:
        assert set(moves.values()).isdisjoint(stored.nodes)
        before = fatal_for(stored.nodes)
        for made in (x for count in range(len(moves)) for x in combinations(moves, count + 1)):
            assert fatal_for([moves[x] if x in made else x for x in stored.nodes]) <= before


def test_a_merge_goes_to_no_node_that_lacks_the_room():
    model = scattered("mds-4-2", 3, 100)
    regrouping, balance = model.regrouping(), model.balance()
    balance.bins["n0"].capacity = balance.bins["n0"].used
    sources = [x for x in model.stored() if not (regrouping.stays(x) or "n0" in x.nodes)]
    assert all("n0" not in regrouping.transfer(x, balance).moves.values() for x in sources)


def test_one_large_set_is_split_just_far_enough_for_a_new_node():
    model = Model("mds-4-2", [Location(f"n{x}") for x in range(7)], 4)
    model.add([f"n{x}" for x in range(6)], 7000)
    assert model.even_out() == 6000
    assert (len(model.sets), set(model.loads().values())) == (7, {6000 * PIECE})


@pytest.mark.parametrize("seed", [0, *(pytest.param(x, marks=pytest.mark.slow) for x in (1, 2, 3))])
def test_sets_stay_few_and_nodes_even_while_every_node_is_replaced(seed):
    chance = random.Random(seed)
    model = Model("mds-4-2", [Location(f"old{x}") for x in range(20)], 16)
    model.upload(1000)
    for number, lost in enumerate(chance.sample(sorted(model.nodes), 20)):
        model.lose(lost)
        new = f"new{seed}-{number}"
        model.nodes[new] = Location(new)
        model.upload(10)
        for transfer in model.merges():
            model.make(transfer)
        model.even_out()
        assert model.balance().is_even
        assert len(model.sets) < 5 * len(model.plan().groups)
