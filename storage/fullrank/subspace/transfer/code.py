"""An interleaved, lifted Gabidulin code over K = GF(256)[x]/(x^m + 2).

It is the subspace code of Kötter and Kschischang, "Coding for Errors and Erasures in Random
Network Coding", decoded as Silva, Kschischang and Kötter reduce it to the rank metric.

A generation is n packets, of which the first k hold the data, and r = n - k. A payload is m
stripes. Byte c of stripe s is the coefficient of x^s in column c, and in each column the packets
satisfy S_j = Σ (x^i)^[j]·c_i = 0 for j < r. As x^i only rotates the stripes and doubles those that
wrap, these checks are m Reed-Solomon codes along the diagonals, and cost no more.

With ρ dimensions lost and t foreign, decoding is guaranteed when ρ + t ≤ r. A lost packet costs 1
and a corrupted one 2, however relays mix them.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from fullrank import kernel
from fullrank.errors import InvalidCodeError, NotDecodableError
from fullrank.kernel import Program, Rows, Step, field
from fullrank.kernel.field import PRODUCTS, Matrix, basis, null_space
from fullrank.subspace.transfer.extension import DEGREES, Extension, product
from fullrank.subspace.transfer.generation import Arranged, Generation, apply, arrange
from fullrank.subspace.transfer.locating import directions_within, expand, locate_in_column

Bytes = bytes | bytearray | memoryview | Rows

# Locating an error takes time that grows with the cube of r·m.
_MAX_CHECK_ROWS = 256


@dataclass(frozen=True)
class Check:
    """How many dimensions are missing, and whether the packets that are left disagree."""

    lost: int = 0
    corrupted: bool = False


@dataclass(frozen=True)
class Decoded:
    """`data` may share its memory with the packets. The counts are of dimensions corrected."""

    data: memoryview
    lost: int
    corrupted: int


class TransferCode:
    """Needs 1 ≤ k < n ≤ m, with m one of 3, 5, 15, 17 and 51, and (n - k)·m ≤ 256."""

    def __init__(self, n: int, k: int, m: int = 17) -> None:
        if m not in DEGREES:
            raise InvalidCodeError(f"m is {m}, and must be one of {DEGREES}.")
        if not 1 <= k < n <= m or (n - k) * m > _MAX_CHECK_ROWS:
            raise InvalidCodeError(
                f"A transfer code needs 1 ≤ k < n ≤ m and (n - k)·m ≤ {_MAX_CHECK_ROWS}, "
                f"and this one has n = {n}, k = {k} and m = {m}."
            )
        self.n, self.k, self.m = n, k, m
        self._r = n - k
        self._extension = Extension(m)
        self._identity = np.eye(n, dtype=np.uint8)
        self._identity.flags.writeable = False
        self._fitting = lru_cache(maxsize=256)(self._plan_fit)

    def __repr__(self) -> str:
        return f"<TransferCode kk-{self.n}-{self.k}, m={self.m}>"

    def payload_bytes(self, size: int) -> int:
        """Return the length of each payload in a generation that carries `size` bytes."""
        return self.m * max(1, -(-size // (self.k * self.m)))

    def encode(self, data: Bytes, *, out: Rows | None = None) -> Generation:
        """`out` takes the payloads. It has a row for each packet, and they may lie apart."""
        flat = np.frombuffer(data, dtype=np.uint8)
        shape = self.n, self.payload_bytes(len(flat))
        payloads = np.empty(shape, dtype=np.uint8) if out is None else out
        if payloads.shape != shape:
            raise ValueError(f"the payloads need an array of shape {shape}, not {payloads.shape}")
        _spread(flat, payloads[: self.k])
        sources, parities = payloads[: self.k], payloads[self.k :]
        kernel.run(self._encoder, self._stripes(sources), self._stripes(parities))
        return Generation(self._identity, payloads, len(flat))

    def add(self, received: Generation, data: Bytes) -> Generation:
        """Return packets that carry the sum of theirs and `data`, without decoding them.

        The headers stay, so a fault that the packets have does not grow.
        """
        total = Generation(received.headers, received.payloads.copy(), received.size)
        self.add_in_place(total, data)
        return total

    def add_in_place(self, received: Generation, data: Bytes) -> None:
        """Like `add`, but change the packets themselves."""
        self._require_own(received)
        flat, payloads = np.frombuffer(data, dtype=np.uint8), received.payloads
        if len(flat) != received.size:
            raise ValueError(f"{len(flat)} bytes cannot be added to {received.size}")
        if received.headers.tobytes() != self._identity.tobytes():
            payloads ^= apply(received.headers, self.encode(flat).payloads)
            return
        # Of the data's own packets, only those that need padding are copied.
        length = payloads.shape[1]
        count = len(flat) // length
        whole = flat[: count * length].reshape(count, length)
        rest = np.empty((self.n - count, length), dtype=np.uint8)
        padded, parities = rest[: -self._r], rest[-self._r :]
        _spread(flat[whole.size :], padded)
        sources = [*self._stripes(whole), *self._stripes(padded)]
        kernel.run(self._encoder, sources, self._stripes(parities))
        payloads[:count] ^= whole
        payloads[count:] ^= rest

    def check(self, received: Generation) -> Check:
        """Test the packets and correct nothing. Raises NotDecodableError if over r are missing."""
        arranged = self._arrange(received)
        _, column = self._fit(arranged.erased, self._syndromes(arranged.slots))
        return Check(len(arranged.erased), column is not None)

    def decode(self, received: Generation, *, out: memoryview | None = None) -> Decoded:
        """Correct what lies within the radius, and up to r - 1 packets of independent noise.

        Raises NotDecodableError if it cannot. Past the radius it may instead return wrong data,
        so check a digest that came by another route. `out` takes the data, and has its size.
        """
        arranged = self._arrange(received)
        syndromes = self._syndromes(arranged.slots)
        errors = self._within_radius(arranged, syndromes) or self._beyond(arranged, syndromes)
        if errors is None:
            raise NotDecodableError("The packets have more damage than the code corrects.")
        directions, values = errors
        data = arranged.slots[: self.k]
        if len(directions):
            mending = np.hstack([self._identity[: self.k, : self.k], directions[:, : self.k].T])
            data = apply(mending, data, values.reshape(len(directions), -1))
        lost = len(arranged.erased)
        if out is None:
            out = data.reshape(-1)[: received.size].data
        else:
            _gather(data, np.frombuffer(out, dtype=np.uint8).reshape(received.size))
        return Decoded(out, lost, len(directions) - lost)

    def _stripes(self, payloads: Rows) -> list[Rows]:
        """View the payloads as rows for the kernel, m of each."""
        width = payloads.shape[1] // self.m
        if payloads.flags.c_contiguous:
            return [payloads.reshape(-1, width)]
        return list(payloads.reshape(-1, self.m, width))

    def _require_own(self, received: Generation) -> None:
        shapes = received.headers.shape[1], received.payloads.shape[1]
        if received.size < 0 or shapes != (self.n, self.payload_bytes(received.size)):
            raise ValueError(f"these are not packets of {received.size} bytes under {self}")

    def _arrange(self, received: Generation) -> Arranged:
        self._require_own(received)
        if len(received) >= self.k:
            arranged = arrange(received, self._identity)
            if len(arranged.erased) <= self._r:
                return arranged
        raise NotDecodableError(f"Fewer than {self.k} independent packets have arrived.")

    def _within_radius(self, arranged: Arranged, syndromes: Rows) -> tuple[Matrix, Rows] | None:
        """Decode one column that disagrees at a time, since a flipped bit shows in only one."""
        directions = arranged.erased
        most = min(self._r, (self._r + len(directions) + len(arranged.surplus)) // 2)
        while True:
            values, column = self._fit(directions, syndromes)
            if column is None:
                return directions, values
            found = locate_in_column(
                self._extension,
                self.n,
                syndromes[:, column].reshape(self._r, self.m),
                arranged.erased,
                arranged.deviations(column, self.m),
            )
            if found is None:
                return None
            grown = basis(np.vstack([directions, found])) if len(directions) else found
            if not len(directions) < len(grown) <= most:
                return None
            directions = grown

    def _beyond(self, arranged: Arranged, syndromes: Rows) -> tuple[Matrix, Rows] | None:
        """Metzner and Kapturowski's way: independent errors span their locators' syndromes."""
        r, m = self._r, self.m
        span = expand(self._extension, arranged.erased, r).T
        while len(span) < r * m:
            checks = null_space(span)
            if (column := _first_nonzero(apply(checks, syndromes))) is None:
                directions = directions_within(self._extension, self.n, checks, r)
                if len(directions) * m != len(span):
                    return None
                values, column = self._fit(directions, syndromes)
                return (directions, values) if column is None else None
            multiples = map(self._extension.times, syndromes[:, column].reshape(r, m))
            span = np.vstack([span, np.vstack(list(multiples)).T])
        return None

    def _fit(self, directions: Matrix, syndromes: Rows) -> tuple[Rows, int | None]:
        """Return the errors' values along these directions, and a column that disagrees."""
        count = len(directions) * self.m
        fitted = apply(self._fitting(directions.tobytes()), syndromes) if count else syndromes
        return fitted[:count], _first_nonzero(fitted[count:])

    def _plan_fit(self, directions: bytes) -> Matrix:
        """The first syndromes give the values, and the others what is left over."""
        locators = np.frombuffer(directions, dtype=np.uint8).reshape(-1, self.n)
        expanded = expand(self._extension, locators, self._r)
        count = expanded.shape[1]
        fitting = np.eye(len(expanded), dtype=np.uint8)
        inverse = field.express(fitting[:count, :count], expanded[:count])
        assert inverse is not None, "a Moore matrix of independent elements is invertible"
        fitting[:, :count] = np.vstack([inverse, product(expanded[count:], inverse)])
        return fitting

    def _syndromes(self, slots: Rows) -> Rows:
        syndromes = np.empty((self._r * self.m, slots.shape[1] // self.m), dtype=np.uint8)
        kernel.run(self._checker, self._stripes(slots), (syndromes,))
        return syndromes

    def _diagonal(self, d: int) -> tuple[Matrix, list[int]]:
        """Return the checks that give stripe d of each syndrome, and the stripes they read."""
        n, m = self.n, self.m
        twists = np.array([self._extension.twist(j)[:n] for j in range(self._r)])
        checks = PRODUCTS[twists, np.where(np.arange(n) > d, 2, 1)]
        return checks, [i * m + (d - i) % m for i in range(n)]

    @cached_property
    def _checker(self) -> Program:
        n, m, steps = self.n, self.m, []
        for d in range(m):
            checks, stripes = self._diagonal(d)
            targets = tuple((n + j) * m + d for j in range(self._r))
            steps.append(Step(targets, tuple(stripes), checks.tobytes()))
        return Program(n * m, self._r * m, 0, tuple(steps))

    @cached_property
    def _encoder(self) -> Program:
        k, steps = self.k, []
        for d in range(self.m):
            checks, stripes = self._diagonal(d)
            parities = field.express(checks[:, :k].T, checks[:, k:].T)
            assert parities is not None, "the checks are a Vandermonde matrix"
            steps.append(Step(tuple(stripes[k:]), tuple(stripes[:k]), parities.T.tobytes()))
        return Program(k * self.m, self._r * self.m, 0, tuple(steps))


def _spread(flat: Rows, rows: Rows) -> None:
    """Fill the rows with these bytes, and then with zeros."""
    width = rows.shape[1]
    whole, rest = divmod(len(flat), width)
    rows[:whole] = flat[: whole * width].reshape(whole, width)
    rows[whole:] = 0
    rows[whole : whole + 1, :rest] = flat[whole * width :]


def _gather(rows: Rows, flat: Rows) -> None:
    """Fill `flat` with the first bytes of the rows."""
    width = rows.shape[1]
    whole, rest = divmod(len(flat), width)
    flat[: whole * width].reshape(whole, width)[:] = rows[:whole]
    flat[whole * width :] = rows[whole : whole + 1, :rest].ravel()


def _first_nonzero(rows: Rows) -> int | None:
    """Return a column that is not all zero."""
    if not rows.size or not rows.max():
        return None
    return int(rows.argmax() % rows.shape[1])
