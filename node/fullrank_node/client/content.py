"""The bodies of requests to a node, as aiohttp takes them: in parts, or as a stream."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import cast

from aiohttp import Payload
from aiohttp.abc import AbstractStreamWriter
from aiohttp.http import StreamWriter

from fullrank_runtime.buffers import Buffer


class Content(Payload):
    """Parts that are sent as they are, with no copy."""

    def __init__(self, *parts: Buffer) -> None:
        super().__init__(parts)
        self._parts = parts

    @property
    def size(self) -> int | None:
        return sum(map(len, self._parts))

    @property
    def autoclose(self) -> bool:
        return True

    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        raise TypeError("it is not text")

    async def write(self, writer: AbstractStreamWriter) -> None:
        with _transport_of(writer):
            for part in self._parts:
                await writer.write(part)


class Stream(Content):
    """A body to `send` while its request is under way, once the peer has agreed to take it."""

    def __init__(self) -> None:
        super().__init__()
        self._link: tuple[AbstractStreamWriter, asyncio.Transport] | None = None
        self._ended = asyncio.Event()
        self.accepted: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @property
    def size(self) -> None:
        return None

    @property
    def consumed(self) -> bool:
        """Whether aiohttp may no longer send it again on another connection."""
        return self.accepted.done()

    @property
    def is_ready(self) -> bool:
        """Whether it is open, and the socket has taken all that was sent."""
        return self.is_open and not (self._link and self._link[1].get_write_buffer_size())

    @property
    def is_open(self) -> bool:
        return bool(self._link and not self._link[1].is_closing() and not self._ended.is_set())

    def send(self, parts: Sequence[Buffer]) -> None:
        """Call it only while it `is_open`. The parts must not all be empty."""
        assert self._link
        # Before Python 3.12.9, aiohttp would copy the parts to put the chunk's size before them.
        self._link[1].writelines([b"%x\r\n" % sum(map(len, parts)), *parts, b"\r\n"])

    async def drain(self) -> None:
        """Wait until the socket has room. Raises ConnectionError."""
        if self._link:
            await self._link[0].drain()

    def end(self) -> None:
        self._ended.set()

    async def write(self, writer: AbstractStreamWriter) -> None:
        with _transport_of(writer) as transport:
            self._link = writer, transport
            self.accepted.set_result(None)
            try:
                await self._ended.wait()
                await writer.drain()
            finally:
                self._link = None


@contextmanager
def _transport_of(writer: AbstractStreamWriter) -> Iterator[asyncio.Transport]:
    """Let go of the unsent bytes if the request is given up."""
    if (transport := cast(StreamWriter, writer).transport) is None:
        raise ConnectionResetError("the connection has closed")
    try:
        yield transport
    except asyncio.CancelledError:
        # aiohttp only closes it, which keeps the socket for as long as the peer does not read.
        if transport.get_write_buffer_size():
            transport.abort()
        raise
