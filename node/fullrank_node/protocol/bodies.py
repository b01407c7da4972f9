"""Reading the body of a request or an answer, for both ends of the wire.

aiohttp's own `readexactly` joins what has arrived into bytes, which can neither be corrected in
place nor written past the page cache. So each chunk is copied once, into memory that can.
"""

from aiohttp import ClientError, StreamReader
from aiohttp.http import HttpProcessingError
from aiohttp.web import RequestPayloadError

from fullrank_runtime.buffers import allocate

# aiohttp raises RuntimeError if the connection had gone before the read began.
_BROKEN = (ClientError, HttpProcessingError, RequestPayloadError, RuntimeError)


class BodyTooLongError(ValueError):
    pass


class BodyReader:
    """Reads raise EOFError or OSError if the body is cut off. `length` is the announced one."""

    def __init__(self, content: StreamReader, length: int | None) -> None:
        self._content = content
        self._length = length
        self._chunk = memoryview(b"")
        self.received = 0

    @property
    def has_ended(self) -> bool:
        return not self._chunk and self._content.at_eof()

    async def readexactly(self, n: int) -> memoryview:
        """Return bytes that are the caller's to keep and to change."""
        data, done = allocate(n), 0
        while done < n:
            if not (self._chunk or await self._fill()):
                raise EOFError("the body has ended")
            part, self._chunk = self._chunk[: n - done], self._chunk[n - done :]
            data[done : done + len(part)] = part
            done += len(part)
        self.received += n
        return data

    async def read_rest(self, most: int) -> memoryview:
        """Raises BodyTooLongError, before any more is read, if there are more than `most` bytes."""
        if self._length is not None and (left := self._length - self.received) <= most:
            return await self.readexactly(left)
        rest = bytearray()
        while self._length is None and len(rest) <= most:
            if not await self._fill():
                return memoryview(rest)
            rest += await self.readexactly(len(self._chunk))
        raise BodyTooLongError(f"this body has at most {most:,} bytes")

    async def _fill(self) -> bool:
        while not self._chunk:
            try:
                chunk, ends_http_chunk = await self._content.readchunk()
            except _BROKEN as error:
                raise EOFError("the body is cut off") from error
            if not chunk and (not ends_http_chunk or self._content.at_eof()):
                return False
            self._chunk = memoryview(chunk)
        return True
