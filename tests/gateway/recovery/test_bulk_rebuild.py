"""A rebuild that works a page at a time gives back the very catalog that was lost."""

import asyncio
import threading
from itertools import groupby

import pytest
from msgspec import structs
from sqlalchemy import inspect, select

from fullrank_gateway.catalog import open_catalog, schema
from fullrank_gateway.catalog.journal import records
from fullrank_gateway.catalog.layout import nodes
from fullrank_gateway.catalog.layout.nodes import Role
from fullrank_gateway.catalog.namespace import entries
from fullrank_gateway.catalog.namespace.entries import FileDeleted
from fullrank_gateway.recovery.restoration import rebuild_catalog
from fullrank_node.client.node_client import LAST_SUBJECT, NodeClient
from fullrank_node.protocol.errors import NodeDownError
from fullrank_node.protocol.wire import Record, Stamp
from tests.gateway.healing.support import delete, put_files
from tests.harness import ACCESS, KIB, noise
from tests.totals import assert_totals_right

pytestmark = pytest.mark.slow


async def rebuild(cluster, **options):
    await cluster.stop_gateway()
    options["catalog_url"] = cluster.catalog_url
    return await rebuild_catalog(cluster.data, [], ACCESS, cluster.tuning, **options)


async def read_rebuilt(cluster, query, *arguments):
    """Read it before any gateway has put it right."""
    async with open_catalog(cluster.catalog_url or cluster.data / "catalog.db") as catalog:
        return await catalog.read(query, *arguments)


def rows_in(connection, table):
    return sorted(map(tuple, connection.execute(select(table))), key=repr)


def contents(connection):
    tables = schema.versions, schema.extents, schema.files, schema.buckets
    return {table.name: rows_in(connection, table) for table in tables} | {
        "records": [placed.record for placed in records.page(connection, b"", 1000)],
        "indexes": {
            index["name"]
            for name in schema.metadata.tables
            for index in inspect(connection).get_indexes(name)
        },
    }


async def record_of(cluster, key):
    subject = entries.subject_of(FileDeleted("default", key))
    return (await cluster.catalog.read(records.find, subject)).record


@pytest.mark.parametrize("room", [0, 4 * KIB, 64 << 20], ids=["no bodies", "some", "all"])
async def test_rows_and_totals_are_as_before_however_little_fits_into_memory(launch, room):
    sizes = {"rebuild_listing": 15, "rebuild_listing_bytes": room}
    cluster = await launch(5, extent_bytes=KIB, tombstone_time=3600, **sizes)
    await cluster.http.put("/v1/buckets/photos?code=rep-3")
    await cluster.http.post("/v1/keys", json={"name": "reader"})
    files = await put_files(cluster, 12, 100, "mds-2-1")
    files |= {"empty": b"", "long": noise(9 * KIB)}
    for key in ("empty", "long"):
        await cluster.put(key, files[key], "mds-3-1")
    await cluster.put("photo", b"photo", bucket="photos")
    await delete(cluster, "file0")
    for key in ("long", "file1"):
        node, name = await cluster.piece(key, 1)
        node.remove(name)
    assert (await cluster.repair())["rebuilt_pieces"] == 2
    await cluster.collect_everything()
    before, steps = await cluster.catalog.read(contents), []

    report = await rebuild(cluster, progress=steps.append)
    assert (report.files, report.degraded_files, report.advice, report.silent) == (14, 0, [], [])
    assert await read_rebuilt(cluster, contents) == before
    await read_rebuilt(cluster, assert_totals_right)
    for table in (schema.total_deltas, schema.strays, schema.repairs):
        assert await read_rebuilt(cluster, rows_in, table) == []
    assert not [path for path in cluster.data.iterdir() if "found" in path.name]
    by_kind = {doing: list(own) for doing, own in groupby(steps, lambda step: step.doing)}
    for doing, count in (
        ("Listing the pieces", len(cluster.pieces())),
        ("Restoring the files", 14),
    ):
        shares = [step.share for step in by_kind[doing]]
        assert (by_kind[doing][-1].done, sorted(shares)) == (count, shares)
        assert len(shares) > 2
        assert 0 < shares[-1] < 1
    await cluster.start_gateway()
    assert await cluster.get("long") == files["long"]


