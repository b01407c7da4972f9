"""A study's figures, against galois and brute force, and against the built-in codes."""

import math
import random
from functools import cache
from itertools import combinations, product

import numpy as np
import pytest

from fullrank import InvalidCodeError, NotDecodableError, get_code
from fullrank.codes.families.product_matrix import pm
from fullrank.codes.own.design import read_code
from fullrank.codes.own.study import study
from tests.storage.codes.own.support import PARITY, as_file, code_of, file_like
from tests.storage.codes.support import carry_out, galois_rank, generator, sample_bytes, subsets
from tests.storage.kernel.support import gf256
from tests.storage.kernel.support import product as times


@cache
def random_code(seed):
    """Return pieces that are sparse enough to have groups and fatal sets, and their code."""
    rng = np.random.default_rng(seed)
    alpha = (1, 1, 2, 3)[seed % 4]
    while True:
        n = int(rng.integers(3, 8 if alpha == 1 else 6))
        shape = n, alpha, int(rng.integers(1, n)) * alpha
        pieces = rng.integers(1, rng.choice([2, 4, 256]), shape) * (rng.random(shape) < 0.55)
        try:
            return pieces, code_of(generator=pieces)
        except InvalidCodeError:
            continue


@cache
def rank(seed, chosen):
    pieces, _ = random_code(seed)
    return galois_rank(pieces[sorted(chosen)].reshape(-1, pieces.shape[2]))


SEEDS = [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 40))]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_figures_are_those_of_trying_every_set_with_galois(seed):
    (_, code), report = random_code(seed), study(random_code(seed)[1])
    everyone, full = frozenset(range(code.n)), code.k * code.alpha
    fatal = [lost for lost in subsets(everyone) if rank(seed, everyone - lost) < full]
    assert report.distance == report.survives + 1 == len(fatal[0]) == len(report.fatal_loss)
    assert frozenset(report.fatal_loss) in fatal
    assert [(x.lost, x.patterns, x.patterns - x.decodable) for x in report.decodable] == [
        (size, math.comb(code.n, size), sum(len(lost) == size for lost in fatal))
        for size in range(1, code.n - code.k + 1)
    ]
    fewest = {
        piece: min(sizes)
        for piece in everyone
        if (
            sizes := [
                len(helpers)
                for helpers in subsets(everyone - {piece})
                if rank(seed, helpers) == rank(seed, helpers | {piece})
            ]
        )
    }
    assert [repair.piece for repair in report.repairs] == sorted(fewest)
    if code.alpha == 1:
        assert {repair.piece: repair.traffic for repair in report.repairs} == fewest
    if len(fewest) < code.n:
        assert report.locality is None
    elif code.alpha == 1:
        assert report.locality == max(fewest.values())
        assert report.distance <= report.distance_bound
    else:
        assert report.locality >= max(fewest.values())


@pytest.mark.parametrize("seed", SEEDS)
def test_every_set_of_pieces_decodes_and_repairs_what_galois_says_it_can(seed):
    _, code = random_code(seed)
    data, everyone = sample_bytes(3 * code.k * code.alpha), frozenset(range(code.n))
    pieces, rng = code.encode(data), random.Random(seed)

    def span(chosen):
        return rank(seed, frozenset(code.order[piece] for piece in chosen))

    for left in subsets(everyone)[1:]:
        short = [gone for gone in subsets(left) if span(left - gone) < code.k * code.alpha]
        assert code.survives(left) == len(short[0]) - 1
        at_hand = {piece: pieces[piece] for piece in left}
        if short[0]:
            assert code.decode(at_hand, size=len(data)) == data
        else:
            with pytest.raises(NotDecodableError, match=f"rank {span(left)} of"):
                code.decode(at_hand, size=len(data))
        absent = sorted(everyone - left)
        for lost in [*combinations(absent, 1), *([rng.sample(absent, 2)] if absent[1:] else [])]:
            if span(left) == span({*left, *lost}):
                rebuilt, _ = carry_out(code.plan_repair(lost, left), at_hand)
                assert rebuilt == {piece: pieces[piece] for piece in lost}
            else:
                with pytest.raises(NotDecodableError):
                    code.plan_repair(lost, left)


