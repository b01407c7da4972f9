"""`evenodd` and `rdp` against their definitions, and the XORs that their encoders take."""

from itertools import combinations, product

import numpy as np
import pytest

from fullrank import get_code
from fullrank.codes.figures import xors
from fullrank.kernel import Program, Step
from tests.storage.codes.support import generator, rows_of, stripe, without

BOTH = ["evenodd", "rdp"]


def xors_per_bit(name):
    code = get_code(name)
    return xors(code.encoder) / (code.k * code.alpha)


def block(family, label, length, e):
    """Return the matrix that pads a row vector, multiplies it by a circulant and shortens it."""
    identity = np.eye(length, dtype=int)
    circulant = sum(np.roll(identity, j, axis=1) for j in range(8) if label >> j & 1)
    if family == "rdp":
        shorten = (identity + np.roll(identity, 1, axis=1))[:, :-1]
    else:
        shorten = np.vstack([identity[:-1, :-1], np.ones(length - 1, int)])
    return identity[:-1] @ np.linalg.matrix_power(circulant, e) @ shorten % 2


@pytest.mark.parametrize("family", BOTH)
@pytest.mark.parametrize(("k", "length"), [(1, 3), (3, 3), (4, 5), (15, 5), (16, 11), (253, 11)])
def test_parity_e_takes_each_piece_times_the_e_th_power_of_its_label(family, k, length):
    matrices = generator(f"{family}-{k}-3")[k:]
    assert np.array_equal(matrices[0], np.tile(np.eye(length - 1), k))
    for e in (1, 2):
        blocks = [block(family, label, length, e) for label in range(1, k + 1)]
        assert np.array_equal(matrices[e], np.vstack(blocks).T)
    assert np.array_equal(generator(f"{family}-{k}-2")[k:], matrices[:2])


@pytest.mark.parametrize(
    ("family", "parities"),
    [
        ("evenodd", [[61, 62, 63, 0], [0, 32, 32, 0], [0, 32, 32, 32]]),
        ("rdp", [[61, 62, 63, 0], [0, 32, 0, 32], [0, 32, 0, 0]]),
    ],
)
def test_the_parities_match_those_of_a_separate_implementation(family, parities):
    pieces = get_code(f"{family}-15-3").encode(bytes(range(1, 61)))
    assert list(map(list, pieces[15:])) == parities


@pytest.mark.parametrize(("k", "p"), [(1, 3), (3, 3), (4, 5), (5, 5), (6, 7), (9, 11)])
def test_classic_evenodd_adds_the_missing_diagonal_to_each_of_the_others(k, p):
    data, pieces = stripe(f"evenodd-{k}-3-classic")
    cells = np.zeros((k, p, 5), np.uint8)
    cells[:, :-1] = rows_of(data, k * (p - 1)).reshape(k, p - 1, 5)
    for slope in range(3):
        lines = [
            np.bitwise_xor.reduce([cells[j, (row - slope * j) % p] for j in range(k)])
            for row in range(p)
        ]
        assert (np.array(lines[:-1]) ^ lines[-1]).tobytes() == pieces[k + slope]


@pytest.mark.parametrize(("k", "p"), [(1, 3), (2, 3), (3, 5), (4, 5), (6, 7), (7, 11)])
def test_classic_rdp_has_diagonals_that_run_through_the_row_parity(k, p):
    _, pieces = stripe(f"rdp-{k}-3-classic")
    cells = np.zeros((p, p, 5), np.uint8)
    cells[[*range(k), p - 1], :-1] = [rows_of(piece, p - 1) for piece in pieces[: k + 1]]
    assert not np.bitwise_xor.reduce(cells).any()
    for slope in (1, 2):
        lines = [
            np.bitwise_xor.reduce([cells[j, (row - slope * j) % p] for j in range(p)])
            for row in range(p - 1)
        ]
        assert np.array(lines).tobytes() == pieces[k + slope]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["evenodd-15-3", "rdp-15-3", "evenodd-7-3-classic", "rdp-6-3-classic"]
)
def test_a_code_with_all_the_labels_of_its_length_survives_every_three_losses(name):
    code, (data, pieces) = get_code(name), stripe(name)
    for lost in combinations(range(code.n), 3):
        assert code.decode({i: pieces[i] for i in without(code, lost)}, size=len(data)) == data


@pytest.mark.parametrize("name", ["evenodd-253-3", "rdp-70-3-classic"])
def test_the_widest_codes_survive_three_losses_with_xor_alone(name):
    code, (data, pieces) = get_code(name), stripe(name)
    survivors = without(code, [0, 31, code.k - 1])
    assert code.decode({i: pieces[i] for i in survivors}, size=len(data)) == data
    decoder = code.plan_read(range(code.k * code.alpha), survivors, whole_pieces=True).decoder
    assert set(b"".join(s.coefficients for s in (*code.encoder.steps, *decoder.steps))) == {0, 1}


def test_a_sum_of_t_rows_counts_as_t_minus_one_xors():
    matrix = bytes([1, 1, 1, 0, 1, 0, 0, 0, 0, 1, 0, 1])
    steps = Step((3, 4, 5, 6), (0, 1, 2), matrix), Step((7,), (), b"")
    assert xors(Program(3, 5, 0, steps)) == 2 + 0 + 0 + 1


@pytest.mark.parametrize(("family", "parities"), list(product(BOTH, (2, 3))))
def test_the_schedule_takes_the_documented_xors_which_approach_two_for_each_bit(family, parities):
    for k in [*range(2, 34), 127, 128, 253]:
        code, b = get_code(f"{family}-{k}-{parities}"), k.bit_length()
        expected = (2 * k - 1 - b) * code.alpha + (parities - 1) * (b * code.alpha - 1)
        assert xors(code.encoder) == expected, code
    gaps = [abs(xors_per_bit(f"{family}-{k}-{parities}") - 2) for k in (7, 15, 31, 63, 127, 253)]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[-1] < 0.03


@pytest.mark.parametrize("p", [5, 7, 17, 61])
def test_the_classic_codes_take_about_one_xor_for_each_bit_and_parity(p):
    for m in (2, 3):
        assert xors_per_bit(f"rdp-{p - 1}-{m}-classic") == pytest.approx(m - m / (p - 1))
        expected = m - 1 / p - (m - 1) / (p * (p - 1))
        assert xors_per_bit(f"evenodd-{p}-{m}-classic") == pytest.approx(expected)
    assert xors_per_bit(f"rdp-{p}-3") < xors_per_bit(f"rdp-{p}-3-classic")