async def test_totals_are_right_with_a_node_away_and_pieces_that_nothing_explains(launch):
    cluster = await launch(4, extent_bytes=KIB)
    await put_files(cluster, 5, 3 * KIB, "mds-2-2")
    deleted = {(await cluster.layout("file0"))["extents"][x]["id"] for x in range(3)}
    await delete(cluster, "file0")
    away, *others = cluster.nodes
    await away.stop()
    report = await rebuild(cluster)
    assert (report.files, report.degraded_files, report.held_pieces) == (4, 4, 9)
    await read_rebuilt(cluster, assert_totals_right)
    strays = {row[:2] for row in await read_rebuilt(cluster, rows_in, schema.strays)}
    assert strays == {(x.id, name) for x in others for name in x.pieces() if name[:32] in deleted}


async def test_of_two_records_with_one_id_one_is_named_and_the_rest_of_the_page_is_kept(launch):
    cluster = await launch(2)
    await put_files(cluster, 7, 100, "rep-2")
    record = await record_of(cluster, "file3")
    file = entries.decode(record.body)
    twin = structs.replace(file, version=structs.replace(file.version, key="twin"))
    forged = Record(entries.subject_of(twin), record.number, entries.encode(twin))
    await cluster.cluster.usable()[0].client.put_records([forged], Stamp())
    report = await rebuild(cluster)
    (cause,) = report.unusable_records
    loser = "twin" if forged.subject > record.subject else "file3"
    assert f"'default/{loser}' cannot be used: it has an id that belongs to another" in cause
    assert (report.files, report.degraded_files) == (7, 0)
    await read_rebuilt(cluster, assert_totals_right)


@pytest.mark.parametrize(("failures", "content"), [(1, b"new"), (2, b"old")])
async def test_a_body_that_one_holder_fails_to_give_comes_from_another(
    launch, monkeypatch, failures, content
):
    cluster = await launch(3, rebuild_listing_bytes=0)
    await cluster.put("file", b"old", "rep-3")
    await cluster.nodes[0].stop()
    await cluster.cluster.refresh()
    await cluster.put("file", b"new", "rep-2")
    await cluster.stop_gateway()
    await cluster.nodes[0].start()
    failed, listing = [], NodeClient.records

    async def fail_at_first(self, after=b"", until=LAST_SUBJECT, **options):
        if until != LAST_SUBJECT and len(failed) < failures:
            failed.append(self.address.node)
            raise NodeDownError("It broke the connection.", self.address.node)
        return await listing(self, after, until, **options)

    with monkeypatch.context() as failing:
        failing.setattr(NodeClient, "records", fail_at_first)
        report = await rebuild(cluster)
    assert (report.files, report.missed_nodes, len(failed)) == (1, sorted(failed), failures)
    for node in cluster.nodes:
        if node.id in failed:
            await node.stop()
    await cluster.start_gateway()
    assert await cluster.get("file") == content


async def test_a_drained_node_with_a_needed_piece_drains_again(launch):
    cluster = await launch(3)
    await cluster.put("file", b"data", "mds-2-1")
    extent, drained = (await cluster.layout("file"))["extents"][0]["id"], cluster.nodes[0]
    await cluster.cluster.assign(cluster.cluster.members[drained.id], Role.DRAINED)
    await cluster.stop_gateway()
    report = await rebuild_catalog(
        cluster.data, [drained.address.url], ACCESS, cluster.tuning, catalog_url=cluster.catalog_url
    )
    assert (report.files, report.degraded_files) == (1, 0)
    assert (await read_rebuilt(cluster, nodes.find, drained.id)).role == Role.DRAINING
    assert [row[0] for row in await read_rebuilt(cluster, rows_in, schema.repairs)] == [extent]


async def test_a_rebuild_that_is_interrupted_at_any_step_replaces_nothing(launch):
    cluster = await launch(2)
    files = await put_files(cluster, 3, 100, "rep-2")
    await cluster.put("file0", files["file0"], "rep-2")
    # No rebuild brings back the replaced version.
    before, loop = await cluster.catalog.read(contents), asyncio.get_running_loop()

    async def interrupt_at(doing):
        def interrupt(step):
            if step.doing == doing and not running.cancelling():
                loop.call_soon_threadsafe(running.cancel)
                if threading.current_thread() is not threading.main_thread():
                    asyncio.run_coroutine_threadsafe(asyncio.sleep(0.01), loop).result()

        running = asyncio.create_task(rebuild(cluster, progress=interrupt))
        with pytest.raises(asyncio.CancelledError):
            await running

    kinds = ["Listing the pieces", "Restoring the files", "Looking for strays"]
    kinds += ["Building the indexes", *(["Copying the catalog"] if cluster.catalog_url else [])]
    for doing in kinds:
        await interrupt_at(doing)
        assert await read_rebuilt(cluster, contents) == before
    assert (await rebuild(cluster)).files == 3
    await cluster.start_gateway()
    assert await cluster.get("file0") == files["file0"]
