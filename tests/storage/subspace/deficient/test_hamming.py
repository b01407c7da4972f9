from collections import Counter

import galois
import numpy as np
import pytest

from fullrank import InvalidCodeError
from fullrank.subspace.deficient import (
    BestEffort,
    ErrorFree,
    FullRank,
    Greedy,
    decode,
    hamming,
    sparse_packets,
    supports,
    transmit,
)
from tests.storage.subspace.deficient.support import solutions, times, weights

SIZES = [(2, 8), (3, 6), (4, 5)]


@pytest.fixture(params=["codewords", "light vectors", "supports"])
def search(request, monkeypatch):
    """Force each kind of search, as small cases would only ever take one."""
    monkeypatch.setattr(hamming.SolutionLists, "choose", lambda *_: request.param)


@pytest.mark.parametrize(("q", "n"), SIZES)
def test_the_channel_gives_combinations_of_columns_of_the_exact_weight(q, n):
    packets = sparse_packets(galois.GF(q), n, 40, weight=2, seed=1)
    coefficients, payloads = transmit(packets, 12, seed=2)
    assert set(weights(packets.T)) == {2}
    assert weights(packets).all()
    assert set(np.asarray(coefficients).flat) == set(range(q))
    assert np.array_equal(payloads, times(coefficients, packets))
    assert np.array_equal(transmit(packets, 12, seed=2)[0], coefficients)


@pytest.mark.usefixtures("search")
@pytest.mark.parametrize(("q", "n"), SIZES)
def test_best_effort_gives_a_lightest_solution(q, n):
    packets = galois.GF(q).Random((n, 5), seed=q)
    for count in range(1, n + 1):
        coefficients, payloads = transmit(packets, count, seed=count)
        estimate = decode(coefficients, payloads, BestEffort(), seed=0)
        assert estimate.decoded.all()
        assert np.array_equal(times(coefficients, estimate.packets), payloads)
        least = [weights(solutions(coefficients, column)).min() for column in payloads.T]
        assert list(weights(estimate.packets.T)) == least


@pytest.mark.usefixtures("search")
def test_ties_are_broken_evenly():
    field = galois.GF(2)
    coefficients = field([[1, 1, 1, 0, 0], [0, 0, 0, 1, 1]])
    estimate = decode(coefficients, field.Ones((2, 300)), BestEffort(), seed=0)
    counts = Counter(map(tuple, estimate.packets.T.tolist()))
    assert len(counts) == 6
    assert all(28 <= count <= 72 for count in counts.values())


@pytest.mark.usefixtures("search")
@pytest.mark.parametrize(("q", "n", "weight"), [(2, 9, 1), (2, 8, 2), (3, 6, 1), (4, 5, 1)])
def test_error_free_decodes_exactly_when_the_distance_allows_and_is_right(q, n, weight):
    field, outcomes = galois.GF(q), set()
    for seed in range(24):
        packets = sparse_packets(field, n, 3, weight=weight, seed=seed)
        coefficients, payloads = transmit(packets, n - 1 - seed % 3, seed=seed + 100)
        distance = weights(solutions(coefficients, field(0))[1:]).min()
        estimate = decode(coefficients, payloads, ErrorFree(), max_weight=weight)
        allowed = distance > 2 * weight
        assert list(estimate.decoded) == [allowed] * 3
        assert np.array_equal(estimate.packets, packets * int(allowed))
        outcomes.add(allowed)
    assert outcomes == {False, True}


@pytest.mark.usefixtures("search")
def test_a_solution_over_the_weight_bound_is_not_marked_as_decoded():
    field = galois.GF(3)
    packets = field([[1, 1], [0, 2], [0, 0]])
    estimate = decode(field.Identity(3)[:2], packets[:2], BestEffort(), max_weight=1)
    assert list(estimate.decoded) == [True, False]
    assert estimate.packets.tolist() == [[1, 0], [0, 0], [0, 0]]


def test_error_free_declines_a_column_that_is_seen_to_break_the_bound():
    field = galois.GF(2)
    repetition = field(np.c_[np.eye(4, dtype=int), np.ones(4, dtype=int)])
    packets = field([[1, 1], [0, 1], [0, 0], [0, 0], [0, 0]])
    estimate = decode(repetition, times(repetition, packets), ErrorFree(), max_weight=1)
    assert list(estimate.decoded) == [True, False]


@pytest.mark.parametrize(
    ("q", "strategy", "rank"),
    [
        (2, FullRank(), 8),
        (2, Greedy(-1), 7),  # 93 vectors of weight up to 3
        (2, Greedy(0), 6),  # 37
        (2, Greedy(1), 4),  # 9
        (2, Greedy(2), 0),
        (4, Greedy(0), 5),  # 277
        (2, BestEffort(), 0),
    ],
)
def test_a_strategy_starts_at_its_rank_and_repeated_packets_do_not_count(q, strategy, rank):
    field = galois.GF(q)
    packets = sparse_packets(field, 8, 2, weight=2, seed=0)
    for count in range(9):
        rows = list(range(count)) * 2
        estimate = decode(field.Identity(8)[rows], packets[rows], strategy, max_weight=2)
        assert list(estimate.decoded) == [count >= rank] * 2
    assert np.array_equal(estimate.packets, packets)


@pytest.mark.parametrize(
    ("q", "n", "weight", "count"), [(2, 100, 3, 45), (256, 16, 2, 5), (256, 32, 3, 8)]
)
def test_light_columns_are_found_in_cosets_too_large_to_list(q, n, weight, count):
    packets = sparse_packets(galois.GF(q), n, 3, weight=weight, seed=0)
    estimate = decode(*transmit(packets, count, seed=1), BestEffort())
    assert np.array_equal(estimate.packets, packets)


@pytest.mark.parametrize("strategy", [BestEffort(), ErrorFree()])
def test_a_search_past_the_limit_is_refused(strategy, monkeypatch):
    monkeypatch.setattr(hamming, "MAX_VECTORS", 100)
    monkeypatch.setattr(supports, "MAX_SYMBOLS", 100)
    packets = sparse_packets(galois.GF(2), 40, 1, weight=3, seed=0)
    with pytest.raises(InvalidCodeError, match=r"2\^10 codewords .* limit is 100"):
        decode(*transmit(packets, 30, seed=1), strategy, max_weight=3)
