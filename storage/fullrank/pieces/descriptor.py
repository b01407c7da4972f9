"""The end of a piece, which says what the piece is.

docs/internals/piece-format.md gives the layout.
"""

import struct
from collections.abc import Callable

from msgspec import Struct
from xxhash import xxh3_64_digest

from fullrank.errors import DamagedPieceError, NewerFormatError
from fullrank.pieces.blocks import CHECKSUM_BYTES
from fullrank.pieces.geometry import Geometry

FORMAT_VERSION = 1
MAGIC = b"FULLRANK"

_FIELDS = struct.Struct("<16sHHHIIQH32s32s")
# The descriptor's length and the format version, then a checksum of the descriptor and those
# two, then the magic. Every version ends this way, so damage is never taken for a new version.
_COVERED_TAIL = struct.Struct("<HH")
_TAIL_BYTES = _COVERED_TAIL.size + CHECKSUM_BYTES + len(MAGIC)

# Takes an offset and a length.
ReadAt = Callable[[int, int], bytes]


class Descriptor(Struct, frozen=True, gc=False):
    """One piece of one extent. Both digests are BLAKE3: of the payload, and of the data."""

    extent: str
    index: int
    code: str
    code_version: int
    geometry: Geometry
    piece_digest: bytes
    extent_digest: bytes

    def to_bytes(self) -> bytes:
        shape = self.geometry
        fields = _FIELDS.pack(
            bytes.fromhex(self.extent),
            self.index,
            shape.n,
            shape.k,
            shape.alpha,
            shape.row_bytes,
            shape.size,
            self.code_version,
            self.piece_digest,
            self.extent_digest,
        )
        body = fields + self.code.encode()
        covered = body + _COVERED_TAIL.pack(len(body), FORMAT_VERSION)
        return covered + xxh3_64_digest(covered)[::-1] + MAGIC

    @classmethod
    def read(cls, read_at: ReadAt, length: int, name: str) -> "Descriptor":
        """Read the descriptor of a stored piece of `length` bytes, called `name` in errors.

        Raises DamagedPieceError or NewerFormatError. Checks no block.
        """
        tail = read_at(length - _TAIL_BYTES, _TAIL_BYTES) if length >= _TAIL_BYTES else b""
        if len(tail) != _TAIL_BYTES or not tail.endswith(MAGIC):
            raise DamagedPieceError(f"{name} is cut short, or is not a piece.")
        body_bytes, version = _COVERED_TAIL.unpack_from(tail)
        start = length - _TAIL_BYTES - body_bytes
        covered = read_at(start, body_bytes + _COVERED_TAIL.size) if start >= 0 else b""
        if xxh3_64_digest(covered)[::-1] != tail[_COVERED_TAIL.size : -len(MAGIC)]:
            raise DamagedPieceError(f"{name} has a damaged descriptor.")
        if version > FORMAT_VERSION:
            raise NewerFormatError(name, version, FORMAT_VERSION)
        try:
            extent, index, *shape, code_version, piece, data = _FIELDS.unpack_from(covered)
            code = covered[_FIELDS.size : body_bytes].decode()
            geometry = Geometry(*shape)
        except (struct.error, ValueError):
            raise DamagedPieceError(f"{name} has an impossible descriptor.") from None
        if version < 1 or index >= geometry.n:
            raise DamagedPieceError(f"{name} has an impossible descriptor.")
        if start != geometry.piece_bytes + CHECKSUM_BYTES * geometry.blocks:
            raise DamagedPieceError(f"{name} does not have the length that its descriptor gives.")
        return cls(extent.hex(), index, code, code_version, geometry, piece, data)
