"""The engine and the root finder. Xie's tables are in reproduce/xie_examples.py, with credit."""

from itertools import product

import numpy as np
import pytest

from fullrank.subspace import (
    GabidulinCode,
    LinearizedPolynomial,
    MVCode,
    Subspace,
    interpolate,
    lrr_roots,
    subfield,
)
from reproduce.xie_examples import EXAMPLE_1, EXAMPLE_2


@pytest.fixture
def example_fields(gf):
    gf(2, 2)
    gf(2, 6, irreducible_poly="x^6 + x + 1", primitive_element="x", verify=False)


@pytest.mark.parametrize("example", [EXAMPLE_1, EXAMPLE_2], ids=["table 2.1", "table 2.2"])
def test_every_step_is_as_in_xies_table(example_fields, example):
    for (deltas, basis), (printed_deltas, printed) in zip(
        example.trace(), example.table, strict=True
    ):
        assert deltas == printed_deltas
        assert [
            ours if hers else None for ours, hers in zip(basis, printed, strict=True)
        ] == printed
    assert example.notation(interpolate(example.matrix(), example.weights)) == example.output


def test_xies_first_example_decodes_to_her_message(example_fields):
    points, received = EXAMPLE_1.matrix().T
    assert GabidulinCode(EXAMPLE_1.field, n=6, k=2, points=points).decode(received) == (1, 0)


def test_xies_second_example_has_two_roots_and_the_nearer_is_her_message(example_fields):
    points = EXAMPLE_2.matrix()
    assert lrr_roots(interpolate(points, EXAMPLE_2.weights), 1) == ((0,), (1,))
    code = MVCode(EXAMPLE_2.field, n=1, k=1, list_size=2)
    assert code.decode(Subspace(points[[0, 2]])) == (1,)


@pytest.mark.parametrize(("p", "e", "q"), [(2, 8, 2), (2, 8, 4), (3, 4, 3)])
@pytest.mark.parametrize("weights", [(0,), (0, 2), (1, 0, 3)])
def test_the_result_vanishes_and_gaussian_elimination_finds_nothing_less(gf, p, e, q, weights):
    field = gf(p, e)
    points = field.Random((6, len(weights)), seed=3)
    points[3] = points[0] + points[1]
    result = interpolate(points, weights, q=q)
    values = (part(column) for part, column in zip(result, points.T, strict=True))
    assert not np.any(sum(values, field.Zeros(6)))
    lead = max((part.degree + weights[j], j) for j, part in enumerate(result) if part.degree >= 0)
    lesser = [
        points[:, j] ** (q**i)
        for i, j in product(range(9), range(len(weights)))
        if (i + weights[j], j) < lead
    ]
    assert np.linalg.matrix_rank(field(lesser)) == len(lesser)


def test_no_points_give_the_least_variable(gf):
    result = interpolate(gf(2, 2).Zeros((0, 2)), (1, 0))
    assert [part.degree for part in result] == [-1, 0]
    with pytest.raises(ValueError, match="3 weights"):
        interpolate(gf(2, 2).Zeros((1, 2)), (0, 0, 0))


def is_root(polynomial, f):
    value = polynomial[-1]
    for part in polynomial[-2::-1]:
        value = value.compose(f) + part
    return value.degree < 0


@pytest.mark.parametrize(("p", "e", "q", "k"), [(2, 4, 2, 3), (2, 4, 4, 2), (3, 2, 3, 2)])
def test_lrr_finds_the_roots_that_brute_force_does(gf, p, e, q, k):
    field, rng = gf(p, e), np.random.default_rng(1)
    symbols = subfield(field, q)
    zero = LinearizedPolynomial(field([0]), q=q)
    candidates = {f: LinearizedPolynomial(field(f), q=q) for f in product(symbols, repeat=k)}
    counts = set()
    for planted in (0, 1, 2, 2, 3, 3):
        parts = [LinearizedPolynomial(field.Random(2, low=1, seed=rng), q=q) for _ in range(2)]
        # One more factor is too long by a term: its first k coefficients must not pass as a root.
        roots = [rng.choice(symbols, k) for _ in range(planted)] + [[1] * (k + 1)]
        for root in roots:
            f = LinearizedPolynomial(field(root), q=q)
            pairs = zip([zero, *parts], [*parts, zero], strict=True)
            parts = [lower - part.compose(f) for lower, part in pairs]
        expected = tuple(message for message, f in candidates.items() if is_root(parts, f))
        assert lrr_roots(parts, k) == expected
        counts.add(len(expected))
    assert max(counts) > 1
    with pytest.raises(ValueError, match="zero polynomial"):
        lrr_roots([zero, zero], k)
