"""Requests and their bytes, held against what clients sent and got."""

import asyncio
import random
from collections import Counter

import botocore.session
import pytest

from fullrank_gateway.api.s3 import routes
from tests.gateway.healing.support import take_down
from tests.harness import KIB, MIB, eventually, noise, path_of
from tests.parts import s3, uploaded
from tests.scrapes import scrape, scrape_when, settled

pytestmark = pytest.mark.sqlite


async def test_rest_and_s3_count_their_own_requests_and_bytes(launch):
    cluster = await launch(3)
    http, large, small = cluster.http, noise(3 * MIB), noise(KIB)
    rest = [
        await http.put(path_of("large"), content=large),
        await http.get(path_of("large")),
        await http.get(path_of("large"), headers={"Range": "bytes=5-104"}),
        await http.head(path_of("absent")),
        await http.get("/v1/status", headers={"Authorization": "Bearer wrong"}),
    ]
    through_s3 = [
        await s3(cluster, "PUT", "small", small),
        await s3(cluster, "GET", "large"),
        await s3(cluster, "HEAD", "small"),
        await s3(cluster, "GET", "absent"),
        await s3(cluster, "GET", "", bucket="metrics"),
        await http.options(f"{cluster.s3_url}/default/small"),
    ]
    for probe in ("/healthz", "/readyz", "/metrics"):
        await http.get(probe)
    found = await settled(cluster)
    assert found.by("gateway_requests_total", "api", "operation", "status") == {
        ("rest", "upload_file", "201"): 1,
        ("rest", "download_file", "200"): 1,
        ("rest", "download_file", "206"): 1,
        ("rest", "stat_file", "404"): 1,
        ("rest", "show_status", "401"): 1,
        ("s3", "PutObject", "200"): 1,
        ("s3", "GetObject", "200"): 1,
        ("s3", "HeadObject", "200"): 1,
        ("s3", "GetObject", "404"): 1,
        ("s3", "ListObjects", "404"): 1,
        ("s3", "OptionsObject", "400"): 1,
    }
    assert found.by("gateway_received_bytes_total", "api") == {"rest": 3 * MIB, "s3": KIB}
    assert found.by("gateway_sent_bytes_total", "api") == {
        "rest": sum(len(answer.content) for answer in rest),
        "s3": sum(len(answer.content) for answer in through_s3),
    }
    for histogram in ("duration", "wait"):
        counts = found.by(f"gateway_request_{histogram}_seconds_count", "api", "operation")
        assert counts == found.by("gateway_requests_total", "api", "operation")


async def test_an_upload_shows_while_it_runs_and_its_clients_pause_is_no_wait(launch):
    cluster = await launch(3)
    go_on, clock = asyncio.Event(), asyncio.get_running_loop().time

    async def body():
        yield bytes(1000)
        await go_on.wait()
        yield bytes(24)

    upload = asyncio.create_task(cluster.put("file", body()))
    during = await scrape_when(cluster, lambda x: x.total("gateway_received_bytes_total") == 1000)
    paused = clock()
    assert during.by("gateway_requests_in_flight", "api") == {"rest": 1}
    assert not (await scrape(cluster)).matching("gateway_requests_total")
    # The loop's clock may count in milliseconds.
    pause = clock() - paused - 0.001
    go_on.set()
    await upload
    found = await settled(cluster)
    assert found.total("gateway_received_bytes_total") == 1024
    duration, wait = (found.total(f"gateway_request_{x}_seconds_sum") for x in ("duration", "wait"))
    assert 0 < wait < duration - pause


