"""The Hamming-norm decoder (Xie §4.2.4), and the test of distance behind her Lemma 9.

A has n columns over GF(q), and its null space is a code of dimension k = n - rank. Both problems
are NP-hard, so each takes the shorter of two lists: the q^k codewords, or the vectors of half the
weight in question. If both are too long, as over a large field, it tests each set of positions.
"""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property
from math import comb
from typing import TYPE_CHECKING, Literal

import numpy as np

from fullrank.errors import InvalidCodeError
from fullrank.subspace.deficient import supports
from fullrank.subspace.deficient.equations import Equations, Symbols, plain

if TYPE_CHECKING:
    from galois import FieldArray

# A list is held whole, so its length and its symbols are both bounded.
MAX_VECTORS = 1 << 18
MAX_SYMBOLS = 1 << 24
# Up to here one scan of a coset is quicker than setting up any search by weight.
SHORT_LIST = 1 << 12

Search = Literal["codewords", "light vectors", "supports"]


def sphere_size(q: int, n: int, weight: int) -> int:
    return int(comb(n, weight) * (q - 1) ** weight)


def ball_size(q: int, n: int, radius: int) -> int:
    return sum(sphere_size(q, n, weight) for weight in range(min(radius, n) + 1))


def missing_rank(equations: Equations) -> int:
    """Return how many more independent packets make the codewords few enough to list."""
    q, n = equations.field.order, equations.n
    listed = 0
    while q ** (listed + 1) <= _longest_list(n):
        listed += 1
    return max(n - equations.rank - listed, 0)


def reach(equations: Equations) -> int:
    """Return the weight, at most the rank, up to which `HammingNorm` refuses no column."""
    lists = SolutionLists(equations)
    for weight in range(1, equations.rank + 1):
        try:
            lists.search_for(weight)
        except InvalidCodeError:
            return weight - 1
    return equations.rank


