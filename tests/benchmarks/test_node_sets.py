import random
from itertools import combinations
from statistics import fmean

import pytest

from benchmarks.node_sets import planned_loss, random_loss
from fullrank import get_code
from fullrank.codes.assignment import can_decode

CODE, NODES = get_code("mds-3-2"), "abcdefghijkl"


def pieces_left(nodes, failed):
    return frozenset(index for index, node in enumerate(nodes) if node not in failed)


def files_lost(sets):
    """List what each failure of three nodes takes, by asking the code."""
    return [
        sum(not can_decode(CODE, pieces_left(nodes, failed)) for nodes in sets)
        for failed in combinations(NODES, 3)
    ]


def test_both_chances_of_loss_match_trying_every_failure():
    chance, samples = random.Random(0), []
    for _ in range(10):
        sets = [chance.sample(NODES, CODE.n) for _ in range(12)]
        lost = files_lost(sets)
        samples += lost
        expected = fmean(map(bool, lost)), fmean(filter(None, lost))
        assert planned_loss(CODE, len(NODES), len(sets), sets) == pytest.approx(expected)
    expected = fmean(map(bool, samples)), fmean(filter(None, samples))
    assert random_loss(CODE, len(NODES), 12) == pytest.approx(expected, rel=0.05)
