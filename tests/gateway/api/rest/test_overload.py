"""More requests than places, and more connections than the gateway takes."""

import asyncio
import http.client
import json
import resource
import threading
from contextlib import AsyncExitStack, asynccontextmanager, closing

import pytest

from fullrank_cli.client.api import Client
from fullrank_cli.client.errors import RefusedError
from fullrank_cli.client.session import TimeLimits
from fullrank_gateway.api.admission import SMALL_BYTES, Admission
from fullrank_gateway.api.rest import problems
from fullrank_gateway.settings import Tuning
from tests.gateway.api.rest.support import connect, exchange, head, port_of, problem
from tests.harness import KIB, MIB, NEVER, TOKEN, eventually, noise, path_of
from tests.parts import outcome, s3
from tests.scrapes import scrape

LARGE = SMALL_BYTES + 1
BRIEF = 0.05
EXPECT = "Expect: 100-continue"


@asynccontextmanager
async def holding(cluster, size=LARGE, key="held"):
    """An upload that has its place, and has sent nothing."""
    async with connect(cluster) as link:
        link.send(head("PUT", path_of(key), EXPECT, length=size))
        assert (await link.response()).status_code == 100
        yield link


def transfers(cluster):
    return cluster.services.admission.transfers


async def test_with_no_place_left_transfers_are_refused_and_all_else_is_served(launch):
    cluster, data = await launch(2, max_transfers=1, place_wait=BRIEF), noise(LARGE)
    await cluster.put("large", data)
    async with holding(cluster):
        rest = [
            await cluster.http.put(path_of("large"), content=bytes(LARGE)),
            await cluster.http.get(path_of("large")),
            await cluster.http.post("/v1/files/default", files={"file": ("large", bytes(LARGE))}),
            await exchange(cluster, head("PUT", path_of("large"), "Transfer-Encoding: chunked")),
        ]
        through_s3 = [
            await s3(cluster, "PUT", "large", bytes(LARGE)),
            await s3(cluster, "GET", "large"),
            await s3(cluster, "PUT", "copy", headers={"x-amz-copy-source": "default/large"}),
        ]
        assert all("busy" in problem(each, 503) for each in rest)
        assert set(map(outcome, through_s3)) == {(503, "SlowDown")}
        assert {each.headers["retry-after"] for each in rest + through_s3} == {"5"}

        await cluster.put("small", bytes(SMALL_BYTES))
        assert (await s3(cluster, "GET", "small")).content == bytes(SMALL_BYTES)
        assert (await s3(cluster, "GET", "large", headers={"range": "bytes=0-9"})).content == data[
            :10
        ]
        assert (await cluster.http.head(path_of("large"))).status_code == 200
        stranger = head("PUT", path_of("f"), length=LARGE, token="wrong")
        problem(await exchange(cluster, stranger), 401)
        found = await scrape(cluster)
        assert found.by("gateway_refused_requests_total", "lane") == {"transfer": 7}
        assert found.by("gateway_working_requests", "lane") == {"transfer": 1}
    await eventually(lambda: not transfers(cluster).working)
    assert (await cluster.http.get(path_of("large"))).content == data


async def test_waiting_uploads_are_hardly_read_and_are_served_in_turn(launch):
    cluster, data = await launch(2, max_transfers=1, place_wait=NEVER), noise(2 * MIB)
    lane = transfers(cluster)
    async with AsyncExitStack() as stack:
        first, links = await stack.enter_async_context(holding(cluster)), []
        for count in (1, 2, 3):
            links.append(await stack.enter_async_context(connect(cluster)))
            links[-1].send(head("PUT", path_of("f"), length=len(data) + 1) + data + b"%d" % count)
            await eventually(lambda count=count: len(lane.waiting) == count)
        await cluster.put("small", b"x")
        assert all(0 < each.connection.received <= 128 * KIB for each in lane.waiting)
        first.send(bytes(LARGE))
        assert [(await x.response()).status_code for x in (first, *links)] == [201, 201, 200, 200]
    assert (await cluster.http.get(path_of("f"))).content == data + b"3"


async def test_a_full_queue_refuses_at_once_and_operators_still_get_answers(launch):
    cluster = await launch(2, max_connections=16, max_transfers=1, place_wait=NEVER)
    lane = cluster.services.admission.small
    async with AsyncExitStack() as stack:
        for _ in range(lane.places):
            await stack.enter_async_context(holding(cluster, 1))
        for _ in range(4):
            (await stack.enter_async_context(connect(cluster))).send(head("GET", path_of("f")))
        await eventually(lambda: len(lane.waiting) == 4)
        assert outcome(await s3(cluster, "GET", "f")) == (503, "SlowDown")
        for path in ("/healthz", "/readyz", "/metrics", "/v1/status", "/v1/nodes"):
            assert (await exchange(cluster, head("GET", path))).status_code == 200
    await eventually(lambda: not (lane.working or lane.waiting))


