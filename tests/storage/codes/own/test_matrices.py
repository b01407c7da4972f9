"""Codes as galois arrays, and codes from arrays."""

import numpy as np
import pytest

from fullrank import InvalidCodeError, analyse, code_from_matrix, get_code
from fullrank.codes import FAMILIES, usual_codes
from tests.storage.codes.own.support import GENERATOR, PARITY, code_of
from tests.storage.codes.support import generator, rows_of, stripe
from tests.storage.kernel.support import gf256, product


@pytest.mark.parametrize(
    "name", [*(usual_codes(x)[-1].name for x in FAMILIES if x != "rep"), "rep-3", "msr-3-3-d4"]
)
def test_a_code_s_matrices_encode_and_check_its_pieces(name):
    code, (data, pieces) = get_code(name), stripe(name)
    g, h = code.generator_matrix(), code.parity_check_matrix()
    stored, k = rows_of(b"".join(pieces), code.n * code.alpha), code.k * code.alpha
    assert type(g) is type(h) is gf256()
    assert np.array_equal(product(g.T, rows_of(data, k)), stored)
    assert not product(h, stored).any()
    assert np.array_equal(h[:, k:], np.eye(len(stored) - k))
    for matrix in ({"generator": g}, {"parity_check": h}):
        assert code_from_matrix(**matrix, alpha=code.alpha).encode(data) == pieces


@pytest.mark.slow
def test_a_matrix_of_many_rows_is_found_in_parts():
    matrix = get_code("msr-10-4").generator_matrix()
    assert np.array_equal(matrix.T, generator("msr-10-4").reshape(-1, len(matrix)))


def test_a_code_with_no_parity_has_no_checks():
    assert get_code("rep-1").parity_check_matrix().shape == (0, 1)


def test_arrays_and_lists_give_the_code_of_the_same_file():
    known, array = code_of(parity=PARITY), np.array(GENERATOR)
    for matrix in (GENERATOR, array, array.T, array.astype(float), list(gf256()(array))):
        assert code_from_matrix(matrix) == known
    assert code_from_matrix(parity_columns=np.array(PARITY).T) == known
    assert code_from_matrix(array > 0, name="My bits").name == "own-my-bits"
    repaired = code_from_matrix(array, repairs=[{"lost": 0, "helpers": {1: array[0, :1], 4: [1]}}])
    assert analyse(repaired).given_repairs[0].helpers == [1, 4]


@pytest.mark.slow
def test_a_galois_array_is_read_in_its_own_field():
    import galois

    field = galois.GF(2**4, irreducible_poly=0x19, compile="python-calculate")
    pair = field([1, 7])
    matrix = np.vstack([field.Identity(2), pair, pair * field(13)])
    assert not code_from_matrix(matrix).can_decode([2, 3])
    assert code_from_matrix(np.asarray(matrix)).can_decode([2, 3])
    with pytest.raises(InvalidCodeError, match=r"GF\(7\)"):
        code_from_matrix(galois.GF(7, compile="python-calculate")([[1, 0, 1], [0, 1, 1]]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give one of"),
        ({"generator": GENERATOR, "parity": PARITY}, "Give one of"),
        ({"parity": np.array([[1, 256]])}, "past 255"),
        ({"parity": np.array([[1, -1]])}, "not a whole number"),
        ({"parity": np.array([[1, 0.5]])}, "not a whole number"),
        ({"parity": np.ones((300, 300))}, "limit is 256"),
        ({"parity": PARITY, "field": 7}, r"GF\(7\)"),
    ],
)
def test_a_wrong_matrix_is_refused(arguments, message):
    with pytest.raises(InvalidCodeError, match=message):
        code_from_matrix(**arguments)


def test_a_galois_array_takes_no_second_field():
    with pytest.raises(InvalidCodeError, match="its own field"):
        code_from_matrix(gf256()(GENERATOR), field=16)


def test_a_built_in_code_is_analysed_with_its_own_repairs():
    report = analyse(get_code("pm-3-2"))
    assert (report.name, report.distance, report.repair_traffic) == ("pm-3-2", 3, 2)
    with pytest.raises(InvalidCodeError, match="at most 256"):
        analyse(get_code("msr-10-4"))
