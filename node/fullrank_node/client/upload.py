"""Sending a piece to a node while it is being made."""

import asyncio
from contextlib import suppress

from fullrank.pieces import Descriptor
from fullrank_node.client.content import Stream
from fullrank_node.client.framing import PieceFramer
from fullrank_node.client.node_client import NodeClient
from fullrank_node.protocol import wire
from fullrank_node.protocol.errors import NodeError
from fullrank_node.protocol.wire import Frame
from fullrank_runtime.buffers import Buffer
from fullrank_runtime.tasks import stop


class PieceUpload:
    """Call `accepted`, `send` for each batch, and `finish`, which raise NodeError; then `close`.

    A batch waits until the socket has taken the last one, so a slow node slows the sender.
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
        self._needs_thread = bool(parity)
        self._stream = Stream()
        self._request = asyncio.create_task(
            client.put_stream(name, alpha, row_bytes, self._stream, reserve=reserve)
        )
        self._next_ping = asyncio.get_running_loop().call_later(wire.PING_SECONDS, self._ping)

    @property
    def is_ready(self) -> bool:
        """Whether `send` would now neither wait nor raise."""
        return self._stream.is_ready and not self._needs_thread

    async def accepted(self) -> None:
        if not self._stream.accepted.done():
            either = (self._stream.accepted, self._request)
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if not self._stream.is_open:
            await self._request
            address = self._client.address
            raise NodeError(f"{address.url} answered before it had the piece.", address.node)

    async def send(self, stripes: Buffer) -> None:
        await self._put(await self._framer.stripes(stripes))

    async def finish(self, descriptor: Descriptor) -> wire.Damage:
        """Return what the node corrected, once it has checked and synced the piece."""
        await self._put(self._framer.end(descriptor))
        self._stream.end()
        return await self._request

    async def close(self) -> None:
        """The node discards a piece that was not finished."""
        self._next_ping.cancel()
        await stop([self._request])

    async def _put(self, parts: list[Buffer]) -> None:
        if not self._stream.is_ready:
            # If the connection has broken, the request names the cause.
            with suppress(ConnectionError):
                await self._stream.drain()
            await self.accepted()
        self._write(parts)

    def _write(self, parts: list[Buffer]) -> None:
        self._client.wire_bytes += sum(map(len, parts))
        self._stream.send(parts)

    def _ping(self) -> None:
        if self._stream.is_ready:
            self._write([wire.frame(Frame.PING)])
        if not self._request.done():
            self._next_ping = asyncio.get_running_loop().call_later(wire.PING_SECONDS, self._ping)
