"""Requests to one gateway through aiohttp: time limits, retries, and failures in plain words."""

import asyncio
import json
import os
import random
import ssl
import time
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from http import HTTPStatus

import aiohttp
from aiohttp import ClientResponse
from yarl import URL

from fullrank.errors import FullrankError
from fullrank_cli.client import Document
from fullrank_cli.client.endpoint import Endpoint
from fullrank_cli.client.errors import (
    BrokenTransferError,
    BusyError,
    RefusedError,
    UnreachableError,
)
from fullrank_cli.client.upload_body import UploadBody
from fullrank_gateway.errors import BUSY_PROBLEM
from fullrank_runtime.tls import explain

# Well short of the time after which a gateway closes an idle connection.
_REUSE_SECONDS = 2
# A file's metadata comes as headers, and a gateway stores more than aiohttp reads by default.
_MOST_HEADERS = 2_500
_MOST_HEADER_BYTES = 64 << 10
_MOST_PROBLEM_BYTES = 1 << 20
CHUNK_BYTES = 1 << 20


@dataclass(frozen=True)
class TimeLimits:
    """In seconds."""

    connect: float = 10
    # Longer than a gateway waits for a node, so that its own answer comes first.
    silence: float = 180
    # The wait for "100 Continue", which some reverse proxies never send.
    invitation: float = 3
    # How long one request may keep retrying while the gateway is busy.
    retrying: float = 120


