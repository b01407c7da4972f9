"""Kernels made of circular shifts, which are closed under products and need no redundant row.

L is odd, and f is a factor of x^L + 1 of degree J. A *unit* is J rows, read as a polynomial whose
coefficient of x^c is row c. The kernel K(a) pads a unit with zeros to L rows, adds up its
rotations by the exponents of a, and folds the sum back to J rows. That multiplies it by a modulo f.
"""

import operator
from collections.abc import Iterable

import numpy as np

from fullrank.codes.arrays import Piece, add
from fullrank.codes.circular import diagonals
from fullrank.codes.construction import Builder
from fullrank.errors import InvalidCodeError
from fullrank.kernel.field import Matrix
from fullrank.multicast import polynomials

MAX_LENGTH = 255


class ShiftKernels:
    """The kernels of one odd `length` L and one `modulus` f, by default the L-th cyclotomic.

    A polynomial is an integer whose bit i is the coefficient of x^i. Raises InvalidCodeError
    unless 3 ≤ L ≤ 255 and f divides x^L + 1.
    """

    def __init__(self, length: int, *, modulus: int | None = None) -> None:
        self.length = length = operator.index(length)
        if not (3 <= length <= MAX_LENGTH and length % 2):
            raise InvalidCodeError(f"The length must be odd and 3 to {MAX_LENGTH}, not {length}.")
        self.modulus = polynomials.cyclotomic(length) if modulus is None else _checked(modulus)
        if self.modulus < 2 or polynomials.divide(1 << length | 1, self.modulus)[1]:
            choices = ", ".join(map(bin, polynomials.factors(1 << length | 1, length)))
            raise InvalidCodeError(
                f"The modulus must divide x^{length} + 1. Use a product of some of {choices}."
            )
        self.rows = polynomials.degree(self.modulus)
        self.order = len(polynomials.doubling_orbit(1, length))
        self._ring = polynomials.Ring(self.modulus, self.order)

    def __repr__(self) -> str:
        return f"ShiftKernels({self.length}, modulus={self.modulus:#b})"

    def matrix(self, a: int, *, dual: bool = False) -> Matrix:
        """Return the J × J binary matrix K(a), by which a unit is multiplied as a row vector.

        The `dual` family unfolds a unit to L rows first, and cuts the sum to its first J. It
        unfolds by the reciprocal of f, so that its products are modulo f too.
        """
        identity = np.eye(self.length, dtype=int)
        circulant = np.zeros_like(identity)
        for shift in polynomials.exponents(_checked(a)):
            circulant ^= np.roll(identity, shift, axis=1)
        pad = identity[: self.rows]
        modulus = int(f"{self.modulus:b}"[::-1], 2) if dual else self.modulus
        words = (polynomials.divide(1 << i, modulus)[1] for i in range(self.length))
        fold = np.array([[word >> c & 1 for c in range(self.rows)] for word in words])
        kernel: Matrix = fold.T @ circulant @ pad.T if dual else pad @ circulant @ fold
        return (kernel % 2).astype(np.uint8)

    def multiply(self, a: int, b: int) -> int:
        """Return the polynomial of the kernel K(a)·K(b)."""
        return self._ring.multiply(_checked(a), _checked(b))

    def inverse(self, a: int) -> int:
        """Return the polynomial of K(a)'s inverse, or raise ZeroDivisionError if there is none."""
        if (common := polynomials.gcd(_checked(a), self.modulus)) != 1:
            raise ZeroDivisionError(
                f"K({a:#b}) is singular: it shares the factor {common:#b} with the modulus."
            )
        return self._ring.inverse(a)


def combine(kernels: ShiftKernels, builder: Builder, terms: Iterable[tuple[int, Piece]]) -> Piece:
    """Add the steps for Σ unit·K(a) to a program. All the rotations share one fold."""
    shifted = ((shift, unit) for a, unit in terms for shift in polynomials.exponents(a))
    rows = diagonals(shifted, kernels.length)
    for i in range(kernels.rows, kernels.length):
        overflow = add(builder, rows[i])
        for c in polynomials.exponents(polynomials.divide(1 << i, kernels.modulus)[1]):
            rows[c].append(overflow)
    return [add(builder, row) for row in rows[: kernels.rows]]


def _checked(polynomial: int) -> int:
    if (checked := operator.index(polynomial)) < 0:
        raise ValueError(f"A polynomial is an integer from 0 up, not {checked}.")
    return checked
