"""Interpolation over free modules: the engine under every decoder of this package.

Xie, *Advanced Error Control Scheme for Noncoherent Random Linear Network Coding*, §2.3,
Algorithm 1. It finds the least nonzero Q = Q_0(y_0) + .. + Q_L(y_L), each Q_j linearized, that
vanishes on given points. The monomial y_j^[i] has weighted degree i + weights[j], and monomials
are ordered by weighted degree and then by j.

The engine keeps g_0, .., g_L, where g_j is the least polynomial led by y_j that vanishes on the
points so far. C points cost O(C²L + CDL²) field operations, where D is the largest q-degree.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from galois import FieldArray

from fullrank.subspace.algebra.extension import Extension, extension, join, nonzero
from fullrank.subspace.algebra.linearized import LinearizedPolynomial

Multivariate: TypeAlias = tuple[LinearizedPolynomial, ...]


@dataclass(frozen=True)
class Step:
    """One point: each g_j's value there before the update, and each g_j after it."""

    discrepancies: tuple[int, ...]
    basis: tuple[Multivariate, ...]


class Engine:
    """Algorithm 1, over linear conditions D_0, D_1, .. on Q, with points[c, j] = D_c(y_j).

    A plain condition is a value at a point, so D_c(Q^q) = D_c(Q)^q. One that is listed in
    `derivatives` is the next Hasse derivative after the condition before it, and follows Pascal's
    rule: D_c(Q^q) = D_c(Q)^q + D_(c-1)(Q)^q. Either way the polynomials that meet the first c
    conditions form a module, which is all that the algorithm needs.
    """

    def __init__(
        self,
        over: Extension,
        points: FieldArray,
        weights: Sequence[int],
        derivatives: Sequence[int] = (),
    ) -> None:
        if points.ndim != 2 or points.shape[1] != len(weights) or not len(weights):
            raise ValueError(
                f"Expected a point a row and a weight a column, and got shape {points.shape} "
                f"and {len(weights)} weights."
            )
        self._over = over
        self._count = len(weights)
        self._derivatives = np.array(derivatives, dtype=np.intp)
        self._done = 0
        self._degrees = list(weights)
        self._points = len(points)
        # Row j holds g_j's values under the conditions that are left, and then its coefficients
        # by q-degree and variable. Both follow the same updates, so nothing is ever evaluated.
        self._rows = join(points.T, over.field.Identity(self._count), axis=1)

    def steps(self) -> Iterator[FieldArray]:
        """Meet each condition in turn, and yield its discrepancies."""
        while self._done < self._points:
            deltas = self._rows[:, 0].copy()
            if missing := np.flatnonzero(nonzero(deltas)).tolist():
                least = min(missing, key=self._order)
                missing.remove(least)
                if missing:
                    self._rows[missing] = (
                        deltas[least] * self._rows[missing]
                        - deltas[missing][:, None] * self._rows[least]
                    )
                self._raise_degree(least, deltas[least])
            self._rows = self._rows[:, 1:]
            self._done += 1
            yield deltas

    def solve(self, below: int | None = None) -> list[Multivariate]:
        """Return the final g_j, least first: all, or those of weighted degree under `below`."""
        for _ in self.steps():
            pass
        order = sorted(range(self._count), key=self._order)
        return [self.polynomial(j) for j in order if below is None or self._degrees[j] < below]

    def polynomial(self, j: int) -> Multivariate:
        parts = self._rows[j, self._points - self._done :].reshape(-1, self._count).T
        return tuple(LinearizedPolynomial(part, q=self._over.q) for part in parts)

    def _order(self, j: int) -> tuple[int, int]:
        return self._degrees[j], j

    def _raise_degree(self, j: int, delta: FieldArray) -> None:
        """Replace g_j by g_j^q - Δ^(q-1)·g_j, which the present condition sends to zero."""
        count, left = self._count, self._points - self._done
        if nonzero(self._rows[j, -count:]).any():
            self._rows = join(self._rows, self._over.field.Zeros((count, count)), axis=1)
        power = self._over.frobenius(self._rows[j])
        raised = self._over.field.Zeros(len(power))
        raised[:left] = power[:left]
        raised[left + count :] = power[left:-count]
        later = self._derivatives[self._derivatives > self._done] - self._done
        if later.size:
            raised[later] += power[later - 1]
        self._rows[j] = raised - delta ** (self._over.q - 1) * self._rows[j]
        self._degrees[j] += 1


def interpolate(
    points: FieldArray, weights: Sequence[int], *, q: int | None = None
) -> Multivariate:
    """Return (Q_0, .., Q_L), the least nonzero Q with Σ Q_j(point[j]) = 0 for every row.

    The monomial y_j^(q^i) counts as i + weights[j], and a tie goes to the lower j. q defaults to
    the field's characteristic.
    """
    return Engine(extension(type(points), q), points, weights).solve()[0]


def trace_interpolation(
    points: FieldArray, weights: Sequence[int], *, q: int | None = None
) -> list[Step]:
    """Run `interpolate`, and return the `discrepancies` and the `basis` at each point."""
    engine = Engine(extension(type(points), q), points, weights)
    return [
        Step(tuple(deltas.tolist()), tuple(map(engine.polynomial, range(len(weights)))))
        for deltas in engine.steps()
    ]
