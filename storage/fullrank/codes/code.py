"""`Code`: the one interface to every construction."""

import operator
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from fullrank import kernel
from fullrank.codes import planner
from fullrank.codes.construction import Construction
from fullrank.codes.groups import Groups
from fullrank.codes.plans import Bytes, ReadPlan, RepairPlan, as_rows
from fullrank.errors import NotDecodableError
from fullrank.kernel import Program, Rows


class Code:
    """An erasure code with n pieces of α rows, the first k of which hold the data.

    Get one from `get_code`. A code does no I/O, is safe to share between threads, and trusts
    the bytes that it is given: checksums are the piece format's job.
    """

    def __init__(self, construction: Construction) -> None:
        self._construction = construction
        self.name = construction.name
        self.family = construction.name.partition("-")[0]
        self.version = construction.version
        self.n = construction.n
        self.k = construction.k
        self.alpha = construction.alpha

    def __repr__(self) -> str:
        return f"<Code {self.name}: n={self.n}, k={self.k}, alpha={self.alpha}>"

    def __eq__(self, other: object) -> bool:
        # The registry may build one code twice: under two spellings, or after forgetting it.
        if not isinstance(other, Code):
            return NotImplemented
        return (self.name, self.version) == (other.name, other.version)

    def __hash__(self) -> int:
        return hash((self.name, self.version))

    @property
    def overhead(self) -> float:
        """Stored bytes for each byte of data."""
        return self.n / self.k

    @property
    def groups(self) -> Groups | None:
        """Those of a locally repairable code. Internal."""
        return self._construction.groups

    def survives(self, available: Iterable[int] | None = None) -> int:
        """Return how many more pieces can be lost, whichever they are.

        Counts from the `available` pieces, by default all. Returns -1 if their rank is short.
        """
        if available is None:
            return self._tolerance
        pieces = self._pieces(available)
        if self._construction.rank(pieces) < self.k * self.alpha:
            return -1
        return self._construction.margin(pieces)

    @cached_property
    def _tolerance(self) -> int:
        return self.survives(range(self.n))

    def encode(self, data: Bytes) -> list[bytes]:
        """Return the n pieces of `data`, as one stripe padded with zeros to k·α equal rows."""
        flat = np.frombuffer(data, dtype=np.uint8)
        data_rows = self.k * self.alpha
        rows = np.zeros((self.n * self.alpha, self._row_bytes(len(flat))), dtype=np.uint8)
        rows.reshape(-1)[: len(flat)] = flat
        self.encode_rows(rows[:data_rows], out=rows[data_rows:])
        return [piece.tobytes() for piece in np.split(rows, self.n)]

    def decode(self, pieces: Mapping[int, Bytes], *, size: int) -> bytes:
        """Return the `size` bytes that `encode` was given, from pieces keyed by index.

        Raises NotDecodableError if their rank is short, and ValueError if a length is wrong.
        """
        if size < 0:
            raise ValueError(f"size must not be negative, and it is {size}")
        expected = self.alpha * self._row_bytes(size)
        for index, piece in pieces.items():
            if (length := memoryview(piece).nbytes) != expected:  # type: ignore[arg-type]
                raise ValueError(
                    f"piece {index} has {length} bytes, and {self.name} cuts {size} bytes "
                    f"into pieces of {expected}"
                )
        plan = self.plan_read(range(self.k * self.alpha), pieces, whole_pieces=True)
        parts = plan.assemble({index: as_rows(pieces[index], self.alpha) for index in plan.fetch})
        return np.concatenate(parts).reshape(-1)[:size].tobytes()

    def encode_rows(self, data_rows: Rows, *, out: Rows) -> None:
        """Fill `out`, (n-k)·α rows, with the parity of k·α data rows of the same width.

        Both are two-dimensional uint8 arrays that do not overlap.
        """
        kernel.run(self.encoder, (data_rows,), (out,))

    @cached_property
    def encoder(self) -> Program:
        """The program from data rows to parity rows. Internal."""
        return planner.plan_encoding(self._construction)

    def plan_read(
        self, wanted: range, available: Iterable[int], *, whole_pieces: bool = False
    ) -> ReadPlan:
        """Plan the cheapest read of a run of data rows. Internal.

        With `whole_pieces`, a piece is fetched entirely or not at all. Raises
        NotDecodableError if the rows are not in the span of the available pieces.
        """
        if not wanted or wanted.step != 1 or wanted.start < 0 or wanted.stop > self.k * self.alpha:
            raise ValueError(f"{wanted} is not a run of the data rows of {self.name}")
        return planner.plan_read(self._construction, wanted, self._pieces(available), whole_pieces)

    def plan_repair(
        self, lost: Iterable[int], available: Iterable[int] | None = None
    ) -> RepairPlan:
        """Plan the rebuilding of the `lost` pieces with the least traffic from the helpers.

        `available` defaults to every other piece, and a lost piece in it is ignored. Raises
        NotDecodableError if the lost pieces are not in the span of the available ones.
        """
        targets = self._pieces(lost)
        if not targets:
            raise ValueError("no piece is lost, so there is nothing to plan")
        helpers = self._pieces(range(self.n) if available is None else available) - targets
        if not helpers:
            raise NotDecodableError(f"{self.name} has no piece left to repair from.")
        return planner.plan_repair(self._construction, tuple(sorted(targets)), helpers)

    def _row_bytes(self, size: int) -> int:
        return -(-size // (self.k * self.alpha))

    def _pieces(self, indices: Iterable[int]) -> frozenset[int]:
        pieces = frozenset(map(operator.index, indices))
        if pieces and not (min(pieces) >= 0 and max(pieces) < self.n):
            raise ValueError(f"{self.name} has pieces 0 to {self.n - 1}, not {sorted(pieces)}")
        return pieces
