"""Answering GET and HEAD for a file."""

import asyncio
import logging
from collections.abc import AsyncIterator, Mapping
from contextlib import aclosing
from typing import NamedTuple

from fastapi import Response
from starlette.datastructures import Headers
from starlette.types import Receive, Scope, Send

from fullrank.errors import FullrankError
from fullrank_gateway.api import conditions
from fullrank_gateway.api.requests import METADATA_PREFIX
from fullrank_gateway.catalog.entries import Version
from fullrank_gateway.objects import Files
from fullrank_node.tasks import stop

log = logging.getLogger("fullrank.api")

DEFAULT_TYPE = "application/octet-stream"
# A stored page gets an origin of its own, so it cannot act as the gateway's.
INERT = {"content-security-policy": "sandbox", "x-content-type-options": "nosniff"}
_VALIDATORS = ("etag", "last-modified", "cache-control", "expires")


class Answer(NamedTuple):
    status: int
    headers: dict[str, str]
    # The bytes of the file that follow.
    wanted: range


class Download(Response):
    """The whole answer is one call, so that the file stays open exactly as long.

    `overrides` replace the file's own headers, and None leaves one out.
    """

    def __init__(
        self, files: Files, bucket: str, key: str, overrides: Mapping[str, str | None] | None = None
    ) -> None:
        super().__init__()
        self._files = files
        self._name = bucket, key
        self._overrides = overrides or {}

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with self._files.open(*self._name) as version:
            answer = _plan(scope["method"], Headers(scope=scope), version)
            for name, value in self._overrides.items():
                answer.headers.pop(name, None)
                if value is not None:
                    answer.headers[name] = value
            await send_file(self._files, version, answer, receive, send)


async def send_file(
    files: Files, version: Version, answer: Answer, receive: Receive, send: Send
) -> None:
    status, headers, wanted = answer
    async with aclosing(files.read(version, wanted.start, wanted.stop)) as chunks:
        # Before the status goes out, so that an unreadable file gets a 503.
        first = await anext(chunks, b"")
        await start_answer(send, status, headers)
        more = len(first) < len(wanted)
        await send({"type": "http.response.body", "body": first, "more_body": more})
        del first
        try:
            if more:
                await _send_rest(chunks, receive, send)
        except FullrankError as error:
            # The server breaks the connection of an answer that is left unfinished.
            log.error("A read of %r broke off. %s", f"{version.bucket}/{version.key}", error)


async def start_answer(send: Send, status: int, headers: dict[str, str]) -> None:
    encoded = [(name.encode(), value.encode()) for name, value in headers.items()]
    await send({"type": "http.response.start", "status": status, "headers": encoded})


def not_modified(headers: dict[str, str]) -> Answer:
    return Answer(304, {name: headers[name] for name in _VALIDATORS if name in headers}, range(0))


def partial_content(headers: dict[str, str], wanted: range, version: Version) -> Answer:
    span = f"bytes {wanted.start}-{wanted.stop - 1}/{version.size}"
    return Answer(
        206, headers | {"content-length": str(len(wanted)), "content-range": span}, wanted
    )


def _plan(method: str, asked: Headers, version: Version) -> Answer:
    headers = {
        "content-type": DEFAULT_TYPE,
        **version.headers,
        **{METADATA_PREFIX + name: value for name, value in version.metadata.items()},
        **INERT,
        "accept-ranges": "bytes",
        "content-length": str(version.size),
        "etag": conditions.etag(version),
        "last-modified": conditions.last_modified(version),
        "x-fullrank-code": version.code,
    }
    if conditions.is_not_modified(asked, version):
        return not_modified(headers)
    if method == "HEAD":
        return Answer(200, headers, range(0))
    if wanted := conditions.wanted_range(asked, version):
        return partial_content(headers, wanted, version)
    if "repr-digest" in headers:
        headers["content-digest"] = headers["repr-digest"]
    return Answer(200, headers, range(version.size))


async def _send_rest(chunks: AsyncIterator[memoryview], receive: Receive, send: Send) -> None:
    async def wait_for_disconnect() -> None:
        while (await receive())["type"] != "http.disconnect":
            pass

    # Sending to a client that has left does not fail, and would read the file to its end.
    gone = asyncio.create_task(wait_for_disconnect())
    try:
        async for chunk in chunks:
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
            if gone.done():
                return
        await send({"type": "http.response.body"})
    finally:
        await stop([gone])
