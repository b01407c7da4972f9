"""MDS array codes over GF(q), from a superregular matrix over GF(q^b).

After Theorem 2 of Cardell and Climent, *Decoding F_q-linear codes over erasure channels*. Let a be
a primitive element of GF(q^b), and C the companion matrix of its minimal polynomial over GF(q). The
map ψ that takes a^e to C^e keeps sums and products, so it turns a superregular matrix into one in
which every square of blocks is nonsingular. Column j of ψ(z) holds z·a^j in the basis 1, a, ..,
a^(b-1), so no logarithm is needed.
"""

from typing import cast

import galois
import numpy as np
from galois import FieldArray

from fullrank.arraycodes import fields
from fullrank.arraycodes.code import ArrayCode, check_length
from fullrank.arraycodes.superregular import singular_minor
from fullrank.errors import InvalidCodeError
from fullrank.subspace.algebra.extension import (
    Extension,
    Field,
    extension,
    join,
    nonzero,
    powers,
    reshape,
)

# Elements of GF(q) that are tried at a time as the image of its generator.
_BATCH = 256
# That search may go through all of GF(q), unless q is prime.
MAX_PRIME_POWER = 1 << 20


class CompanionCode(ArrayCode):
    """The MDS code with the parity checks (Ψ(A) | I), for an m × l superregular `matrix` A.

    A is over GF(q^b), and q defaults to the characteristic. The code has n = m + l, k = l and
    α = b. It is over `galois.GF(q)`, or over A's own field if b = 1. The primitive element is that
    of A's field. Raises InvalidCodeError, naming a singular minor, if A is not superregular.
    """

    def __init__(self, matrix: FieldArray, *, q: int | None = None) -> None:
        over = extension(type(fields.checked_matrix(matrix, "matrix")), q)
        check_length(sum(matrix.shape) * over.m)
        if over.d > 1 and over.q > MAX_PRIME_POWER:
            raise InvalidCodeError(
                f"q must be a prime, or at most {MAX_PRIME_POWER:,}. It is {over.q:,}."
            )
        if minor := singular_minor(matrix):
            rows, columns = map(list, minor)
            raise InvalidCodeError(
                f"The matrix is not superregular: its minor on rows {rows} and columns {columns} "
                f"is 0 in {over.field.name}. They count from 0."
            )
        scalars = _scalar_basis(over)
        blocks = _expand(over, scalars, matrix)
        identity = type(blocks).Identity(blocks.shape[1])
        super().__init__(join(identity, -blocks.T, axis=1), alpha=over.m)
        self._companion = _expand(over, scalars, reshape(over.field.primitive_element, 1, 1))

    @property
    def companion(self) -> FieldArray:
        """C, with ones below its diagonal and the negated coefficients in its last column."""
        return self._companion.copy()

    @property
    def polynomial(self) -> galois.Poly:
        """The primitive polynomial of degree b over GF(q), of which C is the companion matrix."""
        return galois.Poly([1, *(-self._companion[::-1, -1]).tolist()], field=self.field)


def _expand(over: Extension, scalars: FieldArray, matrix: FieldArray) -> FieldArray:
    """Return Ψ(matrix)."""
    (height, width), b = matrix.shape, over.m
    digits = over.expand(reshape(matrix[:, :, None] * over.basis, height, -1))
    by_place = type(scalars)(np.asarray(digits).reshape(-1, over.d).T)
    columns = fields.product(scalars, by_place).reshape(height, width * b, b)
    return reshape(cast(FieldArray, columns.swapaxes(1, 2)), height * b, width * b)


def _scalar_basis(over: Extension) -> FieldArray:
    """Return what `over.scalar_basis`, which lies in the large field, is in the code's field."""
    if over.m == 1:
        return over.scalar_basis
    field: Field = galois.GF(over.q)
    if over.d == 1:
        return field([1])
    # The generator g must go to an element whose d-th power is the same combination of its lower
    # powers. With galois's default polynomials that is x, which is tried first.
    weights = field(over.expand(reshape(over.generator**over.d, 1, 1))[0, : over.d].tolist())
    for start in range(field.characteristic, over.q, _BATCH):
        candidates = field(np.arange(start, min(start + _BATCH, over.q)))
        table = candidates ** np.arange(over.d + 1)[:, None]
        if len(roots := candidates[~nonzero(table[-1] - fields.product(weights, table[:-1]))]):
            return powers(roots[0], over.d)
    raise AssertionError("an irreducible polynomial of degree d has a root in GF(p^d)")
