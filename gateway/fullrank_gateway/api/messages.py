"""ASGI's messages, for the requests that move files and so do without Starlette's objects."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping

from multidict import MultiDict
from starlette.types import Receive, Send

from fullrank_gateway.errors import STOPPED_SHORT, ShortBodyError

Chunk = bytes | bytearray | memoryview
# Names are in lower case. Values are Latin-1, so each letter is one byte that was sent.
Headers = MultiDict[str]
# Formats an error that arises before any route runs. From a status and a cause, it makes the
# response's status, media type and body.
Refusal = Callable[[int, str], tuple[int, str, bytes]]

DIGEST_HEADERS = ("content-digest", "repr-digest", "content-md5")
DIGEST_IN_TRAILER = "A digest cannot be checked in a trailer. Send it as a header."


async def body_chunks(receive: Receive) -> AsyncIterator[Chunk]:
    """Raises ShortBodyError or TooSlowError."""
    has_more = True
    while has_more:
        message = await receive()
        if message["type"] != "http.request":
            raise ShortBodyError(STOPPED_SHORT)
        has_more = message.get("more_body", False)
        if chunk := message.get("body"):
            yield chunk


def send_head(send: Send, status: int, headers: Mapping[str, str]) -> Awaitable[None]:
    """The headers' names must be in lower case."""
    return send({"type": "http.response.start", "status": status, "headers": encoded(headers)})


def send_body(send: Send, chunk: Chunk = b"", *, more: bool = False) -> Awaitable[None]:
    """The chunk must not change afterwards, since it is sent with no copy."""
    return send({"type": "http.response.body", "body": chunk, "more_body": more})


def encoded(headers: Mapping[str, str]) -> list[tuple[bytes, bytes]]:
    return [
        (name.encode(), value.encode(errors="surrogateescape")) for name, value in headers.items()
    ]
