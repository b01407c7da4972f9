"""The matrices of low rank in an affine space over GF(p), found exactly and without listing it.

A matrix has rank at most r only if some combination of any r + 1 of its rows is zero. That a given
combination is zero is a linear condition on the matrix, so it holds on a smaller affine space. The
search tries each of the (p^(r+1) - 1)/(p - 1) combinations, and goes on in the space that each
leaves. It first sets aside the combinations that are zero all over a space, so every branch
shrinks, and it ends at a space that has only r rows left. The work follows p^r and the number of
answers, and not the size of the space.

The matrices are many and small, and galois takes several times as long as numpy to reduce one.
"""

from collections import deque
from collections.abc import Iterator
from itertools import product
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Integers: TypeAlias = NDArray[Any]

# Up to here a sum of 2^15 products fits in 64 bits.
LARGEST_NATIVE_PRIME = 1 << 24


class SearchLimitError(Exception):
    """The search would take more steps than it was given."""


class LowRankSearch:
    """Searches the matrices Σ z_i·pencil[i] with z_0 = 1, in `limit` steps for all calls together.

    A space of such z is given by its reduced echelon basis: a point, and then its directions.
    A step is one combination tried or one point listed.
    """

    def __init__(self, pencil: Integers, p: int, limit: int) -> None:
        self._p, self._steps_left = p, limit
        self._type = np.int64 if p <= LARGEST_NATIVE_PRIME else object
        self._pencil = pencil.astype(self._type)

    def spaces(self, rank: int) -> Iterator[Integers]:
        """Yield spaces, which may overlap, whose union is the z that give at most this rank."""
        # Breadth first, with each space's steps paid when it is queued, so that a search which
        # is too long stops before it has done most of them.
        whole = np.eye(len(self._pencil), dtype=np.int64).astype(self._type)
        queue: deque[Iterator[Integers]] = deque([iter([whole])])
        seen = set()
        while queue:
            for space in queue.popleft():
                if (key := tuple(space.ravel().tolist())) in seen:
                    continue
                seen.add(key)
                matrices, spare = self._simplified(self._matrices(space), rank)
                if spare < 0:
                    continue
                combinations = (self._p ** (spare + 1) - 1) // (self._p - 1)
                if matrices.shape[1] <= spare:
                    yield space
                elif self._p ** (len(space) - 1) <= combinations:
                    queue.append(self.points(space))
                else:
                    self._pay(combinations)
                    queue.append(self._branches(space, matrices[:, : spare + 1].copy()))

    def points(self, space: Integers) -> Iterator[Integers]:
        """Pay for the points of a space now, and give each as a space of its own."""
        self._pay(self._p ** (len(space) - 1))
        return (self._times([[1, *digits]], space) for digits in self._words(len(space) - 1))

    def rank(self, point: Integers) -> int:
        return len(self._echelon(self._matrices(point)[0]))

    def _matrices(self, space: Integers) -> Integers:
        flat = self._times(space, self._pencil.reshape(len(self._pencil), -1))
        return flat.reshape(len(space), *self._pencil.shape[1:])

    def _simplified(self, matrices: Integers, rank: int) -> tuple[Integers, int]:
        """Return smaller matrices, and the rank that they may have. It is negative if none can."""
        count, height, _ = matrices.shape
        # Write every row in a basis that starts with one for the rows of the directions. What the
        # point has beyond those, no direction can cancel, so it adds its rank to every matrix.
        stacked = np.roll(matrices, -1, axis=0).reshape(count * height, -1)
        columns = self._echelon(stacked.T)
        fixed = (columns[:, :-height] == 0).all(axis=1)
        if (spare := rank - int(fixed.sum())) < 0:
            return matrices, spare
        rest = columns[~fixed].T.reshape(count, height, len(columns) - int(fixed.sum()))
        cancellable = self._null_space(columns[fixed, -height:])
        rest = self._times(cancellable, np.roll(rest, 1, axis=0))
        rows = self._echelon(np.concatenate(list(rest), axis=1))
        return rows.reshape(len(rows), count, rest.shape[2]).swapaxes(0, 1), spare

    def _branches(self, space: Integers, rows: Integers) -> Iterator[Integers]:
        """Yield, for each combination of the rows, the part of the space where it is zero."""
        height = rows.shape[1]
        for lead in range(height):
            for digits in self._words(height - lead - 1):
                solutions = self._null_space(self._times([1, *digits], rows[:, lead:]).T)
                if solutions[:, 0].any():
                    yield self._echelon(self._times(solutions, space))

    def _words(self, length: int) -> Iterator[tuple[int, ...]]:
        return product(*[range(self._p)] * length)

    def _pay(self, steps: int) -> None:
        self._steps_left -= steps
        if self._steps_left < 0:
            raise SearchLimitError

    def _times(self, left: Integers | list[Any], right: Integers) -> Integers:
        return np.asarray(np.asarray(left, dtype=self._type) @ right % self._p)

    def _echelon(self, matrix: Integers) -> Integers:
        """Return the reduced echelon form without its zero rows."""
        rows: Integers = matrix[(matrix != 0).any(axis=1)]
        p = self._p
        for top in range(len(rows)):
            used = rows[top:] != 0
            if not (live := used.any(axis=0)).any():
                return rows[:top]
            column = int(live.argmax())
            chosen = top + int(used[:, column].argmax())
            pivot = rows[chosen] * pow(int(rows[chosen, column]), -1, p) % p
            rows[chosen] = rows[top]
            others = np.flatnonzero(rows[:, column])
            rows[others] = (rows[others] - rows[others, column, None] * pivot) % p
            rows[top] = pivot
        return rows

    def _null_space(self, matrix: Integers) -> Integers:
        """Return a basis of the x with matrix·x = 0, a vector a row."""
        reduced, width = self._echelon(matrix), matrix.shape[1]
        pivots = (reduced != 0).argmax(axis=1)
        free = np.delete(np.arange(width), pivots)
        basis = np.eye(width, dtype=np.int64)[free].astype(self._type)
        basis[:, pivots] = -reduced[:, free].T % self._p
        return basis
