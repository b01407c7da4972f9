"""`mds-K-M` and `rep-N`: codes in which any k of the n pieces determine the data.

`mds` has the codewords of Constructions I and II in chapter 5 of H. Xie, *Advanced Error
Control Scheme for Noncoherent Random Linear Network Coding*: a systematic Cauchy matrix, or
a plain XOR when there is one parity. It needs k ≥ 1, at least one parity, and n ≤ 256.
"""

import numpy as np

from fullrank.codes.construction import Construction, GeneratorConstruction, check_size
from fullrank.errors import InvalidCodeError
from fullrank.kernel import field
from fullrank.kernel.field import Matrix


class MdsConstruction(GeneratorConstruction):
    def margin(self, available: frozenset[int]) -> int:
        return len(available) - self.k


def cauchy_rows(n: int, k: int) -> Matrix:
    """Return the parity rows 1/(i + j), for k ≤ i < n and j < k."""
    rows = [[field.inverse(i ^ j) for j in range(k)] for i in range(k, n)]
    return np.array(rows, dtype=np.uint8)


def parity_rows(n: int, k: int) -> Matrix:
    return np.ones((1, k), dtype=np.uint8) if n == k + 1 else cauchy_rows(n, k)


def mds(k: int, parities: int) -> Construction:
    name = f"mds-{k}-{parities}"
    check_size(name, n=k + parities, k=k)
    if parities < 1:
        raise InvalidCodeError(f"{name} has no parity piece. It needs at least 1.")
    return MdsConstruction(name, parity_rows(k + parities, k))


def replication(copies: int) -> Construction:
    name = f"rep-{copies}"
    check_size(name, n=copies, k=min(copies, 1))
    return MdsConstruction(name, np.ones((copies - 1, 1), dtype=np.uint8))