class Session:
    """It uses no proxy, keeps no cookie, follows no redirect and decompresses nothing."""

    def __init__(
        self, endpoint: Endpoint, token: str, trust: ssl.SSLContext | None, limits: TimeLimits
    ) -> None:
        self._endpoint = endpoint
        self._limits = limits
        self._http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=trust or True, keepalive_timeout=_REUSE_SECONDS),
            timeout=aiohttp.ClientTimeout(connect=limits.connect, sock_read=limits.silence),
            headers={"Authorization": f"Bearer {token}", "Accept-Encoding": "identity"},
            skip_auto_headers=["Content-Type"],
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            max_headers=_MOST_HEADERS,
            max_field_size=_MOST_HEADER_BYTES,
            middlewares=[self._only_once],
        )

    async def close(self) -> None:
        await self._http.close()

    @asynccontextmanager
    async def request(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str] | None = None,
        body: UploadBody | bytes | None = None,
        *,
        ask_first: bool = False,
    ) -> AsyncIterator[ClientResponse]:
        """Yield the answer if it is a success. `target` is percent-encoded, and goes as it is.

        With `ask_first`, the gateway can refuse an upload before any of its body is read.
        """
        # Without `encoded`, yarl would resolve a key such as "..".
        url = URL(f"{self._endpoint}{target}", encoded=True)
        upload = body if isinstance(body, UploadBody) else None
        deadline = time.monotonic() + self._limits.retrying
        while True:
            sending = self._http.request(
                method, url, headers=headers, data=body, expect100=ask_first, allow_redirects=False
            )
            try:
                if upload and ask_first:
                    async with upload.invited_within(self._limits.invitation):
                        answer = await sending
                else:
                    answer = await sending
            except TimeoutError:
                # aiohttp would wait for "100 Continue" for ever, so start again without asking.
                ask_first = False
                continue
            except BrokenTransferError:
                if upload and upload.failure:
                    raise upload.failure from None
                raise
            async with answer:
                if HTTPStatus.OK <= answer.status < HTTPStatus.MULTIPLE_CHOICES:
                    yield answer
                    return
                refusal = await self._refusal(answer)
            if not isinstance(refusal, BusyError) or (upload and not upload.is_repeatable):
                raise refusal
            # Those that were refused together should not come back together.
            pause = refusal.seconds * random.uniform(1, 1.5)
            if time.monotonic() + pause > deadline:
                raise refusal
            await asyncio.sleep(pause)

    async def chunks(self, answer: ClientResponse) -> AsyncIterator[bytes]:
        """Yield the answer's body, and raise rather than end early."""
        while chunk := await self._read(answer, CHUNK_BYTES):
            yield chunk

    async def document(self, answer: ClientResponse, field: str) -> Document:
        """`field` is one that the answer must have, or it is not from a gateway."""
        document = _decoded(b"".join([chunk async for chunk in self.chunks(answer)]))
        if field and field not in document:
            raise self.stranger("something other than Fullrank's JSON")
        return document

    async def start_of(self, answer: ClientResponse, size: int) -> bytes:
        """Read this much of the answer's body, or all of it if it is shorter."""
        start = b""
        while len(start) < size and (chunk := await self._read(answer, size - len(start))):
            start += chunk
        return start

    def stranger(self, answer: str) -> UnreachableError:
        return UnreachableError(
            f"{self._endpoint} answered with {answer}. Is it a Fullrank gateway?"
        )

    async def _read(self, answer: ClientResponse, most: int) -> bytes:
        with self._in_plain_words(answer):
            # After a malformed chunk aiohttp stops its own clock, and the read would never end.
            async with asyncio.timeout(self._limits.silence):
                try:
                    return await answer.content.read(most)
                except RuntimeError:
                    # The same, if the connection had closed before the read began.
                    raise aiohttp.ClientPayloadError from None

    async def _refusal(self, answer: ClientResponse) -> FullrankError:
        problem = _decoded(await self.start_of(answer, _MOST_PROBLEM_BYTES))
        if not isinstance(detail := problem.get("detail"), str):
            return self.stranger(f"{answer.status} {answer.reason}")
        pause = answer.headers.get("Retry-After", "")
        if problem.get("type") == BUSY_PROBLEM and pause.isdecimal():
            return BusyError(answer.status, detail, int(pause))
        return RefusedError(answer.status, detail)

    async def _only_once(
        self, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
    ) -> ClientResponse:
        """Raise errors that aiohttp does not know, or it would repeat a request that broke off.

        The first may have been carried out, and a second delete would then report no such file.
        """
        with self._in_plain_words():
            return await send(request)

    @contextmanager
    def _in_plain_words(self, answer: ClientResponse | None = None) -> Iterator[None]:
        endpoint = self._endpoint
        try:
            yield
        except aiohttp.ConnectionTimeoutError:
            raise self._unreachable("timed out") from None
        except aiohttp.ClientConnectorError as error:
            cause = error.__cause__
            if isinstance(cause, ConnectionResetError) and endpoint.scheme == "https":
                # This is how asyncio reports a handshake that broke off.
                cause = ssl.SSLEOFError()
            if isinstance(cause, ssl.SSLError):
                raise UnreachableError(f"{endpoint} {explain(cause, endpoint.host)}") from None
            raise self._unreachable(_cause(error.os_error)) from None
        except TimeoutError:
            raise BrokenTransferError(
                f"The gateway at {endpoint} was silent for {self._limits.silence:g} seconds."
            ) from None
        except aiohttp.ClientResponseError as error:
            reason = error.message.strip().partition("\n")[0].rstrip(":.")
            if reason.startswith("Bad status line"):
                raise UnreachableError(
                    f"{endpoint} does not answer in HTTP. Check the gateway's URL."
                ) from None
            raise UnreachableError(f"The answer of {endpoint} cannot be read: {reason}.") from None
        except (aiohttp.ClientError, OSError) as error:
            if answer and answer.content_length:
                missing = answer.content_length - answer.content.total_bytes
                raise BrokenTransferError(
                    f"The transfer from {endpoint} broke off {missing:,} bytes before its end. "
                    "`fullrank status` and the gateway's log may say why."
                ) from None
            raise BrokenTransferError(
                f"The connection to {endpoint} broke: {_cause(error)}."
            ) from None

    def _unreachable(self, cause: str) -> UnreachableError:
        return UnreachableError(
            f"Cannot reach a gateway at {self._endpoint}: {cause}. "
            "Start one with `fullrank up`, or name another with --url."
        )


def _cause(error: Exception) -> str:
    if not isinstance(error, OSError) or not error.errno:
        return "It closed early"
    # asyncio and aiohttp replace the system's words. Only the resolver's numbers are negative.
    return os.strerror(error.errno) if error.errno > 0 else str(error.strerror).rstrip(".")


def _decoded(body: bytes) -> Document:
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}
