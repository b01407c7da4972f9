"""F_q-linear codes whose pieces are blocks of α symbols, and their erasure decoder.

After Cardell and Climent, *Decoding F_q-linear codes over erasure channels*. The decoder is their
Algorithm 1: take the known data's share out of the surviving parities, and solve for the rest. The
paper erases whole blocks, and solves from as few parities as it needs. Here each symbol is an
equation or an unknown by itself, and all the equations are kept, so that the spare ones are checks.
"""

import json
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from galois import FieldArray

from fullrank.arraycodes import fields
from fullrank.errors import InvalidCodeError, NotDecodableError
from fullrank.subspace.algebra.extension import Elements, Field, join, reshape

# The generator is dense.
MAX_SYMBOLS = 2_048
# Each set of k pieces costs `is_mds` an elimination, of α steps for each parity piece in the set.
MAX_ELIMINATION_STEPS = 50_000

Received = Elements | Mapping[int, Any]


class ArrayCode:
    """The code with the codewords u·G, for a systematic `generator` G = (I | C) of kα × nα.

    It need not be MDS. Raises InvalidCodeError if G has another form, or more than 2,048 columns.
    """

    def __init__(self, generator: FieldArray, *, alpha: int) -> None:
        height, width = fields.checked_matrix(generator, "generator").shape
        self.field: Field = type(generator)
        self.alpha = alpha = operator.index(alpha)
        if alpha < 1 or height % alpha or width % alpha or height >= width:
            raise InvalidCodeError(
                f"A generator has k·alpha rows and n·alpha columns, with 0 < k < n. This one is "
                f"{height} × {width}, and alpha is {alpha}."
            )
        check_length(width)
        if not np.array_equal(np.asarray(generator[:, :height]), np.eye(height)):
            raise InvalidCodeError(
                "The generator must begin with the identity matrix. If the first k pieces "
                "determine the data, generator.row_reduce() does, and has the same codewords."
            )
        self.n: int = width // alpha
        self.k: int = height // alpha
        self._generator = generator.copy()
        self._parity: FieldArray = self._generator[:, height:]

    def __repr__(self) -> str:
        shape = f"n={self.n}, k={self.k}, alpha={self.alpha}"
        return f"{type(self).__name__}({shape}, over GF({self.field.order}))"

    @property
    def generator(self) -> FieldArray:
        """G = (I | C)."""
        return self._generator.copy()

    @property
    def parity_check(self) -> FieldArray:
        """H = (-Cᵀ | I), to whose rows every codeword is orthogonal."""
        return join(-self._parity.T, self.field.Identity(self._parity.shape[1]), axis=1)

    def encode(self, data: Elements) -> FieldArray:
        """Return the n × α codeword of k × α data. Its first k pieces are the data."""
        symbols, is_known = self._symbols(data, self.k)
        if not is_known.all():
            raise ValueError("Only a received word can have erasures, and this data has None.")
        return reshape(join(symbols, fields.product(symbols, self._parity)), self.n, self.alpha)

    def decode(self, received: Received) -> FieldArray:
        """Return the k × α data, from n pieces in which None is an erased piece or symbol.

        The pieces may also be keyed by index, and then those that are left out are erased.
        Raises NotDecodableError unless exactly one codeword has all the symbols that are left.
        """
        if isinstance(received, Mapping):
            if unknown := [index for index in received if index not in range(self.n)]:
                raise ValueError(f"The pieces are 0 to {self.n - 1}, not {unknown[0]!r}.")
            received = [received.get(index) for index in range(self.n)]
        symbols, is_known = self._symbols(received, self.n)
        size = self.k * self.alpha
        data, lost, checks = symbols[:size], ~is_known[:size], is_known[size:]
        # An erased symbol stands as 0, so it adds nothing to the known data's share.
        rest = symbols[size:][checks] - fields.product(data, self._parity[:, checks])
        solution, rank = fields.solve(self._parity[lost][:, checks], reshape(rest, 1, len(rest)))
        if rank < lost.sum():
            pieces = np.flatnonzero(~is_known.reshape(self.n, -1).all(axis=1)).tolist()
            raise NotDecodableError(
                f"Too much of pieces {pieces} is erased: the symbols that are left have rank "
                f"{size - lost.sum() + rank} of {size}."
            )
        if solution is None:
            raise NotDecodableError(
                "The received symbols contradict each other: no codeword has them all. "
                "Erase those that may be wrong."
            )
        data[lost] = solution[0]
        return reshape(data, self.k, self.alpha)

    def is_mds(self) -> bool:
        """Say whether any k pieces determine the data, by the rank of each square of blocks in C.

        Raises InvalidCodeError if there are too many to try.
        """
        k, parities = self.k, self.n - self.k
        sets = math.comb(self.n, k)
        most = MAX_ELIMINATION_STEPS // (min(k, parities) * self.alpha)
        if sets > most:
            raise InvalidCodeError(
                f"{self} has too many sets of k pieces to try. At its size the limit is {most:,}."
            )
        return all(
            fields.rank(self._parity[self._places(lost)][:, self._places(checks)])
            == count * self.alpha
            for count in range(1, min(k, parities) + 1)
            for lost in combinations(range(k), count)
            for checks in combinations(range(parities), count)
        )

    def to_json(self) -> str:
        """Return the text of a file for `fullrank codes add`.

        Raises InvalidCodeError unless the field is GF(2), GF(4), GF(16) or GF(256).
        """
        keys = (
            f'  "{key}": [\n' + ",\n".join(f"    {json.dumps(item)}" for item in value) + "\n  ]"
            if isinstance(value, list)
            else f'  "{key}": {json.dumps(value)}'
            for key, value in self._file().items()
        )
        return "{\n" + ",\n".join(keys) + "\n}\n"

    def _file(self) -> dict[str, object]:
        return {"alpha": self.alpha, "parity": fields.as_bytes(self._parity).T.tolist()}

    def _places(self, pieces: Iterable[int]) -> list[int]:
        return [piece * self.alpha + row for piece in pieces for row in range(self.alpha)]

    def _symbols(self, pieces: Elements, count: int) -> tuple[FieldArray, np.ndarray[Any, Any]]:
        """Return the pieces' symbols in one row, with 0 for None, and which are not None."""
        shape = f"Expected {count} pieces of {self.alpha} symbols each"
        if not isinstance(pieces, Sequence | np.ndarray):
            raise TypeError(f"{shape}, in a list or an array, and got {type(pieces).__name__}.")
        if len(pieces) != count:
            raise ValueError(f"{shape}, and got {len(pieces)} pieces.")
        symbols: list[Any] = []
        for index, piece in enumerate(pieces):
            piece = [None] * self.alpha if piece is None else piece
            if not fields.is_row(piece) or len(row := list(piece)) != self.alpha:
                raise ValueError(f"{shape}, and piece {index} is {piece!r}.")
            symbols += row
        filled = fields.vector(self.field, [0 if symbol is None else symbol for symbol in symbols])
        return filled, np.array([symbol is not None for symbol in symbols])


def check_length(symbols: int) -> None:
    if symbols > MAX_SYMBOLS:
        raise InvalidCodeError(
            f"A codeword would have {symbols:,} symbols, and the limit is {MAX_SYMBOLS:,}."
        )
