"""Stored pieces, and a reader that knows only docs/internals/piece-format.md."""

from contextlib import closing
from types import SimpleNamespace

from msgspec.structs import replace
from xxhash import xxh3_64_intdigest

from fullrank import get_code
from fullrank.pieces import Blocks, Geometry, PieceReader, PieceWriter
from fullrank.pieces.coding import ExtentEncoder

EXTENT = "00112233445566778899aabbccddeeff"


def narrow(name, size=0):
    """Return a geometry with the narrowest rows, so that several stripes are still small."""
    code = get_code(name)
    return Geometry(code.n, code.k, code.alpha, 512, size)


def store(name, data, geometry=None, extent=EXTENT):
    """Return the n stored pieces of `data`."""
    code = get_code(name)
    encoder = ExtentEncoder(code, extent, geometry)
    step = encoder.batch_bytes
    batches = [encoder.encode(data[start : start + step]) for start in range(0, len(data), step)]
    pieces = []
    for index, descriptor in enumerate(encoder.descriptors()):
        parts = []
        writer = PieceWriter(parts.append, extent, index, code.alpha, encoder.row_bytes)
        with closing(writer):
            for batch in batches:
                writer.write(batch[index])
            writer.finish(descriptor)
        pieces.append(b"".join(parts))
    return pieces


def opened(piece):
    return PieceReader.of_bytes(piece, "the piece")


def blocks_of(reader, span, rows):
    own = reader.descriptor
    return Blocks(own.extent, own.index, own.geometry, span, tuple(rows))


def flipped(stored, offset):
    changed = bytearray(stored)
    changed[offset] ^= 0x10
    return bytes(changed)


def number(raw):
    return int.from_bytes(raw, "little")


def sealed(front, body, version=1):
    """Return a piece that ends in this descriptor, with a sound checksum."""
    covered = body + len(body).to_bytes(2, "little") + version.to_bytes(2, "little")
    return front + covered + xxh3_64_intdigest(covered).to_bytes(8, "little") + b"FULLRANK"


def resealed(piece, version=1, **changes):
    """Return the piece as another release, or a faulty one, might have described it."""
    own = opened(piece).descriptor
    front = piece[: -len(own.to_bytes())]
    return sealed(front, replace(own, **changes).to_bytes()[:-20], version)


def parse(piece):
    """Check every checksum, and return the descriptor's fields and each stripe's share."""
    assert piece[-8:] == b"FULLRANK"
    assert number(piece[-18:-16]) == 1
    start = len(piece) - 20 - number(piece[-20:-18])
    assert number(piece[-16:-8]) == xxh3_64_intdigest(piece[start:-16])
    body = piece[start:-20]
    own = SimpleNamespace(
        extent=body[:16],
        index=number(body[16:18]),
        n=number(body[18:20]),
        k=number(body[20:22]),
        alpha=number(body[22:26]),
        row_bytes=number(body[26:30]),
        size=number(body[30:38]),
        code_version=number(body[38:40]),
        piece_digest=body[40:72],
        extent_digest=body[72:104],
        code=body[104:].decode(),
        shares=[],
    )
    rows = own.k * own.alpha
    full, rest = divmod(own.size, rows * own.row_bytes)
    seed = xxh3_64_intdigest(body[:18])
    offset, table = 0, b""
    for width in [own.row_bytes] * full + [(rest + rows - 1) // rows] * (rest > 0):
        own.shares.append(piece[offset : offset + own.alpha * width])
        for length in [width] * own.alpha if width >= 512 else [width * own.alpha]:
            checksum = xxh3_64_intdigest(piece[offset : offset + length], (seed + offset) % 2**64)
            table += checksum.to_bytes(8, "little")
            offset += length
    assert piece[offset:start] == table
    return own
