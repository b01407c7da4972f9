"""What the gateway knows of a request while it is under way."""

import asyncio
import time
from collections.abc import Awaitable
from functools import lru_cache
from wsgiref.handlers import format_date_time

from starlette.types import Message, Receive, Scope, Send

from fullrank_gateway.api.connections.connection import CONNECTION, Connection
from fullrank_gateway.api.messages import Chunk, Headers, encoded
from fullrank_gateway.api.metering import ApiMeter
from fullrank_gateway.cluster import Cluster
from fullrank_gateway.errors import TooSlowError
from fullrank_runtime.metering import UNKNOWN
from fullrank_runtime.stopping import Phase, Requests

# A request's ASGI state holds its context under this name.
CONTEXT = "context"


def context_of(scope: Scope) -> "RequestContext":
    context: RequestContext = scope["state"][CONTEXT]
    return context


class RequestContext:
    """`Front` gives an application this object's `receive` and `send` in place of the server's.

    They count the bytes, limit a pause in the body, and add the headers that every answer has.
    """

    def __init__(
        self, scope: Scope, receive: Receive, send: Send, requests: Requests, cluster: Cluster
    ) -> None:
        self.headers = Headers(
            [(name.decode("latin-1"), value.decode("latin-1")) for name, value in scope["headers"]]
        )
        # None under a server other than the gateway's own.
        self.connection: Connection | None = scope.get("state", {}).get(CONNECTION)
        # Whatever the answer is, it carries these.
        self.common_headers: dict[str, str] = {}
        self.operation = UNKNOWN
        self.meter: ApiMeter | None = None
        self.status = 0
        self.began = self._heard = time.monotonic()
        # From the last byte that was read to the head of the answer.
        self.seconds_waited = 0.0
        self._receive = receive
        self._send = send
        self._requests = requests
        self._silence = cluster.tuning.client_silence
        self._date = cluster.catalog.date
        self._is_head = scope["method"] == "HEAD"
        self._awaits_invitation = self.headers.get("expect", "").lower() == "100-continue"
        self._has_more_body = True
        self._body_wait: asyncio.Timeout | None = None
        self._why_too_slow = ""

    @property
    def size(self) -> int | None:
        """The body's size, or None if it comes in chunks. The server has refused a bad one."""
        if any(self.headers.getall("transfer-encoding", ())):
            return None
        return int(self.headers.get("content-length", "").lstrip("0") or "0")

    @property
    def is_client_gone(self) -> bool:
        return self.connection is not None and self.connection.is_closing()

    @property
    def waits_for_client(self) -> bool:
        return bool(self._body_wait or (self.connection and self.connection.writer.is_paused))

    def bytes_moved(self) -> int:
        """Return a count that grows by what the client sends and takes."""
        connection = self.connection
        return connection.received + connection.writer.delivered() if connection else 0

    def drop(self, cause: str) -> None:
        """Fail an upload with this cause, or break off a download."""
        if self._body_wait:
            self._why_too_slow = cause
            if not self._body_wait.expired():
                self._body_wait.reschedule(0)
        elif self.connection:
            self.connection.abort()

    async def receive(self) -> Message:
        """Raises TooSlowError."""
        self._awaits_invitation, connection = False, self.connection
        if not self._has_more_body or (connection and connection.has_whole_body):
            message = await self._receive()
        else:
            message = await self._wait_for_body()
        self._has_more_body = message.get("more_body", False)
        if size := len(message.get("body", b"")):
            if connection:
                connection.read_size += size
            if self.meter:
                self.meter.received.inc(size)
                self._heard = time.monotonic()
        return message

    async def send(self, message: Message) -> None:
        if message["type"] == "http.response.start":
            self.status, self.seconds_waited = message["status"], time.monotonic() - self._heard
            headers = [*encoded(self.common_headers), *message.get("headers", ())]
            if connection := self.connection:
                headers.append(_date_header(int(self._date())))
                if not self._may_stay_open(connection):
                    headers.append((b"connection", b"close"))
                connection.has_answer_begun = True
            message = {**message, "headers": headers}
        elif self.meter and not (self._is_head or self.is_client_gone):
            self.meter.sent.inc(len(message.get("body", b"")))
        await self._send(message)

    def send_more(self, chunk: Chunk) -> Awaitable[None]:
        """Send a middle part of a file. It skips the middleware, as a download has thousands."""
        if self.meter:
            self.meter.sent.inc(len(chunk))
        return self._send({"type": "http.response.body", "body": chunk, "more_body": True})

    def _may_stay_open(self, connection: Connection) -> bool:
        # After an answer that comes before the end of its request, or that refuses an `Expect`,
        # the two ends could disagree on whether a body or a request comes next.
        is_in_step = connection.has_whole_body and not self._awaits_invitation
        return is_in_step and self._requests.phase == Phase.SERVING

    async def _wait_for_body(self) -> Message:
        if not self._why_too_slow:
            try:
                async with asyncio.timeout(self._silence) as self._body_wait:
                    message = await self._receive()
                if not self._why_too_slow:
                    return message
            except TimeoutError:
                pause = f"No part of the body came for {self._silence:g} seconds."
                self._why_too_slow = self._why_too_slow or pause
            finally:
                self._body_wait = None
        raise TooSlowError(f"{self._why_too_slow} Nothing was stored.")


@lru_cache(1)
def _date_header(second: int) -> tuple[bytes, bytes]:
    """uvicorn's own would be that of the request's start, and so could precede Last-Modified."""
    return b"date", format_date_time(second).encode()
