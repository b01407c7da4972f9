"""The MSR codes whose helpers send combinations: `pm` and `spread`."""

import random
from itertools import combinations, product

import numpy as np
import pytest

from fullrank import get_code
from fullrank.codes.families.spread import spread
from tests.storage.codes.support import (
    carry_out,
    generator,
    helper_count,
    of_family,
    rows_of,
    sample_bytes,
    stripe,
    without,
)
from tests.storage.kernel import support
from tests.storage.kernel.support import gf256

# From a separate implementation of the construction.
PARITY_ROWS = {
    "pm-3-3-d4": [
        [121, 57, 36, 56, 92, 85],
        [170, 162, 14, 18, 164, 173],
        [221, 122, 185, 117, 101, 36],
        [72, 112, 90, 150, 18, 83],
        [220, 222, 191, 189, 98, 105],
        [210, 10, 104, 106, 186, 177],
    ],
    "pm-3-3": [
        [227, 83, 188, 71, 13, 52, 32, 229, 40],
        [100, 141, 89, 255, 224, 171, 184, 71, 211],
        [56, 97, 90, 17, 68, 54, 63, 5, 92],
        [209, 138, 69, 70, 9, 62, 85, 13, 122],
        [162, 161, 178, 23, 105, 230, 166, 148, 218],
        [155, 195, 31, 86, 103, 223, 34, 72, 113],
        [101, 62, 4, 158, 215, 55, 149, 195, 172],
        [95, 20, 181, 149, 210, 23, 127, 64, 18],
        [189, 173, 54, 63, 49, 20, 242, 155, 166],
    ],
}
# Tables 5.1 and 5.5 of Xie's thesis. A word lists the coefficients of m0, m1, m2 and m3.
TABLES = {
    "spread-2-2": "1000 0100 0010 0001 1010 0101 0110 1011",
    "spread-2-3": "0001 0010 0100 1000 1010 0101 0110 1011 1110 0111",
}
SENDS = np.array([[[1, 0]], [[0, 1]], [[1, 1]]], np.uint8)


def helpers_of(name):
    return 3 if name in TABLES else helper_count(name)


@pytest.mark.parametrize("name", [*of_family(("pm", "spread")), "pm-3-4-d4", "pm-4-81-d6"])
def test_any_d_helpers_each_send_one_row(name):
    code, d, (_, pieces), rng = get_code(name), helpers_of(name), stripe(name), random.Random(name)
    if code.n < 10:
        cases = [
            (lost, s) for lost in range(code.n) for s in combinations(without(code, [lost]), d)
        ]
    else:
        cases = [(lost, rng.sample(sorted(without(code, [lost])), d)) for lost in range(code.n)]
    for lost, available in cases:
        plan = code.plan_repair([lost], available)
        assert carry_out(plan, pieces) == ({lost: pieces[lost]}, d / (d - code.k + 1))
        # With one data piece, a single helper has all of it.
        assert code.k == 1 or [helper.sent_rows for helper in plan.helpers] == [1] * d


@pytest.mark.parametrize("name", ["pm-4-4", "spread-2-3"])
def test_with_fewer_than_d_helpers_k_whole_pieces_are_added_up(name):
    code, (_, pieces) = get_code(name), stripe(name)
    plan = code.plan_repair([0], range(code.n - helpers_of(name) + 1, code.n))
    assert carry_out(plan, pieces) == ({0: pieces[0]}, code.k)
    assert plan.is_sum


def test_two_lost_pieces_are_each_regenerated_when_that_moves_less():
    _, pieces = stripe("pm-4-6-d8")
    plan = get_code("pm-4-6-d8").plan_repair([1, 9])
    assert carry_out(plan, pieces) == ({1: pieces[1], 9: pieces[9]}, 8 / 5)
    assert get_code("pm-2-5-d3").plan_repair([1, 6]).traffic == 2 / 2


@pytest.mark.parametrize("name", PARITY_ROWS)
def test_product_matrix_parity_rows_match_the_reference(name):
    code = get_code(name)
    assert np.concatenate(generator(name)[code.k :]).tolist() == PARITY_ROWS[name]


@pytest.mark.parametrize("name", ["pm-3-2", "pm-4-5-d6", "pm-6-5"])
def test_pieces_are_a_vandermonde_matrix_times_two_symmetric_matrices(name):
    """With d = 2k - 2 the code is the paper's, unshortened."""
    code = get_code(name)
    squares = rows_of(sample_bytes(2 * code.alpha**2), 2).reshape(2, code.alpha, code.alpha)
    message = np.concatenate([np.triu(square) + np.triu(square, 1).T for square in squares])
    psi = gf256()(2) ** np.outer(range(code.n), range(2 * code.alpha))
    expected = support.product(psi, message)
    assert code.encode(expected[: code.k].tobytes()) == [piece.tobytes() for piece in expected]


@pytest.mark.slow
def test_the_largest_product_matrix_code_decodes_and_repairs():
    code, (data, pieces) = get_code("pm-32-32"), stripe("pm-32-32")
    assert code.decode({i: pieces[i] for i in range(32, 64)}, size=len(data)) == data
    assert carry_out(code.plan_repair([40]), pieces) == ({40: pieces[40]}, 63 / 32)


@pytest.mark.parametrize(("name", "order"), [("spread-2-2", 1), ("spread-2-3", -1)])
def test_spread_pieces_are_those_of_the_thesis(name, order):
    rows = np.concatenate(generator(name))
    assert ["".join(map(str, row[::order])) for row in rows] == TABLES[name].split()


def test_the_five_planes_hold_each_nonzero_word_once():
    words = [tuple(word) for x, y in generator("spread-2-3") for word in (x, y, x ^ y)]
    assert sorted(words) == list(product([0, 1], repeat=4))[1:]


@pytest.mark.parametrize(
    ("parities", "combiner"), [(2, [[1, 1, 0], [1, 0, 1]]), (3, [[1, 1, 0], [0, 1, 1]])]
)
def test_the_thesis_s_repairs_of_node_3_work(parities, combiner):
    sends = {0: SENDS[1], 1: SENDS[0], 2: SENDS[2]}
    assert spread(2, parities).regeneration(3, sends).combiner.tolist() == combiner


@pytest.mark.parametrize("parities", [2, 3])
def test_of_the_three_ways_to_repair_from_three_helpers_the_one_that_reads_least_is_taken(parities):
    construction, code = spread(2, parities), get_code(f"spread-2-{parities}")
    for lost in range(code.n):
        for helpers in combinations(without(code, [lost]), 3):
            reads = [
                np.count_nonzero(sends)
                for sends in product(SENDS, repeat=3)
                if construction.regeneration(lost, dict(zip(helpers, sends, strict=True)))
            ]
            plan = code.plan_repair([lost], helpers)
            assert len(reads) == 3
            assert sum(len(helper.rows) for helper in plan.helpers) == min(reads)
