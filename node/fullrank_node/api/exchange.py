"""One request to a node and its answer, with a time limit on every wait for the peer."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from aiohttp import web
from msgspec import msgpack

from fullrank_node.protocol import wire
from fullrank_node.protocol.bodies import BodyReader
from fullrank_runtime.buffers import Buffer

Message = TypeVar("Message")

# The body of an answer. A handler that has sent its answer itself returns no parts.
Parts = Sequence[Buffer]
Handler = Callable[["Exchange"], Awaitable[Parts]]

# Up to here, a copy costs less than a second write to the socket.
_JOINED_BYTES = 64 << 10


class Exchange:
    """Reading and sending raise ConnectionError, EOFError or TimeoutError."""

    def __init__(self, request: web.BaseRequest) -> None:
        self.request = request
        self.headers = request.headers
        self.body = BodyReader(request.content, request.content_length)
        # aiohttp's own `Server` would tell anyone its version and Python's.
        self.answer_headers = {wire.VERSION_HEADER: str(wire.VERSION), "Server": "Fullrank"}
        # A peer without the secret gets one answer, and then the connection closes. Otherwise it
        # could send requests and never read, and aiohttp would keep megabytes of them queued.
        self.is_stranger = False
        self._response: web.StreamResponse | None = None
        # 0 until the answer has begun.
        self.status = 0
        self.sent = 0

    @property
    def transport(self) -> asyncio.Transport:
        if (transport := self.request.transport) is None or transport.is_closing():
            raise ConnectionResetError("the connection has closed")
        return transport

    def invite_body(self) -> None:
        """Tell a sender that is waiting for it that its body is wanted."""
        if "Expect" in self.headers:
            self.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    async def read(self, most: int = wire.MAX_MESSAGE_BYTES) -> memoryview:
        """Return the rest of the body."""
        if self.request.content.is_eof():
            return await self.body.read_rest(most)
        return await self._reading(self.body.read_rest(most))

    async def message(self, kind: type[Message]) -> Message:
        self.invite_body()
        return wire.decode(await self.read(), kind)

    async def frame(self) -> tuple[wire.Frame, memoryview]:
        return await self._reading(wire.read_frame(self.body))

    async def answer(self, status: int, parts: Parts) -> None:
        if (size := sum(map(len, parts))) <= _JOINED_BYTES:
            self.sent = size
            await self.prepare(web.Response(status=status, body=b"".join(parts)))
        else:
            await self.begin(size, status)
            for part in parts:
                await self.send(part)

    async def begin(self, size: int | None = None, status: int = 200) -> None:
        """Send the head of an answer, whose body the caller sends."""
        response = web.StreamResponse(status=status)
        response.content_length = size
        await self.prepare(response)
        await self._sending(self.request.writer.drain)

    async def send(self, part: Buffer) -> None:
        assert self._response is not None
        self.sent += len(part)
        await self._sending(self._response.write, part)

    async def finish(self) -> web.StreamResponse:
        """Return once the socket has taken all of the answer."""
        assert self._response is not None
        await self._sending(self._response.write_eof)
        return self._response

    async def prepare(self, response: web.StreamResponse) -> None:
        """Take this as the answer, which `finish` ends."""
        # Whatever the socket does not take at once holds the sender up. So a stop cuts off no
        # answer that counts as sent, and a long read may go on where its head has ended.
        self.transport.set_write_buffer_limits(1, 0)
        response.headers.update(self.answer_headers)
        if self.is_stranger or not self.request.content.is_eof():
            response.force_close()
        self._response, self.status = response, response.status
        await response.prepare(self.request)

    # These two set plain timers, which cost a fraction of `asyncio.timeout`.

    async def _reading(self, read: Awaitable[Message]) -> Message:
        give_up = self.request.content.set_exception
        timer = asyncio.get_running_loop().call_later(wire.SILENCE_SECONDS, give_up, TimeoutError())
        try:
            return await read
        finally:
            timer.cancel()

    async def _sending(self, send: Callable[..., Awaitable[None]], *parts: Buffer) -> None:
        timer = asyncio.get_running_loop().call_later(wire.SILENCE_SECONDS, self.transport.abort)
        try:
            await send(*parts)
        finally:
            timer.cancel()


def answer_of(value: object) -> Parts:
    return [msgpack.encode(value)]
