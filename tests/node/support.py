import asyncio
import secrets
from contextlib import aclosing, asynccontextmanager, suppress

from fullrank.codes import get_code
from fullrank.pieces.coding import ExtentEncoder
from fullrank_node.client.content import Stream
from fullrank_node.client.upload import PieceUpload
from fullrank_node.protocol import wire
from fullrank_node.repair.combinations import blocks_of
from tests.harness import MIB, SECRET, eventually, noise

CLUSTER = "the-cluster"
# Under mds-2-1: a piece for the embedded store, and one of two batches and a short stripe.
SMALL, LARGE = 1000, 3 * MIB + 1000


class Extent:
    """Seeded data, encoded."""

    def __init__(self, size, code="mds-2-1", extent=None):
        self.code = get_code(code)
        self.id = extent or secrets.token_hex(16)
        encoder = ExtentEncoder(self.code, self.id)
        self.payloads = [bytes(share) for share in encoder.encode(noise(size))]
        self.descriptors = encoder.descriptors()
        self.geometry = self.descriptors[0].geometry

    def name(self, index=0, copy=0):
        return wire.PieceId(self.id, index, copy).name

    async def put(self, node, index=0):
        await node.api.put(self.name(index), self.payloads[index], self.descriptors[index])

    def upload(self, node):
        return PieceUpload(node.api, self.name(), self.code.alpha, self.geometry.row_bytes)

    async def stream(self, node):
        step = self.code.alpha * self.geometry.row_bytes
        upload = self.upload(node)
        try:
            for start in range(0, len(self.payloads[0]), step):
                await upload.send(self.payloads[0][start : start + step])
            await upload.finish(self.descriptors[0])
        finally:
            await upload.close()

    async def read(self, node, index=0, copy=0):
        rows, parts = tuple(range(self.code.alpha)), []
        for span in self.geometry.spans():
            request = wire.Read(self.name(index, copy), self.geometry, span, rows)
            parts.append(blocks_of(request, rows).verify(await node.api.read(request)).tobytes())
        return b"".join(parts)


async def stream_frames(node, extent, parts):
    def send(_):
        stream.send(parts)
        stream.end()

    stream = Stream()
    stream.accepted.add_done_callback(send)
    await node.api.put_stream(extent.name(), 1, extent.geometry.row_bytes, stream)


async def problem_of(node):
    return (await node.api.info()).problem


async def recovered(node):
    async def is_well():
        return not await problem_of(node)

    await eventually(is_well)


async def rebuild(target, order):
    """Return the target's last report, with the traffic of them all."""
    total = wire.Traffic()
    async with aclosing(target.api.rebuild(order)) as reports:
        async for report in reports:
            total.add(report.traffic)
    return wire.Progress(total, report.done, report.failure)


def head(node, route, framing):
    lines = [
        f"PUT /v1/{route} HTTP/1.1",
        "Host: node",
        f"Authorization: Bearer {SECRET}",
        f"{wire.NODE_HEADER}: {node.id}",
        f"{wire.CLUSTER_HEADER}: {CLUSTER}",
        framing,
    ]
    return "\r\n".join([*lines, "", ""]).encode()


@asynccontextmanager
async def connect(address):
    reader, writer = await asyncio.open_connection("127.0.0.1", int(address.url.split(":")[2]))
    try:
        async with asyncio.timeout(60):
            yield reader, writer
    finally:
        writer.transport.abort()
        with suppress(ConnectionError):
            await writer.wait_closed()


@asynccontextmanager
async def serving(handle):
    """Yield the URL of a plain TCP server that calls `handle(reader, writer)`."""
    tasks = []

    async def serve(reader, writer):
        tasks.append(asyncio.current_task())
        try:
            with suppress(ConnectionError, EOFError, asyncio.CancelledError):
                await handle(reader, writer)
        finally:
            writer.close()

    server = await asyncio.start_server(serve, "127.0.0.1", 0)
    try:
        yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        server.close()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks)
        await server.wait_closed()


class Proxy:
    """Counts the bytes to and from nodes, and flips a bit in the first `damage` combinations."""

    def __init__(self, damage=0):
        self.damage = damage
        self.bytes = 0

    @asynccontextmanager
    async def before(self, address):
        async def forward(source, sink):
            with suppress(ConnectionError):
                while data := await source.read(1 << 16):
                    self.bytes += len(data)
                    sink.write(data)

        async def handle(reader, writer):
            async with connect(address) as (answers, requests):
                forwarding = asyncio.create_task(forward(reader, requests))
                try:
                    while True:
                        writer.write(await self._answer(answers))
                finally:
                    forwarding.cancel()

        async with serving(handle) as url:
            yield wire.Address(url, address.node)

    async def _answer(self, answers):
        start = await answers.readuntil(b"\r\n\r\n")
        length = start.partition(b"Content-Length: ")[2].partition(b"\r")[0]
        body = bytearray(await answers.readexactly(int(length or 0)))
        if self.damage and len(body) > 1:
            self.damage -= 1
            body[len(body) // 2] ^= 1
        self.bytes += len(start) + len(body)
        return start + body