class HammingNorm:
    """Finds a lightest w with A·w = v, uniformly at random among those that tie."""

    def __init__(self, equations: Equations, max_weight: int, random: np.random.Generator) -> None:
        self._equations = equations
        self._max_weight = max_weight
        self._random = random
        self._lists = SolutionLists(equations)
        self._opposites = plain(-equations.solution)

    def solve(self, column: int) -> Symbols | None:
        """Return a lightest solution, or None if it is heavier than `max_weight`."""
        if not self._opposites[:, column].any():
            return self._opposites[:, column]
        for weight in range(1, self._max_weight + 1):
            match self._lists.search_for(weight):
                case "codewords":
                    return self._scan_coset(column)
                case "light vectors":
                    found = self._meet_in_the_middle(column, weight)
                case "supports":
                    found = supports.solve(self._equations, column, weight, self._random)
            if found is not None:
                return found
        return None

    def _scan_coset(self, column: int) -> Symbols | None:
        lists = self._lists
        weights = (plain(lists.codewords) != self._opposites[:, column]).sum(axis=1)
        if weights.min() > self._max_weight:
            return None
        lightest = np.flatnonzero(weights == weights.min())
        chosen = lightest[self._random.integers(len(lightest))]
        return plain(lists.codewords[chosen] + self._equations.solution[:, column])

    def _meet_in_the_middle(self, column: int, weight: int) -> Symbols | None:
        """Return a solution of this weight, given that there is no lighter one.

        Halves that overlap would make a lighter one, so every solution splits in equally many
        ways, and a uniform pair of halves is a uniform solution.
        """
        small = self._lists.sphere(weight // 2)
        large = self._lists.sphere((weight + 1) // 2)
        rests = _keys(self._equations.echelon.payloads[:, column] - small.syndromes)
        matches = [large.by_syndrome.get(rest, []) for rest in rests]
        sizes = np.array([len(match) for match in matches])
        if not sizes.any():
            return None
        first = int(self._random.choice(len(sizes), p=sizes / sizes.sum()))
        second = self._random.choice(matches[first])
        return plain(small.vectors[first] + large.vectors[second])


def separates(equations: Equations, weight: int) -> bool:
    """Tell whether the code's distance exceeds 2·weight, so that such vectors differ under A."""
    q, n = equations.field.order, equations.n
    k = n - equations.rank
    if not k or not weight:
        return True
    # The Griesmer bound, the sphere-packing bound and a light basis vector each say no unaided.
    if sum(-(-(2 * weight + 1) // q**i) for i in range(k)) > n:
        return False
    if ball_size(q, n, weight) > q**equations.rank:
        return False
    if np.count_nonzero(plain(equations.null_basis), axis=1).min() <= 2 * weight:
        return False
    lists = SolutionLists(equations)
    search = lists.choose(ball_size(q, n, weight), 2 * weight)
    if search == "supports":
        return supports.all_independent(equations, 2 * weight)
    if search == "codewords":
        return bool(np.count_nonzero(plain(lists.codewords)[1:], axis=1).min() > 2 * weight)
    syndromes = {key for w in range(weight + 1) for key in _keys(lists.sphere(w).syndromes)}
    return len(syndromes) == ball_size(q, n, weight)


class _Sphere:
    """The vectors of one weight, ordered by their last nonzero position, and their syndromes."""

    def __init__(self, vectors: FieldArray, syndromes: FieldArray) -> None:
        self.vectors = vectors
        self.syndromes = syndromes

    @cached_property
    def by_syndrome(self) -> dict[bytes, list[int]]:
        indices = defaultdict(list)
        for index, key in enumerate(_keys(self.syndromes)):
            indices[key].append(index)
        return indices


class SolutionLists:
    """The two kinds of list, each made when it is first needed."""

    def __init__(self, equations: Equations) -> None:
        self._equations = equations
        self._spheres: list[_Sphere] = []

    def search_for(self, weight: int) -> Search:
        """Choose how to look for a solution of this weight."""
        q, n = self._equations.field.order, self._equations.n
        return self.choose(sphere_size(q, n, (weight + 1) // 2), weight)

    def choose(self, light_vectors: int, positions: int) -> Search:
        """Choose the codewords, that many light vectors or the sets of positions, or refuse all."""
        field, n, rank = self._equations.field, self._equations.n, self._equations.rank
        codewords: int = field.order ** (n - rank)
        limit = _longest_list(n)
        if codewords <= min(limit, max(SHORT_LIST, light_vectors)):
            return "codewords"
        if light_vectors <= limit:
            return "light vectors"
        if supports.can_search(self._equations, positions):
            return "supports"
        raise InvalidCodeError(
            f"An exact search at rank {rank} of {n} over {field.name} would list "
            f"{field.order}^{n - rank} codewords or {light_vectors:,} light vectors, and the "
            f"limit is {limit:,}. The sets of {positions} positions are too many as well."
        )

    @cached_property
    def codewords(self) -> FieldArray:
        """All of them, with zero first."""
        field, n = self._equations.field, self._equations.n
        words: FieldArray = field.Zeros((1, n))
        for row in self._equations.null_basis:
            multiples = field.Range(0, field.order)[:, np.newaxis] * row
            words = (multiples[:, np.newaxis] + words).reshape(-1, n)
        return words

    def sphere(self, weight: int) -> _Sphere:
        field, n, rank = self._equations.field, self._equations.n, self._equations.rank
        if not self._spheres:
            self._spheres.append(_Sphere(field.Zeros((1, n)), field.Zeros((1, rank))))
        while len(self._spheres) <= weight:
            self._spheres.append(self._next_sphere())
        return self._spheres[weight]

    def _next_sphere(self) -> _Sphere:
        field, n = self._equations.field, self._equations.n
        lighter, weight = self._spheres[-1], len(self._spheres) - 1
        values = field.Range(1, field.order)
        vectors, syndromes = [], []
        for position in range(weight, n):
            earlier = sphere_size(field.order, position, weight)
            block = np.tile(plain(lighter.vectors)[:earlier], (len(values), 1))
            block[:, position] = plain(values).repeat(earlier)
            vectors.append(block)
            steps = values[:, np.newaxis] * self._equations.echelon.coefficients[:, position]
            sums = steps[:, np.newaxis] + lighter.syndromes[:earlier]
            syndromes.append(plain(sums).reshape(len(block), -1))
        return _Sphere(field(np.concatenate(vectors)), field(np.concatenate(syndromes)))


def _longest_list(n: int) -> int:
    return min(MAX_VECTORS, MAX_SYMBOLS // n)


def _keys(rows: FieldArray) -> list[bytes]:
    return [row.tobytes() for row in plain(rows).astype(type(rows).dtypes[0])]
