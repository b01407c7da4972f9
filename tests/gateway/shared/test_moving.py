"""A catalog on its way into a shared database, out of it, and rebuilt in it."""

import shutil

import pytest

from fullrank.errors import SetupError
from fullrank_gateway.catalog.upkeep.moving import move_catalog
from fullrank_gateway.fault_points import FaultPoint
from fullrank_gateway.recovery.restoration import rebuild_catalog
from tests.faults import Crash, crashing
from tests.gateway.api.rest.support import problem
from tests.gateway.healing.support import assert_whole, delete, jobs, put_files, run
from tests.gateway.recovery.test_backup import back_up
from tests.harness import ACCESS, KIB, NEVER, path_of
from tests.totals import assert_totals_right

pytestmark = pytest.mark.slow


async def everything(cluster):
    paths = ("/v1/buckets", "/v1/files/default", "/v1/jobs", path_of("file1", route="layout"))
    return [await cluster.json(path) for path in paths]


async def fill(cluster):
    files = await put_files(cluster, 3, KIB, "mds-2-1")
    await cluster.http.put("/v1/buckets/photos?code=rep-3")
    files["\0é\\'"] = b""
    await cluster.put("\0é\\'", b"", "mds-2-1", headers={"X-Fullrank-Meta-Owner": "operations"})
    await delete(cluster, "file0")
    del files["file0"]
    return files


async def test_a_moved_catalog_serves_as_before(launch, catalog_url):
    cluster = await launch(3, catalog_url=None)
    files = await fill(cluster)
    await run(cluster, "scrubs")
    before = await everything(cluster)
    with pytest.raises(SetupError, match="in use"):
        await move_catalog(cluster.data, catalog_url, NEVER)
    await cluster.stop_gateway()
    await move_catalog(cluster.data, catalog_url, NEVER)
    with pytest.raises(SetupError, match="was moved to PostgreSQL"):
        await cluster.start_gateway()
    with pytest.raises(SetupError, match="moved already"):
        await move_catalog(cluster.data, catalog_url, NEVER)
    cluster.catalog_url = catalog_url
    await cluster.start_gateway([])
    assert await everything(cluster) == before
    await cluster.put("after", b"data", "mds-2-1")
    await run(cluster, "scrubs")
    assert len(await jobs(cluster)) == 2
    await cluster.collect_everything()
    await cluster.catalog.read(assert_totals_right)
    assert len(cluster.pieces()) == 9
    await assert_whole(cluster, {key: files[key] for key in ("file1", "file2")}, survives=1)


async def test_a_gateway_that_is_pointed_at_an_empty_database_says_to_move(launch, catalog_url):
    cluster = await launch(2, catalog_url=None)
    await cluster.put("file", b"data")
    cluster.catalog_url = catalog_url
    with pytest.raises(SetupError, match="fullrank catalog move"):
        await cluster.start_gateway()
    await move_catalog(cluster.data, catalog_url, NEVER)
    await cluster.start_gateway()
    assert await cluster.get("file") == b"data"


async def test_a_move_that_was_interrupted_is_made_again(launch, catalog_url):
    cluster = await launch(2, catalog_url=None)
    await cluster.put("file", b"old")
    await cluster.stop_gateway()
    with crashing(FaultPoint.CATALOG_COPIED), pytest.raises(Crash):
        await move_catalog(cluster.data, catalog_url, NEVER)
    await cluster.start_gateway()
    await cluster.put("file", b"new")
    await cluster.stop_gateway()
    await move_catalog(cluster.data, catalog_url, NEVER)
    cluster.catalog_url = catalog_url
    await cluster.start_gateway()
    assert await cluster.get("file") == b"new"


async def test_a_move_overwrites_neither_a_live_catalog_nor_a_newer_one(
    launch, catalog_url, tmp_path
):
    cluster = await launch(2, heartbeat_interval=0.05)
    await cluster.put("file", b"old")
    (old := tmp_path / "old").mkdir()
    await back_up(cluster, old / "catalog.db")
    await cluster.put("file", b"new")
    with pytest.raises(SetupError, match="in use by gateways"):
        await move_catalog(old, catalog_url, NEVER)
    await cluster.stop_gateway()
    with pytest.raises(SetupError, match="holds a catalog with changes"):
        await move_catalog(old, catalog_url, NEVER)
    await cluster.start_gateway()
    assert await cluster.get("file") == b"new"


async def test_a_backup_of_a_shared_catalog_is_a_catalog_for_one_gateway(launch, tmp_path):
    cluster = await launch(3)
    await fill(cluster)
    before = await everything(cluster)
    backup = await back_up(cluster, tmp_path / "backup")
    await cluster.stop_gateway()
    shutil.copy(backup, cluster.data / "catalog.db")
    cluster.catalog_url = None
    await cluster.start_gateway([])
    assert await everything(cluster) == before
    await cluster.put("after", b"data", "mds-2-1")
    await cluster.catalog.read(assert_totals_right)


@pytest.mark.parametrize("outdated", [False, True])
async def test_a_shared_catalog_is_rebuilt_from_the_nodes(launch, catalog_url, tmp_path, outdated):
    cluster = await launch(3, catalog_url=None, heartbeat_interval=0.05)
    await cluster.put("file1", b"older", "mds-2-1")
    if outdated:
        (old := tmp_path / "old").mkdir()
        await back_up(cluster, old / "catalog.db")
        await move_catalog(old, catalog_url, NEVER)
    await fill(cluster)
    listing = await cluster.json("/v1/files/default")
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)
    cluster.catalog_url = catalog_url
    await cluster.start_gateway()
    assert "catalog rebuild" in problem(await cluster.http.get(path_of("file1")), 503)

    def rebuild(directory):
        return rebuild_catalog(directory, [], ACCESS, cluster.tuning, catalog_url=catalog_url)

    with pytest.raises(SetupError, match="in use by gateways"):
        await rebuild(tmp_path / "elsewhere")
    await cluster.stop_gateway()
    report = await rebuild(cluster.data)
    assert (report.files, report.unreadable_files, bool(report.old_catalog)) == (3, 0, outdated)
    await cluster.start_gateway([])
    assert await cluster.json("/v1/files/default") == listing
