"""Ways to repair one piece of a user's code: checking those that are given, and finding more."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from fullrank.codes.own.losses import Losses, in_span, pieces_of, ranks
from fullrank.kernel import field
from fullrank.kernel.field import Matrix

# Further schemes for a piece serve when a helper of the best is down too.
_KEPT_PER_PIECE = 8
# Past this many pieces, only groups and sparse checks are tried, and fewer of them are kept.
_MANY_PIECES, _KEPT_OF_MANY = 64, 3
# The search is bounded, so that a check of the largest code takes seconds.
_MOST_FORMS = 8
_MOST_POINTS = 3
# Starts of the greedy choice, for all the pieces together and for each at most.
_STARTS, _MOST_STARTS = 96, 12
_MOST_FREE_BITS = 12


@dataclass(frozen=True, eq=False)
class Scheme:
    """The lost piece's α rows are `recipe` times the n·α stored rows."""

    lost: int
    recipe: Matrix
    given: bool

    @cached_property
    def sends(self) -> dict[int, Matrix]:
        """Each helper's fewest combinations of its rows from which its share can be made."""
        return {piece: field.basis(self.share(piece)) for piece in self.helpers}

    @cached_property
    def helpers(self) -> tuple[int, ...]:
        return tuple(sorted(set((self.rows_read // len(self.recipe)).tolist())))

    @cached_property
    def rows_read(self) -> NDArray[np.intp]:
        return np.flatnonzero(self.recipe.any(axis=0))

    @cached_property
    def cost(self) -> tuple[int, int, int]:
        """Rows sent, rows read and helpers, in the order in which they matter."""
        alpha = len(self.recipe)
        sent = int(ranks(self.recipe.reshape(alpha, -1, alpha).swapaxes(0, 1)).sum())
        return sent, len(self.rows_read), len(self.helpers)

    def share(self, piece: int) -> Matrix:
        alpha = len(self.recipe)
        return self.recipe[:, piece * alpha : (piece + 1) * alpha]


def scheme_from(
    generator: Matrix, alpha: int, lost: int, sends: Mapping[int, Matrix], *, given: bool
) -> Scheme | None:
    """Return how what the helpers send makes the lost piece, or None if it does not."""
    pieces = generator.reshape(-1, alpha, generator.shape[1])
    sent = [field.product(rows, pieces[helper]) for helper, rows in sends.items()]
    combiner = field.express(pieces[lost], np.concatenate(sent))
    if combiner is None:
        return None
    recipe, start = np.zeros((alpha, len(pieces), alpha), dtype=np.uint8), 0
    for helper, rows in sends.items():
        recipe[:, helper] = field.product(combiner[:, start : start + len(rows)], rows)
        start += len(rows)
    return Scheme(lost, recipe.reshape(alpha, -1), given)


def search(
    generator: Matrix, checks: Matrix, alpha: int, ties: Losses | Sequence[Matrix]
) -> list[Scheme]:
    """Find repairs that beat a whole decoding.

    `ties` is all the code's losses, and then with α = 1 the best repair found is the best of all.
    For a wide code it is the groups' checks that a sample has met.
    """
    n, k = (size // alpha for size in generator.shape)
    is_few = n <= _MANY_PIECES
    forms = list(_systematic_forms(checks)) if alpha > 1 else []
    # One row from each helper must make α rows, and must be less than a decoding moves.
    alike = list(_alike_sends(generator, alpha)) if 1 < alpha < n and k > 1 and is_few else []
    schemes = []
    for lost in range(n):
        found: list[Scheme | None] = [scheme for scheme in alike if scheme.lost == lost]
        local = _from_groups(generator, alpha, lost, ties)
        found += islice(local, _KEPT_PER_PIECE if is_few else _KEPT_OF_MANY)
        own = slice(lost * alpha, (lost + 1) * alpha)
        choices = [rows for form in forms for rows in _sparse_choices(form, own)]
        for rows in [*choices, *(_binary_choices(checks, own) if is_few else ())]:
            found.append(_solved_for(lost, rows))
        best: dict[tuple[int, ...], Scheme] = {}
        for scheme in sorted(filter(None, found), key=lambda scheme: scheme.cost):
            if scheme.cost[0] < generator.shape[1] or len(scheme.helpers) < k:
                best.setdefault(scheme.helpers, scheme)
        kept = list(best.values())[: _KEPT_PER_PIECE - 1]
        nearest = min(best.values(), key=lambda scheme: len(scheme.helpers), default=None)
        schemes += kept if nearest is None or nearest in kept else [*kept, nearest]
    return schemes


def _from_groups(
    generator: Matrix, alpha: int, lost: int, ties: Losses | Sequence[Matrix]
) -> Iterator[Scheme | None]:
    """Yield repairs from whole pieces, those with the fewest helpers first."""
    if isinstance(ties, Losses):
        whole = np.eye(alpha, dtype=np.uint8)
        for mask in ties.tied[ties.tied >> np.uint64(lost) & 1 == 1]:
            sends = {piece: whole for piece in pieces_of(int(mask)) if piece != lost}
            yield scheme_from(generator, alpha, lost, sends, given=False) if sends else None
        return
    for rows in ties:
        own = rows[:, lost * alpha : (lost + 1) * alpha]
        if own.any() and field.rank(own) == alpha and (scheme := _solved_for(lost, rows)).helpers:
            yield scheme


def _systematic_forms(checks: Matrix) -> Iterator[Matrix]:
    """Yield the checks solved for each run of n - k pieces. Designed repairs show in their rows."""
    height, width = checks.shape
    for shift in range(height, width + height, height)[:_MOST_FORMS]:
        reduced, _ = field.reduce(np.roll(checks, shift, axis=1), width)
        yield np.roll(reduced, -shift, axis=1)


def _sparse_choices(form: Matrix, own: slice) -> Iterator[Matrix]:
    """Choose α checks that determine the lost rows, each adding the fewest rows to read."""
    touched = form != 0
    touched[:, own] = False
    useful = np.flatnonzero(form[:, own].any(axis=1))
    starts = min(_MOST_STARTS, _STARTS * (own.stop - own.start) // form.shape[1])
    for first in useful[np.argsort(touched[useful].sum(axis=1), kind="stable")][:starts]:
        # What each check says about the lost rows that the chosen ones do not.
        news, unread, chosen = form[:, own].copy(), touched.copy(), [int(first)]
        while True:
            row = news[chosen[-1]]
            column = int(np.flatnonzero(row)[0])
            unit = field.PRODUCTS[field.inverse(int(row[column]))][row]
            news ^= field.PRODUCTS[news[:, column, None], unit]
            unread &= ~touched[chosen[-1]]
            if not len(useful_now := np.flatnonzero(news.any(axis=1))):
                break
            chosen.append(int(useful_now[unread[useful_now].sum(axis=1).argmin()]))
        if len(chosen) == own.stop - own.start:
            yield form[chosen]


def _binary_choices(checks: Matrix, own: slice) -> Iterator[Matrix]:
    """In a small code, try all sums of checks. For a binary code, those are all linear repairs."""
    alpha = own.stop - own.start
    free = len(checks) - alpha
    if alpha == 1 or not 0 < alpha * free <= _MOST_FREE_BITS:
        return
    reduced, pivots = field.reduce(np.roll(checks, -own.start, axis=1), alpha)
    if len(pivots) < alpha:
        return
    reduced = np.roll(reduced, own.start, axis=1)
    numbers = np.arange(1 << alpha * free)[:, None]
    weights = (numbers >> np.arange(alpha * free) & 1).astype(np.uint8).reshape(-1, free)
    tries = reduced[:alpha] ^ field.product(weights, reduced[alpha:]).reshape(
        len(numbers), alpha, -1
    )
    shares = tries.reshape(len(tries), alpha, -1, alpha).swapaxes(1, 2)
    sent = ranks(shares.reshape(-1, alpha, alpha)).reshape(len(tries), -1).sum(axis=1)
    order = np.lexsort((tries.any(axis=1).sum(axis=1), sent))
    yield from islice(tries[order], 4 * _KEPT_PER_PIECE)


def _alike_sends(generator: Matrix, alpha: int) -> Iterator[Scheme]:
    """Have every helper send the combination (1, x, x², ...), as in a product-matrix code."""
    pieces = generator.reshape(-1, alpha, generator.shape[1])
    n, powers = len(pieces), np.ones((256, alpha), dtype=np.uint8)
    for row in range(1, alpha):
        powers[:, row] = field.PRODUCTS[powers[:, row - 1], np.arange(256)]
    sent = field.product(powers, pieces.swapaxes(0, 1).reshape(alpha, -1)).reshape(256, n, -1)
    # One row of each piece shows, for all x at once, which are worth a whole try.
    samples = np.broadcast_to(pieces[:, -1], sent.shape)
    hopeful = in_span(np.concatenate([sent, samples], axis=1).swapaxes(1, 2), n)
    for lost in range(n):
        others = [piece for piece in range(n) if piece != lost]
        for x in np.flatnonzero(hopeful[:, lost])[:_MOST_POINTS]:
            # The first helpers that suffice are taken, so each turn may give others.
            for turn in range(min(_KEPT_PER_PIECE, n - 1)):
                sends = dict.fromkeys(others[turn:] + others[:turn], powers[x][None])
                if (scheme := scheme_from(generator, alpha, lost, sends, given=False)) is None:
                    break
                yield scheme


def _solved_for(lost: int, checks: Matrix) -> Scheme:
    alpha = len(checks)
    reduced, _ = field.reduce(np.roll(checks, -lost * alpha, axis=1), alpha)
    reduced[:, :alpha] = 0
    return Scheme(lost, np.roll(reduced, lost * alpha, axis=1), given=False)
