"""What stands between a client's socket and uvicorn.

To the event loop a `Connection` is a protocol, and to uvicorn it is a transport. Left to itself,
uvicorn waits for ever for a head, drops its answers when a client finishes sending, and closes a
socket that has unread input. That last sends a reset, which can destroy a refusal on its way.
"""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any, cast

from starlette.types import ASGIApp
from uvicorn import Config

from fullrank_gateway.api.connections.registry import Connections
from fullrank_gateway.api.connections.request_limits import LimitedProtocol, RefusedInputError
from fullrank_gateway.api.connections.writer import Writer
from fullrank_gateway.api.messages import Chunk, Refusal
from fullrank_gateway.errors import STOPPED_SHORT
from fullrank_gateway.settings import Tuning

# A request's ASGI state holds its connection under this name.
CONNECTION = "connection"

# uvicorn stops reading once it holds over 64 KiB of a body. With reads of this size, a request
# that waits for a place, or is nobody's, holds under 128 KiB.
_FIRST_READ_BYTES = 48 << 10
# Over TLS, a client that is silent for this long after its answer has finished sending.
_QUIET_SECONDS = 1.0


@dataclass(frozen=True)
class Site:
    """What the connections to one port share."""

    config: Config
    refusal: Refusal
    connections: Connections
    tuning: Tuning


def protocol_factory(
    app: ASGIApp, refusal: Refusal, connections: Connections, tuning: Tuning
) -> Callable[[], "Connection"]:
    """Return what `accepting` needs to serve this application with uvicorn."""
    config = Config(
        app,
        http=LimitedProtocol,
        ws="none",
        lifespan="off",
        interface="asgi3",
        workers=1,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=cast(int, tuning.keep_alive),
        # `Front` logs requests and faults, with their ids. uvicorn would add an error for each
        # answer that is broken off on purpose.
        log_config=None,
        log_level="critical",
        access_log=False,
    )
    config.load()
    site = Site(config, refusal, connections, tuning)
    return lambda: Connection(site)


