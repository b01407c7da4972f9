import numpy as np
import pytest

from fullrank.kernel import field
from tests.storage.kernel.support import gf256, product, random_bytes


def deficient_matrices(count):
    """Yield matrices whose rank is often short, some with columns of zeros."""
    rng = np.random.default_rng(count)
    for _ in range(count):
        height, inner, width = rng.integers(1, 8, size=3)
        matrix = product(random_bytes(rng, height, inner), random_bytes(rng, inner, width))
        matrix[:, rng.random(width) < 0.2] = 0
        yield matrix


def galois_rank(matrix):
    return int(np.asarray(gf256()(matrix).row_reduce()).any(axis=1).sum())


def test_all_products_match_galois():
    elements = gf256().elements
    expected = np.asarray(elements[:, None] * elements)
    assert np.array_equal(field.PRODUCTS, expected)
    assert [field.multiply(a, 255 - a) for a in range(256)] == list(np.fliplr(expected).diagonal())


def test_all_inverses_match_galois():
    assert [field.inverse(a) for a in range(1, 256)] == np.reciprocal(gf256().units).tolist()


def test_zero_has_no_inverse():
    with pytest.raises(ZeroDivisionError):
        field.inverse(0)


def test_powers_of_two_match_galois_for_any_exponent():
    exponents = np.arange(-300, 600)
    assert [field.power_of_two(e) for e in exponents.tolist()] == (gf256()(2) ** exponents).tolist()


def test_reduction_and_rank_match_galois():
    for matrix in deficient_matrices(60):
        before = matrix.copy()
        reduced, pivots = field.reduce(matrix, matrix.shape[1])
        expected = np.asarray(gf256()(matrix).row_reduce())
        assert np.array_equal(reduced, expected)
        assert pivots == [np.flatnonzero(row)[0] for row in expected if row.any()]
        assert field.rank(matrix) == len(pivots)
        assert np.array_equal(matrix, before)


def test_reduction_seeks_pivots_in_the_given_columns_only():
    assert field.reduce(np.array([[2, 0], [0, 1]], np.uint8), 1)[1] == [0]


def test_a_row_is_expressed_exactly_when_it_is_in_the_span():
    outcomes = []
    for matrix in deficient_matrices(61):
        wanted, known = matrix[:1], matrix[1:]
        solution = field.express(wanted, known)
        outcomes.append(solution is not None)
        assert outcomes[-1] == (galois_rank(matrix) == (galois_rank(known) if len(known) else 0))
        if solution is not None:
            assert np.array_equal(product(solution, known), wanted)
    assert 10 < sum(outcomes) < 51


def test_expressing_prefers_earlier_rows():
    known = np.array([[1, 0], [2, 0], [0, 1], [1, 1]], np.uint8)
    assert field.express(np.array([[2, 3]], np.uint8), known).tolist() == [[2, 0, 3, 0]]


@pytest.mark.parametrize(("height", "width"), [(0, 3), (3, 5), (300, 300)])
def test_products_of_small_and_large_matrices_match_galois(height, width):
    rng = np.random.default_rng(height)
    left, right = random_bytes(rng, height, 4), random_bytes(rng, 4, width)
    assert np.array_equal(field.product(left, right), product(left, right))
