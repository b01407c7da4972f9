"""The frames in which a piece goes to a node."""

from msgspec import msgpack
from xxhash import xxh3_64_digest

from fullrank.pieces import Descriptor
from fullrank.pieces.blocks import Checksummer
from fullrank_node.protocol import transit, wire
from fullrank_node.protocol.wire import Frame
from fullrank_runtime.buffers import Buffer
from fullrank_runtime.threads import in_thread


class PieceFramer:
    """Frames one piece, front to back.

    A sender that has `encoded` the piece itself, digest and all, sends the blocks' checksums, which
    the node verifies in place of the digest. A repair's result has been checked by nobody, so it
    goes without, and the node holds it to its digest (invariant 1).
    """

    def __init__(self, name: str, alpha: int, row_bytes: int, parity: int, encoded: bool) -> None:
        piece = wire.PieceId.parse(name)
        self._sums = Checksummer(piece.extent, piece.index, alpha, row_bytes) if encoded else None
        self._parity = parity

    async def stripes(self, stripes: Buffer) -> list[Buffer]:
        # On the loop: it is quicker than a switch of threads, and warms the cache for the socket.
        start = wire.frame(Frame.CHECKSUMS, self._sums.add(stripes)) if self._sums else b""
        kind = Frame.STRIPES
        if self._parity:
            kind, stripes = Frame.PACKETS, await in_thread(transit.wrap, stripes, self._parity)
        return [start + wire.frame_header(kind, len(stripes)), stripes]

    def end(self, descriptor: Descriptor) -> list[Buffer]:
        body = msgpack.encode(descriptor)
        start = wire.frame(Frame.CHECKSUMS, xxh3_64_digest(body)) if self._sums else b""
        return [start + wire.frame(Frame.DESCRIPTOR, body)]
