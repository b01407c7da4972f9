"""`pm-K-M[-dD]`: product-matrix MSR codes, which repair from any d helpers.

After Rashmi, Shah and Kumar, *Optimal Exact-Regenerating Codes for Distributed Storage at the
MSR and MBR Points via a Product-Matrix Construction*. The points are Fullrank's own.

With k < d < n and d ≥ 2k - 2, let α = d - k + 1 ≤ 32 and s = d - 2k + 2. A *parent* code has
n + s nodes. Node i has the point x = 2^i, the vector φ = (1, x, .., x^(α-1)) and λ = x^α, and
stores φ·S1 + λ·φ·S2 for two symmetric α × α matrices. The λ must all differ. The pieces are the
last n nodes of the codewords that are zero on the first s.

Any k pieces determine the data. To rebuild a piece, each of any d helpers reads all its rows
and sends one: their product with the lost piece's φ.
"""

from collections.abc import Sequence
from functools import cached_property
from math import gcd

import numpy as np

from fullrank.codes.arrays import ArrayConstruction
from fullrank.codes.construction import Construction, Regeneration, check_size
from fullrank.errors import InvalidCodeError
from fullrank.kernel import field
from fullrank.kernel.field import Matrix

# Making the code systematic solves for the parent's α·(α + 1) message symbols.
MAX_ALPHA = 32


class ProductMatrixConstruction(ArrayConstruction):
    def __init__(self, name: str, *, n: int, k: int, d: int) -> None:
        alpha = d - k + 1
        if alpha > MAX_ALPHA:
            raise InvalidCodeError(
                f"{name} needs α = {alpha} rows in a piece, and the limit is {MAX_ALPHA}. "
                "Use fewer helpers."
            )
        super().__init__(name, n=n, k=k, alpha=alpha)
        self.d = d
        self._zero_nodes = d - 2 * k + 2
        if (needed := n + self._zero_nodes) > (powers := 255 // gcd(alpha, 255)):
            raise InvalidCodeError(
                f"{name} needs {needed} different values of x^{alpha}, and GF(256) has {powers} "
                "that are not 0. Use fewer pieces, or another number of helpers."
            )

    @cached_property
    def parity_matrix(self) -> Matrix:
        zero, data = self._zero_nodes * self.alpha, self.k * self.alpha
        parent = np.concatenate(list(map(self._parent_rows, range(self.n + self._zero_nodes))))
        systematic = field.express(parent[zero + data :], parent[: zero + data])
        assert systematic is not None, "the parent is MDS"
        return systematic[:, zero:].copy()

    def regenerate(self, lost: int, available: Sequence[int]) -> Regeneration | None:
        if len(available) < self.d:
            return None
        phi = self._powers(self._zero_nodes + lost)[None, : self.alpha]
        return self.regeneration(lost, dict.fromkeys(available[: self.d], phi))

    def _powers(self, node: int) -> Matrix:
        """Return φ and then λ·φ."""
        return np.array([field.power_of_two(node * i) for i in range(2 * self.alpha)], np.uint8)

    def _parent_rows(self, node: int) -> Matrix:
        """Return the node's rows in terms of the upper triangles of S1 and S2."""
        i, j = np.triu_indices(self.alpha)
        halves = np.zeros((2, self.alpha, len(i)), dtype=np.uint8)
        for half, factors in zip(halves, np.split(self._powers(node), 2), strict=True):
            half[j, np.arange(len(i))] = factors[i]
            half[i, np.arange(len(i))] = factors[j]
        return np.hstack(list(halves))


def pm(k: int, parities: int, d: int | None = None) -> Construction:
    n = k + parities
    d = n - 1 if d is None else d
    name = f"pm-{k}-{parities}" + ("" if d == n - 1 else f"-d{d}")
    check_size(name, n=n, k=k)
    fewest = max(k + 1, 2 * k - 2)
    if n <= fewest:
        raise InvalidCodeError(
            f"{name} has too few parity pieces: with {k} of data, a product-matrix code needs "
            f"at least {fewest + 1 - k}. An msr code needs only 2."
        )
    if not fewest <= d < n:
        raise InvalidCodeError(f"{name} asks for {d} helpers. It can have {fewest} to {n - 1}.")
    return ProductMatrixConstruction(name, n=n, k=k, d=d)
