"""The sending side of a client's connection."""

import asyncio
import fcntl
import socket
import struct
import sys
import termios
from contextlib import suppress
from typing import NamedTuple

_GOODBYE_SECONDS = 0.1
# The field tcpi_bytes_acked of Linux's struct tcp_info.
_ACKNOWLEDGED = struct.Struct("=120xQ")


class _Progress(NamedTuple):
    buffered: int
    # Only Linux tells these two.
    in_socket: int | None = None
    acknowledged: int | None = None


class Outlet:
    """Writes answers, ends the connection, and drops a client that stops reading.

    Writing never fails: the client may leave at any moment, and that is no fault of a route's.
    """

    def __init__(self, transport: asyncio.Transport, silence: float) -> None:
        self._transport = transport
        self._silence = silence
        self._timer: asyncio.TimerHandle | None = None
        self._ended = False
        self._lost = False
        # TLS cannot end one direction alone, and has a buffer below it that it does not count.
        self.secure = not transport.can_write_eof()

    def is_closing(self) -> bool:
        return self._ended or self._lost or self._transport.is_closing()

    def write(self, data: bytes) -> None:
        if not self.is_closing():
            self._transport.write(data)

    def end(self) -> None:
        """Write no more and stay open for input. Without TLS, the client is told of the end."""
        if not self.is_closing():
            self._ended = True
            if not self.secure:
                with suppress(OSError):
                    self._transport.write_eof()

    def close(self) -> None:
        """Close once what has been written has gone out."""
        if not (self._lost or self._transport.is_closing()):
            self._transport.close()
            self.watch()
            if self.secure:
                self._drop_when_delivered()

    def watch(self, before: _Progress | None = None) -> None:
        """Abort the connection unless the client keeps taking what waits for it."""
        self.relax()
        if self._lost or not (self.secure or self._transport.get_write_buffer_size()):
            return
        if (progress := self._progress()) == before:
            self._transport.abort()
        else:
            self._timer = asyncio.get_running_loop().call_later(self._silence, self.watch, progress)

    def relax(self) -> None:
        if self._timer:
            self._timer.cancel()

    def lose(self) -> None:
        """The transport is gone, and may no longer be asked anything."""
        self._lost = True
        self.relax()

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
