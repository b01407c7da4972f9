"""MSR codes from Xie's procedure, checked with other arithmetic than found them."""

import math
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from galois import FieldArray

from fullrank.arraycodes import fields
from fullrank.arraycodes.code import ArrayCode
from fullrank.arraycodes.search import Search
from fullrank.arraycodes.tables import MAX_ORDER, Tables
from fullrank.codes.own.limits import MAX_SCHEME_ROWS
from fullrank.errors import InvalidCodeError
from fullrank.subspace.algebra.extension import Elements, Field, Seed, extension, join, reshape

MAX_HELPERS = 9
# A step of the search costs about α², and this much of that takes seconds.
MAX_WORK = 40_000


@dataclass(frozen=True, eq=False)
class Repair:
    """Helper i sends the product of its piece with row i of `sends`. The lost piece is the row of
    what they sent, times `combiner`."""

    lost: int
    helpers: tuple[int, ...]
    sends: FieldArray
    combiner: FieldArray

    def contribute(self, index: int, piece: Elements) -> int:
        """Return the one symbol that this helper sends."""
        if index not in self.helpers:
            raise ValueError(f"The helpers are {list(self.helpers)}, and {index!r} is not one.")
        if not fields.is_row(piece):
            raise ValueError(f"A piece is its symbols in a list or an array, not {piece!r}.")
        row = self.sends[self.helpers.index(index)]
        symbols = fields.vector(type(row), piece)
        if len(symbols) != len(row):
            raise ValueError(f"A piece has {len(row)} symbols, not {len(symbols)}.")
        return int(fields.product(symbols, row[:, None])[0])

    def rebuild(self, contributions: Mapping[int, Any]) -> FieldArray:
        """Return the lost piece, from each helper's symbol. Nothing detects a wrong one."""
        if missing := [index for index in self.helpers if index not in contributions]:
            raise ValueError(f"The repair needs the symbols of helpers {missing} too.")
        sent = fields.vector(type(self.sends), [contributions[index] for index in self.helpers])
        return fields.product(sent, self.combiner)


class VectorSpaceMSRCode(ArrayCode):
    """A random MDS code with α = d - k + 1, in which any d pieces repair any other with one symbol
    each. The same `seed` gives the same code.

    Raises InvalidCodeError at once for parameters past a limit, and after a bounded search if that
    finds no code.
    """

    def __init__(self, field: Field, *, n: int, k: int, d: int, seed: Seed = 0) -> None:
        n, k, d = map(operator.index, (n, k, d))
        q, alpha = extension(field, None).field.order, d - k + 1
        _check_parameters(q, n, k, d)
        search = Search(Tables(field), k=k, d=d, rng=np.random.default_rng(seed))
        pieces, sends = search.run(n, MAX_WORK // alpha**2)
        if len(pieces) < n:
            reached = f"n = {len(pieces)} at most" if len(pieces) > d else "no code at all"
            raise InvalidCodeError(
                f"No MSR code with n = {n}, k = {k} and d = {d} was found over GF({q}): the search "
                f"reached {reached}. Try a smaller n, another field or another seed."
            )
        super().__init__(field(pieces.reshape(n * alpha, -1).T), alpha=alpha)
        self.d = d
        if not self.is_mds():
            raise AssertionError("the search keeps any k pieces independent")
        self._repairs = {key: self._solved(*key, field(sends[key])) for key in sorted(sends)}

    def repair(self, lost: int, helpers: Iterable[int] | None = None) -> Repair:
        """Return the repair from these d helpers, by default the first d other pieces."""
        others = [piece for piece in range(self.n) if piece != lost]
        chosen = tuple(sorted(others[: self.d] if helpers is None else helpers))
        if (found := self._repairs.get((lost, chosen))) is None:
            raise ValueError(
                f"A repair needs one lost piece and {self.d} others, from 0 to {self.n - 1}. "
                f"Got {lost!r} and {list(chosen)}."
            )
        return Repair(found.lost, found.helpers, found.sends.copy(), found.combiner.copy())

    def _solved(self, lost: int, helpers: tuple[int, ...], sends: FieldArray) -> Repair:
        vectors = reshape(self._generator.T, self.n, self.alpha, -1)
        sent = [
            fields.product(row, vectors[i])[None] for i, row in zip(helpers, sends, strict=True)
        ]
        weights, _ = fields.solve(join(*sent), vectors[lost])
        if weights is None:
            raise AssertionError("what the helpers send determines the lost piece")
        return Repair(lost, helpers, sends, weights.T)

    def _file(self) -> dict[str, object]:
        file, repairs = super()._file(), self._repairs.values()
        sends = fields.as_bytes(join(*(repair.sends[None] for repair in repairs))).tolist()
        file["repairs"] = [
            {"lost": repair.lost, "helpers": dict(zip(repair.helpers, rows, strict=True))}
            for repair, rows in zip(repairs, sends, strict=True)
        ]
        return file


def _check_parameters(q: int, n: int, k: int, d: int) -> None:
    alpha = d - k + 1
    if not 2 <= k < d < n:
        raise InvalidCodeError(f"An MSR code needs 2 ≤ k < d < n, not k = {k}, d = {d}, n = {n}.")
    if q > MAX_ORDER:
        raise InvalidCodeError(f"The search takes fields of up to {MAX_ORDER} elements, not {q}.")
    # Modulo the lost piece, a repair is a space of dimension k - 1 that meets each helper's.
    # There are (k - 1)²(α - 1) parameters for it, and each helper sets (k - 2)(α - 1) conditions.
    if (k - 2) * d > (k - 1) ** 2:
        raise InvalidCodeError(
            f"With k = {k} and d = {d} a repair has more conditions than choices, so random pieces "
            "seldom allow one. Use k = 2, or k = 3 with d = 4, or the pm and msr families."
        )
    if d > MAX_HELPERS:
        raise InvalidCodeError(f"The search takes up to {MAX_HELPERS} helpers, not {d}.")
    if n > (most := q**alpha + k - 1):
        raise InvalidCodeError(
            f"No MDS code with k = {k} and alpha = {alpha} over GF({q}) has more than {most} "
            "pieces. Use a smaller n or a larger field."
        )
    # A code's file has room for all the repairs.
    most = d + 1
    while (most + 1) * math.comb(most, d) * alpha <= MAX_SCHEME_ROWS:
        most += 1
    if n > most:
        raise InvalidCodeError(
            f"Every choice of a lost piece and {d} helpers is solved, which limits n to {most}."
        )
