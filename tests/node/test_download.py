import asyncio
import errno
import os
from contextlib import closing, suppress

import pytest

from fullrank_node.client import download
from fullrank_node.client.content import Content
from fullrank_node.client.download import PieceDownload
from fullrank_node.client.node_client import NodeClient
from fullrank_node.client.session import Session
from fullrank_node.protocol import wire
from fullrank_node.protocol.errors import NodeError, PieceDamagedError, PieceMissingError
from fullrank_node.repair.combinations import blocks_of
from tests.harness import MIB, eventually
from tests.node.support import CLUSTER, Extent, connect, serving

# A piece of four batches, a short one, and a narrow stripe.
SIZE = 9 * MIB + 1000


@pytest.fixture
def routes(monkeypatch):
    seen, request = [], Session.request

    def spy(self, method, url, path, *more):
        seen.append(path.removeprefix("/v1/"))
        return request(self, method, url, path, *more)

    monkeypatch.setattr(Session, "request", spy)
    return seen


async def stored(node, size=SIZE, code="mds-2-1"):
    extent = Extent(size, code)
    await extent.stream(node)
    return extent


async def batches(client, extent, spans=None):
    shape, rows = extent.geometry, tuple(range(extent.code.alpha))
    with closing(PieceDownload(client, shape.size // shape.stripe_bytes)) as piece:
        for span in spans or shape.spans():
            request = wire.Read(extent.name(), shape, span, rows)
            yield blocks_of(request, rows).verify(await piece.read(request)).tobytes()


async def read(client, extent, spans=None):
    return b"".join([batch async for batch in batches(client, extent, spans)])


@pytest.mark.parametrize("code", ["mds-2-1", "msr-2-2"])
async def test_the_full_stripes_come_in_long_reads(node, routes, monkeypatch, code):
    monkeypatch.setattr(download, "LONG_READ_BATCHES", 3)
    extent = await stored(node, code=code)
    assert await read(node.api, extent) == extent.payloads[0]
    assert routes[1:] == ["read-run", "read-run", "read"]


async def test_a_read_that_skips_a_batch_begins_another_long_read(node, routes):
    extent = await stored(node)
    first, _, third, *_ = extent.geometry.spans()
    payload = extent.payloads[0]
    assert (
        await read(node.api, extent, [first, third]) == payload[:MIB] + payload[2 * MIB : 3 * MIB]
    )
    assert routes[1:] == ["read-run"] * 2


async def test_plain_reads_take_over_from_a_long_read_that_is_cut(node, session, routes):
    extent, room = await stored(node), [MIB + MIB // 2]

    async def forward(source, sink):
        with suppress(ConnectionError):
            while data := await source.read(1 << 16):
                sink.write(data)

    async def cut_the_first(reader, writer):
        async with connect(node.address) as (answers, requests):
            forwarding = asyncio.create_task(forward(reader, requests))
            try:
                if room:
                    writer.write(await answers.readexactly(room.pop()))
                else:
                    await forward(answers, writer)
            finally:
                forwarding.cancel()

    async with serving(cut_the_first) as url:
        client = NodeClient(session, wire.Address(url, node.id), CLUSTER)
        assert await read(client, extent) == extent.payloads[0]
    assert routes[1:] == ["read-run"] + ["read"] * 5


async def test_a_reader_that_pauses_holds_no_thread_of_the_node(node, session, routes, monkeypatch):
    monkeypatch.setattr(wire, "LONG_READ_PAUSE_SECONDS", 0.001)
    extent, parts = await stored(node, 48 * MIB), []

    async def has_given_up():
        page = await session.request("GET", node.address.url, "/metrics", Content(), {})
        with closing(page):
            return b"fullrank_node_requests_in_flight 0" in bytes(await page.body.read_rest(MIB))

    async for batch in batches(node.api, extent):
        if not parts:
            await eventually(has_given_up)
        parts.append(batch)
    assert b"".join(parts) == extent.payloads[0]
    assert routes.count("read-run") == 1 and "read" in routes


async def test_a_disk_error_in_a_long_read_is_named_by_the_read_after_it(node, monkeypatch):
    extent, preadv = await stored(node), os.preadv

    def fail(*_):
        raise OSError(errno.EIO, "Input/output error")

    monkeypatch.setattr(os, "sendfile", fail)
    monkeypatch.setattr(os, "preadv", lambda fd, to, at: preadv(fd, to, at) if at else fail())
    with pytest.raises(PieceDamagedError, match="Input/output"):
        await read(node.api, extent)


async def test_a_long_read_fails_as_a_read_does(node):
    extent = await stored(node)
    with pytest.raises(NodeError, match="no stripes 0 to 99"):
        await node.api.long_read(wire.LongRead(extent.name(), extent.geometry, 0, 99))
    node.flip(extent.name(), -1)
    with pytest.raises(PieceDamagedError):
        await read(node.api, extent)
    node.remove(extent.name())
    with pytest.raises(PieceMissingError):
        await read(node.api, extent)


async def stalled_long_read(node, monkeypatch):
    """Return a piece too large for the sockets' buffers, and a long read of it that is not read."""
    monkeypatch.setattr(wire, "LONG_READ_PAUSE_SECONDS", 20)
    extent = await stored(node, 32 * MIB)
    stripes = extent.geometry.size // extent.geometry.stripe_bytes
    return extent, await node.api.long_read(
        wire.LongRead(extent.name(), extent.geometry, 0, stripes)
    )


async def test_a_slow_reader_does_not_keep_a_node_past_its_shutdown_timeout(start, monkeypatch):
    node = await start(shutdown_timeout=0)
    _, long_read = await stalled_long_read(node, monkeypatch)
    with closing(long_read):
        stopping = asyncio.create_task(node.stop())
        assert (await asyncio.wait([stopping], timeout=10))[0]
        with pytest.raises(EOFError):
            await long_read.body.read_rest(32 * MIB)


async def test_a_read_does_not_wait_for_the_slow_readers_before_it(start, routes, monkeypatch):
    monkeypatch.setattr(wire, "MAX_LONG_READS", 1)
    node = await start()
    extent, long_read = await stalled_long_read(node, monkeypatch)
    with closing(long_read):
        assert await asyncio.wait_for(read(node.api, extent), 10) == extent.payloads[0]
    assert routes[1:4] == ["read-run", "read-run", "read"]