async def test_nothing_that_a_client_chooses_becomes_a_label(launch):
    cluster = await launch(2)
    chance, node = random.Random(8), cluster.nodes[0]
    await cluster.http.put("/v1/buckets/zqzqbucket")
    await cluster.put("zqzqfile", b"data", bucket="zqzqbucket")
    await uploaded(cluster, "zqzqparts", [b"data"], "rep-2", "zqzqbucket")
    stems = [
        "/",
        "/v1/",
        "/v1/files/",
        "/v1/files/zqzqbucket/",
        "/v1/jobs/",
        "/v1/put/",
        "/zqzqbucket/",
    ]
    for _ in range(120):
        word = f"zqzq{chance.getrandbits(32):x}"
        url = chance.choice([cluster.url, cluster.s3_url, node.address.url])
        method = chance.choice(["GET", "DELETE", "PATCH", "PROPFIND", "MKCOL"])
        await cluster.http.request(method, f"{url}{chance.choice(stems)}{word}?{word}")
    for server, kind in ((cluster, "gateway"), (node, "node")):
        found = await settled(server)
        assert found.total(f"{kind}_requests_total", operation="unknown") > 20
        assert len(found.matching(f"{kind}_requests_total")) < 20
        labels = " ".join(value for x in found.samples for value in x.labels.values())
        assert [word for word in ("zqzq", "PROPFIND", "MKCOL", "/v1") if word in labels] == []


def test_every_s3_operation_has_a_name_of_its_own_that_aws_knows():
    known = botocore.session.get_session().get_service_model("s3").operation_names
    tables = (
        routes.SERVICE_OPERATIONS,
        routes.BUCKET_OPERATIONS,
        routes.OBJECT_OPERATIONS,
        routes.COPY_OPERATIONS,
    )
    found = Counter(operation.name for table in tables for operation in table.values())
    assert (found.keys() - set(known), set(found.values())) == (set(), {1})


async def test_a_node_counts_what_it_stores_and_serves_and_no_probe(launch):
    cluster = await launch(3)
    await cluster.put("file", noise(4 * MIB), "mds-2-1")
    data, _, parity = await cluster.holders("file")
    await cluster.cluster.refresh()
    before = [await settled(node) for node in (data, parity)]
    for found in before:
        assert found.by("node_requests_total", "status", operation="put") == {"200": 1}
        assert not found.matching("node_requests_total", operation="info")
        # Frames, the piece's description and a commit record come with it.
        assert 0 < found.total("node_received_bytes_total") - 2 * MIB < 4 * KIB
    await cluster.get("file")
    served, idle = [
        (await settled(node)).total("node_sent_bytes_total") - found.total("node_sent_bytes_total")
        for node, found in zip((data, parity), before, strict=True)
    ]
    assert 0 < served - 2 * MIB < 4 * KIB
    assert idle < KIB
    data.remove((await cluster.piece("file", 0))[1])
    await cluster.get("file")
    assert (await settled(data)).total("node_requests_total", operation="read", status="404")


async def test_each_read_counts_once_as_direct_degraded_or_failed(launch):
    cluster = await launch(4, extent_bytes=MIB)
    codes = ("mds-2-1", "msr-2-2", "rep-2")
    for code in codes:
        await cluster.put(code, noise(3 * MIB), code)
        await cluster.get(code)
        await cluster.http.head(path_of(code))

    async def assert_reads(**expected):
        assert (await settled(cluster)).by("reads_total", "outcome") == expected

    await assert_reads(direct=3)
    node, name = await cluster.piece("mds-2-1", 0, extent=1)
    node.remove(name)
    await cluster.get("mds-2-1", headers={"Range": "bytes=0-9"})
    await assert_reads(direct=4)
    await cluster.get("mds-2-1")
    await s3(cluster, "GET", "mds-2-1")
    await assert_reads(direct=4, degraded=2)
    for node in await cluster.holders("rep-2"):
        await take_down(cluster, node)
    assert (await cluster.http.get(path_of("rep-2"))).status_code == 503
    await assert_reads(direct=4, degraded=2, failed=1)


async def test_a_download_that_breaks_off_after_its_200_is_a_failed_read(launch):
    cluster = await launch(1, extent_bytes=MIB)
    await cluster.put("file", noise(2 * MIB), "rep-1")
    node, name = await cluster.piece("file", 0, extent=1)
    node.remove(name)
    download = asyncio.create_task(cluster.get("file"))
    await eventually(download.done)
    assert "without sending complete message body" in str(download.exception())
    found = await settled(cluster)
    assert found.by("gateway_requests_total", "status", operation="download_file") == {"200": 1}
    assert found.by("reads_total", "outcome") == {"failed": 1}
