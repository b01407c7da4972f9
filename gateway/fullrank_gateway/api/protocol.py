"""Limits on connections, and refusals that reach a client which is still sending.

uvicorn bounds neither the time nor the size of a request's head, nor the requests that wait on
one connection, so this extends its protocol class.
"""

import asyncio
from http import HTTPStatus
from types import SimpleNamespace
from typing import Any, ClassVar, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from fullrank_gateway.api.outlet import Outlet
from fullrank_gateway.api.problems import Refusal
from fullrank_gateway.api.requests import DIGEST_HEADERS, DIGEST_IN_TRAILER
from fullrank_gateway.errors import STOPPED_SHORT
from fullrank_gateway.settings import Tuning
from fullrank_node import tracing

MAX_HEAD_BYTES = 64 << 10
# Requests that wait behind the one being answered. HTTP has a client send the rest again.
MAX_PIPELINED = 100

# What a head holds besides its method, its URL and its headers, and a header besides its text.
_HEAD_FRAME_BYTES = len("  HTTP/1.1\r\n\r\n")
_HEADER_FRAME_BYTES = len(": \r\n")
_ID_HEADER = tracing.HEADER.lower().encode()
# Over TLS, a client that is silent for this long after its answer has finished sending.
_QUIET_SECONDS = 1.0


_HEAD_TOO_LARGE = 431, f"A request's URL and headers have at most {MAX_HEAD_BYTES:,} bytes."


def protocol_for(limits: Tuning, words: Refusal) -> type[HttpToolsProtocol]:
    return type("Protocol", (_Protocol,), {"tuning": limits, "words": staticmethod(words)})


class _StopError(Exception):
    """Ends the parsing of a connection. Its argument is the last answer, which may be empty."""


