"""A generation of packets as bytes. docs/links.md gives the layout. Reading trusts nothing."""

import struct
from functools import cache

import numpy as np
from xxhash import xxh3_64_digest

from fullrank.errors import NotDecodableError
from fullrank.kernel.field import Matrix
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
    """Room for packets as they are sent. Write the `payloads` in place, and then `seal` it."""

    def __init__(self, parity: int, size: int, count: int = PACKETS) -> None:
        self.parity = parity
        self._envelope = _ENVELOPE.pack(parity, size)
        length = PACKETS + code_with(parity).payload_bytes(size) + _CHECKSUM_BYTES
        self._bytes = np.empty(_START + count * length, dtype=np.uint8)
        self._packets = self._bytes[_START:].reshape(count, length)
        self.payloads = self._packets[:, PACKETS:-_CHECKSUM_BYTES]

    def seal(self, headers: Matrix) -> memoryview:
        self._packets[:, :PACKETS] = headers
        sealed, length = self._bytes.data, self._packets.shape[1]
        sealed[:_START] = 3 * self._envelope
        for start in range(_START, len(sealed), length):
            end = start + length - _CHECKSUM_BYTES
            sealed[end : start + length] = _checksum(self._envelope, sealed[start:end])
        return sealed


def pack(generation: Generation, parity: int) -> memoryview:
    parcel = Parcel(parity, generation.size, len(generation))
    parcel.payloads[:] = generation.payloads
    return parcel.seal(generation.headers)


def unpack(received: bytes | memoryview) -> tuple[TransferCode, Generation]:
    """Leave out each packet that is cut short or fails its checksum: a loss costs half as much.

    Raises NotDecodableError. Takes no more memory than `received` has.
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
    code = code_with(parity)
    length = PACKETS + code.payload_bytes(size) + _CHECKSUM_BYTES
    count = min(_MAX_PACKETS, (len(view) - _START) // length)
    sound = []
    for start in range(_START, _START + count * length, length):
        end = start + length - _CHECKSUM_BYTES
        sound.append(view[end : start + length] == _checksum(envelope, view[start:end]))
    rows = np.frombuffer(view, np.uint8, count * length, _START).reshape(count, length)
    if not all(sound):
        rows = rows[sound]
    return code, Generation(rows[:, :PACKETS], rows[:, PACKETS:-_CHECKSUM_BYTES], size)


def _checksum(envelope: bytes, packet: memoryview) -> bytes:
    return xxh3_64_digest(packet, int.from_bytes(envelope, "little"))
