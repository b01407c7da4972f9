"""What all the codes share: one interface, the checks of input, and the check of every answer."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from numbers import Integral
from typing import Generic, TypeVar, cast

import numpy as np
from galois import FieldArray

from fullrank.errors import InvalidCodeError, NotDecodableError
from fullrank.subspace.algebra.extension import Elements, Field, Message, Seed, extension
from fullrank.subspace.algebra.linearized import LinearizedPolynomial
from fullrank.subspace.algebra.spaces import AffineSpace, Subspace, direct_sum, rank_distance

Word = TypeVar("Word", Subspace, FieldArray)


class Code(ABC, Generic[Word]):
    """A code whose message is the k coefficients of a linearized polynomial f, lowest first."""

    _messages_in_subfield = False

    def __init__(self, field: Field, q: int | None, **sizes: int) -> None:
        self._over = extension(field, q)
        self._sizes = sizes
        for name, size in sizes.items():
            self._require(isinstance(size, Integral) and size >= 1, f"a whole {name} ≥ 1")

    @property
    def field(self) -> Field:
        return self._over.field

    @property
    def q(self) -> int:
        return self._over.q

    @property
    def k(self) -> int:
        return self._sizes["k"]

    @property
    def n(self) -> int:
        return self._sizes["n"]

    @property
    @abstractmethod
    def list_size(self) -> int:
        """The most messages that `list_decode` can return."""

    @abstractmethod
    def encode(self, message: Elements) -> Word:
        """Return the codeword of k symbols."""

    @abstractmethod
    def list_decode(self, received: Word) -> tuple[Message, ...] | AffineSpace:
        """Return every message within the radius, or raise NotDecodableError if there is none."""

    def decode(self, received: Word) -> Message:
        """Return the message whose codeword is nearest, after checking that it is in the radius.

        Raises NotDecodableError if none is in the radius, or if no single one is known to be
        nearest. Damage that brings the word nearer to another codeword cannot be detected.
        """
        found = self._nearest(received)
        if len(found) > 1:
            first, second = (self._damage(message, received) for message in found[:2])
            if first == second:
                raise NotDecodableError(f"Codewords of {self} tie for nearest. Use list_decode.")
        return found[0]

    def radius(self, erasures: int = 0) -> int:
        """Return the most errors that are corrected beside these erasures, or -1 if not even 0."""
        if erasures < 0:
            raise ValueError(f"Erasures must be at least 0, not {erasures}.")
        return max(self._radius(erasures), -1)

    def within_radius(self, message: Elements, received: Word) -> bool:
        """Say whether the message's codeword is within the radius of the received word."""
        self._check_word(received)
        erasures, errors = self._damage(message, received)
        return errors <= self.radius(erasures)

    def random_message(self, *, seed: Seed) -> Message:
        rng = np.random.default_rng(seed)
        if self._messages_in_subfield:
            return tuple(self._over.random_scalars((self.k,), rng).tolist())
        return tuple(self.field.Random(self.k, seed=rng).tolist())

    def __repr__(self) -> str:
        sizes = ", ".join(f"{name}={size}" for name, size in self._sizes.items())
        return f"{type(self).__name__}({self.field.name}, {sizes}, q={self.q})"

    @abstractmethod
    def _radius(self, erasures: int) -> int: ...

    @abstractmethod
    def _damage(self, message: Elements, received: Word) -> tuple[int, int]:
        """Return the erasures and errors that turn the message's codeword into the word."""

    @abstractmethod
    def _check_word(self, received: Word) -> None: ...

    def _nearest(self, received: Word) -> tuple[Message, ...]:
        """Return a nearest message in the radius, and next one that is as near if there is one."""
        return cast("tuple[Message, ...]", self.list_decode(received))

    def _require(self, holds: bool, condition: str) -> None:
        if not holds:
            raise InvalidCodeError(f"{self} is impossible: it needs {condition}.")

    def _polynomial(self, message: Elements) -> LinearizedPolynomial:
        symbols = self._over.array(message)
        if symbols.shape != (self.k,):
            raise ValueError(f"A message is {self.k} symbols, and this has shape {symbols.shape}.")
        if self._messages_in_subfield and not self._over.in_subfield(symbols):
            raise ValueError(
                f"The symbols must lie in GF({self.q}). subfield(field, {self.q}) lists them."
            )
        return LinearizedPolynomial(symbols, q=self.q)

    def _verified(self, candidates: Iterable[Message], received: Word) -> tuple[Message, ...]:
        """Return the candidates that are within the radius, nearest first."""
        measured = sorted((self._damage(message, received), message) for message in candidates)
        if near := tuple(message for (rho, t), message in measured if t <= self.radius(rho)):
            return near
        raise self._too_far()

    def _too_far(self) -> NotDecodableError:
        return NotDecodableError(f"No codeword of {self} is within the radius of this word.")


class SubspaceCode(Code[Subspace]):
    """A code of n-dimensional spaces, spanned by rows that start with points α_1, .., α_n."""

    _points: FieldArray
    _width: int

    @cached_property
    def ambient(self) -> Subspace:
        """The space of all packets: the span of the α_i, then whole fields."""
        return direct_sum([self._points] + [self._over.basis] * (self._width - 1), self.q)

    def encode(self, message: Elements) -> Subspace:
        """Return the n-dimensional codeword of k symbols."""
        rows = self.field.Zeros((self.n, self._width))
        rows[:, 0] = self._points
        rows[:, 1:] = self._payload(self._polynomial(message))
        return Subspace(rows, q=self.q)

    @abstractmethod
    def _payload(self, f: LinearizedPolynomial) -> FieldArray:
        """Return what follows each α_i in its row."""

    def _damage(self, message: Elements, received: Subspace) -> tuple[int, int]:
        shared = (self.n + received.dimension - self.encode(message).distance(received)) // 2
        return self.n - shared, received.dimension - shared

    def _check_word(self, received: Subspace) -> None:
        if not isinstance(received, Subspace):
            raise TypeError(f"{self} decodes a Subspace, not {type(received).__name__}.")
        if (received.field, received.q, received.width) != (self.field, self.q, self._width):
            raise ValueError(
                f"{self} decodes spaces of width {self._width} in its own field, not {received}."
            )

    def _least_shared(self, received: Subspace) -> int:
        """Return the fewest dimensions that a codeword in the radius shares with the space."""
        self._check_word(received)
        for shared in range(1, min(self.n, received.dimension) + 1):
            if received.dimension - shared <= self.radius(self.n - shared):
                return shared
        raise self._too_far()


class RankMetricCode(Code[FieldArray]):
    """A code whose words are the values of f at an array of points. It corrects no erasures."""

    _points: FieldArray

    def encode(self, message: Elements) -> FieldArray:
        """Return the codeword of k symbols."""
        return self._polynomial(message)(self._points)

    def _damage(self, message: Elements, received: FieldArray) -> tuple[int, int]:
        return 0, rank_distance(self.encode(message), received, q=self.q)

    def _check_word(self, received: FieldArray) -> None:
        if not isinstance(received, FieldArray):
            raise TypeError(f"{self} decodes a galois array, not {type(received).__name__}.")
        if self._over.array(received).shape != self._points.shape:
            raise ValueError(
                f"{self} has words of shape {self._points.shape}, not {received.shape}."
            )
