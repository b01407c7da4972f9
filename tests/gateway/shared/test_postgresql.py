"""A database that goes away, comes back older, or was never there."""

import asyncio
import logging
import socket
from contextlib import closing

import psycopg
import pytest

from fullrank.errors import NewerFormatError, SetupError
from fullrank_gateway.catalog import open_catalog
from fullrank_gateway.catalog.engine.postgresql import locking, monitor, probe
from tests.gateway.api.rest.support import problem
from tests.gateway.healing.support import assert_whole, put_files, start
from tests.gateway.shared.support import healing, stall
from tests.harness import KIB, eventually, path_of
from tests.postgresql import PASSWORD

pytestmark = pytest.mark.postgresql

LIVELY = {"heartbeat_interval": 0.05, "heal_interval": 0.05, "scrub_interval": 0}


@pytest.fixture
def catalog_url(database, monkeypatch):
    monkeypatch.setattr(monitor, "PING_SECONDS", 0.05)
    return database


async def answers(gateway, path, status):
    return (await gateway.http.get(path)).status_code == status


async def assert_unavailable(gateway):
    for method, path in (
        ("GET", path_of("file0")),
        ("PUT", path_of("file0")),
        ("DELETE", path_of("file0")),
        ("GET", "/v1/files/default"),
        ("GET", "/v1/status"),
        ("POST", "/v1/repairs"),
    ):
        response = await gateway.http.request(method, path)
        assert "database is away" in problem(response, 503)
        assert "retry-after" in response.headers
    await eventually(lambda: answers(gateway, "/readyz", 503))
    assert await answers(gateway, "/healthz", 200)


async def test_requests_get_503_while_it_is_down_and_a_job_goes_on_after(pair, postgresql, caplog):
    caplog.set_level(logging.INFO, "fullrank")
    gateways = first, second = await pair(3, **LIVELY)
    files = await put_files(first, 2, KIB, "mds-2-1")
    await stall(first, "verify")
    job = await start(first, "scrubs")
    postgresql.stop()
    try:
        for gateway in gateways:
            await assert_unavailable(gateway)
        await stall(first)
    finally:
        await asyncio.to_thread(postgresql.start)
    for gateway in gateways:
        await eventually(lambda gateway=gateway: answers(gateway, "/readyz", 200))
        await assert_whole(gateway, files, survives=1)
    await second.put("after", b"data")
    assert (await second.finished(job))["state"] == "done"
    assert len(await healing(second)) == 1
    said = [each.message for each in caplog.records if each.name == "fullrank.catalog"]
    assert [line.split()[4][:4] for line in said] == ["away", "away", "back", "back"]
    assert PASSWORD not in caplog.text


async def test_a_request_does_not_hang_on_a_frozen_server(launch, postgresql, monkeypatch):
    cluster = await launch(3, **LIVELY)
    files = await put_files(cluster, 1, KIB, "mds-2-1")
    with postgresql.frozen(), monkeypatch.context() as patch:
        patch.setattr(probe, "PATIENCE_SECONDS", 0.2)
        await assert_unavailable(cluster)
    await eventually(lambda: answers(cluster, "/readyz", 200))
    await assert_whole(cluster, files, survives=1)


@pytest.mark.parametrize("last_words", [b"SELECT 1", b"SELECT repeat('x', 64 << 20)"])
async def test_a_gateway_that_stalls_amid_a_write_is_cut_off(catalog_url, monkeypatch, last_words):
    monkeypatch.setattr(monitor, "STALL_SECONDS", 0.1)
    async with open_catalog(catalog_url) as catalog:
        with closing(psycopg.connect(catalog_url)) as stalled:
            stalled.execute(locking.WRITE_LOCK)
            stalled.pgconn.send_query(last_words)
            assert await catalog.write(lambda _: "written") == "written"


async def test_an_upload_that_an_outage_refuses_leaves_the_old_file(launch, postgresql):
    cluster = await launch(3, extent_bytes=KIB, **LIVELY)
    await cluster.put("file", b"old", "mds-2-1")

    async def body():
        yield bytes(2 * KIB)
        await eventually(lambda: len(cluster.pieces()) > 3)
        postgresql.stop()

    try:
        problem(await cluster.http.put(path_of("file"), content=body()), 503)
    finally:
        await asyncio.to_thread(postgresql.start)
    await eventually(lambda: answers(cluster, "/readyz", 200))
    await assert_whole(cluster, {"file": b"old"}, survives=1)


async def test_a_database_that_loses_changes_under_a_gateway_is_refused(
    launch, postgresql, catalog_url
):
    """As when a replica that lags takes over."""
    cluster, name = await launch(2, **LIVELY), catalog_url.rpartition("/")[2]
    await cluster.put("file", b"old", "rep-2")
    postgresql.execute("CREATE TABLE saved AS SELECT max(last_number) FROM runs", name)
    await cluster.put("file", b"new", "rep-2")
    postgresql.execute(
        "UPDATE runs SET last_number = least(last_number, (SELECT max FROM saved))", name
    )
    await eventually(lambda: cluster.cluster.behind)
    assert await answers(cluster, "/readyz", 503)
    assert "catalog rebuild" in problem(await cluster.http.get(path_of("file")), 503)
    await cluster.collect_everything()
    assert len(cluster.pieces()) == 4


async def test_a_gateway_stops_serving_once_a_newer_one_has_migrated(
    launch, postgresql, catalog_url
):
    cluster = await launch(1, **LIVELY)
    name = catalog_url.rpartition("/")[2]
    postgresql.execute("UPDATE alembic_version SET version_num = '999'", name)
    assert "Upgrade Fullrank" in problem(await cluster.http.put("/v1/buckets/new"), 503)
    await eventually(lambda: answers(cluster, "/readyz", 503))
    with pytest.raises(NewerFormatError):
        await cluster.start_gateway()


async def test_gateways_that_start_together_make_the_tables_once(catalog_url):
    async def tables():
        async with open_catalog(catalog_url) as catalog:
            return await catalog.read(lambda x: x.exec_driver_sql("TABLE alembic_version").all())

    found = await asyncio.gather(*(asyncio.to_thread(asyncio.run, tables()) for _ in range(3)))
    assert found[0] == found[1] == found[2]
    assert len(found[0]) == 1


async def test_a_url_that_leads_nowhere_is_named_without_its_password(postgresql):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        for url, cause in (
            (f"postgresql://fullrank:{PASSWORD}@{address}/fullrank", "refused"),
            (postgresql.url("absent"), '"absent" does not exist'),
            (postgresql.url("postgres").replace(PASSWORD, f"{PASSWORD}!"), "password"),
            (f"postgresql://fullrank:x@{PASSWORD}@{address}/fullrank", "percent-encoded"),
            (f"postgresql://fullrank:{PASSWORD}%zz@{address}/fullrank", "percent-encoded"),
            (f"{postgresql.url('postgres')}?sslmod=require", "libpq's parameters"),
        ):
            with pytest.raises(SetupError, match=cause) as caught:
                async with open_catalog(url):
                    pass
            assert PASSWORD not in str(caught.value)


async def test_a_database_in_another_encoding_is_refused(postgresql):
    options = "ENCODING LATIN1 LOCALE 'C' TEMPLATE template0"
    with postgresql.database(options) as url, pytest.raises(SetupError, match="needs UTF8"):
        async with open_catalog(url):
            pass
