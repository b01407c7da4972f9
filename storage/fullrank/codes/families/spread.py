"""`spread-2-2` and `spread-2-3`: the binary MSR codes with k = 2, α = 2 and three helpers.

From section 5.6 of H. Xie, *Advanced Error Control Scheme for Noncoherent Random Linear Network
Coding*. Each piece is a plane in GF(2)^4, and the planes belong to a *spread*: any two meet
only in 0, so any two pieces determine the data. A piece is rebuilt from any three others, each
of which sends one of its two rows or their sum. All the arithmetic is XOR.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np

from fullrank.codes.arrays import ArrayConstruction
from fullrank.codes.construction import Construction, Regeneration
from fullrank.errors import InvalidCodeError
from fullrank.kernel.field import Matrix

# The parity rows of Tables 5.1 and 5.5, by the number of parity pieces. The second table's words
# are reversed, which puts its data pieces' rows in order.
_PARITY_ROWS = {2: "1010 0101 0110 1011", 3: "0101 1010 0110 1101 0111 1110"}
_HELPERS = 3
_SENDS = np.array([[[1, 0]], [[0, 1]], [[1, 1]]], dtype=np.uint8)


class SpreadConstruction(ArrayConstruction):
    @cached_property
    def parity_matrix(self) -> Matrix:
        words = _PARITY_ROWS[self.n - self.k].split()
        return np.array([list(map(int, word)) for word in words], dtype=np.uint8)

    def regenerate(self, lost: int, available: Sequence[int]) -> Regeneration | None:
        if len(available) < _HELPERS:
            return None
        # A helper that sends a sum reads both its rows, so try the choices with few sums first.
        for sends in sorted(product(_SENDS, repeat=_HELPERS), key=np.count_nonzero):
            if found := self.regeneration(lost, dict(zip(available, sends, strict=False))):
                return found
        raise AssertionError("any three planes of the spread repair a fourth")


def spread(k: int, parities: int) -> Construction:
    name = f"spread-{k}-{parities}"
    if k != 2 or parities not in _PARITY_ROWS:
        raise InvalidCodeError(
            f"There is no code {name}. The spread codes are spread-2-2 and spread-2-3."
        )
    return SpreadConstruction(name, n=k + parities, k=k, alpha=2)
