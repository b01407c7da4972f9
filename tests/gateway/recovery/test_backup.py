"""Backups, and rebuilds that must find their nodes. These work on the SQLite file."""

import asyncio
import shutil
import sqlite3
from contextlib import closing

import pytest

from fullrank.errors import SetupError
from fullrank_gateway.recovery.restoration import rebuild_catalog
from tests.gateway.healing.support import (
    assert_whole,
    bring_up,
    delete,
    heal,
    join,
    node_entry,
    put_files,
    status,
    take_down,
)
from tests.harness import ACCESS, KIB, NEVER, SECRET


@pytest.fixture
def catalog_url():
    return None


async def back_up(cluster, path):
    response = await cluster.http.get("/v1/catalog")
    assert response.status_code == 200, response.text
    path.write_bytes(response.content)
    assert list((cluster.data / "outgoing").iterdir()) == []
    return path


async def lose_gateway(cluster):
    await cluster.stop_gateway()
    shutil.rmtree(cluster.data)


async def keys(cluster):
    return [file["key"] for file in (await cluster.json("/v1/files/default"))["files"]]


async def test_a_backup_among_uploads_is_consistent(launch, tmp_path):
    cluster = await launch(2)
    uploads = asyncio.create_task(put_files(cluster, 30, 100, "rep-2"))
    while not uploads.done():
        acknowledged = len(await keys(cluster))
        with closing(sqlite3.connect(await back_up(cluster, tmp_path / "backup"))) as saved:
            assert saved.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            files, records, extents = (
                saved.execute(f"SELECT count(*) FROM {table}").fetchone()[0]
                for table in ("files", "records", "extents")
            )
        assert acknowledged <= files == records == extents
    await uploads


async def test_a_backup_serves_as_it_is_though_pieces_have_moved_since(launch, tmp_path):
    cluster = await launch(2)
    files = await put_files(cluster, 3, KIB, "rep-2")
    await join(cluster)
    backup = await back_up(cluster, tmp_path / "backup")
    await take_down(cluster, cluster.nodes[0], NEVER)
    await heal(cluster)
    await lose_gateway(cluster)
    cluster.data.mkdir()
    shutil.copy(backup, cluster.data / "catalog.db")
    await cluster.start_gateway([])
    await assert_whole(cluster, files, survives=1)


async def test_an_old_backup_is_brought_up_to_date_with_a_node_missing(launch, tmp_path):
    cluster = await launch(4)
    files = await put_files(cluster, 3, KIB, "mds-2-2")
    backup = await back_up(cluster, tmp_path / "backup")
    await delete(cluster, "file0")
    del files["file0"]
    files |= {"file1": b"newer", "new": b"new"}
    for key in ("file1", "new"):
        await cluster.put(key, files[key], "mds-2-2", headers={"X-Fullrank-Meta-Key": key})
    listing = await cluster.json("/v1/files/default")
    await lose_gateway(cluster)
    missing = cluster.nodes[0]
    await missing.stop()
    report = await rebuild_catalog(cluster.data, [], ACCESS, cluster.tuning, backup=backup)
    assert (report.nodes, len(report.silent), report.files, report.unreadable_files) == (3, 1, 3, 0)
    await cluster.start_gateway([])
    assert await cluster.json("/v1/files/default") == listing
    assert (await node_entry(cluster, missing))["state"] == "down"
    await bring_up(cluster, missing)
    await cluster.services.sweeper.sweep()
    await assert_whole(cluster, files, survives=2)
    assert (await status(cluster))["state"] == "ok"


async def test_pieces_that_a_rebuild_did_not_find_are_repaired_with_nobody_asking(launch):
    cluster = await launch(3)
    files = await put_files(cluster, 2, KIB, "mds-2-1")
    await join(cluster)
    await cluster.stop_gateway()
    await cluster.nodes[0].stop()
    (cluster.data / "catalog.db").write_bytes(b"not a database")
    await rebuild_catalog(cluster.data, [], ACCESS, cluster.tuning)
    await cluster.start_gateway([])
    await heal(cluster)
    await assert_whole(cluster, files, survives=1)


async def test_a_new_gateway_learns_from_the_nodes_that_knock_where_to_rebuild_from(launch):
    cluster = await launch(2)
    files = await put_files(cluster, 2, KIB, "rep-2")
    await lose_gateway(cluster)
    await cluster.start_gateway([])
    for node in cluster.nodes:
        knock = {"node": node.id, "port": int(node.address.url.rpartition(":")[2])}
        secret = {"Authorization": f"Bearer {SECRET}"}
        response = await cluster.http.post("/v1/nodes", json=knock, headers=secret)
        assert "fullrank catalog rebuild" in response.json()["detail"]
    await cluster.stop_gateway()
    await rebuild_catalog(cluster.data, [], ACCESS, cluster.tuning)
    await cluster.start_gateway([])
    await assert_whole(cluster, files, survives=1)


async def test_a_lost_node_that_missed_a_delete_does_not_undo_it_in_a_rebuild(launch):
    cluster = await launch(3, tombstone_time=NEVER)
    await cluster.put("file", b"data", "rep-3")
    stale = cluster.nodes[0]
    await take_down(cluster, stale)
    await cluster.repair(stale)
    await delete(cluster, "file")
    await cluster.services.sweeper.sweep()
    await lose_gateway(cluster)
    await stale.start()
    urls = [node.address.url for node in cluster.nodes]
    assert (await rebuild_catalog(cluster.data, urls, ACCESS, cluster.tuning)).files == 0


async def test_a_backup_that_is_none_is_refused(launch, tmp_path):
    cluster = await launch(1)
    await lose_gateway(cluster)
    with pytest.raises(SetupError, match="No node is known"):
        await rebuild_catalog(cluster.data, [], ACCESS)
    (tmp_path / "text?").write_text("not a database, though long enough to be taken for one" * 9)
    for name in ("text?", "absent"):
        with pytest.raises(SetupError, match="cannot be read as a catalog"):
            await rebuild_catalog(cluster.data, [], ACCESS, backup=tmp_path / name)
    assert not (tmp_path / "absent").exists()


async def test_a_node_that_missed_a_rebuild_is_not_called_needless(launch):
    cluster = await launch(3)
    await cluster.put("file", b"data", "mds-2-1")
    await cluster.stop_gateway()
    holder = next(node for node in cluster.nodes if node.query("SELECT number FROM records"))
    for node in set(cluster.nodes) - {holder}:
        await node.stop()
    assert (await rebuild_catalog(cluster.data, [], ACCESS)).unreadable_files == 1
    await cluster.start_gateway([], grace=0)
    problems = " ".join((await status(cluster))["problems"])
    assert "If it will not come back" in problems
    assert "No file needs it" not in problems