def test_azure_s_lrc_has_the_figures_of_its_paper():
    labels = gf256()([1, 2, 3, 4, 5, 6, 16, 32, 48, 64, 80, 96])
    groups = np.kron(np.eye(2, dtype=int), np.ones(6, dtype=int))
    report = study(code_of(parity=[*groups, np.asarray(labels), np.asarray(labels * labels)]))
    assert (report.distance, report.decodable[3].decodable) == (4, 1568)
    assert [repair.traffic for repair in report.repairs[:14]] == [6] * 14


@pytest.mark.parametrize(
    "name",
    [
        *["mds-10-4", "lrc-12-2-2", "glrc-3-2-1", "spread-2-3", "msr-4-2", "msr-3-3-d4"],
        *["pm-3-2", "pm-5-4", "pm-2-4-d4", "rep-3"],
        *(pytest.param(name, marks=pytest.mark.slow) for name in ["msr-6-2", "msr-6-3"]),
    ],
)
def test_the_search_finds_a_family_s_repairs_in_its_bare_matrix(name):
    known, (code, _) = get_code(name), read_code(file_like(name))
    pieces = known.encode(sample_bytes(2000))
    assert code.encode(sample_bytes(2000)) == pieces
    assert code.survives() == known.survives()
    for repair in study(code).repairs:
        lost = [repair.piece]
        rebuilt, traffic = carry_out(code.plan_repair(lost), pieces)
        assert rebuilt == {repair.piece: pieces[repair.piece]}
        assert traffic == repair.traffic <= known.plan_repair(lost).traffic


@pytest.mark.parametrize("seed", range(4))
def test_no_linear_repair_of_a_small_binary_code_beats_the_one_found(seed):
    rng = np.random.default_rng(seed)
    code = code_of(alpha=2, parity=rng.integers(0, 2, (4, 4)) | np.eye(4, dtype=int))
    words = [int("".join(map(str, row)), 2) for row in code.construction.generator]
    pieces = list(zip(words[::2], words[1::2], strict=True))

    def spans(sent, wanted):
        sums = {0}
        for word in sent:
            sums |= {word ^ each for each in sums}
        return sums >= set(wanted)

    for lost in range(4):
        choices = [
            [(), (a,), (b,), (a ^ b,), (a, b)] for a, b in pieces[:lost] + pieces[lost + 1 :]
        ]
        sends = [sum(choice, ()) for choice in product(*choices)]
        if working := [len(sent) for sent in sends if spans(sent, pieces[lost])]:
            assert code.plan_repair([lost]).traffic == min(working) / 2


def test_a_given_repair_is_used_where_the_search_finds_none():
    # Each piece in a basis of its own hides the pattern of the product-matrix repair.
    # These changes of basis are their own inverses.
    bases = [np.array([[1, 3 + 7 * piece], [0, 1]]) for piece in range(5)]
    pieces = list(map(times, bases, generator("pm-3-2")))
    sends = pm(3, 2).regenerate(4, range(4)).sends
    helpers = {x: times(rows, bases[x]) for x, rows in sends.items()}
    assert study(code_of(generator=pieces)).repairs[4].traffic == 3

    code = code_of(generator=pieces, repairs=[{"lost": 4, "helpers": helpers}])
    (given,) = study(code).given_repairs
    assert study(code).repairs[4] == given
    assert (given.traffic, given.reads, given.helpers) == (2, 4, [0, 1, 2, 3])
    stored = code.encode(sample_bytes(600))
    assert carry_out(code.plan_repair([4]), stored) == ({4: stored[4]}, 2)
    assert carry_out(code.plan_repair([4], [0, 1, 3]), stored) == ({4: stored[4]}, 3)


def test_a_given_repair_keeps_the_file_s_numbers_and_loses_to_a_cheaper_one():
    rows = [*PARITY, *np.eye(4, dtype=int)]
    file = as_file(generator=rows, repairs={"lost": 3, "helpers": [2, 4, 5, 6]})
    report = study(read_code(file)[0])
    assert report.order == [3, 4, 5, 6, 0, 1, 2]
    assert [(x.piece, x.helpers) for x in report.given_repairs] == [(3, [2, 4, 5, 6])]
    assert (report.repairs[3].helpers, report.repairs[3].source) == ([0, 4], "found")
