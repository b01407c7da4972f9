"""Finding the directions in F^n along which a generation's errors lie.

The syndromes of one column are S_j = Σ d^[j]·E for j < r, where each *locator* d is a direction,
read as an element of K, and E is the error's value there. Lost packets give locators in advance.
Surplus packets give *deviations*: values whose locators are not known.
"""

import numpy as np

from fullrank.kernel.field import PRODUCTS, Matrix, basis, null_space
from fullrank.subspace.transfer.extension import Extension, product, solve


def expand(extension: Extension, locators: Matrix, r: int) -> Matrix:
    """Return the matrix over F that takes the values at these locators to the syndromes."""
    elements = extension.padded(locators)
    blocks = [[extension.times(extension.frobenius(d, j)) for d in elements] for j in range(r)]
    return np.block(blocks) if len(locators) else np.zeros((r * extension.m, 0), dtype=np.uint8)


def locate_in_column(
    extension: Extension, n: int, syndromes: Matrix, erased: Matrix, deviations: Matrix
) -> Matrix | None:
    """Return directions that span one column's error, or None if that is past the radius."""
    r, m = syndromes.shape
    is_plain = r > 1 and not (len(erased) or len(deviations))
    if is_plain and (lone := _lone_packet(extension, n, syndromes)) is not None:
        return lone
    if len(erased) + len(deviations) > r:
        return None
    locators = _locators(extension, n, _without(extension, syndromes, deviations), erased, r)
    if locators is None:
        return None
    # The syndromes are linear over F in the locators' values, and in the deviations' locators.
    columns = [expand(extension, locators, r)]
    columns += [_directions_to_syndromes(extension, n, value, r) for value in deviations]
    if (unknowns := solve(np.hstack(columns), syndromes.reshape(-1))) is None:
        return None
    values, directions = np.split(unknowns, [len(locators) * m])
    error = product(
        np.vstack([locators, directions.reshape(-1, n)]).T,
        np.vstack([values.reshape(-1, m), deviations]),
    )
    return basis(error.T)


def directions_within(extension: Extension, n: int, checks: Matrix, r: int) -> Matrix:
    """Return the directions whose syndromes pass these checks."""
    one = np.eye(1, extension.m, dtype=np.uint8)[0]
    return null_space(product(checks, _directions_to_syndromes(extension, n, one, r)))


def _lone_packet(extension: Extension, n: int, syndromes: Matrix) -> Matrix | None:
    """The usual fault, one bad packet i that no relay has mixed, has S_j = ζ^(ij)·S_0."""
    expected = PRODUCTS[extension.twist(1)[:n, None, None], syndromes[:-1]]
    matches = np.flatnonzero((expected == syndromes[1:]).all(axis=(1, 2)))
    return np.eye(n, dtype=np.uint8)[matches] if len(matches) == 1 else None


def _without(extension: Extension, syndromes: Matrix, deviations: Matrix) -> Matrix:
    """Return syndromes in which the deviations cancel. Each costs the lowest that is left."""
    while len(deviations):
        value, twisted = deviations[0], extension.frobenius(deviations[0], 1)

        def cancel(
            earlier: Matrix, later: Matrix, v: Matrix = value, t: Matrix = twisted
        ) -> Matrix:
            return extension.multiply(v, extension.frobenius(earlier, 1)) ^ extension.multiply(
                t, later
            )

        syndromes = cancel(syndromes[:-1], syndromes[1:])
        deviations = cancel(deviations[1:], deviations[1:])
    return syndromes


def _locators(
    extension: Extension, n: int, syndromes: Matrix, erased: Matrix, r: int
) -> Matrix | None:
    """Find the least linearized polynomial that vanishes on every locator, and return its roots.

    `syndromes` are the last of the r.
    """
    m, first = extension.m, r - len(syndromes)
    for errors in range((len(syndromes) - len(erased)) // 2 + 1):
        degree = len(erased) + errors
        # Each equation is the factors of the polynomial's coefficients, whose last is 1.
        equations = [
            [extension.frobenius(d, i) for i in range(degree + 1)] for d in extension.padded(erased)
        ]
        equations += [
            [extension.frobenius(syndromes[j - first + i], -j) for i in range(degree + 1)]
            for j in range(first, r - degree)
        ]
        if not degree:
            if not syndromes.any():
                return erased
            continue
        matrix = np.block([[extension.times(each) for each in line[:-1]] for line in equations])
        found = solve(matrix, np.concatenate([line[-1] for line in equations]))
        if found is not None:
            evaluation = np.diag(extension.twist(degree))
            for i, coefficient in enumerate(found.reshape(degree, m)):
                evaluation ^= PRODUCTS[extension.times(coefficient), extension.twist(i)]
            roots = null_space(evaluation[:, :n])
            return roots if len(roots) == degree else None
    return None


def _directions_to_syndromes(extension: Extension, n: int, value: Matrix, r: int) -> Matrix:
    """Return the matrix over F that takes a direction with this error value to its syndromes."""
    times = extension.times(value)
    return np.vstack([PRODUCTS[times, extension.twist(j)][:, :n] for j in range(r)])
