"""Mahdavifar and Vardy's (MV) list decoders, for messages over the subfield GF(q).

Sections are those of Mahdavifar, *List Decoding of Subspace Codes and Rank-Metric Codes*. A message
is k elements of GF(q): the coefficients of a linearized polynomial f. Such polynomials commute,
which is what keeps the lists short. q defaults to the field's characteristic, and is at most 2^20
because root finding tries every symbol.
"""

from functools import cached_property
from math import comb

import numpy as np
from galois import FieldArray

from fullrank.subspace.algebra.extension import (
    LARGEST_LISTED_SUBFIELD,
    Field,
    Message,
    join,
    powers,
    reshape,
    total,
)
from fullrank.subspace.algebra.interpolation import Engine, interpolate
from fullrank.subspace.algebra.linearized import LinearizedPolynomial
from fullrank.subspace.algebra.roots import lrr_roots
from fullrank.subspace.algebra.spaces import Subspace
from fullrank.subspace.code import SubspaceCode


class MVCode(SubspaceCode):
    """The spans of the n rows (α_i, f(α_i), f(f(α_i)), ..), up to L compositions (§2.4).

    The field is GF(q^(nm)), n divides q - 1, k ≤ nm, and L is `list_size`. With γ normal and e_i
    the n-th roots of unity, α_i = Σ_j e_i^(-j)·γ^(q^(mj)). The list holds at most L messages.

    With `multiplicity` r = 1, L(k - 1) < nm, and the list holds the message after ρ erasures and
    t errors whenever

        Lρ + t < nL - L(L + 1)(k - 1)/(2m).

    r > 1 (§3.5) changes the decoder only, and reaches higher rates. It needs m = 1 and
    L(k - 1) < rn, and corrects no erasures. The list holds the message whenever

        t < 2n(L + 1)/(r + 1) - n - L(L + 1)(k - 1)/(r(r + 1)).

    `decode` is Xie's nearest-neighbour selection (*Advanced Error Control Scheme for Noncoherent
    Random Linear Network Coding*, §3.5).
    """

    _messages_in_subfield = True

    def __init__(
        self,
        field: Field,
        *,
        n: int,
        k: int,
        list_size: int,
        multiplicity: int = 1,
        q: int | None = None,
    ) -> None:
        super().__init__(field, q, n=n, k=k, list_size=list_size, multiplicity=multiplicity)
        over, degree = self._over, self._over.m
        self._m, self._r, self._width = degree // n, multiplicity, list_size + 1
        self._require(over.q <= LARGEST_LISTED_SUBFIELD, f"q ≤ {LARGEST_LISTED_SUBFIELD}")
        self._require((over.q - 1) % n == 0, "n to divide q - 1")
        self._require(degree % n == 0, f"n to divide the field's degree over GF(q), {degree}")
        self._require(k <= degree, f"k ≤ nm, and nm = {degree}")
        if multiplicity == 1:
            self._require(list_size * (k - 1) < degree, f"L(k - 1) < nm, and nm = {degree}")
        else:
            self._require(self._m == 1, "the field GF(q^n), as its multiplicity is over 1")
            self._require(list_size * (k - 1) < multiplicity * n, "L(k - 1) < rn")
            self._require(self._radius(0) >= 0, "r(r + 1)n < 2(L + 1)rn - L(L + 1)(k - 1)")
        inverse_roots = powers(over.generator ** -((over.q - 1) // n), n)
        conjugates = over.conjugates(over.normal_element, degree)[:: self._m]
        self._points = total(inverse_roots ** np.arange(n)[:, None] * conjugates[:, None])

    @property
    def list_size(self) -> int:
        return self._width - 1

    def list_decode(self, received: Subspace) -> tuple[Message, ...]:
        """Return every message within the radius, nearest first, or raise NotDecodableError."""
        self._least_shared(received)
        points = reshape(self._over.conjugates(received.basis, self._m), -1, self._width)
        conditions, derivatives = self._with_derivatives(points)
        weights = [j * (self.k - 1) for j in range(self._width)]
        least = Engine(self._over, conditions, weights, derivatives).solve()[0]
        return self._verified(lrr_roots(least, self.k), received)

    def _with_derivatives(self, points: FieldArray) -> tuple[FieldArray, list[int]]:
        """Return the engine's conditions for the Hasse derivatives (a, b) with a + b < r.

        §3.5 makes the derivative (a, b) vanish at a point P. Here it vanishes at P^[a]. Frobenius
        only scales the rows of a codeword when m = 1, so the guarantee is the same, and these
        conditions define a module, as the engine needs, where the others do not.
        """
        r, width, p = self._r, self._width, self.field.characteristic
        if r == 1:
            return points, []
        blocks = []
        for b in range(min(r, width)):
            block = self.field.Zeros((len(points), r - b, width))
            binomials = self.field([comb(i, b) % p for i in range(b, width)])
            block[:, 0, b:] = binomials * points[:, : width - b]
            blocks.append(block)
        orders = [a for block in blocks for a in range(block.shape[1])] * len(points)
        return reshape(join(*blocks, axis=1), -1, width), [c for c, a in enumerate(orders) if a]

    def _payload(self, f: LinearizedPolynomial) -> FieldArray:
        columns = [self._points[:, None]]
        for _ in range(self.list_size):
            columns.append(f(columns[-1]))
        return join(*columns[1:], axis=1)

    def _radius(self, erasures: int) -> int:
        if erasures and self._r > 1:
            return -1
        size, r, shared = self.list_size, self._r, self.n - erasures
        # Q must have more coefficients than conditions, at a degree that the shared rows exceed.
        coefficients = (size + 1) * r * self._m * shared - comb(size + 1, 2) * (self.k - 1)
        return (coefficients - 1) // (self._m * comb(r + 1, 2)) - shared if shared > 0 else -1


class OneDimensionalKKCode(SubspaceCode):
    """The lines spanned by (α, f(α)), list-decoded (§2.5).

    The field is GF(q^m), α is normal, and q^s·max(k - 1, 1) < m. No unique decoder corrects an
    error in this code, and an erasure leaves nothing. The list holds at most q^s messages, and
    holds the one sent after t errors whenever

        t < s + 1 - (k - 1)(q^(s+1) - 1)/(m(q - 1)).
    """

    _messages_in_subfield = True
    _width = 2

    def __init__(self, field: Field, *, k: int, s: int, q: int | None = None) -> None:
        super().__init__(field, q, k=k, s=s)
        m = self._over.m
        self._require(
            s < m and self.q**s * max(k - 1, 1) < m, f"q^s·max(k - 1, 1) < m, and m = {m}"
        )
        self._exponents: list[int] = [self.q**j for j in range(s + 1)]
        self._points = reshape(self._over.normal_element, 1)

    @property
    def n(self) -> int:
        return 1

    @property
    def list_size(self) -> int:
        return self._exponents[-1]

    def list_decode(self, received: Subspace) -> tuple[Message, ...]:
        """Return every message within the radius, or raise NotDecodableError."""
        self._least_shared(received)
        over, basis = self._over, received.basis
        columns = [basis[:, :1], basis[:, 1:]]
        for _ in self._exponents[1:]:
            columns.append(over.contract(over.expand(columns[-1]) @ self._compose_q_times))
        points = reshape(over.conjugates(join(*columns, axis=1), over.m), -1, len(columns))
        weights = [0] + [exponent * (self.k - 1) for exponent in self._exponents]
        parts = [LinearizedPolynomial(self.field.Zeros(0), q=self.q)] * (self.list_size + 1)
        least = interpolate(points, weights, q=self.q)
        for exponent, part in zip([0, *self._exponents], least, strict=True):
            parts[exponent] = part
        return self._verified(lrr_roots(parts, self.k), received)

    @cached_property
    def _compose_q_times(self) -> FieldArray:
        """The matrix over GF(p) that takes g(α) to g(g(..g(α))), q times, for any g over GF(q).

        Read as an ordinary polynomial, g(X)^q = g(X^q). So the map is linear: α^[i] → α^[qi].
        """
        over = self._over
        normal = over.conjugates(self._points, over.m) * over.scalar_basis
        images = normal[np.arange(over.m) * over.q % over.m]
        before, after = (over.expand(reshape(part, -1, 1)) for part in (normal, images))
        return np.linalg.inv(before) @ after

    def _payload(self, f: LinearizedPolynomial) -> FieldArray:
        return reshape(f(self._points), -1, 1)

    def _radius(self, erasures: int) -> int:
        if erasures:
            return -1
        return len(self._exponents) - 1 - (self.k - 1) * sum(self._exponents) // self._over.m
