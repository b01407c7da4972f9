"""Xie's procedure against the thesis's counts and tables, brute force, and galois's ranks."""

import json
from itertools import combinations, product

import numpy as np
import pytest

from fullrank import InvalidCodeError
from fullrank.arraycodes import VectorSpaceMSRCode, msr
from fullrank.arraycodes.search import Search
from fullrank.arraycodes.tables import Tables
from fullrank.codes.own.design import read_code
from reproduce import arrays
from tests.storage.arraycodes.test_companion_codes import digits, rank, times

TABLE_5_5 = np.array(digits("0001 0010 0100 1000 1010 0101 0110 1011 1110 0111"), np.uint8)


def search_over(field, k=2, d=3):
    return Search(Tables(field), k=k, d=d, rng=np.random.default_rng(0))


def planes(vectors):
    """Return a binary code as the set of its pieces' spans."""
    pairs = (np.asarray(vectors) @ [8, 4, 2, 1]).reshape(-1, 2).tolist()
    return frozenset(frozenset({x, y, x ^ y}) for x, y in pairs)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("p", "e", "n", "k", "d"),
    [
        *[(2, 1, 5, 2, 3), (3, 1, 4, 2, 3), (2, 1, 5, 2, 4), (2, 2, 5, 3, 4)],
        *[slow(3, 1, 7, 2, 3), slow(3, 2, 5, 3, 4), slow(251, 1, 7, 2, 5), slow(2, 1, 10, 2, 9)],
    ],
)
def test_any_k_pieces_have_full_rank_and_any_d_repair_with_a_symbol_each(gf, p, e, n, k, d):
    field, alpha = gf(p, e), d - k + 1
    code = VectorSpaceMSRCode(field, n=n, k=k, d=d, seed=1)
    vectors = code.generator.T.reshape(n, alpha, k * alpha)
    for kept in combinations(range(n), k):
        assert rank(vectors[list(kept)].reshape(-1, k * alpha)) == k * alpha
    word = code.encode(field.Random((k, alpha), seed=0))
    for lost in range(n):
        for helpers in combinations(set(range(n)) - {lost}, d):
            repair = code.repair(lost, helpers[::-1])
            pairs = zip(repair.helpers, repair.sends, strict=True)
            sent = np.vstack([times(row[None], vectors[i]) for i, row in pairs])
            assert np.array_equal(times(repair.combiner.T, sent), vectors[lost])
        symbols = {i: repair.contribute(i, word[i]) for i in helpers}
        assert np.array_equal(repair.rebuild(symbols), word[lost])


def test_the_vectors_left_at_each_step_are_as_many_as_the_thesis_counts(gf):
    assert arrays.free_vectors(gf(2)) == [9, 4, 6, 2, 3, 2]


def test_the_procedure_reaches_table_5_5_and_the_one_other_spread_through_its_first_planes(gf):
    search, found = search_over(gf(2)), set()
    for _ in range(12):
        found.add(planes(search.run(5, 1000)[0].reshape(10, 4)))
    assert planes(TABLE_5_5) in found and len(found) == 2
    assert all(set().union(*spread) == set(range(1, 16)) for spread in found)


def test_a_repair_is_found_exactly_when_some_choice_of_sends_works(gf):
    """Lemma 17 is about GF(2). Over GF(3), one of the 27 possible fourth pieces has no repair."""
    search, identity = search_over(gf(3)), np.eye(2, dtype=int)
    lines, failures, tried = np.array(digits("01 10 11 12")), [], 0
    for entries in product(range(3), repeat=4):
        block = np.reshape(entries, (2, 2))
        if all(round(np.linalg.det(block - c * identity)) % 3 for c in (0, 1)):
            first = [[identity, 0 * identity], [0 * identity, identity], [identity, identity]]
            pieces = np.block([*first, [identity, block]]).reshape(4, 2, 4)
            sent = np.array(list(product(*(lines @ piece for piece in pieces[:3]))))
            spans = np.array(list(product(range(3), repeat=3))) @ sent % 3
            has_row = (spans[:, :, None] == pieces[3]).all(axis=3).any(axis=1)
            found = search.repair(pieces.astype(np.uint8), 3, (0, 1, 2))
            assert (found is not None) == has_row.all(axis=1).any()
            tried += 1
            failures += [entries] * (found is None)
    assert (tried, failures) == (27, [(2, 0, 0, 2)])


