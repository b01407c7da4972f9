"""The body of an upload, which can be sent again after a refusal, even from a pipe."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import Payload
from aiohttp.abc import AbstractStreamWriter
from aiohttp.http import StreamWriter

# Returns the next chunk, or nothing at the end. A call that is cancelled must lose no bytes. An
# async generator would not do: it ends when a refusal cancels it, and the retry would be short.
Reader = Callable[[], Awaitable[bytes]]

# More than the sockets' buffers take while a request waits for its place.
_MOST_KEPT_BYTES = 16 << 20


class UploadBody(Payload):
    """Keeps what it has read, until the gateway has asked for the body or there is too much."""

    def __init__(self, read: Reader, silence: float) -> None:
        super().__init__(read)
        self.is_repeatable = True
        # What `read` raised, which aiohttp reports as a broken connection.
        self.failure: Exception | None = None
        self._read = read
        self._silence = silence
        self._kept: list[bytes] = []
        self._kept_bytes = 0
        self._invitation: asyncio.Timeout | None = None

    @asynccontextmanager
    async def invited_within(self, seconds: float) -> AsyncIterator[None]:
        """Raise TimeoutError unless the block ends, or "100 Continue" comes, in this time."""
        try:
            async with asyncio.timeout(seconds) as self._invitation:
                yield
        finally:
            self._invitation = None

    async def write(self, writer: AbstractStreamWriter) -> None:
        if self._invitation and not self._invitation.expired():
            self._invitation.reschedule(None)
            self.is_repeatable = False
        transport = writer.transport if isinstance(writer, StreamWriter) else None
        try:
            for chunk in self._kept:
                await self._send(writer, chunk)
            while chunk := await self._next_chunk():
                await self._send(writer, chunk)
        except BaseException:
            # aiohttp would only close it, which waits for the gateway to take what is unsent.
            if transport:
                transport.abort()
            raise

    def decode(self, encoding: str = "utf-8", errors: str = "strict") -> str:
        raise TypeError("An upload is a stream, and has no text.")

    async def _next_chunk(self) -> bytes:
        try:
            chunk = await self._read()
        except Exception as error:
            self.failure = error
            raise
        self._kept_bytes += len(chunk)
        if self.is_repeatable and self._kept_bytes <= _MOST_KEPT_BYTES:
            self._kept.append(chunk)
        else:
            self.is_repeatable, self._kept = False, []
        return chunk

    async def _send(self, writer: AbstractStreamWriter, chunk: bytes) -> None:
        # aiohttp limits only the silence after the body.
        async with asyncio.timeout(self._silence):
            await writer.write(chunk)
            await writer.drain()
        # A gateway that keeps up never makes a write wait, and its refusal must still be heard.
        await asyncio.sleep(0)
