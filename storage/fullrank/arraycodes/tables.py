"""A small field's arithmetic as tables, for a search that eliminates many matrices at once.

galois takes tens of microseconds for each operation, and eliminates one matrix at a time.
"""

import numpy as np
from numpy.typing import NDArray

from fullrank.kernel.field import Matrix
from fullrank.subspace.algebra.extension import Field

MAX_ORDER = 256


class Tables:
    """Matrices are the last two axes of an array of the field's integers."""

    def __init__(self, field: Field) -> None:
        self.order: int = field.order
        elements = field(np.arange(field.order))
        self._products = np.array(elements[:, None] * elements, dtype=np.uint8)
        self._differences = np.array(elements[:, None] - elements, dtype=np.uint8)
        # That of 0 is 0.
        self._inverses = (self._products == 1).argmax(axis=1)

    def product(self, left: Matrix, right: Matrix) -> Matrix:
        negated = np.zeros((), dtype=np.uint8)
        for i in range(left.shape[-1]):
            term = self._products[left[..., :, i, None], right[..., None, i, :]]
            negated = self._differences[negated, term]
        product: Matrix = self._differences[0, negated]
        return product

    def eliminate(self, stack: Matrix, count: int) -> Matrix:
        """In each matrix, clear the other rows at the first nonzero entry of its first rows.

        Each of the first `count` rows ends with a leading 1, or is zero if it depends on those
        above. A later row ends as zero if it lies in their span.
        """
        each = np.arange(len(stack))
        for i in range(count):
            factors = stack[each, :, (stack[:, i] != 0).argmax(axis=1)]
            row = self._products[self._inverses[factors[:, i, None]], stack[:, i]]
            stack = self._differences[stack, self._products[factors[:, :, None], row[:, None]]]
            stack[:, i] = row
        return stack

    def ranks(self, stack: Matrix) -> NDArray[np.intp]:
        ranks: NDArray[np.intp] = self.eliminate(stack, stack.shape[1]).any(axis=2).sum(axis=1)
        return ranks

    def inverses(self, stack: Matrix) -> Matrix:
        """Invert matrices that are known to be nonsingular."""
        size = stack.shape[1]
        identity = np.broadcast_to(np.eye(size, dtype=np.uint8), stack.shape)
        reduced = self.eliminate(np.concatenate([stack, identity], axis=2), size)
        order = reduced[:, :, :size].argmax(axis=1)
        return reduced[np.arange(len(stack))[:, None], order, size:]
