"""Loidreau's decoder for Gabidulin codes, the baseline of Xie's Algorithm 1.

Xie, *Advanced Error Control Scheme for Noncoherent Random Linear Network Coding*, §2.2.3, §2.4.2
and Table 2.1. It seeks linearized N and V with N(α_i) = V(y_i) for each point α_i and received
symbol y_i, of degrees so low that N = V(f(x)). Two such pairs start from the first k points. At
each later point, with s_j = V_j(y_i) - N_j(α_i),

    pair 0 ← (pair 1)^q - s_1^(q-1)·(pair 1),    pair 1 ← s_1·(pair 0) - s_0·(pair 1).

After j of those, V_1 has q-degree at most ⌊j/2⌋ and N_1 at most k - 1 + ⌈j/2⌉.

If s_1 = 0, both new pairs are multiples of the old pair 1, and soon they are zero (Xie's Lemma 5).
So this decoder takes next a point where s_1 ≠ 0. If there is none, pair 1 is already the answer.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from galois import FieldArray

from fullrank.subspace.algebra.extension import Message, join, nonzero
from fullrank.subspace.algebra.interpolation import Multivariate, Step
from fullrank.subspace.algebra.linearized import LinearizedPolynomial
from fullrank.subspace.gabidulin import GabidulinCode, quotients


@dataclass(frozen=True)
class LoidreauStep(Step):
    """The `position` taken, (s_0, s_1) there, and then ((N_0, V_0), (N_1, V_1)).

    The first step is the start from k points, with no position and no discrepancies.
    """

    position: int | None


class LoidreauDecoder:
    """Decodes a GabidulinCode up to its radius, with the answers of its own `decode`."""

    def __init__(self, code: GabidulinCode) -> None:
        if not isinstance(code, GabidulinCode):
            raise TypeError(f"Loidreau's decoder needs a GabidulinCode, not {code!r}.")
        self._code, self._over = code, code._over
        # No polynomial passes q-degree n: each step adds at most one to the k of the start.
        self._conjugates = self._over.conjugates(code._points, code.n + 1).T
        self._annihilator, self._lagrange = self._precompute()

    def decode(self, received: FieldArray) -> Message:
        """Return the one message within the radius, or raise NotDecodableError."""
        _, _, pairs = deque(self._run(received, reorder=True), maxlen=1)[0]
        numerator, outer = self._polynomials(pairs[1])
        return self._code._verified(quotients(numerator, outer, self._code.k), received)[0]

    def trace(self, received: FieldArray, *, reorder: bool = True) -> list[LoidreauStep]:
        """Return each step. The last one's pair 1 is the output.

        `reorder=False` takes every point in order, as in Xie's Table 2.1. That can end in zeros
        though the word is within the radius.
        """
        return [
            LoidreauStep(discrepancies, tuple(map(self._polynomials, pairs)), position)
            for position, discrepancies, pairs in self._run(received, reorder=reorder)
        ]

    def _precompute(self) -> tuple[FieldArray, FieldArray]:
        """Return the monic polynomial that is 0 at the first k points, and their Lagrange basis."""
        k = self._code.k
        annihilator = self._over.zeros(self._code.n + 1)
        annihilator[0] = 1
        lagrange = self._over.zeros(k, len(annihilator))
        for i, conjugates in enumerate(self._conjugates[:k]):
            value = np.add.reduce(annihilator * conjugates)
            lagrange[i] = annihilator / value
            if i:
                lagrange[:i] -= np.add.reduce(lagrange[:i] * conjugates, 1)[:, None] * lagrange[i]
            annihilator = self._raised(annihilator, value)
        return annihilator, lagrange

    def _run(
        self, received: FieldArray, *, reorder: bool
    ) -> Iterator[tuple[int | None, tuple[int, ...], FieldArray]]:
        """Yield the steps, with coefficients indexed by pair, by N or V, and by q-degree."""
        code = self._code
        code._check_word(received)
        pairs = self._over.zeros(2, 2, code.n + 1)
        pairs[0, 0] = self._annihilator
        pairs[1, 0] = np.add.reduce(received[: code.k, None] * self._lagrange)
        pairs[1, 1, 0] = 1
        yield None, (), pairs
        symbols = self._over.conjugates(received, code.n + 1).T

        def discrepancy(pair: FieldArray, i: int) -> FieldArray:
            values = np.add.reduce(pair[0] * self._conjugates[i])
            return cast(FieldArray, np.add.reduce(pair[1] * symbols[i]) - values)

        left = deque(range(code.k, code.n))
        while left:
            for _ in range(len(left)):
                if nonzero(second := discrepancy(pairs[1], left[0])) or not reorder:
                    break
                left.rotate(-1)
            else:
                return
            position = left.popleft()
            first = discrepancy(pairs[0], position)
            crossed = second * pairs[0] - first * pairs[1]
            pairs = join(self._raised(pairs[1], second)[None], crossed[None])
            yield position, (int(first), int(second)), pairs

    def _raised(self, coefficients: FieldArray, value: FieldArray) -> FieldArray:
        """Return P^q - value^(q-1)·P, which is 0 wherever P is 0 or has that value."""
        shifted = self._over.zeros(*coefficients.shape)
        shifted[..., 1:] = self._over.frobenius(coefficients[..., :-1])
        return shifted - value ** (self._over.q - 1) * coefficients

    def _polynomials(self, pair: FieldArray) -> Multivariate:
        return tuple(LinearizedPolynomial(part, q=self._over.q) for part in pair)
