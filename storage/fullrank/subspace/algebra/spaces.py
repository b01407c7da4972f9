"""Subspaces over GF(q) of K^w, where K is a galois field, and the two metrics.

The subspace distance is dim(U + V) - dim(U ∩ V), and the rank distance is the dimension of the
span of the rows of a difference (Mahdavifar, *List Decoding of Subspace Codes and Rank-Metric
Codes*, §2.2.1 and §5.2.1).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from galois import FieldArray

from fullrank.subspace.algebra.extension import (
    Elements,
    Field,
    Message,
    echelon,
    extension,
    join,
    reshape,
)


class Subspace:
    """The span over GF(q) of the rows of a matrix, immutable.

    The rows may be dependent. q defaults to the field's characteristic.
    """

    def __init__(self, rows: FieldArray, *, q: int | None = None) -> None:
        self._over = extension(type(rows), q)
        if rows.ndim != 2 or not rows.shape[1]:
            raise ValueError(f"Expected a matrix with a vector a row, and got shape {rows.shape}.")
        self._width: int = rows.shape[1]
        self._reduced = self._over.reduce(rows)

    @property
    def field(self) -> Field:
        return self._over.field

    @property
    def q(self) -> int:
        return self._over.q

    @property
    def width(self) -> int:
        """The number of field elements in a vector."""
        return self._width

    @property
    def dimension(self) -> int:
        return len(self._reduced) // self._over.d

    @property
    def basis(self) -> FieldArray:
        """A basis over GF(q), a vector a row. Equal subspaces give the same one."""
        return self._basis.copy()

    @cached_property
    def _basis(self) -> FieldArray:
        return self._over.contract(self._reduced[:: self._over.d])

    def distance(self, other: "Subspace") -> int:
        """Return dim(self + other) - dim(self ∩ other)."""
        self._check_ambient(other)
        together = len(echelon(join(self._reduced, other._reduced))) // self._over.d
        return 2 * together - self.dimension - other.dimension

    def __add__(self, other: "Subspace") -> "Subspace":
        if not isinstance(other, Subspace):
            return NotImplemented
        self._check_ambient(other)
        return Subspace(join(self._basis, other._basis), q=self.q)

    def __le__(self, other: "Subspace") -> bool:
        if not isinstance(other, Subspace):
            return NotImplemented
        return self.distance(other) == other.dimension - self.dimension

    def __contains__(self, vector: Elements) -> bool:
        return Subspace(self._over.array(vector)[None], q=self.q) <= self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Subspace):
            return NotImplemented
        return self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        return f"Subspace(dimension {self.dimension}, width {self.width}, {self._over})"

    def _random_vectors(self, count: int, rng: np.random.Generator) -> FieldArray:
        if not count or not self.dimension:
            return self._over.zeros(count, self.width)
        mix = self._over.prime.Random((count, len(self._reduced)), seed=rng)
        return self._over.contract(mix @ self._reduced)

    def _key(self) -> tuple[object, ...]:
        return self._over, self.width, *self._reduced.reshape(-1).tolist()

    def _check_ambient(self, other: "Subspace") -> None:
        if other._over is not self._over or other.width != self.width:
            raise ValueError(f"{self} and {other} do not lie in the same space.")


@dataclass(frozen=True)
class AffineSpace:
    """The messages `offset + v` for v in `directions`. It can be huge, so it is not iterable."""

    offset: Message
    directions: Subspace

    @property
    def dimension(self) -> int:
        """The dimension over GF(q): the space holds q^dimension messages."""
        return self.directions.dimension

    def __contains__(self, message: Elements) -> bool:
        over = self.directions._over
        vector = over.array(message)
        if vector.shape != (len(self.offset),):
            return False
        return vector - over.array(self.offset) in self.directions


def rank_distance(first: FieldArray, second: FieldArray, *, q: int | None = None) -> int:
    """Return the dimension over GF(q) of the span of the rows of first - second.

    A row of a vector is one element. q defaults to the field's characteristic.
    """
    second = extension(type(first), q).array(second)
    if first.shape != second.shape or first.ndim not in (1, 2) or not first.size:
        raise ValueError(
            f"Expected two vectors or matrices of one shape, and got {first.shape} and "
            f"{second.shape}."
        )
    return Subspace(reshape(first - second, len(first), -1), q=q).dimension


def direct_sum(parts: list[FieldArray], q: int) -> Subspace:
    """Return the vectors whose i-th entry lies in the span of the elements parts[i]."""
    rows = type(parts[0]).Zeros((sum(map(len, parts)), len(parts)))
    start = 0
    for column, part in enumerate(parts):
        rows[start : start + len(part), column] = part
        start += len(part)
    return Subspace(rows, q=q)
