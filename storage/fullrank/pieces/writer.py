"""Writing a piece front to back: its payload, its checksums, its descriptor."""

from collections.abc import Callable
from tempfile import TemporaryFile
from typing import BinaryIO

from blake3 import blake3

from fullrank.errors import DamagedPieceError
from fullrank.pieces.blocks import Checksummer
from fullrank.pieces.descriptor import Descriptor

# No extent of a cluster has a larger table. That of a huge plain file waits on disk.
_TABLE_MEMORY_BYTES = 2 << 20

Buffer = bytes | memoryview


class PieceWriter:
    """Passes one piece's stored form to `emit`. The extent's size need not be known yet."""

    def __init__(
        self, emit: Callable[[Buffer], object], extent: str, index: int, alpha: int, row_bytes: int
    ) -> None:
        self._emit = emit
        self._checksummer = Checksummer(extent, index, alpha, row_bytes)
        self._digest = blake3()
        self._needs_digest = False
        self._table = bytearray()
        # The table's start, once it has grown large.
        self._spilled: BinaryIO | None = None

    @property
    def payload_bytes(self) -> int:
        return self._checksummer.payload_bytes

    def write(self, stripes: Buffer, checksums: Buffer | None = None) -> None:
        """Add the piece's rows of whole stripes. Only the very last stripe may be narrower.

        `checksums` are the blocks', as the encoder of the upload made them. They cost a fraction
        of the digest, and stand in for it if every call has them. Raises DamagedPieceError.
        """
        table = self._checksummer.add(stripes)
        if checksums is None:
            self._needs_digest = True
            self._digest.update(stripes)
        elif checksums != table:
            extent, index, *_ = self._checksummer.identity
            raise DamagedPieceError(f"Piece {index} of extent {extent} has arrived damaged.")
        self._table += table
        if len(self._table) > _TABLE_MEMORY_BYTES:
            self._spilled = self._spilled or TemporaryFile()  # noqa: SIM115
            self._spilled.write(self._table)
            self._table.clear()
        self._emit(stripes)

    def finish(self, descriptor: Descriptor) -> None:
        """End the piece. Raises DamagedPieceError unless it is the one that is described."""
        shape = descriptor.geometry
        if descriptor.index >= shape.n:
            raise ValueError(f"{shape} has no piece {descriptor.index}")
        identity = (descriptor.extent, descriptor.index, shape.alpha, shape.row_bytes)
        needs_digest = self._needs_digest or not self.payload_bytes
        if (
            identity != self._checksummer.identity
            or shape.piece_bytes != self.payload_bytes
            or (needs_digest and descriptor.piece_digest != self._digest.digest())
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
