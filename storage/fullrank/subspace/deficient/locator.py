"""Which pages differ, from the syndromes S[j] = Σ_i 2^(ij)·Δ_i of their differences Δ_i.

The *locator* of c changed pages is the monic Λ of degree c with a root 2^i for each of them. With
s syndromes, Σ_t Λ_t·S[j + t] = 0 for all j < s - c. No other monic polynomial of degree up to c
does this if s ≥ 2c, nor if s > c and the differences are linearly independent: in either case
the equations force it to vanish at every changed page.
"""

from bisect import bisect_left
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fullrank import kernel
from fullrank.kernel import field
from fullrank.kernel.field import Matrix

_POWERS = np.array([field.power_of_two(exponent) for exponent in range(255)], dtype=np.uint8)


def check_rows(rows: range, pages: int) -> Matrix:
    """Return those rows of the matrix A[j, i] = 2^(ij)."""
    return _POWERS[np.outer(rows, range(pages)).astype(np.intp) % 255]


def product(matrix: Matrix, rows: Matrix) -> Matrix:
    result = np.empty((len(matrix), rows.shape[1]), dtype=np.uint8)
    kernel.run(kernel.matrix_program(matrix), [np.ascontiguousarray(rows)], [result])
    return result


def changed_pages(syndromes: Matrix, pages: int) -> list[int] | None:
    """Return the roots of the least locator, or None if it does not name that many pages."""
    count = len(syndromes)
    basis = _column_basis(syndromes)
    if not len(basis):
        return []

    @cache
    def lower_terms(degree: int) -> Matrix | None:
        windows = sliding_window_view(basis, degree + 1, axis=1).reshape(-1, degree + 1).T
        return field.express(windows[degree:], windows[:degree])

    # The rank is a lower bound on the degree, and a solution times z is one of the next degree.
    degree = len(basis)
    if degree < count and lower_terms(degree) is None:
        degree = bisect_left(range(count), True, degree, key=lambda d: lower_terms(d) is not None)
    if degree == count or (terms := lower_terms(degree)) is None:
        return None
    powers = check_rows(range(degree + 1), pages)
    roots = np.flatnonzero(product(terms, powers[:degree])[0] == powers[degree])
    return [int(root) for root in roots] if len(roots) == degree else None


def _column_basis(syndromes: Matrix) -> Matrix:
    """Return rows that span the columns, so that the small algebra never sees a whole page."""
    count = len(syndromes)
    basis = np.empty((0, count), dtype=np.uint8)
    outside = syndromes
    while len(columns := np.flatnonzero(outside.any(axis=0))):
        # Neighbouring bytes tend to belong to one change, so a spread sample ends this sooner.
        sample = syndromes[:, columns[:: -(-len(columns) // (2 * count))]]
        basis = field.basis(np.concatenate([basis, sample.T]))
        if len(basis) == count:
            break
        outside = product(field.null_space(basis), syndromes)
    return basis