async def test_the_refusal_reaches_a_client_that_sends_for_longer_than_a_stranger_may(launch):
    cluster = await launch(2, max_transfers=1, place_wait=BRIEF, idle_connection=0.5)

    def body():
        for _ in range(24):
            yield bytes(MIB)
            threading.Event().wait(0.05)

    def send_all_then_read():
        with closing(http.client.HTTPConnection("127.0.0.1", port_of(cluster))) as link:
            link.request("PUT", path_of("f"), body(), {"Authorization": f"Bearer {TOKEN}"})
            return json.load(link.getresponse())["type"]

    async with holding(cluster):
        assert await asyncio.to_thread(send_all_then_read) == "urn:fullrank:busy"


async def test_a_slow_upload_loses_its_place_only_to_a_request_that_waits(launch, caplog):
    cluster = await launch(2, max_transfers=2, place_wait=NEVER, pace_period=BRIEF, least_pace=1e9)
    async with holding(cluster, key="a") as one, holding(cluster, key="b") as other:
        await asyncio.sleep(3 * BRIEF)
        assert transfers(cluster).dropped == 0
        await cluster.put("f", bytes(LARGE))
        one.send(bytes(LARGE))
        other.send(bytes(LARGE))
        stored, dropped = sorted(
            [await one.response(), await other.response()], key=lambda x: x.status_code
        )
    assert stored.status_code == 201
    assert "while other requests were waiting" in problem(dropped, 408)
    assert "Dropped as too slow: 1." in caplog.text


async def test_an_upload_that_keeps_the_pace_keeps_its_place(launch):
    cluster = await launch(2, max_transfers=1, place_wait=NEVER, pace_period=0.2, least_pace=1)
    async with holding(cluster) as link:
        waiting = asyncio.create_task(cluster.put("f", bytes(LARGE)))
        await eventually(lambda: transfers(cluster).waiting)
        for _ in range(50):
            link.send(b"x")
            await asyncio.sleep(0.01)
        link.send(bytes(LARGE - 50))
        assert (await link.response()).status_code == 201
    await waiting


async def test_a_download_that_is_not_read_loses_its_place(launch):
    cluster = await launch(1, max_transfers=1, place_wait=NEVER, pace_period=BRIEF)
    await cluster.put("f", bytes(12 * MIB), "rep-1")
    async with connect(cluster, receive_buffer=4096) as link:
        link.send(head("GET", path_of("f")))
        assert (await link.response(body=False)).status_code == 200
        await cluster.put("g", bytes(LARGE), "rep-1")
        assert len(await link.rest()) < 12 * MIB
    assert (await scrape(cluster)).by("gateway_dropped_requests_total", "lane") == {"transfer": 1}


async def test_new_connections_displace_idle_ones_and_no_request_at_work(launch):
    cluster = await launch(2, max_connections=16, max_transfers=1, idle_connection=NEVER)
    async with AsyncExitStack() as stack:
        busy = await stack.enter_async_context(holding(cluster))
        idle = [await stack.enter_async_context(connect(cluster)) for _ in range(30)]
        assert await idle[0].rest() == b""
        assert (await scrape(cluster)).total("gateway_connections") == 16
        idle[-1].send(head("GET", "/healthz"))
        assert (await idle[-1].response()).status_code == 200
        busy.send(bytes(LARGE))
        assert (await busy.response()).status_code == 201


def test_the_bounds_fit_the_limit_on_open_files(monkeypatch, caplog):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (256, 256))
    admission = Admission(Tuning())
    assert (admission.connections.most, admission.transfers.places) == (128, 16)
    assert "128 connections and 16 transfers" in caplog.text


@pytest.mark.parametrize("size", [2 * MIB, None], ids=["file", "pipe"])
async def test_the_commands_client_waits_and_asks_again(launch, monkeypatch, size):
    cluster, data = await launch(2, max_transfers=1, place_wait=BRIEF), noise(2 * MIB)
    await cluster.put("old", data)
    monkeypatch.setitem(problems.RETRY, "retry-after", "0")
    chunks = [data[:MIB], data[MIB:]]

    async def read():
        return chunks.pop(0) if chunks else b""

    async def download(client):
        async with client.get("default", "old") as (_, received):
            return b"".join([chunk async for chunk in received])

    # With no wait for "100 Continue", it has begun to send when it is refused.
    async with Client(cluster.url, TOKEN, limits=TimeLimits(invitation=0)) as client:
        async with holding(cluster):
            both = asyncio.gather(client.put("default", "new", read, size), download(client))
            await eventually(lambda: transfers(cluster).refused >= 6 and len(chunks) < 2)
        assert (await both)[1] == data
    assert (await cluster.http.get(path_of("new"))).content == data
    async with (
        Client(cluster.url, TOKEN, limits=TimeLimits(retrying=0)) as client,
        holding(cluster),
    ):
        with pytest.raises(RefusedError, match="busy"):
            await download(client)
