"""Merging the nodes' listings, and choosing among the pieces that they name. No nodes."""

import asyncio
import random
from bisect import bisect_right
from contextlib import aclosing
from itertools import product

import pytest

from fullrank_gateway.catalog.layout.nodes import Role
from fullrank_gateway.recovery import listings, piece_choice
from fullrank_gateway.recovery.found_pieces import Found
from fullrank_gateway.settings import Tuning


class Sources:
    """Sorted lists, served in pages of `length()` items."""

    def __init__(self, held, length):
        self.held, self._length = held, length
        self.sent = self.under_way = self.most_under_way = 0

    async def fetch(self, source, after):
        self.under_way += 1
        self.most_under_way = max(self.most_under_way, self.under_way)
        await asyncio.sleep(0)
        self.under_way -= 1
        start = bisect_right(self.held[source], after)
        page = self.held[source][start : start + self._length()]
        self.sent += len(page)
        return page

    def merged(self):
        return aclosing(listings.merged(self.held, self.fetch, str, ""))


def names(chance, count):
    return sorted(f"{number:05}" for number in chance.sample(range(100_000), count))


@pytest.mark.parametrize("seed", range(10))
async def test_each_range_has_all_that_any_source_holds_in_it(seed):
    chance = random.Random(seed)
    pool = names(chance, 60)
    held = {x: sorted(chance.sample(pool, chance.randrange(60))) for x in range(seed)}
    seen, before = {source: [] for source in held}, ""
    async with Sources(held, lambda: chance.randint(1, 9)).merged() as ranges:
        async for ready in ranges:
            assert before < min(own[0] for own in ready.values())
            before = max(own[-1] for own in ready.values())
            for source, own in ready.items():
                seen[source] += own
    assert seen == held


async def test_many_uneven_sources_are_asked_together_and_two_pages_of_each_wait_at_most():
    chance, taken, rounds = random.Random(0), 0, 0
    held = {source: names(chance, chance.choice([10, 200])) for source in range(100)}
    sources = Sources(held, lambda: 10)
    async with sources.merged() as ranges:
        async for ready in ranges:
            await asyncio.sleep(0.001)
            taken, rounds = taken + sum(map(len, ready.values())), rounds + 1
            assert sources.sent - taken <= 2 * 10 * len(held)
    assert (taken, sources.most_under_way) == (sum(map(len, held.values())), len(held))
    # The longest listing has 20 pages. A round for each page of each would make over 1,000.
    assert rounds <= 2 * 20


def test_a_thousand_nodes_are_asked_for_no_more_names_than_a_hundred():
    in_all = [count * listings.page_length(range(count), Tuning()) for count in (100, 1000)]
    assert in_all == [Tuning().rebuild_listing] * 2


def test_the_choice_fills_as_many_positions_as_a_search_of_all_choices():
    chance, roles = random.Random(0), dict.fromkeys("abcde", Role.MEMBER)
    for _ in range(200):
        found = list({Found(chance.randrange(4), 0, chance.choice("abcde")) for _ in range(7)})
        options = ([None, *(x.node for x in found if x.position == each)] for each in range(4))
        best = max(len(set(filter(None, nodes))) for nodes in product(*options))
        chosen = piece_choice.choose(found, roles)
        assert set(chosen) <= set(found)
        assert len({x.position for x in chosen}) == len({x.node for x in chosen}) == best
        assert len(chosen) == best


def test_a_node_that_stays_is_preferred_and_a_lost_one_is_never_used():
    roles = {"a": Role.DRAINED, "b": Role.DRAINING, "c": Role.MEMBER, "d": Role.LOST}
    found = [*(Found(0, 0, node) for node in roles), Found(1, 0, "d"), Found(2, 0, "a")]
    usable = piece_choice.candidates(found, 2, roles)
    assert list(piece_choice.choose(usable, roles)) == [Found(0, 0, "c")]
