"""GF(256) modulo 0x11D: scalars, and the small matrices that plans are made from.

Bulk data never passes through here; it goes through programs.
"""

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.uint8]

_MODULUS = 0x11D
# The size of an outer product from which a table of multiples is worth making.
_TABLE_PAYS = 1 << 16


def _powers_of_two() -> Matrix:
    powers = [1]
    while len(powers) < 255:
        doubled = powers[-1] << 1
        powers.append(doubled ^ _MODULUS if doubled > 255 else doubled)
    return np.array(powers, dtype=np.uint8)


_EXP = _powers_of_two()
_LOG = np.zeros(256, dtype=np.int16)
_LOG[_EXP] = np.arange(255)

PRODUCTS: Matrix = _EXP[(_LOG[:, None] + _LOG[None, :]) % 255]
PRODUCTS[0, :] = PRODUCTS[:, 0] = 0
PRODUCTS.flags.writeable = False


def multiply(a: int, b: int) -> int:
    return int(PRODUCTS[a, b])


def inverse(a: int) -> int:
    if a == 0:
        raise ZeroDivisionError("0 has no inverse in GF(256)")
    return int(_EXP[-int(_LOG[a]) % 255])


def power_of_two(exponent: int) -> int:
    return int(_EXP[exponent % 255])


def outer(column: Matrix, row: Matrix) -> Matrix:
    """Return the matrix whose line i is column[i] times the row."""
    if len(column) * len(row) < _TABLE_PAYS:
        return PRODUCTS[column][:, row]
    # Copying lines of a table of all the row's multiples is far quicker than a look-up a byte.
    multiples = np.zeros((256, len(row)), dtype=np.uint8)
    for bit in range(8):
        factor = 1 << bit
        np.bitwise_xor(multiples[:factor], PRODUCTS[factor][row], out=multiples[factor:][:factor])
    return multiples[column]


def product(left: Matrix, right: Matrix) -> Matrix:
    total = np.zeros((len(left), right.shape[1]), dtype=np.uint8)
    for column, row in zip(left.T, right, strict=True):
        used = np.flatnonzero(column)
        total[used] ^= outer(column[used], row)
    return total


def reduce(matrix: Matrix, columns: int) -> tuple[Matrix, list[int]]:
    """Return the reduced row echelon form and its pivot columns.

    Pivots are sought from left to right in the first `columns` columns only.
    """
    reduced = matrix.copy()
    pivots: list[int] = []
    for column in range(columns):
        top = len(pivots)
        if top == len(reduced):
            break
        candidates = np.flatnonzero(reduced[top:, column])
        if not len(candidates):
            continue
        chosen = top + int(candidates[0])
        reduced[[top, chosen]] = reduced[[chosen, top]]
        reduced[top] = PRODUCTS[inverse(int(reduced[top, column]))][reduced[top]]
        others = np.flatnonzero(reduced[:, column])
        others = others[others != top]
        reduced[others, column:] ^= outer(reduced[others, column], reduced[top, column:])
        pivots.append(column)
    return reduced, pivots


def basis(rows: Matrix) -> Matrix:
    """Return the one basis of the rows' span that is in reduced echelon form."""
    reduced, pivots = reduce(rows, rows.shape[1])
    return reduced[: len(pivots)]


def rank(matrix: Matrix) -> int:
    return len(reduce(matrix, matrix.shape[1])[1])


def null_space(matrix: Matrix) -> Matrix:
    """Return, as rows, a basis of the v with matrix·v = 0."""
    width = matrix.shape[1]
    reduced, pivots = reduce(matrix, width)
    free = [column for column in range(width) if column not in pivots]
    vectors = np.eye(width, dtype=np.uint8)[free]
    vectors[:, pivots] = reduced[: len(pivots), free].T
    return vectors


def express(wanted: Matrix, known: Matrix) -> Matrix | None:
    """Return X with X·known = wanted, or None if a wanted row is outside the known rows' span.

    A known row that depends on earlier ones gets coefficient 0, so order them by preference.
    """
    count = len(known)
    reduced, pivots = reduce(np.concatenate([known, wanted]).T, count)
    if reduced[len(pivots) :, count:].any():
        return None
    solution = np.zeros((len(wanted), count), dtype=np.uint8)
    solution[:, pivots] = reduced[: len(pivots), count:].T
    return solution
