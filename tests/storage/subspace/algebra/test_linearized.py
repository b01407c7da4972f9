import numpy as np
import pytest

from fullrank import InvalidCodeError
from fullrank.subspace import LinearizedPolynomial, subfield

FIELDS = pytest.mark.parametrize(("p", "e", "q"), [(2, 6, 2), (2, 6, 4), (3, 4, 3), (3, 4, 9)])


def polynomials(field, q, *sizes):
    return [LinearizedPolynomial(field.Random(size, low=1, seed=size), q=q) for size in sizes]


@FIELDS
def test_evaluation_follows_the_definition_and_is_linear_over_the_subfield(gf, p, e, q):
    field = gf(p, e)
    (f,) = polynomials(field, q, 5)
    x, y = field.Random((2, 3), seed=1)
    terms = (c * x ** (q**i) for i, c in enumerate(f.coefficients))
    assert np.array_equal(f(x), sum(terms, field.Zeros(3)))
    scalar = field(subfield(field, q)[-1])
    assert np.array_equal(f(scalar * x + y), scalar * f(x) + f(y))


@FIELDS
def test_sums_and_compositions_act_as_the_maps_do(gf, p, e, q):
    field = gf(p, e)
    f, g = polynomials(field, q, 3, 2)
    x = field.Random(4, seed=1)
    assert np.array_equal(f.compose(g)(x), f(g(x)))
    assert np.array_equal((f - g)(x), f(x) - g(x))
    assert f.compose(g) != g.compose(f)
    assert len({f + g, g + f}) == 1


@FIELDS
def test_division_recovers_the_inner_polynomial_and_the_remainder(gf, p, e, q):
    outer, inner, rest = polynomials(gf(p, e), q, 4, 3, 2)
    assert (outer.compose(inner) + rest).left_divide(outer) == (inner, rest)
    assert rest.left_divide(outer) == (rest - rest, rest)


def test_the_zero_polynomial_is_absorbing_and_divides_nothing(gf):
    field = gf(3, 2)
    zero, f = LinearizedPolynomial(field([0, 0])), LinearizedPolynomial(field([1, 5]))
    assert zero.degree == -1
    assert zero(5) == 0
    assert zero.compose(f) == f.compose(zero) == -zero == zero + zero == zero
    with pytest.raises(ZeroDivisionError):
        f.left_divide(zero)


def test_a_subfield_is_the_fixed_points_of_frobenius(gf):
    field = gf(2, 6)
    assert subfield(field, 8) == tuple(int(x) for x in field.elements if x**8 == x)
    with pytest.raises(InvalidCodeError, match="Choose q from 2, 4, 8, 64"):
        subfield(field, 16)


def test_fields_are_never_mixed(gf):
    f = LinearizedPolynomial(gf(2, 6)([1, 2]))
    with pytest.raises(ValueError, match="fields differ"):
        f + LinearizedPolynomial(f.coefficients, q=4)
    with pytest.raises(ValueError, match=r"from GF\(2\^4\)"):
        f(gf(2, 4)([1]))
    with pytest.raises(TypeError, match=r"galois\.GF"):
        LinearizedPolynomial([1, 2])
