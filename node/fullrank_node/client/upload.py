"""Sending a piece to a node while it is being made."""

import asyncio
from collections.abc import AsyncIterator

from fullrank.pieces import Descriptor
from fullrank_node.client.framing import PieceFramer
from fullrank_node.client.node_client import NodeClient
from fullrank_node.protocol import wire
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import Frame
from fullrank_runtime.buffers import Buffer
from fullrank_runtime.tasks import stop


class PieceUpload:
    """Call `accepted`, `send` for each batch, and `finish`, which raise NodeError; then `close`.

    It holds one batch besides the one in the socket, so a slow node slows the sender.
    """

    def __init__(
        self,
        client: NodeClient,
        name: str,
        alpha: int,
        row_bytes: int,
        *,
        reserve: int = 0,
        parity: int = 0,
        encoded: bool = False,
    ) -> None:
        self._client = client
        self._framer = PieceFramer(name, alpha, row_bytes, parity, encoded)
        # Frames, each with whether it is the last.
        self._queue: asyncio.Queue[tuple[list[Buffer], bool]] = asyncio.Queue()
        # Set whenever the request wants a frame, or has ended.
        self._hungry = asyncio.Event()
        self._request = asyncio.create_task(
            client.put_stream(name, alpha, row_bytes, self._frames(), reserve=reserve)
        )
        self._request.add_done_callback(lambda _: self._hungry.set())

    async def accepted(self) -> None:
        await self._hungry.wait()
        if self._request.done():
            self._request.result()
            address = self._client.address
            raise NodeError(f"{address.url} answered before it had the piece.", address.node)

    async def send(self, stripes: Buffer) -> None:
        await self._put(await self._framer.stripes(stripes), is_last=False)

    async def finish(self, descriptor: Descriptor) -> wire.Damage:
        """Return what the node corrected, once it has checked and synced the piece."""
        await self._put(self._framer.end(descriptor), is_last=True)
        return await self._request

    async def close(self) -> None:
        """The node discards a piece that was not finished."""
        await stop([self._request])

    async def _put(self, parts: list[Buffer], *, is_last: bool) -> None:
        await self.accepted()
        self._hungry.clear()
        self._queue.put_nowait((parts, is_last))

    async def _frames(self) -> AsyncIterator[list[Buffer]]:
        self._hungry.set()
        is_last = False
        while not is_last:
            try:
                async with asyncio.timeout(wire.PING_SECONDS):
                    parts, is_last = await self._queue.get()
            except TimeoutError:
                yield [wire.frame(Frame.PING)]
                continue
            self._hungry.set()
            self._client.wire_bytes += sum(map(len, parts))
            yield parts
            del parts
