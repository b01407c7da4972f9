"""Examples 1 and 2 of Xie's thesis, and the engine's trace in the same notation.

The entries are those of Tables 2.1 and 2.2 in H. Xie, *Advanced Error Control Scheme for
Noncoherent Random Linear Network Coding* (Lehigh University, 2015). An element is its exponent
to the base γ, and None is zero. A polynomial has a map for each of x, y and z, from q-degree to
coefficient.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import galois

from fullrank.subspace import (
    GabidulinCode,
    LinearizedPolynomial,
    LoidreauDecoder,
    trace_interpolation,
)
from fullrank.subspace.algebra.interpolation import Step

Exponent = int | None
Polynomial = tuple[dict[int, int], ...]
Row = tuple[tuple[Exponent, ...], list[Polynomial | None]]


@dataclass(frozen=True)
class Example:
    """A row of `table` is the discrepancies, then the polynomials: None if Xie prints none."""

    name: str
    order: int
    points: list[tuple[Exponent, ...]]
    weights: tuple[int, ...]
    table: list[Row]
    output: Polynomial

    @property
    def field(self) -> type[galois.FieldArray]:
        """GF(2^6) modulo x^6 + x + 1, or GF(4) modulo x^2 + x + 1, with γ = x."""
        if self.order == 4:
            return galois.GF(4)
        return galois.GF(64, irreducible_poly="x^6 + x + 1", primitive_element="x", verify=False)

    def matrix(self) -> galois.FieldArray:
        powers = self._powers()
        return self.field([[0 if e is None else powers[e] for e in row] for row in self.points])

    def notation(self, polynomial: tuple[LinearizedPolynomial, ...]) -> Polynomial:
        powers = self._powers()
        return tuple(
            {i: powers.index(c) for i, c in enumerate(part.coefficients.tolist()) if c}
            for part in polynomial
        )

    def trace(self) -> list[Row]:
        """Return the engine's own rows."""
        return self.rows(trace_interpolation(self.matrix(), self.weights))

    def rows(self, steps: Iterable[Step]) -> list[Row]:
        powers = self._powers()
        return [
            (
                tuple(powers.index(delta) if delta else None for delta in step.discrepancies),
                [self.notation(polynomial) for polynomial in step.basis],
            )
            for step in steps
        ]

    def _powers(self) -> list[int]:
        gamma = self.field.primitive_element
        return [int(gamma**e) for e in range(self.order - 1)]


EXAMPLE_1 = Example(
    name="Example 1 (Table 2.1): a (6, 2) Gabidulin code over GF(2^6), an error of rank 2",
    order=64,
    points=[(31, 31), (48, None), (32, 19), (16, 16), (0, 0), (47, 47)],
    weights=(0, 1),
    table=[
        ((31, 31), [({0: 31, 1: 0}, {}), ({0: 31}, {0: 31})]),
        ((0, 16), [({0: 31, 1: 5, 2: 0}, {}), ({0: 1, 1: 16}, {0: 31})]),
        ((7, None), [({0: 38, 1: 34, 2: 39, 3: 0}, {}), ({0: 1, 1: 16}, {0: 31})]),
        ((50, 8), [({0: 45, 1: 46, 2: 47, 3: 8}, {0: 18}), ({0: 9, 1: 52, 2: 32}, {0: 39, 1: 62})]),
        (
            (18, 16),
            [
                ({0: 58, 1: 47, 2: 22, 3: 24}, {0: 49, 1: 17}),
                ({0: 25, 1: 40, 2: 4, 3: 1}, {0: 55, 2: 61}),
            ],
        ),
        ((6, 46), [None, ({0: 29, 1: 0, 2: 4}, {0: 29, 1: 0, 2: 4})]),
    ],
    output=({0: 29, 1: 0, 2: 4}, {0: 29, 1: 0, 2: 4}),
)

# The other column of Table 2.1, from its row 2: (s_0, s_1), then (N_0, V_0) and (N_1, V_1).
LOIDREAU_TABLE: list[Row] = [
    ((), [({0: 31, 1: 5, 2: 0}, {}), ({0: 33, 1: 48}, {0: 0})]),
    ((7, None), [({1: 3, 2: 33}, {1: 0}), ({0: 40, 1: 55}, {0: 7})]),
    ((17, 47), [({0: 24, 1: 4, 2: 47}, {0: 54, 1: 14}), ({0: 57, 1: 37, 2: 17}, {0: 24, 1: 47})]),
    ((31, 1), [({0: 58, 1: 10, 2: 37, 3: 34}, {0: 25, 2: 31}), ({}, {})]),
    ((16, None), [({}, {}), ({}, {})]),
]


def loidreau_trace() -> list[Row]:
    """Return our rows for Example 1, with the points taken in order."""
    points, received = EXAMPLE_1.matrix().T
    decoder = LoidreauDecoder(GabidulinCode(EXAMPLE_1.field, n=6, k=2, points=points))
    return EXAMPLE_1.rows(decoder.trace(received, reorder=False))


EXAMPLE_2 = Example(
    name="Example 2 (Table 2.2): an MV code over GF(4) with n = k = 1 and L = 2, one error",
    order=4,
    points=[(1, 1, 1), (2, 2, 2), (0, None, None)],
    weights=(0, 0, 0),
    table=[
        ((1, 1, 1), [({0: 1, 1: 0}, {}, {}), ({0: 1}, {0: 1}, {}), ({0: 1}, {}, {0: 1})]),
        ((2, None, None), [({0: 0, 2: 0}, {}, {}), ({0: 1}, {0: 1}, {}), ({0: 1}, {}, {0: 1})]),
        (
            (None, 1, 1),
            [({0: 0, 2: 0}, {}, {}), ({0: 2, 1: 2}, {0: 2, 1: 2}, {}), ({}, {0: 2}, {0: 2})],
        ),
    ],
    output=({}, {0: 2}, {0: 2}),
)
