"""Proving how many losses a wide code survives, when there are too many ways to try them all.

Only lower bounds come from here, so a cluster may count on them. As in `losses`, a set of pieces
can be lost exactly when their columns of the checks are independent.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fullrank.codes.own.losses import INVERSES, eliminate, ranks
from fullrank.kernel import field
from fullrank.kernel.field import Matrix

# The entries that trying all the sets of one size may touch, which takes a few seconds at most.
MAX_WORK = 200_000_000
_BATCH_BYTES = 1 << 20
# Any odd multipliers will do. Equal columns get equal sums, and a false match only ends a proof.
_WEIGHTS = np.cumprod(np.full(256, 0x9E3779B97F4A7C15, dtype=np.uint64))


def prove(
    checks: Matrix, alpha: int, fatal: tuple[int, ...], known: int = 0
) -> tuple[int, tuple[int, ...]]:
    """Return a number of losses that is always survived, and the smallest fatal set now known.

    `checks` is [parity | I], and `fatal` any set of pieces whose loss cannot be recovered.
    So many losses are `known` to be survived.
    """
    n, most = checks.shape[1] // alpha, len(checks) // alpha
    proved = max(known, cauchy_rows(checks[:, : n - most]) if alpha == 1 else 0)
    while proved + 1 < len(fatal) and _work(n, most, alpha, proved + 1) <= MAX_WORK:
        if (found := suspect(checks, alpha, proved + 1)) is not None:
            return proved, found if is_fatal(checks, alpha, found) else fatal
        proved += 1
    return proved, fatal


def is_fatal(checks: Matrix, alpha: int, lost: tuple[int, ...]) -> bool:
    return field.rank(checks[:, columns_of(lost, alpha)]) < len(lost) * alpha


def columns_of(pieces: tuple[int, ...], alpha: int) -> list[int]:
    return [piece * alpha + row for piece in pieces for row in range(alpha)]


def suspect(checks: Matrix, alpha: int, size: int) -> tuple[int, ...] | None:
    """Try every set of this size, given that all smaller ones can be lost. None if all can be."""
    n = checks.shape[1] // alpha
    # The last piece of a set, or with α = 1 the last two, are judged without an elimination.
    judged = 2 if alpha == 1 and size > 1 else 1
    if size * alpha > len(checks):
        return tuple(range(size))

    def extend(states: Matrix, sets: NDArray[np.int16]) -> tuple[int, ...] | None:
        """Add to each set each piece that comes after its last."""
        depth, grown = sets.shape[1], []
        is_last = depth + 1 == size - judged
        for piece in range(depth, n - size + depth + 1):
            chosen = (sets < piece).all(axis=1)
            if not chosen.any():
                continue
            left = states[chosen, :, piece * alpha :] if is_last else states[chosen]
            for row in range(alpha):
                left, _ = eliminate(left, row if is_last else piece * alpha + row)
            larger = np.pad(sets[chosen], ((0, 0), (0, 1)), constant_values=piece)
            if not is_last:
                grown.append((left, larger))
            elif found := _dependent(left[:, :, alpha:], alpha, judged):
                return *larger[found[0]].tolist(), *(piece + 1 + x for x in found[1])
        if not grown:
            return None
        states, sets = (np.concatenate(part) for part in zip(*grown, strict=True))
        step = max(1, _BATCH_BYTES // states[0].size)
        tries = (
            extend(states[x : x + step], sets[x : x + step]) for x in range(0, len(sets), step)
        )
        return next(filter(None, tries), None)

    if size == judged:
        found = _dependent(checks[None], alpha, judged)
        return None if found is None else found[1]
    return extend(checks[None], np.zeros((1, 0), dtype=np.int16))


def _dependent(states: Matrix, alpha: int, count: int) -> tuple[int, tuple[int, ...]] | None:
    """Find a matrix with a piece of short rank, or two columns that are multiples of each other."""
    batch, height, width = states.shape
    if count == 1:
        pieces = states.reshape(batch, height, -1, alpha).swapaxes(1, 2).reshape(-1, height, alpha)
        short = np.flatnonzero(ranks(pieces) < alpha)
        place, piece = divmod(int(short[0]), width // alpha) if len(short) else (None, 0)
        return None if place is None else (place, (piece,))
    leading = states[:, -1]
    for row in range(height - 2, -1, -1):
        leading = np.where(states[:, row] != 0, states[:, row], leading)
    scales = INVERSES[leading].astype(np.uint16) << 8
    sums = np.zeros((batch, width), dtype=np.uint64)
    for row in range(height):
        sums += field.PRODUCTS.take(scales | states[:, row]) * _WEIGHTS[row]
    ordered = np.sort(sums, axis=1)
    if not len(twins := np.argwhere(ordered[:, 1:] == ordered[:, :-1])):
        return None
    place, at = twins[0]
    return int(place), tuple(np.flatnonzero(sums[place] == ordered[place, at])[:2].tolist())


def _work(n: int, most: int, alpha: int, size: int) -> int:
    if size == 1:
        return 0
    judged, height = 2 if alpha == 1 else 1, (most - size + 2) * alpha
    last = math.comb(n, size - judged + 1) * height * alpha**2
    inner = sum(math.comb(n, x) * (most - x) * n * alpha**3 for x in range(1, size - judged))
    return last + inner


def cauchy_rows(parity: Matrix) -> int:
    """Count parities that make an MDS code with the data, as the rows of a Cauchy matrix do.

    Those with no zero are tried, and the sum of the rest, which in an LRC are the local parities.
    That sum is lost only with one of its terms, so the whole code survives as many losses.
    """
    is_full = parity.all(axis=1)
    rows = [*parity[is_full], np.bitwise_xor.reduce(parity[~is_full], axis=0)]
    inverted = np.zeros((0, parity.shape[1]), dtype=np.uint8)
    for row in rows:
        if row.all() and _is_cauchy(larger := np.vstack([inverted, INVERSES[row]])):
            inverted = larger
    return len(inverted)


def _is_cauchy(inverted: Matrix) -> bool:
    """Whether the entries are c·d·(x + y) for distinct x and distinct y, of which one may be ∞.

    That is so if the rank is 2, and no two rows and no two columns are multiples of each other.
    Every square part of the matrix of their inverses is then regular, by Cauchy's determinant.
    """
    if min(inverted.shape) == 1:
        return True
    scaled = (field.PRODUCTS[INVERSES[x[:, :1]], x] for x in (inverted, inverted.T))
    are_distinct = all(len({row.tobytes() for row in x}) == len(x) for x in scaled)
    return are_distinct and field.rank(inverted) == 2
