"""The sending side of a client's connection."""

import asyncio
import fcntl
import socket
import struct
import sys
import termios
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from fullrank_gateway.api.messages import Chunk

_GOODBYE_SECONDS = 0.1
# Chunks that come in a row share a system call, and a wake-up of the client, up to this size.
_GATHERED_BYTES = 1 << 20
# The field tcpi_bytes_acked of Linux's struct tcp_info.
_ACKNOWLEDGED = struct.Struct("=120xQ")


class _Progress(NamedTuple):
    buffered: int
    # Only Linux tells these two.
    in_socket: int | None = None
    acknowledged: int | None = None


class Writer:
    """Writes answers, ends the connection, and drops a client that stops reading.

    Writing never fails: the client may leave at any moment, and that is no fault of a route's.
    """

    def __init__(self, transport: asyncio.Transport, silence: float) -> None:
        self._transport = transport
        self._silence = silence
        self._timer: asyncio.TimerHandle | None = None
        self._ended = False
        self._lost = False
        self._gathered: list[Chunk] = []
        self._gathered_bytes = 0
        self._written = 0
        self._on_writable: list[Callable[[], None]] = []
        # Whether the transport holds more than it should.
        self.is_paused = False
        # TLS cannot end one direction alone, and has a buffer below it that it does not count.
        self.secure = not transport.can_write_eof()

    def is_closing(self) -> bool:
        return self._ended or self._lost or self._transport.is_closing()

    def write(self, *parts: Chunk) -> None:
        """Send what has been gathered, and then these."""
        chunks = list(filter(None, (*self._gathered, *parts)))
        self._gathered, self._gathered_bytes = [], 0
        if chunks and not self.is_closing():
            self._written += sum(map(len, chunks))
            self._transport.writelines(chunks)

    def gather(self, chunk: Chunk) -> None:
        """Send this once enough has come together, or else when the caller next waits."""
        is_first = not self._gathered
        self._gathered.append(chunk)
        self._gathered_bytes += len(chunk)
        if self._gathered_bytes >= _GATHERED_BYTES:
            self.write()
        elif is_first:
            asyncio.get_running_loop().call_soon(self.write)

    def delivered(self) -> int:
        """Return a count that grows by the bytes which the client takes."""
        if self._lost:
            return self._written
        buffered, _, acknowledged = self._progress()
        return self._written - buffered if acknowledged is None else acknowledged

    def undelivered(self) -> int:
        """Return how many bytes are known to wait for the client. Under TLS there may be more."""
        buffered, in_socket, _ = self._progress()
        return buffered + (in_socket or 0)

    def when_writable(self, callback: Callable[[], None]) -> None:
        if self.is_paused:
            self._on_writable.append(callback)
        else:
            callback()

    def pause(self) -> None:
        self.is_paused = True
        self._watch()

    def resume(self) -> None:
        if not self._transport.is_closing():
            self._relax()
        self._let_writers_on()

    def end(self) -> None:
        """Write no more and stay open for input. Without TLS, the client is told of the end."""
        self.write()
        if not self.is_closing():
            self._ended = True
            if not self.secure:
                with suppress(OSError):
                    self._transport.write_eof()

    def close(self) -> None:
        """Close once what has been written has gone out."""
        self.write()
        if not (self._lost or self._transport.is_closing()):
            self._transport.close()
            self._watch()
            if self.secure:
                self._drop_when_delivered()

    def abort(self) -> None:
        if not self._lost:
            self._transport.abort()

    def lose(self) -> None:
        """The transport is gone, and may no longer be asked anything."""
        self._lost = True
        self._relax()
        self._let_writers_on()

    def _let_writers_on(self) -> None:
        self.is_paused = False
        while self._on_writable:
            self._on_writable.pop()()

    def _watch(self, before: _Progress | None = None) -> None:
        """Abort the connection unless the client keeps taking what waits for it."""
        self._relax()
        if self._lost or not (self.secure or self._transport.get_write_buffer_size()):
            return
        if (progress := self._progress()) == before:
            self._transport.abort()
        else:
            self._timer = asyncio.get_running_loop().call_later(
                self._silence, self._watch, progress
            )

    def _relax(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _drop_when_delivered(self, before: _Progress | None = None) -> None:
        """TLS waits for the client's own goodbye, which an idle client never sends."""
        if self._lost:
            return
        progress = self._progress()
        if progress == before and progress.buffered == progress.in_socket == 0:
            self._transport.abort()
        else:
            loop = asyncio.get_running_loop()
            loop.call_later(_GOODBYE_SECONDS, self._drop_when_delivered, progress)

    def _progress(self) -> _Progress:
        """A socket holds megabytes, so for minutes a slow reader's progress shows only there."""
        buffered = self._transport.get_write_buffer_size()
        with suppress(OSError, ValueError, AttributeError, struct.error):
            link = self._transport.get_extra_info("socket")
            count = fcntl.ioctl(link.fileno(), termios.TIOCOUTQ, bytes(4))
            state = link.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _ACKNOWLEDGED.size)
            in_socket = int.from_bytes(count, sys.byteorder)
            return _Progress(buffered, in_socket, *_ACKNOWLEDGED.unpack(state))
        return _Progress(buffered)
