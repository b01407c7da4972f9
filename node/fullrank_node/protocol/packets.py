"""A generation of packets as bytes.

docs/internals/links.md gives the layout. Reading trusts nothing.
"""

import struct
from functools import cache

import numpy as np
from xxhash import xxh3_64_digest

from fullrank.errors import NotDecodableError
from fullrank.kernel import Rows
from fullrank.subspace.transfer import Generation, TransferCode

PACKETS = 16
# The parity packets of each link code.
LINK_CODES = {"kk-16-14": 2, "kk-16-12": 4}
# More than the largest batch of stripes, with its checksums.
MAX_CONTENT_BYTES = 32 << 20

# The parity packets and the content's size. It is sent three times, and each bit is voted on.
_ENVELOPE = struct.Struct("<BI")
_START = 3 * _ENVELOPE.size
_CHECKSUM_BYTES = 8
_MAX_PACKETS = 2 * PACKETS


@cache
def code_with(parity: int) -> TransferCode:
    if parity not in LINK_CODES.values():
        raise ValueError(f"no link code has {parity} parity packets")
    return TransferCode(PACKETS, PACKETS - parity)


class Parcel:
    """Packets in the memory that they travel in. Change the `generation` in place, then `seal`."""

    def __init__(self, parity: int, size: int, memory: Rows) -> None:
        self.parity = parity
        self.code = code_with(parity)
        self._memory = memory
        self._packets = memory[_START:].reshape(-1, _packet_bytes(parity, size))
        payloads = self._packets[:, PACKETS:-_CHECKSUM_BYTES]
        self.generation = Generation(self._packets[:, :PACKETS], payloads, size)

    @classmethod
    def blank(cls, parity: int, size: int, count: int = PACKETS) -> "Parcel":
        return cls(parity, size, np.empty(_START + count * _packet_bytes(parity, size), np.uint8))

    def seal(self) -> memoryview:
        envelope = _ENVELOPE.pack(self.parity, self.generation.size)
        sealed, length = self._memory.data, self._packets.shape[1]
        sealed[:_START] = 3 * envelope
        for start in range(_START, len(sealed), length):
            end = start + length - _CHECKSUM_BYTES
            sealed[end : start + length] = checksum_of(envelope, sealed[start:end])
        return sealed


def encode(content: bytes | memoryview, parity: int) -> Parcel:
    parcel = Parcel.blank(parity, len(content))
    room = parcel.generation
    room.headers[:] = parcel.code.encode(content, out=room.payloads).headers
    return parcel


def pack(generation: Generation, parity: int) -> Parcel:
    parcel = Parcel.blank(parity, generation.size, len(generation))
    parcel.generation.headers[:] = generation.headers
    parcel.generation.payloads[:] = generation.payloads
    return parcel


def unpack(received: bytes | memoryview) -> Parcel:
    """Leave out each packet that is cut short or fails its checksum: a loss costs half as much.

    Raises NotDecodableError. Unless it leaves one out, the parcel shares the memory of `received`.
    """
    view = memoryview(received)
    if len(view) < _START:
        raise NotDecodableError("The transfer is cut short.")
    step = _ENVELOPE.size
    a, b, c = (int.from_bytes(view[start : start + step]) for start in range(0, _START, step))
    envelope = (a & b | a & c | b & c).to_bytes(step)
    parity, size = _ENVELOPE.unpack(envelope)
    if parity not in LINK_CODES.values() or size > MAX_CONTENT_BYTES:
        raise NotDecodableError("The transfer names no link code, or too large a size.")
    length = _packet_bytes(parity, size)
    count = min(_MAX_PACKETS, (len(view) - _START) // length)
    sound = []
    for start in range(_START, _START + count * length, length):
        end = start + length - _CHECKSUM_BYTES
        sound.append(view[end : start + length] == checksum_of(envelope, view[start:end]))
    parcel = Parcel(parity, size, np.frombuffer(view, np.uint8, _START + count * length))
    if all(sound):
        return parcel
    return pack(parcel.generation.select(np.flatnonzero(sound).tolist()), parity)


def _packet_bytes(parity: int, size: int) -> int:
    return PACKETS + code_with(parity).payload_bytes(size) + _CHECKSUM_BYTES


def checksum_of(envelope: bytes, packet: memoryview) -> bytes:
    return xxh3_64_digest(packet, int.from_bytes(envelope, "little"))
