"""Linearized polynomials: f(x) = Σ f_i x^[i], where x^[i] = x^(q^i).

They are the GF(q)-linear maps of a field, and form a ring under addition and composition that is
not commutative (Mahdavifar, *List Decoding of Subspace Codes and Rank-Metric Codes*, §1.4).
"""

from typing import cast

import numpy as np
from galois import FieldArray

from fullrank.subspace.algebra.extension import Elements, Field, extension, nonzero, reshape, total


class LinearizedPolynomial:
    """Σ coefficients[i] · x^(q^i), immutable. q defaults to the field's characteristic."""

    def __init__(self, coefficients: FieldArray, *, q: int | None = None) -> None:
        self._over = extension(type(coefficients), q)
        if coefficients.ndim != 1:
            raise ValueError(f"Coefficients must be a vector, not of shape {coefficients.shape}.")
        used = np.flatnonzero(nonzero(coefficients))
        self._coefficients: FieldArray = coefficients[: used[-1] + 1 if used.size else 0].copy()

    @property
    def field(self) -> Field:
        return self._over.field

    @property
    def q(self) -> int:
        return self._over.q

    @property
    def coefficients(self) -> FieldArray:
        """The coefficients, lowest first, without trailing zeros."""
        return self._coefficients.copy()

    @property
    def degree(self) -> int:
        """The q-degree: the largest i that has a term, and -1 for the zero polynomial."""
        return len(self._coefficients) - 1

    def __call__(self, values: Elements) -> FieldArray:
        """Evaluate at each of the values."""
        points = self._over.array(values)
        conjugates = self._over.conjugates(reshape(points, -1), self.degree + 1)
        if not conjugates.size:
            return self._over.zeros(*points.shape)
        return reshape(total(self._coefficients[:, None] * conjugates), *points.shape)

    def __add__(self, other: "LinearizedPolynomial") -> "LinearizedPolynomial":
        if not isinstance(other, LinearizedPolynomial):
            return NotImplemented
        self._check_ring(other)
        size = max(self.degree, other.degree, 0) + 1
        return self._like(self._padded(size) + other._padded(size))

    def __neg__(self) -> "LinearizedPolynomial":
        return self._like(-self._padded(self.degree + 2))

    def __sub__(self, other: "LinearizedPolynomial") -> "LinearizedPolynomial":
        return self + -other

    def compose(self, inner: "LinearizedPolynomial") -> "LinearizedPolynomial":
        """Return self(inner(x)), the ring's product."""
        self._check_ring(inner)
        if self.degree < 0 or inner.degree < 0:
            return self._like(self.field.Zeros(0))
        result = self.field.Zeros(self.degree + inner.degree + 1)
        conjugates = self._over.conjugates(inner._coefficients, self.degree + 1)
        for i, terms in enumerate(self._coefficients[:, None] * conjugates):
            result[i : i + len(terms)] += terms
        return self._like(result)

    def left_divide(
        self, outer: "LinearizedPolynomial"
    ) -> tuple["LinearizedPolynomial", "LinearizedPolynomial"]:
        """Return f and r with self = outer(f(x)) + r(x), where r is of lower degree than outer."""
        self._check_ring(outer)
        top = outer.degree
        if top < 0:
            raise ZeroDivisionError("Cannot divide by the zero polynomial.")
        remainder = self.coefficients
        quotient = self.field.Zeros(max(self.degree - top + 1, 0))
        inverse = outer._coefficients[top] ** -1
        for i in reversed(range(len(quotient))):
            quotient[i] = self._over.frobenius(remainder[i + top] * inverse, -top)
            conjugates = self._over.conjugates(quotient[i], top + 1)
            remainder[i : i + top + 1] -= outer._coefficients * conjugates
        return self._like(quotient), self._like(remainder)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, LinearizedPolynomial):
            return NotImplemented
        return self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return f"LinearizedPolynomial({self._coefficients.tolist()}, {self._over})"

    def _key(self) -> tuple[object, ...]:
        return self._over, *self._coefficients.tolist()

    def _like(self, coefficients: object) -> "LinearizedPolynomial":
        return LinearizedPolynomial(cast(FieldArray, coefficients), q=self.q)

    def _padded(self, size: int) -> FieldArray:
        result = self._over.zeros(size)
        result[: self.degree + 1] = self._coefficients
        return result

    def _check_ring(self, other: "LinearizedPolynomial") -> None:
        if other._over is not self._over:
            raise ValueError(f"The polynomials' fields differ: {self._over} and {other._over}.")
