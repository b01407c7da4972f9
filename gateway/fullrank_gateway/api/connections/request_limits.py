"""uvicorn's HTTP protocol, with limits on what a client may send.

uvicorn takes a head of any size and any number of pipelined requests, mixes trailers with
headers, and loses the body of a request that offers HTTP/2. The methods `on_*` are the callbacks
of its parser, httptools. Each checks its input, and then passes it on to uvicorn.
"""

from collections.abc import Callable

import httptools
from uvicorn import Config
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.server import ServerState

from fullrank_gateway.api.messages import DIGEST_HEADERS, DIGEST_IN_TRAILER

MAX_HEAD_BYTES = 64 << 10
# Many lines of one name take time by the square of their number.
MAX_HEADERS = 2000
# Requests that wait behind the one being answered. HTTP has a client send the rest again.
MAX_PIPELINED = 100

# What a head holds besides its method, its URL and its headers, and a header besides its text.
_HEAD_FRAME_BYTES = len("  HTTP/1.1\r\n\r\n")
_HEADER_FRAME_BYTES = len(": \r\n")
_HEAD_TOO_LARGE = 431, f"A request's URL and headers have at most {MAX_HEAD_BYTES:,} bytes."


class RefusedInputError(Exception):
    """The connection takes no more requests. The arguments, if any, are a status and a cause."""


class LimitedProtocol(HttpToolsProtocol):
    """`on_answered` is called at the end of each answer, before the next request begins."""

    def __init__(
        self,
        config: Config,
        server_state: ServerState,
        app_state: dict[str, object],
        on_answered: Callable[[], None],
    ) -> None:
        super().__init__(config, server_state, app_state)
        # How many requests have a whole head and no whole answer.
        self.unanswered = 0
        # Whether the body of the last of them is still to come.
        self.is_in_body = False
        self._on_answered = on_answered
        self._head_bytes = 0
        # Input since the last head or byte of a body, which the parser may be holding.
        self._held_bytes = 0

    def feed(self, data: bytes | memoryview) -> None:
        """Parse input, and keep no view of it. Raises RefusedInputError."""
        # This stops the keep-alive timer. Given the data too, uvicorn would hide why it is bad.
        self.data_received(b"")
        self._held_bytes += len(data)
        try:
            while data:
                data = self._parse(data)
        except httptools.HttpParserError as error:
            is_from_callback = isinstance(error, httptools.HttpParserCallbackError)
            cause = error.__context__ if is_from_callback else error
            if isinstance(cause, RefusedInputError):
                raise RefusedInputError(*cause.args) from None
            if isinstance(cause, httptools.HttpParserInvalidURLError):
                # curl sends the letters of a query as they were typed.
                remedy = "Percent-encode its spaces, and whatever is not ASCII."
                raise RefusedInputError(400, f"The URL is not valid. {remedy}") from None
            raise RefusedInputError(400, f"This is not valid HTTP/1.1: {error}.") from None
        if self._held_bytes > MAX_HEAD_BYTES:
            raise RefusedInputError(*_HEAD_TOO_LARGE)

    def on_header(self, name: bytes, value: bytes) -> None:
        if self.is_in_body:
            # A trailer must not pass for a header.
            if name.decode("latin-1").lower().startswith((*DIGEST_HEADERS, "x-amz-checksum-")):
                raise RefusedInputError(400, DIGEST_IN_TRAILER)
        elif len(self.headers) < MAX_HEADERS:
            self._head_bytes += len(name) + len(value) + _HEADER_FRAME_BYTES
            super().on_header(name, value)
        else:
            raise RefusedInputError(431, f"A request has at most {MAX_HEADERS:,} headers.")

    def on_headers_complete(self) -> None:
        first_line = len(self.parser.get_method()) + len(self.url) + _HEAD_FRAME_BYTES
        if first_line + self._head_bytes > MAX_HEAD_BYTES:
            raise RefusedInputError(*_HEAD_TOO_LARGE)
        if self.unanswered > MAX_PIPELINED:
            raise RefusedInputError
        self._head_bytes = self._held_bytes = 0
        if self.parser.should_upgrade():
            return
        if self.parser.get_http_version() == "1.0":
            # A client of HTTP/1.0 would take "100 Continue" for its answer.
            self.expect_100_continue = False
        if not self.url.startswith(b"/") and not (url := httptools.parse_url(self.url)).path:
            # uvicorn needs a path, and `GET http://host?query` has none.
            self.url = b"/?" + (url.query or b"")
        super().on_headers_complete()
        self.unanswered += 1
        self.is_in_body = True

    def on_body(self, body: bytes) -> None:
        self._held_bytes = 0
        super().on_body(body)

    def on_message_complete(self) -> None:
        if self.is_in_body:
            self.is_in_body, self._held_bytes = False, 0
            super().on_message_complete()

    def on_response_complete(self) -> None:
        self.unanswered -= 1
        self._on_answered()
        super().on_response_complete()

    def _parse(self, data: bytes | memoryview) -> bytes:
        """Return what must be parsed again.

        The parser takes what follows an offer of HTTP/2 for HTTP/2. So a new parser gets the same
        head without the offer, and then the rest.
        """
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            lines = [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
            if len(lines) == len(self.headers):
                raise RefusedInputError(400, "This is an object store, not a proxy.") from None
            method, version = self.parser.get_method(), self.parser.get_http_version().encode()
            self.parser = httptools.HttpRequestParser(self)
            self.parser.set_dangerous_leniencies(lenient_data_after_close=True)
            first_line = b"%s %s HTTP/%s" % (method, self.url, version)
            return b"\r\n".join([first_line, *lines, b"", data[upgrade.args[0] :]])
        return b""
