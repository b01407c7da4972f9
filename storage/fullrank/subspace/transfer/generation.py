"""Packets, and how they are mixed and unmixed without knowing the code."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fullrank import kernel
from fullrank.kernel import Program, Rows, field, matrix_program
from fullrank.kernel.field import Matrix, basis
from fullrank.subspace.transfer.extension import product


@dataclass(frozen=True, eq=False)
class Generation:
    """Any number of packets that carry `size` bytes together. Each is a row of both uint8 arrays.

    A packet's header says which combination of the n source packets its payload is.
    """

    headers: Matrix
    payloads: Rows
    size: int

    def __post_init__(self) -> None:
        for array in (self.headers, self.payloads):
            if not (isinstance(array, np.ndarray) and array.ndim == 2 and array.dtype == np.uint8):
                raise TypeError("headers and payloads must be two-dimensional uint8 arrays")
        if len(self.headers) != len(self.payloads):
            raise ValueError(f"{len(self.headers)} headers cannot go with {len(self)} payloads")

    def __len__(self) -> int:
        return len(self.payloads)

    def select(self, packets: list[int]) -> "Generation":
        """Return a copy with only these packets."""
        return Generation(self.headers[packets], self.payloads[packets], self.size)

    def recode(self, rng: "np.random.Generator") -> "Generation":
        """Return random combinations of the packets, with the same span."""
        count = len(self)
        # A singular mixture, one in 255, would cost a dimension.
        while field.rank(mixture := rng.integers(256, size=(count, count), dtype=np.uint8)) < count:
            continue
        return Generation(product(mixture, self.headers), apply(mixture, self.payloads), self.size)


def apply(matrix: Matrix, *inputs: Rows) -> Rows:
    """Return the matrix times the inputs' rows, from the kernel."""
    outputs = np.empty((len(matrix), inputs[0].shape[1]), dtype=np.uint8)
    if outputs.size:
        kernel.run(_program(matrix.tobytes(), len(matrix)), inputs, (outputs,))
    return outputs


@lru_cache(maxsize=256)
def _program(coefficients: bytes, height: int) -> Program:
    """The same losses and the same bad packet come again, and compiling costs more than running."""
    return matrix_program(np.frombuffer(coefficients, dtype=np.uint8).reshape(height, -1))


@dataclass(frozen=True)
class Arranged:
    """`slots` has a row for each source packet. It is wrong along the `erased` directions."""

    received: Generation
    slots: Rows
    erased: Matrix
    # The combinations of the received packets whose header is zero.
    surplus: Matrix

    def deviations(self, column: int, m: int) -> Matrix:
        """Return a basis of the surplus packets' values in one column."""
        payloads = self.received.payloads
        if not len(self.surplus):
            return np.zeros((0, m), dtype=np.uint8)
        return basis(product(self.surplus, payloads[:, column :: payloads.shape[1] // m]))


def arrange(received: Generation, identity: Matrix) -> Arranged:
    """Undo the relays' mixing, by the headers alone."""
    headers, n = received.headers, len(identity)
    if headers.tobytes() == identity.tobytes():
        return Arranged(received, received.payloads, identity[:0], identity[:0])
    operations = np.eye(len(headers), dtype=np.uint8)
    reduced, pivots = field.reduce(np.hstack([headers, operations]), n)
    slots = np.zeros((n, reduced.shape[1]), dtype=np.uint8)
    slots[pivots] = reduced[: len(pivots)]
    empty = [slot for slot in range(n) if slot not in pivots]
    erased = (slots[:, :n] ^ identity)[:, empty].T
    unmixed = apply(slots[:, n:], received.payloads)
    return Arranged(received, unmixed, erased, reduced[len(pivots) :, n:])
