"""Superregular matrices: those whose square submatrices are all nonsingular."""

import math
from itertools import combinations

import numpy as np
from galois import FieldArray
from numpy.typing import NDArray

from fullrank.arraycodes import fields
from fullrank.errors import InvalidCodeError
from fullrank.subspace.algebra.extension import nonzero

MAX_MINORS = 1_000_000

# The rows and the columns of a square submatrix.
Minor = tuple[tuple[int, ...], tuple[int, ...]]


def singular_minor(matrix: FieldArray) -> Minor | None:
    """Return the rows and columns of a smallest singular square submatrix, or None if none is.

    A Cauchy matrix may have any size, whatever its rows and columns are scaled by. For another,
    every minor is computed, and more than 1,000,000 raise InvalidCodeError.
    """
    height, width = fields.checked_matrix(matrix, "matrix").shape
    if zeros := np.argwhere(~nonzero(matrix)).tolist():
        return (zeros[0][0],), (zeros[0][1],)
    if min(height, width) == 1:
        return None
    if rows := _proportional_rows(matrix):
        return rows, (0, 1)
    if columns := _proportional_rows(matrix.T):
        return (0, 1), columns
    # If the entries' inverses have rank 2, entry (i, j) is 1/det(P_i, Q_j) for points P and Q of
    # the projective line. Each minor is then a Cauchy determinant, which is zero only if two rows
    # or two columns are proportional.
    if not nonzero((matrix**-1).row_reduce(ncols=2)[2:]).any():
        return None
    if math.comb(height + width, height) - 1 > MAX_MINORS:
        raise InvalidCodeError(
            f"A {height} × {width} matrix has more than {MAX_MINORS:,} minors, which is too many "
            "to check. Use a smaller matrix, or a Cauchy matrix, which needs no such check."
        )
    return _first_zero_minor(matrix)


def _proportional_rows(matrix: FieldArray) -> tuple[int, int] | None:
    seen: dict[tuple[int, ...], int] = {}
    for index, row in enumerate((matrix / matrix[:, :1]).tolist()):
        if (earlier := seen.setdefault(tuple(row), index)) != index:
            return earlier, index
    return None


def _first_zero_minor(matrix: FieldArray) -> Minor | None:
    """Compute all the minors of each size at once, by Laplace's expansion along their last row."""
    minors = matrix
    for size in range(2, min(matrix.shape) + 1):
        (rows, fewer_rows), (columns, fewer_columns) = (_subsets(n, size) for n in matrix.shape)
        smaller, minors = minors, type(matrix).Zeros((len(rows), len(columns)))
        for place in range(size):
            entries = matrix[np.ix_(rows[:, -1], columns[:, place])]
            # Taking the sum so far from each term makes the signs alternate.
            minors = entries * smaller[np.ix_(fewer_rows[:, -1], fewer_columns[:, place])] - minors
        if not (is_regular := nonzero(minors)).all():
            row, column = np.unravel_index(is_regular.argmin(), is_regular.shape)
            return tuple(rows[row].tolist()), tuple(columns[column].tolist())
    return None


def _subsets(count: int, size: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """List the subsets of this size, and where each is listed without its member at each place."""
    places = {subset: i for i, subset in enumerate(combinations(range(count), size - 1))}
    subsets = list(combinations(range(count), size))
    fewer = [[places[subset[:i] + subset[i + 1 :]] for i in range(size)] for subset in subsets]
    return np.array(subsets), np.array(fewer)
