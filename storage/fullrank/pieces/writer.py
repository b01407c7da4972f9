"""Writing a piece front to back: its payload, its checksums, its descriptor."""

from collections.abc import Callable
from tempfile import TemporaryFile
from typing import BinaryIO

from blake3 import blake3

from fullrank.errors import DamagedPieceError
from fullrank.pieces.blocks import checksums
from fullrank.pieces.descriptor import Descriptor
from fullrank.pieces.geometry import MIN_BLOCK_BYTES

# No extent of a cluster has a larger table. That of a huge plain file waits on disk.
_TABLE_MEMORY_BYTES = 2 << 20

Buffer = bytes | memoryview


class PieceWriter:
    """Passes one piece's stored form to `emit`. The extent's size need not be known yet."""

    def __init__(
        self, emit: Callable[[Buffer], object], extent: str, index: int, alpha: int, row_bytes: int
    ) -> None:
        self._emit = emit
        self._identity = (extent, index, alpha, row_bytes)
        self._digest = blake3()
        self._table = bytearray()
        # The table's start, once it has grown large.
        self._spilled: BinaryIO | None = None
        self.payload_bytes = 0

    def write(self, stripes: Buffer) -> None:
        """Add the piece's rows of whole stripes. Only the very last stripe may be narrower."""
        extent, index, alpha, row_bytes = self._identity
        share = alpha * row_bytes
        payload = memoryview(stripes)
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
                self._table += checksums(extent, index, part, offsets)
                self.payload_bytes += len(part)
        if len(self._table) > _TABLE_MEMORY_BYTES:
            self._spilled = self._spilled or TemporaryFile()  # noqa: SIM115
            self._spilled.write(self._table)
            self._table.clear()
        self._digest.update(payload)
        self._emit(payload)

    def finish(self, descriptor: Descriptor) -> None:
        """End the piece. Raises DamagedPieceError unless it is the one that is described."""
        shape = descriptor.geometry
        if descriptor.index >= shape.n:
            raise ValueError(f"{shape} has no piece {descriptor.index}")
        if (
            (descriptor.extent, descriptor.index, shape.alpha, shape.row_bytes) != self._identity
            or shape.piece_bytes != self.payload_bytes
            or descriptor.piece_digest != self._digest.digest()
        ):
            raise DamagedPieceError(
                f"Piece {descriptor.index} of extent {descriptor.extent} does not match its digest."
            )
        if self._spilled:
            self._spilled.seek(0)
            while table := self._spilled.read(_TABLE_MEMORY_BYTES):
                self._emit(table)
        self._emit(bytes(self._table) + descriptor.to_bytes())

    def close(self) -> None:
        if self._spilled:
            self._spilled.close()
