"""The two-layer LRC against its definition, and the claims of section 5.5 of Xie's thesis."""

from itertools import combinations, product
from math import ceil

import numpy as np
import pytest

from fullrank import get_code
from tests.storage.codes.support import (
    counts_of,
    fetched_rows,
    galois_rank,
    generator,
    local_groups,
    read,
    rows_of,
    sample_bytes,
    stripe,
    without,
)
from tests.storage.kernel import support
from tests.storage.kernel.support import gf256

# From a separate implementation, over other fields: how many losses of 1, 2, 3... pieces decode.
DECODABLE_LOSSES = {
    "glrc-3-2-1": [6, 15, 18],
    "glrc-4-2-1": [7, 21, 30],
    "glrc-3-3-2": [8, 28, 56, 70, 48],
    "glrc-4-3-1": [8, 28, 54, 45],
    "glrc-4-2-2": [8, 28, 56, 68],
    "glrc-4-3-2": [9, 36, 84, 126, 108],
    "glrc-4-2-2-p2": [10, 45, 120, 210, 250, 200],
}


def times(a, b):
    """Multiply in GF(256)[y]/(y^m + 2), by galois. An element is its m coefficients."""
    m = len(a)
    full = gf256().Zeros(2 * m)
    for power in np.flatnonzero(np.asarray(a)):
        full[power : power + m] += a[power] * b
    return full[:m] + gf256()(2) * full[m:]


def evaluate(coefficients, point):
    """Return Σ u_i·point^(256^i), by repeated squaring."""
    value = gf256().Zeros(len(point))
    for coefficient in coefficients:
        value += times(point, coefficient)
        for _ in range(8):
            point = times(point, point)
    return value


@pytest.mark.parametrize(
    ("name", "m"),
    [
        *[("glrc-2-2-1", 3), ("glrc-3-2-1", 5), ("glrc-2-2-3-p2", 5), ("lrc-4-2-3", 15)],
        *[("glrc-3-5-13-p3", 17), ("glrc-2-2-16", 51), ("glrc-4-3-3-p2-r3", 15)],
    ],
)
def test_pieces_are_the_values_of_a_linearized_polynomial_and_their_local_parities(name, m):
    code, (k, _, _, local) = get_code(name), counts_of(name)
    message, points = gf256()(rows_of(sample_bytes(k * m), k)), iter(gf256().Identity(m))
    expected = np.zeros((code.n, m), np.uint8)
    for group in local_groups(name):
        r = len(group) - local
        expected[group[:r]] = [evaluate(message, next(points)) for _ in range(r)]
        sums = gf256()(np.arange(r, r + local)[:, None] ^ np.arange(r))
        factors = np.reciprocal(sums) if local > 1 else np.ones((1, r), np.uint8)
        expected[group[r:]] = support.product(factors, expected[group[:r]])
    assert code.alpha == m
    assert code.encode(expected[:k].tobytes()) == [piece.tobytes() for piece in expected]


def test_lrc_with_three_global_parities_is_this_code():
    assert stripe("lrc-6-2-3") == stripe("glrc-6-2-3")


@pytest.mark.parametrize("name", DECODABLE_LOSSES)
def test_as_many_losses_decode_as_in_the_reference(name):
    code = get_code(name)
    counts = [
        sum(code.survives(without(code, lost)) >= 0 for lost in combinations(range(code.n), size))
        for size in range(1, code.n - code.k + 1)
    ]
    assert counts == DECODABLE_LOSSES[name]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["glrc-4-2-2-p2", "glrc-5-2-3", "glrc-3-4-4", "glrc-2-2-14"])
def test_every_k_pieces_decode_that_any_code_with_these_groups_could(name):
    code, (data, pieces), local = get_code(name), stripe(name), counts_of(name)[3]
    groups, tried = list(map(set, local_groups(name))), 0
    for survivors in combinations(range(code.n), code.k):
        if all(len(group.difference(survivors)) >= local for group in groups):
            assert code.decode({i: pieces[i] for i in survivors}, size=len(data)) == data
            tried += 1
    assert tried > 100


def distance_bound(n, k, r, delta):
    """Equation 5.2."""
    return n - k + 1 - (ceil(k / r) - 1) * (delta - 1)


def test_the_distance_bound_is_met_under_the_conditions_of_lemma_13_and_never_passed():
    short_groups = misses = 0
    for k, count, extra, local in product(range(1, 11), range(1, 5), range(6), range(1, 4)):
        if count > k + extra:
            continue
        code = get_code(f"glrc-{k}-{count}-{extra}-p{local}")
        r = ceil((k + extra) / count)
        last = k + extra - (count - 1) * r
        distance, bound = code.survives() + 1, distance_bound(code.n, k, r, local + 1)
        assert extra + local < distance <= bound, code
        if last == r or last >= k % r > 0:
            assert distance == bound, code
            short_groups += last < r
        misses += distance < bound
    assert short_groups > 100
    assert misses > 0


