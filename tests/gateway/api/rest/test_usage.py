"""Usage, against the layouts of the files and against a count of the rows."""

import pytest

from fullrank_gateway.catalog import open_catalog, schema
from fullrank_gateway.catalog.layout import placed_extents, usage
from fullrank_gateway.catalog.layout.usage import Amount, Usage
from fullrank_gateway.objects.write.body import Body
from fullrank_gateway.objects.write.uploads import Upload
from tests.gateway.api.rest.support import problem
from tests.gateway.catalog.churn import Churn
from tests.gateway.keys import bearer, make_key
from tests.harness import KIB, noise
from tests.scrapes import scrape
from tests.totals import rows_of

NO_PARTS = {"parts": 0, "bytes": 0, "stored_bytes": 0}


def figures(document):
    return document["files"], document["bytes"], document["stored_bytes"]


@pytest.fixture
async def cluster(launch):
    async def chunks():
        yield noise(700)

    cluster = await launch(3, extent_bytes=4 * KIB, gauge_patience=30)
    await cluster.services.buckets.put("other", None)
    await cluster.put("logs/long", b"replaced", "rep-3")
    await cluster.put("logs/long", noise(10_000), "mds-2-1")
    await cluster.put("logs/empty", b"")
    await cluster.put("logs-old", noise(100), "rep-3")
    await cluster.put("secret", noise(50), "rep-2", "other")
    multipart = cluster.services.multipart
    upload = await multipart.begin(Upload(bucket="other", key="big/file", code="rep-2"))
    await multipart.put_part(upload, 1, Body(chunks(), size=700))
    return cluster


async def test_every_route_gives_the_same_usage(cluster):
    of_buckets = {"default": (3, 10_100, 15_300), "other": (1, 50, 100)}
    total, parts = (4, 10_150, 15_400), {"parts": 1, "bytes": 700, "stored_bytes": 1400}
    whole, status = await cluster.json("/v1/usage"), await cluster.json("/v1/status")
    assert (figures(whole), whole["unfinished"]) == (total, parts)
    assert (figures(status), status["unfinished"]) == (total, parts)
    assert {x["bucket"]: figures(x) for x in whole["buckets"]} == of_buckets
    assert {
        x["name"]: figures(x) for x in (await cluster.json("/v1/buckets"))["buckets"]
    } == of_buckets
    for bucket, prefix, *expected in (
        ("default", "", of_buckets["default"], NO_PARTS),
        ("default", "logs", of_buckets["default"], NO_PARTS),
        ("default", "logs/", (2, 10_000, 15_000), NO_PARTS),
        ("other", "", of_buckets["other"], parts),
        ("other", "big/", (0, 0, 0), parts),
        ("other", "%", (0, 0, 0), NO_PARTS),
    ):
        found = await cluster.json(f"/v1/usage/{bucket}", prefix=prefix)
        assert [figures(found), found["unfinished"], found["next"]] == [*expected, None]
    gauges = await scrape(cluster)
    assert (gauges.total("stored_bytes"), gauges.total("unfinished_stored_bytes")) == (15_400, 1400)
    assert gauges.total("usable_free_bytes") > 0
    problem(await cluster.http.get("/v1/usage/absent"), 404)
    problem(await cluster.http.get("/v1/usage/default?prefx=a"), 400)


async def test_a_limited_key_learns_nothing_of_other_buckets(cluster):
    headers = bearer((await make_key(cluster, buckets=["default"]))["token"])
    found = (await cluster.http.get("/v1/usage", headers=headers)).json()
    (own,) = found["buckets"]
    assert figures(found) == figures(own) == (3, 10_100, 15_300)
    assert (found["unfinished"], found["usable_free_bytes"]) == (NO_PARTS, None)
    for bucket in ("other", "absent"):
        problem(await cluster.http.get(f"/v1/usage/{bucket}", headers=headers), 403)


@pytest.mark.parametrize("prefix", ["folder", "folder1/", "folder0/2", "g"])
async def test_the_pages_under_a_prefix_add_up(tmp_path, catalog_url, prefix):
    def one_by_one(connection):
        for row in rows_of(connection, schema.versions):
            is_inside = row.bucket == "other" and row.key.decode().startswith(prefix)
            if is_inside and row.collect_after is None:
                extents = placed_extents.extents_of(connection, row.id)
                stored = sum(len(x.pieces) * x.shape[1].piece_bytes for x in extents)
                yield Usage(**{"parts" if row.is_part else "files": Amount(1, row.size, stored)})

    churn = Churn(3)
    async with open_catalog(catalog_url or tmp_path / "catalog.db") as catalog:
        await catalog.write(churn.found)
        await catalog.write(lambda x: [(churn.put(x), churn.put_part(x)) for _ in range(25)])
        expected = await catalog.read(lambda x: sum(one_by_one(x), Usage()))
        assert prefix != "folder" or (expected.files.count > 3 and expected.parts.count)
        for limit in (1, 3, 100):
            total, after = Usage(), ""
            while after is not None:
                page, after = await catalog.read(usage.under, "other", prefix, after, limit)
                assert page.files.count <= limit
                total += page
            assert total == expected