class _Protocol(HttpToolsProtocol):
    tuning: ClassVar[Tuning]
    words: Refusal

    _outlet: Outlet
    _idle_timer: asyncio.TimerHandle | None = None
    # The request being answered. uvicorn's `cycle` is the newest, which may wait behind it.
    _answering: RequestResponseCycle | None = None
    _in_body = False
    # Input since the last head or byte of a body, which the parser may be holding.
    _held_bytes = 0
    _may_keep_alive = False
    # Once set, input is discarded, and this follows the answers that are still owed.
    _last_answer: bytes | None = None
    _input_ended = False
    _heard = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._outlet = Outlet(transport, self.tuning.client_silence)
        self._close_when_idle()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._abandon()
        self._outlet.lose()
        self._cancel_idle_timer()

    def data_received(self, data: bytes) -> None:
        self._heard = True
        if self._last_answer is not None:
            return
        self._unset_keepalive_if_required()
        try:
            self._parse(data)
        except (httptools.HttpParserError, _StopError) as error:
            cause = error if isinstance(error, _StopError) else error.__context__
            if isinstance(cause, _StopError):
                self._stop_parsing(cause.args[0])
            elif isinstance(error, httptools.HttpParserInvalidURLError):
                # curl sends the letters of a query as they were typed.
                remedy = "Percent-encode its spaces, and whatever is not ASCII."
                self._stop_parsing(self._refusal(400, f"The URL is not valid. {remedy}"))
            else:
                self._stop_parsing(self._refusal(400, f"This is not valid HTTP/1.1: {error}."))

    def eof_received(self) -> bool:  # type: ignore[override]
        """A client that has finished sending, as `nc` does, still waits for its answers."""
        self._input_ended = True
        if self._last_answer is None:
            cut_off = self._refusal(400, STOPPED_SHORT)
            self._stop_parsing(cut_off if self._in_body else b"")
        elif not self._answering:
            self._outlet.close()
        return not self._outlet.secure

    def on_header(self, name: bytes, value: bytes) -> None:
        # A trailer must not pass for a header.
        if not self._in_body:
            super().on_header(name, value)
        elif name.lower().decode("latin-1").startswith((*DIGEST_HEADERS, "x-amz-checksum-")):
            raise _StopError(self._refusal(400, DIGEST_IN_TRAILER))

    def on_headers_complete(self) -> None:
        self._held_bytes = 0
        size = len(self.parser.get_method()) + len(self.url) + _HEAD_FRAME_BYTES
        size += sum(len(name) + len(value) + _HEADER_FRAME_BYTES for name, value in self.headers)
        if size > MAX_HEAD_BYTES:
            raise _StopError(self._refusal(*_HEAD_TOO_LARGE))
        if len(self.pipeline) >= MAX_PIPELINED:
            raise _StopError(b"")
        if self.parser.should_upgrade():
            return
        if self.parser.get_http_version() == "1.0":
            self.expect_100_continue = False
        super().on_headers_complete()
        self._in_body = True
        self._cancel_idle_timer()
        # An answer that comes before the end of its request closes the connection. After a
        # refused `Expect: 100-continue`, nobody knows whether a body or a request comes next.
        self._may_keep_alive, self.cycle.keep_alive = self.cycle.keep_alive, False
        outlet = self._outlet
        gentle = SimpleNamespace(write=outlet.write, is_closing=outlet.is_closing, close=self._end)
        self.cycle.transport = cast(asyncio.Transport, gentle)

    def on_body(self, body: bytes) -> None:
        self._held_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if self.parser.should_upgrade():
            return
        super().on_message_complete()
        self._in_body, self._held_bytes = False, 0
        if not self.cycle.response_started:
            self.cycle.keep_alive = self._may_keep_alive

    def on_response_complete(self) -> None:
        self._answering = None
        super().on_response_complete()
        if not self._answering:
            self._close_when_idle()
            if self._last_answer is not None:
                self._outlet.write(self._last_answer)
                self._end()

    def shutdown(self) -> None:
        self._may_keep_alive = False
        if self._answering:
            self._answering.keep_alive = False
        else:
            self._outlet.close()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._outlet.watch()

    def resume_writing(self) -> None:
        super().resume_writing()
        if not self.transport.is_closing():
            self._outlet.relax()

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        async def answer(*arguments: Any) -> None:
            try:
                await app(*arguments)
            except asyncio.CancelledError:
                # The gateway is stopping. uvicorn would log a traceback and answer 500.
                cycle.disconnected = True
                self.transport.abort()

        self._answering = cycle
        offered = next((value for name, value in cycle.scope["headers"] if name == _ID_HEADER), b"")
        # Here, so that uvicorn's own report of a fault has the id too.
        with tracing.tracing(offered.decode("latin-1")) as request_id:
            cycle.default_headers = [*cycle.default_headers, (_ID_HEADER, request_id.encode())]
            super()._start_asgi_task(cycle, answer)

    def _parse(self, data: bytes) -> None:
        self._held_bytes += len(data)
        while True:
            try:
                self.parser.feed_data(data)
                break
            except httptools.HttpParserUpgrade as upgrade:
                data = self._head_without_upgrade() + data[upgrade.args[0] :]
                self.parser = httptools.HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
        if self._held_bytes > MAX_HEAD_BYTES:
            raise _StopError(self._refusal(*_HEAD_TOO_LARGE))

    def _refusal(self, status: int, detail: str) -> bytes:
        status, media_type, body = self.words(status, detail)
        head = (
            f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nconnection: close\r\n"
            f"content-type: {media_type}\r\ncontent-length: {len(body)}\r\n\r\n"
        )
        return head.encode() + body

    def _head_without_upgrade(self) -> bytes:
        """The parser takes what follows an offer of HTTP/2 for HTTP/2, and would lose a body."""
        headers = [b"%s: %s\r\n" % header for header in self.headers if header[0] != b"upgrade"]
        if len(headers) == len(self.headers):
            raise _StopError(self._refusal(400, "This is an object store, not a proxy."))
        method, version = self.parser.get_method(), self.parser.get_http_version().encode()
        return b"".join([b"%s %s HTTP/%s\r\n" % (method, self.url, version), *headers, b"\r\n"])

    def _stop_parsing(self, last_answer: bytes) -> None:
        """Take no more requests. Those that arrived whole still get their answers, in order."""
        if self._in_body and self.pipeline:
            self.pipeline.popleft()
        elif self._in_body:
            if self.cycle.response_started:
                last_answer = b""
            self._abandon()
        self._last_answer = last_answer
        if not self._answering:
            self._outlet.write(last_answer)
            self._end()

    def _abandon(self) -> None:
        self.pipeline.clear()
        if cycle := self._answering:
            self._answering = None
            cycle.disconnected = True
            cycle.message_event.set()

    def _end(self) -> None:
        """Closing with input unread sends a reset, which can destroy the answer on its way."""
        may_be_sending = self._in_body or self._last_answer is not None
        self._last_answer = b""
        self._abandon()
        if self._input_ended or (self._outlet.secure and not may_be_sending):
            self._outlet.close()
        elif not self._outlet.is_closing():
            self._outlet.end()
            self.flow.resume_reading()
            self._close_when_idle()
            if self._outlet.secure:
                self._heard = True
                self._close_when_quiet()

    def _close_when_quiet(self) -> None:
        if self._heard:
            self._heard = False
            self.loop.call_later(_QUIET_SECONDS, self._close_when_quiet)
        else:
            self._outlet.close()

    def _close_when_idle(self) -> None:
        self._cancel_idle_timer()
        self._idle_timer = self.loop.call_later(self.tuning.idle_connection, self._outlet.close)

    def _cancel_idle_timer(self) -> None:
        if self._idle_timer:
            self._idle_timer.cancel()
