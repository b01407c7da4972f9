"""`array-K-M`: binary MDS array codes from superregular matrices.

After Theorem 2 of Cardell and Climent, *Decoding F_q-linear codes over erasure channels*. Take
a matrix over GF(2^b) whose square submatrices are all nonsingular, and replace each entry a^e
by C^e, where a is a root of a primitive polynomial and C is its b × b companion matrix. The
result is the parity matrix of a code with α = b in which any k pieces determine the data, and
all the arithmetic is XOR.

The matrix is Fullrank's own: a Cauchy matrix over the least field with n elements, scaled to
need few XORs. So n ≤ 256.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from fullrank.codes.arrays import ArrayConstruction
from fullrank.codes.construction import Construction, check_size
from fullrank.errors import InvalidCodeError
from fullrank.kernel.field import Matrix

# A primitive polynomial of each degree. Bit i is the coefficient of x^i.
POLYNOMIALS = {2: 0x7, 3: 0xD, 4: 0x13, 5: 0x25, 6: 0x43, 7: 0x83, 8: 0x11D}


class CompanionConstruction(ArrayConstruction):
    @cached_property
    def parity_matrix(self) -> Matrix:
        polynomial = POLYNOMIALS[self.alpha]
        powers = _powers(polynomial)
        order = len(powers)
        logarithms = np.zeros(order + 1, dtype=np.intp)
        logarithms[powers] = np.arange(order)
        cauchy = -logarithms[np.arange(self.k, self.n)[:, None] ^ np.arange(self.k)]
        # Scaling a column or a row keeps every square submatrix nonsingular.
        exponents = cauchy - cauchy[0]
        ones = _blocks(powers).sum(axis=(1, 2))
        for row in exponents:
            row += ones[(np.arange(order)[:, None] + row) % order].sum(axis=1).argmin()
        return expand(polynomial, exponents)


def expand(polynomial: int, exponents: ArrayLike) -> Matrix:
    """Return the binary matrix with the block C^e for each exponent e."""
    blocks = _blocks(_powers(polynomial))
    chosen = blocks[np.asarray(exponents) % len(blocks)]
    return np.concatenate([np.hstack(list(row)) for row in chosen])


def _powers(polynomial: int) -> list[int]:
    """Return a^0, a^1, .. up to the order of a, each with its coefficients as bits."""
    powers = [1]
    while len(powers) < (1 << polynomial.bit_length() - 1) - 1:
        doubled = powers[-1] << 1
        powers.append(min(doubled, doubled ^ polynomial))
    return powers


def _blocks(powers: Sequence[int]) -> Matrix:
    """Return each C^e. It multiplies by a^e, so its column j holds the bits of a^(e + j)."""
    b = len(powers).bit_length()
    columns = np.array(powers)[(np.arange(len(powers))[:, None] + np.arange(b)) % len(powers)]
    bits: Matrix = (columns[:, None, :] >> np.arange(b)[:, None] & 1).astype(np.uint8)
    return bits


def array(k: int, parities: int) -> Construction:
    name, n = f"array-{k}-{parities}", k + parities
    check_size(name, n=n, k=k)
    if parities < 1:
        raise InvalidCodeError(f"{name} has no parity piece. It needs at least 1.")
    return CompanionConstruction(name, n=n, k=k, alpha=max(2, (n - 1).bit_length()))
