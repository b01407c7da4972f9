"""What seeded draws show of a wide code: estimates, fatal sets and small groups.

A set that is found is real, and one that is not found may still exist. So nothing here says that
a loss is survived.
"""

from dataclasses import dataclass

import numpy as np

from fullrank.codes.own.losses import eliminate
from fullrank.kernel import field
from fullrank.kernel.field import Matrix

# The entries that the default number of draws touches, which takes about a second.
_WORK = 100_000_000
_FEWEST_DRAWS, MAX_DRAWS = 20, 100_000
_BATCH_BYTES = 1 << 22
# Eliminated columns in all the orders together, and the fewest and the most orders.
_PIVOTS, _FEWEST_ORDERS, _MOST_ORDERS = 3_000, 8, 300


@dataclass(frozen=True)
class Draws:
    count: int
    # How many of the drawn sets of 0, 1, ..., n - k lost pieces can be recovered.
    recoverable: tuple[int, ...]


@dataclass(frozen=True)
class Findings:
    # The smallest set that was met whose loss cannot be recovered.
    fatal: tuple[int, ...]
    # Sets of α checks that involve at most k pieces, those with the fewest first.
    groups: list[Matrix]


def draw_losses(checks: Matrix, alpha: int, count: int | None = None, seed: int = 0) -> Draws:
    """Lose the pieces one by one in random orders. Each order gives one set of every size."""
    height, n = len(checks), checks.shape[1] // alpha
    count = count or min(MAX_DRAWS, max(_FEWEST_DRAWS, 3 * _WORK // height**3))
    rng, pieces = np.random.default_rng(seed), checks.T.reshape(n, alpha, height)
    recoverable = np.zeros(height // alpha, dtype=np.int64)
    step = max(1, _BATCH_BYTES // max(height**2, 8 * n))
    for start in range(0, count, step):
        orders = rng.random((min(step, count - start), n)).argsort(axis=1)[:, : height // alpha]
        states = pieces[orders].reshape(-1, height, height).swapaxes(1, 2).copy()
        for column in range(height):
            states, found = eliminate(states, 0)
            states = states[found, :, 1:]
            recoverable[column // alpha] += len(states) * (column % alpha == alpha - 1)
    return Draws(count, (count, *recoverable.tolist()))


def explore(checks: Matrix, alpha: int) -> Findings:
    """Solve the checks for random sets of pieces, as information-set decoding does.

    A local group then shows as a sparse row, and a fatal set as a sparse column.
    """
    height, width = checks.shape
    n, rng = width // alpha, np.random.default_rng(0)
    order, groups = np.arange(n)[::-1], dict[bytes, Matrix]()
    fatal = tuple(range(height // alpha + 1))
    for _ in range(min(_MOST_ORDERS, max(_FEWEST_ORDERS, _PIVOTS // height))):
        columns = (order[:, None] * alpha + np.arange(alpha)).reshape(-1)
        reduced, pivots = field.reduce(checks[:, columns], width)
        free = np.setdiff1d(np.arange(width), pivots)
        sparsest = free[np.count_nonzero(reduced[:, free], axis=0).argmin()]
        involved = [sparsest, *np.compress(reduced[:, sparsest] != 0, pivots)]
        fatal = min(fatal, tuple(np.unique(columns[involved] // alpha).tolist()), key=len)
        blocks = reduced[:, columns.argsort()].reshape(-1, alpha, width)
        used = blocks.reshape(-1, alpha, n, alpha).max(axis=(1, 3)) != 0
        for place in np.flatnonzero(used.sum(axis=1) <= n - height // alpha):
            groups.setdefault(used[place].tobytes(), blocks[place])
        order = rng.permutation(n)
    return Findings(fatal, [groups[used] for used in sorted(groups, key=sum)])