class Connection(asyncio.BufferedProtocol):
    """Call `shutdown` or `abort` to end it. `close` is for uvicorn."""

    writer: Writer
    _transport: asyncio.Transport

    def __init__(self, site: Site) -> None:
        self.received = 0
        # The request being answered sets these four, and its end resets them.
        self.read_size = _FIRST_READ_BYTES
        self.has_answer_begun = False
        self.may_be_displaced: Callable[[], bool] | None = None
        # Whether the rest of a body is waited for, however long, so that a refusal is heard.
        self.is_patient = False
        self._site = site
        self._loop = asyncio.get_running_loop()
        # None once uvicorn has been told that the connection is over.
        self._http: LimitedProtocol | None = None
        self._uvicorn_is_full = False
        self._is_paused = False
        # Once set, input is discarded, and this follows the answers that are still owed.
        self._last_answer: bytes | None = None
        self._is_stopping = False
        self._input_ended = False
        self._timer: asyncio.TimerHandle | None = None

    @property
    def has_whole_body(self) -> bool:
        """Whether all of the request that is being answered has arrived."""
        http = self._http
        return http is not None and (http.unanswered > 1 or not http.is_in_body)

    @property
    def is_dispensable(self) -> bool:
        if not (self._http and self._http.unanswered):
            return True
        return self.may_be_displaced is not None and self.may_be_displaced()

    def undelivered(self) -> int:
        return self.writer.undelivered()

    def shutdown(self) -> None:
        self._is_stopping = True
        if not (self._http and self._http.unanswered):
            self.writer.close()

    def abort(self) -> None:
        self._disconnect_uvicorn()
        self.writer.abort()

    # The event loop calls these.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        site, self._transport = self._site, cast(asyncio.Transport, transport)
        self.writer = Writer(self._transport, site.tuning.client_silence)
        state = site.connections.server_state
        self._http = LimitedProtocol(site.config, state, {CONNECTION: self}, self._on_answered)
        self._http.connection_made(cast(asyncio.Transport, self))
        self._set_timer(self.writer.close)
        site.connections.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._site.connections.remove(self)
        self._disconnect_uvicorn()
        self.writer.lose()
        self._cancel_timer()

    def get_buffer(self, sizehint: int) -> memoryview:
        scratch, http = self._site.connections.scratch, self._http
        if not http or self._last_answer is not None:
            return scratch
        return scratch[: self.read_size if http.is_in_body else _FIRST_READ_BYTES]

    def buffer_updated(self, nbytes: int) -> None:
        self.received += nbytes
        if self._last_answer is not None or not (http := self._http):
            return
        try:
            http.feed(self._site.connections.scratch[:nbytes])
        except RefusedInputError as error:
            self._cancel_timer()
            self._refuse_input(http, self._refusal(*error.args) if error.args else b"")
        else:
            if http.unanswered:
                self._cancel_timer()
                self._site.connections.note_use(self)
            elif not self._timer:
                self._set_timer(self.writer.close)
        self._regulate()

    def eof_received(self) -> bool:
        """A client that has finished sending, as `nc` does, still waits for its answers."""
        self._input_ended = True
        if not (http := self._http):
            self.writer.close()
        elif self._last_answer is None:
            self._refuse_input(http, self._refusal(400, STOPPED_SHORT) if http.is_in_body else b"")
        return not self.writer.secure

    def pause_writing(self) -> None:
        self.writer.pause()
        if self._http:
            self._http.pause_writing()

    def resume_writing(self) -> None:
        self.writer.resume()
        if self._http:
            self._http.resume_writing()

    # uvicorn calls these.

    def get_extra_info(self, name: str, default: Any = None) -> Any:
        return self._transport.get_extra_info(name, default)

    def is_closing(self) -> bool:
        return self._http is None

    def write(self, data: Chunk) -> None:
        if self._http:
            self.writer.gather(data)

    def pause_reading(self) -> None:
        self._uvicorn_is_full = True

    def resume_reading(self) -> None:
        self._uvicorn_is_full = False
        self._regulate()

    def close(self) -> None:
        """Take no more requests, and close once the client has stopped sending."""
        if not (http := self._http):
            return
        may_be_sending = http.is_in_body or self._last_answer is not None
        self._disconnect_uvicorn()
        if self._input_ended or (not may_be_sending and (self.writer.secure or self._is_stopping)):
            self.writer.close()
        elif not self.writer.is_closing():
            self.writer.end()
            self._regulate()
            self._set_timer(self._stop_lingering, self.received)
            if self.writer.secure:
                self._close_when_quiet(None)

    def _on_answered(self) -> None:
        if not (http := self._http):
            return
        self.writer.write()
        self.read_size, self.may_be_displaced = _FIRST_READ_BYTES, None
        self.has_answer_begun = self.is_patient = False
        if self._is_stopping:
            self.close()
        elif self._last_answer is not None:
            self._refuse_input(http, self._last_answer)
        self._regulate()

    def _refuse_input(self, http: LimitedProtocol, last_answer: bytes) -> None:
        """Requests that arrived whole still get their answers, in order, before the last answer."""
        self._last_answer = last_answer
        whole_requests = http.unanswered - http.is_in_body
        if whole_requests <= 0:
            if not self.has_answer_begun:
                self.writer.write(last_answer)
            self.close()

    def _refusal(self, status: int, detail: str) -> bytes:
        status, media_type, body = self._site.refusal(status, detail)
        head = (
            f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nconnection: close\r\n"
            f"content-type: {media_type}\r\ncontent-length: {len(body)}\r\n\r\n"
        )
        return head.encode() + body

    def _disconnect_uvicorn(self) -> None:
        if http := self._http:
            self._http, self._last_answer, self.may_be_displaced = None, b"", None
            http.connection_lost(None)

    def _regulate(self) -> None:
        """Read only what there is room for, and all that is to be discarded."""
        http = self._http if self._last_answer is None else None
        should_pause = http is not None and (self._uvicorn_is_full or http.unanswered > 1)
        if should_pause != self._is_paused and not self._transport.is_closing():
            self._is_paused = should_pause
            if should_pause:
                self._transport.pause_reading()
            else:
                self._transport.resume_reading()

    def _stop_lingering(self, received_before: int) -> None:
        tuning = self._site.tuning
        least = tuning.least_pace * tuning.idle_connection
        if self.is_patient and self.received - received_before >= least:
            self._set_timer(self._stop_lingering, self.received)
        else:
            self.writer.close()

    def _close_when_quiet(self, received_before: int | None) -> None:
        if received_before == self.received:
            self.writer.close()
        else:
            self._loop.call_later(_QUIET_SECONDS, self._close_when_quiet, self.received)

    def _set_timer(self, callback: Callable[..., None], *arguments: int) -> None:
        self._cancel_timer()
        seconds = self._site.tuning.idle_connection
        self._timer = self._loop.call_later(seconds, callback, *arguments)

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
