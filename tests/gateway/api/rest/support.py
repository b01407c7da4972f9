import asyncio
import base64
import hashlib
import socket
from contextlib import asynccontextmanager, suppress

import httpx
import pytest

from tests.harness import TOKEN

# For the modules whose tests use the fixture `cluster`.
SHARED_LOOP = pytest.mark.asyncio(loop_scope="module")


def problem(response, status):
    """Insist on a problem document of this status, and return its detail."""
    assert response.status_code == status, response.text
    assert response.headers["content-type"] == "application/problem+json"
    document = response.json()
    assert document.keys() == {"type", "title", "status", "detail"}
    assert document["status"] == status
    return document["detail"]


def digest_of(data, name="sha256"):
    return base64.b64encode(hashlib.new(name, data).digest()).decode()


def head(method, target, *lines, length=None, version="1.1", token=TOKEN):
    lines = ["Host: gateway", f"Authorization: Bearer {token}", *lines]
    lines += [] if length is None else [f"Content-Length: {length}"]
    return "\r\n".join([f"{method} {target} HTTP/{version}", *lines, "", ""]).encode()


def port_of(cluster):
    return int(cluster.url.rpartition(":")[2])


class Connection:
    def __init__(self, reader, writer):
        self.reader = reader
        self.writer = writer
        self.send = writer.write

    async def response(self, *, body=True):
        first, *lines = (await self.reader.readuntil(b"\r\n\r\n")).strip().split(b"\r\n")
        headers = httpx.Headers([tuple(line.split(b": ", 1)) for line in lines])
        length = int(headers.get("content-length", 0)) if body else 0
        content = await self.reader.readexactly(length)
        return httpx.Response(int(first.split()[1]), headers=headers, content=content)

    async def rest(self):
        """Return what comes before the gateway ends the connection."""
        received = bytearray()
        with suppress(ConnectionError):
            while data := await self.reader.read(1 << 20):
                received += data
        return received


@asynccontextmanager
async def connect(cluster, *, receive_buffer=None):
    plain = socket.socket()
    if receive_buffer:
        plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
    plain.connect(("127.0.0.1", port_of(cluster)))
    reader, writer = await asyncio.open_connection(sock=plain)
    try:
        async with asyncio.timeout(60):
            yield Connection(reader, writer)
    finally:
        writer.transport.abort()
        with suppress(ConnectionError):
            await writer.wait_closed()


async def exchange(cluster, request):
    async with connect(cluster) as connection:
        connection.send(request)
        return await connection.response()


def requests_under_way(cluster):
    return cluster.services.admission.connections.requests_under_way
