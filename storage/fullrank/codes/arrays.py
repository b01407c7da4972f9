"""Array codes: those with α rows in a piece that are given by their dense parity matrix.

Several pieces are decoded by Algorithm 1 of Cardell and Climent, *Decoding F_q-linear codes
over erasure channels*: take the known data out of as many parities as there are unknown data
pieces, and solve what is left. The known data goes through the family's own encoder, so a
schedule that makes encoding cheap makes decoding cheap too.
"""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from fullrank import kernel
from fullrank.codes.construction import Builder, Construction, Regeneration
from fullrank.errors import InvalidCodeError
from fullrank.kernel import ProgramBuilder, Value, field
from fullrank.kernel.field import Matrix

# This keeps the system that a decoder solves within 1,024 rows.
MAX_MATRIX_ENTRIES = 1 << 20

# A piece's α rows in a program under construction.
Piece = list[Value]


class ArrayConstruction(Construction):
    """Any k pieces determine the data, unless a subclass overrides `basis` and `margin`."""

    def __init__(self, name: str, *, n: int, k: int, alpha: int) -> None:
        super().__init__(name, n=n, k=k, alpha=alpha)
        if (entries := (n - k) * k * alpha**2) > MAX_MATRIX_ENTRIES:
            raise InvalidCodeError(
                f"{name} has α = {alpha} and a parity matrix of {entries:,} entries, and the "
                f"limit is {MAX_MATRIX_ENTRIES:,}. Use fewer pieces."
            )

    @property
    @abstractmethod
    def parity_matrix(self) -> Matrix:
        """Takes the k·α data rows to the (n - k)·α parity rows.

        Make it on first use, so that looking up a name costs little.
        """

    def parities(self, builder: Builder, data: Sequence[Piece]) -> list[Piece]:
        """Encode. A family with a cheaper way than its matrix overrides this."""
        return self._split(builder.multiply(self.parity_matrix, flatten(data)))

    def basis(self, available: Iterable[int]) -> list[int]:
        """Keep, in order, the pieces that add α to the rank. The others must add nothing."""
        return list(available)[: self.k]

    def rank(self, available: frozenset[int]) -> int:
        return len(self.basis(available)) * self.alpha

    def margin(self, available: frozenset[int]) -> int:
        return len(available) - self.k

    def solve(
        self, builder: Builder, lost: Sequence[int], available: Sequence[int]
    ) -> list[Value] | None:
        helpers = self.basis(available)
        if len(helpers) < self.k:
            return None
        stored = {piece: self.stored(builder, piece) for piece in helpers}
        checks = [piece for piece in helpers if piece >= self.k]
        if len(lost) == 1:
            # One step, which the planner can share out among the helpers.
            known = [piece for piece in helpers if piece < self.k]
            matrix = self._one_piece(lost[0], known, checks)
            return builder.multiply(matrix, flatten(stored[piece] for piece in [*known, *checks]))
        data = [stored.get(piece, [None] * self.alpha) for piece in range(self.k)]
        if checks:
            unknown = [piece for piece in range(self.k) if piece not in stored]
            shares = self.parities(builder, data)
            rests = [add_pieces(builder, [stored[c], shares[c - self.k]]) for c in checks]
            identity = np.eye(len(unknown) * self.alpha, dtype=np.uint8)
            solved = builder.multiply(self._solution(identity, unknown, checks), flatten(rests))
            for piece, rows in zip(unknown, self._split(solved), strict=True):
                data[piece] = rows
        pieces = [*data, *self.parities(builder, data)] if max(lost) >= self.k else data
        return flatten(pieces[piece] for piece in lost)

    def stored(self, builder: Builder, piece: int) -> Piece:
        return [builder.input((piece, row)) for row in range(self.alpha)]

    def generator(self, piece: int) -> Matrix:
        """Return the matrix that takes the data rows to this piece's rows."""
        if piece < self.k:
            return np.eye(self.alpha, self.k * self.alpha, piece * self.alpha, dtype=np.uint8)
        return self.parity_matrix[(piece - self.k) * self.alpha :][: self.alpha]

    def regeneration(self, lost: int, sends: Mapping[int, Matrix]) -> Regeneration | None:
        """Return the repair in which the helpers send these combinations, if they are enough."""
        sent = [field.product(matrix, self.generator(piece)) for piece, matrix in sends.items()]
        combiner = field.express(self.generator(lost), np.concatenate(sent))
        return None if combiner is None else Regeneration(sends, combiner)

    def _one_piece(self, lost: int, known: list[int], checks: list[int]) -> Matrix:
        """Return the lost piece in terms of the known data pieces, and then the parities."""
        direct = self._blocks([lost], known)
        if not checks:
            return direct
        unknown = [piece for piece in range(self.k) if piece not in known]
        weights = self._solution(self._blocks([lost], unknown), unknown, checks)
        return np.hstack([direct ^ field.product(weights, self._blocks(checks, known)), weights])

    def _solution(self, wanted: Matrix, unknown: list[int], checks: list[int]) -> Matrix:
        """Return combinations of the unknown data in terms of its shares of these parities."""
        solution = field.express(wanted, self._blocks(checks, unknown))
        assert solution is not None, "a basis determines the data"
        return solution

    def _blocks(self, pieces: list[int], data: list[int]) -> Matrix:
        columns = [piece * self.alpha + row for piece in data for row in range(self.alpha)]
        return np.concatenate([self.generator(piece) for piece in pieces])[:, columns]

    def _split(self, rows: list[Value]) -> list[Piece]:
        return [rows[start : start + self.alpha] for start in range(0, len(rows), self.alpha)]


class ScheduledConstruction(ArrayConstruction):
    """A code that is defined by its encoder, from which its matrix follows."""

    @abstractmethod
    def parities(self, builder: Builder, data: Sequence[Piece]) -> list[Piece]: ...

    @cached_property
    def parity_matrix(self) -> Matrix:
        builder: Builder = ProgramBuilder()
        data = [self.stored(builder, piece) for piece in range(self.k)]
        encoder, _ = builder.finish(flatten(self.parities(builder, data)))
        matrix = np.empty((encoder.outputs, encoder.inputs), dtype=np.uint8)
        kernel.run(encoder, [np.eye(encoder.inputs, dtype=np.uint8)], [matrix])
        return matrix


def flatten(pieces: Iterable[Piece]) -> list[Value]:
    return [row for piece in pieces for row in piece]


def add(builder: Builder, rows: Iterable[Value]) -> Value:
    """Return the sum, with no step unless two of the rows may be nonzero."""
    terms = [row for row in rows if row is not None]
    if len(terms) == 1:
        return terms[0]
    return builder.multiply(np.ones((1, len(terms)), dtype=np.uint8), terms)[0]


def add_pieces(builder: Builder, pieces: Iterable[Piece]) -> Piece:
    return [add(builder, rows) for rows in zip(*pieces, strict=True)]
