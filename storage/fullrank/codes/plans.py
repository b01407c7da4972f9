"""Plans: which rows to fetch, and the programs that turn them into the rows that are wanted."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fullrank import kernel
from fullrank.kernel import Program, Rows, Step

Bytes = bytes | bytearray | memoryview | Rows


def as_rows(buffer: Bytes, count: int) -> Rows:
    """View a buffer as `count` equal rows."""
    flat = np.frombuffer(buffer, dtype=np.uint8)
    if len(flat) % count:
        raise ValueError(f"{len(flat)} bytes do not divide into {count} equal rows")
    return flat.reshape(count, len(flat) // count)


@dataclass(frozen=True)
class ReadPlan:
    """How to get some data rows of a stripe.

    `fetch` gives the rows to read from each piece. `decoder` takes them all, in that order, and
    yields the wanted rows that are not among them. It is None when there is nothing to decode.
    """

    alpha: int
    wanted: range
    fetch: Mapping[int, tuple[int, ...]]
    decoder: Program | None

    def assemble(self, fetched: Mapping[int, Rows]) -> list[Rows]:
        """Return the wanted rows in order, as one array for each data piece that they touch."""
        width = next(iter(fetched.values())).shape[1]
        decoded = np.empty((self.decoder.outputs if self.decoder else 0, width), dtype=np.uint8)
        if self.decoder:
            kernel.run(self.decoder, [fetched[piece] for piece in self.fetch], [decoded])
        parts = []
        for piece, rows in rows_by_piece(self.wanted, self.alpha).items():
            if piece in self.fetch:
                first = bisect_left(self.fetch[piece], rows.start)
                parts.append(fetched[piece][first : first + len(rows)])
            else:
                parts.append(decoded[: len(rows)])
                decoded = decoded[len(rows) :]
        return parts


def rows_by_piece(data_rows: range, alpha: int) -> dict[int, range]:
    """Split a run of a stripe's data rows into each piece's own row numbers."""
    return {
        piece: range(
            max(data_rows.start - piece * alpha, 0), min(data_rows.stop - piece * alpha, alpha)
        )
        for piece in range(data_rows.start // alpha, -(-data_rows.stop // alpha))
    }


@dataclass(frozen=True)
class Helper:
    """One piece's share of a repair: it reads `rows` and sends a linear combination of them."""

    index: int
    rows: tuple[int, ...]
    # None sends the rows as they are.
    program: Program | None

    @property
    def sent_rows(self) -> int:
        return self.program.outputs if self.program else len(self.rows)


@lru_cache(maxsize=64)
def sum_program(count: int, alpha: int) -> Program:
    """Return the program that adds `count` runs of α rows, row by row."""
    inputs, ones = count * alpha, bytes([1] * count)
    steps = (Step((inputs + row,), tuple(range(row, inputs, alpha)), ones) for row in range(alpha))
    return Program(inputs, alpha, 0, tuple(steps))


@dataclass(frozen=True)
class RepairPlan:
    """How to rebuild the `lost` pieces from what the `helpers` send."""

    alpha: int
    lost: tuple[int, ...]
    helpers: tuple[Helper, ...]
    # Takes the helpers' rows in order, and yields the lost pieces' rows in order.
    combiner: Program

    @property
    def traffic(self) -> float:
        """The bytes that the helpers send for each lost byte."""
        return self.combiner.inputs / self.combiner.outputs

    @property
    def is_sum(self) -> bool:
        """Whether the one lost piece is the plain sum of what the helpers send. Internal."""
        whole = all(helper.sent_rows == self.alpha for helper in self.helpers)
        return whole and self.combiner == sum_program(len(self.helpers), self.alpha)

    def contribute(self, index: int, piece: Bytes) -> bytes:
        """Return what helper `index` sends, given its piece from `Code.encode`."""
        helper = next((helper for helper in self.helpers if helper.index == index), None)
        if helper is None:
            raise ValueError(f"piece {index} is not a helper in this plan")
        rows = as_rows(piece, self.alpha)[list(helper.rows)]
        if helper.program is None:
            return rows.tobytes()
        sent = np.empty((helper.sent_rows, rows.shape[1]), dtype=np.uint8)
        kernel.run(helper.program, [rows], [sent])
        return sent.tobytes()

    def rebuild(self, contributions: Mapping[int, Bytes]) -> dict[int, bytes]:
        """Return the lost pieces by index, given what each helper sent. Checks no digest."""
        if silent := [helper.index for helper in self.helpers if helper.index not in contributions]:
            raise ValueError(f"the contributions of pieces {silent} are missing")
        sent = [as_rows(contributions[helper.index], helper.sent_rows) for helper in self.helpers]
        rebuilt = np.empty((len(self.lost), self.alpha, sent[0].shape[1]), dtype=np.uint8)
        kernel.run(self.combiner, sent, list(rebuilt))
        return {index: rows.tobytes() for index, rows in zip(self.lost, rebuilt, strict=True)}
