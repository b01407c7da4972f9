"""Kernels made of circular shifts, which are closed under products and need no redundant row.

L is prime to p, and f is a factor of x^L - 1 over GF(p), of degree J. A *unit* is J rows, read as a
polynomial whose coefficient of x^c is row c. The kernel K(a) pads a unit with zeros to L rows, adds
up its rotations by the exponents of a, each times its coefficient, and folds the sum back to J
rows. That multiplies it by a modulo f.
"""

import operator
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fullrank import kernel
from fullrank.codes.arrays import Piece, add
from fullrank.codes.construction import Builder
from fullrank.codes.families.circular import diagonals
from fullrank.errors import InvalidCodeError
from fullrank.kernel import ProgramBuilder
from fullrank.kernel.field import Matrix
from fullrank.multicast import polynomials
from fullrank.multicast.polynomials import Ring

MAX_LENGTH = 255
# A symbol is a byte.
MAX_PRIME = 251
# Sums over GF(p) are 64 bits wide, so a long unit is taken this many columns at a time.
_COLUMNS = 4096


class ShiftKernels:
    """The kernels over GF(p) of one `length` L and one `modulus` f, by default the L-th cyclotomic.

    A polynomial is an integer whose digit i in base p is the coefficient of x^i. Raises
    InvalidCodeError unless p is a prime up to 251 that does not divide L, 2 ≤ L ≤ 255, and f is
    monic and divides x^L - 1.
    """

    def __init__(self, length: int, *, modulus: int | None = None, p: int = 2) -> None:
        self.length = length = operator.index(length)
        self.p = p = operator.index(p)
        if not (2 <= p <= MAX_PRIME and all(p % divisor for divisor in range(2, p))):
            raise InvalidCodeError(f"p must be a prime from 2 to {MAX_PRIME}, not {p}.")
        if not (2 <= length <= MAX_LENGTH and length % p):
            rule = "odd and 3" if p == 2 else f"no multiple of {p}, and 2"
            raise InvalidCodeError(f"The length must be {rule} to {MAX_LENGTH}, not {length}.")
        self._base = base = polynomials.over(p)
        self.modulus = (
            polynomials.cyclotomic(base, length) if modulus is None else _checked(modulus)
        )
        self._check_modulus()
        self.rows = base.degree(self.modulus)
        self.order = len(base.orbit(1, length))
        self._ring = Ring(base, self.modulus)

    def __repr__(self) -> str:
        prime = "" if self.p == 2 else f", p={self.p}"
        return f"ShiftKernels({self.length}, modulus={self._base.show(self.modulus)}{prime})"

    def matrix(self, a: int, *, dual: bool = False) -> NDArray[np.integer[Any]]:
        """Return the J × J matrix K(a), by which a unit is multiplied as a row vector.

        The `dual` family unfolds a unit to L rows first, and cuts the sum to its first J. It
        unfolds by the reciprocal of f, so that its products are modulo f too.
        """
        identity = np.eye(self.length, dtype=np.int64)
        circulant = np.zeros_like(identity)
        for shift, coefficient in self._base.terms(_checked(a)):
            circulant += coefficient * np.roll(identity, shift, axis=1)
        if dual:
            reciprocal = self._base.number(reversed(self._base.digits(self.modulus)))
            product = _fold(Ring(self._base, reciprocal), self.length).T @ circulant[:, : self.rows]
        else:
            product = circulant[: self.rows] @ _fold(self._ring, self.length)
        # A product of byte matrices wraps round at 256, which is harmless only modulo 2.
        return (product % self.p).astype(np.uint8 if self.p == 2 else np.int64)

    def multiply(self, a: int, b: int) -> int:
        """Return the polynomial of the kernel K(a)·K(b)."""
        return self._ring.multiply(_checked(a), _checked(b))

    def inverse(self, a: int) -> int:
        """Return the polynomial of K(a)'s inverse, or raise ZeroDivisionError if there is none."""
        if (common := self._base.gcd(a := _checked(a), self.modulus)) != 1:
            show = self._base.show
            raise ZeroDivisionError(
                f"K({show(a)}) is singular: it shares the factor {show(common)} with the modulus."
            )
        return self._ring.inverse(a)

    def _check_modulus(self) -> None:
        base, length, period = self._base, self.length, self._base.period(self.length)
        is_monic = self.p <= self.modulus <= period and base.digits(self.modulus)[-1] == 1
        if is_monic and not base.divide(period, self.modulus)[1]:
            return
        orders = (order for order in range(1, length + 1) if length % order == 0)
        factors = sorted(f for order in orders for f in polynomials.cyclotomic_factors(base, order))
        rule = f"divide x^{length} + 1" if self.p == 2 else f"be monic and divide x^{length} - 1"
        raise InvalidCodeError(
            f"The modulus must {rule}. Use a product of some of "
            f"{', '.join(map(base.show, factors))}."
        )


def combine(kernels: ShiftKernels, terms: Sequence[tuple[int, Matrix]], out: Matrix) -> None:
    """Write Σ unit·K(a), for polynomials of degree below L. All the rotations share one fold."""
    (_combine_bits if kernels.p == 2 else _combine_symbols)(kernels, terms, out)


def _combine_bits(kernels: ShiftKernels, terms: Sequence[tuple[int, Matrix]], out: Matrix) -> None:
    builder: Builder = ProgramBuilder()
    labels = [[(i, row) for row in range(kernels.rows)] for i in range(len(terms))]
    units: list[Piece] = [[builder.input(label) for label in unit] for unit in labels]
    shifted = (
        (shift, unit)
        for (a, _), unit in zip(terms, units, strict=True)
        for shift, _ in kernels._base.terms(a)
    )
    rows, fold = diagonals(shifted, kernels.length), _fold(kernels._ring, kernels.length)
    for i in range(kernels.rows, kernels.length):
        overflow = add(builder, rows[i])
        for c in np.flatnonzero(fold[i]):
            rows[c].append(overflow)
    sums = [add(builder, row) for row in rows[: kernels.rows]]
    program, _ = builder.finish(sums, keep=[label for unit in labels for label in unit])
    kernel.run(program, [unit for _, unit in terms], [out])


def _combine_symbols(
    kernels: ShiftKernels, terms: Sequence[tuple[int, Matrix]], out: Matrix
) -> None:
    length, rows = kernels.length, kernels.rows
    overflow = _fold(kernels._ring, length)[rows:].T
    shifted = [(unit, kernels._base.terms(a)) for a, unit in terms]
    for start in range(0, out.shape[1], _COLUMNS):
        columns = slice(start, start + _COLUMNS)
        # The second L rows take what a rotation carries past the end.
        total = np.zeros((2 * length, out[:, columns].shape[1]), dtype=np.int64)
        for unit, shifts in shifted:
            for shift, coefficient in shifts:
                total[shift : shift + rows] += np.int64(coefficient) * unit[:, columns]
        total = total[:length] + total[length:]
        out[:, columns] = (total[:rows] + overflow @ total[rows:]) % kernels.p


@lru_cache(maxsize=32)
def _fold(ring: Ring, length: int) -> NDArray[np.int64]:
    """Return the L × J matrix whose row i holds the coefficients of x^i in the ring."""
    fold, power = np.zeros((length, ring.base.degree(ring.modulus)), dtype=np.int64), 1
    for row in fold:
        digits = ring.base.digits(power)
        row[: len(digits)] = digits
        power = ring.reduce(power * ring.base.p)
    return fold


def _checked(polynomial: int) -> int:
    if (checked := operator.index(polynomial)) < 0:
        raise ValueError(f"A polynomial is an integer from 0 up, not {checked}.")
    return checked