def test_with_a_last_group_of_any_length_lemma_13_says_when_the_bound_is_met():
    outcomes = set()
    for k, extra, local, r in product(range(2, 9), range(5), (1, 2), range(2, 6)):
        count = ceil((k + extra) / r)
        code, last = get_code(f"glrc-{k}-{count}-{extra}-p{local}-r{r}"), (k + extra - 1) % r + 1
        if count > 1:
            met = code.survives() + 1 == distance_bound(code.n, k, r, local + 1)
            assert met == (last == r or last >= k % r > 0), code
            outcomes.add((met, last < r - 1))
    assert len(outcomes) == 4


# Tables 5.3 and 5.4: the first-layer symbols that each node adds up in each of its three rows.
TABLE_5_3 = ["0 1 2", "3 4 5", "0+3 1+4 2+5", "6 7 8", "9 10 11", "6+9 7+10 8+11"]
TABLE_5_4 = ["0 1 3+4", "2 3 0+5", "4 5 1+2", "6 7 9+10", "8 9 6+11", "10 11 7+8"]


@pytest.mark.parametrize("table", [TABLE_5_3, TABLE_5_4], ids=["5.3", "5.4"])
def test_xie_s_6_3_8_example_survives_the_same_losses_as_glrc_3_2_1(table):
    """Her nodes hold three symbols of a (12, 9) Gabidulin code, and ours one of a (4, 3) code."""
    symbols = generator("glrc-9-1-3")[:12]
    nodes = [
        [np.bitwise_xor.reduce(symbols[list(map(int, row.split("+")))]) for row in node.split()]
        for node in table
    ]

    def rank(chosen):
        return galois_rank(np.concatenate([row for node in chosen for row in nodes[node]]))

    code, ours = get_code("glrc-3-2-1"), [0, 1, 3, 2, 4, 5]
    full = {chosen: rank(chosen) == 9 * 15 for chosen in combinations(range(6), 3)}
    assert full == {chosen: code.survives(ours[i] for i in chosen) >= 0 for chosen in full}
    # The two that fail are the groups, each spanned by two of its nodes, so the distance is 3.
    assert [chosen for chosen in full if not full[chosen]] == [(0, 1, 2), (3, 4, 5)]
    assert rank([0, 1, 2]) == rank([1, 2]) == rank([3, 4, 5]) == rank([3, 5]) == 6 * 15
    assert code.survives() + 1 == distance_bound(6, 3, 2, 2) == 3


@pytest.mark.parametrize("name", ["glrc-3-2-1", "glrc-4-2-1", "lrc-6-2-3", "glrc-4-2-2-p2"])
def test_a_degraded_read_fetches_at_most_r_minus_one_extra_rows_for_each_lost_row(name):
    """Section 5.5.5. The extra rows are the same row of other pieces in the group."""
    code, local = get_code(name), counts_of(name)[3]
    for group in local_groups(name):
        r = len(group) - local
        for lost in set(group) & set(range(code.k)):
            first, survivors = lost * code.alpha, without(code, [lost])
            for row in (0, code.alpha - 1):
                fetch = read(name, range(first + row, first + row + 1), survivors).fetch
                assert set(fetch) < set(group)
                assert list(fetch.values()) == [(row,)] * r
            for wanted in (range(first + 2), range(first + 3, code.k * code.alpha)):
                lost_rows = sum(row // code.alpha == lost for row in wanted)
                penalty = fetched_rows(read(name, wanted, survivors)) - len(wanted)
                assert penalty <= (r - 1) * lost_rows


def test_a_group_with_two_local_parities_repairs_two_losses_itself():
    group = local_groups("glrc-6-2-2-p2")[0]
    for lost in combinations(group, 2):
        helpers = get_code("glrc-6-2-2-p2").plan_repair(lost).helpers
        assert {helper.index for helper in helpers} == set(group) - set(lost)


@pytest.mark.parametrize("name", ["glrc-3-2-1", "lrc-12-2-3", "glrc-6-2-2-p2", "glrc-15-2-3"])
def test_a_global_parity_costs_one_term_for_each_byte_of_data(name):
    code, (k, _, extra, local) = get_code(name), counts_of(name)
    assert code.encoder.terms == (extra * k + local * (k + extra)) * code.alpha
