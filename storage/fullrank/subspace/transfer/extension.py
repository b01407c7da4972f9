"""K = F[x]/(x^m + 2) over F = GF(256), and the linear algebra over F that decoding needs.

An element of K is its m coefficients. z^[j] is z^(256^j), and x^[1] = ζx with ζ = 2^(255/m), so
that map only scales each coefficient.
"""

import numpy as np

from fullrank.kernel import field
from fullrank.kernel.field import PRODUCTS, Matrix

# x^m + 2 is irreducible when m divides 255. Larger divisors would make decoding slow.
DEGREES = (3, 5, 15, 17, 51)


class Extension:
    def __init__(self, m: int) -> None:
        self.m = m
        powers = np.arange(m)
        # Row j has the factor of each coefficient under z -> z^[j].
        self._twists = np.array(
            [[field.power_of_two(255 // m * j * s) for s in range(m)] for j in range(m)], np.uint8
        )
        self._rotations = (powers[:, None] - powers) % m
        self._wraps = np.where(powers > powers[:, None], 2, 1).astype(np.uint8)

    def twist(self, j: int) -> Matrix:
        factors: Matrix = self._twists[j % self.m]
        return factors

    def frobenius(self, elements: Matrix, j: int) -> Matrix:
        return PRODUCTS[elements, self.twist(j)]

    def times(self, element: Matrix) -> Matrix:
        """Return the m×m matrix that multiplies a column of coefficients by the element."""
        return PRODUCTS[element[self._rotations], self._wraps]

    def multiply(self, element: Matrix, others: Matrix) -> Matrix:
        """Return the product of the element and each row."""
        return product(others, self.times(element).T)

    def padded(self, vectors: Matrix) -> Matrix:
        """Read each row, of up to m entries, as an element."""
        return np.pad(vectors, ((0, 0), (0, self.m - vectors.shape[1])))


def product(left: Matrix, right: Matrix) -> Matrix:
    terms: Matrix = np.bitwise_xor.reduce(PRODUCTS[left[:, :, None], right[None]], axis=1)
    return terms


def solve(matrix: Matrix, values: Matrix) -> Matrix | None:
    """Return some v with matrix·v = values, or None."""
    solution = field.express(values[None], matrix.T)
    return None if solution is None else solution[0]
