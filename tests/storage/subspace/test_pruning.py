"""The pruned list of a folded code, against brute force and against a closed form."""

from itertools import product

import galois
import numpy as np
import pytest

from fullrank import InvalidCodeError, NotDecodableError
from fullrank.subspace import (
    FoldedGabidulinCode,
    FoldedSubspaceCode,
    Subspace,
    folded,
    rank_distance,
)
from fullrank.subspace.algebra.minrank import LowRankSearch


def kernel_size(matrix, p):
    combinations = np.array(list(product(range(p), repeat=len(matrix))))
    return int((combinations @ matrix % p == 0).all(axis=1).sum())


@pytest.mark.parametrize(("p", "directions", "height"), [(2, 6, 4), (3, 4, 3), (5, 3, 2)])
def test_the_search_finds_the_matrices_that_trying_all_does(p, directions, height):
    rng, sizes = np.random.default_rng(p), set()
    points = [(1, *digits) for digits in product(range(p), repeat=directions)]
    for density, width in product((0.15, 0.4, 1), (2, 4)):
        shape = directions + 1, height, width
        pencil = rng.integers(p, size=shape) * (rng.random(shape) < density)
        kernels = {z: kernel_size(np.tensordot(z, pencil, 1), p) for z in points}
        for rank in range(height):
            search = LowRankSearch(pencil, p, 10**6)
            found = {tuple(z[0]) for space in search.spaces(rank) for z in search.points(space)}
            assert found == {z for z in points if kernels[z] >= p ** (height - rank)}
            sizes.add(len(found))
    assert 0 in sizes
    assert len(sizes) > 4


def test_the_search_is_exact_over_a_prime_too_large_for_machine_products():
    p = 2**61 - 1
    direction = np.array([[p - 2, 5], [7, p - 11]], dtype=object)
    search = LowRankSearch(np.array([-(p - 3) * direction % p, direction]), p, 10)
    assert [space.tolist() for space in search.spaces(0)] == [[[1, p - 3]]]


def with_a_rival(code, first, second, part):
    """Return the first codeword with `part` dimensions or rows of the second."""
    word, rival = code.encode(first), code.encode(second)
    if isinstance(word, Subspace):
        return word + Subspace(rival.basis[:part], q=code.q)
    word[:part] = rival[:part]
    return word


def distance(code, message, received):
    sent = code.encode(message)
    if isinstance(code, FoldedSubspaceCode):
        return sent.distance(received)
    return rank_distance(sent, received, q=code.q)


@pytest.mark.parametrize(
    ("kind", "field", "parameters", "part"),
    [
        (FoldedSubspaceCode, (2, 5), {"n": 3, "k": 1, "s": 2}, 2),
        (FoldedGabidulinCode, (2, 4), {"n": 4, "k": 1, "h": 2, "s": 2}, 1),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (FoldedSubspaceCode, (2, 6), {"n": 4, "k": 1, "s": 3}, 4),
                (FoldedSubspaceCode, (2, 4), {"n": 3, "k": 2, "s": 3}, 3),
                (FoldedSubspaceCode, (3, 4), {"n": 3, "k": 1, "s": 2}, 2),
                (FoldedSubspaceCode, (2, 8), {"n": 3, "k": 1, "s": 2, "q": 4}, 2),
                (FoldedGabidulinCode, (2, 8), {"n": 8, "k": 1, "h": 2, "s": 2}, 2),
                (FoldedGabidulinCode, (2, 8), {"n": 4, "k": 1, "h": 2, "s": 2, "q": 4}, 1),
            ]
        ),
    ],
)
def test_the_list_is_that_of_trying_every_message(gf, kind, field, parameters, part):
    code = kind(gf(*field), **parameters)
    received = with_a_rival(code, code.random_message(seed=1), code.random_message(seed=2), part)
    assert code.list_decode(received).dimension
    messages = product(range(code.field.order), repeat=code.k)
    near = sorted(
        (distance(code, message, received), message)
        for message in messages
        if code.within_radius(message, received)
    )
    assert code.pruned_list(received) == tuple(message for _, message in near)
    if len(near) > 1 and near[0][0] == near[1][0]:
        with pytest.raises(NotDecodableError, match="tie"):
            code.decode(received)
    else:
        assert code.decode(received) == near[0][1]