@pytest.mark.parametrize(("p", "k"), [(2, 2), slow(3, 3)])
def test_with_four_helpers_too_no_repair_is_missed(gf, p, k):
    search, alpha, outcomes = search_over(gf(p), k=k, d=4), 5 - k, set()
    choices = [row for row in product(range(p), repeat=alpha) if next(filter(None, row), 0) == 1]
    weights, places = np.array(list(product(range(p), repeat=4))), p ** np.arange(6)
    for _ in range(20):
        pieces = np.eye(6, dtype=np.uint8).reshape(k, alpha, 6)
        while pieces is not None and len(pieces) < 5:
            pieces = search.extend(pieces)
        if pieces is not None:
            sent = np.array(list(product(*(np.array(choices) @ piece for piece in pieces[1:]))))
            spans = weights @ sent % p @ places
            exists = (spans[:, :, None] == pieces[0] @ places).any(axis=1).all(axis=1).any()
            assert (search.repair(pieces, 0, (1, 2, 3, 4)) is not None) == exists
            outcomes.add(bool(exists))
    assert outcomes == {False, True}


def test_a_seed_decides_the_code(gf):
    seeds = (5, np.random.default_rng(5), 6)
    files = [VectorSpaceMSRCode(gf(2, 2), n=4, k=2, d=3, seed=seed).to_json() for seed in seeds]
    assert files[0] == files[1] != files[2]


@pytest.mark.parametrize(
    ("e", "options", "n", "k", "d"),
    [
        (4, {"irreducible_poly": 0x19}, 5, 3, 4),
        slow(8, {"irreducible_poly": 0x11B, "primitive_element": 3, "verify": False}, 5, 2, 4),
        # The most repairs, and the most rows.
        *[slow(2, {}, 9, 2, 3), slow(1, {}, 11, 2, 9)],
    ],
)
def test_the_file_gives_every_repair_at_the_least_traffic(gf, e, options, n, k, d):
    text = VectorSpaceMSRCode(gf(2, e, **options), n=n, k=k, d=d).to_json()
    stored, _ = read_code(text.encode())
    assert (stored.n, stored.k, stored.survives()) == (n, k, n - k)
    assert len(json.loads(text)["repairs"]) == n * len(list(combinations(range(n - 1), d)))
    for helpers in combinations(range(1, n), d):
        assert stored.plan_repair([0], helpers).traffic == pytest.approx(d / (d - k + 1))


@pytest.mark.parametrize(
    ("p", "n", "k", "d", "reason"),
    [
        *[(2, *case, "2 ≤ k < d < n") for case in [(4, 1, 3), (4, 2, 2), (3, 2, 3)]],
        (257, 4, 2, 3, "up to 256 elements"),
        *[(7, *case, "more conditions than choices") for case in [(6, 3, 5), (6, 4, 5)]],
        (2, 10**9, 2, 10**8, "up to 9 helpers"),
        (2, 6, 2, 3, "more than 5 pieces"),
        (7, 10, 2, 3, "limits n to 9"),
    ],
)
def test_parameters_past_a_limit_are_refused_with_no_search(gf, monkeypatch, p, n, k, d, reason):
    monkeypatch.delattr(Search, "run")
    with pytest.raises(InvalidCodeError, match=reason):
        VectorSpaceMSRCode(gf(p), n=n, k=k, d=d)


def test_a_search_that_fails_ends_and_says_how_far_it_got(gf, monkeypatch):
    monkeypatch.setattr(msr, "MAX_WORK", 600)
    with pytest.raises(InvalidCodeError, match=r"over GF\(2\): the search reached no code at all"):
        VectorSpaceMSRCode(gf(2), n=5, k=3, d=4)
    with pytest.raises(InvalidCodeError, match=r"reached n = [4-7] at most"):
        VectorSpaceMSRCode(gf(3), n=9, k=2, d=3)


def test_what_the_search_returns_is_not_taken_on_trust(gf, monkeypatch):
    pieces, sends = search_over(gf(2)).run(4, 1000)
    wrong = {key: np.zeros_like(rows) for key, rows in sends.items()}
    for result, reason in [((pieces[[0, 1, 2, 2]], sends), "any k"), ((pieces, wrong), "send")]:
        monkeypatch.setattr(Search, "run", lambda *_, result=result: result)
        with pytest.raises(AssertionError, match=reason):
            VectorSpaceMSRCode(gf(2), n=4, k=2, d=3)


def test_wrong_helpers_and_symbols_are_refused(gf):
    code = VectorSpaceMSRCode(gf(2), n=5, k=2, d=3)
    repair = code.repair(1)
    assert repair.helpers == (0, 2, 3)
    for call, reason in [
        *[(lambda x=x: code.repair(0, x), "3 others") for x in ([0, 1, 2], [1, 2], [1, 2, 5])],
        (lambda: code.repair(5), "from 0 to 4"),
        (lambda: repair.contribute(4, [0, 1]), "4 is not one"),
        (lambda: repair.contribute(0, [1]), "2 symbols, not 1"),
        (lambda: repair.contribute(0, {0: 1, 1: 0}), "in a list or an array"),
        (lambda: repair.rebuild({0: 1, 2: 1}), r"helpers \[3\]"),
    ]:
        with pytest.raises(ValueError, match=reason):
            call()
