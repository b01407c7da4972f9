"""Blocks and their checksums.

A checksum is seeded with the extent, the piece's index and the block's offset, so a block
that is whole but in the wrong place fails too.
"""

import struct
from collections.abc import Iterable, Sequence

import numpy as np
from msgspec import Struct
from xxhash import xxh3_64_intdigest

from fullrank.errors import DamagedPieceError
from fullrank.kernel import Rows
from fullrank.pieces.geometry import MIN_BLOCK_BYTES, Geometry, Span

CHECKSUM_BYTES = 8
_SEED_MASK = (1 << 64) - 1


def checksums(extent: str, index: int, payload: memoryview, offsets: Sequence[int]) -> bytes:
    """Return the table for `payload`, which is equal blocks from these offsets of the piece."""
    seed = xxh3_64_intdigest(bytes.fromhex(extent) + index.to_bytes(2, "little"))
    if len(offsets) == 1:
        return xxh3_64_intdigest(payload, (seed + offsets[0]) & _SEED_MASK).to_bytes(8, "little")
    size = len(payload) // len(offsets)
    sums = [
        xxh3_64_intdigest(payload[start : start + size], (seed + offset) & _SEED_MASK)
        for start, offset in zip(range(0, len(payload), size), offsets, strict=True)
    ]
    return struct.pack(f"<{len(sums)}Q", *sums)


class Checksummer:
    """Makes one piece's checksum table, front to back. The extent's size need not be known."""

    def __init__(self, extent: str, index: int, alpha: int, row_bytes: int) -> None:
        self.identity = (extent, index, alpha, row_bytes)
        self.payload_bytes = 0

    def add(self, stripes: bytes | memoryview) -> bytes:
        """Return the entries for whole stripes. Only the very last stripe may be narrower."""
        extent, index, alpha, row_bytes = self.identity
        share, payload, table = alpha * row_bytes, memoryview(stripes), b""
        tail_bytes = len(payload) % share
        if self.payload_bytes % share or tail_bytes % alpha:
            raise ValueError("a piece is written in whole stripes, of which only the last is short")
        tail_width = tail_bytes // alpha
        full_bytes = len(payload) - tail_bytes
        for part, block_bytes in (
            (payload[:full_bytes], row_bytes),
            (payload[full_bytes:], tail_width if tail_width >= MIN_BLOCK_BYTES else tail_bytes),
        ):
            if len(part):
                offsets = range(self.payload_bytes, self.payload_bytes + len(part), block_bytes)
                table += checksums(extent, index, part, offsets)
                self.payload_bytes += len(part)
        return table


class Blocks(Struct, frozen=True, gc=False):
    """The same `rows` of each stripe in a span, from one piece.

    They travel as their payload, stripe by stripe, followed by their checksums.
    """

    extent: str
    index: int
    geometry: Geometry
    span: Span
    rows: tuple[int, ...]

    def __post_init__(self) -> None:
        alpha, rows = self.geometry.alpha, self.rows
        if not self.geometry.holds(self.span) or self.span.count > self.geometry.batch_stripes:
            raise ValueError(f"{self.span} is not one batch of {self.geometry}")
        if not rows or list(rows) != sorted(set(rows)) or rows[0] < 0 or rows[-1] >= alpha:
            raise ValueError(f"the rows must ascend, and lie between 0 and {alpha - 1}")
        if not self.span.rows_are_blocks and len(rows) != alpha:
            raise ValueError("rows that share a checksum must be read together")

    @property
    def payload_bytes(self) -> int:
        return self.span.count * len(self.rows) * self.span.width

    @property
    def block_rows(self) -> tuple[int, ...]:
        """The row at which each block of a stripe starts."""
        return self.rows if self.span.rows_are_blocks else (0,)

    def offsets(self, rows: Iterable[int]) -> list[int]:
        """Return where these rows of each stripe lie in the piece."""
        span, share = self.span, self.geometry.alpha * self.geometry.row_bytes
        inside = [row * span.width for row in rows]
        stripes = range(span.first, span.first + span.count)
        return [stripe * share + offset for stripe in stripes for offset in inside]

    def verify(self, received: bytes | memoryview) -> Rows:
        """Return the payload as stripes × rows × width. Raises DamagedPieceError."""
        view, size = memoryview(received), self.payload_bytes
        return self.verify_apart(view[:size], view[size:])

    def verify_apart(self, payload: memoryview, table: bytes | memoryview) -> Rows:
        """Like `verify`, for a payload that its checksums do not follow."""
        offsets = self.offsets(self.block_rows)
        if (len(payload), len(table)) != (self.payload_bytes, CHECKSUM_BYTES * len(offsets)):
            raise DamagedPieceError(f"Piece {self.index} of extent {self.extent} is cut short.")
        if checksums(self.extent, self.index, payload, offsets) != table:
            raise DamagedPieceError(
                f"Piece {self.index} of extent {self.extent} has a bad block "
                f"at or after byte {offsets[0]:,}."
            )
        shape = (self.span.count, len(self.rows), self.span.width)
        return np.frombuffer(payload, dtype=np.uint8).reshape(shape)
