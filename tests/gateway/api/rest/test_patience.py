"""Clients that go quiet. Each test shortens only the limit that it is about."""

import asyncio

import pytest

from tests.gateway.api.rest.support import connect, head, problem, requests_under_way
from tests.harness import MIB, NEVER, eventually, path_of

BRIEF = 0.1


@pytest.mark.parametrize("sent", [b"", b"GET /healthz HTTP/1.1\r\nA: "], ids=["idle", "half"])
async def test_a_connection_that_brings_no_request_is_closed(launch, sent):
    cluster = await launch(1, idle_connection=BRIEF)
    async with connect(cluster) as connection:
        connection.send(sent)
        assert await connection.rest() == b""


@pytest.mark.parametrize(
    "start",
    [b"GET /healthz HTTP/1.1\r\nA: ", head("PUT", path_of("f"), length=1 << 30, token="wrong")],
    ids=["head", "refused body"],
)
async def test_a_trickle_does_not_keep_a_connection_open(launch, start):
    cluster = await launch(1, idle_connection=BRIEF)
    async with connect(cluster) as connection:
        connection.send(start)
        assert await eventually(lambda: connection.writer.is_closing() or connection.send(b"a"))


async def test_a_connection_that_was_used_is_kept_until_a_head_begins_and_stalls(launch):
    cluster = await launch(1, idle_connection=0.5)
    async with connect(cluster) as used:
        used.send(head("GET", "/healthz"))
        assert (await used.response()).status_code == 200
        async with connect(cluster) as unused:
            assert await unused.rest() == b""
        used.send(head("GET", "/healthz"))
        assert (await used.response()).status_code == 200
        used.send(b"GET /healthz HTTP/1.1\r\nA: ")
        assert await used.rest() == b""


async def test_a_connection_that_is_not_used_again_is_closed(launch):
    cluster = await launch(1, idle_connection=NEVER, keep_alive=BRIEF)
    async with connect(cluster) as connection:
        connection.send(head("GET", "/healthz"))
        assert "connection" not in (await connection.response()).headers
        assert await connection.rest() == b""


async def test_a_request_under_way_is_not_idle(launch):
    cluster = await launch(2, idle_connection=1)
    async with connect(cluster) as busy:
        busy.send(head("PUT", path_of("f"), length=1))
        async with connect(cluster) as idle:
            assert await idle.rest() == b""
        busy.send(b"x")
        assert (await busy.response()).status_code == 201


async def test_a_silent_body_gets_408_and_stores_nothing(launch):
    cluster = await launch(2, client_silence=BRIEF)
    async with connect(cluster) as connection:
        connection.send(head("PUT", path_of("f"), length=10) + b"abc")
        assert "Nothing was stored" in problem(await connection.response(), 408)
        assert await connection.rest() == b""
    assert cluster.pieces() == []


async def test_a_client_that_stops_reading_is_dropped(launch):
    cluster = await launch(1)
    await cluster.put("f", bytes(24 * MIB), "rep-1")
    await cluster.start_gateway(client_silence=BRIEF, idle_connection=NEVER)
    async with connect(cluster, receive_buffer=4096) as connection:
        connection.send(head("GET", path_of("f")))
        assert (await connection.response(body=False)).status_code == 200
        await eventually(lambda: not requests_under_way(cluster))
        assert len(await connection.rest()) < 24 * MIB


async def test_stopping_breaks_off_an_upload_that_does_not_end(launch):
    cluster = await launch(2, gateway={"shutdown_timeout": 0})
    async with connect(cluster) as connection:
        connection.send(head("PUT", path_of("f"), "Expect: 100-continue", length=10))
        assert (await connection.response()).status_code == 100
        _, rest = await asyncio.gather(cluster.stop_gateway(), connection.rest())
    assert rest == b""