@pytest.mark.slow
def test_2_to_the_48_candidates_are_pruned_to_the_list_that_algebra_predicts():
    field = galois.GF(2**48)
    code = FoldedSubspaceCode(field, n=12, k=2, s=2)
    f, g = code.random_message(seed=1), code.random_message(seed=2)
    received = code.encode(f) + code.encode(g)
    assert code.list_decode(received).dimension == 48
    # With h = g - f, the candidates are f(x) + h(cx). One loses the x for which cx leaves the span
    # of 1, .., γ^11. It may lose 3 dimensions, so c is a ratio of two cubics in γ.
    assert [code.radius(rho) >= 12 + rho for rho in (3, 4)] == [True, False]
    cubics, h = field.Range(0, 16), field(g) - field(f)
    ratios = field(np.unique(np.asarray(cubics[:, None] / cubics[1:])))
    expected = {tuple((field(f) + h * c ** np.array([1, 2])).tolist()) for c in ratios}
    found = code.pruned_list(received)
    assert len(found) == len(expected) == 128
    assert set(found) == expected
    assert set(found[:2]) == {f, g}


@pytest.mark.slow
def test_the_nearer_of_two_rival_matrices_is_chosen_from_2_to_the_48_candidates():
    code = FoldedGabidulinCode(galois.GF(2**48), n=48, k=4, h=4, s=2)
    f, g = code.random_message(seed=1), code.random_message(seed=2)
    received = with_a_rival(code, f, g, 5)
    assert code.list_decode(received).dimension == 48
    found = code.pruned_list(received)
    assert code.decode(received) == found[0] == f
    assert g in found
    assert all(code.within_radius(message, received) for message in found)


@pytest.mark.slow
def test_candidates_that_are_all_too_far_are_refused(gf):
    code = FoldedGabidulinCode(gf(2, 8), n=8, k=1, h=2, s=2)
    received = code.encode([1]) * code.field([[3], [90], [17], [201]])
    assert code.list_decode(received).dimension
    assert not any(code.within_radius([u], received) for u in range(256))
    for decoder in (code.pruned_list, code.decode):
        with pytest.raises(NotDecodableError, match="No codeword"):
            decoder(received)


def test_a_list_past_the_limit_is_refused_with_advice_that_works(gf, monkeypatch):
    # With n = m, every one of the 2^6 candidates lies inside the received space.
    code = FoldedSubspaceCode(gf(2, 6), n=6, k=1, s=2)
    received = with_a_rival(code, [5], [6], 6)
    with pytest.raises(InvalidCodeError, match=r"2\^6 candidates.* limit, 63\. Use list_decode"):
        code.pruned_list(received, limit=63)
    assert (5,) in code.list_decode(received)
    assert code.within_radius([5], received)
    assert len(code.pruned_list(received, limit=64)) == 64
    with pytest.raises(ValueError, match="limit must be"):
        code.pruned_list(received, limit=0)

    code = FoldedSubspaceCode(gf(2, 5), n=3, k=1, s=2)
    monkeypatch.setattr(folded, "MOST_STEPS", 1)
    with pytest.raises(NotDecodableError, match="more steps than the limit"):
        code.decode(with_a_rival(code, [5], [6], 2))


@pytest.mark.slow
def test_a_list_longer_than_a_machine_word_counts_is_refused(gf):
    code = FoldedSubspaceCode(gf(2, 80), n=5, k=1, s=2, q=2**16)
    with pytest.raises(InvalidCodeError, match=r"65536\^5 candidates"):
        code.pruned_list(with_a_rival(code, [1], [3], 5), limit=np.int64(1000))
