"""Reading a piece from a node, front to back."""

import asyncio
from contextlib import suppress

from fullrank.pieces.blocks import CHECKSUM_BYTES
from fullrank_node.client.node_client import NodeClient
from fullrank_node.client.session import NO_ANSWER, Answer
from fullrank_node.protocol import wire

# Less than this is not worth the node's thread.
_LEAST_BYTES = 128 << 10
# A stopping node finishes its long reads, so they are short.
LONG_READ_BATCHES = 32


class PieceDownload:
    """Reads that follow each other share one *long read*, which ends before stripe `until`.

    A long read only saves work. Whatever goes wrong with it, plain reads take over, and they name
    the cause. Call `close` at the end.
    """

    def __init__(self, client: NodeClient, until: int) -> None:
        self._client = client
        self._until = until
        self._lock = asyncio.Lock()
        self._answer: Answer | None = None
        self._next = 0
        self._has_long_reads = client.address.url.startswith("http:")

    async def read(self, request: wire.Read) -> memoryview:
        """Like `NodeClient.read`."""
        if self._fits_long_read(request):
            async with self._lock:
                with suppress(*NO_ANSWER):
                    if self._has_long_reads:
                        return await self._read_on(request)
                self._has_long_reads = False
        return await self._client.read(request)

    def close(self) -> None:
        if self._answer:
            self._answer.close()
            self._answer = None

    def _fits_long_read(self, request: wire.Read) -> bool:
        span, shape = request.span, request.geometry
        return (
            span.first < self._until
            and span.count == min(shape.batch_stripes, self._until - span.first)
            and len(request.rows) == shape.alpha
            and span.count * shape.alpha * span.width >= _LEAST_BYTES
            and not request.parity
        )

    async def _read_on(self, request: wire.Read) -> memoryview:
        span, shape = request.span, request.geometry
        if self._answer is None or span.first != self._next:
            self.close()
            until = min(self._until, span.first + LONG_READ_BATCHES * shape.batch_stripes)
            self._answer = await self._client.long_read(
                wire.LongRead(request.name, shape, span.first, until)
            )
        body = self._answer.body
        try:
            blocks = await body.readexactly(
                span.count * shape.alpha * (span.width + CHECKSUM_BYTES)
            )
        except BaseException:
            self.close()
            raise
        self._next = span.first + span.count
        self._client.wire_bytes += len(blocks)
        if body.has_ended:
            self.close()
        return blocks
