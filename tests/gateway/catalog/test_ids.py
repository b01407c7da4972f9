import itertools
import re
from random import Random

import pytest

from fullrank_gateway.catalog.namespace import ids
from tests.gateway.keys import make_key
from tests.ids import seeded_ids

pytestmark = pytest.mark.sqlite


def test_ids_of_one_moment_are_neighbours_even_at_the_end_of_the_range():
    class NearTheEnd(Random):
        def getrandbits(self, bits):
            return 2**32 - 3 if bits == 32 else super().getrandbits(bits)

    source = ids.Ids(NearTheEnd(0), lambda: 0)
    made = [source.new() for _ in range(3)]
    assert all(re.fullmatch("[0-9a-f]{32}", each) for each in made)
    assert [each[:8] for each in made] == ["fffffffe", "ffffffff", "00000000"]
    assert len({each[8:] for each in made}) == 3


def test_ids_spread_over_the_whole_range_as_time_passes():
    source = ids.Ids(clock=itertools.count().__next__)
    assert len({source.new()[0] for _ in range(1000)}) == 16


async def test_a_seed_repeats_no_secret(launch):
    cluster, made = await launch(1), []
    for _ in range(2):
        cluster.ids = seeded_ids(Random(1))
        await cluster.start_gateway()
        key, code = await make_key(cluster), (await cluster.http.post("/v1/sign-in-codes")).json()
        made += [key["id"], key["secret_key"], code["code"], cluster.cluster.freshness.run]
    assert len(set(made)) == 8
