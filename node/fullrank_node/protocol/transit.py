"""Bytes on a link: with a checksum alone, or with `parity` packets. These functions block."""

import numpy as np
from xxhash import xxh3_64_digest

from fullrank.errors import NotDecodableError
from fullrank.subspace.transfer import Check
from fullrank_node.protocol import packets
from fullrank_node.protocol.wire import Tamper
from fullrank_runtime.buffers import Buffer, allocate

_CHECKSUM_BYTES = 8
# Where there are no packets, a fault hits as many bytes as one would hold.
_PLAIN_PARTS = 14


def wrap(content: Buffer, parity: int, tamper: Tamper | None = None) -> Buffer:
    parts = wrap_parts(content, parity, tamper)
    return parts[0] if len(parts) == 1 else b"".join(parts)


def wrap_parts(content: Buffer, parity: int, tamper: Tamper | None) -> list[Buffer]:
    """Like `wrap`, for a sender that needs no single buffer: plain content is not copied."""
    if parity:
        return [seal(packets.encode(content, parity), tamper)]
    if tamper:
        content = _corrupted(content, tamper.corrupt)
        return [_shortened(content + xxh3_64_digest(content), tamper.drop)]
    return [content, xxh3_64_digest(content)]


def unwrap(received: Buffer, parity: int) -> tuple[memoryview, Check]:
    """Return the content, and what was corrected. Raises NotDecodableError."""
    if parity:
        return unwrap_packets(received)
    content = memoryview(received)[:-_CHECKSUM_BYTES]
    if received[len(content) :] != xxh3_64_digest(content):
        raise NotDecodableError("The transfer does not match its checksum.")
    return content, Check()


def unwrap_packets(received: Buffer) -> tuple[memoryview, Check]:
    parcel = packets.unpack(received)
    size = parcel.generation.size
    # With too few packets it raises, and a size that nothing backs must not be allocated first.
    out = allocate(size) if size <= len(received) else None
    decoded = parcel.code.decode(parcel.generation, out=out)
    return decoded.data, Check(decoded.lost, decoded.corrupted > 0)


def wrap_blocks(blocks: Buffer, parity: int, tamper: Tamper | None) -> Buffer:
    """Stored blocks bring their own checksums, so with no parity they go as they are."""
    if parity:
        return wrap(blocks, parity, tamper)
    return _shortened(_corrupted(blocks, tamper.corrupt), tamper.drop) if tamper else blocks


def seal(parcel: packets.Parcel, tamper: Tamper | None) -> memoryview:
    if not tamper:
        return parcel.seal()
    rng, generation = np.random.default_rng(), parcel.generation
    generation = generation.select(rng.permutation(len(generation)).tolist())
    bad = generation.payloads[: tamper.corrupt]
    bad ^= rng.integers(1, 256, size=bad.shape, dtype=np.uint8)
    if tamper.recode:
        generation = generation.recode(rng)
    generation = generation.select(list(range(max(0, len(generation) - tamper.drop))))
    return packets.pack(generation, parcel.parity).seal()


def _corrupted(content: Buffer, parts: int) -> bytes:
    damaged = np.frombuffer(content, np.uint8).copy()
    damaged[: -(-len(damaged) * parts // _PLAIN_PARTS)] ^= 0xFF
    return damaged.tobytes()


def _shortened(content: bytes, parts: int) -> bytes:
    return content[-(-len(content) * parts // _PLAIN_PARTS) :]
