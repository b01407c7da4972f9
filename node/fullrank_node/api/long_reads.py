"""A node's side of a long read: batch after batch, from the page cache to the socket.

aiohttp sends the head, and a thread sends the body. The event loop's `sendfile` would stop the
whole node while the disk hangs, and to read the body into memory would copy it twice.
"""

import asyncio
import os
import select
import socket
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress

from fullrank.pieces import Blocks, Span
from fullrank.pieces.blocks import CHECKSUM_BYTES
from fullrank_node.api.exchange import Exchange
from fullrank_node.protocol import wire
from fullrank_node.store import Store
from fullrank_runtime.tasks import stop
from fullrank_runtime.threads import Threads


class LongReads:
    def __init__(self, store: Store) -> None:
        self._pieces = store.pieces
        # They mostly wait for their readers, so they are kept apart from the threads that work.
        self._senders = Threads(wire.MAX_LONG_READS)
        self._free = asyncio.Semaphore(wire.MAX_LONG_READS)

    async def send(self, exchange: Exchange, read: wire.LongRead) -> None:
        """Answer, unless the piece or the connection is unsuited, or no thread is free."""
        shape = read.geometry
        if sys.platform != "linux" or exchange.transport.get_extra_info("sslcontext"):
            return
        if not shape.holds(Span(read.first, read.until - read.first, shape.row_bytes)):
            raise ValueError(f"{shape} has no stripes {read.first} to {read.until}")
        # Slow readers can hold every sender for a minute, and a plain read waits for none of them.
        if not await self._pieces.readers.run(self._is_file, read) or self._free.locked():
            return
        async with self._free:
            stripe_bytes = shape.alpha * (shape.row_bytes + CHECKSUM_BYTES)
            await exchange.begin((read.until - read.first) * stripe_bytes)
            # The loop may close its own descriptor at any time, and another file gets the number.
            with exchange.transport.get_extra_info("socket").dup() as own:
                link = _Link(own)
                sending = asyncio.create_task(self._senders.run(self._send, read, link))
                try:
                    await asyncio.wait([sending])
                    sending.result()
                except asyncio.CancelledError:
                    link.cut()
                    await stop([sending])
                    raise
                finally:
                    exchange.sent += link.sent

    def _is_file(self, read: wire.LongRead) -> bool:
        """Raises what a plain read would, while the answer can still say so."""
        with self._pieces.open(read.name) as reader:
            reader.checksums(next(_batches(read)))
            return reader.fileno is not None

    def _send(self, read: wire.LongRead, link: "_Link") -> None:
        share = read.geometry.alpha * read.geometry.row_bytes
        with self._pieces.open(read.name) as reader:
            if (file := reader.fileno) is None:
                raise EOFError("the piece has been replaced")
            for blocks in _batches(read):
                checksums = reader.checksums(blocks)
                link.copy(file, blocks.span.first * share, blocks.payload_bytes)
                link.write(checksums)


def _batches(read: wire.LongRead) -> Iterator[Blocks]:
    piece, shape = wire.PieceId.parse(read.name), read.geometry
    rows = tuple(range(shape.alpha))
    for first in range(read.first, read.until, shape.batch_stripes):
        span = Span(first, min(shape.batch_stripes, read.until - first), shape.row_bytes)
        yield Blocks(piece.extent, piece.index, shape, span, rows)


class _Link:
    """A socket that never blocks, for a thread that may."""

    def __init__(self, own: socket.socket) -> None:
        self._socket = own
        self.sent = 0
        self._poll = select.poll()
        self._poll.register(own, select.POLLOUT)

    def cut(self) -> None:
        """Have the thread that is sending fail at once."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)

    def write(self, data: bytes) -> None:
        self._send(lambda done: self._socket.send(data[done:]), len(data))

    def copy(self, file: int, offset: int, size: int) -> None:
        # The disk can then fetch the next batch while this one is on its way.
        os.posix_fadvise(file, offset, 2 * size, os.POSIX_FADV_WILLNEED)
        out = self._socket.fileno()
        self._send(lambda done: os.sendfile(out, file, offset + done, size - done), size)

    def _send(self, step: Callable[[int], int], size: int) -> None:
        done = 0
        while done < size:
            try:
                if not (sent := step(done)):
                    raise EOFError("the piece has shrunk")
                done += sent
                self.sent += sent
            except BlockingIOError:
                if not self._poll.poll(wire.LONG_READ_PAUSE_SECONDS * 1000):
                    raise TimeoutError("the reader has paused") from None
