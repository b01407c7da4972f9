"""Packets, and what a relay can do to them without knowing the code."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fullrank import kernel
from fullrank.kernel import Program, Rows, field, matrix_program
from fullrank.kernel.field import Matrix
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
